"""Whole runs through `predict`, against a stored LU."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from small_problems import DIRECT, build, error_of, square

import npsolver_fenics as nps

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def stepping(degree, dt):
    """A problem and a function that makes its next load from u, for backward Euler."""
    case = build(degree, held=None)
    case.c.value = 1 / dt
    case.problem.u.interpolate(lambda x: np.exp(-20 * ((x[:2] - 0.5) ** 2).sum(axis=0)))
    case.advance = lambda: case.f.x.array.__setitem__(slice(None), case.problem.u.x.array / dt + 1)
    return case


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("dt", [1e-6, 3e-3])
def test_predict_with_a_tolerance_is_safe_in_a_loop(degree, dt):
    case, twin = stepping(degree, dt), stepping(degree, dt)
    fast = nps.Surrogate(case.problem, tolerance=1e-3)
    for _ in range(40):
        case.advance(), twin.advance()
        fast.predict(), twin.problem.solve()
    assert np.abs(case.problem.u.x.array - twin.problem.u.x.array).max() < 2e-4


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("feed", [lambda u: u, lambda u: 300 * u + 1, lambda u: 300 * np.sin(u)])
def test_feeding_predictions_back_warns_once(degree, feed):
    case = stepping(degree, 1 / 300)
    fast = nps.Surrogate(case.problem)
    with pytest.warns(nps.AccuracyWarning, match="fed back.*tolerance=") as caught:
        for _ in range(12):
            case.f.x.array[:] = feed(case.problem.u.x.array)
            fast.predict()
    assert len(caught) == 1


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    "feed",
    [
        lambda u, x, t: np.minimum(1.05 * u, 0.5),
        lambda u, x, t: u * (1 - 0.3 * x[0]),
        lambda u, x, t: u - 0.05 * u / (0.5 + u),
        lambda u, x, t: u + 0.3 * np.exp(-100 * ((x[0] - t) ** 2 + (x[1] - 0.5) ** 2)),
    ],
    ids=["clipped", "weighted", "consumed", "heated"],
)
def test_feedback_in_short_steps_warns_too(degree, feed):
    case = stepping(degree, 1e-4)
    fast, x = nps.Surrogate(case.problem), case.f.function_space.tabulate_dof_coordinates().T
    with pytest.warns(nps.AccuracyWarning, match="fed back"):
        for t in np.linspace(0, 0.4, 8):
            case.f.x.array[:] = 1e4 * feed(case.problem.u.x.array, x, t)
            fast.predict()


def test_feedback_inside_the_expression_for_a_source_warns():
    old, noise = (fem.Function(V) for V in [fem.functionspace(square(), ("DG", 0))] * 2)
    fast = nps.Surrogate(nps.PoissonProblem(old.function_space.mesh, old + noise, reaction=1e4))
    with pytest.warns(nps.AccuracyWarning, match="fed back"):
        for seed in range(3):
            noise.x.array[:] = np.random.default_rng(seed).random(len(old.x.array))
            old.x.array[:] = 1e4 * fast.predict().x.array


@pytest.mark.parametrize("through", ["another space", "a velocity"])
def test_feedback_that_is_no_copy_warns_too(through):
    V = fem.functionspace(square(), ("Lagrange", 1))
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    p.interpolate(lambda x: np.cos(3 * x[0]) + x[1] ** 3)
    is_flow = through == "a velocity"
    space = fem.functionspace(V.mesh, ("DG", 0, (2,)) if is_flow else ("Lagrange", 2))
    w, update = fem.Function(space), ufl.grad(p) if is_flow else p
    L = (1e-3 * ufl.inner(w, ufl.grad(v)) + 1e-4 * v if is_flow else w * v) * ufl.dx
    a = (1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + (1e-4 if is_flow else 1.0) * u * v) * ufl.dx
    fast = nps.Surrogate(LinearProblem(a, L, u=p, petsc_options_prefix="fed_"))
    with pytest.warns(nps.AccuracyWarning, match="fed back"):
        for _ in range(12):
            w.interpolate(fem.Expression(update, space.element.interpolation_points))
            fast.predict()


@pytest.mark.parametrize(
    "source",
    [
        lambda x, t: np.exp(-20 * ((x[0] - 0.3 - t) ** 2 + (x[1] - 0.5) ** 2)),
        lambda x, t: np.cos(5 * t) * np.sin(np.pi * x[0] / 2),
        lambda x, t: np.cos(5 * t) * np.sin(np.pi * x[0] / 2) + t * np.sin(1.5 * np.pi * x[0]),
        lambda x, t: np.sin((1 + 12 * t) * x[0]),
        lambda x, t: np.exp(12 * t * x[0]),
    ],
)
def test_a_source_that_only_moves_raises_no_alarm(source):
    case = build(1)
    fast = nps.Surrogate(case.problem)
    for t in np.linspace(0, 0.3, 20):
        case.f.interpolate(lambda x, t=t: source(x, t))
        assert error_of(fast.predict, case.problem) < 0.01


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("ripple", [0.0, 1e-11])
def test_a_uniform_field_raises_no_alarm(degree, ripple):
    case = build(degree, held=None)
    case.k.x.array[:], case.c.value = 0.001, 1.0
    case.f.interpolate(lambda x: 0.5 + ripple * np.sin(9 * x[0]))
    fast = nps.Surrogate(case.problem)
    assert np.allclose(fast.predict().x.array, 0.5, rtol=1e-9)
    assert fast.estimate_error() < 0.01 and fast.estimate_error("energy") < 0.05


def test_no_poor_response_to_a_point_source_goes_unwarned_in_a_boundary_layer():
    mesh = square(40)
    mesh.geometry.x[:, 1] = np.expm1(7 * mesh.geometry.x[:, 1]) / np.expm1(7)
    case = build(1, mesh)
    case.k.interpolate(lambda x: np.exp(1.5 * np.sin(9 * x[0] + 1) * np.sin(11 * x[1])))
    fast, x = nps.Surrogate(case.problem), case.f.function_space.tabulate_dof_coordinates()
    for node in np.flatnonzero(np.isclose(x[:, 0], 0.025))[::2]:
        case.f.x.array[:] = np.arange(len(x)) == node
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = error_of(fast.predict, case.problem)
        assert bool(caught) == (error > 0.05) or 0.04 < error < 0.05


def test_sources_that_alternate_with_none_raise_no_alarm():
    case = build(1)
    fast = nps.Surrogate(case.problem)
    for step in range(12):
        case.f.interpolate(lambda x, t=step: t % 2 * (1 + np.cos(t) * (x[0] > 0.5 + t / 30)))
        case.f.x.array[:] *= 1e9 if step == 5 else 1
        fast.predict()


@pytest.mark.parametrize("dt", [1e-5, 1e-4, 1e-3, 1e-2])
def test_no_poor_prediction_goes_unwarned_with_mass_and_anisotropy(dt):
    V = fem.functionspace(square(64), ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    k = fem.Constant(V.mesh, dt * np.diag([1.0, 1e-3]))
    a = (u * v + ufl.inner(k * ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = LinearProblem(a, f * v * ufl.dx, petsc_options_prefix="mass_", petsc_options=DIRECT)
    with warnings.catch_warnings(action="ignore"):
        fast = nps.Surrogate(problem)
    for across, along in np.random.default_rng(0).integers(0, [20, 64], (25, 2)):
        f.interpolate(
            lambda x, m=across, n=along: x[0] + np.cos(np.pi * m * x[0]) * np.cos(np.pi * n * x[1])
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = error_of(fast.predict, problem)
        assert bool(caught) == (error > 0.05) or 0.04 < error < 0.05
