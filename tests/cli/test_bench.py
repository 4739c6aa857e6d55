"""What the benchmark reports must be fair; how fast anything is, is not tested."""

import json

import pytest

from npsolver_fenics.cli import main


def test_every_peer_stops_at_the_surrogates_error(capsys, tmp_path):
    assert main(["bench", "--cells", "3000", "--json", "--plot", str(tmp_path / "b.png")]) == 0
    ours, *peers = json.loads(capsys.readouterr().out)["rows"]
    assert 0 < ours["error"] < 0.02
    assert ours["batch_error_over_single"] == pytest.approx(1, abs=0.05)
    names = " ".join(row["method"] for row in peers)
    assert all(name in names for name in ("Jacobi", "ICC", "GAMG", "Cholesky", "coarser mesh"))
    for row in peers:
        if "steps" in row:
            assert row["error"] <= ours["error"] < row["error_by_step"][row["steps"] - 2]
        if "GAMG" in row["method"]:
            assert row["steps"] < row["steps_to_converge"] < 30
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


def test_conditions_without_a_mesh_are_refused(capsys):
    assert main(["bench", "--source", "1"]) == 1
    assert "need a MESH" in capsys.readouterr().err
