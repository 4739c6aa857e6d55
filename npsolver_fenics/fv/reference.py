"""Converged cell values and outflows of a system, by whichever scheme it uses."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from npsolver_fenics.errors import ConvergenceError, warn_of_accuracy
from npsolver_fenics.fv.bounds import warn_if_level_is_lost
from npsolver_fenics.fv.equations import CellEquations, Equations
from npsolver_fenics.fv.geometry import Floats
from npsolver_fenics.fv.mixed import FacetEquations
from npsolver_fenics.fv.outflow import Section
from npsolver_fenics.fv.solution import Solution
from npsolver_fenics.fv.solver import Solver
from npsolver_fenics.fv.system import FiniteVolumeSystem

_HIGH = 1e5  # the contrast in k from which rounding in the matrix can outweigh the tolerance
_SETTLED = 1e-7  # a change of u, relative to its range
_AIM, _LOOSEST_AIM, _DOUBTFUL = 1e-6, 1e-3, 1e-2  # imbalances, relative to a flow


class Reference:
    """Solves a system, and remembers the last solution for its outflows. Calls are collective."""

    def __init__(
        self, system: FiniteVolumeSystem, options: Mapping[str, Any], prefix: str | None
    ) -> None:
        self._system, self._options, self._prefix = system, options, prefix
        self._last: tuple[Floats, Solution] | None = None
        self._geometry_version = system.geometry_version

    @cached_property
    def solver(self) -> Solver:
        return Solver(self._equations, self._options, self._prefix)

    def update(self) -> None:
        """Follow the user's changes. After a move of the mesh, only the KSP is kept."""
        self._system.update()
        if self._geometry_version != self._system.geometry_version:
            for name in ("_equations", "_for_given_cells"):
                vars(self).pop(name, None)
            if "solver" in vars(self):
                self.solver.turn_to(self._equations)
            self._last, self._geometry_version = None, self._system.geometry_version

    def solve(
        self, source: Floats, values: Floats, guess: Floats | None = None
    ) -> tuple[Floats, float]:
        """The owned cell values for this source and these boundary values, and the residual."""
        system, equations = self._system, self._equations
        equations.update(self.solver.estimate)
        loads = system.cell_loads(source, values)
        load = equations.load(loads, values)
        try:
            x, residual = self.solver.solve(load, guess if system.cell_centred else None)
        except ConvergenceError:
            # Where only the matrix's rounding has stalled the KSP, refinement gets past it.
            # Near a resonance it would only make a huge u look balanced.
            trusted = system.definite or system.contrast() > _HIGH
            stalled = trusted and self.solver.ksp.getConvergedReason() > 0
            if not stalled or self._options.keys() - {"ksp_rtol"}:
                raise
            solution = Solution(equations, self.solver.estimate(load), loads, values)
            self._settle(solution, _SETTLED)
            if self._lacks(solution, solution.throughput):
                raise
            residual = solution.residual
        else:
            solution, contrasting = Solution(equations, x, loads, values), system.contrast() > _HIGH
            rtol, atol, _, _ = self.solver.ksp.getTolerances()
            rounded = system.definite and atol == 0 and residual > max(rtol, _AIM)
            if contrasting or rounded or not system.cell_centred:
                self._settle(solution, _SETTLED if contrasting else np.inf)
                self._warn_if_unbalanced(solution)
                residual = solution.residual
        u = system.remove_means(solution.x[: len(loads)])
        warn_if_level_is_lost(system, loads, u)
        self._last = u.copy(), solution
        return u, residual

    def outflow(self, u: Floats, section: Section) -> float:
        """The flow of `u` through `section`; if `u` was solved for, refined as far as it needs."""
        solution = self._solution_behind(u)
        if solution is None:
            return section.flow(self._state_of(u).fluxes)
        while self._lacks(solution, flow := section.flow(solution.fluxes)):
            if not solution.refine(self.solver.correction):
                self._warn_if_unbalanced(solution)
                break
        return flow

    def boundary_outflows(self) -> Floats:
        """The outflow through each owned exterior facet, for the last solve."""
        assert self._last is not None
        boundary = self._system.boundary
        return self._last[1].fluxes[boundary.cells, boundary.geometry.sides]

    def imbalance(self, u: Floats) -> float:
        """The absolute sum of what the cells' balances lack, with `u` as it is."""
        system = self._system
        loads = system.cell_loads(system.source, system.boundary.values)
        lack = loads - system.volumes * system.reaction * u - self._state_of(u).fluxes.sum(axis=1)
        return system.comm.allreduce(float(np.abs(lack).sum()))

    @cached_property
    def _equations(self) -> Equations:
        system = self._system
        return CellEquations(system) if system.cell_centred else FacetEquations(system)

    @cached_property
    def _for_given_cells(self) -> tuple[FacetEquations, Solver]:
        equations = FacetEquations(self._system, given_cells=True)
        return equations, Solver(equations, {}, None)

    def _solution_behind(self, u: Floats) -> Solution | None:
        if self._last is None:
            return None
        solved, solution = self._last
        same = solution.is_current() and np.array_equal(u, solved)
        return solution if self._system.comm.allreduce(same, MPI.LAND) else None

    def _state_of(self, u: Floats) -> Solution:
        """Any cell values, with the traces that they imply."""
        values, loads = self._system.boundary.values, np.zeros(len(u))
        own = self._equations
        if not isinstance(own, FacetEquations):
            return Solution(own, u, loads, values)
        own.update(self.solver.estimate)
        equations, solver = self._for_given_cells
        equations.assemble(own.stiffening, self._system.reaction)
        x = np.append(u, np.zeros(equations.size - len(u)))
        x += solver.solve(equations.defect(x, loads, values))[0]
        solution = Solution(equations, x, loads, values)
        solution.refine(solver.correction)
        return solution

    def _settle(self, solution: Solution, change: float) -> None:
        """Refine until the cells balance and u moves by no more than `change`, or to no avail."""
        while self._lacks(solution, solution.throughput) or solution.change > change:
            if not solution.refine(self.solver.correction):
                return

    def _lacks(self, solution: Solution, flow: float) -> bool:
        aim = np.clip(self.solver.ksp.getTolerances()[0], _AIM, _LOOSEST_AIM)
        return solution.imbalance > aim * abs(flow)

    def _warn_if_unbalanced(self, solution: Solution) -> None:
        imbalance, throughput = solution.imbalance, solution.throughput
        if imbalance > _DOUBTFUL * throughput:
            warn_of_accuracy(
                f"the outflows may be off by {imbalance:.2g}, beside a total flow of "
                f"{throughput:.2g}, and u may be off too: the solver cannot balance the cells any "
                f"better (k varies by a factor of {self._system.contrast():.2g})"
            )
