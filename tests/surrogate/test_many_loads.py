"""Readings of many loads for each k, which adjoint solves give, against direct solves."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu
from small_problems import build, of_coefficient, on_left, square
from torch import func
from torch.autograd import functional

import npsolver_fenics as nps
from npsolver_fenics.kernels.row_products import row_products
from npsolver_fenics.multilevel.solver import Solver

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def nearest(case, *points):
    x = case.f.function_space.tabulate_dof_coordinates()[:, :2]
    chosen = [np.linalg.norm(x - point, axis=1).argmin() for point in points]
    return sparse.eye_array(len(x), format="csr")[chosen]


def heaters(case, count, width=0.1):
    x = case.f.function_space.tabulate_dof_coordinates()[:, :2]
    centres = np.linspace([0.05, 0.5], [0.9, 0.6], count)[:, None]
    return np.exp(-((x - centres) ** 2).sum(2) / width**2)


def direct_readings(case, W, sources, k):
    own, case.k.x.array[:] = case.k.x.array.copy(), k
    found = [W @ case.problem.solve().x.array for case.f.x.array[:] in sources]
    case.k.x.array[:] = own
    return np.array(found)


@pytest.fixture
def solves(monkeypatch):
    """For each column that is solved for, whether it is an adjoint."""
    columns, solve = [], Solver.solve

    def recorded(self, b, *arguments, transposed=False):
        columns.extend([transposed] * b.shape[1])
        return solve(self, b, *arguments, transposed=transposed)

    monkeypatch.setattr(Solver, "solve", recorded)
    return columns


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("held", [on_left, None])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_each_reading_for_each_k(degree, held, dtype):
    case = of_coefficient(degree, problem={"held": held})
    case.g.x.array[:] = level = 3.0 * bool(held)
    W, sources = nearest(case, [0.3, 0.4], [0.9, 0.8]), heaters(case, 33)
    if not held:
        weights = case.fast._system.equations.weights
        sources -= (sources @ weights)[:, None]
    z = np.sin(case.x @ [9, 5, 0])
    K = np.array([np.exp(z), np.where(z > 0, 1, 1e-3), np.exp(z)])
    given = torch.tensor(sources, dtype=dtype)
    found = case.fast.observe(W)(given, coefficients=torch.tensor(K)[:, None])
    assert "adjoint" in case.fast.method and found.dtype == dtype
    for rows, k in zip(found[:, ::8].double().numpy(), K, strict=True):
        exact = direct_readings(case, W if held else W.toarray() - weights, sources[::8], k)
        assert rows - level == pytest.approx(exact - level, rel=0.005)


def test_the_solves_do_not_grow_with_the_loads(solves):
    case, counts = of_coefficient(1), []
    case.g.x.array[:], readings = 0, case.fast.observe(nearest(case, [0.3, 0.4], [0.9, 0.8]))
    for count in (32, 320):
        k = torch.tensor(1 + count / 320 * case.x[:, 0], requires_grad=True)
        readings(torch.tensor(heaters(case, count)), coefficients=k).square().sum().backward()
        counts.append((sum(solves), len(solves) - sum(solves)))
        solves.clear()
    # Each sensor has an adjoint, the correction that measures it, and a field for the gradient.
    assert counts == [(4, 2), (4, 2)]


def test_a_load_that_nearly_cancels_at_a_sensor_is_corrected_by_its_residual(solves):
    case = of_coefficient(1)
    case.g.x.array[:], W, sources = 0, nearest(case, [0.3, 0.4], [0.9, 0.8]), heaters(case, 32)
    k = np.exp(np.sin(case.x @ [9, 5, 0]))
    first, last = direct_readings(case, W, sources[[0, -1]], k)[:, 0]
    sources[5] = sources[0] - (1 - 1e-7) * first / last * sources[-1]
    solves.clear()
    found = case.fast.observe(W)(torch.tensor(sources), coefficients=torch.tensor(k))
    assert solves == [True] * 4 + [False]
    assert found[5, 0].item() == pytest.approx(1e-7 * first, rel=0.005, abs=0)


@pytest.mark.parametrize(("c", "level"), [(400, 0), (0, 300)])
def test_far_and_near_loads_and_their_gradients(c, level):
    case = build(1, square(64), h=1.0)
    case.c.value, case.g.x.array[:] = c, level
    fast = nps.Surrogate(case.problem, source=case.f, coefficient=case.k)
    W, sources = nearest(case, [0.95, 0.5]), heaters(case, 16, 0.03)
    case.k.x.array[:] = np.exp(np.sin(case.k.function_space.tabulate_dof_coordinates() @ [9, 5, 0]))
    k = torch.tensor(case.k.x.array, requires_grad=True)
    case.k.x.array[:], readings = 1, fast.observe(W)

    def read(k):
        return readings(torch.tensor(sources), coefficients=k)[:, 0]

    found, slopes = read(k), func.jvp(read, (k,), (k,))[1]
    case.k.x.array[:], adjoint = k.detach(), fem.Function(case.f.function_space)
    product = ufl.inner(ufl.grad(case.problem.u), ufl.grad(adjoint))
    form = fem.form(-ufl.TestFunction(case.k.function_space) * product * ufl.dx)
    for load in (0, 8, 15):
        case.f.x.array[:] = sources[load]
        rise = (W @ case.problem.solve().x.array).item() - level
        A = sparse.csr_array(case.problem.A.getValuesCSR()[::-1])
        adjoint.x.array[:] = splu(A.tocsc()).solve(W.toarray()[0])
        exact = fem.assemble_vector(form).array
        (gradient,) = torch.autograd.grad(found[load], k, retain_graph=True)
        assert found[load].item() - level == pytest.approx(rise, rel=0.005, abs=0)
        assert np.linalg.norm(gradient.numpy() - exact) < 0.05 * np.linalg.norm(exact)
        assert slopes[load].item() == pytest.approx(exact @ case.k.x.array, rel=0.05, abs=0)


@pytest.mark.parametrize("degree", [0, 1])
def test_derivatives_of_any_order_match_differences_and_vectorise(degree):
    case, rng = of_coefficient(degree, square(3), tolerance=1e-12), np.random.default_rng(0)
    readings = case.fast.observe([[0.7, 0.4]])
    shapes = (3, len(case.f.x.array)), len(case.fast.dirichlet_points), (2, 1, len(case.x))
    f, g, K = inputs = [torch.tensor(rng.uniform(0.5, 2, s), requires_grad=True) for s in shapes]
    options = {"atol": 1e-8, "rtol": 1e-6, "eps": 1e-4, "fast_mode": True}

    def read(f, g, k):
        return readings(f, g, coefficients=k)

    def loss(k):
        return read(f, None, k).square().sum()

    assert torch.autograd.gradcheck(read, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(read, inputs, check_fwd_over_rev=True, **options)
    assert "adjoint" in case.fast.method
    K = K.detach()[:, 0]
    hessian = functional.hessian(loss, K[0])
    assert torch.allclose(func.hessian(loss)(K[0]), hessian, atol=1e-9)
    assert torch.allclose(functional.hessian(loss, K[0], vectorize=True), hessian, atol=1e-9)
    each = torch.stack([functional.jacobian(loss, k) for k in K])
    assert torch.allclose(func.vmap(func.grad(loss))(K), each, atol=1e-9)
    found = functional.jacobian(loss, K[0], vectorize=True, strategy="forward-mode")
    assert torch.allclose(found, each[0], atol=1e-9)
    both = func.vmap(lambda f: read(f, g, K[0]))(torch.stack([f, f**2]))
    assert torch.allclose(both[1], read(f**2, g, K[0]), atol=1e-9)


def test_bad_rows_are_refused_and_hidden_readings_warn():
    case = of_coefficient(1, problem={"h": 1.0})
    W, k = nearest(case, [0.9, 0.5], [0.87, 0.5]), torch.tensor(case.k.x.array)
    readings, sources = case.fast.observe(W[[0]] - W[[1]]), torch.tensor(heaters(case, 32))
    with pytest.raises(ValueError, match="row 0 of coefficients has the value -1"):
        readings(sources, coefficients=-k)
    case.g.x.array[:], sources[7] = 3e5, 1e-12 * sources[7]
    with pytest.warns(nps.AccuracyWarning, match="sensor 0 .* rounding"):
        readings(sources, coefficients=k)
    sources[9, 3] = torch.nan
    with pytest.raises(ValueError, match=r"row 9 .*NaN"):
        readings(sources, coefficients=k)


@pytest.mark.parametrize("shape", [(0, 4, 9), (5, 3, 0), (1, 1, 7), (6, 7, 5000)])
def test_row_products_of_any_shape(shape):
    rng = np.random.default_rng(0)
    x, table = (rng.normal(size=(rows, shape[2])) for rows in shape[:2])
    assert row_products(x, table) == pytest.approx(x @ table.T)
