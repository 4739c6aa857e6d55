"""What a mesh is like, as the finite-volume scheme sees it."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from npsolver_fenics.fv.geometry import cell_geometry, facet_geometry
from npsolver_fenics.fv.layout import Layout, check_mesh
from npsolver_fenics.fv.pieces import label_pieces, sum_by_piece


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
        line = centroids[beyond[rows]] - cells.centroids[rows]
        across = np.einsum("fi,fi->f", line, near.normals)
        along = np.linalg.norm(line - across[:, None] * near.normals, axis=1)
        worst = max(worst, np.degrees(np.arctan2(along, across)).max(initial=0))
    return MeshQuality(
        measure=float(measures.sum()),
        piece_cells=tuple(int(size) for size in sizes[order]),
        piece_measures=tuple(measures[order].tolist()),
        non_orthogonality=float(comm.allreduce(worst, MPI.MAX)),
        degenerate_cells=comm.allreduce(int(cells.degenerate.sum())),
    )
