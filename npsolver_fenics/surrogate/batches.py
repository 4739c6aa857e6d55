"""Take a checked batch to its solutions or its readings, with torch following every step."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics.adapters.forms import global_numbers
from npsolver_fenics.adapters.sensors import Where
from npsolver_fenics.linalg.rows import selection
from npsolver_fenics.multilevel.backend import Map
from npsolver_fenics.surrogate.adjoints import AdjointReadings
from npsolver_fenics.surrogate.arguments import Batch, widths
from npsolver_fenics.surrogate.blockwise import mapped
from npsolver_fenics.surrogate.choice import Operators
from npsolver_fenics.surrogate.coefficients import Accuracy, Solve, Solvers, load_of_sources
from npsolver_fenics.surrogate.derivatives import is_differentiated, leading_shape, plainly
from npsolver_fenics.surrogate.many_loads import ManyLoads, adjoints_pay
from npsolver_fenics.surrogate.operators import DirectOperator, ReferenceOperator
from npsolver_fenics.surrogate.placement import Loads, Memo, PlacedProblem
from npsolver_fenics.surrogate.readings import Sensors, SettledReadings


class Observation:
    """The sensors that a user has named, and what has been found for them on each device."""

    def __init__(self, where: Where) -> None:
        self._where, self._kept = where, Memo()

    def sensors(self, placed: PlacedProblem) -> Sensors:
        """They are located again if the mesh has moved. Collective."""
        return self._kept(placed.device, lambda: Sensors(placed, self._where), placed)

    def adjoints(self, tolerance: float | None, name: str, loads: Loads) -> AdjointReadings:
        """Those for the latest matrix under each `name` are kept. Collective."""
        make = partial(AdjointReadings, loads, self.sensors(loads.placed), tolerance)
        return self._kept((name, loads.placed.device), make, loads.solver)


def solve_batch(
    operators: Operators, batch: Batch, tolerance: float | None, observation: Observation | None
) -> tuple[Tensor, str, float]:
    """The result of a call, what made it in words, and the mean of its Krylov steps. Collective."""
    device, kind = operators.device_for(batch.first.device), operators.kind
    f, dirichlet, k = (x if x is None else x.to(device) for x in batch[:3])
    if k is not None and kind in (DirectOperator, ReferenceOperator):
        name = "a direct model" if kind is DirectOperator else "the mixed scheme"
        raise ValueError(f"{name} takes no batch of coefficients: change k and call predict()")
    dependence = None if k is None else plainly(operators.system.coefficient_map)
    loads = plainly(lambda: Loads(operators.placed(device), f is not None))
    placed = loads.placed
    v = None if dirichlet is None else _boundary_values(placed, dirichlet)
    sensors = None if observation is None else plainly(lambda: observation.sensors(placed))

    maker: Any
    if k is not None and dependence is not None:
        make = partial(Solvers, placed, dependence)
        solvers = plainly(lambda: placed.kept("coefficients", make, dependence))
        if observation and sensors and adjoints_pay(sensors, k, f, v):
            adjoints = partial(observation.adjoints, tolerance, "for a row of k")
            maker = ManyLoads(loads, sensors, solvers, adjoints, tolerance)
            return maker(k, f, v).to(batch.first), maker.method, maker.steps
        accuracy = Accuracy(tolerance, is_differentiated(k))
        if sensors:
            accuracy = SettledReadings(loads, sensors, accuracy, batch.first.dtype)
        if f is None:
            b = plainly(lambda: placed.tensor("load", placed.system.load()))
        else:
            b = load_of_sources(loads, f)
        # With as many dimensions as the batch, k's gradient is summed over loads as it is formed.
        k = k[(None,) * (len(leading_shape(k, f, v)) + 1 - k.ndim)]
        own = None if loads.own_values is None else loads.own_values[0]
        result = (maker := Solve(solvers, accuracy))(k, b, own if v is None else v)
    elif observation and kind is not ReferenceOperator:
        maker = plainly(lambda: observation.adjoints(tolerance, "for its own k", loads))
        return maker(loads, f, v).to(batch.first), maker.method, 0
    else:
        result = (maker := plainly(lambda: operators.operator(placed)))(loads, f, v)

    if sensors:
        result = sensors(result)
    elif batch.with_ghosts:
        scatter = plainly(lambda: placed.kept("ghosts", partial(_scatter, placed)))
        result = mapped(placed.backend, scatter, len(placed.system.u.x.array), result)
    return result.to(batch.first), maker.method, maker.steps


def _boundary_values(placed: PlacedProblem, dirichlet: Tensor) -> Tensor:
    """All boundary values in float64: the problem's own, with the Dirichlet ones replaced."""
    system, data = placed.system, placed.system.dirichlet

    def tensors() -> list[Tensor]:
        count = len(system.boundary_values)
        order = placed.kept("order", lambda: _replacing(count, data.slots))
        named = {"held rows": data.rows, "order on device": order, "values": system.boundary_values}
        return [placed.tensor(*item) for item in named.items()]

    rows, order, own = plainly(tensors)
    if dirichlet.shape[-1] in widths(system.u.function_space):
        dirichlet = dirichlet.index_select(-1, rows)
    both = torch.cat([own.expand(*dirichlet.shape[:-1], len(own)), dirichlet.double()], -1)
    return both.index_select(-1, order)


def _replacing(count: int, slots: np.ndarray) -> np.ndarray:
    """The places of `count` values, if those in the `slots` are taken from after their end."""
    order = np.arange(count)
    order[slots] = count + np.arange(len(slots))
    return order


def _scatter(placed: PlacedProblem) -> Map:
    space = placed.system.u.function_space
    numbers = global_numbers(space, np.arange(widths(space)[0]))
    return placed.backend.map(selection(placed.backend.comm, numbers, placed.size), plain=True)
