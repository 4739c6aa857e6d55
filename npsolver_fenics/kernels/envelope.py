"""Cholesky and LU factors in envelope storage (George and Liu, 1981), without pivoting.

A lower triangle is held as panels of `LANES` rows. Panel p is dense from the column firsts[p], a
multiple of `LANES`, to the end of its diagonal block; the entry (i, j) is at
[origins[i // LANES] + j, i % LANES]. An upper triangle is held as its transpose.

LAPACK's band routines are slower on these matrices, and solve for one column at a time.
"""

from typing import NamedTuple

import numpy as np

from npsolver_fenics.kernels.jit import inlined, kernel
from npsolver_fenics.kernels.panels import add_panel_product, add_transposed_panel_product
from npsolver_fenics.kernels.simd import (
    LANES,
    accumulators,
    add_product,
    load,
    prefetch,
    store,
    sum_of,
    times,
    zeros,
)

# How many rows of a triangle are fetched ahead.
_AHEAD = 48


class Envelope(NamedTuple):
    """The layout of a triangle, which takes an array of shape (length, LANES)."""

    firsts: np.ndarray
    origins: np.ndarray
    length: int

    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of the diagonal entries."""
        i = np.arange(len(self.firsts) * LANES)
        return self.origins[i // LANES] + i, i % LANES


def envelope_of(first_columns: np.ndarray) -> Envelope:
    """The layout for rows, a multiple of `LANES` in number, that start at these columns."""
    firsts = first_columns.reshape(-1, LANES).min(axis=1).astype(np.int64) // LANES * LANES
    ends = LANES * np.arange(1, len(firsts) + 1)
    lengths = np.cumsum(ends - firsts)
    return Envelope(firsts, lengths - ends, int(lengths[-1]))


def substitute(envelope: Envelope, lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> None:
    """Replace a block x of 1 or `LANES` columns by U⁻¹ L⁻¹ x."""
    if x.shape[1] == LANES:
        columns = np.arange(len(x), dtype=np.uint32)
        _substitute_lanes(envelope.firsts, envelope.origins, lower, upper, columns, x)
    else:
        _substitute_one(envelope.firsts, envelope.origins, lower, upper, x.reshape(-1))


@kernel
def factorise(
    firsts: np.ndarray, origins: np.ndarray, lower: np.ndarray, upper: np.ndarray,
    cholesky: bool, sizes: np.ndarray, negligible: float,
) -> float:  # fmt: skip
    """Replace a matrix's triangles by L and U, and return the least of pivot j over sizes[j].

    For `cholesky`, `upper` is `lower`. A quotient under `negligible` marks a dependent column,
    which is pinned. The factors' diagonals are kept as their inverses.
    """
    least = np.inf
    for p in range(len(firsts)):
        here = origins[p]
        for top in range(firsts[p], (p + 1) * LANES, LANES):
            there, first = origins[top // LANES], max(firsts[p], firsts[top // LANES])
            _subtract_block(lower, here, upper, there, first, top)
            if not cholesky:
                _subtract_block(upper, here, lower, there, first, top)
            for j in range(top, top + LANES):
                lane = j - top
                left = _eliminated(lower, here, upper, there, top, j)
                right = left if cholesky else _eliminated(upper, here, lower, there, top, j)
                if top < p * LANES:
                    store(lower, here + j, times(left, upper[there + j, lane]))
                    store(upper, here + j, times(right, lower[there + j, lane]))
                    continue
                store(lower, here + j, left)
                pivot = lower[here + j, lane]
                quotient = (pivot if cholesky else abs(pivot)) / sizes[j]
                least = min(least, quotient)
                if not quotient > negligible:
                    pivot = sizes[j]
                inverse = 1 / np.sqrt(abs(pivot))
                signed = inverse if pivot > 0 else -inverse
                store(lower, here + j, times(left, signed))
                store(upper, here + j, times(right, inverse))
                for above in range(lane):
                    lower[here + j, above] = upper[here + j, above] = 0
                lower[here + j, lane], upper[here + j, lane] = inverse, signed
    return least


@inlined
def _subtract_block(
    target: np.ndarray, here: int, other: np.ndarray, there: int, first: int, top: int
) -> None:
    """Take the columns first:top out of the `LANES` columns that start at `top`."""
    for lane in range(0, LANES, len(accumulators(target))):
        sums = accumulators(target)
        for k in range(first, top):
            column, at = load(target, here + k), np.uint64(there + k)
            for r in range(len(sums)):
                store(sums, r, add_product(load(sums, r), other[at, lane + r], column))
        for r in range(len(sums)):
            j = here + top + lane + r
            store(target, j, add_product(load(target, j), -1, load(sums, r)))


@inlined
def _eliminated(
    target: np.ndarray, here: int, other: np.ndarray, there: int, top: int, j: int
) -> float:
    """Column j, less the columns top:j."""
    column = load(target, here + j)
    for k in range(top, j):
        weight = other[np.uint64(there + k), np.uint64(j - top)]
        column = add_product(column, -weight, load(target, here + k))
    return column


@kernel
def _substitute_one(
    firsts: np.ndarray, origins: np.ndarray, lower: np.ndarray, upper: np.ndarray, x: np.ndarray
) -> None:
    for p in range(len(firsts)):
        here, top, even, odd = origins[p], p * LANES, zeros(x), zeros(x)
        for k in range(firsts[p], top, 2):
            prefetch(lower, here + k + _AHEAD)
            prefetch(lower, here + k + _AHEAD + 1)
            even = add_product(even, load(lower, here + k), x[np.uint64(k)])
            odd = add_product(odd, load(lower, here + k + 1), x[np.uint64(k + 1)])
        store(x, top, add_product(load(x, top), -1, add_product(even, 1, odd)))
        for j in range(top, top + LANES):
            x[j] = solved = x[j] * lower[here + j, j - top]
            for i in range(j + 1, top + LANES):
                x[i] -= solved * lower[here + j, i - top]
    for p in range(len(firsts) - 1, -1, -1):
        here, top = origins[p], p * LANES
        for j in range(top + LANES - 1, top - 1, -1):
            x[j] = solved = x[j] * upper[here + j, j - top]
            for i in range(top, j):
                x[i] -= solved * upper[here + i, j - top]
        known = load(x, top)
        # Backwards, as the panels are taken, so that memory is read in one stream.
        for k in range(top - 1, firsts[p] - 1, -1):
            prefetch(upper, here + k - _AHEAD)
            x[np.uint64(k)] -= sum_of(times(known, load(upper, here + k)))


@kernel
def _substitute_lanes(
    firsts: np.ndarray, origins: np.ndarray, lower: np.ndarray, upper: np.ndarray,
    columns: np.ndarray, x: np.ndarray,
) -> None:  # fmt: skip
    for p in range(len(firsts)):
        here, top = origins[p], p * LANES
        add_panel_product(
            lower, here + firsts[p], here + top, columns, -here, -1.0, x, x, top, True
        )
        for j in range(top, top + LANES):
            row = load(x, j)
            for k in range(top, j):
                row = add_product(row, -lower[here + k, j - top], load(x, k))
            store(x, j, times(row, lower[here + j, j - top]))
    for p in range(len(firsts) - 1, -1, -1):
        here, top = origins[p], p * LANES
        for j in range(top + LANES - 1, top - 1, -1):
            row = load(x, j)
            for i in range(j + 1, top + LANES):
                row = add_product(row, -upper[here + j, i - top], load(x, i))
            store(x, j, times(row, upper[here + j, j - top]))
        begin = here + firsts[p]
        add_transposed_panel_product(upper, begin, here + top, columns, -here, -1.0, x, top, x)
