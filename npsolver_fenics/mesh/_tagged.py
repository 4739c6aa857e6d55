"""A distributed DOLFINx mesh with its groups of cells and facets."""

import operator
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from npsolver_fenics._conformity import record_reading
from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compat import create_cell_partitioner
from npsolver_fenics.mesh._arrays import SHAPES, CleanMesh, Groups, Indices, Label
from npsolver_fenics.mesh._data import distributed_data, gathered_data
from npsolver_fenics.mesh._limits import check_cells
from npsolver_fenics.mesh._refine import refine


@dataclass(frozen=True)
class Group:
    """A group's name and tag (either may be None) and its size over all ranks.

    `interior` counts the facets of a facet group that lie between two cells.
    """

    name: str | None
    tag: int | None
    size: int
    interior: int = 0

    def __str__(self) -> str:
        if self.name is None:
            return f"tag {self.tag}"
        return repr(self.name) if self.tag is None else f"{self.name!r} (tag {self.tag})"


class TaggedMesh:
    """A DOLFINx mesh and its groups of cells and facets, which may overlap. See `read_mesh`.

    Attributes:
        mesh: The mesh, in float64, with ghost cells across shared facets.
        cell_groups: The file's groups of cells.
        facet_groups: The file's groups of facets.
        cell_data: The file's per-cell arrays by name, as DG0 Functions of scalars, vectors or
            tensors. A cell for which the file gives no value holds NaN.
        notes: Sentences on what was split, straightened or left aside in reading.
    """

    def __init__(self, comm: MPI.Comm, arrays: CleanMesh | None, notes: Sequence[str]) -> None:
        """Distribute the `arrays` and `notes` of rank 0. Collective; for this package's use."""
        header = arrays and (arrays.shape, arrays.points.shape[1], arrays.groups, tuple(notes))
        shape, gdim, groups, shared_notes = comm.bcast(header)
        self._arrays = arrays and replace(arrays, data={})
        self._groups: Groups = groups
        self.mesh: dolfinx.mesh.Mesh = _create_mesh(comm, arrays, shape, gdim)
        self.cell_data = distributed_data(self.mesh, arrays.data if arrays else {})
        self.notes: tuple[str, ...] = shared_notes
        self.cell_groups = tuple(
            Group(*label, len(self._groups.cells[label])) for label in _in_order(groups.cells)
        )
        self.facet_groups = tuple(self._facet_group(label) for label in _in_order(groups.facets))
        # A condition gets the bare mesh, yet should list the groups if its marker finds nothing.
        self.mesh._facet_group_listing = _listing(self.facet_groups)
        record_reading(self.mesh, *self._periodic_facets())

    def __repr__(self) -> str:
        topology = self.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return (
            f"<TaggedMesh of {cells} {SHAPES[topology.cell_name()].plural}; "
            f"cell groups: {_listing(self.cell_groups)}; "
            f"facet groups: {_listing(self.facet_groups)}>"
        )

    def cells(self, group: str | int) -> NDArray[np.int32]:
        """The sorted local indices, ghosts included, of the cells of a group. Not collective.

        `group` is a name, or a tag as a number or in digits. Raises ValueError, on every rank
        alike, if the whole mesh has no such group.
        """
        members = _select(self._groups.cells, group)
        if members is None:
            raise ValueError(
                f"{_quoted(group)} matches no cells{self._hint(group, 'facets')}. "
                f"Cell groups: {_listing(self.cell_groups)}"
            )
        inside = np.isin(self.mesh.topology.original_cell_index, members)
        return np.flatnonzero(inside).astype(np.int32)

    def facets(self, group: str | int) -> NDArray[np.int32]:
        """The sorted local indices, ghosts included, of the facets of a group. Not collective.

        `group` is a name, a tag as a number or in digits, "all" for the whole boundary, or
        "xmin" … "zmax" for the boundary in one face of the bounding box. The file's own names
        win. Raises ValueError, on every rank alike, if nothing in the whole mesh matches.
        """
        sides = _select(self._groups.facets, group)
        if sides is None:
            sides = self._groups.boundary.get(str(group))
        if sides is None or len(sides) == 0:
            built_in = [name for name, found in self._groups.boundary.items() if len(found)]
            raise ValueError(
                f"{_quoted(group)} matches no facets{self._hint(group, 'cells')}. "
                f"Facet groups: {_listing(self.facet_groups)}. "
                f"By position: {', '.join(built_in) or 'none, as the mesh has no boundary'}"
            )
        return self._local_facets(sides)

    def refine(self, times: int = 1) -> "TaggedMesh":
        """A new mesh with every edge halved `times` times, and the same groups. Collective.

        Each new cell gets the `cell_data` that its parent now holds.

        Raises ValueError, before any work, if the result would exceed the limit on cells.
        """
        if operator.index(times) < 0:
            raise ValueError(f"times must be 0 or more, not {times}")
        comm, geometry, dim = self.mesh.comm, self.mesh.geometry, self.mesh.topology.dim
        count = self.mesh.topology.index_map(dim).size_global
        with raise_together(comm):
            subject = f"refining {count:,} cells {times} times would give"
            check_cells(count << dim * min(operator.index(times), 64), subject)
        # The user may have moved the points since they were read, to change units for one.
        parts = comm.gather((geometry.input_global_indices, geometry.x[:, : geometry.dim]))
        arrays, data = self._arrays, gathered_data(self.mesh, self.cell_data)
        with raise_together(comm):
            if arrays is not None and parts is not None:
                arrays = replace(arrays, points=np.empty_like(arrays.points), data=data)
                for indices, x in parts:
                    arrays.points[indices] = x
                for _ in range(times):
                    arrays = refine(arrays)
        return TaggedMesh(comm, arrays, self.notes)

    def _local_facets(self, sides: Indices) -> NDArray[np.int32]:
        topology = self.mesh.topology
        facets = topology.connectivity(topology.dim, topology.dim - 1).array
        per_cell = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, topology.dim - 1)
        local_sides = topology.original_cell_index[:, None] * per_cell + np.arange(per_cell)
        return np.unique(facets[np.isin(local_sides.ravel(), sides)]).astype(np.int32)

    def _periodic_facets(self) -> tuple[Indices | None, dict[str, Indices]]:
        """The local periodic facets, if any rank has some, and the groups that consist of them."""
        groups = self._groups
        if len(groups.periodic) == 0:
            return None, {}
        named = {_quoted(label.name or label.tag or 0): s for label, s in groups.facets.items()}
        found = [
            {
                name: self._local_facets(sides)
                for name, sides in kind.items()
                if len(sides) and np.isin(sides, groups.periodic).all()
            }
            for kind in (named, groups.boundary)
        ]
        return self._local_facets(groups.periodic), found[0] or found[1]

    def _facet_group(self, label: Label) -> Group:
        sides = self._groups.facets[label]
        exterior = int(np.isin(sides, self._groups.boundary["all"]).sum())
        interior = (len(sides) - exterior) // 2
        return Group(*label, exterior + interior, interior)

    def _hint(self, group: str | int, other_kind: str) -> str:
        is_other = _select(getattr(self._groups, other_kind), group) is not None
        return f": it is a group of {other_kind}" if is_other else ""


def _create_mesh(
    comm: MPI.Comm, arrays: CleanMesh | None, shape: str, gdim: int
) -> dolfinx.mesh.Mesh:
    cells = np.empty((0, SHAPES[shape].corners)) if arrays is None else arrays.cells
    points = np.empty((0, gdim)) if arrays is None else arrays.points
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(gdim,), dtype=np.float64))
    partitioner = cell_partitioner(dolfinx.mesh.GhostMode.shared_facet) if comm.size > 1 else None
    mesh = dolfinx.mesh.create_mesh(comm, cells.astype(np.int64), domain, points, partitioner)
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    return mesh


def cell_partitioner(ghosts: dolfinx.mesh.GhostMode) -> Callable:
    """SCOTCH if DOLFINx has it.

    ParMETIS, the default of some builds, hangs if no two cells are neighbours, and in DOLFINx 0.11
    leaks a communicator for each mesh that comes from one rank.
    """
    graph = dolfinx.graph
    method = graph.partitioner_scotch() if dolfinx.has_ptscotch else graph.partitioner()
    return create_cell_partitioner(method, ghosts)


def _select(groups: dict[Label, Indices], group: str | int) -> Indices | None:
    """The members of every group of that name or, failing that, with that tag."""
    if isinstance(group, str):
        name = _canonical(group)
        found = [label for label in groups if label.name and _canonical(label.name) == name]
        tag = int(name) if name.removeprefix("-").isdecimal() else None
    elif isinstance(group, int | np.integer):
        found, tag = [], int(group)
    else:
        raise TypeError(f"a group is chosen by its name or its tag, not by {group!r}")
    if not found and tag is not None:
        found = [label for label in groups if label.tag == tag]
    return np.concatenate([groups[label] for label in found]) if found else None


def _canonical(name: str) -> str:
    # An accented letter can be typed as one character or as two.
    return unicodedata.normalize("NFC", name.strip())


def _in_order(groups: dict[Label, Indices]) -> list[Label]:
    return sorted(groups, key=lambda label: (label.tag is None, label.tag or 0))


def _quoted(group: str | int) -> str:
    return repr(group) if isinstance(group, str) else f"tag {group}"


def _listing(groups: Sequence[Group]) -> str:
    return ", ".join(map(str, groups)) or "none"
