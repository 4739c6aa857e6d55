"""Floating pieces, reaction, scales and outflow."""

import dolfinx
import numpy as np
import pytest
from fv.meshes import arrays, at, box, everywhere, from_arrays, mean, solved, two_squares, warped
from numpy.testing import assert_allclose

from npsolver_fenics import Dirichlet, Neumann, PoissonProblem, Robin


def test_insulated_square_with_a_net_source_has_no_steady_solution():
    with pytest.raises(ValueError, match=r"no steady .* no Dirichlet or Robin .* net source is 1 "):
        PoissonProblem(box(), 1.0)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_insulated_square_gets_zero_mean(cell):
    errors = []
    for n in (32, 64):
        problem = PoissonProblem(warped(box(cell, n)), lambda x: np.cos(np.pi * x[0]))
        x, u = solved(problem)
        assert abs(mean(problem, u)) < 1e-14
        errors.append(np.abs(u - np.cos(np.pi * x[0]) / np.pi**2).max())
    assert errors[1] < min(errors[0] / 3, 3e-4)


def test_reaction_holds_an_insulated_square():
    assert_allclose(solved(PoissonProblem(box(), 1.0, reaction=4.0))[1], 0.25, rtol=1e-12)


def test_imbalance_is_projected_out_up_to_one_percent():
    def problem(leaving):
        return PoissonProblem(box(), 0.0, bcs=[Neumann(at(0), 1.0), Neumann(at(1), -leaving)])

    x, u = solved(problem(1.0))
    assert_allclose(u, 0.5 - x[0], atol=1e-9)
    nearly = problem(0.981)
    system = nearly.system
    assert_allclose(nearly.b.array_r, system.boundary_load - 0.019 * system.volumes, atol=1e-15)
    assert_allclose(solved(nearly)[1], u, atol=0.01)
    with pytest.raises(ValueError, match=r"net source is 0\.021 "):
        problem(0.979)


def test_balance_takes_a_batch_of_loads():
    system = PoissonProblem(two_squares(), 0.0, bcs=[Dirichlet(at(0), 0.0)]).system
    x, volumes = system.centroids[:, :1], system.volumes[:, None]
    loads = volumes * (np.cos(np.pi * x) + np.array([0, 0.001, -0.002]))
    expected = np.where(x > 2, volumes * np.cos(np.pi * x), loads)
    assert_allclose(system.balance(loads), expected, atol=1e-15)
    assert system.balance(loads.astype(np.float32)).dtype == np.float32
    with pytest.raises(ValueError, match="no steady solution"):
        system.balance(loads + volumes * [0, 0, 1])


def test_floating_piece_is_named():
    with pytest.raises(ValueError, match=r"512 cells centred at \(2.5, 0.5, 0\).* source is 1 "):
        PoissonProblem(two_squares(), 1.0, bcs=[Dirichlet(at(0), 0.0)])


def test_reaction_holds_a_second_piece():
    errors = []
    for n in (32, 64):
        bcs = [Dirichlet(at(0), 0.0)]
        x, u = solved(
            PoissonProblem(two_squares(n=n), 1.0, bcs=bcs, reaction=lambda x: 4 * (x[0] > 2))
        )
        assert_allclose(u[x[0] > 2], 0.25, rtol=1e-9)
        errors.append(np.abs(u - x[0] + x[0] ** 2 / 2)[x[0] < 1].max())
    assert errors[1] < min(errors[0] / 3, 2e-4)


def test_each_floating_piece_gets_its_own_zero_mean():
    cells, points = arrays(two_squares())
    lone = [[5.0, 0], [6, 0], [5, 1]]
    mesh = from_arrays([*cells, len(points) + np.arange(3)], [*points, *lone])
    bcs = [Neumann(at(0), 1), Neumann(at(1), -1), Neumann(at(2), -3), Neumann(at(3), 3)]
    problem = PoissonProblem(mesh, 0.0, bcs=bcs)
    x, u = solved(problem)
    assert problem.system.floating.tolist() == [True] * 3
    assert_allclose(u, np.select([x[0] < 1, x[0] < 3], [0.5 - x[0], 3 * (x[0] - 2.5)]), atol=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_indefinite_helmholtz(cell):
    errors = []
    for n in (32, 64):
        bcs = [Dirichlet(at(0), 0.0), Dirichlet(at(1), np.sin(8))]
        x, u = solved(PoissonProblem(box(cell, n), 0.0, bcs=bcs, reaction=-64.0))
        errors.append(np.abs(u - np.sin(8 * x[0])).max())
    assert errors[1] < min(errors[0] / 3, 0.01)


@pytest.mark.parametrize("side, k", [(1e-6, 1e-9), (1e-9, 1e-25), (1e7, 1e20)])
def test_accuracy_does_not_depend_on_units_or_offset(side, k):
    def solve(side, k, peak, level):
        mesh = box()
        mesh.geometry.x[:] *= side
        bcs = [Dirichlet(at(end, tolerance=1e-9 * side), level) for end in (0, side)]
        return solved(PoissonProblem(mesh, 8 * peak * k / side**2, bcs=bcs, coefficient=k))

    x, unit = solve(1.0, 1.0, 1.0, 0.0)
    assert_allclose(unit, 4 * x[0] * (1 - x[0]), atol=4e-3)
    assert_allclose(solve(side, k, 1.0, 300.0)[1] - 300, unit, rtol=0, atol=1e-9)
    assert_allclose(solve(side, k, 0.0, 300.0)[1], 300, rtol=1e-14)


def test_map_coordinates():
    def solve(corner):
        mesh = box()
        mesh.geometry.x[:] = 100 * mesh.geometry.x + corner
        bcs = [Dirichlet(at(corner[0] + end, tolerance=1e-3), 0.0) for end in (0, 100)]
        problem = PoissonProblem(mesh, 8e-4, bcs=bcs)
        _, u = solved(problem)
        assert mean(problem, u) == pytest.approx(2 / 3, abs=4e-3)
        return u

    assert_allclose(solve([500000, 6100000, 0]), solve([0, 0, 0]), rtol=0, atol=1e-8)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("h", [1e-12, 1e-6, 1e12])
def test_extreme_robin_coefficients(cell, h):
    problem = PoissonProblem(box(cell), 0.0, bcs=[Neumann(at(0), 1.0), Robin(at(1), h, 20.0)])
    x, u = solved(problem)
    assert_allclose(u, 21 + 1 / h - x[0], rtol=1e-9)
    assert np.ptp(u + x[0]) < 1e-8 + 1e-15 / h


def test_outflows_balance_source_and_reaction():
    bcs = [Dirichlet(at(0), lambda x: x[1]), Robin(at(1), 3.0, 2.0), Neumann(at(0, axis=1), 0.7)]
    problem = PoissonProblem(
        warped(box()), 5.0, bcs=bcs, coefficient=lambda x: 1 + x[1], reaction=2
    )
    _, u = solved(problem)
    outflows = [problem.outflow(bc.where) for bc in bcs]
    assert sum(outflows) == pytest.approx(5 - 2 * mean(problem, u), abs=1e-9)
    assert outflows[2] == pytest.approx(-0.7)
    assert problem.outflow(at(1, axis=1)) == 0


def test_outflow_reads_whatever_u_holds():
    problem = PoissonProblem(box(), 0.0, bcs=[Robin(at(1), 2.0, 1.0)], coefficient=1e12)
    problem.u.x.array[:] = 4.0
    assert problem.outflow(at(1)) == pytest.approx(2 * (4 - 1))


def test_interior_outflow_leaves_an_enclosed_part():
    mesh = box()
    mesh.topology.create_connectivity(1, 2)
    ring = dolfinx.mesh.locate_entities(mesh, 1, everywhere)
    middles = dolfinx.mesh.compute_midpoints(mesh, 1, ring)[:, :2]
    ring = ring[np.isclose(np.abs(middles - 0.75).max(axis=1), 0.125)]
    problem = PoissonProblem(mesh, 3.0, bcs=[Dirichlet(at(0), 0.0)])
    problem.solve()
    assert problem.outflow(ring) == pytest.approx(3 / 16, abs=1e-9)


def test_interior_outflow_points_up_the_axis():
    problem = PoissonProblem(box(), 0.0, bcs=[Dirichlet(everywhere, lambda x: 2 * x[0] - 3 * x[1])])
    problem.solve()
    assert problem.outflow(at(0.25)) == pytest.approx(-2)
    assert problem.outflow(at(0.75, axis=1)) == pytest.approx(3)
    assert problem.outflow(lambda x: at(0.25)(x) & (x[1] < 0.51)) == pytest.approx(-1)
