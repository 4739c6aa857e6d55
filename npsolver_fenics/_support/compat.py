"""What differs between DOLFINx 0.10 and 0.11. No other module asks for the version."""

from collections.abc import Callable

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

_OLD = dolfinx.__version__.startswith("0.10.")
# Only of these is it known how they lay out a compiled form's integrals.
TESTED = dolfinx.__version__.startswith(("0.10.", "0.11."))


def coordinate_map(mesh: dolfinx.mesh.Mesh) -> dolfinx.fem.CoordinateElement:
    """The element that maps the reference cell to each cell of the mesh."""
    return mesh.geometry.cmap if _OLD else mesh.geometry.cmaps[0]


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> NDArray[np.int32]:
    """For each local cell, ghosts included, the rows of ``mesh.geometry.x`` that are its nodes."""
    return mesh.geometry.dofmap if _OLD else mesh.geometry.dofmaps[0]


def dimensions(domain: ufl.Mesh) -> tuple[int, int]:
    """The topological and the geometric dimension of a UFL domain."""
    tdim, gdim = domain.topological_dimension, domain.geometric_dimension
    return (tdim(), gdim()) if _OLD else (tdim, gdim)


def create_cell_partitioner(method: Callable, ghosts: dolfinx.mesh.GhostMode) -> Callable:
    """A cell partitioner from a graph partitioner, for meshes with at most two cells to a facet."""
    create = dolfinx.cpp.mesh.create_cell_partitioner
    return create(method, ghosts) if _OLD else create(method, ghosts, 2)
