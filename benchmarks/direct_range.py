"""The shipped direct models' errors on other grids and sources than the paper's.

    python benchmarks/direct_range.py [TASK ...]

Each figure is a mean, in %, over up to 20 problems of the tuning set (seed 1). Neumann errors are
pinned. The cube has a quarter of the cells per side that a column names.
"""

import sys
import warnings

import numpy as np
import torch

from npsolver_fenics import AccuracyWarning
from npsolver_fenics.nn import load_model, shipped_models
from npsolver_fenics.surrogate.direct import DirectMap
from npsolver_fenics.training import paper_cases
from npsolver_fenics.training.paper.evaluation import relative_errors
from npsolver_fenics.training.paper.families import TASKS, hot_spots, point_source


def ripple(rng, grid):
    return np.sin(8 * grid.centroids + rng.uniform(0, 2 * np.pi, len(grid.shape))).prod(1)


def balanced(source):
    return source - source.mean()


# Each column's cells per side, and its source if that is not the task's own.
COLUMNS = {f"{n} cells": (n, None) for n in (32, 64, 128, 256)} | {
    "Constant": (64, lambda rng, grid: np.ones(len(grid.indices))),
    "Hot spots": (64, lambda rng, grid: balanced(hot_spots(rng, grid))),
    "One cell": (64, lambda rng, grid: balanced(point_source(rng, grid))),
    "Ripple": (64, lambda rng, grid: balanced(ripple(rng, grid))),
}


def error(task, resolution, source):
    """The shipped model's mean error, as a cell of the table."""
    model, rng, errors = load_model(f"direct-{task}"), np.random.default_rng(1), []
    meshes = 10 // len(TASKS[task].domains)
    if task == "cube":
        meshes, resolution = 3, resolution // 4
    for case in paper_cases(task, meshes=meshes, draws=2, resolution=resolution, seed=1):
        for draw, values in enumerate(case.sources):
            values = values if source is None else source(rng, case.grid)
            if case.pinned is not None and abs(values.mean()) > 1e-9:
                continue  # An insulated domain has no steady state then.
            case.select(draw)
            case.source.x.array[:] = values
            reference = case.problem.solve().x.array
            u = DirectMap(model, case.problem.system, "cpu")(torch.tensor(values)[None])[0]
            errors.append(relative_errors(u.numpy(), reference, case.pinned)["pinned"])
    return f"{np.mean(errors):.1f}" if errors else "no solution"


if __name__ == "__main__":
    shipped = [task for task in TASKS if f"direct-{task}" in shipped_models()]
    warnings.simplefilter("ignore", AccuracyWarning)
    torch.set_grad_enabled(False)
    print("| Error in % |", " | ".join(COLUMNS), "|\n|---" + "|---:" * len(COLUMNS) + "|")
    for task in sys.argv[1:] or shipped:
        row = " | ".join(error(task, *column) for column in COLUMNS.values())
        print(f"| `direct-{task}` | {row} |", flush=True)
