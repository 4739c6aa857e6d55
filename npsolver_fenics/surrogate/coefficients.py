"""Solves for any coefficient k, and their derivatives by implicit differentiation.

If A(k) u = b + B(k) v, a change dk changes u by −A⁻¹ (dA u − dB v). With Aᵀλ = ∂J/∂u, the gradient
of J in k is therefore that of −λᵀ(A(k) u − B(k) v). Both are solves of the same kind again.
"""

import copy
import threading
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.adapters.discretisation import CoefficientMap
from npsolver_fenics.kernels.blocks import fingerprint
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.multilevel.backend import Block, on_host
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.parameters import DERIVATIVES, SELECTION
from npsolver_fenics.multilevel.solver import Solution, Solver
from npsolver_fenics.multilevel.stopping import ErrorBelow
from npsolver_fenics.surrogate import operators
from npsolver_fenics.surrogate.blockwise import by_blocks
from npsolver_fenics.surrogate.derivatives import Linear, Operation, Rows, flat, leading_shape
from npsolver_fenics.surrogate.entries import Entries, Residual, row_numbers, taken
from npsolver_fenics.surrogate.placement import Loads, PlacedProblem, checked_sum, total


class Solvers:
    """The solver for each k, of which the latest are kept. All calls are collective."""

    def __init__(self, placed: PlacedProblem, dependence: CoefficientMap) -> None:
        self.entries, self._setup = Entries(placed, dependence), placed.setup
        comm, count = placed.backend.comm, self.entries.matrix.part.stop
        room = DERIVATIVES.kept_entries * comm.size // comm.allreduce(count)
        self._most = int(np.clip(room, 1, DERIVATIVES.kept_matrices))
        self._kept: dict[Any, tuple[Solver, Tensor]] = {}
        self._lock = threading.Lock()

    def for_each(
        self, k: Tensor, use: Callable[[Solver, Tensor, np.ndarray], None], brief: bool = False
    ) -> None:
        """Call `use` with the solver and the entries for each distinct row of k, and its copies.

        With `brief`, a row without copies serves one rough solve, and so gets a cheaper basis.
        """
        backend, copies = self.entries.backend, dict[Any, list[int]]()
        for row, key in enumerate(zip(*backend.comm.allgather(_fingerprints(k)), strict=True)):
            copies.setdefault(key, []).append(row)

        def run(task: tuple[Any, Any]) -> None:
            key, found = task
            if callable(found):
                values, sibling = found()
                matrix, is_brief = values[self.entries.matrix.part], brief and len(copies[key]) == 1
                found = self._setup.solver_for(matrix, sibling, is_brief), values
            with self._lock:
                self._kept.pop(key, None)
                self._kept[key] = found
                if len(self._kept) > self._most:
                    del self._kept[next(iter(self._kept))]
            use(found[0], found[1], np.array(copies[key]))

        with self._lock:
            known = {key: self._kept[key] for key in copies if key in self._kept}
        new = [key for key in copies if key not in known]
        with raise_together(backend.comm):
            for row in (copies[key][0] for key in new):
                _check_coefficients(k[row], row)
        in_parallel(run, list(known.items()), backend.suits_threads())
        for first in range(0, len(new), LANES):
            keys = new[first : first + LANES]
            rows = taken(k, k.shape[:1], np.array([copies[key][0] for key in keys]))
            tasks = list(zip(keys, self.entries.at_each(rows), strict=True))
            in_parallel(run, tasks, backend.suits_threads())


class _RowErrorBelow(ErrorBelow):
    """`ErrorBelow` for a solve from zero whose gradient may be far less accurate than its values.

    `Iteration.distance` takes an error to be as smooth as the step before the last. At the second
    step that is the field itself, so the energy would have to meet the values' tolerance. But a
    good two-level cycle has taken the smooth part out, and the second step's own size tells.
    """

    def __call__(self, iteration: Iteration) -> np.ndarray:
        M = iteration.preconditioner
        if iteration.steps == 2 and M.basis is not None and M.contraction <= SELECTION.good:
            iteration = copy.copy(iteration)
            iteration.distance = iteration.tail * iteration.stride
        return super().__call__(iteration)


class Accuracy:
    """When the solves of one call may stop.

    Attributes:
        first, derivative: The criteria for the call's own solves, and for those of its derivatives.
    """

    def __init__(self, tolerance: float | None, is_differentiated: bool) -> None:
        self.tolerance, self.is_differentiated = tolerance, is_differentiated
        in_energy = DERIVATIVES.gradient if is_differentiated else DERIVATIVES.energy
        self.first = (
            ErrorBelow(tolerance) if tolerance else _RowErrorBelow(DERIVATIVES.field, in_energy)
        )
        self.derivative = ErrorBelow(tolerance or DERIVATIVES.gradient)

    def solve(self, solver: Solver, b: Block, v: Tensor | None) -> Solution:
        """The solution for the load b of the call itself, which has these boundary values."""
        return solver.solve(b, self.first)

    def solve_for_derivative(self, solver: Solver, b: Block, transposed: bool) -> Solution:
        """The solution for a load that a derivative needs."""
        return solver.solve(b, self.derivative, transposed=transposed)


class Solve(Operation):
    """A(k)⁻¹ (b + B(k) v) as a function of k, b and v; or A(k)⁻ᵀ b, if `transposed`.

    The solve of the call itself checks its data. Those for its derivatives have `is_first` false.

    Attributes:
        method, steps: What solved the rows, in words, and the mean of their Krylov steps.
    """

    def __init__(
        self, solvers: Solvers, accuracy: Accuracy, is_first: bool = True, transposed: bool = False
    ) -> None:
        self._solvers, self._accuracy, self._entries = solvers, accuracy, solvers.entries
        self._is_first, self._transposed = is_first, transposed
        self.method, self.steps = "", 0.0

    def evaluate(self, k: Tensor, b: Tensor | None, v: Tensor | None) -> Tensor:
        backend, shape, solutions = self._entries.backend, leading_shape(k, b, v), list[Solution]()
        size, of_k = self._entries.matrix.size, row_numbers(k.shape[:-1], shape)
        u = k.new_empty(prod(shape), size, dtype=torch.float64)

        def use(solver: Solver, entries: Tensor, copies: np.ndarray) -> None:
            rows = np.flatnonzero(np.isin(of_k, copies))

            def block(part: slice, width: int) -> Block:
                load, values, lifted = None, None, None
                if b is not None:
                    load = backend.from_rows(taken(b, shape, rows[part]).double(), width)
                if v is not None:
                    values = taken(v, shape, rows[part] if prod(v.shape[:-1]) > 1 else rows[:1])
                    lifted = self._entries.boundary.times(entries, values.double())
                    lifted = backend.from_rows(
                        lifted, 1 if b is not None and len(values) == 1 else width
                    )
                if self._is_first:
                    load = checked_sum(solver, [load, lifted], rows[part].tolist())
                    solution = self._accuracy.solve(solver, load, values)
                else:
                    load = total(backend, [load, lifted])
                    solution = self._accuracy.solve_for_derivative(solver, load, self._transposed)
                solutions.extend([operators.summary(solution)] * len(rows[part]))
                return operators.converged(solution, rows[part].tolist()).x

            u[torch.from_numpy(rows).to(u.device)] = by_blocks(backend, block, (len(rows), size))

        if len(u):
            # A single k is likely to come again, as in a time loop, and an ensemble's are not.
            is_ensemble = len(u) == len(flat(k)) > 1
            is_rough = not (self._accuracy.tolerance or self._accuracy.is_differentiated)
            self._solvers.for_each(flat(k), use, is_ensemble and is_rough)
        self.method, self.steps = operators.described(solutions)
        operators.warn_of_caveats(solutions)
        return u.reshape(*shape, size)

    def needs(self, inputs: Sequence[Any], output: Tensor) -> Sequence[Tensor | None]:
        return inputs[0], output, inputs[2]

    def tangent(self, saved: Sequence[Any], dk: Any, db: Any, dv: Any) -> Tensor:
        k, u, v = saved
        if dk is not None:
            residual = Residual(self._entries)
            if self._transposed:
                change = residual(k, u, None, dk)[..., : u.shape[-1]]
            else:
                change = residual(k, None, self._joined(u, v), dk)
            db = -change if db is None else db - change
        return Solve(self._solvers, self._accuracy, False, self._transposed)(k, db, dv)

    def gradients(
        self, saved: Sequence[Any], y: Tensor, shapes: Sequence[torch.Size | None]
    ) -> list[Tensor | None]:
        (k, u, v), in_k, in_v = saved, None, None
        adjoint = Solve(self._solvers, self._accuracy, False, not self._transposed)(k, y, None)
        if shapes[0] is not None:
            left, right = (u, adjoint) if self._transposed else (adjoint, u)
            in_k = -Residual(self._entries, shapes[0])(k, left, self._joined(right, v), None)
        if shapes[2] is not None:
            in_v = -Residual(self._entries)(k, adjoint, None)[..., u.shape[-1] :]
        return [in_k, adjoint, in_v]

    def _joined(self, u: Tensor, v: Tensor | None) -> Tensor:
        shape = *u.shape[:-1], self._entries.boundary.size
        return torch.cat([u, u.new_zeros(shape) if v is None else v.expand(shape)], -1)


def source_map(loads: Loads) -> tuple[Rows, Rows]:
    """M and its transpose, as functions of rows."""

    def transposed(y: Tensor) -> Tensor:
        return operators.to_data(loads, y, [True, False])[0]

    return partial(_of_sources, loads, None), transposed


def load_of_sources(loads: Loads, f: Tensor) -> Tensor:
    """M f + rest in float64, differentiably."""
    forward, transposed = source_map(loads)
    affine = partial(_of_sources, loads, loads.rest_column)
    return Linear(forward, lambda y, _: [transposed(y)], affine)(f)


def _of_sources(loads: Loads, rest: Block | None, f: Tensor) -> Tensor:
    def block(part: slice, width: int) -> Block:
        b = loads.of_sources(f[part].double(), width)
        return b if rest is None else loads.backend.axpy(b, 1.0, rest)

    return by_blocks(loads.backend, block, (len(f), loads.size))


def _check_coefficients(k: Tensor, row: int) -> None:
    low, high = (k.amin().item(), k.amax().item()) if len(k) else (1.0, 1.0)
    if not (low > 0 and high < np.inf):
        raise ValueError(
            f"row {row} of coefficients has the value {high if low > 0 else low:g}: "
            "k must be positive and finite"
        )


def _fingerprints(k: Tensor) -> list[int]:
    """A 64-bit hash of each row's values, which is computed where the rows are."""
    if k.device.type == "cpu":
        words = np.ascontiguousarray(k.numpy()).view(f"u{k.dtype.itemsize}")
        return [fingerprint(row) for row in words]
    # As `fingerprint`, with SplitMix64's constants as signed numbers.
    places = torch.arange(k.shape[1], device=k.device) * (0x9E3779B97F4A7C15 - 2**64)
    sums = []
    for row in k:
        x = row.double().contiguous().view(torch.int64) + places
        x = (x ^ (x >> 30)) * (0xBF58476D1CE4E5B9 - 2**64)
        sums.append((x ^ (x >> 31)).sum())
    return on_host(torch.stack(sums)).tolist()
