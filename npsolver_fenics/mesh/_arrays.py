"""A mesh as plain arrays on one rank: raw from a reader, then clean and ready for DOLFINx."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

type Indices = NDArray[Any]  # integers of any width
type Points = NDArray[np.floating]
type CellData = dict[str, NDArray[np.float64]]


class Shape(NamedTuple):
    dim: int
    corners: int
    plural: str


SHAPES = {
    "point": Shape(0, 1, "points"),
    "interval": Shape(1, 2, "lines"),
    "triangle": Shape(2, 3, "triangles"),
    "quadrilateral": Shape(2, 4, "quadrilaterals"),
    "tetrahedron": Shape(3, 4, "tetrahedra"),
    "pyramid": Shape(3, 5, "pyramids"),
    "prism": Shape(3, 6, "prisms"),
    "hexahedron": Shape(3, 8, "hexahedra"),
}

# Files go round a quadrilateral and DOLFINx goes across it. Each permutation is its own inverse.
TENSOR_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


class Label(NamedTuple):
    name: str | None
    tag: int | None

    def __str__(self) -> str:
        return str(self.tag) if self.name is None else repr(self.name)


@dataclass
class Block:
    """Elements of one shape, their corners ordered as in gmsh and VTK, and each group's rows.

    `data` holds the file's arrays as (elements, components), with NaN where it gives no value.
    """

    shape: str
    corners: Indices
    groups: dict[Label, Indices] = field(default_factory=dict)
    data: CellData = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return SHAPES[self.shape].dim


@dataclass
class RawMesh:
    """What a reader found: elements of every dimension, over points of shape (n, 2 or 3).

    `periodic` holds arrays (pairs, 2) of nodes that the file says are one unknown, and
    `periodic_groups` the groups of facets that it pairs as wholes.
    """

    points: Points
    blocks: list[Block] = field(default_factory=list)
    node_sets: dict[Label, Indices] = field(default_factory=dict)
    periodic: list[Indices] = field(default_factory=list)
    periodic_groups: list[Label] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)

    def count(self, dim: int | None = None) -> int:
        """The number of elements of one dimension, or of all."""
        return sum(len(block.corners) for block in self.blocks if dim in (None, block.dim))

    def add(self, shape: str, nodes: Indices, groups: dict[Label, Indices]) -> None:
        """Add elements, of any order: only their corners, which come first, are kept."""
        if len(nodes) == 0:
            return
        dim, corners, plural = SHAPES[shape]
        if nodes.ndim != 2 or nodes.shape[1] < corners:
            raise ValueError(f"it has {plural} with fewer than {corners} nodes")
        self.blocks.append(Block(shape, nodes[:, :corners].astype(np.int64), groups))
        if dim >= 2 and nodes.shape[1] > corners:
            self.warn("Cells of second or higher order were made straight-sided.")

    def warn(self, note: str) -> None:
        """Record a note that changes what is solved, and so is also raised as a warning."""
        if note not in self.notes:
            self.notes.append(note)
            self.warnings.append(note)


@dataclass
class Groups:
    """Groups by cell number. A facet is all its sides: cell * facets per cell + local facet."""

    cells: dict[Label, Indices]
    facets: dict[Label, Indices]
    boundary: dict[str, Indices]
    periodic: Indices

    def with_sides(self, new_sides: Callable[[Indices], Indices]) -> "Groups":
        """The same groups, once the sides of the cells are numbered anew."""
        facets = {label: new_sides(sides) for label, sides in self.facets.items()}
        boundary = {name: new_sides(sides) for name, sides in self.boundary.items()}
        return Groups(self.cells, facets, boundary, new_sides(self.periodic))


@dataclass
class CleanMesh:
    """Valid cells of one shape, their corners in DOLFINx's order, with no unused point.

    Each array of `data` has the shape (cells, *the shape of a value).
    """

    shape: str
    points: Points
    cells: Indices
    groups: Groups
    data: CellData


def data_of_rows(data: CellData, rows: Indices) -> CellData:
    return {name: values[rows] for name, values in data.items()}


def reference_entities(shape: str, dim: int) -> Indices:
    """The local corners of each entity of dimension `dim` of a cell, in DOLFINx's order."""
    return np.array(basix.topology(basix.CellType[shape])[dim])


def reference_facets(shape: str) -> Indices:
    return reference_entities(shape, SHAPES[shape].dim - 1)


def set_keys(rows: Indices) -> Indices:
    """One integer a row, equal where two rows hold the same non-negative numbers in any order."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def position(point: Points) -> str:
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in point) + ")"
