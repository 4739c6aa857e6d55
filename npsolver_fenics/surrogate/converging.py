"""Criteria on the residual, for solves with the problem's own data."""

import numpy as np

from npsolver_fenics.errors import ConvergenceError
from npsolver_fenics.multilevel.backend import Block
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.parameters import EPSILON, PREDICTION, ROUNDING
from npsolver_fenics.multilevel.solver import Solution
from npsolver_fenics.multilevel.stopping import AllOf, Criterion, ErrorBelow, ResidualBelow
from npsolver_fenics.surrogate.placement import Loads


def converge(loads: Loads, u: Block, rtol: float) -> tuple[Solution, float]:
    """The solution from the guess u, which is overwritten, and ‖b − A u‖/‖b‖. Collective.

    Rows that only state a Dirichlet value count in neither norm. If b is mostly the load of a
    constant level, only the rest is solved for, so that an offset does not loosen the tolerance.
    A penalty would loosen it too, so the error of u must also be under `rtol`.
    """
    backend, solver, b = loads.backend, loads.solver, loads.whole(None, None, slice(1), 1)
    A, norms, balanced = solver.A, solver.norms, solver.null_space.balanced
    full, level = norms.size(b)[0], loads.levels_of(u, None)[0]
    rest = balanced(A.residual(b, backend.scaled(norms.free, level)))
    if norms.size(rest)[0] < full and not solver.null_space.singular:
        b, u = rest, backend.axpy(u, -level, norms.free)
    else:
        level = 0.0
    scale, steps = norms.size(b)[0], 0
    also = [ErrorBelow(rtol, gradient=np.sqrt(rtol))]
    for _ in range(PREDICTION.restarts):
        # Near a resonance u is huge and so is its rounding: that is no solution.
        rounding = ROUNDING.field * EPSILON * norms.size(A.diagonal * u)[0]
        wanted = max(rtol * scale, min(rounding, PREDICTION.worst_residual * full))
        solution = solver.solve(b, AllOf(ResidualBelow(wanted), *also), u)
        u, steps, also = solution.x, steps + solution.steps, []
        if (size := norms.size(balanced(A.residual(b, u)))[0]) <= wanted and solution.converged[0]:
            found = solution._replace(x=backend.axpy(u, level, norms.free), steps=steps)
            return found, float(size / (full or 1.0))
        if not solution.converged[0]:
            break
    raise ConvergenceError(
        f"the solve did not converge: after {steps} steps the relative residual is "
        f"{size / (scale or 1.0):.2g}, against {rtol:g}; try problem.solve()"
    )


def outflows_within(loads: Loads, b: Block, tolerance: float) -> Criterion:
    """The criterion that Σ |b − A u| is under `tolerance` times all flows in and out.

    That sum bounds the error of any outflow of finite volumes. The energy does not: a good
    conductor carries much flux on a small error.
    """
    solver, lifted = loads.solver, 0 if loads.own_boundary_load is None else loads.own_boundary_load

    def size(values: Block) -> float:
        return loads.backend.weighted_sums(solver.norms.free, abs(values))[0]

    sources = size(b - lifted)

    def criterion(iteration: Iteration) -> np.ndarray:
        if iteration.x is None:
            return iteration.size == 0
        flows = sources + size(solver.norms.row_sums * iteration.x - lifted)
        rounding = ROUNDING.field * EPSILON * size(solver.A.diagonal * iteration.x)
        return np.array([size(iteration.r) <= max(tolerance * flows, rounding)])

    return criterion
