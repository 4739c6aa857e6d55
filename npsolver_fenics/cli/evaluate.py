"""Score a model on the seeded test set of one of the paper's tasks.

  npsolver evaluate random-bc
  npsolver evaluate random-bc --model direct-random-bc
  npsolver evaluate cube --model direct-cube --plot cube.png
  npsolver evaluate plate --model runs/plate/weights.safetensors --json

Errors are means, in %, of |prediction - u| / |u| in the 2-norm over cell values,
where u is the converged solution. Each model is shown beside its control: the
same method with an untrained network.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

import npsolver_fenics as nps
from npsolver_fenics.cli import outputs
from npsolver_fenics.cli.solve import plot_solution
from npsolver_fenics.training import PRESETS

_TASKS = [name for name, preset in PRESETS.items() if name == preset.task and not preset.general]
# The measures that each task reports, by their names in the table.
_MEASURES = {
    "neumann": {"error": "mean-free error", "pinned": "pinned-cell error"},
    "random-bc": {"error": "error", "pinned": "error, pinned if all Neumann"},
    "plate": {"error": "error", "peak": "peak temperature error"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("task", choices=_TASKS, metavar="TASK", help=", ".join(_TASKS))
    add("--model", help="a weight file, shipped weights or 'untrained' (default: general weights)")
    add("--category", metavar="C0..C4", help="one family of cut squares (default: all five)")
    add(
        "--domains",
        "--meshes",
        dest="meshes",
        type=int,
        default=10,
        metavar="N",
        help="domains per category (default: 10)",
    )
    add("--draws", type=int, default=10, metavar="N", help="problems per domain (default: 10)")
    add("--resolution", type=int, metavar="N", help="cells per side (default: 128; the cube, 48)")
    add("--seed", type=int, default=0, metavar="N", help="0 is the test set; tune on another")
    add("--modes", type=int, metavar="N", help="a Galerkin model's basis size")
    add("--device", help="cpu, cuda or cuda:N (default: CUDA if present)")
    add("--plot", type=Path, metavar="FILE", help="save a picture of the first problem")
    add("--json", action="store_true", help="print one JSON object instead of the table")


def run(arguments: argparse.Namespace) -> None:
    if MPI.COMM_WORLD.size > 1:
        raise ValueError("the test problems are serial: run evaluate without mpiexec")
    outputs.check_output(arguments.plot, outputs.PICTURE_FORMATS)
    from npsolver_fenics.training import evaluate, paper_cases

    keys = ("task", "category", "meshes", "draws", "resolution", "seed")
    test_set = {key: getattr(arguments, key) for key in keys}
    with tqdm(paper_cases(**test_set), unit=" operators", disable=None, leave=False) as cases:
        scores = evaluate(cases, arguments.model, modes=arguments.modes, device=arguments.device)
    if arguments.plot:
        _plot(next(paper_cases(**test_set)), arguments)
    measures = _MEASURES.get(arguments.task, {"error": "error"})
    scores = {name: {key: table[key] for key in measures} for name, table in scores.items()}
    if arguments.json:
        settings = {"model": arguments.model, "modes": arguments.modes}
        print(json.dumps(test_set | settings | {"percent": scores}))
        return
    columns = list(scores["model"]["error"])
    columns = columns if len(columns) > 2 else ["mean"]
    count = arguments.meshes * arguments.draws * max(1, len(columns) - 1)
    print(f"{arguments.task}, {arguments.model or 'general weights'}: {count} problems")
    print(f"{'in %':42}", *(f"{column:>7}" for column in columns))
    for key, label in measures.items():
        for name, table in scores.items():
            row = label if name == "model" else f"{label} ({name})"
            print(f"{row:42}", *(f"{table[key][column]:7.2f}" for column in columns))


def _plot(case: Any, arguments: argparse.Namespace) -> None:
    from npsolver_fenics.training.paper.evaluation import relative_errors

    problem = case.problem
    fast = nps.Surrogate(problem, arguments.model, modes=arguments.modes, device=arguments.device)
    fields = {"prediction": fast.predict().x.array.copy(), "reference": problem.solve().x.array}
    error = relative_errors(fields["prediction"], fields["reference"], case.pinned)["error"] / 100
    title = f"{arguments.task}, {arguments.model or 'general weights'}: the first test problem"
    with outputs.written_together(arguments.plot) as partial:
        plot_solution(partial, problem, title, fields, error)
