"""A gradient from dolfinx-adjoint passes its Taylor test with our options in both of its solvers.

Run by `.ci/check-packaging programs`.
"""

from mpi4py import MPI

import dolfinx
import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import ufl

import npsolver_fenics as nps

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 160, 160)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
cells = dolfinx.fem.functionspace(mesh, ("DG", 0))
log_k, direction = adjoint.Function(cells), adjoint.Function(cells)
log_k.interpolate(lambda x: np.sin(5 * x[0]) * x[1])
direction.interpolate(lambda x: 1 + np.cos(3 * x[0] + 4 * x[1]))

left = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
u, v, temperature = ufl.TrialFunction(V), ufl.TestFunction(V), adjoint.Function(V)
problem = adjoint.LinearProblem(
    ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    v * ufl.dx,
    bcs=[dolfinx.fem.dirichletbc(0.0, left, V)],
    u=temperature,
    petsc_options=nps.options(mesh),
    adjoint_petsc_options=nps.options(mesh),
)
problem.solve()
cost = adjoint.assemble_scalar(temperature**2 * ufl.dx)

# What is left after the gradient's term shrinks as the step squared only if the gradient is right.
reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(log_k))
order = pyadjoint.taylor_test(reduced, log_k, direction)
print(f"dolfinx-adjoint: the Taylor remainder has order {order:.3f}")
assert 1.95 < order < 2.05

# The adjoint solver has no public name.
for ksp in (problem.solver, problem._adjoint_solver.solver):
    assert ksp.pc.getType() == "python", ksp.pc.getType()
    assert isinstance(ksp.pc.getPythonContext(), nps.PC)
    ksp.view()
    # A factorisation behind our name would take one step.
    assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() > 1
