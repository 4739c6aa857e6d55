"""Models that see k: their features, their training and the shipped weights."""

import copy
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import torch
from small_problems import build, error_of, square
from support import run_python

import npsolver_fenics as nps
from npsolver_fenics.adapters import discretise
from npsolver_fenics.basis import network_input as inputs_module
from npsolver_fenics.basis.inference import Network
from npsolver_fenics.basis.learned import learned_basis
from npsolver_fenics.basis.network_input import network_input
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.cycle import Cycle
from npsolver_fenics.multilevel.smoother import chebyshev_weights
from npsolver_fenics.nn import load_model
from npsolver_fenics.nn.galerkin import SCALARS, VECTORS, ContrastModel
from npsolver_fenics.training import Training, configure
from npsolver_fenics.training.general.case import Case

SHIPPED = "general-contrast-2d"


def blotched(degree, ratio, mesh=None):
    case = build(degree, mesh)
    x, y, _ = case.k.function_space.tabulate_dof_coordinates().T
    z = np.sin(19 * x + 3 * np.sin(7 * y)) + np.sin(17 * y + 2 * np.cos(9 * x))
    case.k.x.array[:] = np.where(z > 0.3, ratio, 1.0)
    return case


def described(case):
    system = discretise(case.problem)
    rows = system.equations.rows
    # The matrix's own communicator goes with the problem.
    return system.geometry, LocalRows(MPI.COMM_SELF, rows.matrix, rows.size)


def features_of_k(geometry, rows):
    inputs = network_input(geometry, rows, 40, contrast=True).inputs
    return inputs.scalars[:, SCALARS:].numpy(), inputs.vectors[:, VECTORS:].numpy()


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_features_ignore_units_and_turn_with_the_mesh(degree):
    mesh = square(12 if degree == 2 else 24)
    # Without ties between distances, rounding cannot change the aggregates.
    mesh.geometry.x[:, 1:2] += 0.004 * np.random.default_rng(0).random((len(mesh.geometry.x), 1))
    geometry, rows = described(blotched(degree, 30, mesh))
    turn = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0.0]])
    facets = geometry.facets
    facets = replace(
        facets,
        centroids=64 * facets.centroids @ turn,
        normals=facets.normals @ turn,
        areas=64 * facets.areas,
    )
    moved = replace(
        geometry,
        points=64 * geometry.points @ turn,
        volumes=64**2 * geometry.volumes,
        facets=facets,
    )
    scalars, vectors = features_of_k(geometry, rows)
    other_scalars, other_vectors = features_of_k(moved, rows.with_values(3e-9 * rows.matrix.data))
    assert (np.abs(scalars).max(0) > 0.01).all()
    # At a corner two facets are equally near, and rounding picks one.
    clear = np.linalg.norm(0.5 - np.abs(geometry.points[:, :2] - 0.5), axis=1) > 0.35
    np.testing.assert_allclose(other_scalars[clear], scalars[clear], atol=2e-3)
    np.testing.assert_allclose(other_vectors[clear], vectors[clear] @ turn, atol=2e-3)


def test_features_point_across_a_jump():
    case = build(1)
    case.k.x.array[case.k.function_space.tabulate_dof_coordinates()[:, 0] > 0.5] = 100
    geometry, rows = described(case)
    scalars, vectors = features_of_k(geometry, rows)
    x, y, _ = geometry.points.T
    on, before = ((np.abs(x - at) < 1e-9) & (np.abs(y - 0.5) < 0.3) for at in (0.5, 15 / 32))
    assert (scalars[on, 0] > 0.5).all() and (scalars[before, 0] < -0.5).all()
    # A harmonic coordinate does nearly all of its rising in the poor conductor.
    for shift in (vectors[on, 0], vectors[on, 3]):
        assert (shift[:, 0] > 2 * np.abs(shift[:, 1])).all()


def test_a_widened_model_gives_the_same_basis_and_a_plain_one_pays_nothing(monkeypatch):
    arguments, plain = (*described(blotched(1, 30)), 40), load_model("general-2d")
    wide = learned_basis(*arguments, Network.of(ContrastModel.widened(plain))).rows
    monkeypatch.delattr(inputs_module, "with_contrast")
    assert abs(wide - learned_basis(*arguments, Network.of(plain)).rows).max() < 1e-5


def test_the_contraction_is_that_of_the_cycle():
    case = Case(blotched(1, 100, square(20)).problem, 30)
    with torch.no_grad():
        level, steps = case.level(load_model("general-2d")), chebyshev_weights(3)
        identity = torch.eye(len(level.constant))
        left = identity - Cycle(level.A, level.correction, steps, steps)(level.A.apply(identity)).x
        found = case.contraction(level, np.random.default_rng(0), 8, 3)
    exact = torch.linalg.eigvals(left).abs().max()
    assert 0.8 * exact < found.max() < 1.001 * exact


def test_fine_tuning_learns_from_k_without_a_converged_solve(tmp_path, monkeypatch):
    config = configure(SHIPPED, steps=40, geometries=4)
    training = Training(config, tmp_path, device="cpu")
    start = copy.deepcopy(training.model)
    for owner, name in ((Case, "solutions"), (nps.PoissonProblem, "solve")):
        monkeypatch.delattr(owner, name)
    monkeypatch.delattr("dolfinx.fem.petsc.LinearProblem.solve")
    training.run()
    trained = load_model(training.folder.weights)
    before, after = (
        sum(training.task.loss(model, np.random.default_rng(seed)).item() for seed in range(8))
        for model in (start, trained)
    )
    assert after < 0.8 * before
    assert trained.backbone.interior_encoder[0].weight[:, SCALARS:].abs().sum(0).all()


def test_contrast_weights_cannot_start_a_run_that_shows_them_no_k(tmp_path):
    with pytest.raises(ValueError, match="galerkin-contrast model for 2D, but"):
        Training(configure("general-2d", init=SHIPPED), tmp_path, device="cpu")


@pytest.mark.parametrize("degree", [0, 1])
def test_the_shipped_weights_save_steps(degree):
    problem, steps = blotched(degree, 10, square(64)).problem, {}
    for model in ("general-2d", SHIPPED):
        fast = nps.Surrogate(problem, model, tolerance=1e-5)
        assert error_of(fast.predict, problem) < 1e-5
        assert "learned" in fast.method
        steps[model] = fast.steps
    assert steps[SHIPPED] <= 0.8 * steps["general-2d"]


def test_a_basis_made_for_another_k_still_meets_the_tolerance():
    case = blotched(1, 8, square(64))
    fast = nps.Surrogate(case.problem, SHIPPED, tolerance=1e-5)
    case.k.x.array[:] = 9 - case.k.x.array
    assert error_of(fast.predict, case.problem) < 1e-5


def test_two_ranks_save_as_many_steps():
    script = f"""
from mpi4py import MPI
import npsolver_fenics as nps
from small_problems import square
from training.test_contrast import blotched

steps = []
for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
    fast = nps.Surrogate(blotched(1, 30, square(64, comm)).problem, "{SHIPPED}", tolerance=1e-5)
    fast.predict()
    assert "learned" in fast.method
    steps.append(fast.steps)
assert steps[1] <= steps[0] + 1, steps
"""
    result = run_python("-m", "mpi4py", "-c", script, ranks=2)
    assert result.returncode == 0, result.stderr
