"""A user's folder of meshes, in place of the random shapes."""

import warnings
from pathlib import Path

from mpi4py import MPI

from npsolver_fenics.mesh import read_mesh
from npsolver_fenics.training.general.shapes import Shape

_MOST_CELLS = 100_000


def own_shapes(folder: Path | None, dimension: int) -> tuple[list[Shape], list[Shape]]:
    """The shapes to train on and those kept aside: a fifth, and at least one if there are two."""
    shapes = [] if folder is None else _read_folder(folder, dimension)
    aside = shapes[::5] if len(shapes) > 1 else []
    return [shape for shape in shapes if not any(shape is s for s in aside)], aside


def _read_folder(folder: Path, dimension: int) -> list[Shape]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder of meshes")
    shapes = []
    for path in sorted(folder.iterdir()):
        # A .geo is a script, which runs only if the user names it; an .h5 belongs to an .xdmf.
        if (
            path.name.startswith(".")
            or path.suffix.lower() in (".geo", ".h5", ".opt")
            or path.is_dir()
        ):
            continue
        try:
            data = read_mesh(path, MPI.COMM_SELF)
        except ValueError as error:
            warnings.warn(f"left out of training: {error}", stacklevel=2)
            continue
        topology = data.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        if topology.dim != dimension:
            raise ValueError(
                f"{path} is a {topology.dim}D mesh, and these weights are for {dimension}D"
            )
        if not 50 <= cells <= _MOST_CELLS:
            raise ValueError(
                f"{path} has {cells} cells; train on meshes of 50 to {_MOST_CELLS}, best about "
                "3,000: what the network learns carries over to finer ones"
            )
        outer = [group for group in data.facet_groups if not group.interior]
        sides = [data.facets(group.name or group.tag or 0) for group in outer]
        shapes.append(Shape(data.mesh, sides))
    if not shapes:
        raise ValueError(f"{folder} holds no mesh files")
    return shapes
