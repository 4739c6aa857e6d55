"""The cases and programs solve what they claim to, and peers are held to our error."""

import json
import sys

import numpy as np
import published
import pytest
import ufl
from dolfinx import fem
from support import run_python

from npsolver_fenics import bench
from npsolver_fenics.bench import elasticity, meshes, program_run, whole_programs
from npsolver_fenics.bench.parts import Part
from npsolver_fenics.bench.programs import PROGRAMS
from npsolver_fenics.bench.settings import Operator
from npsolver_fenics.bench.tuning import converged
from npsolver_fenics.cli import bench_report

LU = {"method": "LU", "options": {"ksp_type": "preonly", "pc_type": "lu"}}


@pytest.fixture(autouse=True, scope="module")
def own_cache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    with pytest.MonkeyPatch.context() as patch:
        # Only meshes move: new processes still find the compiled forms.
        patch.setattr(meshes, "_folder", lambda: folder)
        yield


def integral(part, integrand):
    return fem.assemble_scalar(fem.form(integrand * ufl.dx(part.mesh)))


@pytest.mark.parametrize(("case", "depth"), [("layered-2d", 1), ("layered-3d", 0.7)])
def test_cells_follow_the_thin_sheets(case, depth):
    part = Part(case, 2000)
    sheets = integral(part, ufl.conditional(ufl.eq(part.k, 400), 1, 0))
    assert sheets == pytest.approx(0.02 * (0.7 + 0.7 + 0.9) * depth)
    assert part.k.x.array.max() / part.k.x.array.min() == pytest.approx(1e6)


def test_the_beam_sags_as_beam_theory_says():
    part = Part("beam-2d", 6000, vector=True)
    A, b = elasticity.under_its_weight(part)
    A.setNearNullSpace(elasticity.rigid_body_modes(part.space))
    u = converged(Operator(A, A, A, 2), b, 1e-8)
    # w L⁴ / (8 E I) for a depth of 1/20, with E / (1 − ν²) in plane strain.
    assert -u.array[1::2].min() == pytest.approx(12 * 20**2 * (1 - 0.3**2) / 8, rel=0.03)


def test_rigid_motions_strain_nothing():
    part = Part("beam-3d", 3000, vector=True)
    part.bcs, modes = [], elasticity.rigid_body_modes(part.space).getVecs()
    A, _ = elasticity.under_its_weight(part)
    assert len(modes) == 6 and max((A * mode).norm() for mode in modes) < 1e-14 * A.norm()


def test_the_topology_optimisation_improves_on_a_uniform_design():
    program = PROGRAMS["topology"](Part("gmsh-2d", 1000))
    first = program_run.run(program, LU, 1)["fields"][-1]
    last = program_run.run(program, LU)["fields"][-1]
    k = program.part.k.x.array
    assert last.mean() < first.mean() / 3 and k.max() / k.min() > 1e5


def test_a_slow_direct_solver_is_projected_from_its_pilot():
    program = PROGRAMS["heat"](Part("gmsh-2d", 1000))
    whole, cut = (program_run.run(program, LU, limit=limit) for limit in (np.inf, 0))
    assert cut["projected"] and not whole["projected"]
    assert np.array_equal(cut["fields"], whole["fields"][:1])
    # One second to start, and two for each step.
    assert program_run._projected([(0, 0), (3, 1), (5, 2), (7, 3)], 10) == [21, 10]


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_peer_of_a_program_ends_at_our_error(name, monkeypatch):
    def here(name, case, unknowns, choice, limit=np.inf):
        return program_run.run(PROGRAMS[name](Part(case, unknowns)), choice) | {"memory": None}

    monkeypatch.setattr(whole_programs, "run_in_new_process", here)
    monkeypatch.setattr(
        PROGRAMS[name], "steps", min(PROGRAMS[name].steps, 2 * PROGRAMS[name].pilot)
    )
    row = bench.compare_program(name, "gmsh-2d", 1500, ["GAMG"])
    ours, peer = max(row["surrogate"]["error"], 1e-9), row["peers"][-1]
    assert ours < 1e-4 and "GAMG" in peer["method"]
    assert peer["reached"] and ours / 300 < peer["error"] <= 3 * ours
    report = {"case": "gmsh-2d", "ranks": 1, "threads": 1, "missing": {}}
    assert "The whole program" in bench_report.text(report, {"programs": [row]})


def test_repeated_programs_take_turns_and_give_their_median_times():
    rows = [
        {"model": None, "method": "what solved it", "whole": 9.0, "solver": 8.0},
        {"method": "LU", "options": {}, "whole": 1.0, "solver": 1.0},
    ]
    chosen = []

    def fresh(choice):
        chosen.append(choice)
        return {"whole": 1.0 + len(chosen), "solver": 1.0 * len(chosen)}

    whole_programs.repeat_in_turn(rows, fresh, 3)
    assert chosen == 2 * [{"model": None}, {"method": "LU", "options": {}}]
    assert [(row["whole"], row["solver"]) for row in rows] == [(4, 3), (3, 2)]


def test_a_program_starts_with_neither_torch_nor_our_solver_loaded():
    loaded = "'torch' in sys.modules, 'npsolver_fenics.multilevel' in sys.modules"
    done = run_python("-c", f"import sys, npsolver_fenics.bench.program_run; print({loaded})")
    assert done.stdout.split() == ["False", "False"], done.stderr


def test_a_new_process_gives_the_answer_of_this_one():
    found = program_run.run_in_new_process("single", "gmsh-2d", 1000, LU)
    expected = program_run.run(PROGRAMS["single"](Part("gmsh-2d", 1000)), LU)
    assert found["fields"][-1] == pytest.approx(expected["fields"][-1])
    assert found["memory"] > 0 or sys.platform != "linux"


def test_sensors_are_compared_at_equal_error():
    new, many = bench.compare_sensors("gmsh-2d", 2000, ["GAMG", "MUMPS"])
    for row in (new, many):
        assert 0 < row["surrogate"]["error"] <= 0.005
        for peer in row["peers"]:
            assert peer["error"] <= max(row["surrogate"]["error"], 1e-9)
    assert 0 < new["surrogate"]["gradient_error"] <= 0.05
    assert max(peer["gradient_error"] for peer in new["peers"]) <= 0.05


def test_published_runs_are_kept_and_tabled(monkeypatch, tmp_path, capsys):
    runs = [published.Run(job, "gmsh-2d", 3000) for job in ("sources", "elasticity")]
    published.run_all(runs, tmp_path, ["GAMG", "MUMPS"])
    ours, gamg, *_ = json.loads((tmp_path / f"{runs[1].name}.json").read_text())["rows"]
    assert 0 < gamg["error"] <= max(ours["error"], 1e-9) < 1e-3
    monkeypatch.setattr(published, "measure", None)
    published.run_all(runs, tmp_path, [])
    published.print_tables(runs, tmp_path)
    ratio = published.tables.number(gamg["solve"] / ours["solve"])
    lines = capsys.readouterr().out.splitlines()
    assert next(line for line in lines if "compact part" in line).endswith(f"| {ratio} |")


def test_only_peers_that_came_near_the_best_go_on_to_the_largest_size(tmp_path):
    times = {"CG + hypre": 9.0, "CG + GAMG": 3.0, "stored (CHOLMOD)": 1.0, "stored (MUMPS)": 2.0}
    rows = [{}, *({"method": name, "solve": t, "reached": True} for name, t in times.items())]
    for case, expected in (("gmsh-2d", ["stored (CHOLMOD)"]), ("gmsh-3d", [])):
        (tmp_path / f"sources-{case}-100000.json").write_text(json.dumps({"rows": rows}))
        run = published.Run("sources", case, 300_000)
        assert published.contenders(run, tmp_path) == ["CG + GAMG", *expected]
