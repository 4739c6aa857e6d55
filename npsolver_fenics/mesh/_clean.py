"""Turn whatever a reader found into valid cells of one shape, with groups of cells and facets."""

from collections import defaultdict

import numpy as np

from npsolver_fenics.mesh import _checks
from npsolver_fenics.mesh._arrays import (
    SHAPES,
    TENSOR_ORDER,
    Block,
    CleanMesh,
    Groups,
    Indices,
    Label,
    Points,
    RawMesh,
    reference_facets,
    set_keys,
)
from npsolver_fenics.mesh._data import joined_data, merged_data, shaped_data
from npsolver_fenics.mesh._limits import check_cells
from npsolver_fenics.mesh._split import PIECES, diagonal_quality, split


def clean(raw: RawMesh) -> CleanMesh:
    """Check and tidy a raw mesh, adding to its notes whatever is changed or left aside."""
    check_cells(sum(len(block.corners) for block in raw.blocks if block.dim == raw.dim))
    points = _checked_points(raw)
    block, facet_blocks = _cells_and_facets(raw, points)
    shape = block.shape
    cells = block.corners[:, TENSOR_ORDER.get(shape, slice(None))]
    used = _distinct(cells)
    if rounded := _checks.float32_warning(points[used], _renumber(cells, used), _single(raw)):
        raw.warn(rounded)
    try:
        _checks.check_cells(shape, points, cells)
        groups = _find_facets(raw, points, block, cells, facet_blocks)
    except ValueError as error:
        raise ValueError(f"{error}. {rounded}" if rounded else str(error)) from None

    points = points[used]
    if raw.dim == 2 and np.abs(points[:, 2]).max() <= 1e-12 * np.ptp(points, axis=0).max():
        points = points[:, :2]
    elif raw.dim == 2:
        raw.notes.append("The mesh is a surface in space, and keeps its three coordinates.")
        if len(groups.boundary["all"]) == 0:
            raw.warn("The mesh is a closed surface: the volume inside it has no cells.")
    data = shaped_data(block.data, points.shape[1], raw.notes)
    return CleanMesh(shape, points, _renumber(cells, used), groups, data)


def _single(raw: RawMesh) -> bool:
    return raw.points.dtype.itemsize == 4 and raw.points.dtype.kind == "f"


def _distinct(indices: Indices) -> Indices:
    """np.unique for row numbers, on which its hash table is many times slower."""
    return np.flatnonzero(np.bincount(indices.ravel()))


def _renumber(cells: Indices, used: Indices) -> Indices:
    new = np.zeros(used[-1] + 1, dtype=np.int64)
    new[used] = np.arange(len(used))
    return new[cells]


def _checked_points(raw: RawMesh) -> Points:
    """The points as float64 of shape (n, 3), once there are cells and these can refer to them."""
    if not raw.blocks:
        raise ValueError("it has no cells")
    if raw.dim < 2:
        raise ValueError(
            "it has only lines or points, and no 2D or 3D cells. If it comes from gmsh, mesh it "
            "in 2D or 3D and put the domain in a physical group too: once there are groups, "
            "gmsh saves nothing outside them unless Mesh.SaveAll is 1"
        )
    if raw.points.ndim != 2 or not raw.dim <= raw.points.shape[1] <= 3:
        raise ValueError(f"its {raw.dim}D cells have points of shape {raw.points.shape}")
    points = np.zeros((len(raw.points), 3))
    points[:, : raw.points.shape[1]] = raw.points
    finite = (np.abs(points) < 1e100).all(axis=1)
    for block in raw.blocks:
        if block.corners.min() < 0 or block.corners.max() >= len(points):
            raise ValueError("its cells refer to nodes that it does not define")
        if not finite[block.corners].all():
            raise ValueError(
                "some of its points have coordinates that are NaN, infinite or beyond 1e100"
            )
    return points


def _cells_and_facets(raw: RawMesh, points: Points) -> tuple[Block, list[Block]]:
    """All cells in one block, split if need be, and the blocks of facets that are in groups."""
    cells = _by_shape([block for block in raw.blocks if block.dim == raw.dim])
    for block in cells:
        repeated = (np.diff(np.sort(block.corners, axis=1), axis=1) == 0).any(axis=1)
        _checks.refuse(repeated, block.corners, points, "it has degenerate cells with a node twice")
    cells = [_without_repeats(block, raw) for block in cells]
    facets = _by_shape([block for block in raw.blocks if block.dim == raw.dim - 1])
    lower = [label for block in raw.blocks if block.dim < raw.dim - 1 for label in block.groups]
    if lower:
        kinds = "points" if raw.dim == 2 else "points or curves"
        raw.notes.append(f"Groups of {kinds} were left aside: {_listed(lower)}.")

    dented = any(_has_dents(block, points) for block in cells)
    if len(cells) > 1 or cells[0].shape in ("prism", "pyramid") or dented:
        before = " and ".join(f"{len(b.corners)} {SHAPES[b.shape].plural}" for b in cells)
        check_cells(sum(len(b.corners) * PIECES.get(b.shape, 1) for b in cells), "it splits into")
        cells = _by_shape([split(block, points, raw.dim) for block in cells])
        facets = _by_shape([split(block, points, raw.dim) for block in facets])
        after = f"{len(cells[0].corners)} {SHAPES[cells[0].shape].plural}"
        reason = ", since some are not convex" if dented else ""
        raw.warn(f"The {before} were split into {after}{reason}.")
    return cells[0], facets


def _by_shape(blocks: list[Block]) -> list[Block]:
    """The same elements and groups, in one block a shape."""
    joined = []
    for shape in SHAPES:
        alike = [block for block in blocks if block.shape == shape]
        rows, offset = defaultdict(list), 0
        for block in alike:
            for label, members in block.groups.items():
                rows[label].append(members + offset)
            offset += len(block.corners)
        if alike:
            groups = {label: np.concatenate(parts) for label, parts in rows.items()}
            corners = np.vstack([block.corners for block in alike])
            joined.append(Block(shape, corners, groups, joined_data(alike)))
    return joined


def _without_repeats(block: Block, raw: RawMesh) -> Block:
    """Some formats put a cell in several groups by listing it several times."""
    _, first, inverse = np.unique(set_keys(block.corners), return_index=True, return_inverse=True)
    if len(first) == len(inverse):
        return block
    raw.notes.append(
        f"{len(inverse) - len(first)} {SHAPES[block.shape].plural} were repeats of others; "
        "each cell is kept once, in all its groups."
    )
    kept = np.sort(first)
    new_row = np.searchsorted(kept, first)[inverse]
    groups = {label: new_row[rows] for label, rows in block.groups.items()}
    return Block(block.shape, block.corners[kept], groups, merged_data(block.data, new_row, raw))


def _has_dents(block: Block, points: Points) -> bool:
    """Whether some quadrilaterals are not convex. Those that cross themselves are refused."""
    if block.shape != "quadrilateral":
        return False
    quality = diagonal_quality(points[block.corners])
    problem = "it has degenerate cells, twisted or of zero area"
    _checks.refuse(quality.max(axis=1) <= 0, block.corners, points, problem)
    return bool((quality.min(axis=1) < -1e-9 * quality.max(axis=1)).any())


def _find_facets(
    raw: RawMesh, points: Points, block: Block, cells: Indices, facet_blocks: list[Block]
) -> Groups:
    """Pair up the sides of the cells, and find the boundary and each group's facets among them."""
    local = reference_facets(block.shape)
    sides = cells[:, local].reshape(-1, local.shape[1])
    fitting = [b for b in facet_blocks if b.corners.shape[1] == local.shape[1]]
    keys = set_keys(np.vstack([sides, *(b.corners for b in fitting)]))
    order = np.argsort(keys[: len(sides)])
    ordered = keys[order]
    shared = ordered[1:] == ordered[:-1]
    if (branching := shared[1:] & shared[:-1]).any():
        problem = "it has facets that more than two cells share"
        _checks.refuse(branching, sides[order[2:]], points, problem)
    pairs = np.column_stack([order[:-1][shared], order[1:][shared]])
    _checks.check_overlap(block.shape, points, cells, pairs)
    twin = np.arange(len(sides))
    twin[pairs] = pairs[:, ::-1]
    exterior = np.flatnonzero(twin == np.arange(len(sides)))

    facets: dict[Label, Indices] = {}
    stray = [label for b in facet_blocks if all(b is not f for f in fitting) for label in b.groups]
    for listed in fitting:
        wanted = keys[len(sides) :]
        found = np.minimum(np.searchsorted(ordered, wanted), len(sides) - 1)
        matches = ordered[found] == wanted
        for label, rows in listed.groups.items():
            side = order[found[rows[matches[rows]]]]
            facets[label] = np.union1d(side, twin[side])
            if not matches[rows].all():
                stray.append(label)
        if not matches.all() and not stray:
            raw.warn(f"{(~matches).sum()} elements that are no facet of a cell were left aside.")
    if stray:
        raw.warn(f"Elements that are no facet of a cell were left out of {_listed(stray)}.")
    facets = {label: members for label, members in facets.items() if len(members)}
    facets |= _spanned_by_node_sets(raw, facets, sides[exterior], exterior)

    boundary = {"all": exterior} | _extremes(points, cells, sides[exterior], exterior)
    members = {label: _distinct(rows) for label, rows in block.groups.items() if len(rows)}
    whole = [facets[label] for label in raw.periodic_groups if label in facets]
    periodic = np.intersect1d(
        exterior, np.hstack([exterior[_paired(raw, sides[exterior])], *whole])
    )
    if len(periodic):
        raw.notes.append("The file pairs sides as periodic. The solvers do not join them.")
    return Groups(members, facets, boundary, periodic)


def _paired(raw: RawMesh, corners: Indices) -> Indices:
    """The rows of `corners` that the file's periodic pairs of nodes map to other rows."""
    if not raw.periodic:
        return np.zeros(0, dtype=np.int64)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs, count = np.vstack(raw.periodic), len(raw.points)
    pairs = pairs[((pairs >= 0) & (pairs < count)).all(axis=1)]
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    unknowns = np.sort(connected_components(graph, directed=False)[1][corners], axis=1)
    # A facet that joins a node to its own image runs from one periodic side to the other.
    rows = np.flatnonzero(np.isin(corners, pairs).all(axis=1) & np.diff(unknowns).all(axis=1))
    _, alike, counts = np.unique(set_keys(unknowns[rows]), return_inverse=True, return_counts=True)
    return rows[counts[alike] > 1]


def _spanned_by_node_sets(
    raw: RawMesh, facets: dict[Label, Indices], corners: Indices, exterior: Indices
) -> dict[Label, Indices]:
    """Each node set as the boundary facets that have all their corners in it."""
    spanned, unused = {}, []
    for label, nodes in raw.node_sets.items():
        members = exterior[np.isin(corners, nodes).all(axis=1)]
        if len(members) and label not in facets:
            spanned[label] = members
            raw.notes.append(
                f"The node set {label} (size {len(np.unique(nodes))}) stands for the "
                f"{len(members)} boundary facets that it spans."
            )
        elif label not in facets:
            unused.append(f"{label} (size {len(np.unique(nodes))})")
    if unused:
        raw.notes.append(f"Node sets that span no facet were left aside: {', '.join(unused)}.")
    return spanned


def _extremes(
    points: Points, cells: Indices, corners: Indices, exterior: Indices
) -> dict[str, Indices]:
    """The boundary facets that lie in each face of the bounding box: xmin … zmax."""
    x = points[corners]
    used = points[_distinct(cells)]
    low, high = used.min(axis=0), used.max(axis=0)
    # Loose enough for points saved with few digits, tight enough for thin boundary layers.
    shortest = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).min(axis=1)
    found = {}
    for axis, letter in enumerate("xyz"):
        width = high[axis] - low[axis]
        if width > 1e-12 * (high - low).max():
            tolerance = np.minimum(1e-3 * shortest, 1e-5 * width)
            for end, level in (("min", low[axis]), ("max", high[axis])):
                found[letter + end] = exterior[abs(x[..., axis] - level).max(axis=1) <= tolerance]
    return found


def _listed(labels: list[Label]) -> str:
    return ", ".join(map(str, dict.fromkeys(labels)))
