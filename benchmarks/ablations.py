"""Ablations: the paper's on a small direct model, and those of the general weights.

    python benchmarks/ablations.py run FOLDER      # hours on one core; stop and restart at will
    python benchmarks/ablations.py table FOLDER    # Markdown, from the runs that have finished
    python benchmarks/ablations.py general         # two minutes; Markdown, and no training

Each run trains a preset on 32 x 32 grids of C4, and is scored on the 500 test problems at
128 x 128. Each ablation runs with two seeds.
"""

import argparse
import json
import time
from functools import cache
from pathlib import Path

import numpy as np

from npsolver_fenics._support.files import written_whole
from npsolver_fenics.training import configure

BASELINE = "ablation-k40"
# Each preset's row, and the paper's error for it.
ABLATIONS = {
    BASELINE: ("K = 40", 8.17),
    "ablation-residual": ("Residual loss", 79.59),
    "ablation-k1": ("K = 1", 16.80),
    "ablation-k20": ("K = 20", 8.12),
    "ablation-k80": ("K = 80", 8.90),
    "ablation-no-stop-gradient": ("K = 40, no stop-gradient", 11.90),
    "ablation-labels": ("Labelled data", 9.29),
    "ablation-plain": ("K = 40, plain Transolver", 9.82),
}
ROWS = ABLATIONS | {"small-direct": ("`small-direct`", 8.17)}
CATEGORIES = ("C4", "C3", "C2", "C1", "C0")
SEEDS = (1234, 1235)
# The columns of `general`: the dimension, and a task of the paper with its resolution.
GENERAL_CASES = {
    "RandomBC": (2, "random-bc", 96),
    "Dirichlet": (2, "dirichlet", 96),
    "Cube": (3, "cube", 22),
    "Unstructured 2D": (2, None, 20_000),
    "Unstructured 3D": (3, None, 40_000),
}
# By dimension, the arguments of `formula` fitted to small `general_cases` of seed 1.
FORMULA = {2: (0.93, -0.89, 0.06, 1.26), 3: (1.24, -1.25, 0.37, 1.34)}


def run(folder):
    for seed in SEEDS:
        for preset in ABLATIONS:
            train_and_score(folder, preset, seed)
    train_and_score(folder, "small-direct", SEEDS[0])


def train_and_score(folder, preset, seed):
    import torch

    from npsolver_fenics.training import Training
    from npsolver_fenics.training.paper.evaluation import mean_errors, relative_errors

    out = folder / f"{preset}-{seed}"
    if (out / "result.json").exists():
        return
    config = configure(preset, seed=seed)
    training = Training(config, out, device="cpu", resume=True)
    done, started = len(training.history), time.process_time()
    model = training.run()
    seconds = time.process_time() - started
    with torch.no_grad():
        rows = [
            (category, relative_errors(model(inputs)[0].numpy(), reference, pinned))
            for category, inputs, reference, pinned, _ in test_set()
        ]
    result = mean_errors(rows) | {
        "steps": config.steps,
        # The time of a resumed run's earlier steps is not known.
        "cpu_minutes": None if done else seconds / 60,
        "loss_share": loss_share(training),
        "c4_errors": [errors["error"] for category, errors in rows if category == "C4"],
        "c4_condition_numbers": [row[-1] for row in test_set() if row[0] == "C4"],
    }
    with written_whole(out / "result.json") as partial:
        partial.write_text(json.dumps(result))
    print(f"{out.name}: {result['error']['mean']:.2f}%", flush=True)


@cache
def test_set():
    """The problems of `npsolver evaluate random-bc`, solved once for all runs."""
    import torch

    from npsolver_fenics.surrogate.direct import direct_inputs
    from npsolver_fenics.training import paper_cases

    return [
        (
            case.category,
            direct_inputs(case.problem.system, torch.empty(0)),
            case.problem.solve().x.array.copy(),
            case.pinned,
            condition_number(case) if case.category == "C4" else None,
        )
        for case in paper_cases("random-bc")
    ]


def condition_number(case):
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import eigsh

    A = csr_array(case.problem.A.getValuesCSR()[::-1])
    largest = eigsh(A, 1, tol=1e-3, return_eigenvectors=False)
    # With no Dirichlet patch the lowest eigenvalue is zero, and the next one counts.
    lowest = eigsh(A, 1 if case.pinned is None else 2, sigma=-1e-8, return_eigenvectors=False)
    return float(largest.max() / lowest.max())


def loss_share(training, steps=60):
    """The share of a step's CPU time that goes on the loss: its targets, value and gradient."""
    from npsolver_fenics.training.optimizers import Optimizer
    from npsolver_fenics.training.paper.task import batched

    task, model, rng = training.task, training.model, np.random.default_rng(0)
    optimizer, in_loss = Optimizer(model, training.config), 0
    started = time.process_time()
    for _ in range(steps):
        model.zero_grad()
        samples = [task.draw(rng) for _ in range(training.config.batch)]
        predictions = model(batched(samples, training.device))
        leaf, before = predictions.detach().requires_grad_(), time.process_time()
        task.judge(leaf, samples).backward()
        in_loss += time.process_time() - before
        predictions.backward(leaf.grad)
        optimizer.step(training.config.steps - 1)
    return in_loss / (time.process_time() - started)


def results(folder, preset):
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"{preset}-*/result.json"))]


def table(folder):
    header = ["Run", "Steps", *CATEGORIES, "Mean", "Each seed", "Paper", "CPU min", "Loss share"]
    print("|", " | ".join(header), "|\n|" + "---|" * len(header))
    for preset, (label, published) in ROWS.items():
        if not (runs := results(folder, preset)):
            continue
        errors = [[run["error"][name] for name in (*CATEGORIES, "mean")] for run in runs]
        minutes = [run["cpu_minutes"] for run in runs if run["cpu_minutes"]]
        cells = [
            label,
            f"{runs[0]['steps']:,}",
            *(f"{error:.1f}" for error in np.mean(errors, 0)),
            ", ".join(f"{row[-1]:.1f}" for row in errors),
            f"{published:.2f}",
            f"{np.mean(minutes):.0f}" if minutes else "",
            f"{np.mean([run['loss_share'] for run in runs]):.1%}",
        ]
        print("|", " | ".join(cells), "|")
    residual, iterative = results(folder, "ablation-residual"), results(folder, BASELINE)
    if residual and iterative:
        gain = np.subtract(residual[0]["c4_errors"], iterative[0]["c4_errors"])
        correlation = np.corrcoef(residual[0]["c4_condition_numbers"], gain)[0, 1]
        print(
            f"\nOver the {len(gain)} problems of C4, the gain of K = 40 over the residual loss has "
            f"a Pearson correlation of {correlation:.2f} with the condition number (paper: 0.84)."
        )


def general():
    columns = []
    for dimension, task, size in GENERAL_CASES.values():
        models = ablated(dimension)
        columns.append(general_errors(models, general_cases(dimension, task, size)))
    print("| |", " | ".join(GENERAL_CASES), "|\n|---|" + "---:|" * len(columns))
    for label, row in zip(models, np.transpose(columns), strict=True):
        print(f"| {label} |", " | ".join(f"{100 * error:#.3g}" for error in row), "|")


def ablated(dimension):
    """The shipped model, and copies of it that each lack a part."""
    from npsolver_fenics.nn import load_model

    shipped, blanked, foreign, local = (load_model(f"general-{dimension}d") for _ in range(4))
    other = next(general_cases(dimension, None, 5000, seed=1))[0].inputs.patches
    foreign.register_forward_pre_hook(lambda _, x: (x[0]._replace(patches=other),))
    # With no patches, every boundary token is zero.
    blanked.register_forward_pre_hook(lambda _, x: (x[0]._replace(patches=x[0].patches[:0]),))
    for block in local.backbone.blocks:
        block.to_output.weight.data.zero_()
    return {
        "Shipped weights": shipped,
        "Boundary tokens blanked": blanked,
        "Boundary tokens of another mesh": foreign,
        "Attention removed": local,
        "Formula, no training": formula(dimension, *FORMULA[dimension]),
        "Zero output (the control)": formula(dimension),
    }


def formula(dimension, inside=0.0, at_free=0.0, at_fixed=0.0, steepness=0.0):
    """A stand-in for the network: a multiple of Newton's step towards reproducing linear fields.

    The multiple is `inside`, plus `at_free` and `at_fixed` times the closeness of such a boundary.
    """
    import torch

    from npsolver_fenics.nn import load_model
    from npsolver_fenics.nn.galerkin import BasisShape

    def forward(inputs):
        share = inside + at_free * inputs.scalars[:, :1] + at_fixed * inputs.scalars[:, 4:5]
        tilt = torch.nn.functional.pad(-share * inputs.vectors[:, 3], (0, 6))
        return BasisShape(torch.full((len(tilt),), steepness), tilt)

    model = load_model(f"general-{dimension}d")
    model.forward = forward
    return model


def general_cases(dimension, task, size, meshes=5, seed=0):
    """Operators at the default basis size, each with loads and extended Dirichlet values."""
    from npsolver_fenics.basis.learned import usual_modes
    from npsolver_fenics.training import paper_cases
    from npsolver_fenics.training.general.case import Case
    from npsolver_fenics.training.general.problems import random_problem
    from npsolver_fenics.training.general.shapes import gmsh_shape

    def case_of(problem):
        return Case(problem, usual_modes(len(problem.u.x.array), dimension))

    if task:
        category = "C4" if dimension == 2 else None
        for drawn in paper_cases(task, category, meshes=meshes, resolution=size, seed=seed):
            if drawn.pinned is None:
                loads = drawn.sources * drawn.problem.system.volumes
                yield case_of(drawn.problem), dimension, loads, 0 * loads
        return
    for number in range(meshes):
        # Training's keys have two or three words.
        rng = np.random.default_rng([seed, number, 2, 2])
        case = case_of(random_problem(rng, gmsh_shape(rng, dimension, size), 1, lambda *_: 1.0))
        yield case, dimension, *case.draw(rng, 16)


def general_errors(models, cases):
    """Each model's mean error after one pass."""
    import torch

    from npsolver_fenics.multilevel.parameters import BUMPS

    errors = []
    for case, dimension, *data in cases:
        loads, extended = map(torch.from_numpy, data)
        solutions, steps = case.solutions(loads), BUMPS.pass_steps[dimension - 2]
        with torch.no_grad():
            predictions = [
                case.predict(case.level(model), loads.float(), extended.float(), steps).double()
                for model in models.values()
            ]
        errors.append([case.distance(u, solutions).mean().item() for u in predictions])
    return np.mean(errors, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["run", "table", "general"])
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    if arguments.action == "general":
        general()
    elif arguments.folder is None:
        parser.error(f"{arguments.action} needs a folder")
    else:
        {"run": run, "table": table}[arguments.action](arguments.folder)
