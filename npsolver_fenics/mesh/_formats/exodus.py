"""Read Exodus II: element blocks, side sets, node sets and element sets, by name and by ID."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, Block, Indices, Label, RawMesh
from npsolver_fenics.mesh._formats import elements
from npsolver_fenics.mesh._formats.array_files import ArrayFiles
from npsolver_fenics.mesh._formats.cell_data import add_arrays, add_cell_data, holds_tags
from npsolver_fenics.mesh._limits import Budget, check_cells

# Exodus tells types apart by their first three letters.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "ROD", "EDG"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    "TRI": "triangle",
    "TET": "tetrahedron",
    "PYR": "pyramid",
    "WED": "prism",
    "HEX": "hexahedron",
}
_SIDES: dict[str, list[elements.Side]] = elements.SIDES | {
    "tetrahedron": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)],
    "prism": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "hexahedron": [
        *((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3)),
        *((0, 3, 2, 1), (4, 5, 6, 7)),
    ],
}


def read_exodus(path: Path) -> RawMesh:
    with ArrayFiles(Budget()) as arrays:
        file = _File(arrays, path)
        raw, shells, numbers = _cells(file)
        blocks = list(raw.blocks)
        if raw.count() < (stated := arrays.dimension(path, "num_elem")):
            raise elements.lost_elements(raw.count(), stated)
        _add_attributes(raw, file, numbers)
        _add_variables(raw, file, numbers)
        for label, number in file.sets("els", "elem_els"):
            members = file.rows(f"elem_els{number}", sum(len(b.corners) for b in blocks))
            elements.add_group(blocks, _apart(label, "elemset", blocks, raw.dim), members)
        # Blocks of facets give way to side sets with the same ID.
        side_sets = list(file.sets("ss", "elem_ss"))
        for block in (block for block in blocks if block.dim < raw.dim):
            taken = {label.tag for label, _ in side_sets}
            block.groups = {
                _by_name(label, "block") if label.tag in taken else label: rows
                for label, rows in block.groups.items()
            }
        for label, number in side_sets:
            members = file.rows(f"elem_ss{number}", sum(len(b.corners) for b in blocks))
            _add_side_set(raw, blocks, shells, label, members, file.read(f"side_ss{number}"))
        for label, number in file.sets("ns", "node_ns"):
            if not label.name or all(label.name != other.name for other, _ in side_sets):
                label = _apart(label, "nodeset", raw.blocks, raw.dim - 1)
                raw.node_sets[label] = file.rows(f"node_ns{number}", len(raw.points))
    elements.warn_of_wires(raw)
    if file.names & {"fs_prop1", "es_prop1", "fa_prop1", "ed_prop1"}:
        raw.warn("Sets and blocks of faces or edges were left aside: save them as side sets.")
    if "el_blk_ids_global" in file.names:
        raw.warn("The file is one piece of a decomposed mesh: join the pieces first, with epu.")
    return raw


class _File:
    def __init__(self, arrays: ArrayFiles, path: Path) -> None:
        self.arrays, self.path = arrays, path
        self.names = set(arrays.names(path))

    def read(self, name: str, *block: slice) -> np.ndarray:
        if (values := self.arrays.read(self.path, name, block)).dtype.kind == "S":
            raise ValueError(f"its array {name} holds text in place of numbers")
        return values

    def rows(self, name: str, count: int) -> Indices:
        """An array of numbers from 1 to `count`, as rows."""
        rows = self.read(name).astype(np.int64) - 1
        if ((rows < 0) | (rows >= count)).any():
            raise ValueError(f"its array {name} has numbers outside 1 to {count}")
        return rows

    def strings(self, name: str) -> list[str]:
        rows = self.arrays.read(self.path, name) if name in self.names else np.zeros(0)
        return [r.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for r in rows]

    def sets(self, kind: str, array: str) -> Iterator[tuple[Label, int]]:
        """The name and ID of each block or set that is not empty, and its number in the file."""
        names = dict(enumerate(self.strings(f"{kind}_names"), 1))
        ids = self.read(f"{kind}_prop1").ravel().tolist() if f"{kind}_prop1" in self.names else []
        found = (re.fullmatch(rf"{array}([1-9]\d*)", name) for name in self.names)
        for number in sorted(int(match[1]) for match in found if match):
            tag = int(ids[number - 1]) if number <= len(ids) else number
            yield Label(names.get(number) or None, tag), number


def _cells(file: _File) -> tuple[RawMesh, list[bool], list[int]]:
    """The points and blocks, whether each block is of shells, and its number in the file."""
    if "coord" in file.names:
        points = file.read("coord").T
    elif "coordx" in file.names:
        axes = [file.read(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in file.names]
        points = np.column_stack(axes)
    else:
        raise ValueError("it is not an Exodus mesh: it has no array coord or coordx")
    if any(name.startswith(("ebepecnt", "facconn")) for name in file.names):
        raise ValueError("it has polygons or polyhedra (NSIDED, NFACED): split them into simplices")
    raw, shells, numbers = RawMesh(points), [], []
    listed = list(file.sets("eb", "connect"))
    check_cells(sum(sum(file.arrays.describe(file.path, f"connect{n}")[0][:1]) for _, n in listed))
    for label, number in listed:
        kind = file.arrays.attribute(file.path, f"connect{number}", "elem_type").upper()
        nodes = file.rows(f"connect{number}", len(points))
        shape = _SHAPES.get(kind[:3])
        if kind.startswith("SHE") and nodes.ndim == 2 and nodes.shape[1] in (2, 3, 6):
            shape = "triangle" if points.shape[-1] == 3 and nodes.shape[1] > 2 else "interval"
        if shape is None or nodes.ndim != 2 or nodes.shape[1] < SHAPES[shape].corners:
            raise ValueError(
                f"its block {label} has elements of type {kind}, which are not supported"
            )
        if len(nodes):
            raw.add(shape, nodes, {label: np.arange(len(nodes))})
            shells.append("SHELL" in kind or (shape == "triangle" and points.shape[-1] == 3))
            numbers.append(number)
    return raw, shells, numbers


def _add_attributes(raw: RawMesh, file: _File, numbers: list[int]) -> None:
    """The blocks' attributes as cell data. One without a name is called by its number."""
    fields: dict[str, list[np.ndarray]] = {}
    for index, (block, number) in enumerate(zip(raw.blocks, numbers, strict=True)):
        if f"attrib{number}" in file.names:
            names = dict(enumerate(file.strings(f"attrib_name{number}")))
            table = file.read(f"attrib{number}").reshape(len(block.corners), -1)
            for column, values in enumerate(table.T):
                name = names.get(column) or f"attribute{column + 1}"
                fields.setdefault(name, len(numbers) * [np.zeros(0)])[index] = values
    add_arrays(raw, fields)


def _add_variables(raw: RawMesh, file: _File, numbers: list[int]) -> None:
    """Element variables, at the first time, as cell data."""
    fields = {}
    for index, name in enumerate(file.strings("name_elem_var"), 1):
        arrays = [f"vals_elem_var{index}eb{number}" for number in numbers]
        values = [
            file.read(a, slice(1)).ravel() if a in file.names else np.zeros(0) for a in arrays
        ]
        if all(len(v) in (0, len(b.corners)) for v, b in zip(values, raw.blocks, strict=True)):
            fields[name] = values
    if any(map(holds_tags, fields)):  # a variable such as "material" gives the tags
        for block in raw.blocks:
            block.groups = {_by_name(label, "block"): rows for label, rows in block.groups.items()}
    add_cell_data(raw, fields)


def _add_side_set(
    raw: RawMesh,
    blocks: list[Block],
    shells: list[bool],
    label: Label,
    members: Indices,
    sides: Indices,
) -> None:
    if members.shape != sides.shape:
        raise ValueError(f"its side set {label} has {members.size} elements but {sides.size} sides")
    for side in np.unique(sides).astype(np.int64).tolist():
        for index, rows in elements.by_block(blocks, members[sides == side]):
            block = blocks[index]
            # The first two sides of a shell are its faces, and those of a beam are the beam.
            faces = 2 if shells[index] or block.dim == 1 else 0
            edges = _SIDES.get(block.shape, [])
            if not 1 <= side <= faces + len(edges):
                raise elements.no_such_side(block.shape, str(side), f"the side set {label}")
            if side > faces:
                elements.add_facets(raw, label, block.corners[rows][:, edges[side - faces - 1]])
            else:
                own = label
                if block.dim == raw.dim:
                    own = _by_name(label, "sideset")
                    raw.warn(f"Sides 1 and 2 of shells are faces: in {own} they stand for cells.")
                block.groups[own] = np.union1d(block.groups.get(own, rows), rows)


def _apart(label: Label, kind: str, blocks: list[Block], dim: int) -> Label:
    """Each kind of set has its own IDs: one that is taken among the groups of `dim` is dropped."""
    taken = any(label.tag == other.tag for b in blocks if b.dim == dim for other in b.groups)
    return _by_name(label, kind) if taken else label


def _by_name(label: Label, kind: str) -> Label:
    return Label(label.name or f"{kind}:{label.tag}", None)
