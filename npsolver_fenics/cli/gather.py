"""Bring a distributed mesh and its cell values to rank 0, for pictures and serial file formats."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh

from npsolver_fenics._support.compat import cell_nodes


@dataclass(frozen=True)
class GatheredMesh:
    """``points`` (n, 3), each cell's corners in Basix's order, and ``values`` (fields, cells)."""

    cell_type: basix.CellType
    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray


def gather(mesh: Mesh, fields: Sequence[np.ndarray]) -> GatheredMesh | None:
    """Gather the mesh and fields in DG0 order. Collective; ranks other than 0 get None."""
    cell_type = mesh.basix_cell()
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = cell_nodes(mesh)[:owned, : len(basix.geometry(cell_type))]
    nodes = mesh.geometry.index_map()
    parts = mesh.comm.gather(
        (
            mesh.geometry.x[: nodes.size_local],
            nodes.local_to_global(corners.ravel()).reshape(corners.shape),
            np.column_stack([field[:owned] for field in fields]),
        )
    )
    if parts is None:
        return None
    points, cells, values = map(np.concatenate, zip(*parts, strict=True))
    return GatheredMesh(cell_type, points, cells, values.T)
