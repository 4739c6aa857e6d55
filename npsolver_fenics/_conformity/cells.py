"""A distributed mesh as straight-sided cells: its boundary, and the points that it covers."""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from npsolver_fenics._conformity.search import Floats, Indices, Mask, candidates
from npsolver_fenics._support.compat import cell_nodes

_OF_THE_MESH, _OF_A_CELL = 1e-7, 1e-4  # a gap narrower than both these fractions is rounding


class Facets(NamedTuple):
    """The n exterior facets of all ranks, each with k corners. Numbers are global."""

    corners: Floats  # (n, k, 3), relative to `Cells.origin`
    vertices: Indices  # (n, k)
    cell: Indices  # (n,)
    cell_centre: Floats  # (n, 3)
    tolerance: Floats  # (n,) the distance within which something touches the facet


class Cells:
    """The cells that this rank owns. Construction and all calls are collective."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh, self._comm = mesh, mesh.comm
        topology, self.dim = mesh.topology, mesh.topology.dim
        self._kind = mesh.basix_cell()
        width = len(basix.topology(self._kind)[0])
        self._map = topology.index_map(self.dim)
        self._corners = cell_nodes(mesh)[:, :width]
        self._vertices = topology.connectivity(self.dim, 0).array.reshape(-1, width)
        vertices = topology.index_map(0)
        self._global_vertex = np.concatenate([np.arange(*vertices.local_range), vertices.ghosts])
        x = np.ascontiguousarray(mesh.geometry.x.T)
        bounds = np.array([-x.min(axis=1, initial=np.inf), x.max(axis=1, initial=-np.inf)])
        self._comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        self.origin, self._extent = -bounds[0], bounds.sum(axis=0).max()
        self._nodes = mesh.geometry.x - self.origin

    def boundary(self) -> Facets:
        """The exterior facets of the whole mesh, the same on every rank."""
        topology, dim = self._mesh.topology, self.dim
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        exterior = dolfinx.mesh.exterior_facet_indices(topology)
        links = topology.connectivity(dim - 1, dim)
        cell = links.array[links.offsets[exterior]]
        reference = np.array(basix.topology(self._kind)[dim - 1])
        sides = topology.connectivity(dim, dim - 1).array.reshape(-1, len(reference))[cell]
        local = reference[(sides == exterior[:, None]).argmax(axis=1)]
        x = self._nodes[self._corners[cell]]
        # The first corner's edges span a simplex, which is as thin as the cell.
        edges = x[:, [1, 2, 4][:dim] if x.shape[1] == 8 else slice(1, dim + 1)] - x[:, :1]
        thickness = 1 / _length(_gradients(edges)).max(axis=1)
        mine = Facets(
            self._nodes[self._corners[cell[:, None], local]],
            self._global_vertex[self._vertices[cell[:, None], local]],
            self._map.local_to_global(cell),
            x.mean(axis=1),
            np.fmin(_OF_THE_MESH * self._extent, _OF_A_CELL * thickness),
        )
        if self._comm.size == 1:
            return mine
        return Facets(*map(np.concatenate, zip(*self._comm.allgather(mine), strict=True)))

    def cover(self, points: Floats, tolerance: Floats, cell: Indices, vertex: Indices) -> Mask:
        """Whether each point lies in a cell other than its `cell` and those around its `vertex`.

        All ranks pass the same arguments, with global numbers or -1, and get the same answer.
        """
        covered = np.zeros(len(points), dtype=bool)
        owned = self._corners[: self._map.size_local]
        for point, other in candidates(points, tolerance, self._nodes, owned):
            foreign = other + self._map.local_range[0] != cell[point]
            for column in self._vertices.T:
                foreign &= self._global_vertex[column[other]] != vertex[point]
            point, other = point[foreign], other[foreign]
            distinct, other = np.unique(other, return_inverse=True)
            x = self._nodes[owned[distinct]]
            for weights in _simplices(self._kind) if len(point) else ():
                covered[point[_holds(weights @ x, other, points[point], tolerance[point])]] = True
        self._comm.Allreduce(MPI.IN_PLACE, covered, MPI.LOR)
        return covered


@cache
def _simplices(kind: basix.CellType) -> Floats:
    """A cell as simplices, (simplices, their corners, weights of the cell's corners).

    Quadrilaterals are cut at their centres, so that both cells at a warped face see one surface.
    """
    entities = basix.topology(kind)
    identity = np.eye(len(entities[0]))
    if len(identity) == len(entities):
        return identity[None]
    fans = [
        [*identity[edge], identity[face].mean(axis=0)]
        for face in entities[2]
        for edge in entities[1]
        if set(edge) <= set(face)
    ]
    return np.array(fans if len(entities) == 3 else [[*f, identity.mean(axis=0)] for f in fans])


def _holds(simplices: Floats, simplex: Indices, points: Floats, tolerance: Floats) -> Mask:
    """Whether each point is within its tolerance of its `simplex`, of (n, corners, 3)."""
    edges = simplices[:, 1:] - simplices[:, :1]
    gradients = _gradients(edges)
    offset = points - simplices[simplex, 0]
    barycentric = np.einsum("pci,pi->pc", gradients[simplex], offset)
    barycentric[:, 0] += 1
    # Without the cap, the slack would reach far beyond the tip of a sliver.
    slack = np.minimum(tolerance[:, None] * _length(gradients)[simplex], 1e-3)
    inside = (barycentric >= -slack).all(axis=1)
    if edges.shape[1] < 3:
        rows = np.flatnonzero(inside)
        foot = np.einsum("pc,pci->pi", barycentric[rows, 1:], edges[simplex[rows]])
        inside[rows] = _length(offset[rows] - foot) <= tolerance[rows]
    return inside


def _gradients(edges: Floats) -> Floats:
    """The gradients of the barycentric coordinates, from the edges (n, dim, 3) at corner 0."""
    if edges.shape[1] == 3:
        normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    elif edges.shape[1] == 2:
        normals = np.cross(edges[:, ::-1], np.cross(edges[:, :1], edges[:, 1:]))
    else:
        normals = edges
    heights = np.einsum("nci,nci->nc", normals, edges)
    gradients = normals / np.where(heights == 0, np.nan, heights)[..., None]
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def _length(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))
