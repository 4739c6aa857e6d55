"""Files that earlier releases wrote open whole. `record.py` made them."""

import json
import shutil
import tomllib
from dataclasses import asdict
from pathlib import Path

import pytest
import safetensors
import torch
from safetensors.torch import load_file

from npsolver_fenics.cli import main
from npsolver_fenics.nn import load_model
from npsolver_fenics.training import Training, configure

RUNS = sorted(path.parent for path in Path(__file__).parent.glob("*/*/config.toml"))


@pytest.fixture(params=RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def run(request):
    return request.param


def holds(whole, part):
    """Whether nested dictionaries agree on every key of `part`."""
    if isinstance(part, dict):
        return all(holds(whole[key], value) for key, value in part.items())
    return whole == part


def test_a_weight_file_loads(run):
    path = run / "weights.safetensors"
    with safetensors.safe_open(path, "pt") as file:
        record = json.loads(file.metadata()["npsolver weight file"])
    model = load_model(path)
    torch.testing.assert_close(dict(model.state_dict()), load_file(path), rtol=0, atol=0)
    assert (model.kind, model.provenance) == (record["kind"], record["provenance"])
    assert holds(asdict(model.config), record["config"])


def test_a_configuration_loads(run):
    stored = tomllib.loads((run / "config.toml").read_text())
    del stored["format"]
    assert holds(configure(run / "config.toml").settings(), stored)


def test_a_checkpoint_resumes_to_the_weights_that_the_release_reached(run, tmp_path):
    for name in ("config.toml", "checkpoint.safetensors"):
        shutil.copy(run / name, tmp_path)
    stopped = Training(configure(run / "config.toml"), tmp_path, resume=True)
    stored = load_file(run / "checkpoint.safetensors")["history"]
    assert [list(row) for row in stopped.history] == stored.tolist() and len(stored) == 3

    assert main(["train", "--resume", "--out", str(tmp_path), "--device", "cpu"]) == 0
    start, ours, theirs = (
        torch.nn.utils.parameters_to_vector(model.cpu().parameters())
        for model in (
            stopped.model,
            *(load_model(f / "weights.safetensors") for f in (tmp_path, run)),
        )
    )
    # Rounding differs between machines, and both optimisers magnify it where a gradient is tiny.
    assert (ours - theirs).norm() < 0.1 * (theirs - start).norm()
