"""Derivatives of any order and in either mode, and the surrogate as a citizen of torch."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from small_problems import DIRECT, build, of_coefficient, on_left, square
from torch import func
from torch.autograd import forward_ad, functional

import npsolver_fenics as nps
from npsolver_fenics.multilevel.solver import Solver
from npsolver_fenics.setup import Setup

pytestmark = pytest.mark.filterwarnings("ignore:.*estimated error:npsolver_fenics.AccuracyWarning")
both_schemes = pytest.mark.parametrize("degree", [0, 1])


@cache
def small(degree, tolerance=1e-12, cells=3):
    mesh = square(cells)
    x = mesh.geometry.x[:, :2]
    x += 0.1 / cells * np.random.default_rng(0).uniform(-1, 1, x.shape) * (x > 0) * (x < 1)
    return of_coefficient(degree, mesh, tolerance=tolerance)


def drawn(*shape):
    return torch.from_numpy(np.random.default_rng(sum(shape)).uniform(0.5, 2, shape))


def data(case, *leading):
    n, m = len(case.f.x.array), len(case.k.x.array)
    return drawn(*leading, n), drawn(len(case.fast.dirichlet_points)), drawn(m)


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (calls.append(a), original(*a, **k))[1])
    return calls


@pytest.mark.parametrize(("degree", "observed"), [(0, False), (1, False), (1, True)])
def test_first_and_second_derivatives_match_differences(degree, observed):
    case = small(degree)
    call = case.fast.observe([[0.3, 0.4], [0.9, 0.8]]) if observed else case.fast
    f, g, k = data(case, 2)
    inputs = [each.requires_grad_() for each in (f, g, torch.stack([k, k**2])[:, None])]
    options = {"atol": 1e-8, "rtol": 1e-6, "eps": 1e-4, "fast_mode": True}

    def solve(f, g, k):
        return call(f, g, coefficients=k)

    assert torch.autograd.gradcheck(solve, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(solve, inputs, check_fwd_over_rev=True, **options)
    assert torch.autograd.gradcheck(call, inputs[:2], check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(lambda *x: call(*x) ** 2, inputs[:2], **options)


@both_schemes
@pytest.mark.parametrize("tolerance", [None, 1e-10])
def test_every_order_and_mode_for_a_uniform_k(degree, tolerance):
    """With zero boundary values u is proportional to 1/k, so J(t) = J(0) exp(−t)."""
    case = of_coefficient(degree, square(8), tolerance=tolerance)
    case.f.x.array[:], case.g.x.array[:] = 1, 0
    t, ones = torch.tensor(0.3, dtype=torch.float64), torch.ones(128, dtype=torch.float64)

    def J(t):
        return case.fast(coefficients=t.exp() * ones).mean()

    value, one, forward, reverse = J(t).item(), t / t, func.jacfwd, func.jacrev
    x = case.f.function_space.tabulate_dof_coordinates()[:, 0]
    assert value == pytest.approx(np.exp(-0.3) * np.mean(x - x**2 / 2), rel=0.02)
    found = [
        -func.jvp(J, (t,), (one,))[1],
        -func.grad(J)(t),
        functional.hessian(J, t),
        func.hessian(J)(t),
        forward(forward(J))(t),
        reverse(forward(J))(t),
        func.jvp(func.grad(J), (t,), (one,))[1],
        -reverse(reverse(reverse(J)))(t),
        -forward(reverse(forward(J)))(t),
    ]
    assert [each.item() for each in found] == pytest.approx(
        [value] * 9, rel=1e-7 if tolerance else 0.01
    )


@both_schemes
@pytest.mark.parametrize("tolerance", [None, 1e-12])
def test_jacobians_in_the_sources_are_the_map_itself(degree, tolerance):
    case = small(degree, tolerance)
    fast, (f, _, _) = case.fast, data(case)
    expected = (fast(torch.eye(len(f), dtype=f.dtype)) - fast(0 * f)).T
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(fast(forward_ad.make_dual(f, f**2))).tangent
    assert torch.allclose(tangent, expected @ f**2)
    for found in (
        func.jacrev(fast)(f),
        func.jacfwd(fast)(f),
        functional.jacobian(fast, f, vectorize=True),
        functional.jacobian(fast, f, vectorize=True, strategy="forward-mode"),
    ):
        assert torch.allclose(found, expected, atol=1e-10)


@both_schemes
def test_vectorised_derivatives_in_k_match_plain_ones(degree):
    case = small(degree)
    f, _, k = data(case, 2)

    def solve(k):
        return case.fast(f, coefficients=k)[:, ::4]

    def loss(k):
        return solve(k).square().sum()

    jacobian, hessian = functional.jacobian(solve, k), functional.hessian(loss, k)
    assert torch.allclose(hessian, hessian.T, atol=1e-9)
    assert torch.allclose(func.jacrev(solve)(k), jacobian, atol=1e-9)
    assert torch.allclose(func.jacfwd(solve)(k), jacobian, atol=1e-9)
    for strategy in ("reverse-mode", "forward-mode"):
        found = functional.jacobian(solve, k, vectorize=True, strategy=strategy)
        assert torch.allclose(found, jacobian, atol=1e-9)
    assert torch.allclose(func.hessian(loss)(k), hessian, atol=1e-9)
    assert torch.allclose(functional.hessian(loss, k, vectorize=True), hessian, atol=1e-9)
    K = torch.stack([k, k**2, 1 / k], 1)
    each = torch.stack([functional.jacobian(loss, column) for column in K.T])
    assert torch.allclose(func.vmap(func.grad(loss), 1)(K), each, atol=1e-9)
    assert torch.allclose(func.grad(lambda K: func.vmap(loss, 1)(K).sum())(K), each.T, atol=1e-9)


def test_a_form_that_is_symmetric_only_for_the_users_own_k():
    V = fem.functionspace(square(8), ("Lagrange", 1))
    k, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k.x.array[:] = 1
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, on_left), V)]
    a = ufl.inner(ufl.grad(k * u), ufl.grad(v)) * ufl.dx
    problem = LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="k_", petsc_options=DIRECT)
    fast = nps.Surrogate(problem, coefficient=k, tolerance=1e-11)
    row = torch.tensor(1 + V.tabulate_dof_coordinates()[:, 1], requires_grad=True)
    assert torch.autograd.gradcheck(lambda k: fast(coefficients=k), row, fast_mode=True)
    found, k.x.array[:] = fast(coefficients=row).detach(), row.detach()
    assert np.allclose(found, problem.solve().x.array)


@both_schemes
def test_leading_dimensions_broadcast_and_equal_rows_share_a_matrix(degree, monkeypatch):
    case = of_coefficient(degree, square(8), tolerance=1e-9)
    f, g, k = data(case, 16)
    K, walls = torch.stack([k, k**2, k])[:, None], torch.stack([g, -g])[:, None, None]
    matrices, solves = (
        calls_of(monkeypatch, Setup, "solver_for"),
        calls_of(monkeypatch, Solver, "solve"),
    )
    U = case.fast(f, walls, coefficients=K)
    assert U.shape == (2, 3, 16, f.shape[1])
    assert len(matrices) == 2 and [call[1].shape[1] for call in solves] == [16] * 6
    assert torch.allclose(U[1, 1, 5], case.fast(f[5], -g, coefficients=k**2))
    assert torch.allclose(case.fast(f, walls)[1, 0, 5], case.fast(f[5], -g))
    assert case.fast(f[:0], coefficients=K).shape == (3, 0, f.shape[1])
    with pytest.raises(ValueError, match=r"coefficients has 3 rows for 16 sources.*broadcast"):
        case.fast(f, coefficients=K[:, 0])


@both_schemes
def test_a_time_loop_forms_one_matrix_and_keeps_one_vector_for_each_step(degree, monkeypatch):
    case = of_coefficient(degree, square(8), tolerance=1e-10)
    case.c.value, case.g.x.array[:] = 50.0, 0
    (start, _, k), matrices, saved = data(case), calls_of(monkeypatch, Setup, "solver_for"), {}

    def loss(k):
        u = start
        for _ in range(10):
            u = case.fast(50 * u, coefficients=k)
        return u.sum()

    def keep(x):
        saved[x.untyped_storage().data_ptr()] = x
        return x

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        value = loss(k.requires_grad_())
    value.backward()
    assert len(matrices) == 1
    assert sum(x.numel() for x in saved.values()) <= 10 * len(start) + len(k) + 2
    slope = (loss(k * (1 + 1e-4)) - loss(k * (1 - 1e-4))) / 2e-4
    assert (k.grad @ k).item() == pytest.approx(slope.item(), rel=1e-5)


class Model(torch.nn.Module):
    def __init__(self, case):
        super().__init__()
        self.fast, self.readings = case.fast, case.fast.observe([[0.5, 0.5]])
        self.log_k = torch.nn.Parameter(data(case)[2].log())

    def forward(self, f):
        k = self.log_k.exp()
        return self.fast(f).sum() * self.readings(f, coefficients=k) + self.readings(2 * f, f)


def gradients(model, f):
    f = f.clone().requires_grad_()
    return torch.cat(torch.autograd.grad(model(f).sum(), [f, *model.parameters()]))


def test_a_model_can_be_compiled_and_copied_but_not_pickled():
    model, f = Model(case := small(1)), data(case)[0]
    expected = gradients(model, f)
    assert torch.allclose(gradients(twin := copy.deepcopy(model), f), expected)
    assert twin.log_k is not model.log_k
    assert torch.allclose(gradients(torch.compile(model, backend="aot_eager"), f), expected)
    with pytest.raises(TypeError, match="Surrogate cannot be pickled"):
        pickle.dumps(case.fast)


@both_schemes
@pytest.mark.parametrize("mode", ["inference", "default device", "transform"])
def test_no_call_changes_what_a_later_one_can_do(degree, mode):
    plain = of_coefficient(degree, square(6))
    f = data(plain)[0]
    expected, log_k = gradients(Model(plain), f), Model(plain).log_k.detach()

    def first(f):
        nonlocal case, model
        case = of_coefficient(degree, square(6))
        assert np.allclose(case.fast.predict().x.array, plain.fast.predict().x.array)
        with torch.inference_mode(False):
            model = Model(case)
        return func.functional_call(model, {"log_k": log_k}, (f,)).sum()

    case = model = None
    if mode == "transform":
        func.grad(first)(f)
    else:
        with torch.inference_mode() if mode == "inference" else torch.device("meta"):
            first(f)
    model.log_k = torch.nn.Parameter(log_k)
    assert torch.allclose(gradients(model, f), expected)


def test_a_trace_is_refused_and_not_taken_for_a_constant():
    case = small(1)
    f = data(case)[0]
    with pytest.raises(RuntimeError, match="cannot be traced"):
        func.linearize(case.fast, f)
    assert torch.allclose(func.jvp(case.fast, (f,), (f,))[1], case.fast(2 * f) - case.fast(f))


def test_a_result_can_be_changed_in_place():
    case = build(1, square(4))
    f = torch.ones(2, 25, dtype=torch.float64, requires_grad=True)
    fast = nps.Surrogate(case.problem)
    (expected,) = torch.autograd.grad(fast(f).sum(), f)
    assert torch.allclose(torch.autograd.grad(fast(f).mul_(2).sum(), f)[0], 2 * expected)
