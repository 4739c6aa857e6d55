"""Split elements of mixed shapes into triangles or tetrahedra that still match at their faces."""

import numpy as np
from numpy.typing import NDArray

from npsolver_fenics.mesh._arrays import Block, Indices, Points, data_of_rows

# Each face's corners, in order round it.
FACES: dict[str, list[tuple[int, ...]]] = {
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "prism": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ],
}
PIECES = {"quadrilateral": 2, "pyramid": 2, "prism": 3, "hexahedron": 6}


def split(block: Block, points: Points, mesh_dim: int) -> Block:
    """The block as simplices, each with the groups and the data of the element it came from."""
    if block.shape == "quadrilateral":
        first = diagonal_quality(points[block.corners]).argmax(axis=1) if mesh_dim == 2 else None
        shape, pieces = "triangle", _triangles(block.corners, first)
        kept = np.ones(pieces.shape[:2], dtype=bool)
    elif block.shape in ("pyramid", "prism", "hexahedron"):
        shape, (pieces, kept) = "tetrahedron", _tetrahedra(block)
    else:
        return block
    new_rows = kept.cumsum().reshape(kept.shape) - 1
    groups = {label: new_rows[rows][kept[rows]] for label, rows in block.groups.items()}
    return Block(shape, pieces[kept], groups, data_of_rows(block.data, np.nonzero(kept)[0]))


def diagonal_quality(x: Points) -> Points:
    """For quadrilaterals (n, 4, 3), how well each diagonal splits them: (n, 2), > 0 if inside."""
    normals = np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x)
    return (normals[:, [1, 0]] * normals[:, [3, 2]]).sum(axis=2)


def _triangles(faces: Indices, first: Indices | None = None) -> Indices:
    """Fan out each face from corner `first`; by default its lowest node, as both its cells do."""
    if faces.shape[1] == 3:
        return faces[:, None]
    first = faces.argmin(axis=1) if first is None else first
    turned = np.take_along_axis(faces, (first[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _tetrahedra(block: Block) -> tuple[Indices, NDArray[np.bool_]]:
    """Join each cell's lowest node to all its faces; keep those of faces that do not hold it."""
    corners = block.corners
    surface = np.hstack([_triangles(corners[:, face]) for face in FACES[block.shape]])
    apex = np.broadcast_to(corners.min(axis=1)[:, None, None], (*surface.shape[:2], 1))
    away = [(corners[:, face] != apex[:, 0]).all(axis=1) for face in FACES[block.shape]]
    kept = np.repeat(np.column_stack(away), [len(f) - 2 for f in FACES[block.shape]], axis=1)
    return np.concatenate([surface, apex], axis=2), kept
