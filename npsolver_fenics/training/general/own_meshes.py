"""What the tasks on general shapes share: a user's folder of meshes may replace those shapes."""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import torch

from npsolver_fenics.mesh import read_mesh
from npsolver_fenics.training.general.shapes import Shape

_MOST_CELLS = 100_000


class TaskOnShapes:
    """Each step draws one of `geometries` operators, and fresh data for it.

    With a folder of `meshes`, those take the place of the random shapes. A fifth of them, and at
    least one if there are two, are kept aside for `assess`.
    """

    def __init__(
        self,
        dimension: int,
        *,
        seed: int,
        krylov_steps: int,
        geometries: int,
        meshes: Path | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self._dimension, self._seed, self._device = dimension, seed, device
        self._krylov_steps, self._geometries = krylov_steps, geometries
        shapes = [] if meshes is None else _read_folder(meshes, dimension)
        self._aside = shapes[::5] if len(shapes) > 1 else []
        self._shapes = [shape for shape in shapes if not any(shape is s for s in self._aside)]
        self._cases: dict[int, Any] = {}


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
