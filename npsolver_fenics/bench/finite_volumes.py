"""Time a finite-volume prediction with a tolerance beside the converged solve, as k changes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.assembled import assign
from npsolver_fenics.bench.fields import random_fields
from npsolver_fenics.bench.meshes import mesh_of
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.shapes import on_hole, on_left
from npsolver_fenics.fv import Dirichlet, PoissonProblem
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.surrogate import Surrogate, relative_error

TOLERANCE = 1e-2
_FIELDS = 3
_CELLS_FOR_EACH_NODE = {2: 2.0, 3: 5.0}


def compare_finite_volumes(
    dimension: int,
    cells: int,
    progress: Callable[[str], object] = lambda _: None,
    **surrogate_options: Any,
) -> list[Row]:
    """One row each for two-phase and rough fields k, on an unstructured mesh of about `cells`.

    The flow goes from u = 1 at x = 0 to u = 0 on the hole. `predict` is the mean time of a
    prediction with a tolerance of 0.01 after a change of k, and `solve` that of `problem.solve()`
    from zero; neither holds the `assembly` that both need. `error` and `outflow_error` are the
    prediction's largest. Collective.
    """
    mesh = mesh_of("notched", dimension, round(cells / _CELLS_FOR_EACH_NODE[dimension]))
    with raise_together(mesh.comm):
        device = choose_device(surrogate_options.get("device"))
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1
    bcs = [Dirichlet(on_left, 1.0), Dirichlet(on_hole, 0.0)]
    problem = PoissonProblem(mesh, 0.0, bcs=bcs, coefficient=k, scheme="cell-centred")
    fast = Surrogate(problem, tolerance=TOLERANCE, **surrogate_options)

    def outflows() -> np.ndarray:
        return np.array([problem.outflow(where) for where in (on_left, on_hole)])

    def trial(field: np.ndarray) -> Row:
        assign(k, field)
        row: Row = {"assembly": meters.seconds(mesh.comm, problem.system.update)}
        row |= {"predict": meters.seconds(mesh.comm, fast.predict), "steps": fast.steps}
        prediction, flows = problem.u.x.array.copy(), outflows()
        problem.u.x.array[:] = 0
        return row | {
            "solve": meters.seconds(mesh.comm, problem.solve),
            "error": float(relative_error(problem, prediction, problem.u.x.array)),
            "outflow_error": float(np.abs(flows / outflows() - 1).max()),
        }

    rows = []
    with meters.watching(device):
        for family in ("two-phase", "rough"):
            progress(f"finite volumes on {family} fields")
            fields = random_fields(family, problem.system.centroids[:, :dimension], _FIELDS + 1)
            # The first field bears what either side does only once.
            trials = [trial(field) for field in fields][1:]
            row: Row = {"family": family, "cells": problem.A.getSize()[0], "method": fast.method}
            for key in trials[0]:
                values = [each[key] for each in trials]
                row[key] = max(values) if "error" in key else float(np.mean(values))
            rows.append(row)
    return rows
