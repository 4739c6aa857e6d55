"""Find the space that a matrix was assembled on, for the position and field of each unknown."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, product
from math import comb
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.linalg.rows import LocalRows, anywhere, summed
from npsolver_fenics.multilevel.parameters import PETSC_ENTRIES

type Where = fem.FunctionSpace | Mesh


class _CellUnknowns(NamedTuple):
    """The unknowns of one cell, in the order of a dofmap whose blocks are spelt out.

    Attributes:
        points: Their positions on the reference cell.
        fields: The number of each one's component or species.
        vectors: The fields that make up each vector in the mesh's own dimension.
    """

    points: np.ndarray
    fields: np.ndarray
    vectors: list[np.ndarray]


class Unknowns:
    """This rank's n unknowns of a space whose elements hold values at points."""

    def __init__(self, space: fem.FunctionSpace, in_cell: _CellUnknowns) -> None:
        self.space, self._in_cell, dofmap = space, in_cell, space.dofmap
        self._size = dofmap.index_map.size_local * dofmap.index_map_bs
        self._moved_from: np.ndarray | None = None

    @cached_property
    def fields(self) -> np.ndarray | None:
        """(n,) the number of each unknown's component or species, or None if there is only one."""
        return self._in_cell.fields[self._places[1]] if self._in_cell.fields.any() else None

    def nodes(self) -> np.ndarray | None:
        """(nodes, fields) the unknowns at each position, if all fields have the same element."""
        (cells, local), (points, fields, _) = self._places, self._in_cell
        of_fields = [np.flatnonzero(fields == field) for field in np.unique(fields)]
        if not all(np.array_equal(points[each], points[of_fields[0]]) for each in of_fields):
            return None
        number = np.empty(len(fields), int)
        number[of_fields] = np.arange(len(of_fields[0]))
        return np.lexsort((fields[local], number[local], cells)).reshape(-1, len(of_fields))

    def points(self) -> np.ndarray:
        """(n, 3) the positions on the mesh as it is now."""
        mesh = self.space.mesh
        if self._moved_from is None or not np.array_equal(self._moved_from, mesh.geometry.x):
            element = mesh.ufl_domain().ufl_coordinate_element().basix_element
            shapes = element.tabulate(0, self._in_cell.points.astype(element.dtype))[0, :, :, 0]
            (cells, local), self._moved_from = self._places, mesh.geometry.x.copy()
            if np.allclose(shapes, shapes == shapes.max(axis=1, keepdims=True), 0, 1e-14):
                # Every unknown lies on a node of the mesh, as those of degree 1 do.
                nodes = cell_nodes(mesh)[cells, shapes.argmax(axis=1)[local]]
                found = mesh.geometry.x.take(nodes, axis=0)
            else:
                nodes = mesh.geometry.x.take(cell_nodes(mesh)[cells], axis=0)
                found = np.einsum("na,nai->ni", shapes[local], nodes)
            self._points = found.astype(np.float64, copy=False)
        return self._points

    def rigid_motions(self, A: LocalRows) -> np.ndarray | None:
        """(n, k) a constant in each field, and the rotations of each vector that A treats as a
        displacement; or None if there is no such vector. Collective."""
        vectors = [each for each in self._in_cell.vectors if self._is_strained(A, each)]
        if not vectors:
            return None
        centre = summed(A.comm, self.points().sum(axis=0)) / A.width
        x, fields = self.points() - centre, self.fields
        modes = [1.0 * (fields == field) for field in np.unique(self._in_cell.fields)]
        for vector in vectors:
            for i, j in combinations(range(len(vector)), 2):
                modes.append(x[:, i] * (fields == vector[j]) - x[:, j] * (fields == vector[i]))
        return np.stack(modes, axis=1)

    def fit(self, A: LocalRows) -> bool:
        """Whether A has these unknowns on each rank, and links that match the cells. Collective.

        A may link more than the unknowns of each cell, or fewer, but not others in their place.
        """
        if anywhere(A.comm, self._size != A.size):
            return False
        rows, dofmap = _sample(self._size), self.space.dofmap
        chosen = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, bool)
        chosen[rows // dofmap.bs] = True
        touching = np.flatnonzero(chosen.take(dofmap.list)) // dofmap.list.shape[1]
        cells = self._spelt_out(dofmap.list[np.unique(touching)])
        starts = cells.shape[1] * np.arange(len(cells) + 1)
        members = sparse.csc_array(
            (np.ones(cells.size), cells.ravel(), starts), (len(chosen) * dofmap.bs, len(cells))
        ).tocsr()[: self._size]
        pairs = (members[rows] @ members.T).astype(bool)
        links = A.with_values(np.ones(A.matrix.nnz, bool)).matrix[rows][:, : self._size]
        counts = np.array([pairs.multiply(links).nnz, pairs.nnz, links.nnz])
        shared, *totals = summed(A.comm, counts)
        return shared >= PETSC_ENTRIES.agreement * min(totals)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """A cell that has each unknown, and the unknown's number in that cell."""
        dofmap = self.space.dofmap
        places = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, np.int64)
        places[dofmap.list.ravel()] = np.arange(dofmap.list.size)
        places = self._spelt_out(places[: dofmap.index_map.size_local, None]).ravel()
        return np.divmod(places, len(self._in_cell.fields))

    def _spelt_out(self, blocks: np.ndarray) -> np.ndarray:
        size = self.space.dofmap.bs
        return (size * blocks[:, :, None] + np.arange(size)).reshape(-1, size * blocks.shape[1])

    def _is_strained(self, A: LocalRows, vector: np.ndarray) -> bool:
        """Whether A couples the components by their derivatives, and not by a reaction."""
        assert self.fields is not None
        rows = _sample(self._size)
        rows = rows[np.isin(self.fields[rows], vector)]
        links = A.matrix[rows].tocoo()
        own, other = self.fields[rows][links.row], A.with_ghosts(1.0 * self.fields)[links.col]
        across = links.data * ((own != other) & np.isin(other, vector))
        # Scaled by rows, so that no penalty or stiff material decides alone.
        net, gross = (np.bincount(links.row, part, len(rows)) for part in (across, abs(across)))
        shares = abs(net[gross > 0]) / gross[gross > 0]
        total, count = summed(A.comm, np.array([shares.sum(), len(shares)], float))
        return total < PETSC_ENTRIES.cancelling * count


def mesh_of(where: Where) -> Mesh:
    """The mesh itself, or that of a space."""
    return where.mesh if isinstance(where, fem.FunctionSpace) else where


def find_unknowns(where: Where, A: LocalRows, block_size: int) -> Unknowns | None:
    """Those of the given space if A fits it, or else of a Lagrange space on the mesh that A fits.

    Collective.
    """
    mesh = mesh_of(where)
    if MPI.Comm.Compare(mesh.comm, A.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        return None
    for space in _spaces(where, A, block_size):
        in_cell = _cell_unknowns(space.ufl_element(), mesh.geometry.dim)
        if in_cell is not None and (unknowns := Unknowns(space, in_cell)).fit(A):
            return unknowns
    return None


def _spaces(where: Where, A: LocalRows, block_size: int) -> Iterator[fem.FunctionSpace]:
    """The given space, then those made of copies of one Lagrange element that have A's size."""
    if isinstance(where, fem.FunctionSpace) and not where.component():
        yield where
    mesh = mesh_of(where)
    found = []
    for broken, degree in product((False, True), range(PETSC_ENTRIES.highest_degree + 1)):
        if size := _lagrange_size(mesh, degree, broken):
            copies, rest = divmod(A.width, size)
            if not rest and copies <= PETSC_ENTRIES.most_fields:
                found.append((copies, degree, broken))
    # Three constants on each triangle have the size and the links of one linear function.
    for copies, degree, broken in sorted(found, key=lambda each: (each[0] != block_size, each[0])):
        element = basix.ufl.element(
            "P", mesh.basix_cell(), degree, discontinuous=broken, dtype=mesh.geometry.x.dtype
        )
        if copies == 1:
            yield fem.functionspace(mesh, element)
            continue
        arrangements = [
            basix.ufl.blocked_element(element, shape=(copies,)),
            basix.ufl.mixed_element(copies * [element]),
        ]
        for arrangement in arrangements if block_size == copies else arrangements[::-1]:
            yield fem.functionspace(mesh, arrangement)


def _lagrange_size(mesh: Mesh, degree: int, broken: bool) -> int:
    """The size of a scalar space, or 0 if none has been made. Making its element takes longer."""
    topology, d = mesh.topology, mesh.topology.dim
    is_box = topology.cell_name() in ("quadrilateral", "hexahedron")
    is_simplex = topology.cell_name() in ("interval", "triangle", "tetrahedron")
    counts = [sum(each.size_global for each in topology.index_maps(i)) for i in range(d + 1)]
    if not (is_box or is_simplex):
        return counts[0] if degree == 1 and not broken else 0
    if broken:
        return counts[d] * ((degree + 1) ** d if is_box else comb(degree + d, d))
    if degree == 0:
        return 0
    inside = [(degree - 1) ** i if is_box else comb(degree - 1, i) for i in range(d + 1)]
    # A space that has unknowns on edges or faces has made the mesh number them.
    parts = [each * count for each, count in zip(inside, counts, strict=True) if each]
    return sum(parts) if all(parts) else 0


def _cell_unknowns(element: Any, dimension: int) -> _CellUnknowns | None:
    """None for an element whose unknowns are not values at points."""
    if not element.is_mixed:
        try:
            scalar = element.basix_element
        except NotImplementedError:  # A quadrature element, or a real number.
            return None
        if not scalar.interpolation_is_identity or scalar.value_size != 1:
            return None
        size = element.block_size
        is_vector = element.reference_value_shape == (dimension,) and dimension > 1
        fields = np.tile(np.arange(size), len(scalar.points))
        return _CellUnknowns(
            scalar.points.repeat(size, axis=0), fields, is_vector * [fields[:size]]
        )
    points, fields_of_parts, vectors, count = [], [], [], 0
    for part in (_cell_unknowns(each, dimension) for each in element.sub_elements):
        if part is None:
            return None
        points.append(part.points)
        fields_of_parts.append(count + part.fields)
        vectors += [count + vector for vector in part.vectors]
        count += part.fields.max() + 1
    return _CellUnknowns(np.concatenate(points), np.concatenate(fields_of_parts), vectors)


def _sample(size: int) -> np.ndarray:
    count = min(size, PETSC_ENTRIES.sampled_rows)
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))
