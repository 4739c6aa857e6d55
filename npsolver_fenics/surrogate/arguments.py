"""Check the arguments of `Surrogate` and of its calls."""

from itertools import combinations
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.surrogate.derivatives import is_differentiated, leading_shape


class Batch(NamedTuple):
    """The arguments of a call, of which `sources` and `coefficients` have lost their ghosts.

    Attributes:
        first: The argument whose type and device the result takes.
        with_ghosts: Whether the result gets ghosts.
    """

    sources: Tensor | None
    dirichlet: Tensor | None
    coefficients: Tensor | None
    first: Tensor
    with_ghosts: bool


def check_modes(modes: int | None) -> None:
    """Raise unless it is None or a positive whole number."""
    if modes is None:
        return
    if isinstance(modes, bool) or not isinstance(modes, int | np.integer):
        raise TypeError(f"modes must be a whole number, not {modes!r}")
    if modes < 1:
        raise ValueError(f"modes must be at least 1, not {modes}")


def check_tolerance(tolerance: float | None) -> None:
    """Raise unless it is None or a number between 0 and 1."""
    if tolerance is None:
        return
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real):
        raise TypeError(f"tolerance must be a number, not {tolerance!r}")
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance}")


def widths(space: fem.FunctionSpace) -> list[int]:
    """The lengths of a Function's values, with ghosts and without."""
    index_map = space.dofmap.index_map
    return [index_map.size_local + index_map.num_ghosts, index_map.size_local]


def checked_batch(
    system: Discretisation, sources: Tensor | None, dirichlet: Tensor | None, k: Tensor | None
) -> Batch:
    """Check types and shapes. Values are checked later, as torch.func may hide them. Collective."""
    named = {"sources": sources, "coefficients": k, "dirichlet": dirichlet}
    given, ghosts = {name: x for name, x in named.items() if x is not None}, []
    with raise_together(system.comm):
        if not given:
            raise TypeError("pass sources, dirichlet or coefficients; or call predict()")
        for name, x in given.items():
            if name == "dirichlet":
                allowed = [*widths(system.u.function_space), len(system.dirichlet.slots)]
            else:
                space = system.source_space() if name == "sources" else system.coefficient_space()
                allowed = widths(space)
            _check_tensor(name, x, allowed)
            has, could_have = x.shape[-1] > allowed[1], allowed[0] > allowed[1]
            ghosts.append((has, could_have and x.shape[-1] == allowed[1]))
            given[name] = x[..., : allowed[1]] if has and name != "dirichlet" else x
        if dirichlet is not None and not system.dirichlet.anywhere:
            raise ValueError("dirichlet was given, but the problem has no Dirichlet condition")
        _check_broadcast(given)
    with_ghosts = False
    if system.comm.size > 1:
        kinds = [(name, x.shape[:-1], x.dtype, is_differentiated(x)) for name, x in given.items()]
        all_kinds, found, left_off = zip(*system.comm.allgather((kinds, *ghosts[0])), strict=True)
        if any(each != kinds for each in all_kinds):
            raise ValueError(
                "every rank must pass the same arguments, with the same number of rows, the same "
                "dtype and the same requires_grad"
            )
        # Cells may have no ghosts to leave off, although u has some.
        with_ghosts = any(found) or not (any(left_off) or sources is not None)
    first = next(iter(given.values()))
    return Batch(given.get("sources"), dirichlet, given.get("coefficients"), first, with_ghosts)


def _check_tensor(name: str, x: Tensor, allowed: list[int]) -> None:
    if not isinstance(x, Tensor) or x.dtype not in (torch.float32, torch.float64):
        given = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"{name} must be a torch tensor of float32 or float64, not {given}")
    if x.ndim == 0 or x.shape[-1] not in allowed:
        shapes = " or ".join(f"(batch, {width})" for width in dict.fromkeys(allowed))
        raise ValueError(f"{name} must have the shape {shapes}, not {tuple(x.shape)}")


def _check_broadcast(given: dict[str, Tensor]) -> None:
    for (first, x), (second, y) in combinations(given.items(), 2):
        try:
            leading_shape(x, y)
        except ValueError:
            rows, others = (" × ".join(map(str, each.shape[:-1])) for each in (y, x))
            raise ValueError(
                f"{second} has {rows} rows for {others} {first}: the leading dimensions must "
                "broadcast, as coefficients[:, None] does against (loads, n) sources"
            ) from None
