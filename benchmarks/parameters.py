"""Repeat the sweeps behind the numbers in ``npsolver_fenics/multilevel/parameters.py``.

    python benchmarks/parameters.py numbers     each swept number, changed by 30% either way
    python benchmarks/parameters.py sizes       the errors of one prediction over many mesh sizes

The shapes are an ellipse with a slot and a hole, and a slotted cylinder with a cavity. Neither the
speed benchmark nor training uses them. Times are the least of three CPU times, on one thread.
"""

import argparse
import time
import warnings
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import numpy as np
import torch
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import npsolver_fenics as nps
from npsolver_fenics.multilevel.parameters import AGGREGATION, BUMPS, SELECTION

# The job on which each number acts.
SWEPT = {
    "algebraic solve": [
        (AGGREGATION, name)
        for name in ("weak", "ball", "sweeps_per_link", "negligible", "smoothing_steps")
    ],
    "bump solve": [(BUMPS, "cycle_modes_per_root"), (BUMPS, "steps_per_link")],
    "prediction": [(BUMPS, "enough_modes"), (BUMPS, "pass_steps")],
    "drifting k": [(SELECTION, "drift"), (SELECTION, "gradual")],
}
# gmsh takes minutes beyond this, so larger meshes are refined from smaller ones.
MOST_NODES = 130_000


@cache
def slotted(dimension, nodes):
    if nodes > MOST_NODES:
        coarse = slotted(dimension, nodes // 2**dimension)
        coarse.topology.create_entities(1)
        return dolfinx.mesh.refine(coarse)[0]
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    if dimension == 2:
        whole, size = occ.addDisk(0.5, 0.5, 0, 0.7, 0.45), (1.08 / nodes) ** (1 / 2)
        cuts = occ.addRectangle(0.6, 0.45, 0, 0.7, 0.1), occ.addDisk(0.2, 0.55, 0, 0.08, 0.08)
    else:
        whole, size = occ.addCylinder(0, 0.5, 0.5, 1.2, 0, 0, 0.5), (0.73 / nodes) ** (1 / 3)
        cuts = occ.addBox(0.8, 0.4, 0, 0.5, 0.2, 1), occ.addSphere(0.35, 0.5, 0.5, 0.15)
    occ.cut([(dimension, whole)], [(dimension, cut) for cut in cuts])
    occ.synchronize()
    for bound in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{bound}", size)
    gmsh.model.mesh.generate(dimension)
    tags, x, _ = gmsh.model.mesh.getNodes()
    corners = gmsh.model.mesh.getElements(dimension)[2][0]
    gmsh.finalize()
    numbers = np.zeros(int(tags.max()) + 1, np.int64)
    numbers[tags] = np.arange(len(tags))
    shape = ("triangle", "tetrahedron")[dimension - 2]
    element = basix.ufl.element("Lagrange", shape, 1, shape=(dimension,))
    cells, x = numbers[corners].reshape(-1, dimension + 1), x.reshape(-1, 3)[:, :dimension].copy()
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, x)


def poisson(mesh):
    """A problem that is held at its left end, its k, and a smooth Gaussian field on the cells."""
    V, d = fem.functionspace(mesh, ("Lagrange", 1)), mesh.topology.dim
    k, f = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Function(V)
    k.x.array[:] = 1
    f.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1] + 1) + np.cos(7 * x[1] - 4 * x[2]))
    facets = dolfinx.mesh.locate_entities_boundary(mesh, d - 1, lambda x: x[0] < 0.05)
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, d - 1, facets), V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return LinearProblem(a, f * v * ufl.dx, bcs=[held], petsc_options_prefix="swept_"), k, f


def gaussian_field(k, width):
    rng, x = np.random.default_rng(5), k.function_space.tabulate_dof_coordinates()
    waves = rng.normal(0, 1 / (width * 2**0.5), (3, 32))
    return np.cos(x @ waves + rng.uniform(0, 7, 32)).sum(axis=1) / 4


def least_time(call):
    times = []
    for _ in range(3):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def run(job, mesh):
    """The job's time in milliseconds, and the error that it leaves."""
    problem, k, f = poisson(mesh)
    sources, z = torch.tensor(f.x.array), gaussian_field(k, 0.05)
    if job == "drifting k":
        fast = nps.Surrogate(problem, coefficient=k, tolerance=1e-5)
        fields = torch.tensor(np.array([r ** (z > 0) for r in (3.0, 7.0, 10.0, 14.0)] + [30**z]))
        return least_time(lambda: fast(coefficients=fields.mul_(1.01))), np.nan
    if job == "prediction":
        fast = nps.Surrogate(problem)
        return least_time(lambda: fast(sources)), fast.estimate_error("energy")
    if job == "algebraic solve":
        k.x.array[:] = np.where(z > 0, 1, 1e-3)
    model = "algebraic" if job == "algebraic solve" else f"general-{mesh.topology.dim}d"
    fast = nps.Surrogate(problem, model, tolerance=1e-5)
    return least_time(lambda: fast(sources)), fast.estimate_error("energy")


@contextmanager
def changed(group, name, factor):
    usual = getattr(group, name)

    def scaled(value):
        return round(factor * value) if isinstance(value, int) else factor * value

    value = tuple(map(scaled, usual)) if isinstance(usual, tuple) else scaled(usual)
    object.__setattr__(group, name, value)
    try:
        yield
    finally:
        object.__setattr__(group, name, usual)


def numbers(sizes):
    print("Milliseconds, and the error in energy, at 0.7, 1 and 1.3 times each number")
    for dimension in (2, 3):
        for size in sizes:
            mesh = slotted(dimension, size)
            for job, swept in SWEPT.items():
                usual = run(job, mesh)
                for group, name in swept:
                    found = []
                    for factor in (0.7, 1.3):
                        with changed(group, name, factor):
                            found.append(run(job, mesh))
                    cells = (f"{t:7.1f} {e:8.1e}" for t, e in (found[0], usual, found[1]))
                    print(f"{dimension}D {size:8} {name:21}", " | ".join(cells), flush=True)


def errors_by_size(sizes):
    print("Unknowns, modes, and the errors of a prediction in u and in its gradient, in %")
    for dimension in (2, 3):
        for size in sizes:
            problem = poisson(slotted(dimension, size))[0]
            fast = nps.Surrogate(problem)
            errors = (f"{100 * fast.estimate_error(norm):8.3f}" for norm in ("l2", "energy"))
            print(f"{dimension}D {len(problem.u.x.array):8} {fast.modes:6}", *errors, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("job", choices=("numbers", "sizes"))
    parser.add_argument(
        "--sizes", type=int, nargs="+", help="unknowns; up to a million is sensible"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", nps.AccuracyWarning)
    if arguments.job == "numbers":
        numbers(arguments.sizes or [40_000])
    else:
        errors_by_size(arguments.sizes or [10_000, 20_000, 42_000, 50_000, 56_000, 64_000, 125_000])
