import gc
import weakref

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

from npsolver_fenics import PoissonProblem
from npsolver_fenics.surrogate.direct import DirectMap, direct_inputs
from npsolver_fenics.training import PRESETS, Training, configure, paper_cases
from npsolver_fenics.training.paper import families, grids
from npsolver_fenics.training.paper.cases import Case
from npsolver_fenics.training.paper.losses import defect
from npsolver_fenics.training.paper.task import DirectTask, Geometry, batched, block_diagonal

CPU = torch.device("cpu")


@pytest.mark.parametrize("corners", range(5))
def test_a_cut_square_has_one_patch_per_straight_edge(corners):
    # On so coarse a grid, edges of two corners often lie on one line.
    for seed in range(5):
        grid = grids.cut_square(np.random.default_rng(seed), 8, corners)
        system = PoissonProblem(grid.mesh, 0.0).system
        np.testing.assert_allclose(system.centroids[:, :2], grid.centroids, atol=1e-12)
        patches = grid.patch(system.boundary.centroids)
        assert len(set(patches)) == 4 + 2 * corners
        for patch in set(patches):
            x = system.boundary.centroids[patches == patch]
            assert np.ptp(x, axis=0).sum() == pytest.approx((len(x) - 1) * grid.spacing)


@pytest.mark.parametrize("task", ["dirichlet", "cube"])
def test_the_fourier_source_is_the_papers_sum(task):
    grid = next(paper_cases(task, resolution=8, draws=1)).grid
    d, rng = len(grid.shape), np.random.default_rng(0)
    (a, b), c = rng.normal(size=(2, 10**d)), rng.normal(-1, 1)
    phases = grid.centroids @ (np.indices((10,) * d).reshape(d, -1) - 5)
    forcing = c + np.sin(phases) @ a + np.cos(phases) @ b
    source = families.fourier(np.random.default_rng(0), grid)
    np.testing.assert_allclose(source, -forcing / abs(forcing).max(), atol=1e-8)


def test_the_plate_is_heated_and_has_four_cooled_pieces():
    case = next(paper_cases("plate", resolution=18))
    case.select(3)
    case.problem.solve()
    assert case.sources.min() >= 0 and case.sources.mean(1) == pytest.approx(np.ones(10))
    boundary = case.problem.system.boundary
    cooled = np.flatnonzero(boundary.kind)[np.argsort(boundary.centroids[boundary.kind > 0, 0])]
    expected = np.repeat([float(c.value) for c in case.temperatures], [5, 5, 4, 4])
    np.testing.assert_array_equal(boundary.values[cooled], expected)
    assert not boundary.centroids[cooled, 1].any() and 0 < abs(expected).max() <= 5


def test_the_coefficient_and_the_frequencies_are_as_hard_as_stated():
    k = next(paper_cases("variable-coefficient", resolution=16)).problem.system.coefficient
    assert k.max() / k.min() == pytest.approx(10)
    for task, negative in [("helmholtz", 0), ("helmholtz-indefinite", 3)]:
        problem = next(paper_cases(task, resolution=32)).problem
        assert (np.linalg.eigvalsh(problem.A[:, :]) < 0).sum() == negative
        assert problem.b.sum() == pytest.approx(1)


def test_test_sets_are_seeded_nested_and_apart_from_training():
    def sources(**options):
        return [c.sources for c in paper_cases("dirichlet", "C4", resolution=16, **options)]

    few, more = sources(meshes=1, draws=2), sources(meshes=2, draws=3)
    np.testing.assert_array_equal(few[0], more[0][:2])
    assert not np.isin(sources(meshes=1, seed=1)[0], more[0]).any()
    task = DirectTask(configure("dirichlet", seed=0, resolution=16, geometries=1), CPU)
    drawn = batched([task.draw(np.random.default_rng(0))], CPU).sources
    assert set(np.intersect1d(drawn, more[0].astype(np.float32))) <= {-1, 1}  # the peaks


@pytest.mark.parametrize("task", families.TASKS)
def test_training_poses_the_problem_that_the_reference_solves(task):
    family, rng = families.TASKS[task], np.random.default_rng(1)
    grid = next(iter(family.domains.values()))(rng, 8 if task == "cube" else 16)
    omega = {"helmholtz": 1, "helmholtz-indefinite": 2}.get(task, 0)
    geometry = Geometry(grid, omega)
    for draw in [family.draw(rng, grid), family.draw(rng, grid)]:
        sample, case = geometry.sample(draw), Case(grid, [draw], omega, "")
        u = case.problem.solve().x.array
        expected = u if case.pinned is None else u - u[case.pinned]
        solution = scipy.sparse.linalg.spsolve(sample.A, sample.b)
        np.testing.assert_allclose(solution, expected, atol=1e-7 * abs(u).max())
        seen = batched([sample], CPU)
        torch.testing.assert_close(seen, direct_inputs(case.problem.system, seen.sources))


@pytest.mark.parametrize("task", ["random-bc", "variable-coefficient"])
def test_stored_geometries_do_not_use_up_communicators(task, monkeypatch):
    meshes, build = weakref.WeakSet(), grids.mesh.create_mesh

    def recorded(*arguments):
        meshes.add(made := build(*arguments))
        return made

    monkeypatch.setattr(grids.mesh, "create_mesh", recorded)
    stored = DirectTask(configure(task, resolution=8), CPU)
    for seed in range(5):
        stored.draw(np.random.default_rng(seed))
    gc.collect()
    assert len(meshes) == 0


def test_each_loss_has_its_value_and_gradient():
    task = DirectTask(configure("small-direct", resolution=8, geometries=2), CPU)
    samples = [task.draw(np.random.default_rng(seed)) for seed in (0, 1)]
    A, dense = (
        block_diagonal(samples),
        torch.block_diag(*(torch.tensor(s.A.toarray()) for s in samples)),
    )
    u, b = torch.from_numpy(np.random.default_rng(0).normal(size=(2, len(dense))))
    u.requires_grad_()
    torch.testing.assert_close(defect("residual", u, A, b, 3), dense @ u - b)
    torch.testing.assert_close(defect("labels", u, A, b, 3), u - torch.linalg.solve(dense, b))
    stopped = defect("iterative", u, A, b, 3)
    torch.testing.assert_close(defect("no-stop-gradient", u, A, b, 3), stopped)
    torch.testing.assert_close(torch.autograd.grad(stopped, u, b)[0], b)
    for name in ("residual", "no-stop-gradient"):
        assert torch.autograd.gradcheck(defect, (name, u, A, b, 3), fast_mode=True)


@pytest.mark.parametrize("preset", [name for name in PRESETS if not PRESETS[name].general])
def test_every_preset_takes_steps_with_its_own_network_on_a_coarse_grid(preset, tmp_path):
    accumulate = min(2, PRESETS[preset].accumulate)
    config = configure(preset, steps=2, resolution=8, geometries=1, batch=1, accumulate=accumulate)
    training = Training(config, tmp_path)
    before = [parameter.clone() for parameter in training.model.parameters()]
    after = training.run().parameters()
    assert not any(map(torch.equal, before, after))


def test_training_lowers_the_true_error_without_a_converged_solve(tmp_path, monkeypatch):
    sizes = {"enriched": True, "width": 32, "blocks": 1, "heads": 2, "slices": 8, "batch": 4}
    recipe = {"optimizer": "muon", "learning_rate": 1e-2, "steps": 150, "krylov_steps": 3}
    config = configure("dirichlet", resolution=12, geometries=4, **sizes, **recipe)
    training = Training(config, tmp_path)
    case = next(paper_cases("dirichlet", resolution=12))
    exact = np.linalg.solve(case.problem.A[:, :], (case.sources * case.grid.spacing**2).T).T

    def error():
        u = DirectMap(training.model, case.problem.system, training.device)(
            torch.tensor(case.sources)
        )
        return np.linalg.norm(u.detach().numpy() - exact) / np.linalg.norm(exact)

    before = error()
    monkeypatch.delattr(PoissonProblem, "solve")
    training.run()
    assert error() < 0.6 * min(before, 1)
