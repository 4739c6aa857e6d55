"""What a mesh is like, as the finite-volume scheme sees it."""

from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.fv.geometry import CellGeometry, Floats, cell_geometry, facet_geometry
from npsolver_fenics.fv.layout import Layout, check_mesh
from npsolver_fenics.fv.pieces import label_pieces, sum_by_piece

# Up to here the cell-centred scheme is about as accurate as the mixed one; from 80° it can be
# unstable. Tetrahedra that gmsh has optimised stay below 75°.
_WORST_SAFE_ANGLE = 75.0
# The right-angled cells of a stretched grid are safe until rounding stalls the solve.
_WORST_SAFE_ANGLE_OF_GRIDS = 89.5
_JUMP = 10  # the ratio of k between two cells
# No triangle or tetrahedron reaches that angle with a smaller (longest edge)^dim / volume.
_LEAST_SLENDERNESS = {2: 7.7, 3: 26.7}


@dataclass(frozen=True)
class MeshQuality:
    """Figures for the whole mesh, the same on every rank."""

    measure: float  #: its length, area or volume
    piece_cells: tuple[int, ...]  #: the cells in each piece that facets connect, largest first
    piece_measures: tuple[float, ...]  #: in the same order
    non_orthogonality: float  #: the worst angle between a facet's normal and its centroids' line, °
    degenerate_cells: int  #: cells of zero size

    @property
    def pieces(self) -> int:
        """The number of connected pieces."""
        return len(self.piece_cells)


def mesh_quality(mesh: Mesh) -> MeshQuality:
    """Survey a mesh, with or without ghost cells. Collective; compiles no form."""
    check_mesh(mesh)
    layout, cells = Layout(mesh), cell_geometry(mesh)
    comm, neighbours = layout.comm, layout.neighbours()
    offsets = np.arange(layout.count + 1) * layout.sides
    count, pieces = label_pieces(comm, offsets, layout.rows[neighbours].ravel())
    sizes = sum_by_piece(comm, pieces, count, np.ones(layout.count))
    measures = sum_by_piece(comm, pieces, count, cells.volumes)
    order = np.lexsort((-measures, -sizes))

    worst, centroids = 0.0, layout.with_ghosts(cells.centroids)
    for side, beyond in enumerate(neighbours.T):
        rows = np.flatnonzero(layout.rows[beyond] > layout.first + np.arange(layout.count))
        near = facet_geometry(mesh, rows, np.full(len(rows), side))
        angles = _angles(centroids[beyond[rows]] - cells.centroids[rows], near.normals)
        worst = max(worst, angles.max(initial=0))
    return MeshQuality(
        measure=float(measures.sum()),
        piece_cells=tuple(int(size) for size in sizes[order]),
        piece_measures=tuple(measures[order].tolist()),
        non_orthogonality=float(comm.allreduce(worst, MPI.MAX)),
        degenerate_cells=comm.allreduce(int(cells.degenerate.sum())),
    )


def is_distorted(mesh: Mesh, layout: Layout, cells: CellGeometry, k: Floats) -> bool:
    """Whether a cell is too non-orthogonal for the cell-centred scheme with this k. Collective."""
    tdim, sides = mesh.topology.dim, layout.sides
    if cells.orthogonal or tdim == 1:
        return False
    simplices, rows = sides == tdim + 1, np.arange(layout.count)
    if simplices:
        corners = mesh.geometry.x[cell_nodes(mesh)[: layout.count, :sides].T]
        squares = [np.einsum("ci,ci->c", a - b, a - b) for a, b in combinations(corners, 2)]
        rows = rows[
            np.max(squares, axis=0) ** (tdim / 2) / cells.volumes > _LEAST_SLENDERNESS[tdim]
        ]
    if not layout.comm.allreduce(len(rows)):
        return False

    normals = np.stack(
        [facet_geometry(mesh, rows, np.full(len(rows), side)).normals for side in range(sides)], 1
    )
    beyond = layout.neighbours()[rows]
    lines = layout.with_ghosts(cells.centroids)[beyond]
    worst = _angles(lines - cells.centroids[rows, None], normals).max(axis=1)
    cosines = normals @ normals.mT
    right_angled = simplices & (np.triu(cosines, 1).max(axis=(1, 2)) < 1e-3)
    if simplices and tdim == 3:
        # The planes of a grid are square to two other sides. A jump in k is safe only on those.
        slanted = (np.abs(cosines) < 1e-3).sum(axis=2) < 2
        jumps = np.abs(np.log(layout.with_ghosts(k)[beyond] / k[rows, None])) > np.log(_JUMP)
        right_angled &= ~(slanted & jumps).any(axis=1)
    unsafe = worst > np.where(right_angled, _WORST_SAFE_ANGLE_OF_GRIDS, _WORST_SAFE_ANGLE)
    return layout.comm.allreduce(bool(unsafe.any()), MPI.LOR)


def _angles(lines: Floats, normals: Floats) -> Floats:
    """The angle in degrees between each line and unit normal; zero for a line of no length."""
    across = np.einsum("...i,...i->...", lines, normals)
    along = np.linalg.norm(lines - across[..., None] * normals, axis=-1)
    return np.degrees(np.arctan2(along, across + 0.0))
