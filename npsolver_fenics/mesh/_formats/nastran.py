"""Read Nastran bulk data: grid points in any coordinate system, elements, properties and sets."""

import re

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, Indices, Label, Points, RawMesh
from npsolver_fenics.mesh._formats import elements, frames
from npsolver_fenics.mesh._formats.cell_data import rows_by_value
from npsolver_fenics.mesh._formats.nastran_cards import Entry, bulk_data, reals
from npsolver_fenics.mesh._formats.numbering import Numbering, parse
from npsolver_fenics.mesh._source import Source

# Each element's shape, and the most nodes that it can have.
_ELEMENTS = {
    name: (shape, nodes)
    for shape, nodes, names in [
        ("interval", 2, "CROD CONROD CTUBE CBAR CBEAM CBEND"),
        ("triangle", 3, "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3"),
        ("triangle", 6, "CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6"),
        ("quadrilateral", 4, "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4"),
        ("quadrilateral", 8, "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8"),
        ("quadrilateral", 9, "CQUAD CQUAD9 CQUADX"),
        ("tetrahedron", 10, "CTETRA"),
        ("pyramid", 13, "CPYRAM CPYRA"),
        ("prism", 15, "CPENTA"),
        ("hexahedron", 20, "CHEXA"),
    ]
    for name in names.split()
}
_OTHER_ELEMENTS = re.compile(
    r"C(?!ORD|ONV|SET|LOAD|REEP)|RB[AE]|RROD|RSPLINE|RSSCON|RTRPLT|MPC$|GENEL|[BE]GRID|GRID[A-Z]"
    r"|BGSET|BCTSET|BCTABLE|TIE$"
)
# Other elements that fill an area or a volume, by what their names hold.
_OTHER_CELLS = {2: "QUAD|QD|TRI|TRM|TRB|TRP|TRAP|TRSH", 3: "HEX|TET|PENT|WEDGE|PYR"}
_NONE = np.zeros(0, dtype=np.int64)


def read_nastran(source: Source) -> RawMesh:
    entries, has_end = bulk_data(source)
    if "GRID" not in entries:
        raise ValueError("it is cut short or not a Nastran mesh: it has no GRID entries")
    grid = _Grid(entries)
    raw = RawMesh(grid.points())
    numbers, used = [_NONE], []
    for name in (name for name in entries if name in _ELEMENTS):
        number, properties, nodes = _elements(name, entries[name])
        shape, corners = _ELEMENTS[name][0], SHAPES[_ELEMENTS[name][0]].corners
        groups = {Label(None, tag): rows for tag, rows in rows_by_value(properties) if tag >= 0}
        # A node in the middle of an edge may be left out.
        nodes = np.where(nodes == 0, nodes[:, :1] * (np.arange(nodes.shape[1]) >= corners), nodes)
        curved = (nodes[:, corners:] != nodes[:, :1]).any()
        used.append(grid.numbering.nodes_of(number, nodes if curved else nodes[:, :corners]))
        raw.add(shape, used[-1], groups)
        numbers.append(number)
        if re.search("AX|ADX", name):
            raw.warn("Axisymmetric elements were read as plane cells.")
    others = [name for name in entries if name not in _ELEMENTS and _OTHER_ELEMENTS.match(name)]
    if others:
        counts = ", ".join(f"{len(entries[name])} {name}" for name in others)
        cells = "|".join(words for dim, words in _OTHER_CELLS.items() if dim >= raw.dim)
        if not raw.blocks or any(re.match(f"C.*({cells})", name) for name in others):
            raise ValueError(f"it has elements of kinds that are not supported: {counts}")
        raw.warn(f"These elements and constraints were left aside, and conduct nothing: {counts}.")
    elements.warn_of_wires(raw)
    elements.warn_of_thicknesses(raw, _thicknesses(raw, entries))
    _add_sets(raw, entries, grid.numbering, Numbering(np.concatenate(numbers)))
    if not has_end:
        elements.warn_of_spare_nodes(raw, used)
    return raw


def _elements(name: str, rows: list[Entry]) -> tuple[Indices, Indices, Indices]:
    """The numbers, properties (-1 if blank) and nodes (0 if blank) of the elements of one kind."""
    count, first = _ELEMENTS[name][1], 1 if name == "CONROD" else 2
    width = min(count, max(map(len, rows)) - first)
    width = max(width, 6 if name == "CTRIAX6" else SHAPES[_ELEMENTS[name][0]].corners)
    words = [word or "0" for row in rows for word in (row + [""] * 20)[first : first + width]]
    nodes = parse(words, int, name).reshape(-1, width)
    if name == "CTRIAX6":  # it goes round its corners and edges in turn
        nodes = nodes[:, [0, 2, 4, 1, 3, 5]]
    properties = [row[1] if first == 2 and row[1] else "-1" for row in rows]
    return parse([row[0] for row in rows], int, name), parse(properties, int, name), nodes


def _thicknesses(raw: RawMesh, entries: dict[str, list[Entry]]) -> set[float]:
    """The thicknesses of those properties that 2D elements use."""
    used = {str(label.tag) for block in raw.blocks if block.dim == 2 for label in block.groups}
    rows = [row for name in ("PSHELL", "PPLANE") for row in entries.get(name, [])]
    return set(reals([row[2] for row in rows if row[0] in used and row[2]], "PSHELL").tolist())


class _Grid:
    """The grid points, and the coordinate systems, which may rest on each other and on points."""

    def __init__(self, entries: dict[str, list[Entry]]) -> None:
        rows = [row + [""] * 4 for row in entries["GRID"]]
        default = entries.get("GRDSET", [["", ""]])[0][1] or "0"
        numbers = parse([row[0] for row in rows], int, "GRID")
        self.numbering = Numbering(numbers)
        self._system = parse([row[1] or default for row in rows], int, "GRID")
        self._x = reals([word for row in rows for word in row[2:5]], "GRID").reshape(-1, 3)
        moved = (abs(self._x - self._x[self.numbering.rows(numbers)]) > 0).any(axis=1)
        if moved.any():
            raise ValueError(f"it defines GRID {numbers[moved.argmax()]} twice, in two places")
        self._definitions: dict[int, tuple[str, Entry]] = {}
        for name in filter(re.compile("CORD").match, entries):
            for row in entries[name]:
                for entry in (row[:4], row[4:8]) if name.startswith("CORD1") else [row]:
                    if any(entry):
                        self._definitions[int(parse(entry[:1], int, name)[0])] = name, entry
        self._frames: dict[int, frames.Frame | None] = {}

    def points(self) -> Points:
        x = np.empty_like(self._x)
        for system, rows in rows_by_value(self._system):
            x[rows] = self._to_basic(self._x[rows], system)
        return x

    def _to_basic(self, x: Points, system: int) -> Points:
        if system == 0:
            return x
        if system not in self._definitions:
            raise ValueError(f"it uses the coordinate system {system}, which it does not define")
        name, entry = self._definitions[system]
        if not re.fullmatch("CORD[12][RCS]", name):
            raise ValueError(f"its coordinate system {system} is a {name}, which is not supported")
        if system not in self._frames:
            self._frames[system] = None
            self._frames[system] = self._frame(name, entry)
        if (frame := self._frames[system]) is None:
            raise ValueError(f"its coordinate system {system} is defined in terms of itself")
        if name[-1] == "C":
            x = frames.from_cylindrical(*x.T)
        elif name[-1] == "S":  # the first angle is measured from the z axis
            x = frames.from_spherical(x[:, 0], x[:, 2], 90 - x[:, 1])
        return frame.to_global(x)

    def _frame(self, name: str, entry: Entry) -> frames.Frame:
        """Three points are the origin, a point on the z axis and one in the xz plane."""
        title = f"{name} {entry[0]}"
        if name.startswith("CORD2"):
            x = reals((entry + [""] * 8)[2:11], title).reshape(3, 3)
            a, b, c = self._to_basic(x, int(parse([entry[1] or "0"], int, title)[0]))
        else:
            rows = self.numbering.rows(parse(entry[1:4], int, title))
            if (rows < 0).any():
                raise ValueError(f"{title} rests on a grid point that it does not define")
            a, b, c = (self._to_basic(self._x[[r]], int(self._system[r]))[0] for r in rows)
        return frames.Frame(a, frames.frame_along(a, b - a, c - a, title).axes[[1, 2, 0]])


def _add_sets(
    raw: RawMesh, entries: dict[str, list[Entry]], nodes: Numbering, cells: Numbering
) -> None:
    """SET1, SET3 and SET as groups named "set:number". SET1 does not say what it lists."""
    blocks = list(raw.blocks)
    for name, row in ((n, row) for n in ("SET1", "SET3", "SET") for row in entries.get(n, [])):
        kind, words = ("", row[1:]) if name == "SET1" else (row[1], row[2:])
        words = [word for word in words if word not in ("", "LIST", "SKIN")]
        label = Label(f"set:{row[0]}", None)
        if kind not in ("", "GRID", "ELEM", "PROP") or not all(
            word.isdecimal() or word == "THRU" for word in words
        ):
            raw.warn(f"{name} {row[0]} is no plain list of points or elements, and was left aside.")
            continue
        if kind == "PROP":
            tags = np.array([k.tag or 0 for b in blocks for k in b.groups if k.name is None], int)
            chosen = {Label(None, int(t)) for t in tags[_members(words, Numbering(tags), name)[0]]}
            for block in blocks:
                if rows := [block.groups[key] for key in chosen & block.groups.keys()]:
                    block.groups[label] = np.concatenate(rows)
            continue
        found = {"GRID": _members(words, nodes, name), "ELEM": _members(words, cells, name)}
        kinds = [kind] if kind else [k for k, (rows, whole) in found.items() if whole and len(rows)]
        if not kinds or not found[kinds[0]][1]:
            raw.warn(f"{name} {row[0]} lists numbers that are not in the mesh.")
        if "GRID" in kinds:
            raw.node_sets[label] = found["GRID"][0]
        if "ELEM" in kinds:
            elements.add_group(blocks, label, found["ELEM"][0])


def _members(words: list[str], numbering: Numbering, name: str) -> tuple[Indices, bool]:
    """The rows of a list such as 1 4 THRU 9, and whether all that it names singly exist."""
    text = " ".join(words)
    spans = re.compile(r"(\d+) THRU (\d+)")
    ends = [parse(pair, int, name).clip(max=2**62).tolist() for pair in spans.findall(text)]
    rows = numbering.rows(parse(spans.sub("", text).split(), int, name))
    ranges = [numbering.within(range(min(pair), max(pair) + 1)) for pair in ends]
    return np.concatenate([rows[rows >= 0], *ranges]), bool((rows >= 0).all())
