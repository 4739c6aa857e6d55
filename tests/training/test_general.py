"""Training of the general weights."""

import numpy as np
import pytest
import torch
from small_problems import build

import npsolver_fenics as nps
from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.cli import main
from npsolver_fenics.multilevel.parameters import BUMPS
from npsolver_fenics.nn import load_model
from npsolver_fenics.training import PRESETS, Training, configure
from npsolver_fenics.training.general.case import Case


def test_a_short_run_lowers_the_true_error_without_a_converged_solve(tmp_path, monkeypatch):
    training = Training(configure("general-2d", steps=80, geometries=6), tmp_path, device="cpu")
    before = training.task.assess(training.model)

    def refuse(*_):
        raise AssertionError("training asked for a converged solution")

    with monkeypatch.context() as patch:
        patch.setattr(Case, "solutions", refuse)
        patch.setattr(nps.PoissonProblem, "solve", refuse)
        patch.setattr("dolfinx.fem.petsc.LinearProblem.solve", refuse)
        training.run()
    (key,) = before
    assert training.task.assess(training.model)[key] < 0.7 * before[key]


def test_a_step_in_3d_reaches_every_parameter(tmp_path):
    training = Training(configure("general-3d", steps=3, geometries=2), tmp_path, device="cpu")
    before = [parameter.detach().clone() for parameter in training.model.parameters()]
    after = training.run().parameters()
    assert all((old != new).any() for old, new in zip(before, after, strict=True))


def test_training_and_prediction_apply_the_same_map():
    case = build(1)
    fast = nps.Surrogate(case.problem, modes=60)
    assert fast.sweeps == 0
    expected = fast.predict().x.array.copy()
    case.problem.solve()
    loads = torch.tensor(case.problem.b.array_r, dtype=torch.float32)[None]
    twin = Case(case.problem, 60)
    found = twin.predict(
        twin.level(load_model("general-2d")), loads, 0 * loads, BUMPS.pass_steps[0]
    )
    assert np.abs(found.detach().numpy() - expected).max() < 1e-4 * expected.max()


@pytest.mark.parametrize("name", [name for name, preset in PRESETS.items() if preset.general])
def test_shipped_weights_name_the_command_that_made_them(name):
    assert load_model(name).provenance == configure(name).command()
    assert load_model(name).config.dimension == int(PRESETS[name].task[-2])


@pytest.mark.parametrize("name", ["general-2d", "materials-2d"])
def test_fine_tuning_on_a_folder(name, tmp_path, capsys):
    import meshio
    from small_problems import square

    (folder := tmp_path / "meshes").mkdir()
    words = ["train", name, "--init", name, "--meshes", str(folder), "--steps", "4"]
    assert main([*words, "--out", str(tmp_path / "none")]) == 1
    assert "no mesh files" in capsys.readouterr().err
    for cells in (16, 18, 20):
        mesh = square(cells)
        meshio.write_points_cells(
            folder / f"{cells}.vtu", mesh.geometry.x, {"triangle": cell_nodes(mesh)}
        )
    (folder / "notes.txt").write_text("Our parts.")
    (folder / "script.geo").write_text("not even a script")
    assert main([*words, "--out", str(tmp_path / "run")]) == 0
    printed = capsys.readouterr().out
    assert "before training" in printed and "after training" in printed
    problem = build(0).problem
    assert nps.Surrogate(problem, tmp_path / "run" / "weights.safetensors").estimate_error() < 0.02
