import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from npsolver_fenics.nn import BackboneConfig, BATransolver, DirectConfig, DirectModel


@pytest.fixture(params=[3, 0], ids=["boundary-aware", "plain"])
def network(request):
    torch.manual_seed(0)
    config = BackboneConfig(3, 4, 2, width=10, heads=3, slices=5, boundary_slices=request.param)
    network = BATransolver(config).double()
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return network


def features(interior=12, boundary=6):
    return torch.randn(2, interior, 3).double(), torch.randn(2, boundary, 4).double()


@pytest.mark.parametrize(
    ("task", "width", "boundary_slices", "published"),
    [
        ("dirichlet", 256, 8, 3_626_549),
        ("random-bc", 256, 8, 3_627_573),
        ("plate", 256, 8, 3_628_085),
        ("cube", 300, 16, 4_936_591),
    ],
)
def test_parameter_counts_are_the_papers_less_20_unused(task, width, boundary_slices, published):
    config = DirectConfig.sized(
        task, width=width, blocks=10, heads=8, slices=64, boundary_slices=boundary_slices
    )
    assert sum(p.numel() for p in DirectModel(config).parameters()) == published - 20


def test_a_weight_counts_like_that_many_copies_of_a_point(network):
    interior, boundary = features()
    counts, boundary_counts = torch.arange(12) % 3, torch.arange(6) % 3
    weighted = network(interior, boundary, counts.expand(2, -1), boundary_counts.expand(2, -1))
    copied = network(
        interior.repeat_interleave(counts, 1), boundary.repeat_interleave(boundary_counts, 1)
    )
    torch.testing.assert_close(weighted.repeat_interleave(counts, 1), copied)


@pytest.mark.parametrize("in_place", [False, True])
def test_points_may_be_spread_over_processes_even_if_one_has_none(network, in_place):
    interior, boundary = features()
    parts = list(zip(interior.split([5, 0, 7], 1), boundary.split([0, 0, 6], 1), strict=True))
    barrier, posted = threading.Barrier(3, timeout=20), [None] * 3

    def run(rank):
        def reduce(sums):
            posted[rank] = sums.clone()
            barrier.wait()
            total = sum(posted)
            barrier.wait()
            if not in_place:
                return total
            sums.numpy()[:] = total.numpy()

        with torch.no_grad():
            return network(*parts[rank], reduce=reduce)

    with ThreadPoolExecutor(3) as pool:
        spread = torch.cat(list(pool.map(run, range(3))), 1)
    torch.testing.assert_close(spread, network(interior, boundary))


def test_gradients_are_exact_and_reach_every_parameter(network):
    inputs = [x.requires_grad_() for x in features(4, 2)]
    assert torch.autograd.gradcheck(network, inputs, fast_mode=True)
    network(*inputs).square().sum().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in network.parameters())


@pytest.mark.parametrize("sizes", [{"width": 0}, {"blocks": 1.5}, {"width": 2, "heads": 4}])
def test_impossible_sizes_are_refused(sizes):
    with pytest.raises(ValueError, match=next(iter(sizes))):
        BackboneConfig(3, 2, **sizes)
