"""Result files: checked before any solve, and written whole or not at all."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from mpi4py import MPI

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.files import check_writable, written_whole

if TYPE_CHECKING:
    from dolfinx.fem import Function

SOLUTION_FORMATS = (".xdmf", ".vtu")
PICTURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_MESHIO_CELLS = {"quadrilateral": "quad", "tetrahedron": "tetra"}


def check_output(path: Path | None, formats: Collection[str], mesh: Path | None = None) -> None:
    """Raise unless ``path`` has one of the formats and can be written without harm. Collective."""
    if path is None:
        return
    if path.suffix.lower() not in formats:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(formats)}")
    with raise_together(MPI.COMM_WORLD):
        # On every rank, as this imports DOLFINx, and starting PETSc is collective.
        inputs = _files_of_mesh(mesh.expanduser()) if mesh else []
        if MPI.COMM_WORLD.rank == 0:
            _check_files(path, inputs)


def _check_files(path: Path, inputs: list[Path]) -> None:
    is_xdmf = path.suffix.lower() == ".xdmf"
    data = path.with_suffix(".h5")
    for file in [path, data] if is_xdmf else [path]:
        check_writable(file)
        if file.exists() and any(map(file.samefile, inputs)):
            raise ValueError(f"cannot write {path}: {file} belongs to the input mesh")
    if is_xdmf and ":" in path.name:
        raise ValueError(f"cannot write {path}: XDMF allows no ':' in a file's name")
    if is_xdmf and data.exists() and not path.exists():
        raise FileExistsError(
            f"cannot write {path}: its data would replace {data}; remove that, or use another name"
        )


def _files_of_mesh(mesh: Path) -> list[Path]:
    """The mesh file and, for XDMF, its tag files and the HDF5 files that they name."""
    from npsolver_fenics.mesh._tag_files import companions

    files = [mesh]
    if mesh.is_file() and mesh.suffix.lower() in (".xdmf", ".xmf"):
        for index in [mesh, *companions(mesh)]:
            names = re.findall(r">\s*([^<>:]+\.h5):", index.read_text(errors="replace"))
            files += [index, index.with_suffix(".h5"), *(index.parent / name for name in names)]
    return [file for file in files if os.access(file, os.F_OK)]


@contextmanager
def written_together(path: str | os.PathLike[str]) -> Iterator[Path]:
    """`written_whole`, with the same temporary path on every rank. Collective."""
    comm = MPI.COMM_WORLD
    with ExitStack() as stack:
        with raise_together(comm):
            temporary = stack.enter_context(written_whole(path)) if comm.rank == 0 else None
        yield comm.bcast(temporary)
        comm.barrier()
        with raise_together(comm):
            stack.close()


def write_solution(path: Path, u: Function) -> None:
    """Write a DG0 function, under its name, as XDMF with HDF5 or as VTU. Collective."""
    if path.suffix.lower() == ".xdmf":
        _write_xdmf(path, u)
    else:
        _write_vtu(path, u)


def _write_xdmf(path: Path, u: Function) -> None:
    from dolfinx.io import XDMFFile

    mesh = u.function_space.mesh
    try:
        with XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            file.write_function(u)
    except RuntimeError as error:
        raise OSError(f"cannot write {path.name}: {error}") from error
    mesh.comm.barrier()
    with raise_together(mesh.comm):
        if mesh.comm.rank == 0:
            _make_one_grid(path)


def _make_one_grid(path: Path) -> None:
    """Put the field into the mesh's grid, and declare double precision.

    DOLFINx writes a time series that links to the mesh, on which VTK's older XDMF reader crashes.
    It states no precision either, so readers round to float32.
    """
    tree = ElementTree.parse(path)
    (domain,) = tree.getroot()
    grid, series = domain
    grid.extend(list(series.iter("Attribute")))
    domain.remove(series)
    for item in grid.iter("DataItem"):
        item.set("Precision", "8")
    ElementTree.indent(tree)
    tree.write(path, encoding="utf-8", xml_declaration=True)


def _write_vtu(path: Path, u: Function) -> None:
    # DOLFINx's own VTK writer makes a file per rank and two indices; this makes one file.
    import meshio
    from dolfinx.cpp.io import perm_vtk

    from npsolver_fenics.cli.gather import gather

    mesh = u.function_space.mesh
    whole = gather(mesh, [u.x.array])
    with raise_together(mesh.comm):
        if whole is not None:
            shape = mesh.topology.cell_name()
            order = perm_vtk(mesh.topology.cell_type, whole.cells.shape[1])
            cells = [(_MESHIO_CELLS.get(shape, shape), whole.cells[:, order])]
            meshio.vtu.write(
                path, meshio.Mesh(whole.points, cells, cell_data={u.name: whole.values})
            )
