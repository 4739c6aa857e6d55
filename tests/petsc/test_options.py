"""`options` and `PC`: what they choose, where they may be used, and what they keep alive."""

import gc
import json
import weakref
from itertools import product

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from dolfinx.mesh import create_unit_cube
from petsc4py import PETSc
from petsc_entries import BARE, apart, by_lu, ksp_for, set_options, solved, view_of
from small_problems import DIRECT, build, elliptic, on_left, square, wavy
from time_loops import assembled, load, newton, nothing
from ufl import dx, grad, inner

import npsolver_fenics as nps
from npsolver_fenics.linalg.rows import LocalRows, owned_rows
from npsolver_fenics.multilevel.preconditioner import TwoLevel
from npsolver_fenics.petsc.unknowns import _lagrange_size, find_unknowns

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def poisson(cells=32, level=0.0):
    case = build(1, square(cells))
    case.g.interpolate(lambda x: level + 0.1 * wavy(x))
    problem = case.problem
    A, b = assembled(problem.a, problem.bcs), load(problem.L, problem.a, problem.bcs)
    return case.f.function_space, A, b


def rows_of(A):
    return LocalRows(MPI.COMM_SELF, owned_rows(A), A.getSize()[0])


def with_options(A, options):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    return set_options(ksp, options)


def test_they_are_a_plain_dict_with_a_prefix():
    mesh = square(2)
    options = nps.options(mesh, rtol=1e-6)
    assert json.loads(json.dumps(options)) == options == nps.options(mesh, rtol=1e-6)
    assert options["ksp_rtol"] == 1e-6 and options["pc_python_type"] == "npsolver_fenics.PC"
    assert nps.options(mesh, rtol=1e-6, prefix="p_") == {f"p_{k}": v for k, v in options.items()}


@pytest.mark.parametrize(
    ("given", "model", "basis"),
    [
        ("mesh", None, "learned"),
        ("space", None, "learned"),
        ("space", "general-2d", "learned"),
        ("mesh", "untrained", "untrained"),
        ("mesh", "algebraic", "algebraic"),
        ("nothing", None, "algebraic"),
        ("another mesh", None, "algebraic"),
    ],
)
def test_the_basis_follows_what_is_given(given, model, basis):
    V, A, b = poisson()
    where = {"mesh": V.mesh, "space": V, "nothing": None, "another mesh": square(16)}[given]
    ksp = with_options(A, nps.options(where, model=model))
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-7 and ksp.getIterationNumber() < 12
    assert f"{basis} basis" in view_of(ksp) and "single precision" in view_of(ksp)


@pytest.mark.parametrize(
    "element", [("Lagrange", 1), ("Lagrange", 2), ("Lagrange", 3), ("DG", 1), ("DG", 2)]
)
def test_a_scalar_space_is_found_on_its_mesh(element):
    problem = elliptic(element, {1: 16, 2: 12, 3: 10}[element[1]])
    V, rows = problem.u.function_space, rows_of(assembled(problem.a, problem.bcs))
    assert np.allclose(find_unknowns(V.mesh, rows, 1).points(), V.tabulate_dof_coordinates())


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_the_sizes_of_spaces_are_known_without_making_them(cell):
    kind = dolfinx.mesh.CellType[cell]
    mesh = (
        square(2, cell_type=kind)
        if cell[0] == "q"
        else create_unit_cube(MPI.COMM_SELF, 2, 1, 1, kind)
    )
    assert _lagrange_size(mesh, 2, False) == 0
    for degree, family in product((1, 2, 3), ("Lagrange", "DG")):
        size = fem.functionspace(mesh, (family, degree)).dofmap.index_map.size_global
        assert _lagrange_size(mesh, degree, family == "DG") == size


@pytest.mark.parametrize("arrangement", ["blocked", "mixed"])
@pytest.mark.parametrize("block_size", [1, 2])
def test_fields_are_found_in_either_arrangement(arrangement, block_size):
    scalar = basix.ufl.element("Lagrange", "triangle", 2)
    blocked, mixed = basix.ufl.blocked_element(scalar, (2,)), basix.ufl.mixed_element(2 * [scalar])
    V = fem.functionspace(square(8), blocked if arrangement == "blocked" else mixed)
    rows = rows_of(assembled(fem.form(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)))
    unknowns, u = find_unknowns(V.mesh, rows, block_size), fem.Function(V)
    for field in (0, 1):
        u.sub(field).interpolate(lambda x, field=field: 10 * field + x[0] + 3 * x[1])
    assert np.allclose(u.x.array, 10 * unknowns.fields + unknowns.points() @ [1, 3, 0])


def test_a_space_of_the_right_size_but_another_numbering_is_not_taken():
    mesh = square(16)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    rows = rows_of(poisson()[1])
    assert rows.size == V.dofmap.index_map.size_local and find_unknowns(V, rows, 1) is None


def test_an_offset_costs_only_its_own_digits():
    V, A, b = poisson(level=300.0)
    assert apart(solved(ksp_for("options", A, V), b), by_lu(A, b)) < 1e-4


def test_a_small_matrix_is_factorised():
    V, A, b = poisson(20)
    ksp = ksp_for("options", A, V)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-12 and ksp.getIterationNumber() == 1
    assert "LU" in view_of(ksp) and "small" in view_of(ksp)


@pytest.mark.parametrize("kept_columns", [False, True])
def test_the_preconditioner_is_a_fixed_linear_map_with_a_transpose(kept_columns):
    V, A, b = poisson()
    if kept_columns:
        A.zeroRows(np.arange(500, 520, dtype=np.int32))
    solved(ksp := ksp_for("options", A, V), b)
    x, y, z = (b.duplicate() for _ in range(3))
    x.setRandom(), y.array.__setitem__(slice(None), np.cos(np.arange(b.size)))

    def image(apply, r):
        apply(r, z)
        return z.array_r.copy()

    M, transpose = ksp.getPC().apply, ksp.getPC().applyTranspose
    assert apart(image(M, x + 3 * y), image(M, x) + 3 * image(M, y)) < 1e-12
    assert y.array_r @ image(M, x) == pytest.approx(x.array_r @ image(transpose, y), rel=1e-10)
    assert (apart(image(M, y), image(transpose, y)) < 1e-12) != kept_columns


@pytest.mark.parametrize("method", ["cg", "gmres", "minres", "bcgs", "richardson", "fgmres"])
def test_any_krylov_method_may_be_merged_in(method):
    V, A, b = poisson()
    ksp = ksp_for("options", A, V, ksp_type=method, ksp_rtol=1e-12)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-10 and ksp.getType() == method
    assert ("single precision" in view_of(ksp)) == (method in ("richardson", "fgmres"))


def test_gmres_stands_in_for_fcg_while_the_matrix_needs_it():
    V, A, b = poisson()
    ksp = ksp_for("options", A, V, P=2 * A)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-7 and ksp.getType() == "gmres"
    assert "GMRES has replaced FCG" in view_of(ksp) and "single" not in view_of(ksp)
    ksp.setOperators(A, A)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-7 and ksp.getType() == "fcg"
    A.zeroRows(np.arange(500, 520, dtype=np.int32))
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-7 and ksp.getType() == "gmres"
    assert "modes" in view_of(ksp)


def test_lu_finishes_a_solve_on_which_the_cycle_stalls(monkeypatch):
    V, A, b = poisson()
    (ksp := ksp_for("options", A, V)).setUp()
    monkeypatch.setattr(TwoLevel, "apply", lambda self, r, *_: r)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-12 and ksp.max_it == 10000
    assert "LU" in view_of(ksp) and "did not solve" in view_of(ksp)


def test_a_guess_from_earlier_answers_may_be_merged_in():
    V, A, b = poisson()
    ksp, other = ksp_for("options", A, V, ksp_guess_type="fischer"), b.duplicate()
    other.setRandom()
    solved(ksp, b), solved(ksp, other)
    assert ksp.getIterationNumber() > 3
    assert apart(solved(ksp, b + other), by_lu(A, b + other)) < 1e-7
    assert ksp.getIterationNumber() <= 1


def test_a_solve_that_does_not_converge_warns():
    V, A, b = poisson()
    with pytest.warns(nps.AccuracyWarning, match="did not converge in 2 steps.*MAX_IT") as caught:
        ksp_for("options", A, V, ksp_max_it=2).solve(b, b.duplicate())
    assert caught[0].filename == __file__


def test_under_a_snes():
    V = fem.functionspace(square(), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    problem = NonlinearProblem(
        ((1 + u * u) * inner(grad(u), grad(v)) - 10 * v) * dx,
        u,
        bcs=[fem.dirichletbc(0.5, fem.locate_dofs_geometrical(V, on_left), V)],
        petsc_options_prefix="snes_",
        petsc_options=nps.options(V.mesh) | {"snes_rtol": 1e-10, "snes_stol": 0},
    )
    exact, steps = newton(V.mesh, nothing)
    assert apart(problem.solve().x.array, exact) < 1e-9
    assert problem.solver.getIterationNumber() == steps


def test_the_learned_basis_outlives_the_symmetry_of_the_first_jacobian():
    V = fem.functionspace(square(32), ("Lagrange", 1))
    u, v, w = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    J = fem.form(ufl.derivative(((1 + u) * inner(grad(u), grad(v)) + u * v) * dx, u, w))
    ksp = with_options(assembled(J, []), nps.options(V))
    for height in (0.0, 0.3):
        u.interpolate(lambda x, height=height: height * x[0] * x[1])
        ksp.setOperators(A := assembled(J, []))
        (exact := A.createVecRight()).setRandom()
        assert apart(solved(ksp, A * exact), exact.array) < 1e-7
        assert "on the learned basis" in view_of(ksp)
        assert A.isSymmetric(1e-12) == (height == 0)


def test_under_a_ts():
    V = fem.functionspace(square(), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
    M, K = (assembled(fem.form(a * dx)) for a in (inner(u, v), inner(grad(u), grad(v))))

    def residual(ts, t, u, rate, F):
        (M * rate + K * u).copy(F)

    def jacobian(ts, t, u, rate, shift, J, P):
        K.copy(P)
        P.axpy(shift, M)

    ts, state = PETSc.TS().create(M.comm), M.createVecRight()
    ts.setIFunction(residual, state.duplicate())
    ts.setIJacobian(jacobian, K.copy())
    steps = {"ts_type": "cn", "ts_max_time": 0.1, "ts_exact_final_time": "matchstep"}
    ts.setTimeStep(0.01)
    state.array[:] = np.cos(np.pi * x)
    set_options(ts, nps.options(V) | steps).solve(state)
    assert np.allclose(state.array_r, np.exp(-0.1 * np.pi**2) * np.cos(np.pi * x), atol=2e-3)
    assert "modes" in view_of(ts.getSNES().getKSP())


def test_in_the_blocks_of_a_fieldsplit():
    mesh = square(24)
    V, Q = (fem.functionspace(mesh, ("Lagrange", degree)) for degree in (1, 2))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    a = (inner(grad(u), grad(v)) + inner(grad(p), grad(q)) + (u - p) * (v - q) + u * v) * dx
    forms = ufl.extract_blocks(a), ufl.extract_blocks((x[0] * v + x[1] * q) * dx)
    split = {"ksp_type": "gmres", "ksp_rtol": 1e-9, "pc_type": "fieldsplit"}
    for name in "up":
        split |= nps.options(mesh, prefix=f"fieldsplit_{name}_{'up'.index(name)}_")
        split[f"fieldsplit_{name}_{'up'.index(name)}_ksp_type"] = "preonly"
    unknowns = [fem.Function(V, name="u"), fem.Function(Q, name="p")]
    problem = LinearProblem(
        *forms, u=unknowns, kind="nest", petsc_options_prefix="split_", petsc_options=split
    )
    exact = LinearProblem(*forms, petsc_options_prefix="whole_", petsc_options=DIRECT).solve()
    for found, expected in zip(problem.solve(), exact, strict=True):
        assert apart(found.x.array, expected.x.array) < 1e-5
    assert view_of(problem.solver).count("modes") == 2 and "fits no" not in view_of(problem.solver)


def test_options_keep_no_mesh_alive_and_outlive_their_space():
    V, A, b = poisson()
    mesh = V.mesh
    options = nps.options(fem.functionspace(mesh, ("Lagrange", 1)), model="untrained")
    gc.collect()
    solved(ksp := with_options(A, options), b)
    assert "untrained basis" in view_of(ksp)
    ksp.destroy()
    mesh, V = weakref.ref(mesh), None
    gc.collect()
    assert mesh() is None
    V, A, b = poisson()
    assert apart(solved(with_options(A, options), b), by_lu(A, b)) < 1e-7


def test_a_reused_preconditioner_still_gives_the_new_matrixs_answer():
    _, A, b = poisson()
    ksp = with_options(
        A, BARE | {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_reuse_preconditioner": 1}
    )
    solved(ksp, b)
    A.shift(0.01)
    assert apart(solved(ksp, b), by_lu(A, b)) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda V: {"where": fem.Function(V)}, r"pass its \.function_space"),
        (lambda V: {"rtol": 0}, "rtol must lie between"),
        (lambda V: {"rtol": "tight"}, "rtol must be a number"),
        (lambda V: {"model": "general-2d"}, "pass a mesh or a space"),
        (lambda V: {"where": V, "model": "general-3d"}, "3D"),
        (lambda V: {"prefix": None}, "prefix must be"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        nps.options(**arguments(fem.functionspace(square(2), ("Lagrange", 1))))
