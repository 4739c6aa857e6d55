"""The shipped direct models, on a few problems of the tuning set."""

import json
import runpy
import sys
import warnings
from importlib.resources import files

import numpy as np
import pytest
import torch
from support import ROOT

import npsolver_fenics as nps
from npsolver_fenics.cli import main
from npsolver_fenics.nn import load_model
from npsolver_fenics.nn.inputs import LAYOUTS
from npsolver_fenics.surrogate.direct import DirectMap
from npsolver_fenics.training import configure, paper_cases
from npsolver_fenics.training.paper.cases import Case
from npsolver_fenics.training.paper.families import TASKS
from npsolver_fenics.training.paper.grids import Grid
from npsolver_fenics.training.paper.task import DirectTask

PAPER_ERRORS = {"dirichlet": 2.72, "neumann": 8.05, "random-bc": 8.17}
PAPER_ERRORS |= {"plate": 0.58, "cube": 8.67, "variable-coefficient": 3.79, "helmholtz": 3.37}
# The point source's model has learnt the teeth of the paper's own grid.
RESOLUTIONS = {"plate": 64, "cube": 16, "helmholtz": 128}


@pytest.mark.parametrize("task", PAPER_ERRORS)
def test_the_file_is_small_and_comes_from_its_label_free_preset(task):
    name = f"direct-{task}"
    model, config = load_model(name), configure(name)
    assert model.provenance == config.command() and config.supervision == "iterative"
    assert model.config == DirectTask(config, torch.device("cpu")).build_model().config
    assert len((files(nps) / "weights" / f"{name}.safetensors").read_bytes()) < 2_000_000


@pytest.mark.parametrize("task", PAPER_ERRORS)
def test_the_error_is_under_the_papers(task, capsys):
    words = ["--domains", "1", "--draws", "3", "--seed", "1", "--json"]
    words += ["--resolution", str(RESOLUTIONS.get(task, 48))]
    assert main(["evaluate", task, "--model", f"direct-{task}", *words]) == 0
    scores = json.loads(capsys.readouterr().out)["percent"]
    measure = "pinned" if "pinned" in scores["model"] else "error"
    assert scores["model"][measure]["mean"] < PAPER_ERRORS[task]
    # Untrained, a model with potentials is its first-order guess; the others know nothing.
    with_guess = configure(f"direct-{task}").potentials
    least = 1.2 * scores["model"][measure]["mean"] if with_guess else 90
    assert scores["untrained"][measure]["mean"] > least


@pytest.mark.parametrize("factor", [0, 1e-6, 1e6])
def test_the_size_of_the_source_does_not_matter(factor):
    case = next(paper_cases("dirichlet", resolution=32, draws=2, seed=1))
    fast, sources = nps.Surrogate(case.problem, "direct-dirichlet"), torch.tensor(case.sources)
    with warnings.catch_warnings(action="error", category=nps.AccuracyWarning):
        u, scaled = fast(sources), fast(factor * sources)
    assert (scaled - factor * u).norm() <= 1e-4 * factor * u.norm()


def test_a_source_with_a_mean_is_warned_of_where_training_had_none():
    case = next(paper_cases("random-bc", resolution=16, seed=1))
    fast, sources = nps.Surrogate(case.problem, "direct-random-bc"), torch.tensor(case.sources)
    with warnings.catch_warnings(action="error", category=nps.AccuracyWarning):
        fast(sources)
    with pytest.warns(nps.AccuracyWarning, match="a mean of zero"):
        fast(sources + 0.05)


def test_a_row_that_is_far_off_is_named():
    case = next(paper_cases("dirichlet", resolution=32, draws=2, seed=1))
    sources = torch.tensor(case.sources)
    sources[1] = torch.sin(13 * torch.tensor(case.problem.system.centroids[:, 0]))
    with pytest.warns(nps.AccuracyWarning, match="row 1 of this batch.*general weights"):
        nps.Surrogate(case.problem, "direct-dirichlet")(sources)


def applied(task, grid, source=None, values=None, coefficient=None):
    """The shipped model's prediction for a draw of the task on a grid, with the given changes."""
    draw = TASKS[task].draw(np.random.default_rng(1), grid)
    changes = {"source": source, "values": values, "coefficient": coefficient}
    draw = draw._replace(**{key: f(getattr(draw, key)) for key, f in changes.items() if f})
    system = Case(grid, [draw], LAYOUTS[task].omega, "").problem.system
    return DirectMap(load_model(f"direct-{task}"), system, "cpu")(torch.tensor(draw.source)[None])


def usual_grid(task, seed=1, resolution=16):
    return next(iter(TASKS[task].domains.values()))(np.random.default_rng(seed), resolution)


@pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")
@pytest.mark.parametrize(
    ("task", "changes", "known"),
    [
        ("plate", {"source": np.negative}, "nowhere negative"),
        ("plate", {"values": lambda c: np.array([0, 0, 0, 10.5, 0])}, "at most 10 times"),
        ("helmholtz", {"source": lambda f: f + 1}, "in one cell"),
        ("variable-coefficient", {"coefficient": np.ones_like}, "that vary"),
        ("cube", {"source": np.abs}, "mean of zero"),
    ],
)
def test_data_unlike_trainings_are_warned_of(task, changes, known):
    grid = usual_grid(task)
    assert applied(task, grid).isfinite().all()
    with pytest.warns(nps.AccuracyWarning, match=known):
        applied(task, grid, **changes)


@pytest.mark.parametrize(
    ("task", "cuts", "known"),
    [
        ("plate", [], "one rectangular hole"),
        ("plate", [np.s_[3:13, 6:9]], "one rectangular hole"),
        ("plate", [np.s_[0:4, 6:9]], "one rectangular hole"),
        ("plate", [np.s_[3:5, 3:5], np.s_[6:8, 6:8]], "one rectangular hole"),
        ("cube", [np.s_[3:13, 3:13]], "one round hole"),
        ("cube", [np.s_[6:9, 6:9, 4:12]], "one round hole"),
        ("cube", [np.s_[:, 6:9, 6:9]], "one round hole"),
        ("helmholtz", [np.s_[4:8, 0]], "eight right-angled teeth"),
    ],
)
def test_shapes_unlike_trainings_are_warned_of(task, cuts, known):
    usual = usual_grid(task)
    keep = np.ones(usual.shape, bool)
    for cut in cuts:
        keep[cut] = False
    with pytest.warns(nps.AccuracyWarning, match=known):
        applied(task, Grid(keep, usual.patch))


def test_a_constant_added_to_the_plates_values_adds_itself_to_u():
    grid = usual_grid("plate")
    with warnings.catch_warnings(action="error", category=nps.AccuracyWarning):
        colder = applied("plate", grid, values=lambda c: c - 40)
    torch.testing.assert_close(colder, applied("plate", grid) - 40, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("task", "cells"), [("random-bc", "32"), ("cube", "16")])
def test_the_demo_draws_a_good_prediction(task, cells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo_paper.py", task, cells])
    runpy.run_path(str(ROOT / "demos" / "demo_paper.py"), run_name="__main__")
    error = float(capsys.readouterr().out.split("true error:")[1].split("%")[0])
    assert 0 < error < PAPER_ERRORS[task]
    assert (tmp_path / "paper.png").stat().st_size > 10_000
