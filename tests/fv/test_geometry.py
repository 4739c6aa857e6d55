"""The helpers that describe a mesh or a matrix."""

import numpy as np
import pytest
from fv.meshes import CELLS, box, from_arrays, two_squares, warped
from numpy.testing import assert_allclose
from petsc4py import PETSc

from npsolver_fenics import PoissonProblem
from npsolver_fenics.fv import boundary_geometry, connected_pieces, mesh_quality


def test_centroid_of_a_trapezium_is_not_the_mean_of_its_corners():
    mesh = from_arrays([[0, 1, 2, 3]], [[0, 0], [3, 0], [0, 1], [1, 1]], "quadrilateral")
    system = PoissonProblem(mesh, 0.0).system
    assert_allclose(system.volumes, [2])
    assert_allclose(system.centroids, [[13 / 12, 5 / 12, 0]])


@pytest.mark.parametrize("cell", CELLS)
def test_boundary_geometry_obeys_the_divergence_theorem(cell):
    mesh = warped(box(cell, 4))
    dim = mesh.geometry.dim
    mesh.geometry.x[:, 0] = mesh.geometry.x[:, 1] - 2 * mesh.geometry.x[:, 0]  # also a reflection
    facets = boundary_geometry(mesh)
    moments = np.einsum("f,fi,fj->ij", facets.areas, facets.centroids, facets.normals)
    assert_allclose(moments[:dim, :dim], 2 * np.eye(dim), atol=1e-13)


def test_mesh_quality():
    quality = mesh_quality(two_squares())
    assert (quality.pieces, quality.piece_cells, quality.degenerate_cells) == (2, (512, 512), 0)
    assert quality.measure == pytest.approx(2)
    assert quality.non_orthogonality == pytest.approx(np.degrees(np.arctan(0.5)))
    sheared = box("hexahedron", 3)
    sheared.geometry.x[:, 0] += sheared.geometry.x[:, 2]
    assert mesh_quality(sheared).non_orthogonality == pytest.approx(45)


def test_mesh_quality_describes_a_mesh_that_cannot_be_solved():
    mesh = from_arrays([[0, 1, 2], [0, 1, 3]], [[0, 0], [2, 0], [1, 0], [0, 1]])
    assert mesh_quality(mesh).degenerate_cells == 1


def test_connected_pieces_follow_entries_either_way():
    matrix = PETSc.Mat().createAIJ(5, csr=([0, 1, 1, 2, 2, 3], [3, 2, 1], [1.0, 1.0, 0.0]))
    count, pieces = connected_pieces(matrix)
    assert (count, pieces.tolist()) == (3, [0, 1, 2, 0, 1])
