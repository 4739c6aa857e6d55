"""Measures, centroids and normals of a mesh's cells and facets, with no form to compile.

Points and vectors have three components whatever the dimension of the mesh. Coordinates are taken
from a node of each cell, so a mesh far from the origin loses no more digits than it has to.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from npsolver_fenics._support.compat import cell_nodes, coordinate_map

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer]

_EPSILON = np.finfo(np.float64).eps
_CHUNK = 8192  # cells whose Jacobians fit in the cache together


@dataclass(frozen=True)
class CellGeometry:
    """The n cells that this rank owns."""

    centroids: Floats  #: (n, 3)
    volumes: Floats  #: (n,)
    points: Floats  #: (q, tdim) quadrature points on the reference cell
    weights: Floats  #: (n, q), rows sum to one: the mean over a cell
    degenerate: NDArray[np.bool_]  #: (n,) the volume is lost in rounding
    affine: bool  #: on all ranks, each cell is a straight simplex or a parallelepiped
    orthogonal: bool  #: on all ranks, each centroid lies on the normal through each facet's centre


@dataclass(frozen=True)
class FacetGeometry:
    """m facets, each seen from one of its cells."""

    facets: Indices  #: (m,) the mesh's local facet indices
    cells: Indices  #: (m,) local cell indices, which are also rows of the DG0 space
    sides: Indices  #: (m,) which facet of its cell each one is
    centroids: Floats  #: (m, 3)
    normals: Floats  #: (m, 3) of unit length, out of the cell; on a surface, tangent to it
    areas: Floats  #: (m,)
    projected_areas: Floats  #: (m,) |∫ n ds|: less than the area where a facet is curved
    points: Floats  #: (q, tdim − 1) quadrature points on the reference facet
    weights: Floats  #: (m, q), rows sum to one: the mean over a facet


def cell_geometry(mesh: Mesh) -> CellGeometry:
    """Measure the owned cells. Collective."""
    tdim, degree, cell = mesh.topology.dim, coordinate_map(mesh).degree, mesh.basix_cell()
    count = mesh.topology.index_map(tdim).size_local
    origins, nodes = _nodes(mesh, slice(count))
    sizes = np.abs(nodes).max(axis=(0, 1))
    rounding = 4 * _EPSILON * (np.abs(origins).max(axis=0) + sizes)

    affine = _is_affine(mesh, nodes, rounding)
    points, rule = basix.make_quadrature(cell, 1 if affine else tdim * degree)
    table = _element(mesh).tabulate(1, points)[..., 0]
    offsets, weights = np.empty((3, count)), np.empty((len(rule), count))
    for start in range(0, count, _CHUNK):
        part = slice(start, start + _CHUNK)
        mapped = np.tensordot(table, nodes[..., part], 1).transpose(0, 2, 1, 3)
        weights[:, part] = _density(mapped[1:], mesh.geometry.dim) * rule[:, None]
        offsets[:, part] = (mapped[0] * weights[:, part]).sum(axis=1)
    signed = weights.sum(axis=0)
    degenerate = ~(np.abs(signed) > rounding * sizes ** (tdim - 1))
    divisor = np.where(degenerate, 1.0, signed)
    orthogonal = affine and _is_orthogonal(mesh, nodes, rounding)
    return CellGeometry(
        centroids=np.ascontiguousarray((origins + offsets / divisor).T),
        volumes=np.abs(signed),
        points=points,
        weights=(weights / divisor).T,
        degenerate=degenerate,
        affine=affine,
        orthogonal=orthogonal,
    )


def boundary_geometry(mesh: Mesh) -> FacetGeometry:
    """Measure the exterior facets this rank owns, in `exterior_facet_indices` order. Collective."""
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(tdim - 1, tdim)
    facets = exterior_facet_indices(topology)
    links = topology.connectivity(tdim - 1, tdim)
    cells = links.array[links.offsets[facets]]
    sides = (facets_of_cells(mesh)[cells] == facets[:, None]).argmax(axis=1)
    return facet_geometry(mesh, cells, sides)


def facet_geometry(mesh: Mesh, cells: Indices, sides: Indices) -> FacetGeometry:
    """Measure facet `sides[i]` of cell `cells[i]`, for each i."""
    cell, tdim = mesh.basix_cell(), mesh.topology.dim
    points, rule = facet_quadrature(mesh)
    count, element = len(cells), _element(mesh)
    centroids, vectors = np.empty((count, 3)), np.empty((count, 3))
    weights = np.empty((count, len(rule)))
    for side, (corner, edges) in enumerate(_reference_facets(cell)):
        chosen = np.flatnonzero(sides == side)
        origins, nodes = _nodes(mesh, cells[chosen])
        table = element.tabulate(1, corner + points @ edges)[..., 0]
        mapped = np.tensordot(table, nodes, 1).transpose(0, 2, 1, 3)
        tangents = np.tensordot(edges, mapped[1:], 1)
        # Any direction that leaves the reference cell, less its part along the facet.
        normal = np.tensordot(basix.cell.facet_outward_normals(cell)[side], mapped[1:], 1)
        if tdim == 2:
            along = _unit(tangents[0])
            normal -= along * (normal * along).sum(axis=0)
            # In a sliver little is left, and rounding tilts it: take the tilt off too.
            tilt = (normal * along).sum(axis=0)
            normal -= along * tilt * (np.abs(tilt) > 1e-14 * np.linalg.norm(normal, axis=0))
        elif tdim == 3:
            across = np.cross(tangents[0], tangents[1], axis=0)
            normal = across * np.sign((across * normal).sum(axis=(0, 1)))
        share = rule[:, None] * (_density(tangents, 3) if tdim > 1 else np.ones(len(chosen)))
        vectors[chosen] = (_unit(normal) * share).sum(axis=1).T
        centroids[chosen] = (origins + _ratio((mapped[0] * share).sum(axis=1), share.sum(0))).T
        weights[chosen] = share.T
    areas, projected = weights.sum(axis=1), np.linalg.norm(vectors, axis=1)
    return FacetGeometry(
        facets=facets_of_cells(mesh)[cells, sides],
        cells=cells,
        sides=sides,
        centroids=centroids,
        normals=_ratio(vectors, projected[:, None]),
        areas=areas,
        projected_areas=projected,
        points=points,
        weights=_ratio(weights, areas[:, None]),
    )


def facet_quadrature(mesh: Mesh) -> tuple[Floats, Floats]:
    """Points on the reference facet, and their weights: enough to find a facet's centroid."""
    tdim, degree = mesh.topology.dim, coordinate_map(mesh).degree
    if tdim == 1:
        return np.zeros((1, 0)), np.ones(1)
    facet = basix.cell.sub_entity_type(mesh.basix_cell(), tdim - 1, 0)
    straight = degree == 1 and facet != basix.CellType.quadrilateral
    points, weights = basix.make_quadrature(facet, 1 if straight else 2 * degree)
    return np.asarray(points), np.asarray(weights)


def facets_of_cells(mesh: Mesh) -> Indices:
    """The facets of each cell, ghosts included: (cells, facets of one cell). They must exist."""
    tdim = mesh.topology.dim
    sides = len(basix.topology(mesh.basix_cell())[tdim - 1])
    return mesh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, sides)


def points_on_sides(mesh: Mesh, points: Floats) -> Floats:
    """Points of the reference facet, placed on each side of the reference cell."""
    return np.array([x + points @ edges for x, edges in _reference_facets(mesh.basix_cell())])


def points_in_cells(mesh: Mesh, cells: Indices, points: Floats) -> Iterator[Floats]:
    """Each of the reference `points` in turn, placed in all of `cells`: (3, cells)."""
    origins, nodes = _nodes(mesh, cells)
    for shares in _element(mesh).tabulate(0, points)[0, :, :, 0]:
        yield origins + np.tensordot(shares, nodes, 1)


def describe_point(point: Floats) -> str:
    """A position, for an error message."""
    noise = 1e-14 * np.abs(np.nan_to_num(point, posinf=0, neginf=0)).max()
    return "(" + ", ".join(f"{0 if abs(x) <= noise else x:.8g}" for x in point) + ")"


def _element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    cmap = coordinate_map(mesh)
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def _nodes(mesh: Mesh, cells: Indices | slice) -> tuple[Floats, Floats]:
    """Each cell's first node, (3, cells), and all its nodes from there, (nodes, 3, cells)."""
    dofmap = cell_nodes(mesh)[cells]
    nodes = np.empty((dofmap.shape[1], 3, len(dofmap)))
    for node, indices in zip(nodes, dofmap.T, strict=True):
        node[:] = mesh.geometry.x.take(indices, axis=0).T
    origins = nodes[0].copy()
    nodes -= origins
    return origins, nodes


def _reference_facets(cell: basix.CellType) -> list[tuple[Floats, Floats]]:
    """A corner of each facet of the reference cell, and the edges that span it from there."""
    vertices = np.asarray(basix.geometry(cell), dtype=np.float64)
    tdim = vertices.shape[1]
    return [
        (vertices[facet[0]], vertices[facet[1:tdim]] - vertices[facet[0]])
        for facet in basix.topology(cell)[tdim - 1]
    ]


def _axes(mesh: Mesh, nodes: Floats) -> Floats:
    """The images of the reference axes in affine cells: (tdim, 3, cells)."""
    vertices = basix.geometry(mesh.basix_cell())
    return nodes[np.flatnonzero(np.sum(vertices, axis=1) == 1)]


def _is_affine(mesh: Mesh, nodes: Floats, rounding: Floats) -> bool:
    """Whether every cell is a straight simplex or a parallelepiped. Collective."""
    axes = _axes(mesh, nodes)
    slack = 4 * rounding + 1e-9 * np.abs(axes).max(axis=1).min(axis=0)
    affine = all(
        (np.abs(node - np.tensordot(point, axes, 1)) <= slack).all()
        for point, node in zip(_element(mesh).points, nodes, strict=True)
        if point.sum() > 1 or 0 < point.max() < 1
    )
    return mesh.comm.allreduce(affine, MPI.LAND)


def _is_orthogonal(mesh: Mesh, nodes: Floats, rounding: Floats) -> bool:
    """Whether all the cells, which are affine, are boxes or regular simplices. Collective."""
    cell, axes = mesh.basix_cell(), _axes(mesh, nodes)
    metric = np.einsum("iak,jak->ijk", axes, axes)
    lengths = np.sqrt(np.einsum("iik->ik", metric))
    simplex = len(basix.geometry(cell)) == len(axes) + 1
    orthogonal = True
    for i, j in zip(*np.triu_indices(len(axes), 1), strict=True):
        slack = 1e-9 * lengths[i] * lengths[j] + 4 * rounding * (lengths[i] + lengths[j])
        targets = (metric[i, i] / 2, metric[j, j] / 2) if simplex else (0.0,)
        orthogonal &= all((np.abs(metric[i, j] - target) <= slack).all() for target in targets)
    return mesh.comm.allreduce(orthogonal, MPI.LAND)


def _density(axes: Floats, gdim: int) -> Floats:
    """The measure spanned by `axes`, (dim, 3, ...); signed if they span all of the space."""
    if len(axes) == 1:
        return np.linalg.norm(axes[0], axis=0)
    if gdim == 2:
        return axes[0, 0] * axes[1, 1] - axes[0, 1] * axes[1, 0]
    across = np.cross(axes[0], axes[1], axis=0)
    return np.linalg.norm(across, axis=0) if len(axes) == 2 else (across * axes[2]).sum(axis=0)


def _unit(vectors: Floats) -> Floats:
    return _ratio(vectors, np.linalg.norm(vectors, axis=0))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, but by one where a degenerate cell gives zero: the caller reports those."""
    return top / np.where(bottom == 0, 1.0, bottom)
