"""Fit a conductivity to a cooling curve, by backpropagation through a time loop.

A cube starts as sin πx sin πy sin πz, with its walls at zero. Each step of backward Euler divides
that by 1 + 3π² k dt, which gives the readings at its centre, with noise, for k = 0.7. The fit is
run through the surrogate, and through the fastest classical solver with a derivative made by hand.
"""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy.optimize import minimize

import npsolver_fenics as nps
from npsolver_fenics.bench import fastest_peer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=40, help="cells along each edge, an even number")
parser.add_argument("--steps", type=int, default=20, help="time steps")
parser.add_argument("--plot", default="fit-time-loop.png", help="the picture's file")
args = parser.parse_args()
dt, steps = 0.1 / args.steps, np.arange(1, args.steps + 1)
data = (1 + 3 * np.pi**2 * 0.7 * dt) ** -steps + np.random.default_rng(0).normal(
    0, 0.005, len(steps)
)

cube = mesh.create_unit_cube(MPI.COMM_SELF, *[args.size] * 3)
V = fem.functionspace(cube, ("Lagrange", 1))
u, v, old, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
x, k.x.array[:] = V.tabulate_dof_coordinates(), 1
from_centre, start = np.abs(x - 0.5).max(axis=1), np.sin(np.pi * x).prod(axis=1)
bcs = [fem.dirichletbc(0.0, np.flatnonzero(from_centre > 0.4999).astype(np.int32), V)]
mass, flow = u * v * ufl.dx, dt * k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = petsc.LinearProblem(mass + flow, old * v * ufl.dx, bcs=bcs, petsc_options_prefix="fit_")
centre = from_centre.argmin()


def fit(name: str, misfit: Callable, set_up: float) -> None:
    """Minimise a function of log k that returns the misfit, its derivative and the curve."""
    started = time.perf_counter()
    (log_k,) = minimize(lambda z: misfit(z[0])[:2], [0.0], jac=True, method="L-BFGS-B", tol=1e-4).x
    seconds = set_up + time.perf_counter() - started
    print(f"{name} k: {np.exp(log_k):.4f}\n{name} time: {seconds:.2f} s")
    label = f"{name}: k = {np.exp(log_k):.3f}, in {seconds:.1f} s"
    plt.plot(dt * steps, misfit(log_k)[2], "-" if name == "surrogate" else "--", label=label)


def by_torch(value: float) -> tuple[float, float, np.ndarray]:
    log_k = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    K, field, curve = log_k.exp().expand(len(x)), torch.from_numpy(start), []
    for _ in steps:  # All steps share one matrix and one set-up.
        field = fast(field, coefficients=K)
        curve.append(field[centre])
    misfit = (torch.stack(curve) - torch.from_numpy(data)).square().sum()
    misfit.backward()
    return misfit.item(), log_k.grad.item(), torch.stack(curve).detach().numpy()


started = time.perf_counter()
fast = nps.Surrogate(problem, source=old, coefficient=k, tolerance=1e-4)
fit("surrogate", by_torch, time.perf_counter() - started)
print(f"surrogate method: {fast.method}")


def by_hand(value: float) -> tuple[float, float, np.ndarray]:
    """With A = M + k K, the derivative w of u in log k solves A w = M (w_old + u) − M u_old."""
    M.copy(A)
    A.axpy(np.exp(value), K)
    (field, slope), (b, c), curves = A.createVecs(), A.createVecs(), []
    field.array[:] = start
    for _ in steps:
        M.mult(field, b)
        peer.solve(b, field)
        M.mult(slope + field, c)
        peer.solve(c - b, slope)
        curves.append([field.array_r[centre], slope.array_r[centre]])
    curve, slopes = np.transpose(curves)
    return np.sum((curve - data) ** 2), 2 * (curve - data) @ slopes, curve


started = time.perf_counter()
M = petsc.assemble_matrix(fem.form(mass), bcs=bcs, diag=0.0)
K = petsc.assemble_matrix(fem.form(flow), bcs=bcs)
M.assemble()
K.assemble()
A, sample, assembly = M + K, M.createVecLeft(), time.perf_counter() - started
sample.array[:] = start
# The search is not charged to the solver.
peer = fastest_peer(A, M * sample, error=1e-3, solves=2 * args.steps, warm_start=True)
fit("classical", by_hand, assembly + peer.set_up)
print(f"classical method: {peer.name}")

plt.plot(dt * steps, data, "k.", label="readings, for k = 0.7")
plt.gca().set(xlabel="time", ylabel="temperature at the centre")
plt.legend()
plt.savefig(args.plot)
print(f"saved {args.plot}")
