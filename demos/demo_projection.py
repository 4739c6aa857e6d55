"""The pressure solve of Chorin's projection method, for flow into a channel with a step.

    python demo_projection.py [CELLS_ACROSS] [STEPS]

Each time step finds a tentative velocity w, solves −Δp = −div(w)/dt with p = 0 at the outlet, and
subtracts dt ∇p. The velocity steps are explicit, with a lumped mass, to keep the script short.
"""

import sys
import time

from mpi4py import MPI

import best_petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics import Surrogate

n, steps = map(int, sys.argv[1:] or (64, 100))

# A plain DOLFINx script.
box = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [4, 1]], [4 * n, n])
cells = mesh.locate_entities(box, 2, lambda x: (x[0] > 0.999) | (x[1] > 0.499))
channel = mesh.create_submesh(box, 2, cells)[0]
V, Q = (
    fem.functionspace(channel, ("Lagrange", 1, (2,))),
    fem.functionspace(channel, ("Lagrange", 1)),
)
w, pressure, v = fem.Function(V), fem.Function(Q), ufl.TestFunction(V)
p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
dt, viscosity = fem.Constant(channel, 0.1 / n), fem.Constant(channel, 0.8 / n)

outlet = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], 4))
problem = LinearProblem(
    ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx,
    -ufl.div(w) / dt * q * ufl.dx,
    u=pressure,
    bcs=[fem.dirichletbc(0.0, outlet, Q)],
    petsc_options_prefix="pressure_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)
stress = viscosity * ufl.inner(ufl.grad(w), ufl.grad(v))
forces = fem.form((ufl.inner(ufl.grad(w) * w, v) + stress) * ufl.dx)
gradient = fem.form(ufl.inner(ufl.grad(pressure), v) * ufl.dx)
mass = fem.assemble_vector(fem.form((v[0] + v[1]) * ufl.dx)).array
inflow = fem.Function(V)
inflow.interpolate(lambda x: np.stack([16 * (x[1] - 0.5) * (1 - x[1]) * (x[0] < 1e-9), 0 * x[0]]))
walls = fem.dirichletbc(
    inflow,
    fem.locate_dofs_topological(
        V,
        1,
        mesh.locate_entities_boundary(
            channel, 1, lambda x: (x[0] < 3.999) | (np.abs(x[1] - 0.5) > 0.499)
        ),
    ),
)


def simulate(solve_pressure):
    """The final velocity, and the time spent on the pressure."""
    w.x.array[:], seconds = 0, 0.0
    for _ in range(steps):
        w.x.array[:] -= dt.value * fem.assemble_vector(forces).array / mass
        walls.set(w.x.array)
        started = time.perf_counter()
        solve_pressure()
        seconds += time.perf_counter() - started
        w.x.array[:] -= dt.value * fem.assemble_vector(gradient).array / mass
        walls.set(w.x.array)
    return w.x.array.copy(), seconds


reference, _ = simulate(problem.solve)

# The surrogate, in two lines. Each projection also removes what the last one left.
started = time.perf_counter()
fast = Surrogate(problem)
velocity, seconds = simulate(fast.predict)
total = time.perf_counter() - started

error = best_petsc.distance(velocity, reference)
print(f"true error: {error:.3%} in the velocity after {steps} steps")
print(f"surrogate time: {total:.2f} s with set-up, of which the pressure took {seconds:.2f} s")


def with_petsc(ksp):
    def solve_pressure():
        load = fem.assemble_vector(problem.L).array
        load[outlet] = 0
        pressure.x.array[:] = best_petsc.solve(ksp, load)

    return simulate(solve_pressure)[0]


best_petsc.race(
    problem.A, with_petsc, lambda ksp: best_petsc.distance(with_petsc(ksp), reference), error
)
