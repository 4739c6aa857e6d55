"""Sensors as linear functionals of a field: its values at points, or the rows of a matrix."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.geometry import compute_distance_gjk
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compat import cell_nodes, coordinate_map
from npsolver_fenics.adapters.forms import global_numbers
from npsolver_fenics.linalg.rows import from_entries
from npsolver_fenics.multilevel.parameters import SENSORS

type Where = np.ndarray | sparse.coo_array


def checked_sensors(
    space: fem.FunctionSpace, comm: MPI.Intracomm, where: ArrayLike | sparse.sparray
) -> Where:
    """A copy of the points or the matrix, once its shape and values are checked. Collective."""
    index_map, gdim = space.dofmap.index_map, space.mesh.geometry.dim
    widths = {index_map.size_local, index_map.size_local + index_map.num_ghosts}
    with raise_together(comm):
        if sparse.issparse(where):
            found = sparse.coo_array(where, copy=True)
            kind, values, fits = "a sparse matrix", found.data, found.shape[-1] in widths
            wanted = f"(sensors, {max(widths)}), so that it multiplies u.x.array"
        else:
            found = values = np.array(
                where if not hasattr(where, "numpy") else where.numpy(force=True)
            )
            kind, fits = "points", found.shape[-1:] in ((gdim,), (3,))
            wanted = f"(sensors, {gdim}); a matrix of weights must be a SciPy sparse one"
        if values.dtype.kind not in "biuf":
            raise TypeError(f"where must be real points or a real sparse matrix, not {where!r:.80}")
        if not (fits and found.ndim == 2 and found.shape[0]):
            raise ValueError(f"where is {kind} of the shape {found.shape}, but must be {wanted}")
        if not np.isfinite(values).all():
            raise ValueError("where has a value that is NaN or infinite")
    mark = found.shape[0] if sparse.issparse(found) else found.astype(float).tobytes()
    if len(set(comm.allgather(mark))) > 1:
        raise ValueError("every rank must pass the same points, or a matrix of as many rows")
    return found.astype(float)


def sensor_matrix(space: fem.FunctionSpace, comm: MPI.Intracomm, where: Where) -> sparse.csr_array:
    """(sensors, n) weights of the owned unknowns. The readings are sums over ranks. Collective."""
    local = _interpolation(space, comm, where) if isinstance(where, np.ndarray) else where
    sizes = space.dofmap.index_map.size_local, local.shape[0] * (comm.rank == 0)
    rows = from_entries(comm, sizes, global_numbers(space, local.col), local.row, local.data)
    return rows.global_rows().T.tocsr()


def _interpolation(
    space: fem.FunctionSpace, comm: MPI.Intracomm, where: np.ndarray
) -> sparse.coo_array:
    """The value at each point: the mean over the cells that meet there, if u may jump."""
    mesh, points = space.mesh, np.pad(where, ((0, 0), (0, 3 - where.shape[1])))
    cells, numbers = _cells_at(mesh, comm, points)
    counts = comm.allreduce(np.bincount(numbers, minlength=len(points)))
    for number in np.flatnonzero(counts == 0):
        raise ValueError(
            f"point {number} of where, {tuple(where[number].tolist())}, lies outside the mesh; a "
            "point on a curved boundary must be moved a little inward"
        )
    gdim, dofs = mesh.geometry.dim, space.dofmap.list[cells]
    weights, pull_back = np.ones(dofs.shape), coordinate_map(mesh).pull_back
    for pair, (cell, number) in enumerate(zip(cells, numbers, strict=True)):
        nodes = (mesh.geometry.x[cell_nodes(mesh)[cell]] - points[number])[:, :gdim]
        nodes = (nodes / np.abs(nodes).max()).astype(mesh.geometry.x.dtype)
        at = pull_back(np.zeros((1, gdim), nodes.dtype), nodes)
        weights[pair] = space.element.basix_element.tabulate(0, at).ravel() / counts[number]
    entries = weights.ravel(), (np.repeat(numbers, dofs.shape[1]), dofs.ravel())
    return sparse.coo_array(entries, (len(points), dofs.max(initial=0) + 1))


def _cells_at(mesh: Mesh, comm: MPI.Intracomm, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of an owned cell and a point that lies in it.

    DOLFINx's own search has absolute tolerances, so here each distance is in units of the cell.
    """
    topology, x, tree = mesh.topology, mesh.geometry.x, KDTree(points)
    nodes = cell_nodes(mesh)[: topology.index_map(topology.dim).size_local]
    allowed = SENSORS.touching if topology.dim == mesh.geometry.dim else SENSORS.off_a_surface
    first, sizes = x[nodes[:, 0]], np.zeros(len(nodes))
    for others in nodes.T[1:]:
        edges = x[others] - first
        sizes = np.maximum(sizes, np.einsum("ci,ci->c", edges, edges))
    sizes = np.sqrt(sizes)
    near = np.flatnonzero(tree.query(x)[0][nodes[:, 0]] <= (1 + allowed) * sizes)
    found = tree.query_ball_point(first[near], (1 + allowed) * sizes[near])
    pairs = [(cell, number) for cell, each in zip(near, found, strict=True) for number in each]
    cells, numbers = np.array(pairs, np.int64).reshape(-1, 2).T
    hulls = (x[nodes[cells]] - points[numbers, None]) / sizes[cells, None, None]
    gaps = np.full(len(cells), np.inf)
    for pair in np.flatnonzero((np.maximum(hulls.min(1), -hulls.max(1)) <= allowed).all(1)):
        gaps[pair] = np.linalg.norm(compute_distance_gjk(hulls[pair], np.zeros((1, 3))))
    least = np.full(len(points), np.inf)
    np.minimum.at(least, numbers, gaps)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    inside = gaps <= np.minimum(least[numbers] + SENSORS.touching, allowed)
    return cells[inside], numbers[inside]
