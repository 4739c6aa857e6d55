"""The temperature of a power module of five materials, steady and under pulses, in SI units.

Four silicon carbide chips are soldered to a copper-clad ceramic, which is soldered to a copper base
and covered with mould compound. Water cools the base. The unknown is the rise above the water's
temperature. The job, one steady solve and a time loop, is run with `attach` and with the fastest
classical solver at about the same error; a direct solver gives the error of each.
"""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.colors import ListedColormap
from petsc4py import PETSc

import npsolver_fenics as nps
from npsolver_fenics.bench import fastest_peer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=80, help="cells along the module, a multiple of 10")
parser.add_argument("--steps", type=int, default=300, help="time steps of 20 ms")
parser.add_argument("--plot", default="power-module.png", help="the picture's file")
args = parser.parse_args()
if args.size % 10:
    parser.error("--size must be a multiple of 10, to put the chips on the mesh")

MM, DT, POWER, FILM = 1e-3, 0.02, 40.0, 8e3  # m, s, W for each chip, W/(m² K)
# Conductivity in W/(m K), and heat capacity in J/(m³ K).
MATERIALS = {
    "mould": (0.8, 1.7e6),
    "copper": (390, 3.45e6),
    "solder": (55, 1.7e6),
    "alumina": (24, 3.1e6),
    "silicon carbide": (370, 2.2e6),
}
# Rectangles, as (x from, x to, y from, y to) in mm.
WHOLE, BOARD, PADS = [(0, 40, 0, 32)], [(4, 36, 4, 28)], [(4, 16, 4, 28), (20, 36, 4, 28)]
CHIPS = [(x, x + 4, y, y + 4) for x in (8, 28) for y in (8, 20)]
# From the bottom up: thickness in mm, cells through it, material, and where it is not mould.
LAYERS = [
    (3.0, 3, "copper", WHOLE),
    (0.2, 1, "solder", BOARD),
    (0.3, 1, "copper", BOARD),
    (0.6, 2, "alumina", BOARD),
    (0.3, 1, "copper", PADS),
    (0.1, 1, "solder", CHIPS),
    (0.35, 1, "silicon carbide", CHIPS),
    (2.0, 3, "mould", WHOLE),
]

heights = np.cumsum([0, *(t / cells for t, cells, *_ in LAYERS for _ in range(cells))])
shape = args.size, args.size * 4 // 5, len(heights) - 1
module = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [40 * MM, 32 * MM, shape[2]]], shape)
module.geometry.x[:, 2] = MM * heights[np.rint(module.geometry.x[:, 2]).astype(int)]
V, Q = (fem.functionspace(module, element) for element in (("Lagrange", 1), ("DG", 0)))
x, y, z = Q.tabulate_dof_coordinates().T / MM
material, top = np.zeros(len(x), int), 0.0
for thickness, _, name, rectangles in LAYERS:
    for x0, x1, y0, y1 in rectangles:
        inside = (x0 < x) & (x < x1) & (y0 < y) & (y < y1) & (top < z) & (z < top + thickness)
        material[inside] = list(MATERIALS).index(name)
    top += thickness
k, capacity, heating = (fem.Function(Q) for _ in range(3))
k.x.array[:], capacity.x.array[:] = np.array(list(MATERIALS.values()))[material].T

u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.ds(degree=2)
cooled = ufl.conditional(ufl.SpatialCoordinate(module)[2] < 1e-9, FILM, 0)
conduction = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + cooled * u * v * ds
storage = capacity / DT * u * v * ufl.dx
K, M, A = (petsc.assemble_matrix(fem.form(a)) for a in (conduction, storage, storage + conduction))
for matrix in (K, M, A):
    matrix.assemble()
loads = []  # Of the two chips on the left, and of the two on the right.
for side in (x < 20, x > 20):
    heating.x.array[:] = side * (material == 4) * POWER / (4 * 4 * 0.35 * MM**3)
    loads.append(petsc.assemble_vector(fem.form(heating * v * ufl.dx)))
both = loads[0] + loads[1]
points = V.tabulate_dof_coordinates() / MM
probes = [np.linalg.norm(points - [x0, 10, 4.85], axis=1).argmin() for x0 in (10, 30)]


def job(steady: Callable, step: Callable) -> tuple[np.ndarray, np.ndarray, float]:
    """The steady field, two chips' rise as the sides take turns at twice the power; the time."""
    started, (field, rise), b, history = time.perf_counter(), K.createVecs(), both.copy(), []
    steady(both, field)
    for number in range(args.steps):
        M.mult(rise, b)
        b.axpy(2.0, loads[number // 25 % 2])
        step(b, rise)
        history.append(rise.array_r[probes])
    return field.array_r.copy(), np.array(history), time.perf_counter() - started


def report(name: str, field: np.ndarray, history: np.ndarray, seconds: float) -> None:
    error = max(np.abs(field - exact[0]).max(), np.abs(history - exact[1]).max())
    print(f"{name} error: {error:.1e} K\n{name} time: {seconds:.2f} s")


print(f"unknowns: {len(points)}", flush=True)
started, solvers = time.perf_counter(), [PETSc.KSP().create(module.comm) for _ in range(2)]
for ksp, matrix in zip(solvers, (K, A), strict=True):
    ksp.setOperators(matrix)
    attached = nps.attach(ksp, V, tolerance=1e-3)
field, history, _ = job(solvers[0].solve, solvers[1].solve)
ours = time.perf_counter() - started

# The searches for the fastest classical solvers are not charged to them.
exact = job(*(fastest_peer(each, both, error=1e-9, only=["MUMPS"]).solve for each in (K, A)))
steady = fastest_peer(K, both, error=1e-5, solves=1)
names: list[str] = []
for cut in 10.0 ** -np.arange(3, 9):  # Each step cuts its error by this, until the runs are alike.
    stepping = fastest_peer(A, both, error=cut, solves=args.steps, warm_start=True, only=names)
    *answers, theirs = job(steady.solve, stepping.solve)
    names = [stepping.name]
    if np.abs(answers[1] - exact[1]).max() <= 3 * np.abs(history - exact[1]).max():
        break
theirs += steady.set_up + stepping.set_up
print(f"steady peak: {field.max():.2f} K above the water")
print(f"heat to the water: {fem.assemble_vector(fem.form(cooled * v * ds)).array @ field:.2f} W")
report("surrogate", field, history, ours)
print(f"surrogate method: {attached.method}")
report("classical", *answers, theirs)
print(f"classical method: {steady.name}, then {stepping.name}")

figure, axes = plt.subplot_mosaic(
    [["materials", "history"], ["section", "history"]], figsize=(12, 4), layout="constrained"
)
row = np.abs(y - 10).argmin()
section = np.flatnonzero(np.isclose(points[:, 1], 8 + 40 / args.size * (args.size // 20)))
near = np.flatnonzero(np.abs(y - y[row]) < 40 / args.size)
across, grid = np.linspace(0, 40, args.size + 1), np.zeros(shape[::-2], int)
grid[np.searchsorted(heights, z[near]) - 1, np.searchsorted(across, x[near]) - 1] = material[near]
colours = ListedColormap(["0.85", "chocolate", "0.45", "wheat", "navy"])
image = axes["materials"].pcolormesh(across, heights, grid, cmap=colours, vmin=-0.5, vmax=4.5)
figure.colorbar(image, aspect=8).set_ticks(range(5), labels=list(MATERIALS))
image = axes["section"].tricontourf(*points[section, ::2].T, field[section], 20, cmap="inferno")
figure.colorbar(image, aspect=8, label="rise, K")
axes["materials"].set(title="A section through two chips", ylabel="z, mm")
axes["section"].set(title=f"Steady, at {POWER:.0f} W for each chip", xlabel="x, mm", ylabel="z, mm")
axes["history"].plot(DT * np.arange(1, args.steps + 1), history, label=["left chip", "right chip"])
axes["history"].set(xlabel="time, s", ylabel="rise, K")
axes["history"].set_title(f"Pulses: surrogate {ours:.1f} s, classical {theirs:.1f} s in all")
axes["history"].legend(loc="lower right", framealpha=1)
figure.savefig(args.plot)
print(f"saved {args.plot}")
