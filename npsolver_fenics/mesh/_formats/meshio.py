"""Read the formats that meshio knows, without its printing, exiting or silent omissions."""

import base64
import io
import lzma
import re
import subprocess
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from npsolver_fenics.mesh._arrays import Indices, Label, RawMesh
from npsolver_fenics.mesh._formats import meshio_counts
from npsolver_fenics.mesh._formats.cell_data import SYMMETRIC_IN_VTK, add_cell_data, warn_of_unread
from npsolver_fenics.mesh._formats.elements import unsupported, warn_of_spare_nodes
from npsolver_fenics.mesh._limits import Budget, TooLarge, check_cells
from npsolver_fenics.mesh._source import Source

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hexahedron": "hexahedron",
}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}
_BEYOND_MESHIO = r"cannot handle|'pixel'|not POLYDATA"
_OTHER_VTK = (
    "it has polygonal data, or cells such as voxels, pixels or strips, which are not supported: "
    "save it as .vtu of simplices (in ParaView: Tetrahedralize)"
)
_OTHER_VTK_FILES = rb"<VTKFile[^>]*\stype\s*=\s*[\"'](?!UnstructuredGrid)([A-Za-z]+)"
_VTK_ARRAY = rb"\nCELL_DATA\s+\d+\s+(SCALARS|VECTORS|TENSORS|FIELD\s+\S+\s+[1-9])"
_IN_HDF5 = ("cgns", "h5m", "hmf")
# These readers wait for ever at the end of a file that is cut short. Each takes an open file.
_WAIT_AT_END = {
    "ansys": "rb",
    "mdpa": "rb",
    "off": "r",
    "ply": "rb",
    "tecplot": "r",
}
# These would return the part before the cut, unless held to their last words or their own count.
_ENDINGS = {"stl": rb"end ?solid", "permas": rb"\$FIN"}
# meshio's own pattern for this takes exponential time to fail.
_POINT = rb"\s*+(?:[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:\s++|(?=[,)]))){3,4}+"
_TIN = re.compile(rb"\s*TIN\s*\((?:\s*\(\s*\((?:%s,){3}%s\)\s*\)\s*,?)*+\s*\)" % (_POINT, _POINT))


def formats() -> dict[str, str]:
    """meshio's format for each suffix that it reads."""
    import meshio

    known = meshio.extension_to_filetypes
    return {suffix: names[0] for suffix, names in known.items() if suffix != ".svg"}


def read_other(source: Source, format_name: str) -> RawMesh:
    data, suffix = source.data, source.suffix
    if format_name == "medit" and source.is_text:
        data, suffix = _plain_medit(data), ".mesh"
    elif format_name == "ugrid":
        suffix = "".join(source.path.suffixes[-2:])  # it names the byte order
    elif format_name == "wkt" and not _TIN.match(data):
        raise ValueError("it is cut short, damaged or not a wkt mesh: it is no TIN of triangles")
    elif format_name == "vtu":
        if other := re.search(_OTHER_VTK_FILES, data[:2000]):
            raise ValueError(
                f"it is a VTK file of type {other[1].decode()}, which is not supported: save it as "
                "one .vtu (in ParaView: Tetrahedralize, or Clean to Grid for pieces)"
            )
        if len(re.findall(rb"<Piece\b", data)) > 1:  # meshio would keep only the last
            raise ValueError("it has several pieces: merge them (in ParaView: Clean to Grid)")
        # meshio refuses version 2, which changed nothing that bears on the corners of cells.
        data = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d"', rb'\g<1>1.0"', data, count=1)
    elif format_name == "permas":  # meshio passes over a keyword that is indented
        data = re.sub(rb"(?m)^[ \t]+(?=[$!])", b"", data)
    if source.is_text and not re.search(_ENDINGS.get(format_name, b""), data[-500:], re.I):
        raise ValueError(f"it is cut short or not a {format_name} mesh: its end is missing")
    promised = meshio_counts.promised_cells(data, format_name)
    check_cells(promised, "it says that it has")
    if format_name == "vtu" and (points := re.search(rb"NumberOfPoints\s*=\s*.(\d+)", data)):
        Budget().spend(24 * int(points[1]), "its points take")
    copy = source.private_copy(suffix, data)
    remarks = _copy_other_parts(source, format_name)
    remarks += meshio_counts.check_parts(copy, data, format_name, source.budget)
    unread = meshio_counts.unread_arrays(copy, data, format_name, source.budget)
    if format_name in _IN_HDF5:
        copy, format_name = _converted_apart(copy, format_name), "vtu"
    mesh, printed = parse(copy, format_name, source.budget)
    _mend(mesh, format_name)
    raw = raw_mesh(mesh)
    meshio_counts.check_read(raw, data, format_name, promised)
    if format_name == "vtk" and not mesh.cell_data and re.search(_VTK_ARRAY, data):
        raw.warn("The cell data were left aside, as the file has polygons: save it as .vtu.")
    warn_of_unread(raw, "arrays", unread)
    if format_name in ("obj", "flac3d"):
        warn_of_spare_nodes(raw, [block.data for block in mesh.cells])
    for remark in remarks + ([f"meshio warns: {printed}"] if printed else []):
        raw.warn(remark)
    return raw


def _mend(mesh: Any, format_name: str) -> None:
    """Put what meshio's readers return in their own ways into the usual form."""
    if format_name in ("vtk", "vtu"):
        for name, arrays in mesh.cell_data.items():
            if all(np.shape(array)[1:] == (6,) for array in arrays):
                mesh.cell_data[name] = [array[:, SYMMETRIC_IN_VTK] for array in arrays]
    elif format_name == "flac3d":  # its sets count through all the blocks
        starts = np.cumsum([0, *map(len, mesh.cells)])
        for name, rows in mesh.cell_sets.items():
            mesh.cell_sets[name] = [part - start for part, start in zip(rows, starts, strict=False)]


def _converted_apart(path: Path, format_name: str) -> Path:
    """A VTU copy, made by a process in which h5py cannot meet the HDF5 library of DOLFINx."""
    seconds, copy = 10 + path.stat().st_size / 1e5, path.with_suffix(".vtu")
    script = (
        f"import meshio, signal, sys; signal.setitimer(signal.ITIMER_PROF, {seconds}); "
        f"meshio.{format_name}.read(sys.argv[1]).write(sys.argv[2], compression=None)"
    )
    child = subprocess.run([sys.executable, "-P", "-c", script, path, copy], capture_output=True)
    if child.returncode:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(
            f"meshio reads only a part of the {format_name} format, and not this file: save it as "
            f".msh, XDMF or Exodus ({last_words[:200]})"
        )
    return copy


def _plain_medit(data: bytes) -> bytes:
    """meshio wants each count on a line of its own, and would round version 1 to float32."""
    data = re.sub(rb"\n[ \t]*([A-Z][A-Za-z]+)[ \t]+(\d+)[ \t]*(?=\n)", rb"\n\1\n\2", data)
    return re.sub(rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", data, count=1)


def _copy_other_parts(source: Source, format_name: str) -> list[str]:
    """Copy the files that meshio looks for beside a mesh; return remarks on those it cannot use."""
    if format_name == "dolfin-xml":
        cells, facets = (
            source.path.with_name(f"{source.path.stem}_{kind}_region.xml")
            for kind in ("physical", "facet")
        )
        if cells.exists():
            source.private_copy("_physical_region.xml", cells.read_bytes())
        if facets.exists():
            return [f"{facets.name} was left aside: only legacy DOLFIN can place its tags."]
    return []


def parse(path: Path, format_name: str, budget: Budget) -> tuple[Any, str]:
    """The meshio.Mesh in a file, and whatever meshio printed on the way."""
    reader = import_module(f"meshio.{format_name.removesuffix('-xml')}").read
    output = io.StringIO()
    try:
        with redirect_stdout(output), redirect_stderr(output), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if format_name in _WAIT_AT_END:
                with _open_impatiently(path, _WAIT_AT_END[format_name]) as file:
                    mesh = reader(file)
            elif format_name == "vtu":
                with _base64_that_stops_at_padding(), _unpacking_within(budget):
                    mesh = reader(str(path))
            else:
                mesh = reader(str(path))
    except TooLarge:
        raise
    except ImportError as error:
        message = f"reading {format_name} files needs {error.name}: pip install {error.name}"
        raise ImportError(message) from error
    except Exception as error:  # a damaged file can trip a parser anywhere
        detail = f"{type(error).__name__}: {error}".removesuffix(": ")[:200]
        message = f"it is cut short, damaged or not a {format_name} mesh (meshio: {detail})"
        if format_name in ("vtk", "vtu") and re.search(_BEYOND_MESHIO, detail):
            message = f"{_OTHER_VTK} (meshio: {detail})"
        raise ValueError(message) from error
    printed = " ".join(output.getvalue().replace("Warning:", "").split())
    if "cannot handle" in printed:
        raise ValueError(f"some of its cells would be lost: {_OTHER_VTK} ({printed[:200]})")
    if skipped := re.search(rf"know Gmf({meshio_counts.MEDIT_CELLS}) type", printed):
        raise unsupported(skipped[1])
    return mesh, printed[:300]


def raw_mesh(mesh: Any) -> RawMesh:
    """A meshio.Mesh's elements, with groups from its sets and its cell data."""
    raw = RawMesh(mesh.points)
    sets = {name: rows for name, rows in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    filled = [index for index, block in enumerate(mesh.cells) if len(block.data)]
    for index in filled:
        groups: dict[Label, Indices] = {
            Label(name, None): np.asarray(rows[index], dtype=np.int64)
            for name, rows in sets.items()
            if index < len(rows) and rows[index] is not None and len(rows[index])
        }
        raw.add(shape_of(mesh.cells[index]), np.asarray(mesh.cells[index].data), groups)
    fields = {
        name: [np.asarray(arrays[index]) for index in filled]
        for name, arrays in mesh.cell_data.items()
    }
    names = {
        (int(entry[1]), int(entry[0])): name
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
    }
    add_cell_data(raw, fields, names)
    raw.node_sets = {Label(name, None): np.asarray(rows) for name, rows in mesh.point_sets.items()}
    if (
        isinstance(mesh.info, dict)
        and (pairs := mesh.info.get("netgen:identifications")) is not None
    ):
        pairs, kinds = pairs.reshape(-1, 3), np.ravel(mesh.info["netgen:identificationtypes"])
        # Types 3 and 4 pair close surfaces and edges, for meshing the thin layer between them.
        for_meshing = np.isin(pairs[:, 2] - 1, np.flatnonzero(np.isin(kinds, (3, 4))))
        raw.periodic.append(pairs[~for_meshing, :2] - 1)
    return raw


def shape_of(block: Any) -> str:
    kind = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    shape = _POLYGONS.get(np.shape(block.data)[1]) if kind == "polygon" else _SHAPES.get(kind)
    if shape is None:
        raise unsupported(block.type)
    return shape


@contextmanager
def _base64_that_stops_at_padding() -> Iterator[None]:
    """meshio 5.3 takes base64's padding for the end of an array; recent Pythons read past it."""

    def decode(text: str) -> bytes:
        end = re.search("=+", text)
        return base64.b64decode(text[: end.end()] if end else text)

    vtu: Any = import_module("meshio.vtu._vtu")
    vtu.base64 = SimpleNamespace(b64decode=decode, b64encode=base64.b64encode)
    try:
        yield
    finally:
        vtu.base64 = base64


@contextmanager
def _unpacking_within(budget: Budget) -> Iterator[None]:
    """Count the packed blocks of a VTU file against the budget, as meshio unpacks them."""

    def counted(create: Callable[[], Any]) -> SimpleNamespace:
        def decompress(packed: bytes) -> bytes:
            stream = create()
            block = stream.decompress(packed, min(budget.left + 1, sys.maxsize))
            budget.spend(len(block), "its packed arrays take at least")
            if not stream.eof:
                raise EOFError("a packed array ends too soon")
            return block

        return SimpleNamespace(decompress=decompress)

    vtu: Any = import_module("meshio.vtu._vtu")
    vtu.zlib, vtu.lzma = counted(zlib.decompressobj), counted(lzma.LZMADecompressor)
    try:
        yield
    finally:
        vtu.zlib, vtu.lzma = zlib, lzma


def _open_impatiently(path: Path, mode: str) -> Any:
    """Open a file that raises EOFError if it is read again and again at its end."""

    class Impatient(io.FileIO):
        misses = 0

        def readinto(self, buffer: Any) -> int | None:
            count = super().readinto(buffer)
            self.misses = 0 if count else self.misses + 1
            if self.misses > 100:
                raise EOFError("the file ends too soon")
            return count

    file = io.BufferedReader(Impatient(path))
    return file if mode == "rb" else io.TextIOWrapper(file, encoding="utf-8")
