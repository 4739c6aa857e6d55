"""Thermal stress in a power module: a silicon chip on copper, on ceramic, on a copper base.

The chip heats the stack, and the base is cooled. The layers then expand by different amounts, and
the module, which nothing holds, bends. `nps.options` solves for the temperature and for the
displacement. Two balances check them: all the heat leaves through the base, and a free body's
stress has a mean of zero.
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import ds, dx, grad, inner

import npsolver_fenics as nps

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=2, help="cells to a millimetre")
size = parser.parse_args().size

# Lengths are in metres. The module is 16 by 16 by 4 mm, with the chip on top.
POWER, COOLING = 60.0, 2e4  # W, and W/m²K
block = mesh.create_box(
    MPI.COMM_SELF, [[-8e-3, -8e-3, 0], [8e-3, 8e-3, 4e-3]], size * np.array([16, 16, 4])
)
everything = np.arange(block.topology.index_map(3).size_local, dtype=np.int32)
centres = mesh.compute_midpoints(block, 3, everything)
is_solid = (centres[:, 2] < 3e-3) | (abs(centres[:, :2]).max(axis=1) < 4e-3)
module = mesh.create_submesh(block, 3, everything[is_solid])[0]
cells = fem.functionspace(module, ("DG", 0))
layer = (cells.tabulate_dof_coordinates()[:, 2] // 1e-3).astype(int)


def by_layer(copper, ceramic, silicon):
    field = fem.Function(cells)
    field.x.array[:] = np.array([copper, ceramic, copper, silicon])[layer]
    return field


k, heat = by_layer(390, 24, 130), by_layer(0, 0, POWER / 64e-9)
E, nu = by_layer(120e9, 340e9, 160e9), by_layer(0.34, 0.22, 0.22)
expansion = by_layer(17e-6, 7e-6, 2.6e-6)
h = ufl.conditional(ufl.SpatialCoordinate(module)[2] < 1e-9, COOLING, 0.0)

Q = fem.functionspace(module, ("Lagrange", 1))
t, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
thermal = LinearProblem(
    k * inner(grad(t), grad(q)) * dx + h * t * q * ds,
    heat * q * dx,
    petsc_options_prefix="thermal_",
    petsc_options=nps.options(module),
)
rise = thermal.solve()


def stress(u):
    strain = ufl.sym(grad(u)) - expansion * rise * ufl.Identity(3)
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))


V = fem.functionspace(module, ("Lagrange", 1, (3,)))
a, L = ufl.system(inner(stress(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx)
elastic = LinearProblem(a, L, petsc_options_prefix="elastic_", petsc_options=nps.options(module))
u = elastic.solve()

von_mises, deviator = fem.Function(cells), ufl.dev(stress(u))
von_mises.interpolate(
    fem.Expression(ufl.sqrt(1.5 * inner(deviator, deviator)), cells.element.interpolation_points)
)
outflow, net, gross = (
    fem.assemble_scalar(fem.form(form))
    for form in (h * rise * ds, stress(u)[0, 0] * dx, von_mises * dx)
)
print(f"steps for the temperature: {thermal.solver.getIterationNumber()}")
print(f"steps for the displacement: {elastic.solver.getIterationNumber()}")
print(f"heat through the base: {outflow:.5f} W of {POWER:g}")
print(f"mean stress over its size: {net / gross:.1e}")
print(f"peak rise in temperature: {rise.x.array.max():.3f} K")
print(f"peak von Mises stress: {von_mises.x.array.max() / 1e6:.2f} MPa")

# The section y = 0. Its displacement is drawn a hundred times too large.
facets = mesh.locate_entities(module, 2, lambda x: abs(x[1]) < 1e-9)
module.topology.create_connectivity(2, 3)
triangles = np.array([fem.locate_dofs_topological(Q, 2, facet) for facet in facets[:, None]])
behind = [module.topology.connectivity(2, 3).links(facet)[0] for facet in facets]
x = 1e3 * Q.tabulate_dof_coordinates()
bent = x + 1e5 * u.x.array.reshape(-1, 3)
figure, (top, bottom) = plt.subplots(2, figsize=(7, 4), layout="constrained", sharex=True)
shown = top.tripcolor(x[:, 0], x[:, 2], triangles, rise.x.array, shading="gouraud", cmap="inferno")
figure.colorbar(shown, label="Temperature rise (K)")
shown = bottom.tripcolor(
    bent[:, 0], bent[:, 2], triangles, facecolors=von_mises.x.array[behind] / 1e6
)
figure.colorbar(shown, label="Von Mises stress (MPa)")
top.set(aspect="equal", ylabel="z (mm)")
bottom.set(aspect="equal", xlabel="x (mm)", ylabel="z (mm)")
figure.savefig("thermal-stress.png", dpi=120)
