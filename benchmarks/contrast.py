"""What the network earns on several materials, on meshes and fields that training never saw.

    python benchmarks/contrast.py FOLDER

FOLDER holds the files named in CASES; docs/accuracy.md says where they come from. Each problem has
a wavy source, and u = 0 on the left third of the boundary. The output is three Markdown tables,
whose rows are means over the four fields of several materials, unless they say otherwise.
"""

import sys
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from real_meshes import SOURCES, refined
from scipy.sparse.linalg import spsolve

import npsolver_fenics as nps
from npsolver_fenics.bench.fields import random_fields
from npsolver_fenics.fv import boundary_geometry
from npsolver_fenics.linalg.rows import owned_rows
from npsolver_fenics.multilevel.smoother import chebyshev_weights, closing_weights
from npsolver_fenics.nn import load_model
from npsolver_fenics.surrogate import relative_error

# The file, the fewest cells, and the degree: 0 is finite volumes.
CASES = [
    ("gridap_pentagon_mesh.msh", 60_000, 1),
    ("gridap_elasticFlag.msh", 60_000, 1),
    ("skfem_annulus.msh", 20_000, 2),
    ("gridap_pentagon_mesh.msh", 30_000, 0),
    ("skfem_cuubat.msh", 80_000, 1),
    ("mfem_nested_cubes.msh", 90_000, 1),
    ("mfem_nested_cubes.msh", 20_000, 2),
    ("skfem_cuubat.msh", 30_000, 0),
]
FIELDS = {
    "One material": lambda x: np.ones(len(x)),
    "Layers": lambda x: np.where((x[:, 1] + 0.3 * x[:, 0]) % 0.23 < 0.04, 390, 0.3),
    "Inclusions": lambda x: np.where(np.linalg.norm(x % 0.25 - 0.125, axis=1) < 0.085, 1e6, 1),
    "Two phases": lambda x: random_fields("two-phase", x, 1)[0],
    "Rough": lambda x: random_fields("rough", x, 1)[0],
}
ELEMENTS = ("finite volumes", "P1", "P2")
TABLES = {"error": "Error of one pass, %", "steps": "Steps to 1e-5", "set-up": "Set-up, µs/unknown"}


def models(dimension):
    local = load_model(f"materials-{dimension}d")
    for block in local.backbone.blocks:
        block.to_output.weight.data.zero_()
    return {
        "Algebraic": "algebraic",
        "Untrained": "untrained",
        "Trained": f"materials-{dimension}d",
        "Without attention": local,
    }


def make_problem(k, degree):
    mesh = k.function_space.mesh
    low, extent = mesh.geometry.x.min(axis=0), np.ptp(mesh.geometry.x, axis=0)
    facets = boundary_geometry(mesh)
    left = facets.facets[facets.centroids[:, 0] < low[0] + extent[0] / 3]
    space = fem.functionspace(mesh, ("Lagrange", degree)) if degree else k.function_space
    f = fem.Function(space)
    f.interpolate(lambda x: SOURCES["wavy"](((x.T - low) / np.where(extent > 0, extent, 1)).T))
    if degree == 0:
        return nps.PoissonProblem(mesh, f, bcs=[nps.Dirichlet(left, 0.0)], coefficient=k)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    held = fem.locate_dofs_topological(space, mesh.topology.dim - 1, left)
    return LinearProblem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        f * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, held, space)],
        petsc_options_prefix="contrast_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )


def one_pass(problem, fast):
    """One pass in the surrogate's basis. Its own predictions take as many passes as they need."""
    A, b, basis = owned_rows(problem.A), problem.b.array_r, owned_rows(fast.basis)
    sizes = abs(A).sum(axis=1)

    def smoothed(u, steps):
        before = u
        for momentum, weight in steps:
            before, u = u, u + momentum * (u - before) + weight * (b - A @ u) / sizes
        return u

    u = smoothed(0 * b, chebyshev_weights(fast.sweeps))
    coarse = (basis.T @ (A @ basis)).tocsc()
    # Two tiny aggregates in one island can have the same mode.
    coarse.setdiag((1 + 1e-13) * coarse.diagonal() + 1e-200)
    u += basis @ spsolve(coarse, basis.T @ (b - A @ u), "MMD_AT_PLUS_A")
    return smoothed(u, closing_weights(5))


def measure(problem, model, reference):
    started = time.process_time()
    fast = nps.Surrogate(problem, model, tolerance=1e-5)
    seconds = time.process_time() - started
    return {
        "converged": relative_error(problem, fast.predict().x.array, reference),
        "steps": fast.steps,
        "method": fast.method,
        "error": 100 * relative_error(problem, one_pass(problem, fast), reference),
        "set-up": 1e6 * seconds / len(reference),
    }


def main(folder):
    results = defaultdict(lambda: defaultdict(list))
    for name, cells, degree in CASES:
        mesh = refined(folder / name, cells).mesh
        k, dimension = fem.Function(fem.functionspace(mesh, ("DG", 0))), mesh.topology.dim
        k.x.array[:] = 1
        # The fields repeat on the unit square or cube, which gets the mesh's area or volume.
        size = fem.assemble_scalar(fem.form(k * ufl.dx)) ** (1 / dimension)
        points = k.function_space.tabulate_dof_coordinates()[:, :dimension] / size % 1
        problem, candidates = make_problem(k, degree), models(dimension)
        for field, values in FIELDS.items():
            if (uniform := field == "One material") and degree != 1:
                continue
            row = f"{dimension}D, {ELEMENTS[degree]}" + ", one material" * uniform
            k.x.array[:] = values(points)
            reference = problem.solve().x.array.copy()
            for label, model in candidates.items():
                run = measure(problem, model, reference)
                results[row][label].append(run)
                print(name, degree, len(reference), field, label, run, file=sys.stderr)

    for key, title in TABLES.items():
        print(f"\n{title}\n\n| Problems |", " | ".join(candidates), "|\n|---|" + "---:|" * 4)
        average = np.median if key == "set-up" else np.mean
        for row, columns in results.items():
            means = (average([run[key] for run in runs]) for runs in columns.values())
            print(f"| {row} |", " | ".join(f"{mean:.2f}" for mean in means), "|")
    runs = [run for columns in results.values() for runs in columns.values() for run in runs]
    print(f"\nThe largest error with tolerance=1e-5: {max(run['converged'] for run in runs):.1e}")
    for label in candidates:
        print(label, Counter(run["method"] for row in results.values() for run in row[label]))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=nps.AccuracyWarning):
        main(Path(sys.argv[1]))
