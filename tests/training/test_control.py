"""Thermal control against a general-purpose optimiser on the converged solver."""

import json

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import LinearConstraint, minimize
from small_problems import square

import npsolver_fenics as nps
from npsolver_fenics.cli import main
from npsolver_fenics.control import optimise_cooling

SIDES = [lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9, lambda x: x[1] < 1e-9]


def two_heaters():
    mesh = square(32)
    values = [fem.Constant(mesh, 20.0) for _ in SIDES]

    def heat(x):
        return sum(
            q * np.exp(-((x[0] - a) ** 2 + (x[1] - 0.7) ** 2) / 0.01)
            for q, a in ((1500, 0.15), (1400, 0.85))
        )

    return nps.PoissonProblem(mesh, heat, bcs=map(nps.Dirichlet, SIDES, values)), values


def test_the_loop_finds_the_convex_optimum():
    problem, values = two_heaters()
    uncooled, responses = problem.solve().x.array.copy(), []
    for value in values:
        value.value = 21.0
        responses.append(problem.solve().x.array - uncooled)
        value.value = 20.0
    limits = LinearConstraint(np.array(responses).T, ub=25 - uncooled)
    best = minimize(lambda c: c @ c, np.full(3, -20.0), constraints=limits, tol=1e-12).x

    exact = optimise_cooling(problem, SIDES, 25.0)
    assert np.allclose(exact.offsets, best, atol=1e-4)
    assert len(exact.history) > 2  # Both heaters bind.
    found = optimise_cooling(problem, SIDES, 25.0, nps.Surrogate(problem))
    assert exact.success and found.success
    assert np.allclose(found.offsets, best, rtol=0.05)
    assert np.allclose(found.after, uncooled + found.offsets @ responses, atol=1e-6)
    assert not optimise_cooling(problem, SIDES, 25.0, margin=-0.1).success
    assert not optimise_cooling(problem, SIDES, 1000.0).offsets.any()


def test_bad_groups_and_limits_are_refused():
    problem, _ = two_heaters()
    for groups, limit, words in [
        ([lambda x: x[1] > 1 - 1e-9], 25.0, "without a Dirichlet"),
        ([SIDES[0], SIDES[0]], 25.0, "overlap"),
        ([], 25.0, "at least one"),
        (SIDES, np.nan, "finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            optimise_cooling(problem, groups, limit)


def test_the_command_optimises_through_the_direct_model(capsys):
    assert main(["control", "--model", "direct-plate", "--seed", "1", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["peak_before"] > 25 >= report["peak_after"]
    # This plate's margin is 0.2% of the cost; that of a Galerkin model would be four times as much.
    assert report["optimal_cost"] < report["cost"] < 1.005 * report["optimal_cost"]


def test_the_command_on_the_papers_plate(capsys, tmp_path):
    assert main(["control", "--cases", "3", "--json", "--plot", str(tmp_path / "c.png")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["failures"] == 0
    assert report["optimal_cost"] <= report["cost"] <= 1.05 * report["optimal_cost"]
    assert (tmp_path / "c.png").stat().st_size > 10_000


def test_by_default_the_plate_needs_cooling(capsys):
    assert main(["control", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["peak_before"] > 25 >= report["peak_after"] > 24.8


def test_the_command_on_a_users_mesh(capsys, tmp_path):
    """With f = 80 between two cooled sides the rise is 10, so both must be held at 15."""
    (path := tmp_path / "plate.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.03;\n'
        'Physical Curve("left") = {4}; Physical Curve("right") = {2}; Physical Surface(1) = {1};\n'
    )
    words = ["control", str(path), "--source", "80", "--ambient", "20", "--json"]
    assert main([*words, "--cool", "left", "--cool", "right"]) == 0
    values = json.loads(capsys.readouterr().out)["values"]
    assert values == pytest.approx({"left": 15, "right": 15}, abs=0.2)
    assert main(words) == 1
    assert "--cool" in capsys.readouterr().err
