"""A stock `LinearProblem` with Lagrange elements, as the surrogate sees it."""

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.lifetimes import free_dropped, lasting_comm
from npsolver_fenics.adapters import forms
from npsolver_fenics.adapters.affine import probe_coefficient
from npsolver_fenics.adapters.discretisation import CoefficientMap, Discretisation
from npsolver_fenics.adapters.elements import Elements, Elimination, constrained_by
from npsolver_fenics.adapters.forms import Assembler, Watch, assemble_load, inputs_of
from npsolver_fenics.adapters.suitability import check_problem
from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.linalg.rows import LocalRows, anywhere
from npsolver_fenics.multilevel.system import LinearSystem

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
        self._assembler = Assembler(problem.a, self._space, self.comm)
        # What each group of the user's arrays makes stale. L's are looked at only on need.
        self._watches = [
            (Watch([self._space.mesh.geometry.x]), _EVERYTHING),
            (Watch(inputs_of(problem.a, but=coefficient)), {"operator", "coefficient map"}),
            (Watch([] if coefficient is None else [coefficient.x.array]), {"operator"}),
        ]
        self._load_inputs = Watch(inputs_of(problem.L))
        self._other_load_inputs = Watch(inputs_of(problem.L, but=source) if source else [])
        self._bcs: list[fem.DirichletBC] | None = None
        self._null_spaces: list[PETSc.NullSpace] = []
        self._stale, self._values = set(_EVERYTHING), np.zeros(len(self.u.x.array))
        self.update()

    @property
    def mass(self) -> LocalRows:
        return self._elements.mass

    @property
    def volumes(self) -> np.ndarray:
        return self._elements.volumes

    @property
    def geometry(self) -> Geometry:
        return self._elements.geometry

    def update(self) -> None:
        free_dropped(self.comm)
        bcs, stale, A = list(self._problem.bcs or []), self._stale, self._problem.A
        if self._constrains_others(bcs):
            stale |= _EVERYTHING
        for watch, consequences in self._watches:
            if watch.changed():
                stale |= consequences
        if (null_spaces := [A.getNullSpace(), A.getTransposeNullSpace()]) != self._null_spaces:
            self._null_spaces = null_spaces
            stale |= {"operator", "coefficient map"}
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
            if self._coefficient is not None and not hasattr(self, "equations"):
                self.coefficient_map()  # It gives the first matrix without another assembly.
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
        if self._other_load_inputs.changed():
            self._stale.add("source")
        if "source" not in self._agree():
            return self._source_operator
        if self._source is None:
            self._warn_unless_plain()
            self._source_operator = self.mass, None
        else:
            matrix, rest = forms.probe_source(self._problem.L, self._space, self._source, self.mass)
            rest = self._finite(rest * self._elements.free, "the assembled right-hand side L")
            self._source_operator = matrix, rest if anywhere(self.comm, rest.any()) else None
        self._stale.remove("source")
        return self._source_operator

    def source_space(self) -> fem.FunctionSpace:
        return self._space if self._source is None else self._source.function_space

    def without_conditions(self) -> LinearSystem:
        if not self.dirichlet.anywhere:
            return self.equations
        weights, none = self._elements.integrals, np.zeros(len(self.points), bool)
        return LinearSystem.of(self._assembler(self._problem.a), weights=weights, constrained=none)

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
            if "operator" not in self._stale and not self._coefficient_map.symmetric:
                self._assemble()
        return self._coefficient_map

    def _warn_unless_plain(self) -> None:
        """Warn if L is seen to differ from the ∫ f v dx that replaces it in a batch."""
        L, elements = self._problem.L, self._elements
        functions = L._cpp_object.coefficients
        for function in functions:
            if forms.is_plain_source(L, self._space, function, elements.integrals, elements.free):
                others = [each.x.array for each in functions if each is not function]
                self._other_load_inputs = Watch(others + [c.value for c in L._cpp_object.constants])
                return
        self._other_load_inputs = Watch([])
        if functions or anywhere(self.comm, bool(set(L.integral_types) - {fem.IntegralType.cell})):
            warn_of_accuracy(
                "each row f of sources gives the load ∫ f v dx, which is not this problem's own L: "
                "that has a weight, a flux or another term. To keep them, name the Function in L "
                "that the rows replace: Surrogate(problem, source=f)"
            )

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
        self._elements = elements = Elements(self._space, self._fixed, self._assembler)
        self._elimination = Elimination(elements, self._assembler.pattern)
        self.points, self.dirichlet = elements.points, elements.dirichlet()
        self.total_volume = self.comm.allreduce(elements.integrals.sum())

    def _assemble(self) -> None:
        pattern, elements, symmetric = self._assembler.pattern, self._elements, None
        if "coefficient map" in self._stale:
            values = self._assembler(self._problem.a).matrix.data
            lifting = self._elimination.split(values)
        else:
            assert self._coefficient is not None
            _, factors, (places, constant), is_symmetric = self._coefficient_map
            # The rows of a batch are taken for symmetric if this matrix is.
            symmetric = None if is_symmetric else False
            values = self._coefficient.x.array[: factors[0].size]
            for factor in factors:
                values = factor.apply(values)
            values[places] += constant
            values, lifting = np.split(values, [pattern.matrix.nnz])
        self._finite(np.array(values.sum() + lifting.sum()), "the assembled matrix of a")
        null, left_null = (self._vectors_of(each) for each in self._null_spaces)
        equations = LinearSystem.of(
            pattern.with_values(values),
            weights=elements.integrals,
            constrained=~elements.free,
            symmetric=symmetric,
            null=null,
            left_null=left_null,
        )
        if equations.obstacle:
            raise ValueError(
                "the surrogate serves diffusion and reaction, a(u, v) = ∫ k ∇u·∇v + ... with "
                f"k > 0, but {equations.obstacle}"
            )
        self.equations = equations
        self._lifting = self._elimination.boundary_pattern.with_values(lifting)

    def _vectors_of(self, null_space: PETSc.NullSpace) -> np.ndarray | None:
        """(n, ·) the vectors of a null space that the user has set, if any."""
        if not null_space:
            return None
        columns = [vector.array_r for vector in null_space.getVecs()]
        columns += [np.ones(len(self.points))] * null_space.hasConstant()
        return np.stack(columns, axis=1) if columns else None

    def _finite(self, values: np.ndarray, name: str) -> np.ndarray:
        with raise_together(self.comm):
            if not np.isfinite(values).all():
                raise ValueError(f"{name} is NaN or infinite")
        return values
