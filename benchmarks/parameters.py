"""Repeat the sweeps behind the numbers in ``npsolver_fenics/multilevel/parameters.py``.

    python benchmarks/parameters.py numbers     each swept number, changed by 30% either way
    python benchmarks/parameters.py sizes       the errors of one prediction over many mesh sizes

The shapes are an ellipse with a slot and a hole, and a slotted cylinder with a cavity. Neither the
speed benchmark nor training uses them. Work is counted, not timed, so that a busy machine gives the
same verdicts. Its unit is one product with the matrix, and a coarse solve counts by its entries.
"""

import argparse
import warnings
from contextlib import contextmanager
from functools import cache
from itertools import product
from unittest.mock import patch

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
from npsolver_fenics import setup
from npsolver_fenics.multilevel import parameters
from npsolver_fenics.multilevel.compiled.operator import CompiledOperator
from npsolver_fenics.multilevel.compiled.transfer import Replicated

_OF_AGGREGATES = ["weak", "ball", "sweeps_per_link", "negligible", "smoothing_steps"]
# The numbers that only tune the work, under the job on which they act.
SWEPT = {
    "algebraic solve": {"AGGREGATION": _OF_AGGREGATES, "ITERATING": ["margin"]},
    "bump solve": {"BUMPS": ["cycle_modes_per_root", "steps_per_link"]},
    "prediction": {"BUMPS": ["modes_per_root", "enough_modes", "unknowns_per_mode", "pass_steps"]},
    "drifting k": {"SELECTION": ["drift", "gradual", "strong", "renewed"]},
    "ensemble": {"AGGREGATION": ["brief_sweeps_per_link"]},
    "drifting prediction": {"SELECTION": ["drift_for_passes"], "PREDICTION": ["refined"]},
    "short steps": {"SELECTION": ["mass_contraction", "nearly_mass"]},
    "uneven reaction": {"AGGREGATION": ["anchored"]},
    "time loop": {"ITERATING": ["answers"]},
}
# A number is idle in a job if neither change moves its work or its error by this much.
IDLE_WORK, IDLE_ERROR = 0.03, 0.1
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


def poisson(mesh, reaction=None):
    """A problem that is held at its left end, its k, and its smooth source."""
    V, d = fem.functionspace(mesh, ("Lagrange", 1)), mesh.topology.dim
    k, f = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Function(V)
    k.x.array[:] = 1
    f.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1] + 1) + np.cos(7 * x[1] - 4 * x[2]))
    facets = dolfinx.mesh.locate_entities_boundary(mesh, d - 1, lambda x: x[0] < 0.05)
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, d - 1, facets), V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if reaction is not None:
        a += reaction * u * v * ufl.dx
    return LinearProblem(a, f * v * ufl.dx, bcs=[held], petsc_options_prefix="swept_"), k, f


def gaussian_field(k, width):
    rng, x = np.random.default_rng(5), k.function_space.tabulate_dof_coordinates()
    waves = rng.normal(0, 1 / (width * 2**0.5), (3, 32))
    return np.cos(x @ waves + rng.uniform(0, 7, 32)).sum(axis=1) / 4


@contextmanager
def counting():
    """Gives the products with a matrix, and the algebraic bases, of the calls made meanwhile."""
    counts = {"products": 0.0, "bases": 0}
    relax, add, make = CompiledOperator._relax, Replicated.add, setup.algebraic_basis

    def counted_relax(A, steps, *blocks):
        counts["products"] += len(steps)
        return relax(A, steps, *blocks)

    def counted_add(coarse, *arguments):
        # An entry of the basis has a sixth of the bytes of one of A, but its panels are half empty.
        entries = coarse.basis.integers.nnz / 3 + coarse._factors.upper.size / 2
        counts["products"] += 2 * entries / coarse._layout.pattern.matrix.nnz
        return add(coarse, *arguments)

    def counted_basis(*arguments):
        counts["bases"] += 1
        return make(*arguments)

    with (
        patch.object(CompiledOperator, "_relax", counted_relax),
        patch.object(Replicated, "add", counted_add),
        patch.object(setup, "algebraic_basis", counted_basis),
    ):
        yield counts


def run(job, mesh):
    """The job's products and new bases after its set-up, and the error in energy that it leaves."""
    dimension, c = mesh.topology.dim, fem.Function(fem.functionspace(mesh, ("DG", 0)))
    reacts = job in ("short steps", "uneven reaction", "time loop")
    problem, k, f = poisson(mesh, c if reacts else None)
    sources, z = torch.tensor(f.x.array), gaussian_field(k, 0.05)
    # With this reaction, a time step is as long as heat takes to cross a cell.
    brief = len(sources) ** (2 / dimension)
    c.x.array[:] = {"short steps": brief, "uneven reaction": brief * 100 ** (z - 1)}.get(job, 10)
    if job == "algebraic solve":
        k.x.array[:] = np.where(z > 0, 1, 1e-3)
    model = {"algebraic solve": "algebraic", "bump solve": f"general-{dimension}d"}.get(job)
    tolerance = None if "prediction" in job or job == "ensemble" else 1e-5
    varies = job in ("drifting k", "ensemble")
    fast = nps.Surrogate(problem, model, coefficient=k if varies else None, tolerance=tolerance)
    with counting() as counts:
        if job == "drifting k":
            contrasts = [r ** (z > 0) for r in (3.0, 7.0, 10.0, 14.0, 40.0, 100.0)]
            fast(coefficients=torch.tensor(np.array([*contrasts, 3**z, 10**z, 30**z])))
        elif job == "ensemble":
            fast(coefficients=torch.tensor(np.array([1e3 ** (z > 0), 1e3 ** (z < 0), 30**z])))
        elif job == "drifting prediction":
            for contrast in (2.0, 4.0, 7.0, 11.0):
                k.x.array[:] = contrast ** (z > 0)
                fast(sources.expand(1, -1))
        elif job == "short steps":
            for c.x.array[:] in np.geomspace(0.1, 1, 8) * brief:
                fast(sources)
        elif job == "time loop":
            for step in range(40):
                centre = 0.5 + 0.3 * np.sin(step * np.array([[0.13], [0.08], [0.05]]))
                f.interpolate(lambda x, at=centre: np.exp(-20 * ((x - at) ** 2).sum(axis=0)))
                fast.predict()
        else:
            for power in (1, 2, 3):
                fast(sources**power)
    return counts["products"], counts["bases"], fast.estimate_error("energy")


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


def numbers(sizes, jobs):
    print("Products, new bases and the error in energy, at 0.7, 1 and 1.3 times each number")
    matters = {}
    for dimension, size, job in product((2, 3), sizes, jobs):
        mesh = slotted(dimension, size)
        usual = run(job, mesh)
        for group, name in ((group, name) for group, names in SWEPT[job].items() for name in names):
            found = []
            for factor in (0.7, 1.3):
                with changed(getattr(parameters, group), name, factor):
                    found.append(run(job, mesh))
            moved = ~np.isclose(found, usual, rtol=[IDLE_WORK, 0, IDLE_ERROR], atol=0)
            # Under a tolerance, any error that meets it is as good as another.
            matters[name] = matters.get(name) or moved[:, : 3 if "prediction" in job else 2].any()
            cells = ("{:7.1f} {} {:8.1e}".format(*each) for each in (found[0], usual, found[1]))
            print(f"{dimension}D {size:8} {name:21}", " | ".join(cells), flush=True)
    print("Idle:", ", ".join(name for name in matters if not matters[name]) or "none")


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
    parser.add_argument("--jobs", nargs="+", choices=SWEPT, default=SWEPT, help="for numbers")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", nps.AccuracyWarning)
    if arguments.job == "numbers":
        numbers(arguments.sizes or [15_000, 50_000], arguments.jobs)
    else:
        errors_by_size(arguments.sizes or [10_000, 20_000, 42_000, 50_000, 56_000, 64_000, 125_000])
