"""What `options` adds to the KSP's own test of convergence, and what it leaves as it was."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc_entries import by_lu, ksp_for, solved, system
from small_problems import on_left, square
from ufl import div, dx, grad, inner

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_a_slow_cycle_meets_rtol_and_leaves_it_as_it_was(rtol):
    V = fem.functionspace(square(24), ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wall = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, on_left), V)
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + 100 * div(u) * div(v)) * dx
    A, b = system(a, v[1] * dx, [wall])
    ksp, exact = ksp_for("options", A, V, ksp_rtol=rtol), by_lu(A, b)
    assert np.linalg.norm(solved(ksp, b) - exact) < rtol * np.linalg.norm(exact)
    assert ksp.getPC().getPythonContext()._matrix.solver.contraction > 0.6
    assert ksp.rtol == rtol


@pytest.mark.parametrize("viscosity", [1e-3, 1e21])
def test_fields_in_unlike_units_are_not_taken_for_a_singular_matrix(viscosity):
    mesh = square(8)
    elements = [basix.ufl.element("P", "triangle", p, shape=s) for p, s in ((2, (2,)), (1, None))]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q), V = ufl.TrialFunctions(W), ufl.TestFunctions(W), W.sub(0).collapse()[0]
    cup = lambda x: on_left(x) | (abs(x[1] - 0.5) > 0.499)  # noqa: E731
    held = fem.locate_dofs_geometrical((W.sub(0), V), cup)
    wall = fem.dirichletbc(fem.Function(V), held, W.sub(0))
    a = (fem.Constant(mesh, viscosity) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    A, b = system(a, v[0] * dx, [wall])
    # The fluid rests, and the pressure takes up its weight.
    (found := fem.Function(W)).x.array[:] = solved(ksp_for("options", A, W), b)
    pressure = found.sub(1).collapse()
    assert np.allclose(
        pressure.x.array, pressure.function_space.tabulate_dof_coordinates()[:, 0] - 1
    )
