"""Weak levels, units, penalties and null spaces, against direct solves and known solutions."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from small_problems import DIRECT, build, error_of, of_coefficient, on_left, square

import npsolver_fenics as nps
from npsolver_fenics.surrogate import relative_error

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def entries(case, degree):
    """What each way of solving gives for the problem's own data."""
    named = {"source": case.f, "coefficient": case.k} if degree else {}
    f, k = torch.tensor(case.f.x.array), torch.tensor(case.k.x.array)
    for tolerance in (None, 1e-5):
        fast = nps.Surrogate(case.problem, tolerance=tolerance, **named)
        yield fast.predict().x.array.copy()
        yield fast(f).numpy()
        yield fast(coefficients=k).numpy()
        yield fast.solve(rtol=1e-10).x.array.copy()


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("side", "k", "c", "level", "swing"),
    [(1, 1, 1e-8, 300, 100), (1e-4, 400, 3.4e3, 300, 1e12), (0.1, 1e-15, 2e-13, 2e7, 2e-7)],
    ids=["weak reaction", "copper with a long step", "sealed core"],
)
def test_a_weak_reaction_holds_the_level_in_any_units(degree, side, k, c, level, swing):
    """u = level + swing cos(π s) / (c + k π² / side²), where s = x / side."""
    case = build(degree, mesh := square(32), held=None)
    mesh.geometry.x[:] *= side
    wave = np.cos(np.pi * case.f.function_space.tabulate_dof_coordinates()[:, 0] / side)
    case.k.x.array[:], case.c.value, case.f.x.array[:] = k, c, c * level + swing * wave
    for u in entries(case, degree):
        assert u.mean() == pytest.approx(level, rel=1e-3)
        amplitude = (u - u.mean()) @ wave / (wave @ wave)
        assert amplitude == pytest.approx(swing / (c + k * (np.pi / side) ** 2), rel=0.01)


def test_each_row_is_judged_at_its_own_k():
    case = of_coefficient(1, square(24), problem={"held": None})
    case.c.value = 2e-13
    case.f.interpolate(lambda x: 2e-13 * (2e7 + 1e6 * np.cos(3 * x[0])))
    K = torch.tensor([[1e-15], [1e-13], [1e-9]], dtype=torch.float64).expand(3, len(case.x))
    case.k.x.array[:] = 1e-14
    U = case.fast(coefficients=K)
    for u, case.k.x.array[:] in zip(U, K, strict=True):
        assert relative_error(case.problem, u.numpy(), case.problem.solve().x.array) < 0.005


@pytest.mark.parametrize("penalty", [1e20, 1e30])
@pytest.mark.parametrize("place", ["disc", "wall"])
def test_a_body_held_by_a_penalty_from_the_start_or_later(penalty, place):
    V = fem.functionspace(mesh := square(40), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    H, power = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    cells = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    cells.interpolate(
        lambda x: np.hypot(x[0] - 0.4, x[1] - 0.5) < 0.15 if place == "disc" else x[0] < 0.03
    )
    residual = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) - power * (1 + ufl.sin(5 * x[0] + 3 * x[1])) * v
    ) * ufl.dx
    residual += (u - 300) * v * ufl.ds + H * cells * (u - 300) * v * (
        ufl.dx if place == "disc" else ufl.ds
    )
    problem = LinearProblem(
        *ufl.system(residual), petsc_options_prefix="held_", petsc_options=DIRECT
    )
    early = [nps.Surrogate(problem, tolerance=tolerance) for tolerance in (None, 1e-5)]
    early[1].predict()
    H.value = penalty
    for fast, most in zip(
        [*early, nps.Surrogate(problem), nps.Surrogate(problem, tolerance=1e-5)],
        (0.01, 1e-5) * 2,
        strict=True,
    ):
        for power.value in (1.0, 1.1):
            assert error_of(fast.predict, problem) < most
        assert error_of(fast.solve, problem) < 1e-8


def test_two_phases_behind_a_small_dirichlet_side():
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 14, 14, 14)
    case = of_coefficient(1, cube, problem={"held": lambda x: on_left(x) & (x[1] + x[2] < 0.3)})
    rng = np.random.default_rng(1)
    K = np.array(
        [
            np.cos(case.x @ rng.normal(0, 8, (3, 32)) + rng.uniform(0, 7, 32)).sum(1)
            for _ in range(6)
        ]
    )
    K = np.where(K > 0, 1, 1e-3)
    U = case.fast(coefficients=torch.tensor(K))
    for u, case.k.x.array[:] in zip(U, K, strict=True):
        assert relative_error(case.problem, u.numpy(), case.problem.solve().x.array) < 0.005


@pytest.mark.parametrize("degree", [0, 1])
def test_a_small_negative_reaction_leaves_the_matrix_definite(degree):
    case, steps = build(degree, dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 10, 10, 10)), []
    case.k.interpolate(lambda x: np.where(x[0] + x[1] > 1, 1000.0, 1.0))
    for case.c.value in (0.01, -0.01):
        fast = nps.Surrogate(case.problem, tolerance=1e-5)
        assert error_of(fast.predict, case.problem) < 1e-5
        assert " basis" in fast.method and "took over" not in fast.method
        steps.append(fast.steps)
    assert steps[1] <= steps[0] + 1


@pytest.mark.parametrize("conservative", [False, True])
def test_null_spaces_that_the_user_has_set(conservative):
    V = fem.functionspace(square(32), ("Lagrange", 1))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) + (2 * u * v.dx(0) if conservative else 5 * u.dx(0) * v)
    ) * ufl.dx
    exact.interpolate(lambda x: np.cos(np.pi * x[0]))
    problem = LinearProblem(a, ufl.action(a, exact), petsc_options_prefix="null_")
    fast, null = nps.Surrogate(problem), np.ones(len(exact.x.array))
    constants = PETSc.NullSpace().create(constant=True, comm=MPI.COMM_SELF)
    if conservative:
        null = np.linalg.svd(fem.assemble_matrix(problem.a).to_dense())[2][-1]
        vector = PETSc.Vec().createWithArray(null.copy(), comm=MPI.COMM_SELF)
        problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[vector], comm=MPI.COMM_SELF))
        problem.A.setTransposeNullSpace(constants)
    else:
        problem.A.setNullSpace(constants)
    for call, most in ((fast.predict, 0.01), (fast.solve, 1e-8)):
        error = call().x.array - exact.x.array
        assert np.abs(error - null * (error @ null) / (null @ null)).max() < most


def test_a_null_space_is_believed_once_it_is_set():
    case = build(1, held=None)
    case.c.value = 1e-9
    case.f.interpolate(lambda x: np.cos(np.pi * x[0]) + 1e-7)
    fast = nps.Surrogate(case.problem)
    assert fast.solve().x.array.mean() == pytest.approx(100, rel=0.01)
    case.problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=MPI.COMM_SELF))
    assert fast.predict().x.array.mean() == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    "kind", ["plain", "weight", "flux", "flux beside an expression", "later flux"]
)
def test_a_batch_that_replaces_another_load_says_so(kind):
    V = fem.functionspace(mesh := square(16), ("Lagrange", 1))
    u, v, f, flux = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(V),
        fem.Constant(mesh, 0.0),
    )
    f.x.array[:], flux.value, weight = (
        2,
        1.0 * kind.startswith("flux"),
        0.25 if kind == "weight" else 1,
    )
    L = weight * (2 if "expression" in kind else f) * v * ufl.dx + flux * v * ufl.ds
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, on_left), V)]
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    fast, sources = (
        nps.Surrogate(LinearProblem(a, L, bcs=bcs, petsc_options_prefix="L_")),
        torch.tensor(f.x.array),
    )
    if kind == "later flux":
        fast(sources)
        flux.value = 1.0
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [fast(sources).max().item() for _ in range(2)] == pytest.approx([1, 1], rel=0.01)
    assert ["source=f" in str(each.message) for each in caught] == [True] * (kind != "plain")
    assert (f.x.array == 2).all()


def test_the_preconditioner_has_a_transpose():
    V = fem.functionspace(square(32), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + 3 * u.dx(0) * v) * ufl.dx
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, on_left), V)]
    problem = LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="T_", petsc_options=DIRECT)
    problem.solve()
    ksp, (exact, found) = PETSc.KSP().create(MPI.COMM_SELF), problem.A.createVecs()
    problem.solver.solveTranspose(problem.b, exact)
    ksp.setOperators(problem.A)
    ksp.setTolerances(rtol=1e-10)
    nps.Surrogate(problem).precondition(ksp)
    ksp.solveTranspose(problem.b, found)
    assert ksp.getIterationNumber() < 15
    assert np.allclose(found.array, exact.array, atol=1e-8)
