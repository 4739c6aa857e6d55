"""The cycle and its kernels on plain matrices, against dense algebra."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from multilevel.matrices import SIDE, laplacian, loads, rows_of, through
from scipy import sparse

from npsolver_fenics.kernels import wavefront
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.backend import Siblings
from npsolver_fenics.multilevel.compiled import CompiledBackend, transfer
from npsolver_fenics.multilevel.cycle import Cycle
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.multilevel.smoother import chebyshev_weights
from npsolver_fenics.multilevel.tensors import TensorBackend

BACKENDS = {"compiled": CompiledBackend, "torch": lambda rows: TensorBackend(rows, "cpu")}


def hats():
    line = np.maximum(1 - np.abs(np.arange(1, SIDE + 1)[:, None] / 3 - np.arange(1, 10)), 0)
    return Prolongator(MPI.COMM_SELF, sparse.csr_array(np.kron(line, line)))


@pytest.mark.parametrize("kind", [*BACKENDS, "distributed coarse matrix"])
@pytest.mark.parametrize("drift", [0.0, 0.1])
@pytest.mark.parametrize("columns", [1, 16])
def test_the_cycle_is_its_formula(kind, drift, columns, monkeypatch):
    if kind not in BACKENDS:
        monkeypatch.setattr(
            transfer, "SIZES", replace(transfer.SIZES, envelope=0, small_envelope=0)
        )
    backend = BACKENDS.get(kind, CompiledBackend)(rows_of(A := laplacian(drift)))
    operator, basis = backend.operator(A.data, not drift), hats()
    cycle = Cycle(operator, operator.coarse_correction(basis, True), [], chebyshev_weights(2))

    A, basis, b = A.toarray(), basis.rows().toarray(), loads(columns)
    identity, jacobi = np.eye(len(A)), A / np.abs(A).sum(axis=1)[:, None]
    # The fourth kind's polynomial of degree n has its roots at sin²(kπ / (2n + 1)).
    factors = [identity - jacobi / np.sin(k * np.pi / 5) ** 2 for k in (1, 2)]
    coarse = identity - basis @ np.linalg.solve(basis.T @ A @ basis, basis.T @ A)
    M = (identity - factors[0] @ factors[1] @ coarse) @ np.linalg.inv(A)
    assert np.allclose(through(backend, lambda r: cycle(r).x, b), M @ b, rtol=1e-8)
    assert np.allclose(through(backend, lambda r: cycle(r, True).x, b), M.T @ b, rtol=1e-8)


@pytest.mark.parametrize("kind", BACKENDS)
@pytest.mark.parametrize("columns", [1, 16])
def test_the_squares_over_the_links(kind, columns):
    A, x = laplacian(k=np.linspace(1, 9, SIDE + 1)), loads(columns)
    backend, weights = BACKENDS[kind](rows_of(A)), np.arange(SIDE**2) % 2.0
    block = backend.from_rows(x.T.copy(), columns)
    energy, roughness = backend.operator(A.data, True).link_squares(block, backend.column(weights))
    (i, j), values = A.tocoo().coords, A.tocoo().data
    assert np.allclose(energy, -(weights[i] * values) @ (x[i] - x[j]) ** 2 / 2)
    assert np.allclose(roughness, ((x[i] - x[j]) ** 2).sum(axis=0))


@pytest.mark.parametrize("columns", [1, 16])
@pytest.mark.parametrize("cache", [1.0, 5e5, 1e9])
def test_smoothing_in_one_sweep_is_smoothing_step_by_step(columns, cache, monkeypatch):
    monkeypatch.setattr(wavefront, "cache_bytes", lambda: cache * columns)
    monkeypatch.setattr(wavefront, "_STRIDE", 3)
    # Two pieces in a random order, where many a link is zero in one direction only.
    rng = np.random.default_rng(0)
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(90, 90))
    grid = np.indices((90, 90, 1)).reshape(3, -1).T
    order = rng.permutation(2 * len(grid))
    A = sparse.block_diag([sparse.kronsum(line, line)] * 2, "csr")[order][:, order].sorted_indices()
    A.data *= (A.data > 0) | (rng.random(A.nnz) < 0.5)
    points = np.vstack([grid, grid + np.array([100.0, 0, 0])])[order]
    backend = CompiledBackend(LocalRows(MPI.COMM_SELF, A, len(order)), points)
    b, x = rng.normal(size=(2, len(order), columns))
    blocks = (backend.from_rows(each.T.copy(), columns) for each in (b, x))
    found = backend.operator(A.data, False).smooth(*blocks, chebyshev_weights(7))

    before = x
    for momentum, weight in chebyshev_weights(7):
        step = weight * (b - A @ x) / abs(A).sum(axis=1)[:, None]
        before, x = x, x + momentum * (x - before) + step
    assert np.allclose(backend.plain(found.x), x, atol=1e-12)
    assert np.allclose(backend.plain(found.before), before, atol=1e-12)


def test_matrices_that_are_projected_together_keep_their_own_coarse_correction():
    rng, backend, basis = np.random.default_rng(0), CompiledBackend(rows_of(laplacian())), hats()
    matrices = [laplacian(k=rng.uniform(0.2, 5, SIDE + 1)) for _ in range(16)]
    supply = [np.stack([A.data for A in matrices], axis=1, dtype=np.float32)]
    siblings, b, dense = Siblings(supply.pop), loads(1), basis.rows().toarray()
    for column, A in enumerate(matrices):
        coarse = backend.operator(A.data, True, (siblings, column)).coarse_correction(basis, False)
        expected = dense @ np.linalg.solve(dense.T @ (A @ dense), dense.T @ b)
        found = through(backend, lambda r, coarse=coarse: coarse.add(r, None, False), b)
        assert np.allclose(found, expected, 1e-3) and not supply
