"""Direct solves that can be trusted, and how near to them float64 lets any solver come."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

EPSILON = np.finfo(float).eps


class Truth(NamedTuple):
    """A solution, and errors that are no solver's fault: a plain LU's, and those from rounding."""

    u: np.ndarray
    excusable: list[np.ndarray]


class Direct:
    """A⁻¹, or with (n, k) `null` vectors of a symmetric A the solution that has none of them."""

    def __init__(self, A, null):
        self.A, self._null = sparse.csr_array(A), np.linalg.qr(null)[0]
        sizes, pins = abs(self.A).sum(axis=1), np.zeros(A.shape[0])
        if count := null.shape[1]:
            weighted = self._null.T * np.sqrt(sizes)
            pins[linalg.qr(weighted, mode="r", pivoting=True)[1][:count]] = 1
        self._regular = self.A + sparse.diags_array(pins * sizes)
        self._scale = 2.0 ** -np.round(np.log2(sizes) / 2)
        scale = sparse.diags_array(self._scale)
        self._factors = splu((scale @ self._regular @ scale).tocsc(), "MMD_AT_PLUS_A", 0.1)

    def without_null(self, x):
        return x - self._null @ (self._null.T @ x)

    def solve(self, b, transposed=False):
        """Refine with residuals in extended precision. The last correction counts as excusable."""

        def once(load):
            scaled = self._scale * self.without_null(load).astype(float)
            return self._scale * self._factors.solve(scaled, "T" if transposed else "N")

        A = self._regular.T if transposed else self._regular
        wide, u = A.astype(np.longdouble), (plain := once(b)).astype(np.longdouble)
        for _ in range(4):
            u += (correction := once(b - wide @ u))
        u = u.astype(float)
        # An entry point may add up the same terms in another order.
        noise = np.random.default_rng(0).normal(size=(3, len(b)))
        noise = EPSILON * (abs(A) @ abs(u) + abs(b)) * noise
        excusable = [plain - u, correction, EPSILON * u * np.sign(noise[0]), *map(once, noise)]
        # If rounding every row the same way leaves no digit, A is singular as far as float64 tells.
        if np.linalg.norm(bias := once(EPSILON * (abs(A) @ abs(u)))) > 0.1 * np.linalg.norm(u):
            excusable.append(bias)
        return Truth(self.without_null(u), [self.without_null(each) for each in excusable])
