"""A scalar finite-element space with Dirichlet conditions, and the matrices on it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from npsolver_fenics.adapters.discretisation import DirichletData
from npsolver_fenics.adapters.forms import Assembler
from npsolver_fenics.basis.geometry import BoundaryFacets, Geometry
from npsolver_fenics.fv import boundary_geometry
from npsolver_fenics.linalg.rows import LocalRows, anywhere


def constrained_by(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether the conditions set each local unknown, ghosts included."""
    index_map = space.dofmap.index_map
    fixed = np.zeros(index_map.size_local + index_map.num_ghosts, bool)
    for bc in bcs:
        fixed[bc.dof_indices()[0]] = True
    return fixed


def mass_matrix(
    space: fem.FunctionSpace, assembler: Assembler | None, comm: MPI.Intracomm
) -> LocalRows:
    """∫ u v dx, in the `assembler`'s pattern if it fits there. Collective."""
    form = fem.form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
    if assembler is not None:
        try:
            sums = assembler.own_sums(form)
        except RuntimeError:  # The assembler's form leaves some cells out.
            sums = None
        if not anywhere(assembler.pattern.comm, sums is None) and sums is not None:
            return assembler.summed(sums)
    return Assembler(form, space, comm)(form)


class _Boundary(NamedTuple):
    """The facets, the unknowns on each, and the Dirichlet area that each unknown stands for."""

    facets: BoundaryFacets
    members: np.ndarray
    areas: np.ndarray


class Elements:
    """The unknowns of a space, for a mesh that does not move. Each part is made on first use.

    There is one boundary value for each owned unknown that is constrained. All calls are
    collective.

    Attributes:
        free: (n,) whether no Dirichlet condition sets the unknown.
        points: (n, 3) positions.
        value_count: The number of boundary values on all ranks.
    """

    def __init__(
        self, space: fem.FunctionSpace, fixed: np.ndarray, mass: LocalRows | Assembler
    ) -> None:
        """`fixed` is what `constrained_by` gives. An assembler makes the `mass` matrix on need."""
        rows = mass if isinstance(mass, LocalRows) else mass.pattern
        self._space, self._fixed, self._mass, self._comm = space, fixed, mass, rows.comm
        self.free = ~fixed[: rows.size]
        self.points = space.tabulate_dof_coordinates()[: rows.size].astype(np.float64, copy=False)
        self._held = np.flatnonzero(fixed[: rows.size])
        self.value_count = self._comm.allreduce(len(self._held))

    @cached_property
    def mass(self) -> LocalRows:
        """∫ u v dx."""
        if isinstance(self._mass, LocalRows):
            return self._mass
        return mass_matrix(self._space, self._mass, self._comm)

    @cached_property
    def integrals(self) -> np.ndarray:
        """(n,) the integral of each shape function."""
        return self.mass.apply(np.ones(len(self.free)))

    @cached_property
    def volumes(self) -> np.ndarray:
        """(n,) the integrals of the squares, scaled to the domain's volume.

        The integral of a shape function itself is zero or negative at the vertices of P2.
        """
        if self._is_linear:
            return self.integrals
        squares, total = self.mass.matrix.diagonal(), self._comm.allreduce
        return squares * (total(self.integrals.sum()) / total(squares.sum()))

    @cached_property
    def geometry(self) -> Geometry:
        """As in `Discretisation`."""
        dimension = self._space.mesh.topology.dim
        return Geometry(dimension, self.points, self.volumes, self.free, self._boundary.facets)

    @cached_property
    def value_numbers(self) -> np.ndarray:
        """(n,) the global number of each unknown's boundary value, or -1."""
        rows, numbers = self._held, np.full(len(self.free), -1)
        numbers[rows] = (self._comm.exscan(len(rows)) or 0) + np.arange(len(rows))
        return numbers

    def dirichlet(self) -> DirichletData:
        """As in `Discretisation`."""
        rows = self._held
        return DirichletData(
            self._comm,
            np.arange(len(rows)),
            rows,
            self.points[rows],
            lambda: self._boundary.areas[rows],
        )

    def from_values(self, rows: sparse.csr_array) -> LocalRows:
        """Rows whose columns are the global numbers of boundary values."""
        return LocalRows(self._comm, rows, len(self._held))

    def facet_operator(self) -> LocalRows:
        """From boundary values to their mean on each Dirichlet facet."""
        numbers = dolfinx.la.vector(self._space.dofmap.index_map)
        numbers.array[: len(self.free)] = self.value_numbers
        numbers.scatter_forward()
        facets, members, _ = self._boundary
        fixed, width = facets.fixed, members.shape[1]
        columns = numbers.array[members[fixed]].astype(np.int64).ravel()
        entries = np.full(len(columns), 1 / width), columns, np.append(0, np.cumsum(width * fixed))
        return self.from_values(sparse.csr_array(entries, (len(fixed), self.value_count)))

    @property
    def _is_linear(self) -> bool:
        """Whether the elements are P1 on straight cells, whose `volumes` are their integrals."""
        mesh = self._space.mesh.ufl_domain()
        return self._space.ufl_element().degree == 1 and mesh.is_piecewise_linear_simplex_domain()

    @cached_property
    def _boundary(self) -> _Boundary:
        space, fixed, points, size = self._space, self._fixed, self.points, len(self.free)
        facets = boundary_geometry(space.mesh)
        on_side = _unknowns_on_sides(space.element.basix_element)
        dofs = np.take_along_axis(space.dofmap.list[facets.cells], on_side[facets.sides], axis=1)
        held = fixed[dofs].all(axis=1)
        areas = dolfinx.la.vector(space.dofmap.index_map)
        np.add.at(areas.array, dofs[held], facets.areas[held, None] / dofs.shape[1])
        areas.scatter_reverse(dolfinx.la.InsertMode.add)
        lone = np.flatnonzero(fixed[:size] & (areas.array[:size] == 0))

        # Another rank may own every unknown of a facet; a rank with none reports no facets.
        kept, rows = slice(None if size else 0), dofs.min(axis=1)
        if size and (foreign := rows >= size).any():
            rows[foreign] = KDTree(points).query(facets.centroids[foreign])[1]
        boundary = BoundaryFacets(
            np.concatenate([facets.centroids[kept], points[lone]]),
            np.concatenate([facets.normals[kept], np.zeros((len(lone), 3))]),
            np.concatenate([facets.areas[kept], np.zeros(len(lone))]),
            np.concatenate([rows[kept], lone]),
            np.concatenate([held[kept], np.ones(len(lone), bool)]),
        )
        members = np.concatenate([dofs[kept], lone[:, None].repeat(dofs.shape[1], axis=1)])
        return _Boundary(boundary, members, areas.array[:size].copy())


class Elimination:
    """Takes the constrained unknowns out of matrices of one pattern. Construction is collective.

    Attributes:
        removed: The entries in the rows and columns of constrained unknowns.
        boundary_entries: Those that B has an entry for, in its order.
        is_own: Whether each of those is on the diagonal. The others are in free rows.
    """

    def __init__(self, elements: Elements, pattern: LocalRows) -> None:
        free, numbers = elements.free, pattern.with_ghosts(elements.value_numbers)
        starts, columns = pattern.matrix.indptr, pattern.matrix.indices
        self.removed = np.flatnonzero(np.repeat(~free, np.diff(starts)) | (numbers >= 0)[columns])
        rows = np.searchsorted(starts, self.removed, side="right") - 1
        is_own = rows == columns[self.removed]
        self.boundary_entries = entries = self.removed[is_own | free[rows]]
        self.is_own = is_own[is_own | free[rows]]
        in_rows = (
            np.zeros(len(entries)),
            numbers[columns[entries]],
            np.searchsorted(entries, starts),
        )
        self.boundary_pattern = elements.from_values(
            sparse.csr_array(in_rows, (pattern.size, elements.value_count))
        )

    def split(self, values: np.ndarray) -> np.ndarray:
        """Turn the values into those of A, with 1 in constrained rows, and return those of B.

        The load of Dirichlet values is minus their columns, and themselves in their own rows.
        """
        lifting = np.where(self.is_own, 1.0, -values[self.boundary_entries])
        values[self.removed], values[self.boundary_entries[self.is_own]] = 0, 1
        return lifting


def _unknowns_on_sides(element: basix.finite_element.FiniteElement) -> np.ndarray:
    """(sides, ·) the unknowns that lie on each facet of the cell, or else nearest to it."""
    if not element.discontinuous:
        return np.array(element.entity_closure_dofs[-2])
    corners = basix.geometry(element.cell_type)[
        [side[0] for side in basix.topology(element.cell_type)[-2]]
    ]
    normals = basix.cell.facet_outward_normals(element.cell_type)
    depths = np.einsum("spi,si->sp", corners[:, None] - element.points, normals)
    count = (depths < depths.min(axis=1, keepdims=True) + 1e-9).sum(axis=1).min()
    return np.argsort(depths, axis=1)[:, :count]
