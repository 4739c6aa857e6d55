"""The box's filters against dense algebra, and the first-order guess against analysis."""

import math

import numpy as np
import pytest
import torch

from npsolver_fenics.nn import DirectConfig, DirectModel
from npsolver_fenics.nn.box import Box
from npsolver_fenics.nn.inputs import LAYOUTS, SIDE
from npsolver_fenics.nn.potentials import potentials
from npsolver_fenics.surrogate.direct import direct_inputs
from npsolver_fenics.training import configure, paper_cases
from npsolver_fenics.training.paper.cases import Case
from npsolver_fenics.training.paper.families import Draw
from npsolver_fenics.training.paper.grids import Grid
from npsolver_fenics.training.paper.task import DirectTask, batched

DOUBLE = torch.zeros((), dtype=torch.float64)
TASKS = ["plate", "cube", "variable-coefficient", "helmholtz"]


def model(task):
    features = {"enriched": True, "responses": True, "potentials": True}
    torch.manual_seed(0)
    network = DirectModel(DirectConfig.sized(task, **features, width=8, blocks=1))
    torch.nn.init.normal_(network.backbone.head.weight)
    return network


def second_differences(cells, low, high):
    matrix = 2 * np.eye(cells) - np.eye(cells, k=1) - np.eye(cells, k=-1)
    matrix[0, 0], matrix[-1, -1] = 1 + 2 * low, 1 + 2 * high
    return matrix


@pytest.mark.parametrize("shift", [0, 9])
@pytest.mark.parametrize("held", [[(1, 1), (1, 1)], [(0, 1), (1, 0)], [(0, 0), (0, 0)]])
def test_the_potential_solves_the_empty_box(held, shift):
    x, y = second_differences(6, *held[0]), second_differences(3, *held[1])
    matrix = (np.kron(x, np.eye(3)) + np.kron(np.eye(6), y)) * (6 / SIDE) ** 2 + shift * np.eye(18)
    source = np.random.default_rng(0).normal(size=18)
    u = Box((6, 3), held, DOUBLE).potential(torch.tensor(source).view(1, 1, 6, 3), shift)
    np.testing.assert_allclose(u.flatten(), np.linalg.pinv(matrix, 1e-12) @ source, atol=1e-12)


def test_the_guess_is_right_to_first_order_in_log_k():
    grid = Grid(np.ones((16, 16), bool), lambda x: np.zeros(len(x), int))
    (x, y), errors = grid.centroids.T, []
    for size in (0.1, 0.2):
        # The guess leaves out k on the boundary faces, so this log k is flat there.
        k = 2 * np.exp(size * np.sin(x) ** 5 * np.sin(y) ** 4)
        problem = Case(grid, [Draw(1 + x, k, np.ones(1, bool), np.zeros(1))], 0, "").problem
        u = problem.solve().x.array
        seen = potentials(direct_inputs(problem.system, DOUBLE), LAYOUTS["variable-coefficient"])
        errors.append(np.linalg.norm((seen.size * seen.guess)[0].numpy() - u) / np.linalg.norm(u))
    assert errors[0] < 0.1**2
    assert math.log2(errors[1] / errors[0]) > 1.5


@pytest.mark.parametrize("task", TASKS)
def test_a_prediction_does_not_depend_on_its_batch(task):
    problems, network = DirectTask(configure(task, resolution=12), "cpu"), model(task)
    samples = [problems.draw(np.random.default_rng(seed)) for seed in range(3)]
    for row, sample in zip(network(batched(samples, "cpu")), samples, strict=True):
        alone = network(batched([sample], "cpu"))[0]
        assert (row[: len(alone)] - alone).norm() < 1e-4 * alone.norm()


def test_the_model_scales_with_its_data_and_has_their_gradient():
    case, network = next(paper_cases("plate", resolution=12, seed=1)), model("plate").double()
    inputs = direct_inputs(case.problem.system, DOUBLE)

    def predict(sources, values):
        return network(inputs._replace(sources=sources, values=values * inputs.dirichlet))

    sizes = DOUBLE.new_tensor([[1], [1e-6], [300], [0]])
    u = predict(sizes * inputs.sources, sizes * inputs.values)
    torch.testing.assert_close(u, sizes * u[0], rtol=1e-9, atol=0)
    data = (inputs.sources.requires_grad_(), inputs.values.requires_grad_())
    assert torch.autograd.gradcheck(predict, data, atol=1e-7, fast_mode=True)


def test_a_task_whose_box_has_no_fixed_sides_is_refused():
    with pytest.raises(ValueError, match="one of the tasks cube, plate"):
        model("random-bc")
