"""Groups and cell data that are stored apart from their mesh, in another grid or another file."""

import re
from pathlib import Path

import numpy as np

from npsolver_fenics.mesh._arrays import Block, Indices, Label, Points, RawMesh, set_keys

_TAG_WORDS = re.compile(
    r"(mesh|facet|face|cell|line|edge|boundary|boundarie|surface|triangle|subdomain|domain"
    r"|material|region|physical|tag|marker|function|mt|mf|ft|ct|cf|bc|s)+"
)


def companions(path: Path) -> list[Path]:
    """XDMF files beside `path` whose names differ from its own only by words such as "facets"."""
    files = [f for f in sorted(path.parent.iterdir()) if f.suffix.lower() in (".xdmf", ".xmf")]
    own = set(_words(path))
    return [
        other
        for other in files
        if (extra := set(_words(other)) - own - {"mesh"})
        and _TAG_WORDS.fullmatch("".join(sorted(extra)))
        and (_extends(other, path) or not any(_extends(other, mesh) for mesh in files))
    ]


def add_tags(raw: RawMesh, tags: RawMesh, origin: str) -> None:
    """Add the groups and data of the grid or file `origin`, or raise and change nothing."""
    mismatch = ValueError(f"{origin!r} does not lie on the same points and cells as the mesh")
    if tags.dim > raw.dim:
        raise mismatch
    nodes = _same_nodes(raw.points, tags.points)
    facets, additions, arrays = [], [], []
    for block in tags.blocks:
        if block.corners.min() < 0 or block.corners.max() >= len(nodes):
            raise mismatch
        corners = nodes[block.corners]
        if (corners < 0).any():
            raise mismatch
        if block.dim < raw.dim:
            facets.append(Block(block.shape, corners, block.groups))
            continue
        found = np.zeros(len(corners), dtype=bool)
        for cells in (cells for cells in raw.blocks if cells.shape == block.shape):
            rows = _matching_rows(cells.corners, corners)
            found |= rows >= 0
            additions += [(cells, label, rows[members]) for label, members in block.groups.items()]
            arrays += [(cells, name, rows, values) for name, values in block.data.items()]
        if not found.all():
            raise mismatch

    # Two sets of tags may use one number for different things: the later is then named instead.
    taken = {(b.dim, label.tag) for b in raw.blocks for label in b.groups if label.tag is not None}
    clashes = {b.dim for b in tags.blocks for label in b.groups if (b.dim, label.tag) in taken}

    def distinct(dim: int, label: Label) -> Label:
        return Label(label.name or f"{origin}:{label.tag}", None) if dim in clashes else label

    for cells, label, rows in additions:
        label, rows = distinct(cells.dim, label), rows[rows >= 0]
        cells.groups[label] = np.union1d(cells.groups.get(label, rows), rows)
    known = {name for block in raw.blocks if block.dim == raw.dim for name in block.data}
    for cells, name, rows, values in arrays:
        blank = np.full((len(cells.corners), values.shape[1]), np.nan)
        held = cells.data.setdefault(f"{origin}:{name}" if name in known else name, blank)
        held[rows[rows >= 0]] = values[rows >= 0]
    for block in facets:
        block.groups = {distinct(block.dim, label): rows for label, rows in block.groups.items()}
    raw.blocks += facets
    for label, members in tags.node_sets.items():
        raw.node_sets.setdefault(label, nodes[members])
    raw.notes += [note for note in tags.notes if note not in raw.notes + tags.warnings]


def _extends(longer: Path, shorter: Path) -> bool:
    return set(_words(longer)) > set(_words(shorter))


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W_]+", path.stem.lower())


def _same_nodes(points: Points, others: Points) -> Indices:
    """For each of the other points, the number of the point in the same place, or -1."""
    if np.array_equal(points, others):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    points, others = (np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (points, others))
    if np.array_equal(points, others):
        return np.arange(len(points))
    if not (np.isfinite(points).all() and np.isfinite(others).all() and len(points)):
        return np.full(len(others), -1)
    distance, nearest = KDTree(points).query(others)
    return np.where(distance <= 1e-6 * np.ptp(points, axis=0).max(), nearest, -1)


def _matching_rows(rows: Indices, wanted: Indices) -> Indices:
    keys, wanted_keys = np.split(set_keys(np.vstack([rows, wanted])), [len(rows)])
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], wanted_keys).clip(max=len(rows) - 1)]
    return np.where(keys[found] == wanted_keys, found, -1)
