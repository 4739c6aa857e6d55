"""The weights that commit 80167a9 shipped or trained keep their names, values and results."""

import json
from pathlib import Path

import numpy as np
import pytest
from released.results import checksum, result

from npsolver_fenics.nn import load_model, shipped_models

RELEASE = Path(__file__).parent / "80167a9"
CHECKSUMS = json.loads((RELEASE / "interface.json").read_text())["weights"]
TRAINED = {path.parent.name: path for path in sorted(RELEASE.glob("*/weights.safetensors"))}


@pytest.mark.parametrize("name", CHECKSUMS)
def test_a_shipped_name_keeps_its_tensors(name):
    assert name in shipped_models()
    assert checksum(load_model(name)) == CHECKSUMS[name]


@pytest.mark.parametrize("name", [*CHECKSUMS, *TRAINED])
def test_weights_give_the_released_result(name):
    with np.load(RELEASE / "results.npz") as results:
        released = results[name]
    found = result(load_model(TRAINED.get(name, name)))
    np.testing.assert_allclose(found, released, atol=1e-4 * np.abs(released).max())
