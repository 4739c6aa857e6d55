"""The approximate inverses that Krylov steps can use: a cycle, or one of PETSc's solvers."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from npsolver_fenics.multilevel.backend import Backend, Block, Operator, bits_of
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.classical import Classical
from npsolver_fenics.multilevel.cycle import Cycle
from npsolver_fenics.multilevel.norms import Norms
from npsolver_fenics.multilevel.null_space import NullSpace
from npsolver_fenics.multilevel.parameters import ROUNDING, SELECTION
from npsolver_fenics.multilevel.smoother import chebyshev_weights, interval_degree, interval_weights
from npsolver_fenics.multilevel.system import LinearSystem


class Preconditioner(ABC):
    """A fixed linear map M ≈ A⁻¹ on the free rows. All calls are collective.

    Attributes:
        method: What it is, in words.
        basis: Its coarse space, if it has one of ours.
        definite: Whether A has shown no direction of negative energy.
        conditioning: About the largest xᵀDx / xᵀAx, by which A⁻¹ magnifies rounding.
        bits: The least precision in which it is sound: 32 or 64.
        contraction: The share of an error that a Krylov step with it leaves. Whoever makes the
            preconditioner measures this, or infers it, before the first solve.
    """

    method: str
    null_space: NullSpace
    basis: Basis | None = None
    definite, conditioning, bits, contraction = True, np.inf, 64, 0.0

    @abstractmethod
    def apply(self, r: Block, transposed: bool = False, from_zero: bool = False) -> Block:
        """M r, or Mᵀr, in the type of r. For a first step `from_zero` it may take a short cut."""


class Smoothing(Preconditioner):
    """Chebyshev steps alone, which suffice where the matrix is nearly a mass matrix."""

    method = "Chebyshev smoothing alone, as the matrix is nearly a mass matrix"

    def __init__(self, A: Operator, norms: Norms, null_space: NullSpace) -> None:
        # The constants have the eigenvalue `reaction_share`; a mass matrix's least is about 1/5.
        lowest = 0.8 * min(norms.reaction_share, 0.25)
        steps = interval_weights(interval_degree(SELECTION.mass_contraction, lowest), lowest)
        self._cycle, self.null_space = Cycle(A, None, steps, []), null_space
        self.conditioning, self.bits = 1 / lowest, 32 if _fits_float32(A, norms) else 64

    def apply(self, r: Block, transposed: bool = False, from_zero: bool = False) -> Block:
        return self._cycle(r, transposed).x


class TwoLevel(Preconditioner):
    """The symmetric two-level cycle on a basis.

    Attributes:
        regular: A, or for a singular A the pinned matrix, from which the coarse level is made.
    """

    basis: Basis

    def __init__(
        self, backend: Backend, A: Operator, regular: Operator, norms: Norms,
        null_space: NullSpace, basis: Basis, exact: bool = False,
    ) -> None:  # fmt: skip
        """With `exact`, the coarse level is factorised in float64 at once."""
        self._A, self.regular, self.null_space, self.basis = A, regular, null_space, basis
        self.method = f"Krylov steps on the {basis.name} basis"
        self._steps, self._lock = chebyshev_weights(basis.cycle_steps), threading.Lock()
        fits = _fits_float32(A, norms)
        coarse = regular.coarse_correction(basis.prolongator, exact or not fits)
        self.conditioning = _conditioning(
            backend, A, norms, null_space, lambda r: coarse.add(r, None, False)
        )
        self.definite = coarse.definite
        self.bits = 32 if fits and self.conditioning < ROUNDING.single_conditioning else 64
        self._coarse = {32: coarse}

    def apply(self, r: Block, transposed: bool = False, from_zero: bool = False) -> Block:
        with self._lock:
            if (bits := bits_of(r)) not in self._coarse:
                # Factors that are good enough in float32 need not be made again.
                self._coarse[64] = (
                    self._coarse[32].widened()
                    if self.bits == 32
                    else self.regular.coarse_correction(self.basis.prolongator, True)
                )
        pre = post = self._steps
        if from_zero and not self.basis.sweeps:
            # Round bumps hold a smooth solution so well that smoothing first gains little.
            pre, post = (pre, []) if transposed else ([], post)
        return Cycle(self._A, self._coarse[bits], pre, post)(r, transposed).x


class FromPETSc(Preconditioner):
    """PETSc's algebraic multigrid, or its LU factors, applied on the host column by column."""

    def __init__(
        self, backend: Backend, system: LinearSystem, A: Operator, norms: Norms,
        null_space: NullSpace, direct: bool,
    ) -> None:  # fmt: skip
        self._backend, self._norms, self.null_space = backend, norms, null_space
        self._classical = Classical(system.null.pinned(A.rows()), system.symmetric, direct)
        self.method, self.definite = self._classical.method, not direct
        self._size, self._lock = system.rows.size, threading.Lock()
        self.conditioning = _conditioning(backend, A, norms, null_space, self.apply)
        self.contraction = SELECTION.factorised

    def apply(self, r: Block, transposed: bool = False, from_zero: bool = False) -> Block:
        rows = np.empty((r.shape[1], self._size))
        self._backend.to_rows(self._backend.scaled(r, 1.0), rows)
        with self._lock:
            for row in rows:
                row[:] = self._classical(row, transposed)
        z = self._backend.from_rows(rows, len(rows))
        z[self._norms.constrained] = 0
        return self._backend.scaled(z, 1.0, bits_of(r))


def _conditioning(
    backend: Backend, A: Operator, norms: Norms, null_space: NullSpace,
    inverse: Callable[[Block], Block],
) -> float:  # fmt: skip
    """The larger bᵀA⁻¹b / bᵀD⁻¹b of two smooth loads, given a rough `inverse` of A.

    The first weighs most on the best conductors. A penalty would take all of that weight, so the
    second weighs all rows alike. The level counts too, in case the inverse misses it.
    """
    size, energy = (backend.dot(norms.free, each)[0] for each in (A.diagonal, norms.row_sums))
    found = 0.0 if null_space.singular or not energy else size / abs(energy)
    for load in (A.diagonal * norms.free, A.diagonal**0.5 * norms.free):
        load = backend.scaled(load, (backend.squares(abs(A.scale), load)[0] or 1.0) ** -0.5)
        found = max(found, abs(backend.dot(load, inverse(load))[0]))
    return 1 + found


def _fits_float32(A: Operator, norms: Norms) -> bool:
    low, high = A.size_range(norms.free)
    return max(high, 1 / low, high / low) < ROUNDING.single_range
