"""Readings for rows of k that each serve more loads than there are sensors.

They are Λ(k) (M f + rest + B(k) v), with the adjoints Λ(k) = W A(k)⁻¹. Torch differentiates that
product, so each derivative too takes a solve for each sensor, and none for each load.
"""

import copy
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.multilevel.backend import Block
from npsolver_fenics.multilevel.parameters import EPSILON, SENSORS, SIZES
from npsolver_fenics.multilevel.solver import Solution, Solver
from npsolver_fenics.multilevel.stopping import ErrorBelow
from npsolver_fenics.surrogate.adjoints import AdjointReadings, Read
from npsolver_fenics.surrogate.coefficients import Accuracy, Solve, Solvers, source_map
from npsolver_fenics.surrogate.derivatives import (
    flat,
    is_differentiated,
    leading_shape,
    linear,
    plainly,
    without_derivative,
)
from npsolver_fenics.surrogate.entries import Residual, row_numbers, taken
from npsolver_fenics.surrogate.placement import Loads
from npsolver_fenics.surrogate.readings import Sensors, Settled


def adjoints_pay(sensors: Sensors, k: Tensor, f: Tensor | None, v: Tensor | None) -> bool:
    """Whether a solve for each sensor is less work than one for each load of a row of k."""

    def work(count: int) -> int:
        blocks, rest = divmod(count, LANES)
        return blocks * SIZES.columns_per_block + min(rest, SIZES.columns_per_block)

    loads = prod(leading_shape(k, f, v)) // max(prod(k.shape[:-1]), 1)
    return SENSORS.adjoint_cost * work(sensors.weights.shape[0]) < work(loads)


class ManyLoads(Accuracy):
    """The readings of one call, and when the solves for their derivatives may stop. Collective.

    Attributes:
        method, steps: What made the readings, in words; and zero, as no load is solved for.
    """

    method, steps = "", 0

    def __init__(
        self, loads: Loads, sensors: Sensors, solvers: Solvers,
        adjoints: Callable[[Loads], AdjointReadings], tolerance: float | None,
    ) -> None:  # fmt: skip
        """`adjoints` gives those for the matrix of some loads."""
        super().__init__(tolerance, False)
        self._loads, self._sensors, self._solvers = loads, sensors, solvers
        self._adjoints, self._rows, self._faintest = adjoints, dict[int, Tensor](), 1.0

    def __call__(self, k: Tensor, f: Tensor | None, v: Tensor | None) -> Tensor:
        """The readings, differentiably. None stands for the problem's own data."""
        self.is_differentiated = any(x is not None and is_differentiated(x) for x in (k, f, v))
        values, loads = without_derivative(self._checked, k, f, v), self._loads
        if not self.is_differentiated:
            return values
        k, parts = k[..., None, :], []
        adjoints = _Adjoints(self._solvers, self, self._rows)(k, None, None)
        if f is not None:
            table = linear(*source_map(loads)[::-1], adjoints)
            parts.append(torch.einsum("...sn,...n->...s", table, f.double()))
        if (rest := loads.rest) is not None:
            parts.append(adjoints @ plainly(lambda: loads.placed.tensor("rest", rest)))
        if (given := loads.own_values if v is None else v) is not None:
            table = -Residual(self._solvers.entries)(k, adjoints, None)[..., loads.size :]
            parts.append(torch.einsum("...sn,...n->...s", table, given))
        product = self._sensors.summed(sum(parts[1:], parts[0]))
        return values + (product - product.detach())

    def solve_for_derivative(self, solver: Solver, b: Block, transposed: bool) -> Solution:
        """A change of Λ is read like Λ itself. A field meets Λ's steep slopes at the sensors."""
        usual = self.derivative.tolerance
        if transposed:
            criterion = ErrorBelow(max(usual * self._faintest, EPSILON))
            return solver.solve(b, criterion, transposed=True)
        return solver.solve(b, Settled(self._sensors, solver, b, self.derivative, usual))

    def _checked(self, k: Tensor, f: Tensor | None, v: Tensor | None) -> Tensor:
        shape, count, found = leading_shape(k, f, v), self._sensors.count, list[Read]()
        of_k, values = (
            row_numbers(k.shape[:-1], shape),
            k.new_empty(prod(shape), count, dtype=torch.float64),
        )

        def use(solver: Solver, entries: Tensor, copies: np.ndarray) -> None:
            loads, rows = copy.copy(self._loads), np.flatnonzero(np.isin(of_k, copies))
            boundary = self._solvers.entries.boundary.with_entries(entries)
            loads.solver, loads.boundary = solver, loads.backend.map(boundary)
            if loads.own_values is not None:
                loads.own_boundary_load = loads.of_values(loads.own_values, 1)
            sources, given = (x if x is None else taken(x, shape, rows) for x in (f, v))
            adjoints = self._adjoints(loads)
            found.append(read := adjoints.read(loads, sources, given, not self.is_differentiated))
            values[torch.from_numpy(rows).to(k.device)], self.method = read.values, adjoints.method
            if self.is_differentiated:
                self._rows.update(dict.fromkeys(copies.tolist(), adjoints.rows[:count]))

        self._solvers.for_each(flat(k), use)
        self._faintest = min((read.faintest for read in found), default=1.0)
        if caveat := next((read.caveat for read in found if read.caveat), None):
            warn_of_accuracy(caveat)
        return values.reshape(*shape, count)


class _Adjoints(Solve):
    """Λ(k), for k of the shape (..., 1, ·). Its value for each row of k has already been found."""

    def __init__(self, solvers: Solvers, accuracy: Accuracy, rows: dict[int, Tensor]) -> None:
        super().__init__(solvers, accuracy, False, True)
        self._rows = rows

    def evaluate(self, k: Tensor, *_: Any) -> Tensor:
        found = torch.stack([self._rows.pop(row) for row in range(len(self._rows))])
        return found.reshape(*k.shape[:-2], *found.shape[1:])
