"""Hold meshio's readers to what a file says it has, since several skip cells without a word."""

import math
import re
from pathlib import Path

from npsolver_fenics.mesh._arrays import RawMesh
from npsolver_fenics.mesh._formats.array_files import ArrayFiles
from npsolver_fenics.mesh._formats.elements import lost_elements, unsupported
from npsolver_fenics.mesh._limits import Budget

_MEDIT_SHAPES = "Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexahedra"
MEDIT_CELLS = rf"(?:{_MEDIT_SHAPES})[PQ]\d|Polygons|Polyhedra"  # those that meshio does not read
# Where a file says how many cells it has, or how many points along each axis.
_COUNTS = {
    "vtk": rb"\n(?:CELL_TYPES\s+(\d+)|DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+))",
    "vtu": rb"NumberOfCells\s*=\s*[\"']\s*(\d+)",
    "medit": rb"(?m)^\s*(?:%s)\s+(\d+)" % _MEDIT_SHAPES.encode(),
    "ply": rb"element face\s+(\d+)",
    "off": rb"OFF\s+\d+\s+(\d+)",
    "tecplot": rb"\bE(?:LEMENTS)?\s*=\s*(\d+)",
    "netgen": rb"(?:volume|surface)elements\w*\s+(\d+)",
    "dolfin-xml": rb"<cells\s+size\s*=\s*[\"'](\d+)",
}
# What begins each element, in formats that state no count or whose count meshio trusts.
_ELEMENTS = {
    "flac3d": rb"(?im)^[ \t]*(?:Z|ZONE|F|FACE)[ \t]+[A-Z]\d",
    "dolfin-xml": rb"<(?:triangle|tetrahedron)\s",
}
# Cells that meshio would fail on without naming them.
_UNKNOWN = {
    "medit": rb"(?m)^\s*(%s)\s+[1-9]" % MEDIT_CELLS.encode(),
    "tecplot": rb"(?i)=\s*(FEPOLY(?:GON|HEDRON))",
}
_TECPLOT_ZONE = re.compile(rb"(?im)^[ \t]*ZONE\b.*(?:\n[ \t]*[A-Z,].*)*")
_TECPLOT_DIMENSIONS = {b"LINESEG": 1, b"TRIANGLE": 2, b"QUADRILATERAL": 2}
_CGNS_MAIN, _CGNS_LAST_FACE = "Base/Zone1/GridElements", 9  # types up to 9 have no volume
_BOOKKEEPING = ("GridLocation", "PointList", "PointRange", "Rind", "GLOBAL_ID")  # in CGNS and H5M


def promised_cells(data: bytes, format_name: str) -> int:
    """The largest count of cells in a file's headers."""
    return max(_counts(data, format_name), default=0)


def check_parts(path: Path, data: bytes, format_name: str, budget: Budget) -> list[str]:
    """Refuse a file with cells that meshio will not read; return remarks on its other parts."""
    if unknown := re.search(_UNKNOWN.get(format_name, b"(?!)"), data):
        raise unsupported(unknown[1].decode())
    if format_name == "tecplot":
        return _check_zones(data)
    return _check_sections(path, budget) if format_name == "cgns" else []


def unread_arrays(path: Path, data: bytes, format_name: str, budget: Budget) -> list[str]:
    """The names of the arrays on the cells that meshio passes over."""
    if format_name == "mdpa":
        names = re.findall(rb"(?m)^[ \t]*Begin[ \t]+ElementalData[ \t]+(\S+)", data)
        return [name.decode(errors="replace") for name in names]
    if format_name not in ("cgns", "h5m"):
        return []
    with ArrayFiles(budget) as files:
        paths = [name.removesuffix("/ data").rpartition("/") for name in files.paths(path)]
        homes = {
            home
            for home, _, name in paths
            if re.fullmatch("tstt/elements/.*/tags", home)
            or (
                name == "GridLocation"
                and files.read(path, f"{home}/{name}/ data").tobytes().startswith(b"CellCenter")
            )
        }
    return [name for home, _, name in paths if home in homes and name not in _BOOKKEEPING]


def check_read(raw: RawMesh, data: bytes, format_name: str, promised: int) -> None:
    """Refuse a file that has more elements than were read."""
    read, listed = raw.count(), len(re.findall(_ELEMENTS.get(format_name, b"(?!)"), data))
    if format_name == "dolfin-xml":  # meshio makes room for the count, and leaves it unfilled
        read = listed
    elif format_name == "tecplot":
        promised = sum(_counts(data, format_name)[:1])
    elif format_name in ("medit", "netgen"):
        promised = sum(_counts(data, format_name))
    elif format_name == "permas" and len(re.findall(rb"(?im)^\$ELEM", data)) > len(raw.blocks):
        raise ValueError("some of its $ELEMENT sections are empty, or have a shortened keyword")
    if read < (stated := max(promised, listed)):
        raise lost_elements(read, stated)


def _counts(data: bytes, format_name: str) -> list[int]:
    counts = []
    for match in re.finditer(_COUNTS.get(format_name, b"(?!)"), data):
        sizes = [int(size[:40]) for size in match.groups() if size]
        counts.append(sizes[0] if len(sizes) == 1 else math.prod(max(n - 1, 1) for n in sizes))
    return counts


def _check_zones(data: bytes) -> list[str]:
    """meshio reads one Tecplot zone. Others may be its boundary, or itself at another time."""

    def dimension(header: bytes) -> int:
        kind = re.search(rb"\b(?:ET\s*=\s*|ZONETYPE\s*=\s*FE)(\w+)", header)
        return _TECPLOT_DIMENSIONS.get(kind[1], 3) if kind else 3

    def time(header: bytes) -> list[bytes]:
        return re.findall(rb"SOLUTIONTIME\s*=\s*([^\s,]+)", header)

    zones = [header.upper() for header in _TECPLOT_ZONE.findall(data)]
    for zone in zones[1:]:
        same_cells = re.search(rb"CONNECTIVITYSHAREZONE|FECONNECT", zone)
        if (
            dimension(zone) >= dimension(zones[0])
            and time(zone) == time(zones[0])
            and not same_cells
        ):
            raise ValueError(f"it has its cells in several zones, {len(zones)} in all: merge them")
    return [f"Of the file's {len(zones)} zones, only the first was read."] * (len(zones) > 1)


def _check_sections(path: Path, budget: Budget) -> list[str]:
    """meshio reads one section of one CGNS zone. Others may hold its boundary."""
    with ArrayFiles(budget) as files:
        paths, end = files.paths(path), "/ElementRange/ data"
        sections = [name.removesuffix(end) for name in paths if name.endswith(end)]
        others = [name for name in sections if name != _CGNS_MAIN and _CGNS_MAIN in sections]
        for name in others:
            typed = f"{name}/ data" in paths
            if not typed or files.read(path, f"{name}/ data").ravel()[0] > _CGNS_LAST_FACE:
                raise ValueError(
                    f"meshio would skip the cells of its section {name}: save it as .msh, XDMF or "
                    "Exodus"
                )
    return [f"Sections of faces or edges were left aside: {', '.join(others)}."] * bool(others)
