"""Choose the reader for a source, and share its result among the ranks."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from npsolver_fenics._conformity import find_contacts
from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.mesh._arrays import CleanMesh, Points, RawMesh
from npsolver_fenics.mesh._clean import clean
from npsolver_fenics.mesh._formats import gmsh, meshio
from npsolver_fenics.mesh._formats.abaqus import read_abaqus
from npsolver_fenics.mesh._formats.exodus import read_exodus
from npsolver_fenics.mesh._formats.fluent import read_fluent
from npsolver_fenics.mesh._formats.med import read_med
from npsolver_fenics.mesh._formats.nastran import read_nastran
from npsolver_fenics.mesh._formats.su2 import read_su2
from npsolver_fenics.mesh._formats.tetgen import read_tetgen
from npsolver_fenics.mesh._formats.unv import read_unv
from npsolver_fenics.mesh._formats.xdmf import read_xdmf
from npsolver_fenics.mesh._source import MissingFile, Source, first_bytes
from npsolver_fenics.mesh._tag_files import add_tags, companions
from npsolver_fenics.mesh._tagged import TaggedMesh

type PathName = str | os.PathLike[str]

# What a file says it is wins over what it is called.
_SIGNATURES = {
    "gmsh": rb"\$MeshFormat\s|\$NOD\s",
    "vtk": rb"# vtk DataFile",
    "vtu": rb"(?:<[!?][^>]*>\s*)*<VTKFile",
    "xdmf": rb"(?:<[!?][^>]*>\s*)*<Xdmf",
    "medit": rb"(?:#.*\n\s*)*MeshVersionFormatted",
    "ansys": rb'\(1 "meshio',  # unlike Fluent, meshio lists the nodes of each cell
    "fluent": rb"\s*\(\d+[\s(\"]",
    "exodus": rb"CDF[\x01\x02\x05]",
}
_SUFFIXES = {
    ".med": "med",
    ".unv": "unv",
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), "exodus"),
    **dict.fromkeys((".bdf", ".nas", ".fem", ".blk"), "nastran"),
}
_READERS = {
    "abaqus": read_abaqus,
    "fluent": read_fluent,
    "geo": gmsh.read_geo,
    "gmsh": gmsh.read_msh,
    "med": read_med,
    "nastran": read_nastran,
    "su2": read_su2,
    "tetgen": read_tetgen,
    "unv": read_unv,
}


def read_mesh(
    source: PathName | Any,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: PathName | Iterable[PathName] | None = None,
) -> TaggedMesh:
    """Read a mesh with its groups and cell data on rank 0, and distribute it. Collective.

    Args:
        source: A mesh file, a .geo script (which is run), or `gmsh.model` once it is meshed.
        comm: The ranks that share the mesh.
        tags: Files with more groups or cell data for the same mesh. For an XDMF mesh the default
            is those beside it with names like mesh_facets.xdmf; pass () to read none.

    Raises:
        OSError: A file is missing or cannot be read.
        ValueError: A file is damaged, too large or no mesh, or its cells cannot be solved on.

    What bears on the solution, such as straightened cells or parts that touch without being
    joined, also gives a UserWarning.
    """
    arrays, notes, alerts = None, list[str](), list[str]()
    with raise_together(comm):
        if comm.rank == 0:
            with np.errstate(all="ignore"):  # NaN and overflow in a file are refused by name
                arrays, notes, alerts = _load(source, tags)
    tagged = TaggedMesh(comm, arrays, notes)
    contacts = find_contacts(tagged.mesh)
    tagged.notes += contacts.faults + contacts.slits
    for alert in (*comm.bcast(alerts), *contacts.faults):
        warnings.warn(alert, stacklevel=2)
    return tagged


def _load(
    source: PathName | Any, tags: PathName | Iterable[PathName] | None
) -> tuple[CleanMesh, list[str], list[str]]:
    path = _as_path(source) if isinstance(source, str | os.PathLike) else None
    if path is None and not hasattr(source, "getPhysicalGroups"):
        raise TypeError(f"read_mesh takes a path or gmsh.model, not {type(source).__name__}")
    try:
        raw = gmsh.read_model(source) if path is None else _read_file(path)
        if tags is not None:
            for name in [tags] if isinstance(tags, str | os.PathLike) else tags:
                _add_tag_file(raw, _as_path(name))
        elif path is not None and path.suffix.lower() in (".xdmf", ".xmf") and raw.dim >= 2:
            for other in companions(path):
                try:
                    _add_tag_file(raw, other)
                except (ValueError, OSError) as error:
                    raw.warn(f"{other.name} was left aside: {error}.")
        return clean(raw), raw.notes, raw.warnings
    except MissingFile:
        raise
    except ValueError as error:
        raise ValueError(f"cannot read {path or 'the gmsh model'}: {error}") from error
    except (LookupError, ArithmeticError, TypeError, RecursionError) as error:
        if path is None:
            raise
        raise ValueError(
            f"cannot read {path}: its contents are not understood ({error!r})"
        ) from error


def _as_path(name: PathName) -> Path:
    path = Path(name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"there is no mesh file {path}")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a mesh file")
    return path


def _add_tag_file(raw: RawMesh, path: Path) -> None:
    try:
        tags = _read_file(path, raw.points)
    except MissingFile:
        raise
    except ValueError as error:
        raise ValueError(f"as for its tags in {path.name}, {error}") from error
    add_tags(raw, tags, path.stem)
    raw.notes.append(f"Groups were also read from {path.name}.")


def _read_file(path: Path, points: Points | None = None) -> RawMesh:
    start = first_bytes(path)
    if re.match(_SIGNATURES["exodus"], start) or (
        start.startswith(b"\x89HDF") and _SUFFIXES.get(path.suffix.lower()) == "exodus"
    ):
        return read_exodus(path)  # in place, since results can make it far larger than its mesh
    with tempfile.TemporaryDirectory() as folder:
        source = Source(path, Path(folder))
        source.data = re.sub(rb"\A\$Comments\s.*?\$EndComments\s+", b"", source.data, flags=re.S)
        match _format_of(source):
            case "xdmf":
                raw = read_xdmf(source, points)
            case "exodus":
                raw = read_exodus(source.private_copy(".exo"))
            case name if name in _READERS:
                raw = _READERS[name](source)
            case name:
                raw = meshio.read_other(source, name)
    if any(not (label.name or "").isascii() for block in raw.blocks for label in block.groups):
        for warning in source.warnings:
            raw.warn(warning)
    return raw


def _format_of(source: Source) -> str:
    for name, signature in _SIGNATURES.items():
        if re.match(signature, source.data):
            return name
    if source.path.suffix.lower() in (".geo", ".geo_unrolled"):
        return "geo"
    if source.data.startswith(b"version https://git-lfs"):
        raise ValueError("it is a Git LFS pointer: fetch the mesh with git lfs pull")
    if source.suffix == ".msh":
        raise ValueError("it is not a gmsh mesh: it does not begin with $MeshFormat")
    if source.suffix in (".step", ".stp", ".iges", ".igs", ".brep"):
        raise ValueError("it is a CAD model: mesh it first, or Merge it in a .geo script")
    if source.suffix == ".dat" and re.search(rb"(?im)^(BEGIN +BULK|GRID[ *,\t])", source.data):
        return "nastran"
    if source.data.startswith(b"\x89HDF") and source.suffix in (".h5", ".hdf5"):
        raise ValueError(
            "it is a bare HDF5 file: name the XDMF file that describes it. Fluent's .msh.h5 and "
            ".cas.h5 are not supported: write the legacy .msh"
        )
    known = meshio.formats() | _SUFFIXES
    if source.suffix not in known:
        suffixes = " ".join(sorted({*known, ".geo"}))
        raise ValueError(f"its format is not known. Mesh files end in one of: {suffixes}")
    return known[source.suffix]
