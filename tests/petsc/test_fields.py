"""Vectors and species through the PETSc entries, against analysis or LU."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc
from petsc_entries import apart, by_lu, choose, every_entry, ksp_for, solved, system, view_of
from small_problems import on_left, square
from time_loops import assembled
from ufl import div, dot, ds, dx, grad, inner

import npsolver_fenics as nps

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")
given_a_mesh = pytest.mark.parametrize("entry", ["options", "attach"])


def cube(cells):
    return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, *cells)


class Solid:
    """Linear elasticity, in plane strain in 2D, with a modulus and a stress on the boundary."""

    def __init__(self, mesh, degree=1, nu=0.3):
        self.d = d = mesh.geometry.dim
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree, (d,)))
        self.x = V.tabulate_dof_coordinates()[:, :d]
        self.E = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        self.E.x.array[:] = 1
        self.stress = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (d, d))))
        self.mu, self.lam = 1 / (2 + 2 * nu), nu / (1 + nu) / (1 - 2 * nu)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        mu, lam = fem.Constant(mesh, self.mu), fem.Constant(mesh, self.lam)
        self.a = self.E * (2 * mu * inner(ufl.sym(grad(u)), grad(v)) + lam * div(u) * div(v)) * dx
        self.L = dot(self.stress * ufl.FacetNormal(mesh), v) * ds

    def load(self, component, values):
        self.stress.x.array.reshape(-1, self.d, self.d)[(slice(None), *component)] = values(
            self.stress.function_space.tabulate_dof_coordinates().T
        )

    def clamped(self):
        rows = fem.locate_dofs_geometrical(self.V, on_left)
        return [fem.dirichletbc(np.zeros(self.d), rows, self.V)]

    def sliding(self):
        """No normal displacement on the planes x = 0, y = 0 and z = 0."""
        planes = [np.flatnonzero(abs(x) < 1e-9).astype(np.int32) for x in self.x.T]
        return [
            fem.dirichletbc(0.0, self.d * rows + i, self.V.sub(i)) for i, rows in enumerate(planes)
        ]

    def solve(self, entry, bcs=()):
        self.A, self.b = system(self.a, self.L, bcs)
        self.ksp = ksp_for(entry, self.A, self.V)
        return solved(self.ksp, self.b).reshape(-1, self.d)

    def is_ours(self, steps):
        return "modes" in view_of(self.ksp) and self.ksp.getIterationNumber() <= steps


@every_entry
@pytest.mark.parametrize(("d", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_the_patch_test(entry, d, degree):
    mesh = square(20 // degree) if d == 2 else cube([10, 10, 10])
    x = mesh.geometry.x[:, :d]
    x += 0.3 * x * (1 - x) * np.sin(7 * np.roll(x, 1, axis=1))
    solid = Solid(mesh, degree)
    (exact := fem.Function(solid.V)).x.array[:] = (
        solid.x @ np.cos(np.eye(d).cumsum(0) + range(d))
    ).ravel()
    rim = np.flatnonzero(abs(solid.x - 0.5).max(axis=1) > 0.4999).astype(np.int32)
    found = solid.solve(entry, [fem.dirichletbc(exact, rim)])
    assert np.allclose(found.ravel(), exact.x.array, atol=1e-6) and solid.is_ours(20)


@every_entry
def test_a_cantilever_bends_as_timoshenko_says(entry):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, -0.5], [10, 0.5]], [40, 4])
    solid = Solid(mesh, 2, nu=0.0)
    solid.load((1, 0), lambda x: 1.0 * (x[0] > 9.99))
    tip = solid.solve(entry, solid.clamped())[solid.x[:, 0] > 9.99, 1].mean()
    assert tip == pytest.approx(4 * 10**3 + 10 / (5 / 6 * 0.5), rel=2e-3)
    assert apart(solid.ksp.getSolution().array_r, by_lu(solid.A, solid.b)) < 1e-6
    assert entry == "PC" or solid.is_ours(30)


@every_entry
def test_a_thick_cylinder_under_pressure(entry):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[1, 0], [2, np.pi / 2]], [6, 32])
    r, angle, _ = mesh.geometry.x.T.copy()
    mesh.geometry.x[:, :2] = np.c_[r * np.cos(angle), r * np.sin(angle)]
    solid = Solid(mesh, 2)
    # On the planes of symmetry this acts only on the component that is held.
    for i in (0, 1):
        solid.load((i, i), lambda x: -1.0 * (np.hypot(x[0], x[1]) < 1.01))
    r = np.hypot(*solid.x.T)[:, None]
    lame = (1 / (2 * (solid.lam + solid.mu)) + 4 / (2 * solid.mu * r**2)) / 3 * solid.x
    assert np.allclose(solid.solve(entry, solid.sliding()), lame, atol=5e-3) and solid.is_ours(30)


@every_entry
def test_two_materials_in_series_with_conditions_on_single_components(entry):
    solid = Solid(cube([8, 5, 5]), nu=0.0)
    solid.E.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 1000.0))
    solid.load((0, 0), lambda x: 1.0)
    x = solid.x[:, :1]
    exact = (np.minimum(x, 0.5) + np.maximum(x - 0.5, 0) / 1000) * [1, 0, 0]
    assert np.allclose(solid.solve(entry, solid.sliding()), exact, atol=1e-6) and solid.is_ours(40)


@given_a_mesh
def test_voids(entry):
    solid = Solid(square(32))
    solid.E.interpolate(lambda x: np.where(np.sin(9.4 * x[0]) * np.sin(9.4 * x[1]) > 0.3, 1e-6, 1))
    solid.load((1, 0), lambda x: 1.0 * (x[0] > 0.999) * (abs(x[1] - 0.5) < 0.1))
    found = solid.solve(entry, solid.clamped())
    assert apart(found.ravel(), by_lu(solid.A, solid.b)) < 1e-6 and solid.is_ours(60)


@every_entry
@pytest.mark.parametrize("d", [2, 3])
def test_a_free_body_neither_moves_nor_turns(entry, d):
    solid = Solid(square(20) if d == 2 else cube([6, 6, 6]), nu=0.0)
    solid.load((0, 0), lambda x: 1.0)
    A, b = system(solid.a, solid.L)
    if entry == "PC":
        (positions := b.duplicate()).array[:] = solid.x.ravel()
        positions.setBlockSize(d)
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(positions))
    ksp = ksp_for(entry, A, solid.V)
    assert np.allclose(solved(ksp, b).reshape(-1, d), (solid.x - 0.5) * np.eye(d)[0], atol=1e-6)
    assert "modes" in view_of(ksp)

    b.array.reshape(-1, d)[:, :2] = (solid.x - 0.5)[:, [1, 0]] * [1, -1]
    with pytest.warns(nps.AccuracyWarning, match="no solution"):
        ksp.solve(b, b.duplicate())


@pytest.mark.parametrize("cells", [14, 26, 27, 30, 32, (9, 9, 9)])
def test_an_unknown_rotation_is_warned_of_on_every_mesh(cells):
    solid = Solid(square(cells) if isinstance(cells, int) else cube(cells))
    solid.load((0, 0), lambda x: 1.0)
    with pytest.warns(nps.AccuracyWarning, match="set its null space"):
        found = solid.solve("PC")
    (x := solid.b.duplicate()).array[:] = found.ravel()
    assert (solid.A @ x - solid.b).norm() < 1e-6 * solid.b.norm()


@given_a_mesh
def test_the_rigid_motions_follow_a_mesh_that_moves(entry):
    solid = Solid(square(20), nu=0.0)
    solid.load((0, 0), lambda x: 1.0)
    solid.solve(entry)
    solid.V.mesh.geometry.x[:, 0] *= 2
    A, b = system(solid.a, solid.L)
    solid.ksp.setOperators(A)
    assert np.allclose(solved(solid.ksp, b).reshape(-1, 2), (solid.x - 0.5) * [2, 0], atol=1e-6)


@every_entry
def test_near_incompressibility_goes_to_lu_and_the_view_says_why(entry):
    solid = Solid(square(12), 2, nu=0.499999)
    solid.load((1, 0), lambda x: 1.0 * (x[0] > 0.999))
    found = solid.solve(entry, solid.clamped())
    assert apart(found.ravel(), by_lu(solid.A, solid.b)) < 1e-6
    assert "LU" in view_of(solid.ksp) and "incompressib" in view_of(solid.ksp)


@every_entry
def test_newton_for_a_hyperelastic_block(entry):
    solid = Solid(cube([6, 6, 6]))
    u, mesh = fem.Function(solid.V), solid.V.mesh
    F = ufl.Identity(3) + grad(u)
    energy = ((inner(F, F) - 3) / 2 - ufl.ln(ufl.det(F))) * dx - dot(
        solid.stress * ufl.FacetNormal(mesh), u
    ) * ds
    # This neo-Hookean solid does not contract, and a stretch s needs the stress s − 1/s.
    solid.load((0, 0), lambda x: 1.5 - 1 / 1.5)
    problem = NonlinearProblem(
        ufl.derivative(energy, u),
        u,
        bcs=solid.sliding(),
        petsc_options_prefix=f"rubber_{entry}_",
        petsc_options={"snes_rtol": 1e-9},
    )
    solid.ksp = choose(entry, problem.solver.getKSP(), solid.V)
    assert np.allclose(problem.solve().x.array, (solid.x * [0.5, 0, 0]).ravel(), atol=1e-7)
    assert problem.solver.getIterationNumber() <= 5 and solid.is_ours(30)


@every_entry
def test_vector_diffusion_takes_the_steps_of_a_scalar(entry):
    steps = []
    for shape in ((), (2,)):
        V = fem.functionspace(square(), ("Lagrange", 1, shape))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        A = assembled(fem.form((inner(u, v) + inner(grad(u), grad(v))) * dx))
        b = A.createVecLeft()
        b.array[:] = np.cos(np.arange(b.size))
        ksp = ksp_for(entry, A, V)
        assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6 and "modes" in view_of(ksp)
        steps.append(ksp.getIterationNumber())
    assert steps[1] <= steps[0] + 2


@every_entry
@pytest.mark.parametrize("arrangement", ["blocked", "mixed"])
@pytest.mark.parametrize("rate", [1.0, 1e4])
def test_a_species_that_is_trapped_and_does_not_diffuse(entry, arrangement, rate):
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    blocked, mixed = basix.ufl.blocked_element(scalar, (2,)), basix.ufl.mixed_element(2 * [scalar])
    V = fem.functionspace(square(24), blocked if arrangement == "blocked" else mixed)
    (mobile, trapped), (v, w) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    exchange = fem.Constant(V.mesh, rate) * (3 * mobile - trapped)
    a = (inner(grad(mobile), grad(v)) + mobile * v + trapped * w + exchange * (v - w)) * dx
    A, b = system(a, ufl.cos(np.pi * ufl.SpatialCoordinate(V.mesh)[0]) * v * dx)
    ksp, u = ksp_for(entry, A, V), fem.Function(V)
    share = 3 * rate / (1 + rate)
    for field, factor in enumerate([1, share]):
        u.sub(field).interpolate(
            lambda x, f=factor: f * np.cos(np.pi * x[0]) / (np.pi**2 + 1 + share)
        )
    found = solved(ksp, b)
    assert apart(found, by_lu(A, b)) < 1e-6 and apart(found, u.x.array) < 5e-3
    if (entry, arrangement) != ("PC", "mixed"):
        assert "modes" in view_of(ksp) and ksp.getIterationNumber() < 15
    if entry == "attach":
        assert ksp.norm == pytest.approx((b - A * ksp.getSolution()).norm(), rel=0.01)
    A.zeroRows(np.arange(0, 90, 7, dtype=np.int32))
    A.scale(-1.0)
    for transposed in (False, True):
        assert apart(solved(ksp, b, transposed), by_lu(A, b, transposed)) < 1e-5


def channel(arrangement, options):
    """Stokes flow from p = 8 to p = 0. Returns the problem, once its answer has been checked."""
    mesh = square(12)
    elements = [basix.ufl.element("Lagrange", "triangle", *each) for each in ((2,), (1,))]
    elements[0] = basix.ufl.blocked_element(elements[0], (2,))
    V, Q = (fem.functionspace(mesh, each) for each in elements)
    is_nest = arrangement == "nest"
    W = (
        ufl.MixedFunctionSpace(V, Q)
        if is_nest
        else fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    )
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = -8 * (1 - ufl.SpatialCoordinate(mesh)[0]) * dot(ufl.FacetNormal(mesh), v) * ds
    space = V if is_nest else (W.sub(0), V)
    walls = fem.locate_dofs_geometrical(space, lambda x: abs(x[1] - 0.5) > 0.499)
    arguments = {
        "bcs": [fem.dirichletbc(fem.Function(V), walls, *([] if is_nest else [W.sub(0)]))],
        "petsc_options_prefix": "stokes_",
        "petsc_options": options(mesh),
    }
    if is_nest:
        is_split = arguments["petsc_options"]["pc_type"] == "fieldsplit"
        P = ufl.extract_blocks((inner(grad(u), grad(v)) + p * q) * dx) if is_split else None
        a, L = ufl.extract_blocks(a), [L, ufl.ZeroBaseForm((q,))]
        unknowns = [fem.Function(V, name="u"), fem.Function(Q, name="p")]
        arguments |= {"P": P, "kind": "nest", "u": unknowns}
    problem = LinearProblem(a, L, **arguments)
    found = problem.solve()
    flow, pressure = found if is_nest else (part.collapse() for part in found.split())
    y = flow.function_space.tabulate_dof_coordinates()[:, 1]
    x = pressure.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.allclose(flow.x.array[::2], 4 * y * (1 - y), atol=1e-6)
    assert np.allclose(pressure.x.array, 8 * (1 - x), atol=1e-4)
    return problem


def test_stokes_through_a_fieldsplit():
    def options(mesh):
        split = {"ksp_type": "minres", "ksp_rtol": 1e-9, "pc_type": "fieldsplit"}
        split |= {"pc_fieldsplit_type": "additive"} | nps.options(mesh, prefix="fieldsplit_u_0_")
        split |= {"fieldsplit_u_0_ksp_type": "preonly", "fieldsplit_p_1_ksp_type": "preonly"}
        return split | {"fieldsplit_p_1_pc_type": "jacobi"}

    problem = channel("nest", options)
    view = view_of(problem.solver)
    assert "modes" in view and "fits no" not in view and problem.solver.its < 150


@pytest.mark.parametrize("arrangement", ["mixed", "nest"])
def test_a_saddle_point_goes_to_lu_and_the_view_says_why(arrangement):
    problem = channel(arrangement, nps.options)
    view = view_of(problem.solver)
    assert "LU" in view and "not positive" in view and problem.solver.getType() == "gmres"
