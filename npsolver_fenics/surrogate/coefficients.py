"""A batch of coefficient fields: a matrix for each row, on one basis, and the adjoint's gradient.

With A(k) u = load + B(k) v and Aᵀλ = ∂J/∂u, the gradient is ∂J/∂k = λᵀ (∂B/∂k v − ∂A/∂k u).
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.adapters.discretisation import CoefficientMap
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.linalg.rows import LocalRows, selection
from npsolver_fenics.multilevel.backend import Backend, Block, Map, Siblings
from npsolver_fenics.multilevel.hierarchy import Hierarchy
from npsolver_fenics.multilevel.solver import Solution, Solver
from npsolver_fenics.surrogate.batches import Loads, converged
from npsolver_fenics.surrogate.blockwise import by_blocks
from npsolver_fenics.surrogate.coarse_space import CoarseSpace
from npsolver_fenics.surrogate.placement import Placement

# By default: the error in L2; and that in energy, where no gradient is wanted and where one is.
_L2, _ENERGY, _ENERGY_FOR_GRADIENT = 0.005, 0.1, 0.02
# Projecting a block of matrices costs as much as projecting about so many one by one.
_FEWEST_SIBLINGS = 6


class CoefficientSolver:
    """Solves for any k on one back end. Construction and all calls are collective.

    Attributes:
        method: What solved the last batch, in words.
        steps: The mean of the Krylov steps that its rows took.
    """

    def __init__(
        self, placement: Placement, dependence: CoefficientMap, coarse: CoarseSpace
    ) -> None:
        self.backend, self._terms, self._coarse = placement.backend, dependence.terms, coarse
        backend, self._pattern = self.backend, dependence.reference.rows
        self._inputs = dependence.inputs and backend.map(dependence.inputs, plain=True)
        self._factors = [backend.map(factor, plain=True) for factor in dependence.factors]
        self._first_size = dependence.factors[0].matrix.shape[0]
        # Mostly the constant part is only the ones of the constrained rows.
        where, constant = np.flatnonzero(dependence.constant), torch.from_numpy(dependence.constant)
        self._constant = torch.from_numpy(where).to(placement.device), self._plain(constant[where])
        self._hierarchy = Hierarchy(backend, coarse.for_cycles)
        self._hierarchy.follow(dependence.reference)
        self._hierarchy.current()
        self._finished: list[Solver] = []
        self._boundary = _Entries(backend, placement.system.boundary_operator())
        self._weights, self.method, self.steps = placement.weights, "", 0.0

    def __call__(
        self, loads: Loads, k: Tensor, sources: Tensor, values: Tensor, tolerance: float | None
    ) -> Tensor:
        """(batch, n) in float64, for as many rows of k, sources and boundary values."""
        return _Solve.apply(self, loads, tolerance, k, sources, values)

    def forward(
        self, loads: Loads, tolerance: float | None, k: Tensor, sources: Tensor, values: Tensor
    ) -> Tensor:
        backend, methods, steps = self.backend, Counter[str](), []
        u = k.new_empty(len(k), loads.sizes[2], dtype=torch.float64)

        def solve(row: int, solver: Solver, lifting: Block) -> None:
            boundary = self._boundary.times(lifting, self._plain(values[row]))
            b = loads.whole(sources[row : row + 1], boundary, 1, row)
            if not np.isfinite(backend.dot(b, b)[0]):
                raise ValueError(f"row {row} of sources or dirichlet has a NaN or infinite value")
            solution = self._solve(solver, b, tolerance, k.requires_grad)
            backend.to_rows(converged(solution, row), u[row : row + 1])
            methods[solution.method] += 1
            steps.append(solution.steps)

        self._for_each_row(k, solve)
        counted = (
            f"{method} ({count} of {len(k)} rows)" for method, count in sorted(methods.items())
        )
        self.method = "; ".join(methods if len(methods) == 1 else counted)
        self.steps = float(np.mean(steps))
        return u

    def backward(
        self, loads: Loads, tolerance: float | None, saved: tuple[Tensor, ...], y: Tensor
    ) -> list[Tensor]:
        """The gradients in k, the sources and the boundary values, given y = ∂J/∂u."""
        backend, (k, values, u), matrix = self.backend, saved, self._matrix
        gradients = [u.new_empty(len(k), size) for size in (k.shape[1], *loads.sizes[:2])]

        def solve(row: int, solver: Solver, lifting: Block) -> None:
            load = backend.from_rows(y[row : row + 1].double(), 1)
            solution = solver.solve(load, tolerance or _ENERGY_FOR_GRADIENT, transposed=True)
            adjoint = converged(solution, row)
            in_matrix = -matrix.of_rows(adjoint) * matrix.of_columns(self._plain(u[row]))
            at_rows = self._boundary.of_rows(adjoint)
            in_boundary = at_rows * self._boundary.of_columns(self._plain(values[row]))
            entries = torch.cat([torch.as_tensor(in_matrix), torch.as_tensor(in_boundary)])
            parts = [self._pull_back(k[row], self._plain(entries[:, 0]))]
            parts.append(loads.to_sources(adjoint) if loads.sizes[0] else parts[0][:0])
            parts.append(self._boundary.to_columns(lifting * at_rows))
            for gradient, part in zip(gradients, parts, strict=True):
                gradient[row] = torch.as_tensor(part)[:, 0]

        self._for_each_row(k, solve)
        return gradients

    def _for_each_row(self, k: Tensor, solve: Any) -> None:
        backend, count, first_factor = self.backend, self._pattern.matrix.nnz, self._factors[0]
        rest = partial(_entries, self._factors[1:], *self._constant)
        for first in range(0, len(k), LANES):
            rows, siblings = k[first : first + LANES].detach().double(), None
            if self._terms is None:
                # Rows in a block share the reading of the largest factor.
                def product(part: slice, lanes: int, rows: Tensor = rows) -> Block:
                    return first_factor.apply(backend.from_rows(rows[part], lanes, plain=True))

                rows = by_blocks(backend, product, rows, self._first_size, plain=True)

                if backend.on_host and len(rows) >= _FEWEST_SIBLINGS:
                    siblings = Siblings(partial(_together, backend, rest, rows))

            def run(
                row: int,
                rows: Tensor = rows,
                first: int = first,
                siblings: Siblings | None = siblings,
            ) -> None:
                entries = self._plain(rows[row])
                if self._terms is not None:
                    entries = first_factor.apply(self._plain(self._terms(self._gathered(entries))))
                entries = rest(entries)
                sibling = None if siblings is None else (siblings, row)
                A = self._hierarchy.space.operator(entries[:count, 0], sibling)
                solver = self._hierarchy.solver(A)
                solver.once = True
                with suppress(IndexError):
                    solver.succeed(self._finished.pop())
                solve(first + row, solver, entries[count:])
                self._finished.append(solver)

            in_parallel(run, range(len(rows)), backend.on_host and backend.comm.size == 1)

    def _pull_back(self, k: Tensor, gradient: Block) -> Block:
        """From the gradient in the entries to that in k."""
        for factor in reversed(self._factors):
            gradient = factor.apply_transposed(gradient)
        if self._terms is None:
            return gradient
        assert self._inputs is not None
        with torch.enable_grad():
            inputs = self._gathered(self._plain(k)).requires_grad_()
            (found,) = torch.autograd.grad(
                self._terms(inputs), inputs, torch.as_tensor(gradient)[:, 0]
            )
        return self._inputs.apply_transposed(self._plain(found))

    def _gathered(self, k: Block) -> Tensor:
        assert self._inputs is not None
        return torch.as_tensor(self._inputs.apply(k))[:, 0]

    def _plain(self, row: Tensor) -> Block:
        return self.backend.from_rows(row[None].double(), 1, plain=True)

    @cached_property
    def _matrix(self) -> "_Entries":
        return _Entries(self.backend, self._pattern)

    def _solve(self, solver: Solver, b: Block, tolerance: float | None, gradient: bool) -> Solution:
        if tolerance is not None:
            return solver.solve(b, tolerance)
        energy = _ENERGY_FOR_GRADIENT if gradient else _ENERGY
        return solver.solve_in_l2(b, _L2, self._weights, energy)


def _entries(factors: list[Map], where: Tensor, constant: Block, x: Block) -> Block:
    """The factors, applied in turn to x, plus a `constant` in the rows `where`."""
    for factor in factors:
        x = factor.apply(x)
    x[where if isinstance(x, Tensor) else where.numpy()] += constant
    return x


def _together(backend: Backend, entries: Callable[[Block], Block], rows: Tensor) -> Block:
    narrow = backend.empty_rows(len(rows), rows.shape[1], torch.float32).copy_(rows)
    return entries(backend.from_rows(narrow, LANES, plain=True))


class _Entries:
    """Goes between vectors and the entries of a sparse pattern, whose values change."""

    def __init__(self, backend: Backend, pattern: LocalRows) -> None:
        columns = selection(pattern.comm, pattern.global_rows().indices, pattern.size)
        self._columns: Map = backend.map(columns, plain=True)
        self._rows: Map = backend.map(pattern.summing_rows())

    def of_rows(self, y: Block) -> Block:
        return self._rows.apply_transposed(y)

    def of_columns(self, x: Block) -> Block:
        return self._columns.apply(x)

    def to_columns(self, entries: Block) -> Block:
        return self._columns.apply_transposed(entries)

    def times(self, entries: Block, x: Block) -> Block:
        return self._rows.apply(entries * self.of_columns(x))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, solver: CoefficientSolver, loads: Loads, tolerance: float | None,
        k: Tensor, sources: Tensor, values: Tensor,
    ) -> Tensor:  # fmt: skip
        u = solver.forward(loads, tolerance, k, sources, values)
        context.setting = solver, loads, tolerance
        context.save_for_backward(k, values, u)
        return u

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        solver, loads, tolerance = context.setting
        return None, None, None, *solver.backward(loads, tolerance, context.saved_tensors, gradient)
