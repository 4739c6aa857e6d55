"""Groups in formats that count elements across blocks, and name a facet by element and side."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, Block, Indices, Label, RawMesh, position, set_keys
from npsolver_fenics.mesh._split import FACES

type Side = tuple[int, ...]

# In the order of Abaqus.
SIDES: dict[str, list[Side]] = FACES | {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
}
SIDE_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def by_block(blocks: Sequence[Block], elements: Indices) -> Iterator[tuple[int, Indices]]:
    """For `elements` counted through all `blocks`: each block that has some, and their rows."""
    starts = np.cumsum([0, *(len(block.corners) for block in blocks)])
    elements = np.unique(elements)
    bounds = np.searchsorted(elements, starts)
    for index in np.flatnonzero(np.diff(bounds)):
        yield int(index), elements[bounds[index] : bounds[index + 1]] - starts[index]


def add_group(blocks: Sequence[Block], label: Label, elements: Indices) -> None:
    for index, rows in by_block(blocks, elements):
        groups = blocks[index].groups
        groups[label] = np.union1d(groups[label], rows) if label in groups else rows


def add_facets(raw: RawMesh, label: Label, corners: Indices) -> None:
    raw.add(SIDE_SHAPES[corners.shape[1]], corners, {label: np.arange(len(corners))})


def free_sides(blocks: Sequence[Block], elements: Indices) -> Iterator[Indices]:
    """The corners of those sides of `elements` that no second element shares, in batches."""
    for width in (2, 3, 4):
        wanted = [
            blocks[index].corners[rows][:, side]
            for index, rows in by_block(blocks, elements)
            for side in SIDES.get(blocks[index].shape, [])
            if len(side) == width
        ]
        if wanted:
            every = [
                b.corners[:, s] for b in blocks for s in SIDES.get(b.shape, []) if len(s) == width
            ]
            corners = np.vstack(wanted)
            keys, all_keys = np.split(set_keys(np.vstack([corners, *every])), [len(corners)])
            distinct, counts = np.unique(all_keys, return_counts=True)
            yield corners[np.isin(keys, distinct[counts == 1])]


def warn_of_spare_nodes(raw: RawMesh, used: Sequence[Indices]) -> None:
    """In a format with no counts and no end mark, spare nodes are the one sign of lost cells."""
    spare = np.isin(
        np.arange(len(raw.points)), np.concatenate([[], *map(np.ravel, used)]), invert=True
    )
    if spare.any():
        raw.warn(f"{spare.sum()} nodes are in no element: the file may be cut short.")


def warn_of_wires(raw: RawMesh) -> None:
    """Warn of bars that leave the cells of a solid, and may be all that joins two of its parts."""
    bars = [block.corners for block in raw.blocks if block.dim == 1]
    if raw.dim < 3 or not bars:
        return
    pairs = [ends := np.vstack(bars)]
    for block in (block for block in raw.blocks if block.dim == 3):
        near = block.corners[np.isin(block.corners, ends).sum(axis=1) >= 2]
        pairs += [near[:, pair] for pair in combinations(range(near.shape[1]), 2)]
    own, in_cells = np.split(set_keys(np.vstack(pairs)), [len(ends)])
    if (free := ~np.isin(own, in_cells)).any():
        raw.warn(
            f"{free.sum()} beams or rods that are no edge of a cell were left aside, and conduct "
            f"nothing. The first begins at {position(raw.points[ends[free.argmax(), 0]])}."
        )


def warn_of_thicknesses(raw: RawMesh, thicknesses: set[float]) -> None:
    """Warn if a 2D mesh has sheets of several thicknesses, since all are solved per unit depth."""
    if raw.dim == 2 and len(thicknesses) > 1:
        raw.warn(
            f"The file gives thicknesses from {min(thicknesses):g} to {max(thicknesses):g}, which "
            "are ignored: multiply k, c, f and the edges' fluxes and h by each group's thickness."
        )


def no_such_side(shape: str, side: str, owner: str) -> ValueError:
    return ValueError(f"{owner} names side {side} of {SHAPES[shape].plural}, which have none")


def unsupported(kind: str) -> ValueError:
    """The refusal of a file that has cells of a type that cannot be read."""
    return ValueError(
        f"it has cells of type {kind}, which are not supported: split them into simplices first"
    )


def lost_elements(read: int, stated: int) -> ValueError:
    """The refusal of a file of which fewer elements were read than it has."""
    return ValueError(
        f"it is cut short or damaged, or has cells of an unknown type: only {read} of its "
        f"{stated} elements can be read"
    )
