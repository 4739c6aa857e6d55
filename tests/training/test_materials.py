"""The corrected algebraic basis: its formula, its training and the shipped weights."""

import copy
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu
from support import run_python

from npsolver_fenics.basis import inference
from npsolver_fenics.basis.algebraic import smoothed_aggregates
from npsolver_fenics.basis.inference import Network
from npsolver_fenics.basis.materials import corrected_weights
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.nn import load_model
from npsolver_fenics.training import Training, configure
from npsolver_fenics.training.general.composites import Part
from npsolver_fenics.training.general.materials_case import MaterialsCase


def blotched(dimension, cells, ratio, degree=1):
    """A shaken unit box with blotches of k = ratio, held at x = 0."""
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[cells] * dimension)
    space = fem.functionspace(mesh, ("Lagrange", degree))
    held = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    nodes = mesh.geometry.x[:, :dimension]
    nodes += np.random.default_rng(0).uniform(-0.15, 0.15, nodes.shape) / cells
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    x, y, z = k.function_space.tabulate_dof_coordinates().T
    k.x.array[:] = np.where(
        np.sin(11 * x + 5 * z) + np.sin(9 * y + 2 * np.cos(7 * x)) > 0.5, ratio, 1
    )
    a = (
        k
        * ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space)))
        * ufl.dx
    )
    matrix = fem.assemble_matrix(fem.form(a), bcs=[fem.dirichletbc(0.0, held, space)]).to_scipy()
    points = space.tabulate_dof_coordinates()
    volumes = np.ones(len(points))
    volumes[held] = 0
    return Part(sparse.csr_array(matrix, copy=True), points, volumes)


def bases(part, dimension, model):
    rows = LocalRows(MPI.COMM_SELF, part.matrix, len(part.points))
    smoothed = smoothed_aggregates(rows)
    return smoothed, corrected_weights(
        smoothed, rows, part.points, dimension, model and Network.of(model)
    )


def test_the_formula_reproduces_linear_fields_without_torch():
    script = """
import sys
from mpi4py import MPI
import numpy as np
from scipy import sparse
from npsolver_fenics.basis.algebraic import smoothed_aggregates
from npsolver_fenics.basis.materials import corrected_weights
from npsolver_fenics.linalg.rows import LocalRows

line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(90, 90))
rows = LocalRows(MPI.COMM_SELF, sparse.kronsum(line, line, "csr"), 8100)
points = np.c_[np.indices((90, 90)).reshape(2, -1).T, np.zeros(8100)]
smoothed, inner = smoothed_aggregates(rows), (np.abs(points[:, :2] - 45) < 20).all(axis=1)
u, labels = points @ [1, 2, 0], smoothed.labels + 1
means = np.bincount(labels, u)[1:] / np.bincount(labels)[1:]
before, after = (
    np.std((basis @ means - u)[inner])
    for basis in (smoothed.weights, corrected_weights(smoothed, rows, points, 2, None))
)
assert after < before / 4, (before, after)
assert "torch" not in sys.modules
"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(("dimension", "cells", "degree"), [(2, 30, 1), (2, 14, 2), (3, 10, 1)])
def test_the_basis_ignores_rotation_and_units_and_keeps_its_row_sums(dimension, cells, degree):
    part, model = blotched(dimension, cells, 1e6, degree), load_model(f"materials-{dimension}d")
    smoothed, basis = bases(part, dimension, model)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    moved = Part(2.0**-40 * part.matrix, 3e-5 * part.points @ turn + 7, part.volumes)
    assert abs(bases(moved, dimension, model)[1] - basis).max() < 1e-4
    np.testing.assert_allclose(basis.sum(axis=1), smoothed.weights.sum(axis=1), rtol=0, atol=1e-12)
    np.testing.assert_array_equal(basis.indices, smoothed.weights.indices)


def test_zero_output_is_the_formula_and_training_makes_the_basis_that_is_used(monkeypatch):
    part, model = blotched(2, 30, 100), load_model("materials-2d")
    monkeypatch.setattr(inference, "_PIECE", 100)
    case, loads = MaterialsCase(part), part.volumes[:, None]
    used = case.galerkin(bases(part, 2, model)[1])(loads)
    np.testing.assert_allclose(case.galerkin(model)(loads), used, rtol=1e-5)
    for parameter in model.backbone.head.parameters():
        torch.nn.init.zeros_(parameter)
    assert abs(bases(part, 2, model)[1] - bases(part, 2, None)[1]).max() == 0


def test_weights_for_another_dimension_are_refused():
    with pytest.raises(ValueError, match="are for 3D, and the mesh is 2D"):
        bases(blotched(2, 8, 1), 2, load_model("materials-3d"))


@pytest.mark.parametrize(("dimension", "cells"), [(2, 80), (3, 17)])
def test_the_network_beats_both_bases_that_need_no_training(dimension, cells):
    part = blotched(dimension, cells, 1e4)
    case, (x, y, _) = MaterialsCase(part), part.points.T
    loads = part.volumes[:, None] * np.c_[1 + 0 * x, np.sin(5 * x + 3 * y), y - x]
    exact = torch.from_numpy(splu(part.matrix.tocsc()).solve(loads).T)
    algebraic, formula, learned = (
        case.distance(case.predict(case.galerkin(basis), loads, 5), exact).mean().item()
        for basis in (case.algebraic, case.formula, load_model(f"materials-{dimension}d"))
    )
    assert learned < algebraic / 3 and learned < 0.9 * formula


def test_the_contraction_is_that_of_the_cycle():
    case = MaterialsCase(part := blotched(2, 20, 100))
    A, galerkin = part.matrix.toarray(), case.galerkin(case.formula)
    identity = np.eye(len(A))
    # Two Chebyshev steps of the fourth kind are the polynomial 1 − 4 t + 16 t² / 5.
    scaled = A / np.abs(A).sum(axis=1, keepdims=True)
    smoother = identity - 4 * scaled + 3.2 * scaled @ scaled
    exact = np.abs(np.linalg.eigvals(smoother @ (identity - galerkin(A)) @ smoother)).max()
    assert 0.8 * exact < case.contraction(galerkin, np.random.default_rng(0), 8, 2).max() < exact


def test_the_stated_derivatives_match_differences():
    case, model = MaterialsCase(blotched(2, 20, 100)), load_model("materials-2d")
    loads = case.draw(np.random.default_rng(0), 2)

    def value():
        return case.predict(case.galerkin(model), loads, 4).square().sum()

    bias, step = model.backbone.head.bias, 3e-3
    (gradient,) = torch.autograd.grad(value(), bias)
    with torch.no_grad():
        bias += step * gradient / gradient.norm()
        above = value()
        bias -= 2 * step * gradient / gradient.norm()
        assert (above - value()) / (2 * step) == pytest.approx(gradient.norm().item(), rel=0.01)


def test_a_short_run_learns_without_a_converged_solve(tmp_path, monkeypatch):
    monkeypatch.delattr(MaterialsCase, "solutions")
    training = Training(configure("materials-2d", steps=30, geometries=4), tmp_path, device="cpu")
    start = copy.deepcopy(training.model)
    training.run()
    before, after = (
        sum(training.task.loss(model, np.random.default_rng(seed)).item() for seed in range(6))
        for model in (start, load_model(training.folder.weights))
    )
    assert after < 0.9 * before


def compare_ranks():
    """Three ranks, of which one has no rows, give what one gives for the same aggregates."""
    comm, part, model = MPI.COMM_WORLD, blotched(2, 30, 1000), load_model("materials-2d")
    n = len(part.points)
    mine = slice(*[0, 400, 400, n][comm.rank : comm.rank + 2])
    rows = LocalRows(comm, part.matrix[mine], mine.stop - mine.start)
    smoothed = smoothed_aggregates(rows)
    whole = replace(
        smoothed,
        rows=LocalRows(MPI.COMM_SELF, part.matrix, n),
        sizes=np.concatenate(comm.allgather(smoothed.sizes)),
        labels=np.concatenate(comm.allgather(smoothed.labels)),
        first=0,
        count=comm.allreduce(smoothed.count),
        weights=sparse.vstack(comm.allgather(smoothed.weights), "csr"),
    )
    for network in (None, Network.of(model)):
        found = corrected_weights(smoothed, rows, part.points[mine], 2, network)
        expected = corrected_weights(whole, whole.rows, part.points, 2, network)
        np.testing.assert_allclose(found.toarray(), expected.toarray()[mine], atol=1e-5)


def test_ranks_agree():
    script = "from training.test_materials import compare_ranks; compare_ranks()"
    result = run_python("-m", "mpi4py", "-c", script, ranks=3)
    assert result.returncode == 0, result.stderr
