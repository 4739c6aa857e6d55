"""The compiled network against torch's own forward pass."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import erf

from npsolver_fenics.basis.inference import Network
from npsolver_fenics.kernels.network import gelu
from npsolver_fenics.nn import BackboneConfig, BATransolver, load_model


def random_model(**sizes):
    torch.manual_seed(0)
    model = torch.nn.ModuleDict({"backbone": BATransolver(BackboneConfig(7, 3, 5, **sizes))})
    for parameter in model.requires_grad_(False).parameters():
        parameter += 0.2 * torch.rand_like(parameter) - 0.1 * (parameter.ndim == 2)
    model.config = SimpleNamespace(dimension=2)
    return model


@pytest.mark.parametrize("walls", [0, 19])
@pytest.mark.parametrize(
    "sizes",
    [
        {"width": 16, "blocks": 1, "heads": 2, "slices": 4, "boundary_slices": 2},
        {"width": 11, "blocks": 3, "heads": 3, "slices": 5, "boundary_slices": 1},
        {"width": 8, "blocks": 2, "heads": 1, "slices": 3, "boundary_slices": 0},
    ],
)
def test_both_ways_to_infer_give_the_forward_pass(sizes, walls):
    model, rng = random_model(**sizes), np.random.default_rng(0)
    points, boundary = (rng.normal(0, 3, size).astype("f4") for size in ((70, 7), (walls, 3)))
    expected = model.backbone(torch.tensor(points)[None], torch.tensor(boundary)[None])[0].numpy()
    assert expected.std(axis=0).min() > 0.01
    for network in (Network.of(model), model.backbone):
        outputs = network.conditioned(points, boundary, lambda sums: sums)
        np.testing.assert_allclose(outputs(points), expected, atol=2e-5)
        np.testing.assert_allclose(outputs(points[3:6]), expected[3:6], atol=2e-5)


def test_shipped_weights_are_the_same_without_torch():
    features = np.random.default_rng(0).normal(size=(40, 64)).astype("f4")
    found, expected = (
        network.conditioned(features, features[:9, :24], lambda sums: sums)(features)
        for network in (Network.shipped("materials", 3), load_model("materials-3d").backbone)
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_gelu_is_right_over_the_whole_range():
    x = np.r_[np.linspace(-9, 9, 2001), -1e30, 1e30].astype("f4")
    gelu(found := x.copy())
    np.testing.assert_allclose(found, x * (1 + erf(x / 2**0.5)) / 2, rtol=1e-6, atol=3e-6)
