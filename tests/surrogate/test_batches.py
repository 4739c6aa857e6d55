"""`surrogate(sources, dirichlet)`: the map of `predict`, batched and differentiable."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from small_problems import DIRECT, build, on_left, square, wavy

import npsolver_fenics as nps
from npsolver_fenics.multilevel.solver import Solver

# Random sources and gradcheck's unit vectors are rougher than any basis.
pytestmark = pytest.mark.filterwarnings("ignore::npsolver_fenics.AccuracyWarning")


def waves(case, count, seed=0):
    x = case.f.function_space.tabulate_dof_coordinates()
    return torch.from_numpy(np.sin(x @ np.random.default_rng(seed).normal(0, 3, (3, count)) + 1).T)


def hard(degree, cells):
    """A problem whose basis gets sweeps, which takes the map's longer path."""
    case = build(degree, square(cells))
    case.k.interpolate(lambda x: np.where(np.abs(x[0] - 0.5) < 0.1, 0.001, 1.0))
    return case


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("count", [1, 21])
def test_each_row_is_what_predict_gives(degree, count):
    case = build(degree)
    case.g.interpolate(lambda x: 300 + x[1])
    fast, sources, walls = (
        nps.Surrogate(case.problem),
        waves(case, count),
        20 + waves(case, count, 1),
    )
    own, replaced, single = (
        fast(sources),
        fast(sources, walls),
        fast(sources.float(), walls.float()),
    )
    assert not case.problem.u.x.array.any()
    assert (own.dtype, single.dtype, own.shape) == (torch.float64, torch.float32, sources.shape)
    assert torch.allclose(single.double(), replaced, atol=1e-4, rtol=0)
    assert torch.allclose(fast(sources[-1]), own[-1], atol=1e-10, rtol=0)
    for row in (0, count - 1):
        case.f.x.array[:] = sources[row]
        case.g.interpolate(lambda x: 300 + x[1])
        assert np.allclose(fast.predict().x.array, own[row], atol=1e-10, rtol=0)
        case.g.x.array[:] = walls[row]
        assert np.allclose(fast.predict().x.array, replaced[row], atol=1e-10, rtol=0)


def test_dirichlet_values_at_their_own_points():
    case = build(0)
    fast, sources = nps.Surrogate(case.problem), waves(case, 2)
    u = fast(sources, torch.from_numpy(wavy(fast.dirichlet_points.T)))
    case.f.x.array[:] = sources[1]
    twin = nps.PoissonProblem(
        case.f.function_space.mesh, case.f, bcs=[nps.Dirichlet(on_left, wavy)]
    )
    assert np.allclose(u[1], twin.solve().x.array, atol=0.02)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("make", [lambda degree, cells: build(degree, square(cells)), hard])
def test_gradcheck(degree, make):
    case = make(degree, 3 if degree == 2 else 5)
    fast = nps.Surrogate(case.problem)
    inputs = (waves(case, 1).requires_grad_(), waves(case, 1, 1).requires_grad_())
    # The map is linear, so a long step is exact and keeps rounding out of the differences.
    assert torch.autograd.gradcheck(fast, inputs, eps=1e-2, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradgradcheck(lambda f: fast(f) ** 2, inputs[:1], fast_mode=True)


@pytest.mark.parametrize("held", [on_left, None])
def test_the_backward_pass_of_a_wide_batch_is_the_transpose(held):
    case = build(0, held=held)
    fast, x, y = nps.Surrogate(case.problem), waves(case, 20).requires_grad_(), waves(case, 20, 1)
    paired = (fast(x - x.mean(1, keepdim=True)) * y).sum(1)
    paired.sum().backward()
    assert torch.allclose((x.grad * x).sum(1), paired, rtol=1e-9)


def weighted_problem(source_form, source_space=("DG", 0)):
    mesh = square(24)
    space, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    f, flux = (
        fem.Function(fem.functionspace(mesh, source_space), name="heat"),
        fem.Constant(mesh, 0.3),
    )
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        (1 + x[0]) * source_form(f) * v * ufl.dx + flux * v * ufl.ds,
        bcs=[fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, on_left), space)],
        petsc_options_prefix="weighted_",
        petsc_options=DIRECT,
    )
    return problem, f, flux


def test_a_named_source_replaces_only_its_own_part_of_l():
    problem, f, flux = weighted_problem(lambda f: f)
    fast = nps.Surrogate(problem, source=f)
    sources = torch.from_numpy(wavy(f.function_space.tabulate_dof_coordinates().T))
    for flux.value in (0.3, -2.0):
        f.x.array[:] = 5
        u = fast(sources)
        assert (f.x.array == 5).all()
        f.x.array[:] = sources
        assert np.allclose(u, fast.predict().x.array, atol=1e-10, rtol=0)
        assert np.allclose(u, problem.solve().x.array, atol=0.02)


def test_a_source_that_enters_nonlinearly_is_refused():
    problem, f, _ = weighted_problem(lambda f: f * f)
    with pytest.raises(ValueError, match="linear in the source 'heat'"):
        nps.Surrogate(problem, source=f)(torch.ones(1, len(f.x.array)))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("make", [lambda degree, cells: build(degree, square(cells)), hard])
def test_smooth_rows_pass_the_screen_without_a_krylov_step(degree, make, monkeypatch):
    case = make(degree, 64)
    case.g.x.array[:] = 300
    fast = nps.Surrogate(case.problem)
    monkeypatch.setattr(Solver, "solve", None)
    assert fast(2 + waves(case, 20)).min() > 299.999


def test_a_poor_row_is_named():
    case = build(0, square(64))
    sources, x = waves(case, 8), case.f.function_space.tabulate_dof_coordinates()
    sources[5] = torch.from_numpy(np.cos(14 * np.pi * x[:, 0]) * np.cos(14 * np.pi * x[:, 1]))
    with pytest.warns(nps.AccuracyWarning, match="row 5 of this batch"):
        nps.Surrogate(case.problem, modes=100)(sources)


def test_bad_batches_are_refused_and_leave_no_trace():
    case = build(0)
    fast, good = nps.Surrogate(case.problem), waves(case, 5)
    expected, spoilt = fast(good), good.clone()
    spoilt[3, 7] = torch.nan
    for arguments, kind, words in [
        ((good.numpy(),), TypeError, "torch tensor"),
        ((good.long(),), TypeError, "float32 or float64"),
        ((good.T,), ValueError, r"\(batch, 2048\)"),
        ((good, good[:2]), ValueError, "2 rows for 5 sources"),
        ((spoilt,), ValueError, "row 3.*NaN"),
    ]:
        with pytest.raises(kind, match=words):
            fast(*arguments)
    assert torch.equal(fast(good), expected)
    assert fast(good[:0]).shape == (0, 2048)

    case = build(0, held=None)
    with pytest.raises(ValueError, match=r"no steady solution.*row 0"):
        nps.Surrogate(case.problem)(torch.ones(2, 2048))
