"""Solvers for the Galerkin matrix ΦᵀAΦ on the host: one for small ones, one for large."""

import threading
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from npsolver_fenics.kernels.envelope import Envelope, factorise, substitute
from npsolver_fenics.kernels.simd import aligned_zeros
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.classical import direct_solver
from npsolver_fenics.multilevel.parameters import ROUNDING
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


class SparseFactors:
    """ΦᵀAΦ as a distributed PETSc matrix with a sparse direct solver. All calls are collective."""

    def __init__(self, A: LocalRows, basis: Prolongator, symmetric: bool) -> None:
        self._comm, self._numbers = A.comm, basis.numbers
        product = A.petsc().ptap(basis.petsc())
        galerkin = product.copy()  # A product keeps its factors alive.
        product.destroy()
        self._owned = slice(*galerkin.getOwnershipRange())
        self._counts = self._comm.allgather(galerkin.getLocalSize()[0])
        diagonal = galerkin.getDiagonal()
        typical = diagonal.norm(PETSc.NormType.INFINITY) or 1.0
        with diagonal as values:
            values[:] = np.where(values == 0, typical, ROUNDING.pivots[1] * values)
        galerkin.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        galerkin.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        self._factors, self._symmetric = direct_solver(galerkin, symmetric), symmetric
        # Where this is wrong, the measured contraction shows it.
        self.definite = True
        self._x, self._b = galerkin.createVecs()
        self._lock = threading.Lock()

    def solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        """The amplitudes for (modes, columns) loads. Both are whole on every rank."""
        amplitudes, whole = aligned_zeros(loads.shape, loads.dtype), np.empty(len(self._numbers))
        transposed = transposed and not self._symmetric
        apply = self._factors.applyTranspose if transposed else self._factors.apply
        for column in range(loads.shape[1]):
            with self._lock:
                self._b.array[:] = loads[self._numbers[self._owned], column]
                apply(self._b, self._x)
                self._comm.Allgatherv(self._x.array_r, [whole, self._counts, MPI.DOUBLE])
            amplitudes[self._numbers, column] = whole
        return amplitudes
