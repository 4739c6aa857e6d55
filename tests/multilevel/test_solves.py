"""The set-up and its solves on plain matrices with the algebraic basis, against SciPy's LU."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from multilevel.matrices import (
    SIDE,
    insulated,
    laplacian,
    loads,
    rows_of,
    through,
    to_array,
    to_block,
)
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve
from support import run_python

from npsolver_fenics.multilevel.history import History
from npsolver_fenics.multilevel.one_pass import Passes
from npsolver_fenics.multilevel.selection import Facts, Trial, choose
from npsolver_fenics.multilevel.stopping import ErrorBelow
from npsolver_fenics.multilevel.system import LinearSystem
from npsolver_fenics.multilevel.tensors import TensorBackend
from npsolver_fenics.setup import Setup

X, Y = np.indices((SIDE, SIDE)).reshape(2, -1, 1) / (SIDE - 1)


@pytest.fixture(params=["compiled", "torch"])
def setup(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(Setup, "_new_backend", lambda _, s, x: TensorBackend(s.rows, "cpu"))
    return Setup()


def follow(setup, A, **options):
    return setup.follow(LinearSystem.of(rows_of(A), **options))


def solved(solver, b, tolerance=1e-8, **options):
    solution = solver.solve(to_block(solver.backend, b), ErrorBelow(tolerance), **options)
    assert solution.converged.all()
    return SimpleNamespace(**solution._asdict() | {"x": to_array(solver.backend, solution.x)})


def exact(A, b):
    return spsolve(A.tocsc(), b).reshape(b.shape)


def apart(x, u):
    return np.linalg.norm(x - u) / np.linalg.norm(u - u.mean(axis=0))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize(("drift", "shift"), [(0, 0), (0.1, 0), (0, 5.0), (0, -0.03), (0, -0.01)])
def test_a_solve_meets_its_tolerance(setup, tolerance, drift, shift):
    solver, b = follow(setup, A := laplacian(drift, shift)), loads(16)
    found, u, energy = solved(solver, b, tolerance), exact(A, b), laplacian(0, abs(shift))
    error = found.x - u
    assert found.steps < 20 and found.caveat is None
    assert ((error * (energy @ error)).sum(0) < tolerance**2 * (u * (energy @ u)).sum(0)).all()
    assert ("mass matrix" if shift > 1 else "algebraic basis") in found.method
    # The least eigenvalue is 0.0219.
    assert solver.preconditioner.definite == (shift > -0.02)
    assert apart(solved(solver, b, transposed=True).x, exact(A.T, b)) < 1e-8


@pytest.mark.parametrize("unit", [1e-60, 1e-15, 1e25])
def test_no_answer_depends_on_the_units(setup, unit):
    A, b = laplacian(), loads(1)
    assert apart(solved(follow(setup, unit * A), unit * b).x, exact(A, b)) < 1e-8


@pytest.mark.parametrize("c", [1e-3, 1e-7, 1e-11, -1e-9])
def test_a_weak_reaction_keeps_its_level(setup, c):
    solver, b = follow(setup, A := insulated(shift=c)), 300 * c + 0.01 * (X - 0.5)
    found = solved(solver, b, 1e-5)
    assert not solver.null_space.singular and "algebraic" in found.method and found.steps < 15
    assert found.x.mean() == pytest.approx(300, rel=1e-3)
    u = exact(A, b)
    assert apart(found.x - found.x.mean(), u - u.mean()) < 1e-5


@pytest.mark.parametrize("penalty", [1e6, 1e20, 1e30])
def test_a_penalty_hides_no_error(setup, penalty):
    follow(setup, laplacian())
    held = penalty * (np.hypot(X - 0.4, Y - 0.5) < 0.2)
    solver, history = follow(setup, A := laplacian(shift=held[:, 0])), History()
    for factor in (1, 1.1):
        b = 300 * held + factor * np.sin(5 * X + 3 * Y)
        solution = history.solve(solver, to_block(setup.backend, b), 1e-5)
        assert solution.converged[0] and solution.caveat is None
        assert apart(to_array(setup.backend, solution.x), exact(A, b)) < 1e-5


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8])
def test_kept_directions_do_not_hold_the_rounding_of_a_penalty(setup, tolerance):
    held = 1e27 * (1 + X * Y) * (np.hypot(X - 0.4, Y - 0.5) < 0.2)
    A = insulated(shift=held[:, 0])
    solver = follow(setup, A, symmetric=False)
    found = solved(solver, b := (1e5 + X) * held + np.sin(5 * X + 3 * Y), tolerance)
    assert found.steps < 16 and apart(found.x, exact(A, b)) < tolerance


def test_a_level_from_an_earlier_matrix_does_not_round_off_a_singular_solve(setup):
    history, b = History(), np.cos(np.pi * X)
    held = follow(setup, insulated(shift=1e-3))
    history.solve(held, to_block(setup.backend, b + 1e7), 1e-3)
    found = history.solve(follow(setup, A := insulated()), to_block(setup.backend, b), 1e-10)
    assert apart(to_array(setup.backend, found.x), linalg.pinv(A.toarray(), rtol=1e-10) @ b) < 1e-10


@pytest.mark.parametrize("side", ["right", "left", "neither"])
def test_null_vectors_need_not_be_constant_or_alike(setup, side):
    scales = sparse.diags_array(np.exp(3 * X[:, 0]))
    A = {"right": scales @ insulated(), "left": insulated() @ scales}.get(side)
    given = {}
    if A is None:
        A, given = scales @ insulated() @ scales, {"null": np.exp(-3 * X)}
    solver, b = follow(setup, A, **given), A @ np.cos(np.pi * X)
    inverse = linalg.pinv(A.toarray(), rtol=1e-10)
    assert solver.null_space.imbalance([to_block(setup.backend, b)]) is None
    assert solver.null_space.imbalance([to_block(setup.backend, b + 1)])[2] > 0
    assert apart(solved(solver, b + 1).x, inverse @ (b + 1)) < 1e-7
    assert apart(solved(solver, b, transposed=True).x, inverse.T @ b) < 1e-7


def test_stored_zeros_do_not_join_a_floating_piece_to_a_held_one(setup):
    A = laplacian().tolil()
    inside = ((np.abs(X - 0.5) < 0.2) & (np.abs(Y - 0.5) < 0.2))[:, 0]
    A, b = sparse.csr_array(A), np.cos(np.pi * X)
    cut = inside[A.tocoo().row] != inside[A.indices]
    lost = np.bincount(A.tocoo().row, A.data * cut)
    A.data[cut] = 0
    A.setdiag(A.diagonal() + lost)
    solver = follow(setup, A)
    assert sorted(solver.system.singular) == [False, True]
    assert apart(solved(solver, b).x, linalg.pinv(A.toarray(), rtol=1e-10) @ b) < 1e-7


def test_a_basis_is_kept_while_it_serves_and_renewed_at_a_thin_barrier(setup):
    first, k, b = follow(setup, laplacian()), np.linspace(1, 3, SIDE + 1), loads(1)
    assert follow(setup, laplacian(k=k)).basis is first.basis
    k[[7, 22]] = 1e-6
    row = setup.solver_for((A := laplacian(k=k)).data)
    assert setup.basis is first.basis
    for solver in (row, follow(setup, A)):
        found = solved(solver, b, 1e-5)
        assert solver.basis is not first.basis and "algebraic" in found.method
        assert found.steps < 12 and apart(found.x, exact(A, b)) < 1e-5


@pytest.mark.parametrize("drift", [0.0, 3.0])
def test_a_start_far_larger_than_the_answer_leaves_no_rounding(setup, drift):
    solver, b = follow(setup, A := laplacian(drift)), loads(1)
    start = to_block(setup.backend, 1e14 * np.sin(9 * X + Y))
    assert apart(solved(solver, b, start=start).x, exact(A, b)) < 1e-8


@pytest.mark.parametrize(("shift", "is_kept"), [(1e-2, True), (1e-6, False)])
def test_a_kept_basis_is_measured_again_when_a_reaction_goes(setup, shift, is_kept):
    first = follow(setup, insulated(shift=0.2))
    made = follow(setup, A := insulated(shift=shift))
    assert (made.basis is first.basis) == ("earlier matrix" in made.reason) == is_kept
    assert made.contraction < 0.4
    assert apart(solved(made, b := loads(1) - 1, 1e-3).x, exact(A, b)) < 1e-3


def test_a_row_of_a_batch_is_judged_as_it_is(setup):
    follow(setup, insulated(shift=1e-3))
    assert setup.solver_for(insulated().data).null_space.singular
    follow(setup, insulated())
    assert not setup.solver_for(insulated(shift=1e-9).data).null_space.singular


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (laplacian(3.0), "convection"),
        (-laplacian(), "not positive"),
        (laplacian(0, -1.3), "indefinite"),
    ],
)
def test_what_the_method_cannot_serve_is_factorised(setup, matrix, words):
    found = solved(follow(setup, matrix), b := loads(1))
    assert "LU" in found.method and words in found.method
    assert apart(found.x, exact(matrix, b)) < 1e-8


def test_a_hard_load_changes_nothing_for_the_next():
    solver, b = follow(Setup(), laplacian()), loads(1)
    before = solved(solver, b)
    hard = solver.solve(to_block(solver.backend, b), lambda it: np.array([it.steps > 40]))
    assert "LU, which took over after" in hard.method
    after = solved(solver, b)
    assert (after.method, after.steps) == (before.method, before.steps)


@pytest.mark.parametrize("shift", [0.0, 5.0])
@pytest.mark.parametrize("drift", [0.0, 0.1])
def test_the_preconditioner_and_the_passes_are_linear_with_exact_transposes(setup, drift, shift):
    solver, (x, y) = follow(setup, A := laplacian(drift, shift)), loads(2).T[:, :, None]
    passes = Passes(solver, 3, solver.norms.free)
    for forward, backward in [
        (solver.precondition, lambda r: solver.precondition(r, True)),
        (lambda r: passes(r).u, passes.transposed),
    ]:
        Mx, My, both = (through(setup.backend, forward, each) for each in (x, y, x - 3 * y))
        assert np.allclose(both, Mx - 3 * My, rtol=0, atol=1e-11)
        assert y.T @ Mx == pytest.approx(x.T @ through(setup.backend, backward, y), rel=1e-12)
    assert apart(Mx, exact(A, x)) < 0.01


@pytest.mark.parametrize("drift", [0.0, 0.1])
def test_a_pass_balances_the_flows_in_and_out(setup, drift):
    solver, b = follow(setup, A := laplacian(drift)), loads(1)
    u = through(setup.backend, lambda r: Passes(solver, 1, solver.norms.free)(r).u, b)
    assert (A @ u).sum() == pytest.approx(b.sum(), rel=1e-10)


def test_passes_of_smoothing_alone_keep_an_offset_exact(setup):
    solver, u = follow(setup, A := laplacian(0, 5.0)), 1e6 + np.sin(5 * X + 3 * Y)
    passes = Passes(solver, 1, solver.norms.free)
    assert solver.basis is None
    assert apart(through(setup.backend, lambda r: passes(r).u, A @ u), u) < 0.03


def test_earlier_answers_spare_steps(setup):
    solver, history, shapes, steps = follow(setup, A := laplacian()), History(), loads(3), []
    for t in np.linspace(0, 2, 40):
        b = shapes @ [[1], [np.sin(t)], [t**2]]
        solution = history.solve(solver, to_block(setup.backend, b), 1e-5)
        assert np.allclose(to_array(setup.backend, solution.x), exact(A, b), atol=1e-3)
        steps.append(solution.steps)
    assert steps[0] > 3 and np.mean(steps[10:]) < 1.3

    history.start_from(solver, to_block(setup.backend, exact(A, b := np.sin(7 * X))))
    assert history.solve(solver, to_block(setup.backend, b), 1e-5).steps == 0


def test_the_choice_gives_its_reason():
    facts = Facts(False, None, 0.0, has_network=True, has_fields=False)
    slow, trials = Trial(0.9, 0.9, True), {}
    for kind in ("learned", "algebraic", "multigrid"):
        assert (
            choose(facts, trials).kind
            == kind
            == choose(facts, trials | {kind: Trial(0.1, 0.2, True)}).kind
        )
        trials[kind] = slow
    assert choose(facts, trials).kind == "direct" and "90%" in choose(facts, trials).reason


def test_slow_steps_on_an_indefinite_matrix_are_not_trusted():
    facts = Facts(False, None, 0.0, has_network=False, has_fields=True)
    assert choose(facts, {"algebraic": Trial(0.7, 0.9, True)}).kind == "algebraic"
    assert choose(facts, {"algebraic": Trial(0.7, 0.9, False)}).kind == "direct"


def test_the_set_up_loads_neither_torch_nor_dolfinx():
    script = "import sys, npsolver_fenics.setup; print({'torch', 'dolfinx'} & set(sys.modules))"
    assert run_python("-c", script).stdout.strip() == "set()"


def test_on_three_ranks_with_a_whole_and_a_distributed_galerkin_matrix():
    done = run_python("-m", "mpi4py", Path(__file__).with_name("on_ranks.py"), ranks=3)
    assert "all ranks agree" in done.stdout, done.stderr
