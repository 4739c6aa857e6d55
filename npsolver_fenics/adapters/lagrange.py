"""A stock `LinearProblem` with Lagrange elements, as the surrogate sees it."""

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.lifetimes import free_dropped, lasting_comm
from npsolver_fenics.adapters.affine import probe_coefficient
from npsolver_fenics.adapters.discretisation import CoefficientMap, Discretisation
from npsolver_fenics.adapters.elements import Elements, Elimination, constrained_by, mass_matrix
from npsolver_fenics.adapters.forms import Assembler, Watch, assemble_load, inputs_of, probe_source
from npsolver_fenics.adapters.suitability import check_diffusion, check_entries, check_problem
from npsolver_fenics.linalg.rows import LocalRows

_EVERYTHING = {"geometry", "operator", "coefficient map", "boundary", "load", "source"}


class Lagrange(Discretisation):
    """The matrix is the surrogate's own, equal to the one that `problem.solve()` assembles."""

    _fixed: np.ndarray
    _elements: Elements
    _source_operator: tuple[LocalRows, np.ndarray | None]

    def __init__(
        self,
        problem: LinearProblem,
        source: fem.Function | None = None,
        coefficient: fem.Function | None = None,
    ) -> None:
        check_problem(problem, source, coefficient)
        self._problem, self._source, self._coefficient = problem, source, coefficient
        self.u = problem.u
        self._space = self.u.function_space
        self.comm = lasting_comm(self._space.mesh.comm)
        self._assembler = Assembler(problem.a, self.comm)
        # What each group of the user's arrays makes stale. L's are looked at only on need.
        self._watches = [
            (Watch([self._space.mesh.geometry.x]), _EVERYTHING),
            (Watch(inputs_of(problem.a, but=coefficient)), {"operator", "coefficient map"}),
            (Watch([] if coefficient is None else [coefficient.x.array]), {"operator"}),
        ]
        self._load_inputs = Watch(inputs_of(problem.L))
        self._other_load_inputs = Watch(inputs_of(problem.L, but=source) if source else [])
        self._bcs: list[fem.DirichletBC] | None = None
        self._stale, self._values = set(_EVERYTHING), np.zeros(len(self.u.x.array))
        self.update()

    def update(self) -> None:
        free_dropped(self.comm)
        bcs, stale = list(self._problem.bcs or []), self._stale
        if self._constrains_others(bcs):
            stale |= _EVERYTHING
        for watch, consequences in self._watches:
            if watch.changed():
                stale |= consequences
        for bc in bcs:
            bc.set(self._values)
        if "geometry" not in stale and not np.array_equal(
            self._values[self.dirichlet.rows], self.boundary_values
        ):
            stale.add("boundary")
        self._agree()

        # A step that raises stays due, so that the next call cannot answer from old data.
        if "geometry" in stale:
            self._locate()
            stale.remove("geometry")
        if "operator" in stale:
            self._assemble()
            stale.remove("operator")
        if "boundary" in stale:
            self.boundary_values = self._finite(
                self._values[self.dirichlet.rows], "a Dirichlet value"
            )
            stale.remove("boundary")

    def load(self) -> np.ndarray:
        if self._load_inputs.changed():
            self._stale.add("load")
        if "load" in self._agree():
            load = self._assemble_load()
            load[self.dirichlet.rows] = 0
            self._load = self._finite(load, "the assembled right-hand side L")
            self._stale.remove("load")
        return self._load

    def boundary_operator(self) -> LocalRows:
        return self._lifting

    def facet_operator(self) -> LocalRows:
        return self._elements.facet_operator()

    def source_operator(self) -> tuple[LocalRows, np.ndarray | None]:
        if self._source is None:
            return self.mass, None
        if self._other_load_inputs.changed():
            self._stale.add("source")
        if "source" in self._agree():
            matrix, rest = probe_source(self._problem.L, self._space, self._source, self.mass)
            rest = self._finite(rest * self.geometry.free, "the assembled right-hand side L")
            self._source_operator = matrix, rest if self.comm.allreduce(rest.any()) else None
            self._stale.remove("source")
        return self._source_operator

    def source_space(self) -> fem.FunctionSpace:
        return self._space if self._source is None else self._source.function_space

    def coefficient_space(self) -> fem.FunctionSpace:
        if self._coefficient is None:
            raise ValueError(
                "coefficients were given, but not the Function in a that they replace: "
                "pass coefficient=k to Surrogate"
            )
        return self._coefficient.function_space

    def coefficient_map(self) -> CoefficientMap:
        if "coefficient map" in self._stale:
            self._coefficient_map = probe_coefficient(
                self._problem.a, self._space, self._coefficient, self._assembler, self._elimination
            )
            self._stale.remove("coefficient map")
        return self._coefficient_map

    def _assemble_load(self) -> np.ndarray:
        if self._other_load_inputs.changed():
            self._stale.add("source")
        if self._source is None or "source" in self._agree():
            return assemble_load(self._problem.L, self._space)
        # A batch has found how L depends on the source, and nothing else in L has changed since.
        matrix, rest = self._source_operator
        return matrix.apply(self._source.x.array[: matrix.size]) + (0 if rest is None else rest)

    def _agree(self) -> set[str]:
        if self.comm.size > 1:
            self._stale.update(*self.comm.allgather(self._stale))
        return self._stale

    def _constrains_others(self, bcs: list[fem.DirichletBC]) -> bool:
        """Take the conditions in, and say whether they set other unknowns than the last did."""
        if bcs == self._bcs:
            return False
        fixed = constrained_by(self._space, bcs)
        differs = self._bcs is None or not np.array_equal(fixed, self._fixed)
        self._bcs, self._fixed = bcs, fixed
        return differs

    def _locate(self) -> None:
        self.mass = mass_matrix(self._space, self._assembler, self.comm)
        self._elements = elements = Elements(self._space, self._fixed, self.mass)
        self._elimination = Elimination(elements, self._assembler.pattern)
        self.geometry, self.dirichlet = elements.geometry, elements.dirichlet

    def _assemble(self) -> None:
        name, pattern = "the assembled matrix of a", self._assembler.pattern
        if "coefficient map" in self._stale:
            A = self._assembler(self._problem.a)
            check_entries(A, self.geometry.free, name)
            equations, lifting = self._elimination(A.matrix.data)
        else:
            assert self._coefficient is not None
            factors = self._coefficient_map.factors
            values = self._coefficient.x.array[: factors[0].size]
            for factor in factors:
                values = factor.apply(values)
            values, lifted = np.split(values + self._coefficient_map.constant, [pattern.matrix.nnz])
            check_entries(pattern.with_values(values), self.geometry.free, name)
            equations = self._elimination.equations(values)
            lifting = self._elimination.boundary_pattern.with_values(lifted)
        if not equations.symmetric:
            check_diffusion(equations.rows)
        self.equations, self._lifting = equations, lifting

    def _finite(self, values: np.ndarray, name: str) -> np.ndarray:
        with raise_together(self.comm):
            if not np.isfinite(values).all():
                raise ValueError(f"{name} is NaN or infinite")
        return values
