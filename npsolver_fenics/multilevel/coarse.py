"""Solvers for the Galerkin matrix ΦᵀAΦ on the host: one for small ones, one for large."""

import threading
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.envelope import Envelope, factorise, substitute
from npsolver_fenics.linalg.rows import LocalRows, owned_rows
from npsolver_fenics.multilevel.classical import Classical
from npsolver_fenics.multilevel.parameters import ROUNDING, SIZES
from npsolver_fenics.multilevel.prolongator import Prolongator


class EnvelopeFactors(NamedTuple):
    """The factors of a Galerkin matrix, which every rank holds whole."""

    envelope: Envelope
    lower: np.ndarray
    upper: np.ndarray
    definite: bool

    def solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        """The amplitudes for (modes, columns) loads, which are overwritten."""
        x = loads.astype(self.lower.dtype, copy=False)
        factors = (self.upper, self.lower) if transposed else (self.lower, self.upper)
        substitute(self.envelope, *factors, x)
        return x.astype(loads.dtype, copy=False)

    def widened(self) -> "EnvelopeFactors":
        """The same factors in float64."""
        upper = self.upper.astype(np.float64, copy=False)
        lower = upper if self.lower is self.upper else self.lower.astype(np.float64, copy=False)
        return self._replace(lower=lower, upper=upper)


def factorise_envelope(
    envelope: Envelope, lower: np.ndarray, upper: np.ndarray
) -> EnvelopeFactors | None:
    """Factorise in place, or give None if the matrix needs a wider type than its own.

    `lower` is `upper` if the matrix is symmetric.
    """
    index, single = envelope.diagonal(), upper.dtype == np.float32
    diagonal = upper[index]
    # A mode that lies wholly on constrained unknowns is nil, and so is the padding.
    nil = diagonal == 0
    diagonal[nil] = np.abs(diagonal).max() or 1.0
    lower[index] = upper[index] = diagonal
    sizes, negligible = np.abs(diagonal), ROUNDING.pivots[not single]

    kept = upper.copy() if lower is upper and not single else None
    least = factorise(*envelope[:2], lower, upper, lower is upper, sizes, negligible)
    if kept is not None and least < -negligible:
        lower, upper = kept, kept.copy()
        factorise(*envelope[:2], lower, upper, False, sizes, negligible)
    # `upper` holds the inverse roots of the pivots, with their signs.
    factors = EnvelopeFactors(envelope, lower, upper, bool((upper[index] > 0).all()))
    if single:
        # Rounding must be small beside the energy of the smoothest mode, which this measures.
        loads = np.sqrt(sizes)[:, None] * ~nil[:, None]
        compliance = loads[:, 0] @ factors.solve(loads.copy(), False)[:, 0] / len(loads)
        if not (factors.definite and least > negligible and 0 < compliance < 0.1 / negligible):
            return None
    return factors


class DistributedSolver:
    """ΦᵀAΦ as a distributed PETSc matrix, of which a rank holds only its own rows.

    It gets PETSc's multigrid if the basis suits that, and otherwise a sparse factorisation. All
    calls are collective.
    """

    # Where this is wrong, the measured contraction shows it.
    definite = True

    def __init__(self, A: LocalRows, basis: Prolongator, symmetric: bool) -> None:
        product = A.petsc().ptap(basis.petsc())
        rows = owned_rows(product)
        product.destroy()
        first, size = A.comm.exscan(rows.shape[0]) or 0, rows.shape[0]
        diagonal = rows.diagonal(first)
        # A mode that lies wholly on constrained unknowns is nil; others can depend on their
        # neighbours.
        typical = A.comm.allreduce(np.abs(diagonal).max(initial=0), MPI.MAX) or 1.0
        added = np.where(diagonal == 0, typical, ROUNDING.pivots[1] * diagonal)
        rows = (rows + sparse.diags_array(added, offsets=first, shape=rows.shape)).tocsr()
        self._matrix, self._lock = LocalRows(A.comm, rows, size), threading.Lock()
        self._cycles = SIZES.coarse_cycles if basis.suits_multigrid else 1
        self._inverse = Classical(self._matrix, symmetric, direct=not basis.suits_multigrid)

    def solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        """The amplitudes of this rank's modes, for their (modes, columns) loads."""
        times = self._matrix.apply_transposed if transposed else self._matrix.apply
        amplitudes = np.empty(loads.shape)
        with self._lock:
            for load, x in zip(loads.T, amplitudes.T, strict=True):
                x[:] = self._inverse(load, transposed)
                for _ in range(self._cycles - 1):
                    x += self._inverse(load - times(x), transposed)
        return amplitudes.astype(loads.dtype)
