"""Tolerances, the energy norm, and calls that overlap in time."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from small_problems import DIRECT, build, error_of, of_coefficient, square, wavy

import npsolver_fenics as nps
from npsolver_fenics.multilevel.compiled import CompiledBackend

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def gradient_error(problem, values):
    exact, error = problem.solve(), fem.Function(problem.u.function_space)
    error.x.array[:] = values - exact.x.array
    energies = [ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx for w in (error, exact)]
    return np.sqrt(np.divide(*(fem.assemble_scalar(fem.form(form)) for form in energies)))


@pytest.mark.parametrize("tolerance", [None, 1e-2, 1e-5])
@pytest.mark.parametrize("level", [0.0, 300.0])
def test_the_gradients_error_can_be_asked_for_and_bounded(tolerance, level):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [96, 48])
    V, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    source = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 1) > 0.9999)
    problem = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        source * v * ufl.dx + ufl.sin(5 * x[0]) * v * ufl.ds,
        bcs=[fem.dirichletbc(level, ends, V)],
        petsc_options_prefix="flux_",
        petsc_options=DIRECT,
    )
    fast = nps.Surrogate(problem, tolerance=tolerance)
    estimates = fast.estimate_error("energy"), fast.estimate_error()
    error = gradient_error(problem, fast.predict().x.array.copy())
    assert estimates == pytest.approx((error, error_of(fast.predict, problem)), rel=0.2)
    assert error < (tolerance or 0.1)
    row = fast(dirichlet=torch.full((V.dofmap.index_map.size_local,), level, dtype=torch.float64))
    assert gradient_error(problem, row.numpy()) < (tolerance or 0.1)


@pytest.mark.parametrize(("degree", "k"), [(1, 1.0), (1, 1e-25), (2, 1e12)])
def test_the_gradients_error_counts_dirichlet_data_in_any_units(degree, k):
    case = build(degree)
    case.problem.u.function_space.mesh.geometry.x[:, 1] *= 0.1
    case.k.x.array[:], case.f.x.array[:] = k, 0
    case.g.interpolate(lambda x: 300.0 + (x[1] > 0.051))
    fast = nps.Surrogate(case.problem)
    error = gradient_error(case.problem, fast.predict().x.array.copy())
    assert fast.estimate_error("energy") == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(
    ("cell", "degree", "grading", "penalty"),
    [
        ("triangle", 1, 1, 1e8),
        ("tetrahedron", 2, 1, 1e8),
        ("triangle", 3, 3, None),
        ("quadrilateral", 1, 3, None),
    ],
)
def test_the_tolerance_holds_beside_large_positive_links(cell, degree, grading, penalty):
    kind = dolfinx.mesh.CellType[cell]
    if cell == "tetrahedron":
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 6, 6, 6)
    else:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 72 // degree, 72 // degree, kind)
    mesh.geometry.x[:] **= grading
    V, x = fem.functionspace(mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(mesh)
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.interpolate(lambda x: np.sin(9 * x[1]))
    a, L, bcs = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, []
    if penalty:
        h = ufl.conditional(x[0] < 1e-12, penalty, 0)
        a, L = a + h * u * v * ufl.ds, L + h * g * v * ufl.ds
    else:
        bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12))]
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="wall_", petsc_options=DIRECT)
    fast = nps.Surrogate(problem, tolerance=1e-2)
    estimate = fast.estimate_error("energy")
    error = gradient_error(problem, fast.predict().x.array.copy())
    assert error < 1e-2
    # Where a factorisation has taken over, both are rounding.
    assert error / 1.5 - 1e-10 < estimate < 1.5 * error + 1e-10


@pytest.mark.parametrize("term", ["volume penalty", "line penalty", "free inflow"])
def test_accuracy_holds_where_the_energy_hides_the_error(term):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 48, 48)
    V, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.interpolate(lambda x: 300 + np.sin(9 * x[1]))
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:], bcs = 1, []
    residual = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.sin(6 * x[0]) * v) * ufl.dx
    if term == "volume penalty":
        residual += ufl.conditional(x[0] > 0.8, 1e9, 0) * (u - g) * v * ufl.dx
    elif term == "line penalty":
        residual += (ufl.conditional(abs(x[0] - 0.5) < 1e-9, 1e8, 0) * (u - g) * v)("+") * ufl.dS
    else:
        residual += 12 * u.dx(0) * v * ufl.dx
        bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] > 1 - 1e-9))]
    problem = LinearProblem(
        *ufl.system(residual), bcs=bcs, petsc_options_prefix="hidden_", petsc_options=DIRECT
    )
    prediction = nps.Surrogate(problem, tolerance=1e-2).predict().x.array.copy()
    assert gradient_error(problem, prediction) < 1e-2

    field = np.exp(np.sin(k.function_space.tabulate_dof_coordinates() @ [7, 5, 0]) / 2)
    row = nps.Surrogate(problem, coefficient=k)(coefficients=torch.from_numpy(field)).numpy()
    k.x.array[:] = field
    exact = problem.solve().x.array
    assert np.linalg.norm(row - exact) < 0.005 * np.linalg.norm(exact - exact.mean())


def test_the_tolerance_holds_when_a_field_collapses_to_its_offset():
    case = build(1, square(48))
    case.g.x.array[:] = 300
    fast = nps.Surrogate(case.problem, tolerance=1e-4)
    fast.predict()
    case.f.interpolate(lambda x: np.exp(-2000 * ((x[0] - 0.6) ** 2 + (x[1] - 0.3) ** 2)))
    assert gradient_error(case.problem, fast.predict().x.array.copy()) < 1e-4


@pytest.mark.parametrize("degree", [0, 1])
def test_gradcheck_with_a_tolerance(degree):
    case = build(degree, square(4))
    fast = nps.Surrogate(case.problem, tolerance=1e-12)
    inputs = [torch.randn(5, len(case.f.x.array)).double().requires_grad_() for _ in range(2)]
    assert torch.autograd.gradcheck(fast, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_calls_from_several_threads(tolerance, monkeypatch):
    monkeypatch.setattr(CompiledBackend, "suits_threads", lambda *_: True)
    case = of_coefficient(1, tolerance=tolerance)
    f, k = torch.tensor(case.f.x.array), torch.tensor(1 + case.x[:, 0])

    def call(number):
        sources = (number + f).repeat(1 + 3 * number, 1).requires_grad_()
        u = case.fast(sources, coefficients=k + number if number % 3 == 2 else None)
        return torch.cat([u.detach(), *torch.autograd.grad(u.square().sum(), sources)])

    alone = [call(number) for number in range(8)]
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(4) as threads:
            together = list(threads.map(call, range(8)))
    finally:
        torch.set_num_threads(1)
    assert all(map(torch.allclose, alone, together))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_backward_pass_belongs_to_its_forward_pass(degree, tolerance):
    case = of_coefficient(degree, tolerance=tolerance)
    inputs = [torch.tensor(data.x.array).requires_grad_() for data in (case.f, case.g)]
    expected = torch.autograd.grad(case.fast(*inputs).square().sum(), inputs)
    first = case.fast(*inputs).square().sum()
    case.k.interpolate(lambda x: 2 + wavy(x))
    case.fast(*inputs)
    assert all(map(torch.equal, torch.autograd.grad(first, inputs), expected))


@pytest.mark.parametrize("degree", [0, 1])
def test_a_written_vector_is_marked_as_changed(degree):
    case = build(degree)
    fast = nps.Surrogate(case.problem)
    for call in (fast.predict, fast.solve):
        norm = call().x.petsc_vec.norm()
        case.f.x.array[:] *= 100
        assert call().x.petsc_vec.norm() == pytest.approx(100 * norm)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_dropped_surrogate_frees_its_problem_at_once(tolerance):
    # Left to the garbage collector, a LinearProblem's collective clean-up can hang under MPI.
    gc.disable()
    try:
        case = of_coefficient(1, tolerance=tolerance)
        f = torch.tensor(case.fast.predict().x.array, requires_grad=True)
        (case.fast(f, f) + case.fast(f, coefficients=torch.ones(2048))).sum().backward()
        case.fast.solve()
        problem = weakref.ref(case.problem)
        del case
        assert problem() is None
    finally:
        gc.enable()


def test_a_tolerance_that_rounding_rules_out_is_not_passed_over():
    k = lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, 1e14, 1.0)  # noqa: E731
    ends = [nps.Dirichlet(lambda x, end=end: x[0] == end, end) for end in (0.0, 1.0)]
    fast = nps.Surrogate(nps.PoissonProblem(square(), 0.0, bcs=ends, coefficient=k), tolerance=1e-4)
    with pytest.warns(nps.AccuracyWarning, match="rounding allows no better"):
        fast.predict()


def test_multi_point_constraints_are_refused_by_name():
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    V = fem.functionspace(square(16), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] % 1 == 0), V)]
    periodic = dolfinx_mpc.MultiPointConstraint(V)
    periodic.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]], bcs
    )
    periodic.finalize()
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    problem = dolfinx_mpc.LinearProblem(*forms, periodic, bcs=bcs)
    with pytest.raises(ValueError, match="dolfinx_mpc"):
        nps.Surrogate(problem)


def test_the_mixed_scheme_hands_over_and_says_so():
    sides = nps.Dirichlet(lambda x: np.abs(x[0] - 0.5) > 0.4999, 0.0)
    problem = nps.PoissonProblem(square(8), 1.0, bcs=[sides], coefficient=np.diag([100.0, 1.0]))
    with pytest.warns(UserWarning, match="reference solver answers"):
        fast = nps.Surrogate(problem)
    assert fast.predict().x.array.mean() == pytest.approx(1 / 1200, rel=0.03)
    assert "took over" in fast.method
    inputs = [torch.rand(2, 128, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(fast, inputs, atol=1e-7, eps=1e-2, fast_mode=True)


@pytest.mark.parametrize("tolerance", [0, 1, -1e-3, np.nan, "tight"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises((TypeError, ValueError), match="tolerance must"):
        nps.Surrogate(build(1).problem, tolerance=tolerance)
