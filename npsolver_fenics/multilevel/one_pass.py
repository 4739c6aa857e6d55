"""The surrogate's linear map from a load to a prediction, and its transpose. One pass is

    u = u₀ + Φ (ΦᵀAΦ)⁻¹ Φᵀ (b − A u₀), then a few Chebyshev steps,

and a further pass does the same to the residual that is left. Unless the modes are round bumps, the
level of each connected piece is solved for before the passes, and again after them.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from npsolver_fenics.multilevel.backend import Block, Iterates, bits_of
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.cycle import Cycle
from npsolver_fenics.multilevel.smoother import chebyshev_weights, closing_weights
from npsolver_fenics.multilevel.solver import Solver


class Response(NamedTuple):
    """A block of predictions, and the error indicator of each: the norm of its last steps."""

    u: Block
    indicator: np.ndarray


class Passes:
    """A fixed number of passes for one matrix. It is exactly linear. All calls are collective.

    Attributes:
        basis: The coarse space; or None, if a pass applies the solver's preconditioner.
    """

    def __init__(
        self, solver: Solver, count: int, weights: Block, basis: Basis | None = None
    ) -> None:
        """`weights` is the column that gives the indicator's norm."""
        self.solver, self.count, self._weights = solver, count, weights
        self.basis = basis = basis or solver.basis
        self._first = self._later = None
        # For each piece, the rise in its level that a unit of net source causes; or None.
        self._level: np.ndarray | None = None
        if (basis is None or basis.sweeps) and solver.preconditioner.definite:
            # Other modes miss a constant beside a wall, so an offset would add to the error.
            energy = solver.null_space.sums(solver.norms.row_sums, solver.norms.free)
            usable = ~solver.system.singular[:, None] & (energy > 0)
            self._level = usable / np.where(usable, energy, 1)
            self._volumes = solver.null_space.sums(weights, solver.norms.free)
            self._column_sums = solver.norms.row_sums
            if not solver.A.symmetric:
                self._column_sums = solver.A.transposed.apply(solver.norms.free)
        if basis is None:
            return
        A, regular = solver.A, getattr(solver.preconditioner, "regular", solver.A)
        if regular is A and solver.null_space.singular:
            values = solver.system.null.pinned(A.rows()).matrix.data
            regular = solver.backend.operator(values, A.symmetric)
        coarse = regular.coarse_correction(basis.prolongator, True)
        self._later = Cycle(A, coarse, [], closing_weights(basis.pass_steps))
        # Modes that have had sweeps hold only what the same sweeps leave of a solution.
        self._first = self._later._replace(pre=chebyshev_weights(basis.sweeps))

    def with_count(self, count: int) -> Self:
        """The same map with another number of passes. Not collective."""
        other = copy.copy(self)
        other.count = count
        return other

    def __call__(self, b: Block, start: Block | None = None) -> Response:
        """The response to b, in its type. On constrained rows it is what b or `start` asks."""
        solver, backend, bits = self.solver, self.solver.backend, bits_of(b)
        null, free, rows = solver.null_space, solver.norms.free, solver.norms.constrained
        if bits < solver.bits:
            wide = self(
                backend.scaled(b, 1.0), None if start is None else backend.scaled(start, 1.0)
            )
            return wide._replace(u=backend.scaled(wide.u, 1.0, bits))
        r = null.balanced(b if start is None else solver.A.residual(b, start))
        if self._level is not None:
            levels, r = self._level * null.sums(r, free), backend.scaled(r, 1.0, bits)
            r = backend.add_by_piece(r, solver.norms.row_sums, null.pieces, -levels)
        u, before = self._pass(self._first, r, False)
        last = u
        for _ in range(self.count - 1):
            last, before = self._pass(self._later, solver.A.residual(r, u), False)
            u = backend.axpy(u, 1.0, last)
        indicator = np.sqrt(backend.squares(self._weights, last, before))
        if self._level is not None:
            # Smoothing upsets the balance of all flows, by which a weakly held level goes far off.
            shifts = -self._level * null.sums(u, self._column_sums)
            u = backend.add_by_piece(u, free, null.pieces, levels + shifts)
            indicator = np.hypot(indicator, np.sqrt((self._volumes * shifts**2).sum(axis=0)))
        u = null.centred(u)
        u[rows] = _in_type_of(u, r[rows] * solver.A.scale[rows])
        return Response(u if start is None else backend.axpy(u, 1.0, start), indicator)

    def transposed(self, y: Block) -> Block:
        """The transpose of the map from b, applied to y. That from `start` is y − Aᵀ times this."""
        solver, backend, bits = self.solver, self.solver.backend, bits_of(y)
        null, free, rows = solver.null_space, solver.norms.free, solver.norms.constrained
        if bits < solver.bits:
            return backend.scaled(self.transposed(backend.scaled(y, 1.0)), 1.0, bits)
        load = y = null.balanced(y, True)
        x = None
        if self._level is not None:
            levels, load = self._level * null.sums(y, free), backend.scaled(y, 1.0, bits)
            load = backend.add_by_piece(load, self._column_sums, null.pieces, -levels)
        for cycle in [self._later] * (self.count - 1) + [self._first]:
            step = self._pass(
                cycle, load if x is None else solver.A.transposed.residual(load, x), True
            ).x
            x = step if x is None else backend.axpy(x, 1.0, step)
        if self._level is not None:
            levels -= self._level * null.sums(x, solver.norms.row_sums)
            x = backend.add_by_piece(x, free, null.pieces, levels)
        x = null.centred(x, True)
        x[rows] = _in_type_of(x, y[rows] * solver.A.scale[rows])
        return x

    def _pass(self, cycle: Cycle | None, r: Block, transposed: bool) -> Iterates:
        if cycle is not None:
            return cycle(r, transposed)
        return Iterates(self.solver.preconditioner.apply(r, transposed), None)


def _in_type_of(x: Block, values: Block) -> Block:
    return values.astype(x.dtype) if isinstance(values, np.ndarray) else values.to(x.dtype)
