"""The products of many long rows with a few others, in one read of the many.

BLAS first copies both factors into panels, which for so few rows costs more than the products.
"""

import numpy as np

from npsolver_fenics.kernels.jit import kernel

# So many numbers of each row stay in the cache while all pairs of rows use them.
_PIECE = 2048


def row_products(x: np.ndarray, table: np.ndarray) -> np.ndarray:
    """x tableᵀ in float64, for contiguous arrays of one type."""
    # The kernel takes 4 rows of x and 2 of the table at once, and repeats the last to fill them.
    out = np.zeros((len(x) + 3, len(table) + 1))
    _add(x, table, out)
    return out[: len(x), : len(table)]


@kernel
def _add(x: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    last_x, last_t, zero = len(x) - 1, len(table) - 1, x.dtype.type(0)
    for start in range(0, x.shape[1], _PIECE):
        part = slice(start, start + _PIECE)
        for i in range(0, len(x), 4):
            a, b = x[i, part], x[min(i + 1, last_x), part]
            c, d = x[min(i + 2, last_x), part], x[min(i + 3, last_x), part]
            for j in range(0, len(table), 2):
                s, t = table[j, part], table[min(j + 1, last_t), part]
                sa = sb = sc = sd = ta = tb = tc = td = zero
                for k in range(len(a)):
                    sa, sb = sa + s[k] * a[k], sb + s[k] * b[k]
                    sc, sd = sc + s[k] * c[k], sd + s[k] * d[k]
                    ta, tb = ta + t[k] * a[k], tb + t[k] * b[k]
                    tc, td = tc + t[k] * c[k], td + t[k] * d[k]
                for row, sums in enumerate(((sa, ta), (sb, tb), (sc, tc), (sd, td))):
                    out[i + row, j] += sums[0]
                    out[i + row, j + 1] += sums[1]
