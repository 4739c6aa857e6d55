"""The peers give the accuracy that they are timed at."""

import sys

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

from npsolver_fenics.bench import fastest_peer, missing_peers
from npsolver_fenics.bench.peers import LAST_ANSWER, STARTS

N = 40
LOAD = 1 + np.sin(np.arange(N * N) / 200)


def laplacian(insulated=False):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)).tolil()
    line[0, 0] = line[-1, -1] = 1 if insulated else 2
    return sparse.kronsum(line, line, "csr")


def system(rows, load=LOAD):
    A = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))
    x, b = A.createVecs()
    b.array[:] = load
    return A, b, x


def distance(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


@pytest.fixture(params=["hypre", "GAMG", "CHOLMOD", "PARDISO", "MUMPS"])
def word(request):
    if reason := missing_peers().get(request.param):
        pytest.skip(reason)
    return request.param


def test_a_peer_takes_the_fewest_steps_that_reach_the_error(word):
    (A, b, x), exact = system(laplacian()), spsolve(laplacian(), LOAD)
    peer = fastest_peer(A, b, error=1e-4, only=[word], batch=2, dimension=2)
    peer.solve(b, x)
    assert word in peer.name and distance(x.array, exact) <= 1e-4
    assert distance(peer.solve_block(np.outer([1, -2], LOAD)), np.outer([1, -2], exact)) <= 1e-4
    if not peer.direct:
        peer.take_steps(peer.steps - 1)
        peer.solve(b, x)
        assert distance(x.array, exact) > 1e-4


def test_a_peer_follows_a_matrix_that_changes(word):
    A, b, x = system(laplacian())
    peer = fastest_peer(A, b, error=1e-4, only=[word], change=lambda: A.shift(0.01))
    A.shift(0.01)
    peer.solve(b, x)
    assert distance(x.array, spsolve(laplacian() + 0.02 * sparse.eye(N * N), LOAD)) < 1e-3


def test_setting_up_again_is_not_left_to_the_next_solve():
    # The benchmark times the two apart, with untimed solves in between.
    A, b, _ = system(laplacian())
    peer = fastest_peer(A, b, error=1e-4, only=["GAMG"], change=A.stateIncrease)

    def coarsest():
        return peer.ksp.getPC().getMGCoarseSolve().getOperators()[0].norm()

    before = coarsest()
    A.scale(10)
    peer.update()
    assert coarsest() > 5 * before


def test_a_singular_matrix_gets_the_answer_of_zero_mean(word):
    rows, load = laplacian(insulated=True), LOAD - LOAD.mean()
    A, b, x = system(rows, load)
    A.setNullSpace(PETSc.NullSpace().create(constant=True))
    fastest_peer(A, b, error=1e-6, only=[word]).solve(b, x)
    exact = np.append(spsolve(rows[:-1, :-1], load[:-1]), 0)
    assert distance(x.array, exact - exact.mean()) < 2e-6


def test_the_reference_converges_where_hypre_finds_no_coarse_level():
    mass = (abs(laplacian()) + sparse.eye(N * N)).tocsr()
    A, b, x = system(mass)
    fastest_peer(A, b, error=1e-9, only=["Jacobi"]).solve(b, x)
    assert distance(x.array, spsolve(mass, LOAD)) < 2e-9


@pytest.mark.parametrize("change", [None, lambda: None])
def test_a_warm_start_gains_from_a_multiple_of_the_last_answer(change):
    (A, b, x), exact = system(laplacian()), spsolve(laplacian(), LOAD)
    peer = fastest_peer(A, b, error=1e-2, only=["GAMG"], warm_start=True, change=change)
    peer.solve(b, x)
    first = distance(x.array, exact)
    peer.solve(-50 * b, x)
    assert distance(x.array, -50 * exact) < first / 5


@pytest.mark.parametrize("start", STARTS)
def test_only_a_projection_knows_a_mixture_of_earlier_answers(start):
    (A, b, x), other = system(laplacian()), np.cos(np.arange(N * N) / 90)
    peer = fastest_peer(A, b, error=1e-2, only=["GAMG"])
    peer.start_warm(start=start)
    for load, rtol in ((LOAD, 1e-10), (other, 1e-10), (2 * LOAD - 3 * other, 1e-6)):
        b.array[:] = load
        peer.converge(rtol)
        peer.solve(b, x)
        assert distance(laplacian() @ x.array, load) <= 1.1 * rtol
    assert (peer.its == 0) == (start != LAST_ANSWER)


def test_a_lagged_preconditioner_is_kept_only_while_it_pays():
    A, b, x = system(laplacian())
    peer = fastest_peer(A, b, error=1e-4, only=["GAMG"])
    peer.converge(1e-8, lagged=True)

    def coarsest_after_solving():
        peer.solve(b, x)
        assert (A * x - b).norm() <= 1.1e-8 * b.norm()
        return peer.ksp.getPC().getMGCoarseSolve().getOperators()[0].norm()

    first = coarsest_after_solving()
    A.shift(1e-4)
    assert coarsest_after_solving() == first
    scales = b.duplicate()
    scales.array[:] = 1 + 9 * (np.arange(N * N) > 800)
    A.diagonalScale(scales, scales)
    assert coarsest_after_solving() > 2 * first


def test_a_missing_peer_is_named_and_left_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    assert "scikit-sparse" in missing_peers()["CHOLMOD"]
    with pytest.raises(ValueError, match="no peer with CHOLMOD"):
        fastest_peer(*system(laplacian())[:2], error=0.01, only=["CHOLMOD"])


@pytest.mark.parametrize(
    ("rows", "load", "error", "message"),
    [
        (laplacian(), LOAD, 0, "between 0 and 1"),
        (laplacian(), 0, 0.01, "not zero"),
        (sparse.triu(laplacian(), format="csr"), LOAD, 0.01, "symmetric"),
    ],
)
def test_bad_input_is_refused(rows, load, error, message):
    with pytest.raises(ValueError, match=message):
        fastest_peer(*system(rows, load)[:2], error=error)
