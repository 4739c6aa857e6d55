"""Each PETSc entry on the matrices that users have, against LU or analysis."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc
from petsc_entries import apart, by_lu, choose, every_entry, ksp_for, solved, system, view_of
from scipy import sparse
from small_problems import build, on_left, square, wavy
from time_loops import assembled, load
from ufl import dx, grad, inner

import npsolver_fenics as nps
from npsolver_fenics.linalg.rows import owned_rows, petsc_matrix

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def system_of(case, bcs=None):
    problem = case.problem
    bcs = problem.bcs if bcs is None else bcs
    return assembled(problem.a, bcs), load(problem.L, problem.a, bcs)


def poisson(cells=32):
    case = build(1, square(cells))
    case.g.interpolate(wavy)
    return case, case.f.function_space, *system_of(case)


def is_multilevel(ksp):
    return "modes" in view_of(ksp)


def null_space(vector):
    return PETSc.NullSpace().create(vectors=[vector / vector.norm()], comm=vector.comm)


@every_entry
@pytest.mark.parametrize(("width", "k", "c"), [(1, 1, 1e-8), (1e-4, 400, 3.4e3)])
def test_a_weak_reaction_keeps_its_level(entry, width, k, c):
    case = build(1, square(48), held=None)
    V = case.f.function_space
    V.mesh.geometry.x[:] *= width
    case.k.x.array[:], case.c.value = k, c
    case.f.interpolate(lambda x: 300 * c + 100 * k / width**2 * (x[0] / width - 0.5))
    A, b = system_of(case)
    s = V.tabulate_dof_coordinates()[:, 0] / width - 0.5
    assert np.allclose(solved(ksp_for(entry, A, V), b), 300 + 12.5 * s - 50 * s**3 / 3, atol=0.1)


@every_entry
@pytest.mark.parametrize(("k", "unit"), [(1e-25, 1.0), (1e-15, 1e7), (1e15, 1e-20)])
def test_no_answer_depends_on_the_units(entry, k, unit):
    case, V, A, b = poisson()
    exact = unit * by_lu(A, b)
    case.k.x.array[:] = k
    case.f.x.array[:] *= k * unit
    case.g.x.array[:] *= unit
    A, b = system_of(case)
    ksp = ksp_for(entry, A, V)
    assert apart(solved(ksp, b), exact) < 1e-5 and is_multilevel(ksp)


@every_entry
@pytest.mark.parametrize("in_divergence_form", [False, True])
def test_null_vectors_need_not_be_constant_or_alike(entry, in_divergence_form):
    V = fem.functionspace(square(), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
    A = assembled(fem.form((inner(grad(u), grad(v)) + 5 * u.dx(0) * v) * dx))
    constant = PETSc.NullSpace().create(True, comm=A.comm)
    (exact, b), right = A.createVecs(), np.ones(len(x))
    if in_divergence_form:
        A = A.transpose(PETSc.Mat())
        # With its first row replaced, the matrix gives the null vector that is 1 there.
        (pinned := A.copy()).zeroRows([0])
        b.array[0] = 1
        exact.array[:] = right = by_lu(pinned, b)
        A.setTransposeNullSpace(constant)
    A.setNullSpace(null_space(exact) if in_divergence_form else constant)
    exact.array[:] = np.cos(np.pi * x) - right * (right @ np.cos(np.pi * x)) / (right @ right)
    A.mult(exact, b)
    assert apart(solved(ksp_for(entry, A, V), b), exact.array_r) < 1e-6


@every_entry
def test_a_load_that_has_no_solution_is_not_passed_over(entry):
    case = build(1, held=None)
    case.f.x.array[:] = 1
    A, b = system_of(case)
    ksp = ksp_for(entry, A, case.f.function_space)
    with pytest.warns(nps.AccuracyWarning, match="singular.*null space"):
        ksp.solve(b, b.duplicate())
    assert ksp.getConvergedReason() < 0


@every_entry
@pytest.mark.parametrize("penalty", [1e20, 1e30])
def test_a_body_that_is_held_by_a_penalty(entry, penalty):
    V = fem.functionspace(square(40), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    held, power = fem.Function(fem.functionspace(V.mesh, ("DG", 0))), fem.Constant(V.mesh, 1.0)
    held.interpolate(lambda x: penalty * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2))
    F = (inner(grad(u), grad(v)) + held * (u - 300) * v) * dx + (u - 300) * v * ufl.ds
    a, L = fem.form(list(ufl.system(F - power * (1 + ufl.sin(5 * x[0] + 3 * x[1])) * v * dx)))
    ksp = ksp_for(entry, A := assembled(a), V)
    for power.value in (1.0, 1.1):
        b = load(L, a)
        assert apart(solved(ksp, b), by_lu(A, b)) < 2e-4


@every_entry
def test_a_penalty_may_be_raised_after_the_first_solve(entry):
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    for penalty in (1.0, 1e20):
        case = build(1, h=penalty)
        case.g.interpolate(lambda x: 3 + 0.1 * x[0])
        A, b = system_of(case)
        ksp.setOperators(A)
        if penalty == 1:
            choose(entry, ksp, case.f.function_space)
        assert apart(solved(ksp, b), by_lu(A, b)) < 1e-5


@every_entry
def test_a_tight_rtol_resolves_a_far_tail(entry):
    case = build(1, square(96))
    V = case.f.function_space
    case.k.x.array[:], case.c.value, case.f.x.array[:], case.g.x.array[:] = 0.03**2, 1, 0, 1
    A, b = system_of(case)
    u = solved(ksp_for(entry, A, V, ksp_rtol=1e-15), b)
    tail = u[np.isclose(V.tabulate_dof_coordinates()[:, 0], 0.75)]
    assert np.median(tail) == pytest.approx(1.2e-11, rel=0.05)
    assert tail == pytest.approx(by_lu(A, b)[np.isin(u, tail)], rel=0.01, abs=0)


@every_entry
def test_a_negative_reaction_that_leaves_the_matrix_definite_needs_no_factors(entry):
    case = build(1, dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 12, 12, 12))
    case.k.interpolate(lambda x: np.where(x[1] > 0.5, 1000.0, 1.0))
    case.c.value = -0.01
    A, b = system_of(case)
    ksp = ksp_for(entry, A, case.f.function_space)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6 and is_multilevel(ksp)


@every_entry
@pytest.mark.parametrize("c", [-30.0, -3000.0])
def test_an_indefinite_matrix(entry, c):
    case, V, _, _ = poisson()
    case.c.value = c
    A, b = system_of(case)
    assert apart(solved(ksp_for(entry, A, V), b), by_lu(A, b)) < 1e-6


@every_entry
def test_strong_convection_goes_to_lu_and_the_view_says_why(entry):
    case, V, A, b = poisson()
    ksp = ksp_for(entry, A, V)
    solved(ksp, b)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = fem.form((1e-3 * inner(grad(u), grad(v)) + u.dx(0) * v) * dx)
    ksp.setOperators(B := assembled(flow, case.problem.bcs))
    assert apart(solved(ksp, b), by_lu(B, b)) < 1e-8
    assert "LU" in view_of(ksp) and "convection" in view_of(ksp)
    ksp.setOperators(A)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6 and is_multilevel(ksp)


@every_entry
@pytest.mark.parametrize("cell", ["prism", "hexahedron", "interval"])
def test_other_cells(entry, cell):
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 800)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 9, 9, 9, dolfinx.mesh.CellType[cell])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, on_left), V)]
    A, b = system(inner(grad(u), grad(v)) * dx, v * dx, bcs)
    found = solved(ksp := ksp_for(entry, A, V), b)
    assert apart(found, by_lu(A, b)) < 1e-6 and apart(found, x - x**2 / 2) < 0.02
    assert "fits no" not in view_of(ksp)


@every_entry
def test_a_mesh_may_move(entry):
    case = build(1)
    case.f.x.array[:], V = 1, case.f.function_space
    choose(entry, case.problem.solver, V)
    for peak in (0.5, 2.0):
        assert case.problem.solve().x.array.max() == pytest.approx(peak, rel=1e-3)
        V.mesh.geometry.x[:, 0] *= 2


@every_entry
def test_conditions_may_change_and_keep_their_columns(entry):
    case, V, A, b = poisson()
    case.c.value, ksp = 1.0, ksp_for(entry, A, V)
    solved(ksp, b)
    for level in (None, 0.9, 0.7):
        A, b = system_of(case, bcs=[])
        if level:
            rows = fem.locate_dofs_geometrical(V, lambda x, level=level: wavy(x) > level)
            A.zeroRows(rows, diag=-3.0)
            b.array[rows] = 1
        ksp.setOperators(A)
        for transposed in (False, True):
            assert apart(solved(ksp, b, transposed), by_lu(A, b, transposed)) < 1e-5
        assert is_multilevel(ksp)


@every_entry
def test_inactive_cells_that_are_kept_as_identity_rows(entry):
    case, V, _, _ = poisson(40)
    ksp = choose(entry, PETSc.KSP().create(PETSc.COMM_SELF), V)
    for height in (0.5, 0.8):
        case.k.interpolate(lambda x, height=height: 1.0 * (x[1] < height))
        A, b = system_of(case)
        inactive = np.flatnonzero(A.getDiagonal().array_r == 0).astype(np.int32)
        A.zeroRowsColumns(inactive)
        ksp.setOperators(A)
        assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6 and is_multilevel(ksp)


@every_entry
@pytest.mark.parametrize("method", ["vinewtonrsls", "vinewtonssls"])
def test_a_snes_with_bounds(entry, method):
    V = fem.functionspace(square(26), ("Lagrange", 1))
    u, v, lower, upper = fem.Function(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    lower.x.array[:], upper.x.array[:] = -0.25, 10
    problem = NonlinearProblem(
        (inner(grad(u), grad(v)) + 2 * v) * dx,
        u,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, on_left), V)],
        petsc_options_prefix=f"bounds_{entry}_",
        petsc_options={"snes_type": method, "snes_max_it": 200, "snes_linesearch_type": "basic"},
    )
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    choose(entry, problem.solver.getKSP(), V)
    problem.solve()
    # The membrane meets the floor at x = ½, with no slope.
    x = np.minimum(V.tabulate_dof_coordinates()[:, 0], 0.5)
    assert problem.solver.getConvergedReason() > 0 and np.allclose(u.x.array, x * x - x, atol=1e-3)


@every_entry
def test_a_mixed_space_with_one_field(entry):
    element = basix.ufl.element("Lagrange", "triangle", 1)
    V = fem.functionspace(square(), basix.ufl.mixed_element([element]))
    (u,), (v,), x = ufl.TrialFunctions(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(V.mesh)
    A, b = system((inner(grad(u), grad(v)) + u * v) * dx, x[0] * v * dx)
    assert apart(solved(ksp := ksp_for(entry, A, V), b), by_lu(A, b)) < 1e-5
    assert is_multilevel(ksp) and "fits no" not in view_of(ksp)


@every_entry
def test_extra_unknowns_for_electrodes(entry):
    case = build(1, held=None)
    V, inside = case.f.function_space, owned_rows(system_of(case)[0])
    x, n = V.tabulate_dof_coordinates().round(12), inside.shape[0]
    # Each of three electrodes touches a piece of the boundary through a contact conductance.
    touches = np.array([x[:, 0] == 0, x[:, 0] == 1, (x[:, 1] == 0) & (abs(x[:, 0] - 0.5) < 0.2)])
    electrode, node = np.nonzero(touches)
    links = np.arange(len(node))
    drop = sparse.csr_array(
        (np.repeat([1.0, -1.0], len(node)), (np.r_[links, links], np.r_[node, n + electrode]))
    )
    whole = sparse.block_diag([inside, np.diag([0.0, 0.0, 1.0])]) + drop.T @ drop
    A = petsc_matrix(MPI.COMM_SELF, sparse.csr_array(whole), n + 3)
    (b := A.createVecLeft()).array[n : n + 2] = 1, -0.5
    assert apart(solved(ksp := ksp_for(entry, A, V), b), by_lu(A, b)) < 1e-6
    assert "algebraic" in view_of(ksp) and ("fits no" in view_of(ksp)) == (entry != "PC")


@every_entry
def test_periodic_constraints(entry):
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    V = fem.functionspace(square(), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] % 1 == 0), V)]
    periodic = dolfinx_mpc.MultiPointConstraint(V)
    periodic.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]], bcs
    )
    periodic.finalize()
    lu = {"ksp_type": "preonly", "pc_type": "lu"}
    problem = dolfinx_mpc.LinearProblem(
        inner(grad(u), grad(v)) * dx, x[0] * v * dx, periodic, bcs=bcs, petsc_options=lu
    )
    exact = problem.solve().x.array.copy()
    choose(entry, problem.solver, V)
    assert apart(problem.solve().x.array, exact) < 1e-6 and is_multilevel(problem.solver)


@every_entry
def test_a_shell_matrix_with_an_assembled_one_to_precondition_with(entry):
    case, V, P, b = poisson()
    case.c.value = -10.0
    A, _ = system_of(case)

    class Product:
        def mult(self, _, x, y):
            A.mult(x, y)

    shell = PETSc.Mat().createPython(A.getSizes(), Product(), comm=A.comm)
    ksp = ksp_for(entry, shell, V, P)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6 and ksp.rtol == 1e-8
    ksp.setOperators(A, P)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6
    assert ksp.getType() == ("python" if entry == "attach" else "gmres")
    ksp.setOperators(shell, shell)
    with pytest.warns(nps.AccuracyWarning, match="cannot be read"), pytest.raises(PETSc.Error):
        solved(ksp, b)


@every_entry
@pytest.mark.parametrize("places", [[(100, 900)], [(100, 900), (900, 500), (500, 100)]])
def test_entries_whose_mirror_images_are_not_stored(entry, places):
    _, V, A, b = poisson()
    added = sparse.csr_array((np.full(len(places), -0.5), tuple(np.transpose(places))), A.size)
    B = petsc_matrix(MPI.COMM_WORLD, owned_rows(A) + added, A.size[0])
    assert apart(solved(ksp := ksp_for(entry, B, V), b), by_lu(B, b)) < 1e-6
    assert apart(solved(ksp, b, transposed=True), by_lu(B, b, transposed=True)) < 1e-6


@every_entry
@pytest.mark.parametrize("kind", ["baij", "sbaij", "nest", "negated", "rows scaled", "diagonal"])
def test_other_forms_of_one_system(entry, kind):
    _, V, A, b = poisson()
    exact, B, factors = by_lu(A, b), A.copy(), b.duplicate()
    factors.array[:] = -1 if kind == "negated" else np.exp(np.sin(np.arange(b.size)))
    if kind in ("baij", "sbaij"):
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        B = A.convert(kind, PETSc.Mat())
    elif kind == "nest":
        halves = [
            PETSc.IS().createStride(n, first, comm=A.comm) for n, first in ((500, 0), (589, 500))
        ]
        blocks = [[A.createSubMatrix(rows, columns) for columns in halves] for rows in halves]
        B = PETSc.Mat().createNest(blocks, comm=A.comm)
    elif kind == "diagonal":
        B.zeroEntries(), B.setDiagonal(factors)
        exact = b.array_r / factors.array_r
    else:
        B.diagonalScale(L=factors)
        b.pointwiseMult(b, factors)
    assert apart(solved(ksp := ksp_for(entry, B, V), b), exact) < 1e-6
    assert is_multilevel(ksp) or kind in ("rows scaled", "diagonal")
    B.scale(2.0)
    assert apart(solved(ksp, b), exact / 2) < 1e-6


@every_entry
def test_a_matrix_that_is_not_finite_fails_and_a_later_one_does_not(entry):
    _, V, A, b = poisson()
    ksp, spoilt = ksp_for(entry, A, V), A.copy()
    spoilt.setValue(7, 7, np.nan), spoilt.assemble()
    ksp.setOperators(spoilt)
    with pytest.warns(nps.AccuracyWarning, match="matrix is NaN"):
        ksp.solve(b, b.duplicate())
    assert ksp.getConvergedReason() < 0
    ksp.setOperators(A)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6
