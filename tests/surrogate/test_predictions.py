"""Predictions, estimates and converged solves, against each problem's own solver.

Bounds under 0.3% are at most twice the measured error, and the untrained control misses them.
"""

import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from petsc4py import PETSc
from small_problems import build, error_of, on_left, square, wavy

import npsolver_fenics as nps
from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.adapters import discretise
from npsolver_fenics.basis.choice import basis_maker
from npsolver_fenics.basis.inference import Network
from npsolver_fenics.multilevel.compiled import operator
from npsolver_fenics.surrogate import relative_error

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")
every_degree = pytest.mark.parametrize("degree", [0, 1, 2])


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (calls.append(1), original(*a, **k))[1])
    return calls


@every_degree
def test_a_prediction_follows_the_data_and_redoes_only_what_they_touch(degree, monkeypatch):
    case = build(degree)
    fast = nps.Surrogate(case.problem)
    passes = calls_of(monkeypatch, Network, "conditioned")
    projections = calls_of(monkeypatch, operator, "coarse_correction")
    assert fast.predict() is case.problem.u
    assert 1e-6 < error_of(fast.predict, case.problem) < 0.001

    case.f.interpolate(lambda x: np.cos(6 * x[1]) - x[0])
    assert error_of(fast.predict, case.problem) < 0.001
    case.g.interpolate(lambda x: 300 + np.sin(3 * x[1]))
    assert error_of(fast.predict, case.problem) < 0.01
    assert not projections

    case.g.x.array[:] = 1
    case.k.interpolate(lambda x: 3 + x[0])
    case.c.value = 1e-3
    assert error_of(fast.predict, case.problem) < 0.001
    assert (len(passes), len(projections)) == (0, 1)


def test_new_conditions_and_a_moved_mesh_are_noticed():
    case = build(1)
    problem, space = case.problem, case.f.function_space
    fast = nps.Surrogate(problem)
    problem.bcs = [
        fem.dirichletbc(2.0, fem.locate_dofs_geometrical(space, lambda x: x[1] > 0.999), space)
    ]
    assert error_of(fast.predict, problem) < 0.0005
    space.mesh.geometry.x[:, 0] *= 3
    assert error_of(fast.predict, problem) < 0.001


@every_degree
@pytest.mark.parametrize("kind", ["dirichlet", "robin", "stiff robin", "jump", "helmholtz"])
def test_estimate_and_converged_solve(degree, kind):
    case = build(degree, h={"robin": 0.5, "stiff robin": 1e4}.get(kind, 0.0))
    case.g.interpolate(lambda x: 300 * (kind != "helmholtz") + 0.1 * np.sin(3 * x[1]))
    if kind == "jump":
        case.k.interpolate(lambda x: np.where(np.hypot(x[0] - 0.6, x[1] - 0.5) < 0.25, 100.0, 1.0))
    case.c.value = -7.0 * (kind == "helmholtz")  # Between the two lowest eigenvalues.
    fast = nps.Surrogate(case.problem)
    error = error_of(fast.predict, case.problem)
    assert error < 0.03
    assert fast.estimate_error() == pytest.approx(error, rel=0.1)
    assert error_of(lambda: fast.solve(rtol=1e-10), case.problem) < 1e-6
    assert fast.residual <= 1e-10
    assert 0 < fast.iterations < 30


@every_degree
def test_pure_neumann(degree):
    case = build(degree, held=None)
    case.f.interpolate(lambda x: np.cos(np.pi * x[0]))
    fast = nps.Surrogate(case.problem)
    exact = np.cos(np.pi * case.f.function_space.tabulate_dof_coordinates()[:, 0]) / np.pi**2
    assert relative_error(case.problem, fast.predict().x.array, exact) < 0.01
    assert relative_error(case.problem, fast.solve().x.array, exact) < 0.003
    case.f.x.array[:] = 1
    with pytest.raises(ValueError, match="no steady solution"):
        fast.predict()


def test_a_floating_piece_beside_a_held_one():
    whole = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 1]], [72, 24])
    cells = np.arange(2 * 72 * 24, dtype=np.int32)
    apart = np.abs(dolfinx.mesh.compute_midpoints(whole, 2, cells)[:, 0] - 1.5) > 0.5
    problem = nps.PoissonProblem(
        dolfinx.mesh.create_submesh(whole, 2, cells[apart])[0],
        lambda x: np.cos(np.pi * x[0]),
        bcs=[nps.Dirichlet(lambda x: x[0] < 1e-9, 0.0)],
    )
    fast = nps.Surrogate(problem)
    assert error_of(fast.predict, problem) < 0.0015
    assert error_of(fast.solve, problem) < 1e-7


def test_a_single_pinned_unknown_and_a_held_interior_line():
    for held in (lambda x: np.hypot(x[0], x[1]) < 1e-9, lambda x: np.isclose(x[0], 0.5)):
        case = build(1, held=held)
        case.f.interpolate(lambda x: np.cos(np.pi * x[0]))
        fast = nps.Surrogate(case.problem)
        assert error_of(fast.predict, case.problem) < 0.002


def test_a_thin_barrier_gets_a_basis_that_follows_it():
    case = build(0, square(48))
    assert nps.Surrogate(case.problem).sweeps == 0
    case.k.interpolate(lambda x: np.where(np.abs(x[0] - 0.5) < 1 / 48, 0.01, 1.0))
    fast = nps.Surrogate(case.problem)
    assert fast.sweeps > 0
    assert error_of(fast.predict, case.problem) < 0.002


def test_a_poor_basis_warns_and_names_the_remedy():
    case = build(0)
    with pytest.warns(nps.AccuracyWarning, match=r"self-check.*solve\(rtol.*more modes"):
        fast = nps.Surrogate(case.problem, modes=2)
    with pytest.warns(nps.AccuracyWarning, match="this prediction") as caught:
        assert error_of(fast.predict, case.problem) > 0.05
    assert caught[0].filename.endswith("small_problems.py")
    assert error_of(fast.solve, case.problem) < 1e-6


def test_no_large_error_goes_unwarned_as_sources_get_finer():
    case = build(0, square(96))
    fast, found = nps.Surrogate(case.problem, modes=150), []
    for waves in (2, 6, 10, 14, 18, 24, 32, 48):
        case.f.interpolate(lambda x, n=waves: np.cos(n * np.pi * x[0]) * np.cos(n * np.pi * x[1]))
        with warnings.catch_warnings(record=True, action="always") as caught:
            found.append((error_of(fast.predict, case.problem), bool(caught)))
    assert any(error > 0.1 for error, _ in found) and any(error < 0.04 for error, _ in found)
    assert all(warned for error, warned in found if error > 0.06)
    assert not any(warned for error, warned in found if error < 0.04)


@pytest.mark.parametrize(("side", "k", "centre"), [(0.2, 1.0, 0.00294685), (1.0, 1e6, 7.36714e-8)])
def test_any_size_and_coefficient(side, k, centre):
    mesh = square(48)
    mesh.geometry.x[:, :2] = 0.5 + side * (mesh.geometry.x[:, :2] - 0.5)
    problem = nps.PoissonProblem(
        mesh, 1.0, bcs=[nps.Dirichlet(lambda x: x[0] == x[0], 0.0)], coefficient=k
    )
    fast = nps.Surrogate(problem)
    assert fast.predict().x.array.max() == pytest.approx(centre, rel=0.005)
    assert error_of(fast.solve, problem) < 1e-8


@pytest.mark.parametrize(
    ("side", "corner", "k", "level"),
    [(100, (500_000, 6_100_000), 1.0, 0.0), (1e-6, (0, 0), 1e-9, 300.0)],
)
def test_units_and_offsets(side, corner, k, level):
    """u = level + 4 s (1 − s), whose mean is level + 2/3."""
    mesh = square(16)
    mesh.geometry.x[:, :2] = corner + side * mesh.geometry.x[:, :2]
    ends = nps.Dirichlet(lambda x: np.abs((x[0] - corner[0]) / side - 0.5) > 0.4999, level)
    problem = nps.PoissonProblem(mesh, 8 * k / side**2, bcs=[ends], coefficient=k)
    fast = nps.Surrogate(problem)
    assert fast.predict().x.array.mean() - level == pytest.approx(2 / 3, rel=0.01)
    assert error_of(fast.predict, problem) < 0.0017


@every_degree
def test_constant_data_give_a_constant_and_no_warning(degree):
    case = build(degree)
    case.f.x.array[:], case.g.x.array[:] = 0, 300
    fast = nps.Surrogate(case.problem)
    assert np.allclose(fast.predict().x.array, 300, rtol=1e-9)
    assert np.allclose(fast.solve().x.array, 300, rtol=1e-11)
    case.g.x.array[:] = 0
    assert not fast.predict().x.array.any()
    assert fast.estimate_error() == 0


@every_degree
@pytest.mark.parametrize("cells", [1, 3])
def test_tiny_meshes(degree, cells):
    warnings.simplefilter("ignore", nps.AccuracyWarning)
    problem = build(degree, square(cells)).problem
    fast = nps.Surrogate(problem)
    assert fast.estimate_error() == pytest.approx(
        error_of(fast.predict, problem), rel=0.1, abs=1e-6
    )
    assert error_of(fast.solve, problem) < 1e-8


@pytest.mark.parametrize("degree", [0, 1])
def test_quadrilaterals_hexahedra_and_a_tilted_plane(degree):
    flat, kinds = square(32), dolfinx.mesh.CellType
    tilted = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF,
        cell_nodes(flat).astype(np.int64),
        basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)),
        flat.geometry.x[:, [0, 1, 1]],
    )
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 14, 14, 14, kinds.hexahedron)
    for mesh in (square(40, cell_type=kinds.quadrilateral), cube, tilted):
        problem = build(degree, mesh).problem
        assert error_of(nps.Surrogate(problem).predict, problem) < 0.001


def test_modes_is_the_size_of_the_basis():
    problem = build(0).problem
    fast = nps.Surrogate(problem, modes=100)
    assert fast.modes == 100
    assert fast.basis.getSize() == (2048, 100)
    assert nps.Surrogate(problem, modes=5000).modes == 204


@pytest.mark.parametrize("degree", [0, 1])
def test_the_cycle_preconditions_a_ksp_of_the_users(degree):
    case = build(degree)
    case.g.interpolate(wavy)
    problem = case.problem
    reference, fast = problem.solve().x.array.copy(), nps.Surrogate(problem)
    ksp, x = PETSc.KSP().create(MPI.COMM_SELF), problem.A.createVecRight()
    ksp.setOperators(problem.A)
    ksp.setType("cg" if degree else "gmres")
    ksp.setTolerances(rtol=1e-10)
    fast.precondition(ksp)
    ksp.solve(problem.b, x)
    assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() < 20
    assert relative_error(problem, x.array, reference) < 1e-8


@pytest.mark.parametrize("degree", [0, 1])
def test_the_cycle_preconditions_the_problems_own_solver(degree):
    case, twin = build(degree), build(degree)
    fast, solver = nps.Surrogate(case.problem), case.problem.solver
    if degree:
        with pytest.raises(ValueError, match="preonly"):
            fast.precondition(solver)
        solver.setType("cg")
        solver.setTolerances(rtol=1e-10)
    fast.precondition(solver)
    for k in (1.0, 50.0):
        for each in (case, twin):
            each.k.interpolate(lambda x, k=k: 1 + k * x[0])
        assert np.allclose(case.problem.solve().x.array, twin.problem.solve().x.array, atol=1e-9)
        assert solver.getIterationNumber() < 25
        assert solver.getPC().getType() == "python"


def test_a_solve_that_cannot_converge_raises_and_leaves_u():
    case = build(0, square(8, cell_type=dolfinx.mesh.CellType.quadrilateral), held=None)
    case.f.interpolate(wavy)
    case.c.value = -((16 * np.sin(np.pi / 16)) ** 2)  # An eigenvalue of the five-point stencil.
    with warnings.catch_warnings(action="ignore"):
        fast = nps.Surrogate(case.problem)
    case.problem.u.x.array[:] = 7
    with pytest.raises(nps.ConvergenceError, match="did not converge"):
        fast.solve()
    assert (case.problem.u.x.array == 7).all()


@pytest.mark.parametrize(("rise", "is_round"), [(15, True), (1000, False)])
def test_one_steep_row_in_a_large_mesh_is_no_second_material(rise, is_round):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 288, 288, CellType.quadrilateral)
    c = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    # The magnitudes in a row of the five-point stencil sum to 8.
    c.x.array[30_000] = 8 * (rise - 1) * 288**2
    problem = nps.PoissonProblem(mesh, 1.0, bcs=[nps.Dirichlet(on_left, 0.0)], reaction=c)
    maker = basis_maker(None, dimension=2, use="one pass")
    assert maker._suits_bumps(discretise(problem).equations) == is_round
