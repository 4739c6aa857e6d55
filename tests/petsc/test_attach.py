"""`attach` on each kind of KSP, matrix and boundary, and how it fails."""

import gc
import re
import signal
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from fake_device import DEVICE, fake_device
from petsc4py import PETSc
from petsc_entries import by_lu, choose, set_options, view_of
from small_problems import build, elliptic, on_left, square, wavy
from time_loops import assembled, heat, load, nothing, stored_lu

import npsolver_fenics as nps
from npsolver_fenics.multilevel.cycle import Cycle
from npsolver_fenics.nn import devices
from npsolver_fenics.setup import Setup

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


def test_it_shows_in_view_and_can_be_undone():
    problem = build(1).problem
    exact, (ksp, b, x) = problem.solve().x.array.copy(), by_hand(problem)
    nps.attach(ksp, problem.u.function_space, bcs=problem.bcs)
    handle = nps.attach(ksp, problem.u.function_space, bcs=problem.bcs, tolerance=1e-2)
    ksp.solve(b, x)
    assert "modes" in view_of(ksp) and "tolerance 0.01" in view_of(ksp)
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
        with pytest.raises(PETSc.Error), pytest.warns(match="b is NaN"):
            ksp.solve(spoilt, x)
    ksp.setTolerances(max_it=100)
    ksp.solve(b, x)
    assert apart(x, exact) < 2e-5
    ksp.solve(0 * b, x)
    assert ksp.getConvergedReason() > 0 and x.norm() == 0


def test_conditions_and_spaces_that_do_not_match_the_matrix_do_no_harm():
    problem = build(1).problem
    exact, V, bcs = problem.solve().x.array.copy(), problem.u.function_space, problem.bcs
    right = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: on_left(1 - x)), V)
    for space, conditions, fits in [
        (V, [], True),
        (V, [*bcs, right], True),
        (fem.functionspace(V.mesh, ("Lagrange", 1, (2,))), [], True),
        (fem.functionspace(square(8), ("Lagrange", 1)), [], False),
        (fem.functionspace(square(16), ("Lagrange", 2)), [], False),
    ]:
        ksp, b, x = by_hand(problem)
        nps.attach(ksp, space, bcs=conditions)
        ksp.solve(b, x)
        assert apart(x, exact) < 2e-5 and ("fits no" not in view_of(ksp)) == fits


def test_what_cannot_be_served_is_refused_and_the_ksp_left_as_it_was():
    problem = build(1).problem
    V, A = problem.u.function_space, assembled(problem.a, problem.bcs)
    wide = PETSc.Mat().createAIJ((3, 4), comm=A.comm)
    for matrix, arguments, words in [
        (PETSc.Mat().createPython(A.getSizes(), comm=A.comm), {}, "'python'.*cannot be read"),
        (wide, {}, "3 by 4"),
        (np.nan * A, {}, "NaN"),
        (A, {"tolerance": 2}, "tolerance must"),
        (A, {"bcs": [1]}, "must be a DirichletBC"),
        (A, {"model": "general-3d"}, "3D"),
        (A, {"device": "tpu"}, "device must"),
    ]:
        ksp = stored_lu(matrix)
        with pytest.raises((TypeError, ValueError), match=words):
            nps.attach(ksp, V, **arguments)
        assert (ksp.getType(), ksp.getPC().getType()) == ("preonly", "lu")
    with pytest.raises(TypeError, match=r"pass its \.solver"):
        nps.attach(problem, V)


def attached(tolerance=None, **options):
    """A KSP that had these options before it was attached, its b and x, and the exact solution."""
    problem = build(1).problem
    exact, (ksp, b, x) = problem.solve().x.array.copy(), by_hand(problem)
    set_options(ksp, {"ksp_type": "cg"} | options)
    handle = nps.attach(ksp, problem.u.function_space, tolerance=tolerance)
    return ksp, b, x, exact, handle


def test_a_ksp_that_reuses_its_preconditioner_follows_its_matrix():
    ksp, b, x, exact, _ = attached(ksp_reuse_preconditioner=True)
    ksp.solve(b, x)
    ksp.getOperators()[0].scale(-2.0)
    ksp.solve(b, x)
    assert apart(x, -exact / 2) < 2e-5


def test_the_method_names_a_classical_solver_and_the_reason():
    problem = build(1).problem
    V, (ksp, b, x) = problem.u.function_space, by_hand(problem)
    handle = nps.attach(ksp, V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = fem.form((1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx)
    ksp.setOperators(assembled(flow, problem.bcs))
    ksp.solve(b, x)
    assert "LU" in handle.method and "convection" in handle.method


def test_a_ksp_that_is_changed_or_destroyed_after_attach():
    ksp, b, x, exact, handle = attached(ksp_rtol=1e-8)
    ksp.setType("cg")
    ksp.solve(b, x)
    assert apart(x, exact) < 1e-7 and handle.iterations == ksp.getIterationNumber() < 12
    ksp.destroy()
    handle.detach()


@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_a_penalty_with_an_offset(penalty):
    case = build(1, h=penalty)
    case.g.x.array[:] = 300
    exact, (ksp, b, x) = case.problem.solve().x.array.copy(), by_hand(case.problem)
    nps.attach(ksp, case.f.function_space)
    ksp.solve(b, x)
    assert apart(x, exact) < 2e-5


@pytest.mark.parametrize("name", ["rtol", "atol"])
def test_the_ksps_own_tolerances_hold_unless_one_is_given(name):
    options = {"ksp_rtol": 0, f"ksp_{name}": 1e-12}
    ksp, b, x, exact, _ = attached(**options)
    ksp.solve(b, x)
    assert apart(x, exact) < 1e-11 and ksp.getResidualNorm() < 1e-12 * (name == "atol" or b.norm())
    assert ksp.reason == getattr(Reason, f"CONVERGED_{name.upper()}")
    ksp, b, x, exact, _ = attached(1e-2, **options)
    ksp.solve(b, x)
    assert 1e-8 < apart(x, exact) < 1e-2 and not ksp.getInitialGuessNonzero()


def test_a_linear_problem_takes_one_newton_step_if_rtol_asks_for_it():
    V = fem.functionspace(square(), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    problem = NonlinearProblem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v - ufl.SpatialCoordinate(V.mesh)[0] * v)
        * ufl.dx,
        u,
        petsc_options_prefix="one_step_",
        petsc_options={"snes_rtol": 1e-8, "ksp_rtol": 1e-9},
    )
    nps.attach(problem.solver.getKSP(), V)
    problem.solve()
    assert problem.solver.getConvergedReason() > 0 and problem.solver.getIterationNumber() == 1


@pytest.mark.parametrize("transposed", [False, True])
def test_every_solve_starts_from_the_initial_guess(transposed):
    ksp, b, x, exact, _ = attached(ksp_initial_guess_nonzero=True, ksp_max_it=2, ksp_rtol=1e-9)
    solve, reasons = ksp.solveTranspose if transposed else ksp.solve, []
    while len(reasons) < 8 and not ksp.is_converged:
        with warnings.catch_warnings(action="ignore"):
            solve(b, x)
        reasons.append(ksp.reason)
    assert reasons[0] < 0 < reasons[-1] and apart(x, exact) < 1e-8
    b.array[:] = np.cos(np.arange(b.size))
    stored_lu(ksp.getOperators()[0]).solve(b, x)
    solve(b, x)
    assert ksp.is_converged and ksp.getIterationNumber() == 0


@pytest.mark.parametrize("side", ["left", "right"])
def test_petscs_monitor_shows_the_true_residual_of_each_step(side, tmp_path):
    log = tmp_path / "monitor"
    ksp, b, x, _, _ = attached(ksp_pc_side=side, ksp_monitor_true_residual=f"ascii:{log}")
    ksp.solve(b, x)
    steps = ksp.getIterationNumber()
    ksp.destroy()
    lines = re.findall(r"(\d+) KSP .*? norm (\S+) true resid norm (\S+)", log.read_text())
    numbers, reported, true = np.array(lines, float).T
    assert list(numbers) == list(range(steps + 1)) and reported == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned", "natural", "none"])
def test_each_norm_type(norm):
    ksp, b, x, exact, _ = attached(ksp_norm_type=norm, ksp_rtol=1e-9)
    ksp.setConvergenceHistory()
    ksp.solve(b, x)
    r, z = b - ksp.getOperators()[0] * x, x.duplicate()
    ksp.getPC().apply(r, z)
    squares = {"unpreconditioned": r.dot(r), "preconditioned": z.dot(z), "natural": r.dot(z)}
    assert ksp.getResidualNorm() == pytest.approx(squares.get(norm, 0) ** 0.5, rel=0.01, abs=0)
    assert ksp.is_converged and apart(x, exact) < (2e-5 if norm == "none" else 1e-8)
    assert len(ksp.getConvergenceHistory()) == ksp.getIterationNumber() + 1


def test_a_fixed_number_of_steps():
    ksp, b, x, _, _ = attached(ksp_norm_type="none", ksp_convergence_test="skip", ksp_max_it=2)
    ksp.solve(b, x)
    assert (ksp.reason, ksp.getIterationNumber()) == (Reason.CONVERGED_ITS, 2)


def test_a_convergence_test_of_the_users_decides():
    ksp, b, x, exact, _ = attached()
    errors = []

    def test(ksp, step, norm):
        errors.append(apart(ksp.buildSolution(), exact))
        return Reason.CONVERGED_ATOL if errors[-1] < 0.01 else 0

    ksp.setConvergenceTest(test)
    ksp.solve(b, x)
    assert ksp.reason == Reason.CONVERGED_ATOL and len(errors) == ksp.getIterationNumber() + 1
    assert errors[-2] > 0.01 > errors[-1] == pytest.approx(apart(x, exact))


@pytest.mark.parametrize("entry", ["attach", "options"])
def test_an_interrupt_or_a_warning_that_is_an_error_leaves_all_usable(entry, monkeypatch):
    ksp, b, x, _, handle = attached()
    if entry == "options":
        handle.detach()
        set_options(ksp, nps.options())
    ksp.solve(b, x)
    b.setRandom()
    exact = by_lu(ksp.getOperators()[0], b)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    # The first of these interrupts a solve, and the others a set-up.
    for shift in (0.0, 1.0, -1.0):
        if shift:
            ksp.getOperators()[0].shift(shift)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            for owner, name in ((Cycle, "__call__"), (Setup, "follow")):
                patch.setattr(owner, name, lambda *_: signal.raise_signal(signal.SIGINT))
            ksp.solve(b, x)
    signal.signal(signal.SIGINT, before)
    ksp.max_it = 1
    for _ in range(3):
        with pytest.raises(PETSc.Error) as failure:
            ksp.solve(b, x)
        assert isinstance(failure.value.__cause__, nps.AccuracyWarning)
    ksp.max_it = 100
    b.scale(2.0)
    ksp.solve(b, x)
    assert apart(x, 2 * exact) < 2e-5


@pytest.mark.parametrize("entry", ["attach", "options"])
@pytest.mark.parametrize("contrast", [1e12, 1e15, 1e18])
def test_an_answer_that_rounding_spoils_is_not_passed_over(entry, contrast):
    case = build(1)
    choose(entry, case.problem.solver, case.f.function_space)
    case.problem.solve()
    case.k.interpolate(lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, contrast, 1.0))
    with pytest.warns(nps.AccuracyWarning, match="rounding allows no better"):
        case.problem.solve()


@pytest.mark.parametrize("asked", [True, False])
def test_solves_run_on_a_device_only_if_asked(asked, monkeypatch):
    monkeypatch.setattr(devices, "choose_device", lambda _: DEVICE)
    with fake_device():
        line = lambda ksp, V, bcs: nps.attach(ksp, V, device="cuda" if asked else None)  # noqa: E731
        found, handle = heat(square(24), line, 1e-2, 20, held=True)
    assert np.allclose(found, heat(square(24), nothing, 1e-2, 20, held=True)[0], atol=1e-6)
    assert handle._context.matrix.solver.backend.on_host != asked
