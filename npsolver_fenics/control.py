"""Thermal control: the least cooling that keeps the hottest cell below a limit."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from petsc4py import PETSc
from scipy.optimize import nnls
from torch import Tensor

from npsolver_fenics.errors import ConvergenceError
from npsolver_fenics.fv import BoundaryKind, PoissonProblem
from npsolver_fenics.fv.conditions import Where
from npsolver_fenics.linalg import to_petsc, to_torch
from npsolver_fenics.linalg.rows import owned_rows
from npsolver_fenics.surrogate import Surrogate
from npsolver_fenics.surrogate.derivatives import linear
from npsolver_fenics.surrogate.operators import ReferenceOperator

__all__ = ["Cooling", "optimise_cooling"]

_MOST_STEPS = 100
# The error at the peak was up to 4.2 times the mean error, on 300 plates outside the test set.
_SAFETY = 8.0
# A direct model's error is smoother: its peak was up to 1.2 times that too low, on 24 such plates.
_DIRECT_SAFETY = 2.0


class Step(NamedTuple):
    """One iterate of the loop."""

    peak: float
    cost: float


@dataclass(frozen=True)
class Cooling:
    """What `optimise_cooling` found, judged by the reference solver.

    Attributes:
        offsets: (groups,) what to add to the Dirichlet values of each group.
        before, after: (n,) converged temperatures without and with the offsets.
        history: The peak that the loop saw, and mean(offsets²), at each step.
        seconds: The time of the loop, without set-up.
    """

    offsets: np.ndarray
    limit: float
    before: np.ndarray
    after: np.ndarray
    history: tuple[Step, ...]
    seconds: float

    @property
    def success(self) -> bool:
        """Whether the reference solver's peak is within the limit."""
        return bool(self.after.max() <= self.limit)


def optimise_cooling(
    problem: PoissonProblem,
    groups: Sequence[Where],
    limit: float,
    surrogate: Surrogate | None = None,
    *,
    margin: float | None = None,
) -> Cooling:
    """Minimise mean(c²) subject to max u ≤ limit, where c shifts each group's Dirichlet values.

    u is affine in c. So the gradient of the hottest cell, by one backward pass, gives that cell's
    constraint exactly, and each step solves for the least c under the constraints met so far.
    A direct model is only nearly affine, and the constraints are then its tangents.
    The problem is not changed. Serial only.

    Args:
        groups: Facets, or markers, that have a Dirichlet condition.
        surrogate: The problem's surrogate. Without one the loop runs on a stored factorisation,
            and finds the exact optimum.
        margin: How far below the limit to aim. By default it follows the estimated error.

    Raises:
        ValueError: If a group has no Dirichlet condition, or no cooling reaches the limit.
    """
    system = problem.system
    if system.comm.size > 1:
        raise ValueError("thermal control runs on one process: start it without mpiexec")
    if not np.isfinite(limit):
        raise ValueError(f"the limit must be finite, not {limit}")
    system.update()
    held = system.boundary.kind == BoundaryKind.DIRICHLET
    members = torch.from_numpy(_membership(problem, groups, held))
    reference, own = _reference(problem, held), torch.from_numpy(system.boundary.values[held])
    before = reference(own).numpy()

    solve, doubt = reference, 1e-9 * np.abs(before).max()
    if surrogate is not None:
        source = torch.tensor(system.source)
        solve = lambda values: surrogate(source, values)  # noqa: E731
        rise = float((solve(own) - own.mean()).abs().max())
        safety = _DIRECT_SAFETY if "direct model" in surrogate.method else _SAFETY
        doubt += safety * surrogate.estimate_error() * rise
    margin = doubt if margin is None else margin
    started = time.perf_counter()
    offsets, history = _cut(
        lambda c: solve(own + c @ members), len(members), limit - margin, 0.1 * doubt
    )
    seconds = time.perf_counter() - started
    after = reference(own + torch.from_numpy(offsets) @ members).numpy()
    return Cooling(offsets, limit, before, after, history, seconds)


def _cut(
    temperatures: Callable[[Tensor], Tensor], count: int, limit: float, slack: float
) -> tuple[np.ndarray, tuple[Step, ...]]:
    offsets, gradients, excesses, history = np.zeros(count), [], [], []
    for _ in range(_MOST_STEPS):
        c = torch.tensor(offsets, requires_grad=True)
        peak = temperatures(c).max()
        history.append(Step(peak.item(), float(np.mean(offsets**2))))
        if peak <= limit + slack:
            return offsets, tuple(history)
        gradients.append(torch.autograd.grad(peak, c)[0].numpy())
        excesses.append(peak.item() - gradients[-1] @ offsets - limit)
        # The shortest c with gradients · c + excesses ≤ 0, by Lawson and Hanson's reduction.
        scale, last = max(excesses), np.eye(count + 1)[-1]
        matrix = np.c_[-np.array(gradients), np.array(excesses) / scale].T
        rest = matrix @ nnls(matrix, last)[0] - last
        if -rest[-1] < 1e-12:
            raise ValueError(
                f"no cooling of these groups reaches the limit: they have next to no hold on a "
                f"cell at {peak.item():.6g}"
            )
        offsets = -scale * rest[:-1] / rest[-1]
    raise ConvergenceError(f"the peak is still {history[-1].peak:.6g} after {_MOST_STEPS} steps")


def _membership(problem: PoissonProblem, groups: Sequence[Where], held: np.ndarray) -> np.ndarray:
    """(groups, Dirichlet facets): 1 where a facet is in a group."""
    if not len(groups):
        raise ValueError("name at least one group to cool")
    members = np.zeros((len(groups), len(held)))
    for number, where in enumerate(groups):
        exterior, interior = problem.system.boundary.select(where, f"groups[{number}]")
        if len(interior) or not held[exterior].all():
            raise ValueError(f"groups[{number}] has facets without a Dirichlet condition")
        members[number, exterior] = 1
    if (members.sum(axis=0) > 1).any():
        raise ValueError("the cooling groups overlap")
    return members[:, held]


def _reference(problem: PoissonProblem, held: np.ndarray) -> Callable[[Tensor], Tensor]:
    """From Dirichlet values to converged temperatures, differentiably, by stored factors."""
    system = problem.system
    if system.floating.any():
        raise ValueError("a piece of the domain has no Dirichlet or Robin boundary to be cooled by")
    if not system.cell_centred:
        own, slots = torch.tensor(system.boundary.values), torch.from_numpy(np.flatnonzero(held))
        reference = ReferenceOperator(problem)
        return lambda values: reference(None, None, own.index_copy(0, slots, values))
    ksp = PETSc.KSP().create(system.comm)
    ksp.setOperators(system.A)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if system.A is system.T else "lu")
    ksp.getPC().setFactorOrdering("nd")
    loads = owned_rows(system.boundary_matrix)[:, held]
    rest = torch.from_numpy(system.b.array_r - loads @ system.boundary.values[held])

    def solved(load: Tensor, solve: Callable[[PETSc.Vec, PETSc.Vec], None]) -> Tensor:
        x = system.A.createVecRight()
        solve(to_petsc(load.contiguous(), system.comm), x)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError("the reference solver's factorisation failed")
        return to_torch(x)

    def forward(values: Tensor) -> Tensor:
        return solved(torch.from_numpy(loads @ values[0].numpy()), ksp.solve)[None]

    def transposed(gradient: Tensor) -> Tensor:
        return torch.from_numpy(loads.T @ solved(gradient[0], ksp.solveTranspose).numpy())[None]

    uncooled = solved(rest, ksp.solve)
    return lambda values: uncooled + linear(forward, transposed, values)
