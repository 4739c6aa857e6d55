"""Read XDMF: a mesh, whole or as a spatial collection of pieces, and further grids of its tags."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, Indices, Label, Points, RawMesh
from npsolver_fenics.mesh._formats.array_files import ArrayFiles
from npsolver_fenics.mesh._formats.cell_data import (
    SYMMETRIC_IN_XDMF,
    add_arrays,
    add_groups,
    holds_tags,
)
from npsolver_fenics.mesh._formats.xdmf_cells import Cells, lattice, read_cells, read_points
from npsolver_fenics.mesh._formats.xdmf_items import Items
from npsolver_fenics.mesh._formats.xdmf_tree import Tree, option
from npsolver_fenics.mesh._limits import check_cells
from npsolver_fenics.mesh._source import Source
from npsolver_fenics.mesh._tag_files import add_tags

_DEEPEST = 20


@dataclass
class _Grid:
    """A uniform grid. Fields and sets of cells go by the cells' numbers in it.

    `tags` names the fields that may make groups.
    """

    name: str
    points: Points
    cells: Cells
    structured: bool = False
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    tags: set[str] = field(default_factory=set)
    cell_sets: dict[str, Indices] = field(default_factory=dict)
    node_sets: dict[str, Indices] = field(default_factory=dict)
    tag_names: dict[tuple[int, int], str] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return max((SHAPES[shape].dim for shape, _, _ in self.cells), default=0)

    @property
    def count(self) -> int:
        return max((int(numbers.max()) + 1 for _, _, numbers in self.cells), default=0)


def read_xdmf(source: Source, points: Points | None = None) -> RawMesh:
    """Read a file's grids; those with no geometry of their own use the first's, or `points`."""
    tree = Tree(source)
    with ArrayFiles(source.budget) as files:
        reader = _Reader(tree, Items(tree, files), points)
        meshes = []
        for grid in reader.grids_in(tree.root, 0):
            pieces = [piece for piece in reader.pieces(grid, 0) if piece.cells]
            for dim in sorted({piece.dim for piece in pieces}, reverse=True):
                name = option(grid, "Name", default="grid")
                meshes.append((name, [piece for piece in pieces if piece.dim == dim]))
    if not meshes:
        raise ValueError("it has no grid with a list of cells")
    parts = [(name, _joined(pieces)) for name, pieces in meshes]
    raw = max((p for _, p in parts), key=lambda p: (p.dim, sum(len(b.corners) for b in p.blocks)))
    for name, part in parts:
        if part is not raw:
            try:
                add_tags(raw, part, name)
            except ValueError as error:
                advice = "if its grids are pieces of one mesh, put them in a spatial collection"
                raise ValueError(f"the grid {error}: {advice}") from None
    raw.notes += reader.notes
    for warning in reader.warnings:
        raw.warn(warning)
    return raw


class _Reader:
    def __init__(self, tree: Tree, items: Items, points: Points | None) -> None:
        self._tree, self._items, self._points = tree, items, points
        self._geometries: dict[Element, Points] = {}
        self._topologies: dict[Element, Points] = {}  # each with the points of its first grid
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def grids_in(self, parent: Element, depth: int) -> Iterator[Element]:
        """The outermost grids, also those of included files."""
        if depth > _DEEPEST:
            raise ValueError("its grids contain each other")
        for child in self._tree.children(parent, "Xdmf", "Domain", "Grid"):
            yield from [child] if child.tag == "Grid" else self.grids_in(child, depth + 1)

    def pieces(self, element: Element, depth: int) -> Iterator[_Grid]:
        """The uniform grids that make up a grid, at its first time."""
        kind, name = option(element, "GridType").lower(), option(element, "Name", default="grid")
        inner = self.grids_in(element, depth)
        if kind == "subset":
            for whole in (g for other in inner for g in self.pieces(other, depth + 1)):
                yield self._with_data(element, self._subset(element, whole), False)
        elif (topology := next(self._tree.children(element, "Topology"), None)) is not None:
            borrowed = topology in self._topologies
            grid = self._with_data(element, self._uniform(element, topology, name), borrowed)
            first = self._topologies.setdefault(topology, grid.points)
            if not (grid.tags or grid.cell_sets or grid.node_sets):
                grid.points = first  # results may lie on a deformed copy of the mesh
            if grid.fields or grid.cell_sets or grid.node_sets or not borrowed:
                yield grid
        else:
            temporal = option(element, "CollectionType").lower() == "temporal"
            if temporal and any(
                later.findall(".//Geometry") for later in element.findall("Grid")[1:]
            ):
                self.notes.append(f"Of the meshes in the time series {name!r}, the first was read.")
            elif temporal and any(
                option(attribute, "Center").lower() == "cell"
                for later in element.findall("Grid")[1:2]
                for attribute in later.findall("Attribute")
            ):
                self.notes.append(f"Of the cell data in the series {name!r}, the first were read.")
            for other in islice(inner, 1 if temporal else None):
                yield from self.pieces(other, depth + 1)

    def _uniform(self, element: Element, topology: Element, name: str) -> _Grid:
        geometry, counts = next(self._tree.children(element, "Geometry"), None), lattice(topology)
        if geometry is not None and self._items.within(geometry):
            if geometry not in self._geometries:
                self._geometries[geometry] = read_points(geometry, counts, self._items)
            points = self._geometries[geometry]
        elif (first := [*self._geometries.values(), self._points][0]) is not None:
            points = first
        else:
            raise ValueError("it has no points: name the mesh's file, and pass this one as tags")
        grid = _Grid(name, points, read_cells(topology, len(points), self._items), bool(counts))
        if any(nodes.min() < 0 or nodes.max() >= len(points) for _, nodes, _ in grid.cells):
            raise ValueError(
                f"the cells of its grid {name!r} refer to nodes outside 0 to {len(points) - 1}: "
                "if they count from 1, its Topology needs BaseOffset"
            )
        return grid

    def _subset(self, element: Element, whole: _Grid) -> _Grid:
        name, given = option(element, "Name", default="subset"), self._items.within(element)
        chosen = np.arange(whole.count)
        if given and option(element, "Section").lower() != "all":
            chosen = self._members(given[0], whole.count, name)
        new = np.full(whole.count, -1)
        new[chosen] = np.arange(len(chosen))
        cells = [(s, x[new[n] >= 0], new[n][new[n] >= 0]) for s, x, n in whole.cells]
        kept = [block for block in cells if len(block[2])]
        return _Grid(name, whole.points, kept, cell_sets={name: np.arange(len(chosen))})

    def _with_data(self, element: Element, grid: _Grid, holds_results: bool) -> _Grid:
        for attribute in self._tree.children(element, "Attribute"):
            name, centre = option(attribute, "Name"), option(attribute, "Center").lower()
            if centre in ("face", "edge"):
                self.warnings.append(
                    f"The attribute {name!r} was left aside: XDMF gives no order to faces or edges."
                )
            elif centre in ("cell", "grid") and (items := self._items.within(attribute)):
                self._add_field(grid, attribute, items[0], holds_results)
        for chosen in self._tree.children(element, "Set"):
            name, kind = option(chosen, "Name", default="set"), option(chosen, "SetType", "Type")
            items = self._items.within(chosen)
            if kind.lower() == "cell" and items:
                grid.cell_sets[name] = self._members(items[0], grid.count, name)
            elif kind.lower() in ("node", "") and items:
                grid.node_sets[name] = self._members(items[0], len(grid.points), name)
            else:
                self.warnings.append(f"The set {name!r} of type {kind} was left aside.")
        for information in self._tree.children(element, "Information"):
            grid.tag_names |= _tag_names(information.text or "")
        return grid

    def _add_field(
        self, grid: _Grid, attribute: Element, item: Element, holds_results: bool
    ) -> None:
        """Add an attribute of the cells. Only one that may hold tags has to be sound."""
        name, kind = option(attribute, "Name"), option(attribute, "AttributeType", "Type").lower()
        in_hdf5 = self._items.holds_reals_in_hdf5(item)
        whole = not in_hdf5 and "int" in option(item, "NumberType", "DataType").lower()
        may_tag = kind in ("", "scalar", "globalid") and (
            whole if holds_results else holds_tags(name) or not in_hdf5
        )
        try:
            values = self._items.read(item).ravel()
            if option(attribute, "Center").lower() == "grid" and len(values) != grid.count:
                values = np.tile(values, grid.count)
            if grid.count and len(values) % grid.count:
                raise ValueError(
                    f"its attribute {name!r} has {len(values)} values for {grid.count} cells"
                )
        except ValueError as error:
            if may_tag:
                raise
            self.warnings.append(f"The attribute {name!r} was left aside: {error}.")
            return
        if grid.count and values.size:
            rows = values.reshape(grid.count, -1)
            symmetric = kind == "tensor6" and rows.shape[1] == 6
            grid.fields[name] = rows[:, SYMMETRIC_IN_XDMF] if symmetric else rows
            grid.tags |= {name} if may_tag else set()

    def _members(self, item: Element, count: int, name: str) -> Indices:
        members = self._items.integers(item, f"the set {name!r}").ravel()
        if ((members < 0) | (members >= count)).any():
            raise ValueError(f"the set {name!r} has numbers outside 0 to {count - 1}")
        return members


def _tag_names(text: str) -> dict[tuple[int, int], str]:
    """meshio keeps the names of tags as XML within an Information."""
    try:
        entries = ElementTree.fromstring(text)
        return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in entries}
    except (ElementTree.ParseError, KeyError, ValueError):
        return {}  # it is free text, and other writers put other things there


def _joined(pieces: list[_Grid]) -> RawMesh:
    """One mesh of all the pieces, each of which is also a group if there are several."""
    check_cells(sum(piece.count for piece in pieces))
    points, numbers = _shared_points(pieces)
    raw = RawMesh(points)
    if len(pieces) > 1:
        raw.notes.append(f"{len(pieces)} pieces were joined at the nodes that they have in common.")
        pieces = [replace(p, cell_sets={p.name: np.arange(p.count)} | p.cell_sets) for p in pieces]
    fields: dict[str, list[np.ndarray]] = {name: [] for piece in pieces for name in piece.fields}
    for piece, new in zip(pieces, numbers, strict=True):
        for shape, nodes, cells in piece.cells:
            sets = {n: np.flatnonzero(np.isin(cells, s)) for n, s in piece.cell_sets.items()}
            raw.add(shape, new[nodes], {Label(n, None): s for n, s in sets.items() if len(s)})
            for name, arrays in fields.items():
                arrays.append(piece.fields[name][cells] if name in piece.fields else np.zeros(0))
        for name, nodes in piece.node_sets.items():
            known = raw.node_sets.get(Label(name, None), nodes[:0])
            raw.node_sets[Label(name, None)] = np.union1d(known, new[nodes])
    add_arrays(raw, fields)
    tags = {name: arrays for name, arrays in fields.items() if any(name in p.tags for p in pieces)}
    add_groups(raw, tags, {key: n for piece in pieces for key, n in piece.tag_names.items()})
    return raw


def _spacing(piece: _Grid) -> float:
    """The shortest edge of a structured grid."""
    x = piece.points[piece.cells[0][1]]
    edges = x[:, [1, 3, 4][: piece.dim]] - x[:, :1]
    return float(np.linalg.norm(edges, axis=2).min())


def _shared_points(pieces: list[_Grid]) -> tuple[Points, list[Indices]]:
    """All points, and the new numbers of each piece's. Those in one place in two pieces are one."""
    first = pieces[0].points
    if all(piece.points is first or np.array_equal(piece.points, first) for piece in pieces):
        return first, len(pieces) * [np.arange(len(first))]
    from scipy.spatial import KDTree

    points = np.vstack([np.pad(p.points, ((0, 0), (0, 3 - p.points.shape[1]))) for p in pieces])
    if not (abs(points) < 1e100).all():
        raise ValueError("some of its points have coordinates that are NaN or infinite")
    owner = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    reach = 1e-12 * float(np.ptp(points, axis=0).max())
    if all(piece.structured for piece in pieces):
        # Blocks that give an origin and a spacing meet only to the digits of those.
        rounding = 1e-6 * float(abs(points).max())
        reach = max(reach, min(rounding, 1e-3 * min(map(_spacing, pieces))))
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    pairs = pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]]]
    new = np.arange(len(points))
    np.minimum.at(new, pairs[:, 1], pairs[:, 0])
    return points, np.split(new[new], np.flatnonzero(np.diff(owner)) + 1)
