"""When Krylov steps may stop. A criterion gives a verdict on each column of an `Iteration`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npsolver_fenics.multilevel.backend import Block
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.parameters import EPSILON, ROUNDING, SELECTION

type Criterion = Callable[[Iteration], np.ndarray]


@dataclass(frozen=True)
class ErrorBelow:
    """The error is under `tolerance` of the field, and under `gradient` of its gradient.

    No one norm tells that. The energy overlooks a poor conductor beside a good one or a penalty,
    and the Euclidean norm overlooks the gradient. So the error, taken as `Iteration.tail` times the
    last step, must be small in energy, in the Euclidean norm and in roughness. Each is relative to
    a size of the field that no offset adds to, and the first two also to the change from the start.

    Attributes:
        base, gained: A field from which the change counts, and the energy from there to the start.
    """

    tolerance: float
    gradient: float | None = None
    base: Block | None = None
    gained: float = 0.0

    def __call__(self, iteration: Iteration) -> np.ndarray:
        x, norms, exact = iteration.x, iteration.norms, iteration.size == 0
        if x is None:
            return exact
        rounding = ROUNDING.field * EPSILON
        if not iteration.steps:
            # A residual at the level of rounding proves enough only if A magnifies it little.
            rounding = ROUNDING.residual * EPSILON
            if rounding * iteration.preconditioner.conditioning > self.tolerance:
                return exact
            noise = rounding**2 * iteration.backend.squares(iteration.A.diagonal, x)
            exact |= iteration.size <= noise
            if exact.any():
                exact &= norms.size(iteration.r * iteration.A.scale) <= rounding * norms.size(x)
            return exact

        gradient, left = self.gradient or self.tolerance, iteration.tail * np.abs(iteration.length)
        energy = iteration.tail**2 * iteration.energy
        done = energy <= gradient**2 * (self.gained + iteration.gained)
        if not done.any() and iteration.steps < 2:
            return exact
        error = iteration.distance
        exact |= error <= rounding * norms.size(x)
        if self.base is not None and done.any():
            done &= error <= self.tolerance * norms.size(x, self.base)
        if done.any():
            done &= error <= self.tolerance * norms.spread(x)
        if done.any():
            variation, roughness = norms.link_squares(x)
            done &= energy <= gradient**2 * variation
        if done.any():
            # Where a reaction outweighs diffusion, the energy does not show which links are short.
            left *= norms.stretch if norms.reaction_share >= SELECTION.nearly_mass else 1.0
            done &= left**2 * norms.link_squares(iteration.direction)[1] <= gradient**2 * roughness
        return done | exact


@dataclass(frozen=True)
class EnergyCutBy:
    """The error of the start has shrunk by `factor`, in energy and in the Euclidean norm."""

    factor: float

    def __call__(self, iteration: Iteration) -> np.ndarray:
        if not iteration.steps:
            return iteration.size == 0
        done = iteration.tail**2 * iteration.energy <= self.factor**2 * iteration.gained
        if done.any():
            done &= iteration.distance <= self.factor * iteration.norms.size(iteration.x)
        return done | (iteration.size == 0)


@dataclass(frozen=True)
class ResidualBelow:
    """The Euclidean norm of the residual is at most `bound`."""

    bound: float | np.ndarray

    def __call__(self, iteration: Iteration) -> np.ndarray:
        return iteration.norms.size(iteration.r) <= self.bound


class AllOf:
    """Several criteria at once. Each is asked at every step, so one of them may keep a record."""

    def __init__(self, *criteria: Criterion) -> None:
        self.criteria = criteria

    def __call__(self, iteration: Iteration) -> np.ndarray:
        return np.logical_and.reduce([criterion(iteration) for criterion in self.criteria])


def promised_error(criterion: Criterion) -> float | None:
    """The relative error in energy that a criterion promises, if it promises one."""
    if isinstance(criterion, AllOf):
        return min(filter(None, map(promised_error, criterion.criteria)), default=None)
    return criterion.gradient or criterion.tolerance if isinstance(criterion, ErrorBelow) else None
