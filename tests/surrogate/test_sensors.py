"""`fast.observe`: readings and their gradients, against direct solves."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu
from small_problems import build, of_coefficient, on_left, square

import npsolver_fenics as nps
from npsolver_fenics.multilevel.solver import Solver

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def values_at(u, points):
    mesh, points = u.function_space.mesh, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    near = dolfinx.geometry.compute_collisions_points(
        dolfinx.geometry.bb_tree(mesh, mesh.topology.dim), points
    )
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
    return u.eval(points, cells.array[cells.offsets[:-1]])[:, 0]


@pytest.mark.parametrize(
    ("degree", "cell", "held"),
    [
        (0, "triangle", on_left),
        (1, "triangle", None),
        (3, "quadrilateral", on_left),
        (2, "tetrahedron", on_left),
    ],
)
def test_each_reading_is_within_half_a_percent_of_its_own_rise(degree, cell, held):
    kind, rng = dolfinx.mesh.CellType[cell], np.random.default_rng(0)
    if cell == "tetrahedron":
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 6, 6, 6)
    else:
        mesh = square(12 if degree == 3 else 32, cell_type=kind)
    case = of_coefficient(degree, mesh, problem={"held": held})
    case.g.x.array[:], level = 300, 300 * bool(held)
    points, x = (
        rng.random((20, mesh.geometry.dim)),
        case.f.function_space.tabulate_dof_coordinates(),
    )
    sources = np.cos(np.pi * np.arange(1, 6)[:, None] * x[:, 0]) * (1 + x[:, 1])
    if not held:
        weights = case.fast._system.equations.weights
        sources -= (sources @ weights)[:, None]
    readings, k = case.fast.observe(points), np.exp(np.sin(case.x @ [5, 3, 1]))
    found = (
        readings(torch.tensor(sources)),
        readings(torch.tensor(sources), coefficients=torch.tensor(k)),
    )
    for each, case.k.x.array[:] in zip(found, (1, k), strict=True):
        for row, case.f.x.array[:] in zip(each, sources, strict=True):
            exact = values_at(u := case.problem.solve(), points)
            exact -= 0 if held else weights @ u.x.array
            assert (row - level).numpy() == pytest.approx(exact - level, rel=0.005)


def decaying(c):
    """A narrow source at one wall, whose field falls by exp(−0.9 √c) on its way to the other."""
    case = build(1, square(64), h=1.0)
    case.c.value = c
    case.f.interpolate(lambda x: np.exp(-((x[0] - 0.05) ** 2 + (x[1] - 0.5) ** 2) / 1e-3))
    case.fast = nps.Surrogate(case.problem, source=case.f, coefficient=case.k)
    x = case.f.function_space.tabulate_dof_coordinates()
    return case, np.argmin(np.hypot(x[:, 0] - 0.95, x[:, 1] - 0.5)), x


@pytest.mark.parametrize("c", [200, 400])
def test_a_far_sensor_and_its_gradient(c):
    case, sensor, x = decaying(c)
    u, adjoint = case.problem.solve(), fem.Function(case.f.function_space)
    A = sparse.csr_array(case.problem.A.getValuesCSR()[::-1])
    adjoint.x.array[:] = splu(A.tocsc()).solve(1.0 * (np.arange(len(x)) == sensor))
    cells = ufl.TestFunction(case.k.function_space)
    form = fem.form(-cells * ufl.inner(ufl.grad(u), ufl.grad(adjoint)) * ufl.dx)
    exact = fem.assemble_vector(form).array

    readings = case.fast.observe(x[[sensor], :2])
    k, f = (torch.tensor(each.x.array, requires_grad=True) for each in (case.k, case.f))
    for found in (readings(f), by_k := readings(coefficients=k)):
        assert found.item() == pytest.approx(u.x.array[sensor], rel=0.005, abs=0)
    (gradient,) = torch.autograd.grad(by_k, k)
    assert np.linalg.norm(gradient.numpy() - exact) < 0.05 * np.linalg.norm(exact)
    slope = torch.func.jvp(lambda k: readings(coefficients=k), (k,), (k,))[1]
    assert slope.item() == pytest.approx(exact.sum(), rel=0.05, abs=0)


def test_a_reading_that_rounding_hides_warns():
    case, sensor, x = decaying(400)
    case.f.x.array[:] += 400 * 3e5
    case.g.x.array[:] = 3e5
    rows = sparse.csr_array(([1.0, -1.0], ([0, 0], [sensor, sensor - 1])), (1, len(x)))
    readings = case.fast.observe(rows)
    for given in ({"sources": case.f}, {"coefficients": case.k}):
        with pytest.warns(nps.AccuracyWarning, match="sensor 0 .* rounding"):
            readings(**{name: torch.tensor(each.x.array) for name, each in given.items()})


def test_rows_for_one_matrix_take_no_solves_and_follow_the_problem(monkeypatch):
    case = build(1)
    fast, n = nps.Surrogate(case.problem, source=case.f, tolerance=1e-6), len(case.f.x.array)
    W = sparse.random_array((3, n), density=0.01, rng=0)
    readings, sources = fast.observe(W), torch.tensor(case.f.x.array).repeat(40, 1)
    for case.k.x.array[:], case.g.x.array[:] in ((1, 0), (1, 2), (5, 2)):
        exact = W @ case.problem.solve().x.array
        assert readings(sources[0]).numpy() == pytest.approx(exact, rel=1e-6)
        with monkeypatch.context() as patch:
            patch.setattr(Solver, "solve", None)
            assert readings(sources)[-1].numpy() == pytest.approx(exact, rel=1e-6)
    assert "adjoint" in fast.method
    assert readings(sources[:0]).shape == (0, 3)


def test_points_in_any_units_on_walls_and_after_a_move():
    case = build(1, mesh := square(8))
    mesh.geometry.x[:, :2] = 1e-7 * mesh.geometry.x[:, :2]
    case.problem.bcs, case.f.x.array[:] = case.problem.bcs, 1e14
    readings = nps.Surrogate(case.problem).observe(1e-7 * np.array([[0, 0.3], [0.5, 0.5], [1, 1]]))
    f = torch.tensor(case.f.x.array, dtype=torch.float32)
    assert readings(f).tolist() == pytest.approx([0, 0.375, 0.5], rel=0.01)
    mesh.geometry.x[:, :2] *= 2
    assert readings(f).tolist() == pytest.approx([0, 0.875, 1.5], rel=0.01)


def test_bad_sensors_and_rows_are_refused_by_name():
    fast = nps.Surrogate(build(1, square(8), held=None).problem)
    for where, kind, words in [
        ([[0.5, 0.5], [0.5, 1.001]], ValueError, r"point 1 of where, \(0.5, 1.001\), lies outside"),
        ([0.5, 0.5], ValueError, r"shape \(2,\).*\(sensors, 2\)"),
        (np.eye(81), ValueError, "must be a SciPy sparse one"),
        (sparse.eye_array(80), ValueError, r"shape \(80, 80\).*\(sensors, 81\)"),
        ([[0.5, np.nan]], ValueError, "NaN"),
        ("left", TypeError, "where must be"),
    ]:
        with pytest.raises(kind, match=words):
            fast.observe(where)
    readings, sources = fast.observe(torch.tensor([[0.5, 0.5]])), torch.zeros(3, 81)
    for sources[2], words in ((1, "no steady solution.*row 2"), (torch.nan, "row 2.*NaN")):
        with pytest.raises(ValueError, match=words):
            readings(sources)
