"""Recover a heat source from sensor readings, by gradient descent through the surrogate.

    python demo_source_recovery.py [CELLS_PER_SIDE] [STEPS]

−Δu = f on the unit square with P2 elements and u = 0 on its edge. The source is sought on a coarse
grid of 12 × 12 values, from the temperatures at 400 sensors.
"""

import sys
import time

from mpi4py import MPI

import best_petsc
import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix

from npsolver_fenics import Surrogate

n, steps = map(int, sys.argv[1:] or (128, 300))

# A plain DOLFINx script, which makes the readings.
square = mesh.create_unit_square(MPI.COMM_SELF, n, n)
V = fem.functionspace(square, ("Lagrange", 2))
u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(0), 0.5))
problem = LinearProblem(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    f * v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, edge, V)],
    petsc_options_prefix="recovery_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)
f.interpolate(lambda x: np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.35) ** 2) / 0.04))
truth, field = f.x.array.copy(), problem.solve().x.array.copy()
sensors = np.random.default_rng(0).choice(len(truth), 400, replace=False)
readings = torch.from_numpy(field[sensors])

x = torch.from_numpy(V.tabulate_dof_coordinates())
across, up = (torch.exp(-((11 * x[:, i, None] - torch.arange(12)) ** 2)) for i in (0, 1))


def recover(solve):
    """The source that best explains the readings, for a differentiable map from f to u."""
    grid = torch.zeros(12, 12, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([grid], max_iter=steps, tolerance_change=0, tolerance_grad=0)

    def misfit():
        optimiser.zero_grad()
        source = (across @ grid * up).sum(1)
        loss = (solve(source)[sensors] - readings).square().sum() / readings.square().sum()
        loss = loss + 1e-6 * grid.square().sum()
        loss.backward()
        return loss

    optimiser.step(misfit)
    return (across @ grid * up).sum(1).detach().numpy()


# The surrogate, in two lines.
started = time.perf_counter()
fast = Surrogate(problem, source=f)
source = recover(fast)
seconds = time.perf_counter() - started

error = best_petsc.distance(fast(torch.from_numpy(truth)).numpy(), field)
print(f"true error: {error:.3%} in the temperature")
print(f"recovered source: {best_petsc.distance(source, truth):.1%} from the true one")
print(f"surrogate time: {seconds:.2f} s with set-up")

# The same descent by PETSc, with a hand-written adjoint.
mass = assemble_matrix(fem.form(u * v * ufl.dx))
mass.assemble()
mass.zeroRows(edge, 0.0)
into, out = mass.createVecs()


def with_petsc(ksp):
    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(_, source):
            into.array[:] = source.detach()
            mass.mult(into, out)
            return torch.from_numpy(best_petsc.solve(ksp, out.array))

        @staticmethod
        def backward(_, gradient):
            into.array[:] = best_petsc.solve(ksp, gradient)
            mass.multTranspose(into, out)
            return torch.tensor(out.array)

    return Solve.apply


best_petsc.race(
    problem.A,
    lambda ksp: recover(with_petsc(ksp)),
    lambda ksp: best_petsc.distance(with_petsc(ksp)(torch.from_numpy(truth)).numpy(), field),
    error,
)
