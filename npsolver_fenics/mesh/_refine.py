"""Uniform refinement that keeps track of overlapping groups, for every cell shape.

DOLFINx reports the parents of simplices only, and its result depends on the partition.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from npsolver_fenics.mesh._arrays import (
    SHAPES,
    CleanMesh,
    Indices,
    Points,
    reference_facets,
    set_keys,
)

# A child's corner is the mean of some corners of its parent, named here by their digits.
_CHILDREN = {
    "triangle": ["0 01 02", "01 1 12", "02 12 2", "12 02 01"],
    "tetrahedron": [
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("02 13 01 03", "02 13 03 23", "02 13 23 12", "02 13 12 01"),
    ],
}


def refine(mesh: CleanMesh) -> CleanMesh:
    """Halve every edge: four children a cell in 2D, eight in 3D."""
    if mesh.shape == "tetrahedron":
        mesh = _with_short_diagonals(mesh)
    children = _children(mesh.shape)
    supports = sorted({corner for child in children for corner in child})
    nodes: dict[tuple[int, ...], Indices] = {(i,): column for i, column in enumerate(mesh.cells.T)}
    points = [mesh.points]
    for size in sorted({len(support) for support in supports} - {1}):
        alike = [support for support in supports if len(support) == size]
        parents = mesh.cells[:, alike].reshape(-1, size)
        _, first, inverse = np.unique(set_keys(parents), return_index=True, return_inverse=True)
        numbers = sum(map(len, points)) + inverse.reshape(len(mesh.cells), -1)
        nodes |= zip(alike, numbers.T, strict=True)
        points.append(mesh.points[parents[first]].mean(axis=1))
    cells = np.column_stack([nodes[corner] for child in children for corner in child])

    facets = reference_facets(mesh.shape)
    spans = [
        {c for corner in facet for c in child[corner]} for child in children for facet in facets
    ]
    child_sides = np.array([[s for s, span in enumerate(spans) if span <= {*f}] for f in facets])

    def of_sides(sides: Indices) -> Indices:
        cell, local = np.divmod(sides, len(facets))
        return (cell[:, None] * len(spans) + child_sides[local]).ravel()

    def of_cells(parents: Indices) -> Indices:
        return (parents[:, None] * len(children) + np.arange(len(children))).ravel()

    groups = mesh.groups.with_sides(of_sides)
    groups.cells = {label: of_cells(members) for label, members in groups.cells.items()}
    data = {name: values.repeat(len(children), axis=0) for name, values in mesh.data.items()}
    cells = cells.reshape(-1, mesh.cells.shape[1])
    return CleanMesh(mesh.shape, np.vstack(points), cells, groups, data)


def _children(shape: str) -> list[list[tuple[int, ...]]]:
    """For each corner of each child, the corners of the parent whose mean it is."""
    if shape in _CHILDREN:
        return [[tuple(map(int, corner)) for corner in c.split()] for c in _CHILDREN[shape]]
    # Corners are numbered by their binary coordinates: those between a and b agree where both do.
    corners = range(SHAPES[shape].corners)
    between = {
        (a, b): tuple(c for c in corners if not (c ^ a) & ~(a ^ b))
        for a, b in product(corners, corners)
    }
    return [[between[a, b] for b in corners] for a in corners]


def _with_short_diagonals(mesh: CleanMesh) -> CleanMesh:
    """Reorder corners so that each tetrahedron is cut along its shortest inner diagonal."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    x = mesh.points[mesh.cells]
    lengths: list[Points] = [
        np.linalg.norm(x[:, a] - x[:, b] + x[:, c] - x[:, d], axis=1) for a, b, c, d in orders
    ]
    order = orders[np.argmin(lengths, axis=0)]

    def moved(sides: Indices) -> Indices:
        # Facet i lies opposite corner i, and each order is its own inverse.
        return sides - sides % 4 + order.ravel()[sides]

    groups = mesh.groups.with_sides(moved)
    return replace(mesh, cells=np.take_along_axis(mesh.cells, order, 1), groups=groups)
