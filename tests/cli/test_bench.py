"""What the benchmark reports must be fair; how fast anything is, is not tested."""

import json
import sys

import pytest
from support import run_python

from npsolver_fenics.bench import meshes
from npsolver_fenics.cli import bench_report, main


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(meshes, "_folder", lambda: tmp_path / "cache")


def report(capsys, *words):
    assert main(["bench", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("case", [[], ["--case", "square"]])
def test_every_peer_stops_at_the_surrogates_error(capsys, tmp_path, case):
    found = report(capsys, *case, "--cells", 3000, "--plot", tmp_path / "b.png")
    ours, *peers = found["rows"]
    assert found["case"] == ("square" if case else "gmsh-2d")
    assert found["unknowns"] == pytest.approx(3000, rel=0.1)
    assert 0 < ours["error"] < min(0.02, ours["control_error"])
    assert ours["batch_error_over_single"] == pytest.approx(1, abs=0.05)
    assert "algebraic" in ours["algebraic"]["answered_by"] and ours["algebraic"]["error"] < 0.02
    names = " ".join(row["method"] for row in peers)
    assert all(name in names for name in ("Jacobi", "ICC", "GAMG", "Cholesky"))
    assert ("coarser mesh" in names) == bool(case)
    for name in ("hypre", "CHOLMOD", "PARDISO", "MUMPS"):
        assert (name in names) != (name in found["missing"])
    for row in peers:
        if "steps" in row:
            assert row["error"] <= ours["error"] < [1, *row["error_by_step"]][row["steps"] - 1]
        if "GAMG" in row["method"]:
            assert row["steps"] < row["steps_to_converge"] < 30
            if not case:
                assert row["at_equal_error"]["error"] <= max(ours["by_options"]["error"], 1e-9)
        if "stored" in row["method"]:
            assert row["error"] < 1e-8
        if (solves := row["break_even"]) is None:
            assert row["solve"] <= ours["solve"]
        else:
            cost = [each["set_up"] + (solves - 1) * each["solve"] for each in (ours, row)]
            assert cost[0] <= cost[1]
    assert (tmp_path / "b.png").stat().st_size > 10_000


@pytest.mark.parametrize("conditions", [["--dirichlet", "xmin=y"], ["--source", "x - 0.5"]])
def test_a_users_mesh(capsys, tmp_path, conditions):
    (path := tmp_path / "plate.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.07;\n'
    )
    words = [
        "bench",
        str(path),
        "--refine",
        "1",
        *conditions,
        "--peers",
        "gamg",
        "stored",
        "coarser",
    ]
    assert main(words) == 0
    table = capsys.readouterr().out
    assert all(name in table for name in ("GMRES + GAMG", "stored LU", "exact", "coarser mesh"))
    assert "Jacobi" not in table and "less accurate" not in table.split("coarser mesh")[0]


def test_new_coefficients_and_time_loops_are_compared_at_the_stated_errors(capsys):
    jobs = "coefficients", "time-loop", "finite-volumes"
    found = report(capsys, "--cells", 2000, "--peers", "gamg", "jacobi", "mumps", "--job", *jobs)
    assert [row["family"] for row in found["coefficients"]] == [
        "smooth", "Darcy", "two-phase", "rough",
    ]  # fmt: skip
    for row in found["coefficients"]:
        assert 0 < row["surrogate"]["error"] <= row["surrogate"]["largest_error"] <= 0.005
        assert row["peers"][0]["error"] <= 0.005
        gamg = next(peer for peer in row["peers"] if "GAMG" in peer["method"])
        assert 0.0002 < gamg["error"] <= 0.005 and gamg["steps"] >= 1
    assert "learned basis" in found["coefficients"][0]["surrogate"]["method"]

    assert "mass matrix" in found["time_loop"][0]["surrogate"]["method"]
    assert "CG + Jacobi" in [peer["method"] for peer in found["time_loop"][0]["peers"]]
    for row in found["time_loop"]:
        ours = row["surrogate"]["error"]
        assert 0 < ours < row["loose"]["error"]
        for peer in row["peers"]:
            assert peer["error"] <= 0.002 and peer["matched"]["error"] <= max(ours, 1e-9)
            if "GAMG" in peer["method"]:
                assert peer["steps"] < peer["matched"]["steps"] or peer["error"] <= max(ours, 1e-9)

    for row in found["finite_volumes"]:
        assert 0 < row["outflow_error"] < 0.02 and row["cells"] == pytest.approx(2000, rel=0.2)

    results = {job: found[job.replace("-", "_")] for job in jobs}
    text = bench_report.text(found, results)
    assert all(words in text for words in ("New k, Darcy", "The whole run", "than solve()"))


def test_a_missing_peer_is_named(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    assert main(["bench", "--case", "gmsh-3d", "--cells", "1500", "--peers", "stored"]) == 0
    text = capsys.readouterr().out
    assert "Missing peer: CHOLMOD, as scikit-sparse" in text and "(CHOLMOD)" not in text


def test_two_ranks_stop_their_peers_at_the_same_error():
    words = (
        "-m",
        "npsolver_fenics",
        "bench",
        "--case",
        "square",
        "--cells",
        2000,
        "--peers",
        "gamg",
        "mumps",
        "--json",
    )
    done = run_python(*words, ranks=2)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    ours, gamg, *stored = found["rows"]
    assert "one rank" in found["missing"]["CHOLMOD"]
    assert 0 < gamg["error"] <= ours["error"] < 0.01 and all(row["error"] < 1e-8 for row in stored)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--source 1", "need a MESH"),
        ("--case cube --job time-loop", "beam-2d or beam-3d only"),
        ("--case layered-2d --job finite-volumes", "gmsh-2d or gmsh-3d only"),
        ("--program heat", "add that to --job"),
        ("--job elasticity --cells 0", "at least 1,000"),
        ("--job coefficients --plot b.png", "add that to --job"),
        ("--job time-loop --modes 50", "leave --modes out"),
        ("--cells 10", "at least 1,000"),
    ],
)
def test_mistakes_are_refused(capsys, words, message):
    assert main(["bench", *words.split()]) == 1
    assert message in capsys.readouterr().err
