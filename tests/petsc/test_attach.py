"""`attach` on each kind of KSP, matrix and boundary, and how it fails."""

import gc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from small_problems import build, elliptic, on_left, square, wavy
from time_loops import assembled, load, stored_lu

import npsolver_fenics as nps

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")
Reason = PETSc.KSP.ConvergedReason


def by_hand(problem):
    A = assembled(problem.a, problem.bcs)
    return stored_lu(A), load(problem.L, problem.a, problem.bcs), A.createVecRight()


def apart(x, exact):
    return np.linalg.norm(x.array_r - exact) / np.linalg.norm(exact - exact.mean())


@pytest.mark.parametrize(
    "make",
    [
        lambda: build(1).problem,
        lambda: build(2, h=3.0).problem,
        lambda: elliptic(("Lagrange", 1), 32, nitsche=True),
        lambda: elliptic(("Lagrange", 3), 10),
        lambda: elliptic(("Lagrange", 4), 8),
        lambda: elliptic(("DG", 1), 16),
        lambda: elliptic(("DG", 2), 12),
    ],
    ids=["dirichlet", "robin", "nitsche", "P3", "P4", "DG1", "DG2"],
)
def test_both_entries_reach_their_tolerance(make):
    problem = make()
    exact, (ksp, b, x) = problem.solve().x.array.copy(), by_hand(problem)
    handle = nps.attach(ksp, problem.u.function_space, bcs=problem.bcs)
    ksp.solve(b, x)
    assert 0 < apart(x, exact) < 2e-5
    assert ksp.getConvergedReason() > 0 and 0 < ksp.getIterationNumber() == handle.iterations < 30
    assert ksp.getResidualNorm() == pytest.approx((b - ksp.getOperators()[0] * x).norm(), rel=1e-3)
    assert apart(nps.Surrogate(problem, tolerance=1e-4).predict().x.petsc_vec, exact) < 2e-4


def test_a_linear_problems_solver_follows_its_matrix_without_the_handle():
    case, twin = build(1), build(1)
    nps.attach(case.problem.solver, case.f.function_space, bcs=case.problem.bcs)
    gc.collect()
    for k in (1.0, 30.0, 1e4):
        for each in (case, twin):
            each.k.interpolate(lambda x, k=k: 1 + k * (wavy(x) > 0.8))
            each.g.interpolate(lambda x, k=k: 300 + np.sin(k + x[1]))
        assert apart(case.problem.solve().x.petsc_vec, twin.problem.solve().x.array) < 1e-4
        assert case.problem.solver.getIterationNumber() > 0


def test_a_matrix_may_come_later_be_scaled_or_keep_its_columns():
    case = build(1)
    case.g.interpolate(wavy)
    problem, ksp = case.problem, PETSc.KSP().create(PETSc.COMM_SELF)
    exact, (direct, b, x) = problem.solve().x.array.copy(), by_hand(problem)
    nps.attach(ksp, case.f.function_space, bcs=problem.bcs)
    ksp.setOperators(A := direct.getOperators()[0])
    ksp.solve(b, x)
    norm = x.norm()
    A.scale(4.0)
    ksp.solve(b, x)
    assert apart(x, exact / 4) < 2e-5 and x.norm() == pytest.approx(norm / 4, rel=1e-4)

    A, b = assembled(problem.a), load(problem.L, problem.a)
    A.zeroRows(rows := problem.bcs[0].dof_indices()[0])
    b.array[rows] = case.g.x.array[rows]
    ksp.setOperators(A)
    ksp.solve(b, x)
    assert apart(x, exact) < 2e-5
    ksp.solveTranspose(b, x)
    stored_lu(A).solveTranspose(b, y := x.duplicate())
    assert apart(x, y.array_r) < 1e-4


@pytest.mark.parametrize("null_space", [False, True])
def test_no_conditions(null_space):
    case = build(1, held=None)
    case.f.interpolate(lambda x: np.cos(np.pi * x[0]))
    V, (ksp, b, x) = case.f.function_space, by_hand(case.problem)
    if null_space:
        ksp.getOperators()[0].setNullSpace(PETSc.NullSpace().create(True, comm=PETSc.COMM_SELF))
    nps.attach(ksp, V)
    exact = np.cos(np.pi * V.tabulate_dof_coordinates()[:, 0]) / np.pi**2
    ksp.solve(b, x)
    assert apart(x, exact) < 0.003
    b.shift(1.0)
    if null_space:
        ksp.solve(b, x)
        assert apart(x, exact) < 0.003
    else:
        with pytest.warns(nps.AccuracyWarning, match="singular.*null space"):
            ksp.solve(b, x)
        assert ksp.getConvergedReason() < 0


def test_it_shows_in_view_and_can_be_undone(tmp_path):
    problem = build(1).problem
    exact, (ksp, b, x) = problem.solve().x.array.copy(), by_hand(problem)
    nps.attach(ksp, problem.u.function_space, bcs=problem.bcs)
    handle = nps.attach(ksp, problem.u.function_space, bcs=problem.bcs, tolerance=1e-2)
    ksp.solve(b, x)
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"), comm=PETSc.COMM_SELF)
    ksp.view(viewer)
    viewer.destroy()
    assert "npsolver: 108 modes, tolerance 0.01" in (tmp_path / "view").read_text()
    handle.detach()
    ksp.solve(b, x)
    assert (ksp.getType(), ksp.getPC().getType()) == ("preonly", "lu") and apart(x, exact) < 1e-12


def test_it_fails_as_a_ksp_does_and_recovers():
    problem = build(1).problem
    exact, (ksp, b, x) = problem.solve().x.array.copy(), by_hand(problem)
    nps.attach(ksp, problem.u.function_space, bcs=problem.bcs)
    spoilt = b.copy()
    spoilt.array[5] = np.nan
    with pytest.warns(nps.AccuracyWarning, match="b is NaN"):
        ksp.solve(spoilt, x)
    assert ksp.getConvergedReason() == Reason.DIVERGED_NANORINF
    ksp.setTolerances(max_it=1)
    with pytest.warns(nps.AccuracyWarning, match="did not converge in 1 steps"):
        ksp.solve(b, x)
        assert (ksp.getConvergedReason(), ksp.getIterationNumber()) == (Reason.DIVERGED_MAX_IT, 1)
        ksp.setErrorIfNotConverged(True)
        with pytest.raises(PETSc.Error):
            ksp.solve(b, x)
    ksp.setTolerances(max_it=100)
    ksp.solve(b, x)
    assert apart(x, exact) < 2e-5
    ksp.solve(0 * b, x)
    assert ksp.getConvergedReason() > 0 and x.norm() == 0


def test_a_matrix_that_does_not_fit_is_refused_and_the_ksp_left_as_it_was():
    problem = build(1).problem
    V, bcs = problem.u.function_space, problem.bcs
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    right = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: on_left(1 - x)), V)
    flow = fem.form((1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx)
    A = assembled(problem.a, bcs)
    for matrix, space, conditions, words in [
        (A, V, [], "does not match bcs"),
        (A, V, [*bcs, right], "does not match bcs"),
        (A, fem.functionspace(square(8), ("Lagrange", 1)), [], "1089 by 1089, but V has 81"),
        (A, fem.functionspace(square(16), ("Lagrange", 2)), [], "another space"),
        (A, fem.functionspace(V.mesh, ("Lagrange", 1, (2,))), [], "vector space"),
        (-1 * A, V, bcs, "not positive"),
        (assembled(flow, bcs), V, bcs, "convection"),
    ]:
        ksp = stored_lu(matrix)
        with pytest.raises(ValueError, match=words):
            nps.attach(ksp, space, bcs=conditions)
        assert (ksp.getType(), ksp.getPC().getType()) == ("preonly", "lu")
    with pytest.raises(TypeError, match=r"pass its \.solver"):
        nps.attach(problem, V)


def test_a_matrix_that_comes_later_is_refused_by_its_solve():
    problem = build(1).problem
    handle = nps.attach(problem.solver, problem.u.function_space)
    for _ in range(2):
        with (
            pytest.warns(nps.AccuracyWarning, match="does not match bcs"),
            pytest.raises(PETSc.Error) as refusal,
        ):
            problem.solve()
        assert "does not match bcs" in str(refusal.value.__cause__)
    handle.detach()
    assert np.allclose(problem.solve().x.array, build(1).problem.solve().x.array)


def test_a_ksp_that_reuses_its_preconditioner_names_a_refusal_and_recovers():
    problem = build(1).problem
    exact, (ksp, b, x) = problem.solve().x.array.copy(), by_hand(problem)
    nps.attach(ksp, problem.u.function_space, bcs=problem.bcs)
    ksp.getPC().setReusePreconditioner(True)
    ksp.solve(b, x)
    (A := ksp.getOperators()[0]).scale(-1.0)
    with pytest.warns(nps.AccuracyWarning, match="not positive"):
        ksp.solve(b, x)
    assert ksp.getConvergedReason() < 0
    A.scale(-2.0), b.scale(2.0)
    ksp.solve(b, x)
    assert apart(x, exact) < 2e-5


def test_convection_that_comes_later_fails_by_name():
    problem = build(1).problem
    V, (ksp, b, x) = problem.u.function_space, by_hand(problem)
    nps.attach(ksp, V, bcs=problem.bcs)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = fem.form((1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx)
    ksp.setOperators(assembled(flow, problem.bcs))
    ksp.setTolerances(max_it=60)
    with pytest.warns(nps.AccuracyWarning, match="did not converge.*convection"):
        ksp.solve(b, x)
    assert ksp.getConvergedReason() < 0


def test_a_ksp_that_is_changed_or_destroyed_after_attach():
    problem = build(1).problem
    ksp, b, x = by_hand(problem)
    handle = nps.attach(ksp, problem.u.function_space, bcs=problem.bcs)
    ksp.setType("cg")
    with pytest.raises(PETSc.Error) as refusal:
        ksp.solve(b, x)
    assert "call attach after setType" in str(refusal.value.__cause__)
    ksp.destroy()
    handle.detach()


def test_a_penalty_is_served_until_its_rounding_hides_the_error():
    case = build(1, h=1e10)
    case.g.x.array[:] = 300
    exact, (ksp, b, x) = case.problem.solve().x.array.copy(), by_hand(case.problem)
    nps.attach(ksp, V := case.f.function_space)
    ksp.solve(b, x)
    assert apart(x, exact) < 2e-5
    problem = build(1, h=1e30).problem
    with pytest.raises(ValueError, match="use a DirichletBC"):
        nps.attach(by_hand(problem)[0], V)
    with pytest.raises(ValueError, match="use a DirichletBC"):
        nps.Surrogate(problem, tolerance=1e-4)
