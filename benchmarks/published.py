"""Measure the figures of the manual's page on speed, and print its tables.

    python benchmarks/published.py meshes                  # once; gmsh takes a few minutes
    python benchmarks/published.py run FOLDER              # stop and restart at will
    python benchmarks/published.py run FOLDER sources-layered heat
    python benchmarks/published.py tables FOLDER           # Markdown, from the runs that finished

Each run has a name, such as sources-gmsh-3d-100000, and leaves its result in FOLDER under that
name. Words after FOLDER keep the runs whose names hold one of them. A run that has a result is
not repeated: delete the file to measure it again. Set OMP_NUM_THREADS=1.
"""

import argparse
import gc
import json
import sys
import time
import traceback
from itertools import product
from pathlib import Path

import published_tables as tables
from published_tables import LARGE, SMALL, USUAL, Row, Run

from npsolver_fenics import bench
from npsolver_fenics._support.files import written_whole
from npsolver_fenics.bench import meshes
from npsolver_fenics.bench.parts import PARTS
from npsolver_fenics.bench.programs import PROGRAMS

CASES = ["gmsh-2d", "layered-2d", "gmsh-3d", "layered-3d"]
# A peer that is this many times behind in every figure does not go on to the largest size.
HOPELESS = 1.3
# The most telling come first, in case the time runs out.
RUNS = [
    *(Run("sources", case, size) for size, case in product((SMALL, USUAL), CASES)),
    Run("heat", "layered-3d", USUAL),
    Run("single", "layered-3d", USUAL),
    Run("heat", "gmsh-2d", USUAL),
    Run("wave", "gmsh-2d", USUAL),
    Run("topology", "gmsh-2d", USUAL),
    Run("nonlinear", "gmsh-3d", USUAL),
    *(Run("elasticity", case, USUAL) for case in ("gmsh-3d", "beam-3d", "gmsh-2d", "beam-2d")),
    *(Run(job, case, USUAL) for job in ("sensors", "coefficients") for case in CASES[::2]),
    *(Run("sources", case, LARGE) for case in CASES),
    *(Run("elasticity", case, LARGE) for case in ("gmsh-3d", "beam-3d")),
]


def measure(run: Run, only: list[str], warm: bool) -> Row:
    """One run's result. `warm` says that one of its kind has loaded the kernels."""
    job, case, size = run
    if job in PROGRAMS:
        return bench.compare_program(job, case, size, only, rounds=3)
    if job == "elasticity":
        return {"rows": bench.compare_elasticity(case, size, only, warm=warm)}
    if job == "sensors":
        return {"rows": bench.compare_sensors(case, size, only)}
    workload = bench.built_in(case, size)
    if job == "sources":
        rows = bench.compare(workload, only, warm=warm, controls=size == USUAL)
    else:
        # A factorisation for each field is far behind.
        rows = bench.compare_coefficients(workload, only or ["hypre", "GAMG"])
    return {"unknowns": workload.sources.shape[1], "rows": rows}


def contenders(run: Run, folder: Path) -> list[str]:
    """At the largest size, the peers that came near the best at the usual one; else none named."""
    path = folder / f"{run._replace(size=USUAL).name}.json"
    if run.size != LARGE or not path.exists():
        return []
    peers = tables.reached(json.loads(path.read_text())["rows"][1:])
    names = {row["method"] for row in peers if "plain_set_up" in row}
    # Multigrid has figures of its own, and direct solvers take too long at this size in 3D.
    for group in [tables.multigrids(peers)] + [peers] * run.case.endswith("2d"):
        for key in ("solve", "batch", "fastest_set_up", "fastest_converged"):
            limit = HOPELESS * (tables.least(group, key) or 0)
            names |= {row["method"] for row in group if row.get(key) and row[key] <= limit}
    return sorted(names)


def run_all(runs: list[Run], folder: Path, only: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    loaded, failed = set(), []
    for run in runs:
        if (path := folder / f"{run.name}.json").exists():
            continue
        # The materials and the dimension decide which weights and kernels are needed.
        started, kind = time.perf_counter(), (run.job, run.case)
        try:
            result = measure(run, only or contenders(run, folder), kind in loaded)
        except Exception:
            traceback.print_exc()
            failed.append(run.name)
            continue
        loaded.add(kind)
        with written_whole(path) as temporary:
            temporary.write_text(json.dumps(result | {"missing": bench.missing_peers()}, indent=1))
        print(f"{run.name}: {time.perf_counter() - started:.0f} s", flush=True)
        gc.collect()
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


def print_tables(runs: list[Run], folder: Path) -> None:
    paths = {run: folder / f"{run.name}.json" for run in runs}
    results = {run: json.loads(path.read_text()) for run, path in paths.items() if path.exists()}
    if not results:
        sys.exit(f"{folder} holds no results")
    for write in (
        tables.sources,
        tables.coefficients,
        tables.programs,
        tables.sensors,
        tables.elasticity,
    ):
        jobs = PROGRAMS if write is tables.programs else [write.__name__]
        if chosen := {run: result for run, result in results.items() if run.job in jobs}:
            write(chosen)
    if absent := [run.name for run in runs if run not in results]:
        print(f"Not measured: {', '.join(absent)}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("action", choices=["meshes", "run", "tables"])
    add("folder", nargs="?", type=Path)
    add("words", nargs="*", help="only the runs whose names hold one of these")
    add("--peers", nargs="+", default=[], metavar="WORD", help="only these, of any size")
    arguments = parser.parse_args()
    words = arguments.words or [""]
    if not (runs := [run for run in RUNS if any(word in run.name for word in words)]):
        parser.error(f"the runs are {', '.join(run.name for run in RUNS)}")
    if arguments.action == "meshes":
        for job, case, size in runs:
            shape, dimension = PARTS[case]
            meshes.prepare(shape, dimension, size // dimension if job == "elasticity" else size)
    elif arguments.folder is None:
        parser.error(f"{arguments.action} needs a folder")
    elif arguments.action == "run":
        run_all(runs, arguments.folder, arguments.peers)
    else:
        print_tables(runs, arguments.folder)


if __name__ == "__main__":
    main()
