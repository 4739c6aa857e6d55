"""The shipped weights, at default settings, on meshes that they were not trained on.

Each bound, in per cent, is about 1.5 times the measured error.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import torch
from real_meshes import SOURCES, errors, make_problem, refined
from small_problems import build, on_left
from support import shared_file

import npsolver_fenics as nps
from npsolver_fenics.training import paper_cases

PLAIN = {
    "gridap_pentagon_mesh": 0.057,
    "skfem_annulus": 0.098,
    "skfem_ex28": 0.035,
    "gridap_elasticFlag": 0.098,
}
quiet_control = pytest.mark.filterwarnings("ignore::npsolver_fenics.AccuracyWarning")


def mesh(name, cells):
    return refined(shared_file(f"meshes/{name}.msh"), cells)


@pytest.mark.parametrize("name", PLAIN)
def test_three_sources_with_zero_on_the_left_third(name):
    data = mesh(name, 10_000)
    for source in SOURCES:
        problem = make_problem(data, 0, source, swing=0)
        assert errors(problem, nps.Surrogate(problem))[0] <= PLAIN[name] / 100, source


@pytest.mark.parametrize(
    ("name", "conductor", "bounds"),
    [
        ("skfem_ex28", None, (0.072, 0.044)),
        ("gridap_elasticFlag", None, (0.09, 0.035, 0.064)),
        ("gridap_elasticFlag", "solid", (0.31, 0.32, 0.33)),
        ("thetis_mesh_rhineRofi_test", None, (0.058, 0.1)),
        ("skfem_cuubat", None, (0.17, 0.22)),
        ("mfem_nested_cubes", None, (0.83, 0.27, 0.8)),
    ],
)
def test_varying_boundary_data_and_a_wavy_source(name, conductor, bounds):
    data = mesh(name, 30_000)
    for degree, most in enumerate(bounds):
        problem = make_problem(data, degree, conductor=conductor)
        fast = nps.Surrogate(problem)
        (error,) = errors(problem, fast)
        assert error <= most / 100, degree
        assert fast.estimate_error() == pytest.approx(error, rel=0.2)


@quiet_control
@pytest.mark.parametrize(
    ("task", "category", "most"), [("random-bc", "C4", 0.071), ("cube", None, 0.85)]
)
def test_the_network_earns_the_accuracy(task, category, most):
    problem = next(iter(paper_cases(task, category, meshes=1, draws=1))).problem
    fast, control = nps.Surrogate(problem), nps.Surrogate(problem, "untrained")
    assert (control.modes, control.sweeps) == (fast.modes, fast.sweeps)
    trained, untrained = errors(problem, fast, control)
    assert trained <= min(untrained / 2, most / 100)


@quiet_control
def test_the_network_earns_the_accuracy_on_a_large_3d_mesh():
    problem = make_problem(mesh("mfem_nested_cubes", 100_000), 1)
    trained, untrained = errors(
        problem, nps.Surrogate(problem), nps.Surrogate(problem, "untrained")
    )
    assert trained <= untrained / 2


def notched(dimension):
    """A shaken grid of simplices on the unit box, less one corner."""
    if dimension == 2:
        box = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 72, 72)
    else:
        box = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 20, 20, 20)
    kept = dolfinx.mesh.locate_entities(box, dimension, lambda x: x[:2].min(axis=0) < 0.501)
    x = box.geometry.x[:, :dimension]
    size = 0.002 if dimension == 2 else 0.006
    x += np.random.default_rng(0).uniform(-size, size, x.shape) * (2 * x % 1 != 0)
    return dolfinx.mesh.create_submesh(box, dimension, kept)[0]


@quiet_control
@pytest.mark.parametrize(
    ("dimension", "degree", "contrast", "most"),
    [
        (2, 0, 1, 0.14),
        (2, 1, 1, 0.08),
        (2, 2, 1, 0.24),
        (3, 1, 1, 0.15),
        (2, 1, 300, 0.075),
    ],
)
def test_a_bound_that_the_untrained_control_misses(dimension, degree, contrast, most):
    case = build(degree, notched(dimension), held=lambda x: on_left(x) & (x[1] < 0.501))
    case.g.interpolate(lambda x: 300 + 0.05 * np.sin(5 * x[1]))
    case.k.interpolate(
        lambda x: np.where(np.sin(7 * x[0] + 5 * x[1] + 3 * x[2]) > 0.5, contrast, 1)
    )
    fast, control = nps.Surrogate(case.problem), nps.Surrogate(case.problem, "untrained")
    trained, untrained = errors(case.problem, fast, control)
    assert "learned basis" in fast.method
    assert control.method == fast.method.replace("learned", "untrained")
    assert trained < most / 100 < untrained


@pytest.mark.parametrize("degree", [0, 1])
def test_the_algebraic_control_needs_no_network_and_says_so(degree, monkeypatch):
    monkeypatch.setattr(torch.nn.Module, "__init__", None)
    case = build(degree, notched(2))
    case.g.x.array[:] = 300
    for tolerance, most in ((None, 0.003), (1e-5, 1e-5)):
        fast = nps.Surrogate(case.problem, "algebraic", tolerance=tolerance)
        assert errors(case.problem, fast)[0] < most
        assert "algebraic basis" in fast.method
