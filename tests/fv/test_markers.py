"""Interior facets under a marker."""

import warnings

import numpy as np
import pytest
from fv.meshes import at, box, everywhere, scattered, squeezed, warped

from npsolver_fenics import AccuracyWarning, Dirichlet, Neumann, PoissonProblem, Robin

LEFT = Dirichlet(at(0), 0.0)


def middle_and_end(x):
    return at(0.5)(x) | at(1)(x)


@pytest.mark.parametrize("kind, values", [(Dirichlet, [1]), (Neumann, [1]), (Robin, [1, 1])])
@pytest.mark.parametrize("cell, count", [("triangle", 4), ("hexahedron", 16), ("tetrahedron", 32)])
def test_interior_facets_are_counted(kind, values, cell, count):
    mesh = box(cell, 4)
    with pytest.warns(AccuracyWarning, match=rf"on {count} interior facets, such as at \(0.5, "):
        PoissonProblem(mesh, 0.0, bcs=[LEFT, kind(middle_and_end, *values)])
    with pytest.raises(ValueError, match=f"interior facets, {count} in all"):
        PoissonProblem(mesh, 0.0, bcs=[LEFT, kind(at(0.5), *values)])


@pytest.mark.parametrize(
    "marker, count",
    [
        (lambda x: at(0.5)(x) | at(0, axis=1)(x), 8),
        (lambda x: at(0.5)(x) | (x[0] > 0.8), 8),
        (lambda x: at(1)(x) | (np.abs(x[:2] - 0.5).max(axis=0) < 0.13), 12),
    ],
    ids=["a line from the boundary", "a line beside a region", "an island"],
)
def test_what_lies_apart_from_the_chosen_boundary_is_counted(marker, count):
    problem = PoissonProblem(box("quadrilateral", 8), 0.0, bcs=[LEFT])
    with pytest.warns(AccuracyWarning, match=f"outflow also holds on {count} interior facets"):
        problem.outflow(marker)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_region_behind_the_chosen_boundary_is_no_fault(dim):
    rng = np.random.default_rng(0)
    meshes = [warped(box(["triangle", "tetrahedron"][dim - 2], 6), 0.03)]
    meshes.append(squeezed(scattered(dim, 300, rng), 1.0))
    markers = [
        everywhere,
        lambda x: at(0)(x) | at(0, axis=1)(x),
        lambda x: ~at(0)(x),
        lambda x: np.linalg.norm(x, axis=0) < 0.7,
        *(lambda x, a=a: x[0] > a for a in (0.3, 0.5, 0.83, 0.95)),
    ]
    for mesh in meshes:
        boundary = PoissonProblem(mesh, 0.0, reaction=1.0).system.boundary
        with warnings.catch_warnings(action="error"):
            assert all(len(boundary.select(marker, "it")[0]) for marker in markers)
