"""Read MED. gmsh reads the mesh and its groups; the counts and the fields come from the HDF5."""

import math
import re
from pathlib import Path

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, RawMesh
from npsolver_fenics.mesh._formats.array_files import ArrayFiles
from npsolver_fenics.mesh._formats.elements import lost_elements, unsupported
from npsolver_fenics.mesh._formats.gmsh import read_with_gmsh
from npsolver_fenics.mesh._source import Source
from npsolver_fenics.mesh._tag_files import add_tags

# The types of 2D and 3D elements that gmsh reads, with their shapes and numbers of nodes.
_TYPES = {
    name: (shape, int(re.sub(r"\D", "", name)))
    for shape, names in {
        "triangle": "TR3 TR6",
        "quadrilateral": "QU4 QU8 QU9",
        "tetrahedron": "TE4 T10",
        "pyramid": "PY5 P13",
        "prism": "PE6 P15 P18",
        "hexahedron": "HE8 H20 H27",
    }.items()
    for name in names.split()
}
_OTHER_TYPES = {
    "TR7": (2, "triangle with seven nodes"),
    "POG": (2, "polygon"),
    "PO2": (2, "quadratic polygon"),
    "POE": (3, "polyhedron"),
    "O12": (3, "hexagonal prism"),
}
_POINTS_AND_LINES = ("PO1", "SE2", "SE3", "SE4")
# MED 3 keeps a mesh under each of its steps, and MED 2 has none.
_ELEMENTS = re.compile(r"(ENS_MAA/([^/]+)(?:/[^/]+)?)/MAI/(\w+)/NOD")
_FIELD = re.compile(r"CHA/([^/]+)/([^/]+)/MAI\.(\w+)/([^/]+)/CO")


def read_med(source: Source) -> RawMesh:
    with ArrayFiles(source.budget) as files:
        path = source.private_copy(".med")
        paths = sorted(files.paths(path))
        listed = [match.groups() for name in paths if (match := _ELEMENTS.fullmatch(name))]
        raw = read_with_gmsh(source)
        # gmsh keeps the last mesh of several.
        name = max((mesh for _, mesh, _ in listed), default="")
        home = min((step for step, mesh, _ in listed if mesh == name), default="")
        if others := sorted({mesh for _, mesh, _ in listed} - {name}):
            raw.warn(f"Only the mesh {name!r} was read, and not {', '.join(map(repr, others))}.")
        kinds = [kind for step, _, kind in listed if step == home and kind not in _POINTS_AND_LINES]
        counts = {}
        for kind in kinds:
            dim, words = _OTHER_TYPES.get(kind, (3, "unknown"))
            if kind in _TYPES:
                size = math.prod(files.describe(path, f"{home}/MAI/{kind}/NOD")[0])
                counts[kind] = size // _TYPES[kind][1]
            elif dim >= raw.dim:
                raise unsupported(f"{words} (MED's {kind})")
            else:
                raw.warn(f"Faces of type {words} (MED's {kind}) were left aside.")
        if (read := raw.count(2) + raw.count(3)) < sum(counts.values()):
            raise lost_elements(read, sum(counts.values()))
        cells = {k: n for k, n in counts.items() if n and SHAPES[_TYPES[k][0]].dim == raw.dim}
        try:
            _add_fields(raw, files, path, paths, home, cells)
        except ValueError as error:
            raw.warn(f"The file's fields were left aside: {error}.")
    return raw


def _add_fields(
    raw: RawMesh, files: ArrayFiles, path: Path, paths: list[str], home: str, cells: dict[str, int]
) -> None:
    """Add the first step of each field that has one value a cell. Arrays go column by column."""
    found = [m for name in paths if (m := _FIELD.fullmatch(name)) and m[3] in cells]
    mesh = home.split("/")[1] if found else ""
    found = [m for m in found if files.attribute(path, f"CHA/{m[1]}", "MAI").strip() in ("", mesh)]
    if not found:
        return
    axes = int(files.attribute(path, f"ENS_MAA/{mesh}", "ESP") or 3)
    fields = RawMesh(files.read(path, f"{home}/NOE/COO").reshape(axes, -1).T)
    for kind, count in cells.items():
        nodes = files.read(path, f"{home}/MAI/{kind}/NOD").reshape(-1, count).T
        fields.add(_TYPES[kind][0], nodes - 1, {})
    blocks, first_steps = dict(zip(cells, fields.blocks, strict=True)), dict[str, str]()
    for match in found:
        name, step, kind, profile = match.groups()
        if first_steps.setdefault(name, step) != step:
            continue
        rows = np.arange(cells[kind])
        if f"PROFILS/{profile}/PFL" in paths:  # the field covers only these cells
            rows = files.read(path, f"PROFILS/{profile}/PFL") - 1
        width, values = int(files.attribute(path, f"CHA/{name}", "NCO")), files.read(path, match[0])
        if values.size != width * len(rows):
            raw.notes.append(f"The field {name!r} has several values a cell, and was left aside.")
            continue
        held = blocks[kind].data.setdefault(name, np.full((cells[kind], width), np.nan))
        held[rows] = values.reshape(width, -1).T
    add_tags(raw, fields, mesh)
