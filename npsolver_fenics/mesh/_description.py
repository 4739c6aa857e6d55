"""The facts about a mesh that need no cell geometry."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from npsolver_fenics.mesh._data import owned_values
from npsolver_fenics.mesh._tagged import Group, TaggedMesh


@dataclass(frozen=True)
class CellArray:
    """An array of `cell_data`: the shape of a value, and the range of all its components.

    `missing` counts the cells that have no value. The range is None if all lack one.
    """

    name: str
    shape: tuple[int, ...]
    min: float | None
    max: float | None
    missing: int


@dataclass(frozen=True)
class Description:
    """Counts over all ranks. `extent` holds (lowest, highest) for each coordinate of the mesh."""

    cells: int
    cell_type: str
    vertices: int
    boundary_facets: int
    extent: tuple[tuple[float, float], ...]
    cell_groups: tuple[Group, ...]
    facet_groups: tuple[Group, ...]
    notes: tuple[str, ...]
    cell_data: tuple[CellArray, ...] = ()


def describe(tagged: TaggedMesh) -> Description:
    """Count a mesh's cells, boundary facets and groups. Collective; the same on every rank."""
    mesh, topology = tagged.mesh, tagged.mesh.topology
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return Description(
        cells=topology.index_map(topology.dim).size_global,
        cell_type=topology.cell_name(),
        vertices=topology.index_map(0).size_global,
        boundary_facets=mesh.comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(topology))),
        extent=tuple(zip(low.tolist(), high.tolist(), strict=True)),
        cell_groups=tagged.cell_groups,
        facet_groups=tagged.facet_groups,
        notes=tagged.notes,
        cell_data=tuple(_summary(*entry) for entry in tagged.cell_data.items()),
    )


def _summary(name: str, function: dolfinx.fem.Function) -> CellArray:
    comm, values = function.function_space.mesh.comm, owned_values(function)
    absent = np.isnan(values)
    low = min(comm.allgather(float(values[~absent].min(initial=np.inf))))
    high = max(comm.allgather(float(values[~absent].max(initial=-np.inf))))
    missing = comm.allreduce(int(absent.any(axis=tuple(range(1, absent.ndim))).sum()))
    if low > high:
        return CellArray(name, values.shape[1:], None, None, missing)
    return CellArray(name, values.shape[1:], low, high, missing)
