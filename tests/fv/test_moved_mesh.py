"""A problem follows the points of its mesh."""

import pytest
import ufl
from fv.meshes import at, box, solved, warped
from numpy.testing import assert_allclose

from npsolver_fenics import AccuracyWarning, Dirichlet, Neumann, PointSource, PoissonProblem, Robin

LEFT = Dirichlet(at(0), 0.0)


@pytest.mark.parametrize("scheme", ["cell-centred", "mixed"])
def test_a_bar_twice_as_long_peaks_four_times_as_high(scheme):
    mesh = box()
    problem = PoissonProblem(mesh, 1.0, bcs=[LEFT], scheme=scheme)
    assert solved(problem)[1].max() == pytest.approx(0.5, rel=2e-3)
    solver = problem.solver
    mesh.geometry.x[:, 0] *= 2
    assert solved(problem)[1].max() == pytest.approx(2, rel=2e-3)
    assert problem.outflow(at(0)) == pytest.approx(2)
    assert problem.solver is solver
    assert problem.system.geometry_version == 1


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_every_kind_of_data_is_sampled_again(cell):
    mesh = box(cell, 5)

    def build():
        bcs = [Dirichlet(at(0), lambda x: x[1]), Robin(at(1), lambda x: 1 + x[1], 2.0)]
        return PoissonProblem(
            mesh,
            lambda x: x[0] + x[1],
            bcs=[*bcs, Neumann(at(0, axis=1), lambda x: x[0])],
            coefficient=1 + ufl.SpatialCoordinate(mesh)[1],
            point_sources=[PointSource((0.33, 0.9, 0.41)[: mesh.geometry.dim], 1.0)],
        )

    problem = build()
    problem.solve()
    warped(mesh, 0.03).geometry.x[:, 1] *= 1.4
    assert_allclose(problem.solve().x.array, build().solve().x.array, rtol=1e-8)


def test_a_condition_stays_on_its_facets():
    mesh = box(n=8)
    problem = PoissonProblem(mesh, 0.0, bcs=[LEFT, Dirichlet(at(1), 1.0)])
    mesh.geometry.x[:, 0] *= 2
    u = problem.solve().x.array
    assert_allclose(u, problem.system.centroids[:, 0] / 2, atol=1e-9)
    mesh.geometry.x[:, 0] += 1
    with pytest.warns(AccuracyWarning, match=r"bcs\[1\].* now holds on 8 other boundary facets"):
        assert_allclose(problem.solve().x.array, (problem.system.centroids[:, 0] - 1) / 2)


def test_a_bad_move_is_refused_until_it_is_mended():
    mesh = box(n=4)
    problem, x = PoissonProblem(mesh, 1.0, bcs=[LEFT]), mesh.geometry.x
    before, middle = solved(problem)[1], at(0.5)(x.T) & at(0.5, axis=1)(x.T)
    x[middle, 0] += 0.4
    for _ in range(2):
        with pytest.raises(ValueError, match="degenerate"):
            problem.solve()
    x[middle, 0] = 0.5
    assert_allclose(solved(problem)[1], before)


def test_a_move_that_makes_the_scheme_unsafe_warns():
    mesh = box(n=4)
    problem = PoissonProblem(mesh, 1.0, bcs=[LEFT])
    mesh.geometry.x[:, 1] -= 8 * mesh.geometry.x[:, 0]
    with pytest.warns(AccuracyWarning, match="the mixed scheme is safe"):
        problem.imbalance()


def test_a_surrogate_follows():
    from npsolver_fenics import Surrogate

    mesh = box("quadrilateral", 24)
    fast = Surrogate(PoissonProblem(mesh, 1.0, bcs=[LEFT]), tolerance=1e-4)
    assert fast.predict().x.array.max() == pytest.approx(0.5, rel=2e-3)
    warped(mesh, 0.02).geometry.x[:, 0] *= 2
    assert fast.predict().x.array.max() == pytest.approx(2, rel=2e-3)
