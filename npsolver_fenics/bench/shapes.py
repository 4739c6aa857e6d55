"""The benchmark's shapes: how gmsh draws each, where it is held, and what it is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_DELAUNAY, _HXT = 1, 10
_HOLE, _HOLE_RADIUS = (0.35, 0.4), 0.12
# Slabs of the layered block, as (x from, x to, y from, y to, k). A later one lies over an earlier.
_SLABS = [
    (0.0, 1.0, 0.0, 0.8, 0.3),
    (0.0, 1.0, 0.0, 0.12, 20.0),
    (0.0, 1.0, 0.36, 0.58, 0.03),
    (0.0, 0.7, 0.22, 0.24, 400.0),
    (0.2, 0.9, 0.64, 0.66, 400.0),
    (0.1, 1.0, 0.72, 0.74, 400.0),
]
# Its inclusions, as (centre, radius, k).
_BALLS = [((0.3, 0.47, 0.3), 0.075, 3e4), ((0.85, 0.24, 0.45), 0.075, 30.0)]


class Shape(NamedTuple):
    """A body in two or three dimensions.

    Attributes:
        extents: The sides of the box around it, for each dimension.
        fill: The share of that box that it fills.
        draw: Adds it to gmsh's OpenCASCADE kernel, given its extents.
        held: Which of (3, points) lie where u = 0.
        conductivity: k at (points, dimension) midpoints of cells.
        algorithm: gmsh's for tetrahedra. Its default leaves slivers in thin sheets.
    """

    extents: dict[int, tuple[float, ...]]
    fill: float
    draw: Callable[[Any, tuple[float, ...]], object]
    held: Callable[[np.ndarray], np.ndarray]
    conductivity: Callable[[np.ndarray], np.ndarray] = lambda x: np.ones(len(x))
    algorithm: int = _DELAUNAY


def on_left(x: np.ndarray) -> np.ndarray:
    """Which of (3, points) lie on the side x = 0."""
    return x[0] < 1e-9


def on_hole(x: np.ndarray) -> np.ndarray:
    """Which of (3, points) on the boundary lie on the wall of the notched shape's hole."""
    return np.hypot(x[0] - _HOLE[0], x[1] - _HOLE[1]) < _HOLE_RADIUS + 1e-6


def _box(occ: Any, sides: tuple[float, ...], x: float = 0, y: float = 0) -> tuple[int, int]:
    return len(sides), (occ.addRectangle if len(sides) == 2 else occ.addBox)(x, y, 0, *sides)


def _draw_notched(occ: Any, extents: tuple[float, ...]) -> None:
    whole, dimension = _box(occ, extents), len(extents)
    if dimension == 2:
        hole = occ.addDisk(*_HOLE, 0, _HOLE_RADIUS, _HOLE_RADIUS)
    else:
        hole = occ.addCylinder(*_HOLE, 0, 0, 0, 1, _HOLE_RADIUS)
    occ.cut([whole], [(dimension, hole), _box(occ, (0.3, 0.25, *extents[2:]), 0.7, 0.75)])


def _draw_layered(occ: Any, extents: tuple[float, ...]) -> None:
    bodies = [_box(occ, (x1 - x0, y1 - y0, *extents[2:]), x0, y0) for x0, x1, y0, y1, _ in _SLABS]
    for centre, radius, _ in _BALLS:
        if len(extents) == 2:
            bodies.append((2, occ.addDisk(*centre[:2], 0, radius, radius)))
        else:
            bodies.append((3, occ.addSphere(*centre, radius)))
    occ.fragment(bodies, [])


def _layered_conductivity(x: np.ndarray) -> np.ndarray:
    k = np.empty(len(x))
    for x0, x1, y0, y1, value in _SLABS:
        k[(x0 < x[:, 0]) & (x[:, 0] < x1) & (y0 < x[:, 1]) & (x[:, 1] < y1)] = value
    for centre, radius, value in _BALLS:
        k[np.linalg.norm(x - centre[: x.shape[1]], axis=1) < radius] = value
    return k


SHAPES = {
    "notched": Shape(
        {2: (1, 1), 3: (1, 1, 1)}, 0.88, _draw_notched, lambda x: on_left(x) | on_hole(x)
    ),
    "layered": Shape(
        {2: (1, 0.8), 3: (1, 0.8, 0.7)},
        1.0,
        _draw_layered,
        lambda x: x[1] < 1e-9,
        _layered_conductivity,
        _HXT,
    ),
    "beam": Shape({2: (1, 1 / 20), 3: (1, 1 / 15, 2 / 15)}, 1.0, _box, on_left),
}
