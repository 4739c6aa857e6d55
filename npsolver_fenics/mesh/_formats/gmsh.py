"""Read gmsh's models, scripts and mesh files.

gmsh runs any file it does not recognise as a script, and NAME.opt if that lies beside NAME. So it
is only ever given a file in a private folder, under a name of our choosing. It reads that in a
process of its own, because it crashes on some damaged files, and because reading changes the
bounding box of a session, and with it the sizes of the user's next mesh.
"""

import functools
import json
import os
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, Indices, Label, RawMesh
from npsolver_fenics.mesh._formats import gmsh_api
from npsolver_fenics.mesh._formats.cell_data import add_arrays, add_groups, warn_of_unread
from npsolver_fenics.mesh._formats.elements import lost_elements, unsupported
from npsolver_fenics.mesh._formats.numbering import Numbering
from npsolver_fenics.mesh._limits import check_cells, most_cells
from npsolver_fenics.mesh._source import Source

_SHAPES = {(shape.dim, shape.corners): name for name, shape in SHAPES.items()}
_SAVED_ONLY_GROUPS = "Once there are physical groups, gmsh saves nothing outside them."


def read_model(model: Any) -> RawMesh:
    """The mesh of the current model of the user's own session, which is only looked at."""
    import gmsh

    if not gmsh.isInitialized():
        raise ValueError("gmsh is not initialized: read the model before gmsh.finalize()")
    listing, arrays = gmsh_api.model_contents(model)
    if not listing["blocks"]:
        raise ValueError("it has no mesh yet: call gmsh.model.mesh.generate first")
    raw = _raw_mesh(listing, arrays)
    # A view does not say which model or which meshing of it its element numbers belong to.
    warn_of_unread(raw, "views of the gmsh session", gmsh_api.views_on_elements(gmsh))
    return raw


def read_msh(source: Source) -> RawMesh:
    data = source.data
    version = re.match(rb"\$MeshFormat\s+(\d)", data)
    if version is None and not data.startswith(b"$NOD"):
        raise ValueError("its $MeshFormat section gives no version")
    check_cells(promised := _promised_elements(data), "it says that it has")
    has_cells = b"$EndElements" in data or b"$ENDELM" in data
    if not has_cells or not data[data.rfind(b"$") :].upper().startswith(b"$END"):
        raise ValueError("it is cut short: its elements are missing, or a section has no end")
    old_format = version is None or int(version[1]) < 3
    run = _run_gmsh_once if len(data) < 500_000 else _run_gmsh
    listing, arrays = run(data, ".msh", old_format)
    if old_format:
        arrays = arrays | {"periodic": _periodic_nodes(data)}
    raw = _raw_mesh(listing, arrays)
    _require_all_elements(raw, data, promised)
    grouped = any(block.groups for block in raw.blocks)
    if raw.dim == 2 and grouped and any(dim == 3 for dim, _ in listing["unmeshed"]):
        raise ValueError(
            f"it has the surfaces of a volume but no 3D cells. {_SAVED_ONLY_GROUPS} Mesh in 3D, "
            "and add a Physical Volume or set Mesh.SaveAll = 1; to solve on the surface itself, "
            "delete the volume"
        )
    if not grouped and re.search(rb"\$PhysicalNames\s+[1-9]", data):
        raw.warn(
            "The file names groups but puts no element in them. Format 2.2 loses them under "
            "Mesh.SaveAll: save as 4.1."
        )
    if raw.dim == 2 and grouped and old_format and _is_curved(raw):
        raw.warn(f"The file has a curved surface and no volume cells. {_SAVED_ONLY_GROUPS}")
    return raw


def _promised_elements(data: bytes) -> int:
    """The count at the head of $Elements. In format 4 it follows the number of blocks."""
    if (start := data.find(b"\n$Elements")) < 0:
        return 0
    head = data[start : start + 200][1:].partition(b"\n")[2]
    if re.match(rb"\$MeshFormat\s+4\S*\s+1\s+8\s+\x01", data):
        return int.from_bytes(head[8:16], "little")
    counts = head.partition(b"\n")[0].split()[:2]
    return int(counts[-1]) if counts and counts[-1].isdigit() else 0


def _require_all_elements(raw: RawMesh, data: bytes, promised: int) -> None:
    """gmsh passes over polygons and polyhedra, and in format 2 over lines beyond the count."""
    section = b""
    if re.match(rb"\$MeshFormat\s+2\S*\s+0", data):
        section = data.partition(b"\n$Elements")[2].partition(b"$EndElements")[0].strip()
        promised = max(promised, section.count(b"\n") - len(re.findall(rb"\n\s*(?=\n)", section)))
    if (read := raw.count()) < promised:
        kinds = re.search(rb"(?m)^\s*\d+\s+(34|35)\s", section.partition(b"\n")[2])
        if kinds:
            raise unsupported("polygon" if kinds[1] == b"34" else "polyhedron")
        raise lost_elements(read, promised)


def _periodic_nodes(data: bytes) -> Indices:
    """The pairs of node tags in format 2, where gmsh skips them. They are text in any file."""
    section = data.partition(b"$Periodic")[2].partition(b"$EndPeriodic")[0]
    pairs = re.findall(rb"(?m)^[ \t]*(\d{1,18})[ \t]+(\d{1,18})[ \t\r]*$", section)
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def read_geo(source: Source) -> RawMesh:
    """Run a script that the user named, and mesh its model."""
    if not source.is_text:
        raise ValueError("it is not a text file, so it is no gmsh script")
    script, original = source.data, source.path.read_bytes()
    folder = os.fsencode(source.path.absolute().parent)
    if script.strip() not in original.replace(b"\r\n", b"\n"):
        # gmsh cannot read it as it was saved: the copy must name other files by their full paths.
        relative = rb'(\b(?:Include|Merge|ShapeFromFile)[\s(]*")(?!/)'
        script = re.sub(relative, lambda match: match[1] + folder + b"/", script)
    elif re.search(rb"\b(Include|Merge|ShapeFromFile|CurrentDir\w*)\b", script):
        # Run from its own folder, the script finds the files that it names.
        script = b'Include "%s/%s";\n' % (folder, os.fsencode(source.path.name))
    raw = _raw_mesh(*_run_gmsh(script, ".geo"))
    if len({bool(block.groups) for block in raw.blocks if block.dim == raw.dim}) == 2:
        raw.warn("Cells in no physical group were kept, although gmsh would not save them.")
    return raw


def read_with_gmsh(source: Source) -> RawMesh:
    """Read a file of another program, such as MED. gmsh skips the cells that it does not know."""
    return _raw_mesh(*_run_gmsh(source.data, source.suffix))


def _run_gmsh(data: bytes, suffix: str, tags_per_element: bool = False) -> gmsh_api.Contents:
    if find_spec("gmsh") is None:
        raise ImportError("this mesh needs gmsh's Python module: pip install gmsh")
    with tempfile.TemporaryDirectory() as folder:
        copy, result = Path(folder, f"mesh{suffix}"), Path(folder, "result.npz")
        copy.write_bytes(data)
        words = [sys.executable, "-P", gmsh_api.__file__, copy, result]
        words += [tags_per_element, most_cells()]
        child = subprocess.run(list(map(str, words)), stdin=subprocess.DEVNULL, capture_output=True)
        if child.returncode < 0:
            raise ValueError(
                f"it is damaged, or too large: gmsh died of signal {-child.returncode}"
            )
        if child.returncode > 0:
            last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ValueError(f"gmsh stopped with status {child.returncode}. {last_words}".strip())
        if not result.exists():
            raise ValueError("it ends gmsh before the mesh can be read: remove its Exit command")
        with np.load(result, allow_pickle=False) as stored:
            arrays = dict(stored)
    listing = json.loads(arrays.pop("listing").item().replace(str(copy), "the file"))
    check_cells(listing.get("foreseen", 0), "its mesh sizes ask for about")
    if "error" in listing:
        raise ValueError(f"gmsh reports: {listing['error'] or 'it is damaged, or too large'}")
    return listing, arrays


# Starting gmsh takes far longer than reading a small mesh, which a loop may do again and again.
_run_gmsh_once = functools.lru_cache(maxsize=32)(_run_gmsh)


def _raw_mesh(listing: dict[str, Any], arrays: dict[str, np.ndarray]) -> RawMesh:
    order = np.argsort(arrays["node tags"])
    tags, raw = Numbering(arrays["node tags"][order]), RawMesh(arrays["points"][order])
    if len(arrays["periodic"]):
        raw.periodic.append(tags.rows(arrays["periodic"].astype(np.uint64)))
    for warning in listing["warnings"][:3]:
        raw.warn(f"gmsh warns: {warning}")
    for index, block in enumerate(listing["blocks"]):
        if (block["dim"], block["corners"]) not in _SHAPES:
            raise ValueError(f"it has elements of type {block['type']}, which are not supported")
        nodes = tags.rows(arrays[f"nodes {index}"])
        labels = [Label(name.strip() or None, tag) for name, tag in block["groups"]]
        groups = dict.fromkeys(labels, np.arange(len(nodes)))
        raw.add(_SHAPES[block["dim"], block["corners"]], nodes, groups)

    fields, tags_of = {}, {}
    for index, name in enumerate(listing["fields"]):
        table = arrays[f"field {index}"].T
        numbering = Numbering(table[:, 0])
        rows = [numbering.rows(arrays[f"elements {block}"]) for block in range(len(raw.blocks))]
        values = np.vstack([table[:, 1:], np.full(table.shape[1] - 1, np.nan)])
        fields[name] = [values[found] for found in rows]
        tags_of[name] = [np.where(found[:, None] < 0, 0, values[found]) for found in rows]
    add_arrays(raw, fields)
    add_groups(raw, tags_of)

    empty = [tag for dim, tag in listing["unmeshed"] if dim == raw.dim >= 2]
    if empty:
        kind = "surfaces" if raw.dim == 2 else "volumes"
        note = f"The model's {kind} {empty} have no cells."
        if any(block["groups"] for block in listing["blocks"]):
            raw.warn(f"{note} {_SAVED_ONLY_GROUPS}")
        else:
            raw.notes.append(note)
    return raw


def _is_curved(raw: RawMesh) -> bool:
    x = np.nan_to_num(raw.points - raw.points[0], posinf=0, neginf=0)
    spread = np.linalg.eigvalsh(x.T @ x)
    return bool(spread[0] > 1e-10 * spread[2])
