"""From a `PoissonProblem` or a `LinearProblem` to one description."""

from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.adapters.finite_volume import FiniteVolumes
from npsolver_fenics.adapters.lagrange import Lagrange
from npsolver_fenics.fv import PoissonProblem

type Problem = PoissonProblem | LinearProblem


def discretise(
    problem: Problem, source: fem.Function | None = None, coefficient: fem.Function | None = None
) -> Discretisation:
    """The problem as the surrogate sees it. Collective."""
    if isinstance(problem, LinearProblem):
        return Lagrange(problem, source, coefficient)
    if not isinstance(problem, PoissonProblem):
        raise TypeError(
            "the surrogate serves a PoissonProblem or a dolfinx.fem.petsc.LinearProblem, "
            f"not a {type(problem).__name__}"
        )
    if source is not None:
        raise ValueError("source= is for a LinearProblem; a PoissonProblem knows its source")
    if coefficient is not None and coefficient.x.array.shape != problem.u.x.array.shape:
        raise ValueError(
            "for a PoissonProblem, a batch of coefficients has one value for each cell"
        )
    return FiniteVolumes(problem)
