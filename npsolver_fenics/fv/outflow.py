"""The flux through interior facets, read from the assembled matrices."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from npsolver_fenics.fv.geometry import Floats, Indices, facet_geometry, facets_of_cells
from npsolver_fenics.fv.pieces import label_pieces, sum_by_piece
from npsolver_fenics.fv.system import FiniteVolumeSystem


def interior_outflow(system: FiniteVolumeSystem, u: Floats, facets: Indices) -> float:
    """This rank's share of the flux through the interior `facets`. Collective.

    The flux from P to N is F(P, N) − F(N, P), where F(P, N) = T[P, N] u[N] + C[P, N]·g[N]. The
    owner of each row adds its half.
    """
    layout, operator = system.layout, system.operator
    rows, sides = np.nonzero(np.isin(facets_of_cells(system.mesh)[: layout.count], facets))
    beyond = layout.neighbours()[rows, sides]
    columns = layout.rows[beyond]

    T = _owned_rows(system.T)
    halves = _entries(T, rows, columns) * layout.with_ghosts(u)[beyond]
    if operator.C is not None:
        C, gradients = _owned_rows(operator.C), layout.with_ghosts(operator.gradients(u))[beyond]
        for axis, component in enumerate(gradients.T):
            halves += _entries(C, rows, columns * gradients.shape[1] + axis) * component

    # Cut the graph along the facets, to see which parts they divide the domain into.
    owners = np.repeat(np.arange(layout.count, dtype=np.int64), np.diff(T.indptr))
    cut = np.isin(owners * T.shape[1] + T.indices, rows * T.shape[1] + columns)
    count, parts = label_pieces(
        system.comm, T.indptr, np.where(cut, owners + layout.first, T.indices)
    )
    order = _rank_parts(system, count, parts)[parts].astype(np.float64)
    signs = np.sign(layout.with_ghosts(order)[beyond] - order[rows])
    if system.comm.allreduce((signs == 0).any(), MPI.LOR):
        geometry = facet_geometry(system.mesh, rows, sides)
        facing = system.comm.allreduce(geometry.areas @ np.abs(geometry.normals))
        lean = geometry.normals[:, _leading(facing)]
        signs = np.where(signs == 0, np.sign(lean) * (np.abs(lean) > 1e-9), signs)
    return float(signs @ halves)


def _rank_parts(system: FiniteVolumeSystem, count: int, parts: Indices) -> Indices:
    """The place of each part in the order of flow: enclosed ones first, then by position."""
    comm, boundary = system.comm, system.boundary
    exposed = sum_by_piece(comm, parts[boundary.cells], count, boundary.areas) > 0
    volumes = sum_by_piece(comm, parts, count, system.volumes)
    centres = sum_by_piece(comm, parts, count, system.volumes[:, None] * system.centroids)
    centres /= volumes[:, None]
    offsets = system.centroids - centres[parts]
    spreads = sum_by_piece(comm, parts, count, system.volumes * (offsets**2).sum(axis=1)) / volumes
    # Parts about one centre, such as layers of a pipe, go from the inside out.
    grain = 0.01 * np.sqrt(spreads.max())
    places = np.round((centres - centres[volumes.argmax()]) / (grain or 1.0))
    along = places[:, _leading(np.ptp(centres, axis=0))]
    return np.lexsort(
        (spreads, *places.T[::-1], np.where(exposed, along, spreads), exposed)
    ).argsort()


def _leading(extents: Floats) -> int:
    """The axis of the largest extent; the first, of several that only rounding tells apart."""
    return int((extents >= (1 - 1e-6) * extents.max()).argmax())


def _owned_rows(matrix: PETSc.Mat) -> csr_array:
    offsets, columns, entries = matrix.getValuesCSR()
    return csr_array((entries, columns, offsets), shape=(len(offsets) - 1, matrix.size[1]))


def _entries(matrix: csr_array, rows: Indices, columns: Indices) -> Floats:
    return matrix[rows, columns] if len(rows) else np.zeros(0)
