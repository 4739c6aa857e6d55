"""The facets on which a marker `x -> bool` holds. Calls are collective unless they say not."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.fv.geometry import Floats, Indices, describe_point, facets_of_cells

type Marker = Callable[[Floats], Any]
type Mask = NDArray[np.bool_]


def located(mesh: Mesh, locate: Callable, marker: Marker, name: str) -> Indices:
    """The facets that DOLFINx's `locate` finds. A marker's error is raised on every rank."""
    failures = []

    def guarded(x: Floats) -> np.ndarray:
        # DOLFINx may communicate after it calls the marker, so no rank can leave from here.
        marks = np.zeros(x.shape[1], dtype=bool)
        try:
            if marks.size:
                result = np.asarray(marker(np.array(x)))
                if result.dtype != bool or result.shape not in ((), marks.shape):
                    raise ValueError(
                        f"the marker of {name} must return one bool for each column of x, "
                        f"but returned {result.dtype} of shape {result.shape}"
                    )
                marks[:] = result
        except Exception as error:
            failures.append(error)
        return marks

    facets = locate(mesh, mesh.topology.dim - 1, guarded)
    with raise_together(mesh.comm):
        if failures:
            raise failures[0]
    return facets


def marked_sides(mesh: Mesh, marker: Marker, cells: Indices, sides: Indices) -> Mask:
    """Whether `marker` holds at all corners of side `sides[i]` of `cells[i]`. Not collective."""
    nodes = _corners_of_sides(mesh, cells, sides)
    return _holds(marker, mesh.geometry.x[nodes.ravel()]).reshape(nodes.shape).all(axis=1)


def warn_of_interior_facets(
    mesh: Mesh, marker: Marker, name: str, cells: Indices, sides: Indices
) -> None:
    """Warn if `marker`, which chose these sides on the boundary, also aims at interior facets.

    A marker such as x > 0.9 holds on the interior facets behind the boundary that it chooses, and
    means nothing by that. So those are passed over that lie in a region of cells which reaches the
    chosen boundary. What is left are surfaces inside the domain, and regions apart from it.
    """
    comm, x, topology = mesh.comm, mesh.geometry.x, mesh.topology
    marked = _holds(marker, x)
    chosen = np.zeros(len(x), dtype=bool)
    chosen[_corners_of_sides(mesh, cells, sides)] = True
    chosen = _on_any_rank(mesh.geometry.index_map(), chosen)
    if comm.allreduce(marked.all(), MPI.LAND) or not comm.allreduce((marked > chosen).sum()):
        return
    count = topology.index_map(topology.dim).size_local
    corners = cell_nodes(mesh)[:count, : len(basix.geometry(mesh.basix_cell()))]
    near = np.flatnonzero(marked[corners].any(axis=1))
    corners = corners[near]
    filled = marked[corners].all(axis=1) | _holds(marker, x[corners].mean(axis=1))
    behind = _joined_to(mesh, chosen, corners[filled], marked)
    nodes = corners[:, _reference_sides(mesh)]
    aimed = marked[nodes].all(axis=2) & ~behind[nodes].all(axis=2)
    if total := count_once(mesh, facets_of_cells(mesh)[near][aimed]):
        place = np.vstack(comm.allgather(x[nodes[aimed][:1]].mean(axis=1)))[0]
        warn_of_accuracy(
            f"the marker of {name} also holds on {total} interior facets, such as at "
            f"{describe_point(place)}. They are left out: a marker that meets the boundary "
            "chooses boundary facets only"
        )


def count_once(mesh: Mesh, facets: Indices) -> int:
    """The number of distinct facets in all ranks' lists of local `facets`."""
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    named = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    named[facets] = True
    return mesh.comm.allreduce(int(_on_any_rank(index_map, named)[: index_map.size_local].sum()))


def _holds(marker: Marker, points: Floats) -> Mask:
    """Where `marker` holds; nowhere if it fails, as it need only work on the boundary it chose."""
    marks = np.zeros(len(points), dtype=bool)
    with suppress(Exception), np.errstate(all="ignore"):
        if len(points):
            marks[:] = marker(points.T.copy())
    return marks


def _joined_to(mesh: Mesh, seeds: Mask, corners: Indices, marked: Mask) -> Mask:
    """The nodes that `seeds` reach, going between the `marked` ones of each row of `corners`."""
    rows, columns = np.nonzero(marked[corners])
    size = len(marked) + len(corners)
    links = np.ones(len(rows)), (len(marked) + rows, corners[rows, columns])
    labels = connected_components(coo_array(links, (size, size)), directed=False)[1][: len(marked)]
    while True:
        reached = _on_any_rank(mesh.geometry.index_map(), np.isin(labels, labels[seeds]))
        if mesh.comm.allreduce(np.array_equal(reached, seeds), MPI.LAND):
            return reached
        seeds = reached


def _on_any_rank(index_map: dolfinx.common.IndexMap, marks: Mask) -> Mask:
    shared = dolfinx.la.vector(index_map, 1, np.int32)
    shared.array[:] = marks
    shared.scatter_reverse(dolfinx.la.InsertMode.add)
    shared.scatter_forward()
    return shared.array > 0


def _reference_sides(mesh: Mesh) -> Indices:
    return np.array(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])


def _corners_of_sides(mesh: Mesh, cells: Indices, sides: Indices) -> Indices:
    return cell_nodes(mesh)[cells[:, None], _reference_sides(mesh)[sides]]
