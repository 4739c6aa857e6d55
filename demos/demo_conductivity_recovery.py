"""Thermal tomography: find the conductivity inside a cube from temperatures on its walls.

Twelve heaters are switched on in turn, and 96 sensors read the steady temperature with 1% of noise.
log k is sought as a sum of 8 × 8 × 8 bumps by Gauss-Newton, which needs only products with the
Jacobian and its transpose. It is run twice: with the products that torch derives from `observe`,
and with the fastest classical solver and one adjoint solve for each sensor.
"""

import argparse
import time
from collections.abc import Callable
from itertools import product

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.colors import LogNorm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from torch import Tensor

import npsolver_fenics as nps
from npsolver_fenics.bench import fastest_peer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=40, help="cells along each edge")
parser.add_argument("--steps", type=int, default=3, help="steps of Gauss-Newton")
parser.add_argument("--plot", default="conductivity-recovery.png", help="the picture's file")
args = parser.parse_args()
n, NOISE, PRIOR, PRODUCTS = args.size, 0.01, 3.0, 12

# A plain DOLFINx problem: −∇·(k∇u) = f, with walls that lose heat to the air.
cube = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n)
V, Q = fem.functionspace(cube, ("Lagrange", 1)), fem.functionspace(cube, ("DG", 0))
u, v, f, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(Q)
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * v * ufl.ds
problem = petsc.LinearProblem(a, f * v * ufl.dx, petsc_options_prefix="tomography_")
x, midpoints = V.tabulate_dof_coordinates(), Q.tabulate_dof_coordinates()


def on_walls(spots: list[tuple[float, float]]) -> np.ndarray:
    return np.array([np.roll([wall, *s], i) for s, wall, i in product(spots, (0, 1), range(3))])


def blob(points: np.ndarray, centre: np.ndarray | list[float], width: float) -> np.ndarray:
    return np.exp(-np.sum((points - centre) ** 2, axis=1) / width**2)


heaters = np.array([blob(x, centre, 0.15) for centre in on_walls([(0.3, 0.3), (0.7, 0.7)])])
places = on_walls(list(product(np.linspace(0.125, 0.875, 4), repeat=2)))
nearest = [np.linalg.norm(x - place, axis=1).argmin() for place in places]
sensors = sparse.eye_array(len(x), format="csr")[nearest]
loads = heaters @ fem.assemble_matrix(fem.form(u * v * ufl.dx)).to_scipy()
inclusions = blob(midpoints, [0.3, 0.65, 0.5], 0.22) - blob(midpoints, [0.7, 0.3, 0.5], 0.22)
truth = np.exp(1.5 * inclusions)


def assemble(values: np.ndarray | float) -> None:
    k.x.array[:] = values
    problem.A.zeroEntries()
    petsc.assemble_matrix(problem.A, problem.a)
    problem.A.assemble()


assemble(truth)
problem.b.array[:] = loads[0]
exact = fastest_peer(problem.A, problem.b, error=1e-8, only=["GAMG"]).solve_block(loads)[:, nearest]
data = torch.from_numpy(exact * (1 + NOISE * np.random.default_rng(0).normal(size=exact.shape)))

# The bumps are products of three profiles, so they are summed on the grid of the mesh's cubes.
centres = torch.linspace(0, 7, 2 * n + 1).double()[1::2, None]
bumps = torch.exp(-((centres - torch.arange(8)) ** 2))
voxels = torch.from_numpy((n * midpoints).astype(int) @ [n * n, n, 1])


def conductivity(z: Tensor) -> Tensor:
    grid = torch.einsum("abc,ia,jb,kc->ijk", z.reshape(8, 8, 8), bumps, bumps, bumps)
    return grid.exp().flatten()[voxels]


def linearised(function: Callable, z: Tensor) -> tuple[Tensor, Callable, Callable]:
    """A function's value, and the products with its Jacobian and with the transpose."""
    value, pull = torch.func.vjp(function, z)
    _, push = torch.func.vjp(pull, torch.zeros_like(value))
    return value, lambda d: push((d,))[0], lambda w: pull(w)[0]


def gauss_newton_step(linearise: Callable, z: np.ndarray) -> np.ndarray:
    """The z that minimises the linearised misfit, with a prior that keeps k near 1."""
    readings, push, pull = linearise(torch.tensor(z))
    scale = NOISE * data
    misfit = ((data - readings) / scale).flatten().numpy()
    print(f"  misfit {np.sqrt(np.mean(misfit**2)):.2f} × noise", flush=True)
    J = LinearOperator(
        (len(misfit) + len(z), len(z)),
        lambda d: np.append(push(torch.tensor(d)) / scale, PRIOR * d),
        lambda w: (
            pull(torch.tensor(w[: len(misfit)]).view_as(data) / scale).numpy()
            + PRIOR * w[len(misfit) :]
        ),
        dtype=float,
    )
    return z + lsqr(J, np.append(misfit, -PRIOR * z), iter_lim=PRODUCTS)[0]


def recover(name: str, linearise: Callable, set_up: float) -> tuple[np.ndarray, float]:
    started, z = time.perf_counter(), np.zeros(8**3)
    for _ in range(args.steps):
        z = gauss_newton_step(linearise, z)
    found, seconds = conductivity(torch.tensor(z)).numpy(), set_up + time.perf_counter() - started
    left = np.linalg.norm(np.log(found / truth)) / np.linalg.norm(np.log(truth))
    print(f"{name} k: {left:.1%} of the first error in log k is left")
    print(f"{name} time: {seconds:.2f} s, of which set-up {set_up:.2f} s")
    return found, seconds


# torch loads modules for its first derivative, which is charged to neither route.
linearised(conductivity, torch.zeros(8**3).double())

# The surrogate: one set-up, and torch finds the products.
k.x.array[:], started = 1, time.perf_counter()
fast = nps.Surrogate(problem, source=f, coefficient=k)
observe, sources = fast.observe(sensors), torch.from_numpy(heaters)


def by_torch(z: Tensor) -> tuple[Tensor, Callable, Callable]:
    return linearised(lambda z: observe(sources, coefficients=conductivity(z)), z)


ours = recover("surrogate", by_torch, time.perf_counter() - started)
print(f"surrogate method: {fast.method}")

# The classical route. With A λ = a sensor, a reading changes by −∫ δk ∇u·∇λ dx.
parts = [fem.form(u.dx(axis) * ufl.TestFunction(Q) * ufl.dx) for axis in range(3)]
gradient = sparse.vstack([fem.assemble_matrix(part).to_scipy() for part in parts], format="csr")
gradient.eliminate_zeros()
assemble(1.0)
# The search is not charged to the solver. An error of 0.1% keeps each reading within about 0.5%.
solves = len(loads) + len(nearest)
peer = fastest_peer(problem.A, problem.b, error=1e-3, batch=solves, change=lambda: assemble(truth))


def by_adjoints(z: Tensor) -> tuple[Tensor, Callable, Callable]:
    K, push_k, pull_k = linearised(conductivity, z)
    assemble(K.numpy())
    fields, adjoints = np.split(peer.solve_block(np.r_[loads, sensors.toarray()]), [len(loads)])
    slopes = (gradient @ fields.T).reshape(3, len(K), -1) * len(K)  # A cell's volume is 1 / len(K).

    def push(d: Tensor) -> Tensor:
        flows = (push_k(d).numpy()[:, None] * slopes).reshape(-1, len(loads))
        return torch.from_numpy(-(adjoints @ (gradient.T @ flows)).T)

    def pull(w: Tensor) -> Tensor:
        others = (gradient @ (adjoints.T @ w.numpy().T)).reshape(slopes.shape)
        return pull_k(torch.from_numpy(-np.einsum("dij,dij->i", slopes, others)))

    return torch.from_numpy(fields[:, nearest]), push, pull


theirs = recover("classical", by_adjoints, peer.set_up)
print(f"classical method: {peer.name}")

figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
titles = "true k at z = 0.5", f"surrogate, {ours[1]:.1f} s", f"{peer.name}, {theirs[1]:.1f} s"
for axes, values, title in zip(panels, (truth, ours[0], theirs[0]), titles, strict=True):
    grid = (np.bincount(voxels, values) / 6).reshape(n, n, n)[:, :, n // 2].T
    image = axes.imshow(
        grid, cmap="RdBu_r", norm=LogNorm(0.22, 4.5), origin="lower", extent=(0, 1, 0, 1)
    )
    axes.set(title=title, xlabel="x")
panels[0].plot(*places[places[:, 2] % 1 > 0, :2].T, "ko", markersize=4, clip_on=False)
panels[0].set_ylabel("y (dots: columns of sensors)")
figure.colorbar(
    image, ax=panels, label="k", ticks=[0.25, 0.5, 1, 2, 4], format="%g"
).minorticks_off()
figure.savefig(args.plot)
print(f"saved {args.plot}")
