"""A `PoissonProblem`, as the surrogate sees it."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from npsolver_fenics.adapters.discretisation import CoefficientMap, DirichletData, Discretisation
from npsolver_fenics.basis.geometry import BoundaryFacets, Geometry
from npsolver_fenics.fv import BoundaryKind, PoissonProblem
from npsolver_fenics.linalg.rows import LocalRows, anywhere, selection
from npsolver_fenics.multilevel.system import LinearSystem


class FiniteVolumes(Discretisation):
    """There is one boundary value for each owned exterior facet."""

    _versions: tuple[int, int]
    _load: np.ndarray
    _pattern: LocalRows
    _dependence: tuple[CoefficientMap, list[np.ndarray]] | None

    def __init__(self, problem: PoissonProblem) -> None:
        self.system = system = problem.system
        self.comm, self.u = system.comm, problem.u
        self._geometry_version = -1
        self.update()

    @property
    def mass(self) -> LocalRows:
        return self._mass

    @property
    def volumes(self) -> np.ndarray:
        return self._geometry.volumes

    @property
    def geometry(self) -> Geometry:
        return self._geometry

    def update(self) -> None:
        system = self.system
        system.update()
        if system.geometry_version != self._geometry_version:
            self._follow_mesh()
        if system.operator_version != self._versions[0]:
            self.equations = LinearSystem.of(
                self._pattern.with_values(system.A.getValuesCSR()[2]),
                weights=self.volumes,
                constrained=~self._geometry.free,
                symmetric=system.A is system.T,
            )
            # Its values are the present ones, so the first matrix's need not be kept as well.
            self._pattern = self.equations.rows
            values = system.boundary_matrix.getValuesCSR()[2]
            self._boundary_operator = self._boundary_pattern.with_values(values)
        if system.boundary_version != self._versions[1]:
            self.boundary_values = system.boundary.values.copy()
        self._versions = system.operator_version, system.boundary_version

    def load(self) -> np.ndarray:
        load = self.system.volumes * self.system.source
        if anywhere(self.comm, not np.array_equal(load, self._load)):
            self._load = load
        return self._load

    def boundary_operator(self) -> LocalRows:
        return self._boundary_operator

    def facet_operator(self) -> LocalRows:
        size = len(self.boundary_values)
        return selection(self.comm, self._boundary_pattern.first + np.arange(size), size)

    def source_operator(self) -> tuple[LocalRows, None]:
        return self.mass, None

    def coefficient_space(self) -> fem.FunctionSpace:
        return self.u.function_space

    def coefficient_map(self) -> CoefficientMap:
        # This loads torch, which nothing else in the adapters needs.
        from npsolver_fenics.adapters.cell_fluxes import flux_dependence

        system = self.system
        others = [system.reaction, system.boundary.h]
        same = self._dependence and all(map(np.array_equal, others, self._dependence[1]))
        if anywhere(self.comm, not same):
            found = flux_dependence(system, self.equations.rows, self._boundary_operator)
            self._dependence = found, [each.copy() for each in others]
        assert self._dependence is not None
        return self._dependence[0]

    def _follow_mesh(self) -> None:
        """Replace all that depends on the mesh's points. The patterns do: a skew widens them."""
        system = self.system
        self._pattern = pattern = LocalRows.of(system.A)
        self._boundary_pattern = LocalRows.of(system.boundary_matrix)
        boundary, n = system.boundary, len(system.volumes)
        fixed = boundary.kind == BoundaryKind.DIRICHLET
        facets = boundary.centroids, boundary.normals, boundary.areas, boundary.cells, fixed
        self.points, self.total_volume = system.centroids, self.comm.allreduce(system.volumes.sum())
        self._geometry = Geometry(
            system.mesh.topology.dim,
            system.centroids,
            system.volumes,
            np.ones(n, bool),
            BoundaryFacets(*facets),
        )
        held = boundary.cells[fixed], boundary.centroids[fixed], boundary.areas[fixed].copy
        self.dirichlet = DirichletData(self.comm, np.flatnonzero(fixed), *held)
        diagonal = system.volumes, pattern.first + np.arange(n), np.arange(n + 1)
        self._mass = LocalRows(self.comm, sparse.csr_array(diagonal, (n, pattern.width)), n)
        self._versions, self._load, self._dependence = (-1, -1), np.empty(0), None
        self._geometry_version = system.geometry_version
