"""Outflows that can be printed beside a prediction.

An outflow is a gradient at the boundary: a field that is right to 0.2% can give one of the wrong
sign. What its cells' balances lack bounds that error, so the steps go on until the bound is small.
"""

from __future__ import annotations

import npsolver_fenics as nps
from npsolver_fenics.cli.problem import Case

_ACCURACY = 2e-3
_NEAR_ZERO = 1e-5  # of the largest outflow
_TOLERANCES = (1e-6, 1e-10)


def settled_outflows(case: Case, fast: nps.Surrogate) -> tuple[dict[str, float], str]:
    """The outflow of each condition, and what gave it. `problem.u` is left as it is. Collective.

    That is "surrogate" if `problem.u` is good enough, else "iterated" if the surrogate's own steps
    get there, else "reference".
    """
    problem = case.problem
    # With c < 0 a resonance can magnify what the balances lack, so only convergence will do.
    bounded = problem.system.dissipative
    if bounded and _is_settled(case, outflows := case.outflows()):
        return outflows, "surrogate"
    kept = problem.u.x.array.copy()
    try:
        for rtol in _TOLERANCES if bounded else _TOLERANCES[-1:]:
            try:
                fast.solve(rtol)
            except nps.ConvergenceError:
                break
            if _is_settled(case, outflows := case.outflows()):
                return outflows, "iterated"
        problem.solve()
        return case.outflows(), "reference"
    finally:
        problem.u.x.array[:] = kept


def _is_settled(case: Case, outflows: dict[str, float]) -> bool:
    # A Neumann condition gives its outflow whatever u is.
    held = [bc.where for bc in case.problem.bcs if not isinstance(bc, nps.Neumann)]
    sizes = [
        abs(outflows[where])
        for where, facets in case.boundaries.items()
        if any(facets is other for other in held)
    ]
    if not sizes:
        return True
    smallest = max(min(sizes), _NEAR_ZERO * max(map(abs, outflows.values())))
    return case.problem.imbalance() <= _ACCURACY * smallest
