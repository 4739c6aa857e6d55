"""The K-step map against textbook iterations, and the paper's three theorems about it."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

from npsolver_fenics.linalg import KStepSolver


def diffusion(rng, side, anchored=True):
    """A five-point matrix with random conductances, and random Dirichlet cells if anchored."""
    step, same = np.diff(np.eye(side), axis=0), np.eye(side)
    gradient = np.vstack([np.kron(step, same), np.kron(same, step)])
    A = gradient.T @ (rng.lognormal(size=(len(gradient), 1)) * gradient)
    if anchored:
        cells = rng.choice(side**2, rng.integers(1, side**2), replace=False)
        A[cells, cells] += 2
    return A


def petsc_matrix(A):
    A = scipy.sparse.csr_array(A)
    return PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data), comm=PETSc.COMM_SELF)


def k_steps(A, u, b, steps, method="cg"):
    with KStepSolver(petsc_matrix(A), steps, method) as solver:
        return solver.targets(torch.tensor(u)[None], torch.tensor(b)[None])[0].numpy()


def textbook_pcg(A, u, b, steps):
    r = b - A @ u
    p = z = r / A.diagonal()
    for _ in range(steps):
        rz = r @ z
        alpha = rz / (p @ A @ p)
        u, r = u + alpha * p, r - alpha * A @ p
        z = r / A.diagonal()
        p = z + (r @ z) / rz * p
    return u


@pytest.mark.parametrize("anchored", [True, False])
@pytest.mark.parametrize("steps", [1, 2, 20])
def test_cg_takes_exactly_k_textbook_steps_for_each_row(steps, anchored):
    rng = np.random.default_rng(steps)
    A = diffusion(rng, 16, anchored)
    starts, loads = rng.normal(size=(256, 3)).T, (A @ rng.normal(size=(256, 3))).T
    solver = KStepSolver(petsc_matrix(A), steps)
    targets = solver.targets(torch.from_numpy(starts), torch.from_numpy(loads))
    expected = [textbook_pcg(A, u, b, steps) for u, b in zip(starts, loads, strict=True)]
    np.testing.assert_allclose(targets, expected, atol=1e-10)
    assert solver.ksp.getIterationNumber() == steps


@pytest.mark.parametrize("steps", [1, 6])
def test_minres_minimises_the_residual_of_an_indefinite_system_where_cg_refuses(steps):
    rng = np.random.default_rng(0)
    A = diffusion(rng, 8, anchored=False)
    A -= 0.3 * np.diag(A.diagonal())
    u, b = rng.normal(size=(2, 64))
    r, d = b - A @ u, A.diagonal()
    krylov = np.array([np.linalg.matrix_power(A / d[:, None], k) @ (r / d) for k in range(steps)]).T
    best = np.linalg.lstsq(A @ krylov / np.sqrt(d)[:, None], r / np.sqrt(d))[0]
    np.testing.assert_allclose(k_steps(A, u, b, steps, "minres"), u + krylov @ best, atol=1e-9)
    with pytest.raises(ValueError, match="minres"):
        k_steps(A, u, b, 40)


@pytest.mark.parametrize("method", ["cg", "minres"])
@pytest.mark.parametrize("anchored", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_steps_beyond_convergence_do_no_harm(seed, anchored, method):
    rng = np.random.default_rng(seed)
    A, solution = diffusion(rng, 2 + seed, anchored), rng.normal(size=(2 + seed) ** 2)
    for start in (0 * solution, solution):
        error = k_steps(A, start, A @ solution, 300, method) - solution
        assert np.ptp(error) < 1e-6 and abs(error).max() < 10
    assert not k_steps(A, 0 * solution, 0 * solution, 5, method).any()


@pytest.mark.parametrize("method", ["cg", "minres"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_targets_are_detached_and_like_the_predictions(device, dtype, method):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    A = diffusion(np.random.default_rng(0), 4)
    predictions = torch.tensor([[torch.nan] * 16, [1.0] * 16], dtype=dtype, device=device)
    solver = KStepSolver(petsc_matrix(A), 3, method)
    targets = solver.targets(predictions.requires_grad_(), torch.ones(2, 16))
    assert (targets.dtype, targets.device.type, targets.requires_grad) == (dtype, device, False)
    assert targets[0].isnan().all() and (predictions[1] == 1).all()
    np.testing.assert_allclose(targets[1].cpu(), k_steps(A, *np.ones((2, 16)), 3, method), 1e-6)
    with pytest.raises(ValueError, match=r"\(batch, 16\)"):
        solver.targets(predictions[0], predictions[0])


@st.composite
def systems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    A, steps = diffusion(rng, draw(st.integers(2, 7))), draw(st.integers(1, 40))
    solution, error = rng.normal(size=(2, len(A)))
    if draw(st.booleans()):  # Smooth errors are the ones that a few steps hardly see.
        error = np.linalg.solve(A, error)
    spectrum = np.linalg.eigvalsh(A / np.sqrt(np.outer(A.diagonal(), A.diagonal())))
    return SimpleNamespace(
        A=A,
        solution=solution,
        u=solution + error,
        F=lambda u: k_steps(A, u, A @ solution, steps),
        norm=lambda v: np.sqrt(v @ A @ v),
        rho_K=((spectrum[-1] - spectrum[0]) / (spectrum[-1] + spectrum[0])) ** steps,
    )


seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


@seeded
@given(systems())
def test_theorem_1_the_only_fixed_point_is_the_solution(s):
    np.testing.assert_allclose(s.F(s.solution), s.solution, atol=1e-10)
    assert s.norm(s.F(s.u) - s.u) > 1e-3 * s.norm(s.u - s.solution)


@seeded
@given(systems(), st.floats(0.01, 1))
def test_theorem_2_the_stop_gradient_update_contracts(s, eta):
    updated = (1 - eta) * s.u + eta * s.F(s.u)
    bound = (1 - eta * (1 - s.rho_K)) * s.norm(s.u - s.solution)
    assert s.norm(updated - s.solution) <= bound + 1e-10


@seeded
@given(systems())
def test_theorem_3_the_correction_brackets_the_error(s):
    error, spectrum = s.norm(s.u - s.solution), np.linalg.eigvalsh(s.A)
    assert abs(s.norm(s.u - s.F(s.u)) - error) <= s.rho_K * error + 1e-10
    assert spectrum[0] * error <= s.norm(s.A @ (s.u - s.solution)) <= spectrum[-1] * error
