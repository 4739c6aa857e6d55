"""Small problems of every discretisation, for the surrogate's tests."""

from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import npsolver_fenics as nps

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def square(cells=32, comm=MPI.COMM_SELF, **options):
    return dolfinx.mesh.create_unit_square(comm, cells, cells, **options)


def wavy(x):
    return 0.5 + np.sin(5 * x[0] + 1) * np.cos(4 * x[1])


def on_left(x):
    return x[0] < 1e-9


def build(degree, mesh=None, *, held=on_left, h=0.0):
    """−∇·(k∇u) + c u = f with u = g on `held`, and every datum a Function or a Constant.

    With `h`, the whole boundary has k ∂u/∂n = h (g − u) instead. With neither it is insulated.
    """
    mesh = mesh or square(16 if degree == 2 else 32)
    cells = fem.functionspace(mesh, ("DG", 0))
    space = fem.functionspace(mesh, ("Lagrange", degree)) if degree else cells
    case = SimpleNamespace(
        f=fem.Function(space),
        g=fem.Function(space),
        k=fem.Function(cells),
        c=fem.Constant(mesh, 0.0),
    )
    if held or h:
        case.f.interpolate(wavy)
    case.k.x.array[:] = 1
    held = None if h else held
    if degree == 0:
        bcs = [nps.Dirichlet(held, case.g)] if held else []
        bcs += [nps.Robin(lambda x: x[0] == x[0], h, case.g)] if h else []
        case.problem = nps.PoissonProblem(
            mesh, case.f, bcs=bcs, coefficient=case.k, reaction=case.c
        )
        return case
    u, v, h = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(mesh, h)
    a = (
        case.k * ufl.inner(ufl.grad(u), ufl.grad(v)) + case.c * u * v
    ) * ufl.dx + h * u * v * ufl.ds
    L = case.f * v * ufl.dx + h * case.g * v * ufl.ds
    bcs = [fem.dirichletbc(case.g, fem.locate_dofs_geometrical(space, held))] if held else []
    case.problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="small_", petsc_options=DIRECT)
    return case


def error_of(call, problem):
    """The error of what `call` returns, against the problem's own solver."""
    from npsolver_fenics.surrogate import relative_error  # Scripts that need no torch skip it.

    values = call().x.array.copy()
    return relative_error(problem, values, problem.solve().x.array)


def elliptic(element, cells, nitsche=False, comm=MPI.COMM_SELF):
    """−Δu = f with u = sin 3y on the boundary; weakly with `nitsche`, and by interior penalty."""
    V = fem.functionspace(square(cells, comm), element)
    u, v, mesh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    x, n, grad, dot = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.grad, ufl.dot
    penalty = 10.0 * element[1] ** 2 * cells
    a, L, bcs = dot(grad(u), grad(v)) * ufl.dx, 10 * x[0] * v * ufl.dx, []
    if element[0] == "DG":
        u_jump, v_jump = ufl.jump(u, n), ufl.jump(v, n)
        a += (
            dot(penalty * u_jump - ufl.avg(grad(u)), v_jump) - dot(u_jump, ufl.avg(grad(v)))
        ) * ufl.dS
    if nitsche or element[0] == "DG":
        a += ((penalty * u - dot(grad(u), n)) * v - u * dot(grad(v), n)) * ufl.ds
        L += ufl.sin(3 * x[1]) * (penalty * v - dot(grad(v), n)) * ufl.ds
    else:
        (g := fem.Function(V)).interpolate(lambda x: np.sin(3 * x[1]))
        rim = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.4999)
        bcs = [fem.dirichletbc(g, rim)]
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="elliptic_", petsc_options=DIRECT)


def of_coefficient(degree, mesh=None, **options):
    """`build`, with boundary data, a surrogate that takes batches of k, and the cells' centres."""
    case = build(degree, mesh, **options.pop("problem", {}))
    case.g.interpolate(lambda x: 0.3 * np.sin(3 * x[1]))
    named = {"source": case.f, "coefficient": case.k} if degree else {}
    case.fast = nps.Surrogate(case.problem, **named, **options)
    case.x = case.k.function_space.tabulate_dof_coordinates()
    return case
