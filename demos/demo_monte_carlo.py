"""Monte Carlo in 3D: how hot does a block get when its heaters lie at random?

    python demo_monte_carlo.py [CELLS_PER_SIDE] [SAMPLES]

−Δu = f on the unit cube with P1 elements; u = 0 on part of its floor, and the rest is insulated.
"""

import sys
import time

from mpi4py import MPI

import best_petsc
import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics import Surrogate

n, samples = map(int, sys.argv[1:] or (40, 512))

# A plain DOLFINx script.
cube = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n)
V = fem.functionspace(cube, ("Lagrange", 1))
u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
floor = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 0) & (x[0] < 0.501))
problem = LinearProblem(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    f * v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, floor, V)],
    petsc_options_prefix="monte_carlo_",
    petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10},
)
x = V.tabulate_dof_coordinates()
heaters = np.random.default_rng(0).random((samples, 3, 3))
sources = np.array(
    [sum(100 * np.exp(-np.sum((x - h) ** 2, 1) / 0.03) for h in hs) for hs in heaters]
)

checked = []
for f.x.array[:] in sources[:4]:
    checked.append(problem.solve().x.array.copy())

# The surrogate, in three lines.
started = time.perf_counter()
fast = Surrogate(problem)
peaks = torch.cat([fast(batch).amax(1) for batch in torch.from_numpy(sources).float().split(64)])
seconds = time.perf_counter() - started

error = best_petsc.distance(fast(torch.from_numpy(sources[:4])).numpy(), checked)
print(f"peak temperature: {peaks.mean():.3f} ± {peaks.std():.3f} over {samples} samples")
print(f"true error: {error:.3%} on the first four\nsurrogate time: {seconds:.2f} s with set-up")

# The same study by PETSc, with the loads from a stored mass matrix.
mass = fem.assemble_matrix(fem.form(u * v * ufl.dx)).to_scipy()


def fields(ksp, batch):
    loads = mass @ batch.T
    loads[floor] = 0
    return best_petsc.solve_block(ksp, loads.T)


best_petsc.race(
    problem.A,
    lambda ksp: [fields(ksp, sources[i : i + 64]).max(1) for i in range(0, samples, 64)],
    lambda ksp: best_petsc.distance(fields(ksp, sources[:4]), checked),
    error,
)
