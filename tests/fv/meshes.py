"""Meshes and markers that the finite-volume tests share."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode, create_mesh, create_unit_cube, create_unit_square
from scipy.spatial import Delaunay

from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.mesh._tagged import cell_partitioner

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(cell="triangle", n=16, comm=MPI.COMM_SELF, ghosts=True):
    """The unit square or cube."""
    mode = GhostMode.shared_facet if ghosts else GhostMode.none
    partitioner = cell_partitioner(mode) if comm.size > 1 else None
    if cell in ("triangle", "quadrilateral"):
        return create_unit_square(comm, n, n, CellType[cell], partitioner=partitioner)
    return create_unit_cube(comm, n, n, n, CellType[cell], partitioner=partitioner)


def warped(mesh, amount=0.06):
    """Bend a unit box smoothly. Its sides, and the plane x = 0.5, stay where they are."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += (
        amount * np.sin(2 * np.pi * x) * np.cos(3 * np.roll(x, 1, axis=1) + x.prod(axis=1)[:, None])
    )
    return mesh


def arrays(mesh):
    """The cells and points of a serial mesh."""
    return cell_nodes(mesh).copy(), mesh.geometry.x[:, : mesh.geometry.dim].copy()


def from_arrays(cells, points, cell="triangle", comm=MPI.COMM_SELF, degree=1, partitioner=None):
    """A mesh with no ghost cells, from the arrays of rank 0."""
    cells, points = np.asarray(cells, dtype=np.int64), np.asarray(points, dtype=np.float64)
    if comm.rank:
        cells, points = cells[:0], points[:0]
    element = basix.ufl.element("Lagrange", cell, degree, shape=points.shape[1:])
    return create_mesh(comm, cells, element, points, partitioner)


def two_squares(comm=MPI.COMM_SELF, n=16):
    """Unit squares at 0 < x < 1 and 2 < x < 3."""
    cells, points = arrays(box(n=n))
    moved = points + np.array([2.0, 0.0])
    return from_arrays([*cells, *cells + len(points)], [*points, *moved], comm=comm)


def at(position, axis=0, tolerance=1e-9):
    return lambda x: np.abs(x[axis] - position) < tolerance


def everywhere(x):
    return np.full(x.shape[1], True)


def dg0(mesh, values):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.x.array[:] = values
    return function


def solved(problem):
    """Solve; return the centroids, (3, n), and a copy of the owned values."""
    x = problem.system.centroids.T
    return x, problem.solve().x.array[: x.shape[1]].copy()


def mean(problem, values):
    return np.average(values, weights=problem.system.volumes)


def squeezed(shape, thickness):
    """A mesh from the cells and points of simplices, with the last coordinate scaled."""
    cells, points = shape
    points = points * np.append(np.ones(points.shape[1] - 1), thickness)
    return from_arrays(cells, points, "triangle" if points.shape[1] == 2 else "tetrahedron")


def scattered(dim, count, rng):
    """Cells and points of the unit box, as Delaunay joins random points: slivers and all."""
    points = rng.random((count, dim))
    faces = np.arange(count * dim // (dim + 1))
    points[faces, faces % dim] = faces // dim % 2
    points = np.vstack([points, *np.ndindex((2,) * dim)])
    cells = Delaunay(points).simplices
    return cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-14], points
