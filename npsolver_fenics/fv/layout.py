"""Where cells live across ranks, and PETSc objects laid out to match."""

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
from dolfinx.mesh import CellType, Mesh
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics._support.lifetimes import lasting_comm
from npsolver_fenics.fv.geometry import (
    Floats,
    Indices,
    describe_point,
    facet_geometry,
    facets_of_cells,
)

_CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_mesh(mesh: Mesh) -> None:
    """Refuse a kind of mesh that the scheme is not written for."""
    if not isinstance(mesh, Mesh):
        hint = "; pass its .mesh" if isinstance(getattr(mesh, "mesh", None), Mesh) else ""
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not a {type(mesh).__name__}{hint}")
    types: list[CellType] = mesh.topology.entity_types[mesh.topology.dim]
    if len(types) > 1 or types[0].name not in _CELL_TYPES:
        raise ValueError(
            f"cannot solve on {' and '.join(kind.name for kind in types)} cells: "
            f"the mesh must have one cell type out of {', '.join(_CELL_TYPES)}"
        )
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise ValueError("the mesh has no cells")
    if mesh.geometry.x.dtype != np.float64:
        extent = mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0), MPI.MAX)
        raise ValueError(
            f"the mesh stores its points as float32, whose spacing at {extent:.8g} is "
            f"{np.spacing(np.float32(extent)):.2g}: create it with float64 coordinates"
        )
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError("the solver needs PETSc with real float64 scalars")
    with raise_together(mesh.comm):
        if not np.isfinite(mesh.geometry.x).all():
            raise ValueError("the mesh has points whose coordinates are NaN or infinite")


class Layout:
    """The user's cells as matrix rows, and a mesh on which each can see all its neighbours.

    Row i of a rank is its owned cell i, as in a DG0 space. Building a layout is collective.

    Attributes:
        mesh: The user's mesh; if that lacks ghost cells, a copy with them and the same owners.
        rows: The global row of each cell of `mesh`, ghosts included.
        order: The cell of `mesh` for each owned row.
        first, count: The first global row of this rank, and how many it has.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology, tdim = mesh.topology, mesh.topology.dim
        self.comm = lasting_comm(mesh.comm)
        cells = topology.index_map(tdim)
        self.first, self.count = cells.local_range[0], cells.size_local
        topology.create_connectivity(tdim - 1, tdim)
        facets = facets_of_cells(mesh)[: self.count]
        sharing = _sum_on_facets(mesh, facets, 1)
        with raise_together(self.comm):
            _refuse_junctions(mesh, sharing)

        hidden = sharing > np.diff(topology.connectivity(tdim - 1, tdim).offsets)[facets]
        self.order: Indices | slice
        if self.comm.allreduce(hidden.any(), MPI.LOR):
            beyond = _sum_on_facets(mesh, facets, self.comm.rank) - self.comm.rank
            self.mesh = _ghosted_copy(mesh, np.where(sharing == 2, beyond, self.comm.rank))
            rows = self.mesh.topology.original_cell_index
            self.order = np.argsort(rows[: self.count])
        else:
            self.mesh = mesh
            rows = np.concatenate([np.arange(*cells.local_range), cells.ghosts])
            self.order = slice(self.count)
        self.rows = np.array(rows, dtype=PETSc.IntType)
        self.sides = facets.shape[1]

    def with_ghosts(self, values: Floats) -> Floats:
        """Values of the owned rows, (count, ...), on every cell of `mesh`. Collective."""
        shape = values.shape[1:]
        cells = self.mesh.topology.index_map(self.mesh.topology.dim)
        vector = dolfinx.la.vector(cells, int(np.prod(shape)), values.dtype)
        spread = vector.array.reshape(-1, *shape)
        spread[self.order] = values
        vector.scatter_forward()
        return spread

    def neighbours(self) -> Indices:
        """The cell of `mesh` beyond each facet of each owned row, or at the boundary its own."""
        topology, tdim = self.mesh.topology, self.mesh.topology.dim
        topology.create_connectivity(tdim - 1, tdim)
        links, facets = (
            topology.connectivity(tdim - 1, tdim),
            facets_of_cells(self.mesh)[self.order],
        )
        own = np.arange(self.count)[self.order, None]
        first, last = links.array[links.offsets[facets]], links.array[links.offsets[facets + 1] - 1]
        return np.where(first == own, last, first)

    def neighbour_entries(self, matrix: PETSc.Mat, neighbours: Indices) -> Floats:
        """The block of `matrix` between each owned row and each of its `neighbours`, flattened.

        The shape is (count, sides, entries of a block). At the boundary they are zero, and a
        neighbour that lies beyond several sides has its block divided among them.
        """
        total = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        height, width = (size // total for size in matrix.size)
        offsets, columns, entries = matrix.getValuesCSR()
        if not self.count:
            return np.zeros((0, self.sides, height * width))
        owned = scipy.sparse.csr_array(
            (entries, columns, offsets), (self.count * height, total * width)
        )
        own, beyond = np.arange(self.count)[:, None], self.rows[neighbours]
        shares = (beyond != own + self.first) / (beyond[:, None] == beyond[..., None]).sum(axis=2)
        rows, columns = own.repeat(self.sides) * height, beyond.ravel() * width
        blocks = [owned[rows + i, columns + j] for i, j in np.ndindex(height, width)]
        return np.stack(blocks, axis=1).reshape(*shares.shape, -1) * shares[..., None]

    def neighbour_matrix(self, height: int = 1, width: int = 1) -> PETSc.Mat:
        """An empty matrix with room for a block between each cell and its neighbours. Collective.

        Forms on `mesh` assemble straight into the user's rows and columns.
        """
        room = (self.sides + 1) * width
        sizes = (self.count * height, None), (self.count * width, None)
        matrix = PETSc.Mat().createAIJ(sizes, (height, width), nnz=(room, room), comm=self.comm)
        maps = [PETSc.LGMap().create(self.rows, size, self.comm) for size in (height, width)]
        matrix.setLGMap(*maps)
        return matrix

    def local_matrix(self, block: scipy.sparse.sparray) -> PETSc.Mat:
        """The matrix with each rank's `block` on its diagonal. Collective."""
        block = block.tocsr()
        height, width = block.shape
        columns = block.indices + (self.comm.exscan(width) or 0)
        csr = block.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), block.data
        return PETSc.Mat().createAIJ(((height, None), (width, None)), csr=csr, comm=self.comm)


def multiply(matrix: PETSc.Mat, values: Floats) -> Floats:
    """The owned entries of matrix @ values, from the owned entries of `values`. Collective."""
    right, left = matrix.createVecs()
    right.array[:] = values
    matrix.mult(right, left)
    return left.array_r.copy()


def _sum_on_facets(mesh: Mesh, facets: Indices, value: int) -> Indices:
    """Sum, for each of the owned cells' `facets`, the `value` of the ranks that own its cells."""
    total = dolfinx.la.vector(mesh.topology.index_map(mesh.topology.dim - 1), 1, np.int32)
    total.array[:] = value * np.bincount(facets.ravel(), minlength=len(total.array))
    total.scatter_reverse(dolfinx.la.InsertMode.add)
    total.scatter_forward()
    return total.array[facets]


def _refuse_junctions(mesh: Mesh, sharing: Indices) -> None:
    if sharing.max(initial=0) > 2:
        cells, sides = np.argwhere(sharing > 2)[:1].T
        where = describe_point(facet_geometry(mesh, cells, sides).centroids[0])
        raise ValueError(
            f"{sharing[cells[0], sides[0]]} cells share the facet at {where}, and at most two "
            "may: the mesh has repeated cells, or is a surface that branches"
        )


def _ghosted_copy(mesh: Mesh, neighbour_ranks: Indices) -> Mesh:
    """Copy the mesh: each cell stays on its rank and is a ghost on those of its neighbours."""
    count, rank = len(neighbour_ranks), mesh.comm.rank
    ranks = np.column_stack([np.full(count, rank), np.sort(neighbour_ranks)]).astype(np.int32)
    keep = np.ones(ranks.shape, dtype=bool)
    keep[:, 1:] = (ranks[:, 1:] != rank) & (ranks[:, 1:] != ranks[:, :-1])
    offsets = np.append(0, keep.sum(axis=1).cumsum()).astype(np.int32)
    destinations = dolfinx.graph.adjacencylist(ranks[keep], offsets)._cpp_object

    geometry, nodes = mesh.geometry, mesh.geometry.index_map()
    dofmap = cell_nodes(mesh)[:count]
    return dolfinx.mesh.create_mesh(
        mesh.comm,
        nodes.local_to_global(dofmap.ravel()).reshape(dofmap.shape),
        mesh.ufl_domain().ufl_coordinate_element(),
        geometry.x[: nodes.size_local, : geometry.dim],
        partitioner=lambda *_: destinations,
    )
