"""The surrogate's error on public meshes that it was not trained on, beside the untrained control.

    python benchmarks/real_meshes.py FOLDER

FOLDER holds the files named in CASES; docs/accuracy.md says where they come from. Each mesh is
refined to 30,000 cells or more, and has varying Dirichlet data on the left third of its boundary
and a wavy source.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import npsolver_fenics as nps
from npsolver_fenics.fv import boundary_geometry
from npsolver_fenics.surrogate import relative_error

# The file, the fewest cells, and a cell group with a hundred times the coefficient.
CASES = [
    ("gridap_pentagon_mesh.msh", 30_000, None),
    ("skfem_annulus.msh", 30_000, None),
    ("skfem_ex28.msh", 30_000, None),
    ("gridap_elasticFlag.msh", 30_000, None),
    ("gridap_elasticFlag.msh", 30_000, "solid"),
    ("thetis_mesh_rhineRofi_test.msh", 30_000, None),
    ("skfem_cuubat.msh", 30_000, None),
    ("mfem_nested_cubes.msh", 30_000, None),
    ("mfem_nested_cubes.msh", 100_000, None),
]
# Sources, of coordinates that run from 0 to 1 across the mesh's box.
SOURCES = {
    "constant": lambda s: 1 + 0 * s[0],
    "wavy": lambda s: (
        0.3 + np.sin(3 * np.pi * s[0]) * np.cos(2 * np.pi * s[1]) * np.cos(np.pi * s[2])
    ),
    "hot spot": lambda s: np.exp(-((s[0] - 0.8) ** 2 + (s[1] - 0.55) ** 2) / 0.01),
}


def refined(path, cells):
    with warnings.catch_warnings(action="ignore"):
        data = nps.read_mesh(path, MPI.COMM_SELF)
    dimension = data.mesh.topology.dim
    shortfall = cells / data.mesh.topology.index_map(dimension).size_global
    return data.refine(max(int(np.ceil(np.log2(shortfall) / dimension)), 0))


def make_problem(data, degree, source="wavy", swing=0.01, conductor=None):
    """Finite volumes for degree 0, else Lagrange elements. `swing` scales the Dirichlet data."""
    mesh = data.mesh
    low, extent = mesh.geometry.x.min(axis=0), np.ptp(mesh.geometry.x, axis=0)

    def scaled(x):
        return (x - low[:, None]) / np.where(extent > 0, extent, 1)[:, None]

    def wall(x):
        # About as large as the source's own part of the solution.
        return swing * extent.max() ** 2 * np.sin(np.array([3, 5, 2]) @ scaled(x))

    facets = boundary_geometry(mesh)
    left = facets.facets[scaled(facets.centroids.T)[0] < 1 / 3]
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1
    if conductor:
        k.x.array[data.cells(conductor)] = 100
    space = fem.functionspace(mesh, ("Lagrange", degree)) if degree else k.function_space
    f, g = fem.Function(space), fem.Function(space)
    f.interpolate(lambda x: SOURCES[source](scaled(x)))
    if degree == 0:
        return nps.PoissonProblem(mesh, f, bcs=[nps.Dirichlet(left, wall)], coefficient=k)
    g.interpolate(wall)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return LinearProblem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        f * v * ufl.dx,
        bcs=[fem.dirichletbc(g, fem.locate_dofs_topological(space, mesh.topology.dim - 1, left))],
        petsc_options_prefix="real_meshes_",
        petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11},
    )


def errors(problem, *surrogates):
    """The true error of each surrogate's prediction."""
    reference = problem.solve().x.array.copy()
    return [relative_error(problem, fast.predict().x.array, reference) for fast in surrogates]


def main(folder):
    print("| Mesh | Cells | Finite volumes | Untrained | P1 | Untrained | P2 | Untrained |")
    print("|---|" + "---:|" * 7)
    for name, cells, conductor in CASES:
        data, entries = refined(folder / name, cells), []
        for degree in range(3):
            problem = make_problem(data, degree, conductor=conductor)
            fast = nps.Surrogate(problem)
            with warnings.catch_warnings(action="ignore", category=nps.AccuracyWarning):
                trained, untrained = errors(problem, fast, nps.Surrogate(problem, "untrained"))
            entries += [f"{100 * trained:.2f}", f"{100 * untrained:.1f}"]
        count = data.mesh.topology.index_map(data.mesh.topology.dim).size_global
        label = f"`{Path(name).stem}`" + " at 100:1" * bool(conductor)
        print(f"| {label} | {count:,} | {' | '.join(entries)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
