"""`fast(sources, coefficients=K)` and its gradients, against each problem's own solver."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from small_problems import DIRECT, error_of, of_coefficient, on_left, square

import npsolver_fenics as nps
from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.adapters import cell_fluxes
from npsolver_fenics.basis import learned
from npsolver_fenics.multilevel.parameters import DERIVATIVES
from npsolver_fenics.surrogate import relative_error

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")
FAMILIES = {
    "smooth": lambda z: np.exp(z(3)),
    "darcy": lambda z: np.where(z(8) > 0, 12.0, 3.0),
    "two-phase": lambda z: np.where(z(12) > 0, 1.0, 1e-3),
    "rough": lambda z: 10 ** np.clip(z(30), -3, 3),
}


def fields(x, family, count):
    rng = np.random.default_rng(3)

    def z(wavenumber):
        return np.cos(x @ rng.normal(0, wavenumber, (3, 32)) + rng.uniform(0, 7, 32)).sum(1) / 4

    return torch.from_numpy(np.array([FAMILIES[family](z) for _ in range(count)]))


def worst_error(case, K, U):
    own, errors = case.k.x.array.copy(), []
    for k, u in zip(K, U, strict=True):
        case.k.x.array[:] = k
        errors.append(
            relative_error(case.problem, u.double().numpy(), case.problem.solve().x.array)
        )
    case.k.x.array[:] = own
    return max(errors)


def shaken(mesh, size):
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x += size * np.random.default_rng(0).uniform(-1, 1, x.shape) * (x > 0) * (x < 1)
    return mesh


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_row_is_within_half_a_percent(degree, family):
    case = of_coefficient(degree, shaken(square(24 if degree == 2 else 48), 0.003))
    K = fields(case.x, family, 6)
    U = case.fast(coefficients=K)
    assert ("learned basis" if family == "smooth" else " basis") in case.fast.method
    assert (case.k.x.array == 1).all() and not case.problem.u.x.array.any()
    assert worst_error(case, K, U) < 0.005
    single = case.fast(torch.tensor(case.f.x.array).float(), coefficients=K.float())
    assert single.dtype == torch.float32 and worst_error(case, K, single) < 0.005


@pytest.mark.parametrize("cells", [(40, 40), (12, 12, 12)])
def test_stretched_cells_do_not_end_the_steps_early(cells):
    if len(cells) == 2:
        mesh = square(40, cell_type=dolfinx.mesh.CellType.quadrilateral)
    else:
        mesh = dolfinx.mesh.create_unit_cube(
            MPI.COMM_SELF, *cells, dolfinx.mesh.CellType.hexahedron
        )
    mesh.geometry.x[:, 0] *= 20
    case = of_coefficient(1, mesh)
    K = fields(case.x / [20, 1, 1], "two-phase", 3)
    assert worst_error(case, K, case.fast(coefficients=K)) < 0.005


@pytest.mark.parametrize(("slope", "offset"), [(1, -1), (-10, 30)])
def test_a_reaction_that_changes_its_sign_with_k(slope, offset):
    space = fem.functionspace(mesh := square(16), ("Lagrange", 1))
    k, u, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    k.interpolate(lambda x: 4 + 3 * x[0])
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + (slope * k + offset) * u * v) * ufl.dx
    L = ufl.cos(np.pi * ufl.SpatialCoordinate(mesh)[0]) * v * ufl.dx
    problem = LinearProblem(a, L, petsc_options_prefix="sign_", petsc_options=DIRECT)
    row = nps.Surrogate(problem, coefficient=k)(coefficients=torch.tensor(k.x.array))
    assert relative_error(problem, row.numpy(), problem.solve().x.array) < 0.005


@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("degree", [0, 1])
def test_three_dimensions_with_robin_and_reaction(kind, degree):
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 7, 7, 7, dolfinx.mesh.CellType[kind])
    case = of_coefficient(degree, shaken(cube, 0.01), problem={"h": 4.0}, tolerance=1e-7)
    K = fields(case.x, "smooth", 2)
    for case.c.value in (0.0, 5.0):
        assert worst_error(case, K, case.fast(coefficients=K)) < 1e-6


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("held", [on_left, None])
def test_gradcheck(degree, held):
    case = of_coefficient(degree, shaken(square(3), 0.03), tolerance=1e-12, problem={"held": held})
    weights = case.fast._system.equations.weights
    k, f = fields(case.x, "smooth", 2), torch.randn(len(weights), dtype=torch.float64)
    g = torch.randn(2, len(f), dtype=torch.float64)

    def solve(k, f, g):
        return case.fast(f - f @ torch.tensor(weights), g if held else None, coefficients=k)

    inputs = [each.requires_grad_() for each in (k, f, g)]
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_at_default_settings(degree, family):
    case, tight = (of_coefficient(degree, square(48), tolerance=t) for t in (None, 1e-10))
    k, gradients = fields(case.x, family, 1)[0].requires_grad_(), []
    for fast in (case.fast, tight.fast):
        gradients += torch.autograd.grad(fast(coefficients=k)[::7].square().sum(), k)
    for scale in (1, k.detach()):
        assert (scale * (gradients[0] - gradients[1])).norm() < 0.03 * (scale * gradients[1]).norm()

    def objective(step):
        case.k.x.array[:] = k.detach() * (1 + step * torch.tensor(case.x[:, 0]))
        return np.sum(case.problem.solve().x.array[::7] ** 2)

    slope = (gradients[1] * k.detach()) @ torch.tensor(case.x[:, 0])
    assert slope.item() == pytest.approx((objective(1e-3) - objective(-1e-3)) / 2e-3, rel=1e-3)


def with_form(form, k_space):
    V = fem.functionspace(square(24), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Function(fem.functionspace(V.mesh, k_space), name="kappa")
    k.x.array[:] = 1
    problem = LinearProblem(
        form(k, u, v),
        v * ufl.dx,
        bcs=[fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, on_left), V)],
        petsc_options_prefix="affine_",
        petsc_options=DIRECT,
    )
    return problem, k


@pytest.mark.parametrize("k_space", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_any_form_that_is_affine_in_any_space(k_space):
    def form(k, u, v):
        return (0.5 + 2 * k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + k * u * v * ufl.ds

    problem, k = with_form(form, k_space)
    K = fields(k.function_space.tabulate_dof_coordinates(), "smooth", 1)
    u = nps.Surrogate(problem, coefficient=k, tolerance=1e-7)(coefficients=K)[0]
    k.x.array[:] = K[0]
    assert relative_error(problem, u.numpy(), problem.solve().x.array) < 1e-6


def test_bad_coefficients_are_refused_and_change_nothing():
    problem, k = with_form(
        lambda k, u, v: k * k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ("DG", 0)
    )
    with pytest.raises(ValueError, match="affine in the coefficient 'kappa'"):
        nps.Surrogate(problem, coefficient=k)
    assert (k.x.array == 1).all()
    with pytest.raises(ValueError, match="pass coefficient=k"):
        nps.Surrogate(problem)(coefficients=torch.ones(1152))

    case = of_coefficient(1)
    K = fields(case.x, "smooth", 4)
    expected = case.fast(coefficients=K)
    for value in (0.0, -1.0, np.nan, np.inf):
        (spoilt := K.clone())[2, 5] = value
        with pytest.raises(ValueError, match=f"row 2 of coefficients has the value {value:g}"):
            case.fast(coefficients=spoilt)
    with pytest.raises(ValueError, match=r"coefficients must have the shape \(batch, 2048\)"):
        case.fast(coefficients=K[:, 1:])
    with pytest.raises(ValueError, match="coefficients has 4 rows for 3 sources"):
        case.fast(torch.ones(3, 1089), coefficients=K)
    assert torch.equal(case.fast(coefficients=K), expected)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_new_k_needs_no_new_round_bumps(degree, tolerance, monkeypatch):
    case = of_coefficient(degree, square(48), tolerance=tolerance)
    case.fast.predict()
    monkeypatch.setattr(learned, "bump_basis", None)
    f = torch.tensor(case.f.x.array)
    for family in FAMILIES:
        case.k.x.array[:] = fields(case.x, family, 1)[0]
        assert error_of(case.fast.predict, case.problem) < 0.005
        if tolerance is None:
            u = case.fast(torch.stack([f, 0 * f, 3 * f]))
            assert np.allclose(u[0], case.fast.predict().x.array, rtol=1e-8)
            assert torch.allclose(u[2] - u[1], 3 * (u[0] - u[1]), rtol=1e-7)


@pytest.mark.parametrize("family", ["two-phase", "rough"])
def test_outflows_hold_at_a_loose_tolerance(family):
    k = fem.Function(fem.functionspace(shaken(square(64), 0.002), ("DG", 0)))
    k.x.array[:] = fields(k.function_space.tabulate_dof_coordinates(), family, 1)[0]
    ends = on_left, lambda x: on_left(1 - x)
    bcs = [nps.Dirichlet(end, value) for end, value in zip(ends, (1.0, 0.0), strict=True)]
    problem = nps.PoissonProblem(k.function_space.mesh, 0.0, bcs=bcs, coefficient=k)
    nps.Surrogate(problem, tolerance=1e-2).predict()
    found = [problem.outflow(end) for end in ends]
    problem.solve()
    assert found == pytest.approx([problem.outflow(end) for end in ends], rel=0.02)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_finite_volumes_in_pieces_on_a_plane_in_space(cell, monkeypatch):
    monkeypatch.setattr(cell_fluxes, "DERIVATIVES", replace(DERIVATIVES, cells_on_host=7))
    flat = shaken(square(5, cell_type=dolfinx.mesh.CellType[cell]), 0.03)
    x = flat.geometry.x @ [[1, 0, 0], [0, 0.6, 0.8], [0, 0, 0]]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(3,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cell_nodes(flat).astype(np.int64), element, x)
    case = of_coefficient(0, mesh, tolerance=1e-12)
    K = fields(case.x, "smooth", 1)
    assert worst_error(case, K, case.fast(coefficients=K)) < 1e-8
    options = {"fast_mode": True, "check_forward_ad": True}
    assert torch.autograd.gradcheck(
        lambda k: case.fast(coefficients=k), K.requires_grad_(), **options
    )


def test_a_darcy_k_takes_two_steps():
    case = of_coefficient(1, square(48))
    case.g.x.array[:], K = 0, fields(case.x, "darcy", 2)
    assert worst_error(case, K, case.fast(coefficients=K)) < 0.001
    assert case.fast.steps == 2


def test_faint_readings_at_which_two_steps_are_short_by_chance():
    case = of_coefficient(1, shaken(square(40), 0.003), problem={"h": 1.0})
    case.c.value, case.g.x.array[:], k = 300, 0, fields(case.x, "smooth", 1)[0]
    x = case.f.function_space.tabulate_dof_coordinates()[:, :2]
    points = np.random.default_rng(1).random((5, 34, 1, 2))[4]
    sources = np.exp(-((x - points[:32]) ** 2).sum(2) / 0.05**2)
    sensors = np.linalg.norm(x - (0.05 + 0.9 * points[32:]), axis=2).argmin(1)
    found = case.fast.observe(x[sensors])(torch.tensor(sources), coefficients=k)
    case.k.x.array[:] = k
    exact = [case.problem.solve().x.array[sensors] for case.f.x.array[:] in sources]
    assert found.numpy() == pytest.approx(np.array(exact), rel=0.005, abs=0)
