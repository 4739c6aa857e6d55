"""The discretisation: stencil, exactness and order."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from fv.meshes import CELLS, arrays, at, box, everywhere, from_arrays, mean, solved, warped
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.spatial.transform import Rotation
from support import shared_file

from npsolver_fenics import Dirichlet, Neumann, PoissonProblem, Robin, read_mesh


def sparse(matrix):
    return csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)


def linear(x):
    return 1 + 2 * x[0] + 3 * x[1] - x[2]


def test_notched_grid_gives_the_five_point_stencil():
    n, h = 8, 1 / 8
    cells, points = arrays(box("quadrilateral", n))
    corner = (np.abs(points[cells].mean(axis=1) - 0.5) > 0.25).all(axis=1)
    used, cells = np.unique(cells[~corner], return_inverse=True)
    mesh = from_arrays(cells, points[used], "quadrilateral")
    bcs = [Dirichlet(at(0), 3.0), Dirichlet(at(1, axis=1), -1.0), Neumann(at(1), 2.0)]
    problem = PoissonProblem(mesh, lambda x: x[0], bcs=bcs)

    row_of = {(int(x / h), int(y / h)): i for i, (x, y, _) in enumerate(problem.system.centroids)}
    A, b = np.zeros((len(row_of),) * 2), np.zeros(len(row_of))
    for (i, j), row in row_of.items():
        b[row] = h**2 * (i + 0.5) * h
        for beside in [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]:
            if beside in row_of:
                A[row, row] += 1
                A[row, row_of[beside]] = -1
            elif beside[0] == -1 or beside[1] == n:
                A[row, row] += 2
                b[row] += 2 * (3.0 if beside[0] == -1 else -1.0)
            elif beside[0] == n:
                b[row] += 2.0 * h
    assert len(row_of) == 48
    assert_allclose(sparse(problem.A).toarray(), A, rtol=0, atol=1e-12)
    assert_allclose(problem.b.array_r, b, rtol=0, atol=1e-12)


@pytest.mark.parametrize("cell, width", [("quadrilateral", 5), ("hexahedron", 7)])
def test_graded_rotated_boxes_need_no_correction(cell, width):
    mesh = box(cell, 5)
    turn = Rotation.from_rotvec([0, 0, 0.4] if width == 5 else [0.3, 0.2, 0.4])
    mesh.geometry.x[:] = turn.apply(mesh.geometry.x**2)
    problem = PoissonProblem(
        mesh, 1.0, bcs=[Robin(everywhere, 2.0, 1.0)], coefficient=lambda x: 2 + x[0]
    )
    A = sparse(problem.A)
    assert problem.A is problem.system.T
    assert (A != A.T).nnz == 0
    assert np.diff(A.indptr).max() == width
    assert (A.data != 0).all()


def test_equilateral_triangles_need_no_correction_but_right_ones_do():
    mesh = box(n=4)
    assert (system := PoissonProblem(mesh, 0.0).system).A is not system.T
    assert (sparse(system.T) != sparse(system.T).T).nnz == 0
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ [[1, 0], [-0.5, 0.75**0.5]]
    problem = PoissonProblem(mesh, 0.0, bcs=[Dirichlet(everywhere, linear)])
    x, u = solved(problem)
    assert problem.A is problem.system.T
    assert_allclose(u, linear(x), atol=1e-8)


def test_linear_field_on_sheared_triangles():
    mesh = box()
    mesh.geometry.x[:, 0] += mesh.geometry.x[:, 1]
    x, u = solved(PoissonProblem(mesh, 0.0, bcs=[Dirichlet(everywhere, linear)]))
    assert_allclose(u, linear(x), atol=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "gridap_elasticFlag.msh",
        "gridap_pentagon_mesh.msh",
        "gridapgmsh_plane.msh",
        "mfem_nested_cubes.msh",
        "mfem_quad_append_raw_compress.vtu",
        "mfem_unstructured-hex-cube.msh",
        "mfem_unstructured-quad-square.msh",
        "mshio_test_2.2_bin.msh",
        "sfepy_abaqus_tet.inp",
        "sfepy_two_rectangles.mesh",
        "skfem_annulus.msh",
        "skfem_cuubat.msh",
        "skfem_ex28.msh",
        "skfem_mixedtriquad.msh",
        "skfem_quadratic_sphere_tet.msh",
        "skfem_quadratic_tri.msh",
        "thetis_mesh_rhineRofi_test.msh",
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_linear_field_on_real_meshes(name):
    mesh = read_mesh(shared_file(f"meshes/{name}")).mesh
    size = np.ptp(mesh.geometry.x, axis=0).max()
    problem = PoissonProblem(mesh, 0.0, bcs=[Dirichlet(everywhere, lambda x: linear(x / size))])
    x, u = solved(problem)
    assert_allclose(u, linear(x / size), rtol=0, atol=1e-8)
    assert (problem.A.getDiagonal().array_r > 0).all()


@pytest.mark.parametrize("cell", CELLS)
def test_second_order_with_every_term_and_condition(cell):
    def exact(x):
        return np.sin(2 * x[0] + x[1] - x[2])

    def slope(x):
        return np.cos(2 * x[0] + x[1] - x[2])

    def k(x):
        return 1 + x[0]

    flat = cell in ("triangle", "quadrilateral")
    bcs = [
        Neumann(at(1), lambda x: 2 * k(x) * slope(x)),
        Robin(at(1, axis=1), 3.0, lambda x: exact(x) + k(x) * slope(x) / 3),
        Dirichlet(at(0), exact),
        Dirichlet(at(0, axis=1), exact),
        *([] if flat else [Dirichlet(at(0, axis=2), exact), Dirichlet(at(1, axis=2), exact)]),
    ]

    def source(x):
        return ((5 if flat else 6) * k(x) + 2) * exact(x) - 2 * slope(x)

    errors = []
    for n in (16, 32) if flat else (8, 16):
        problem = PoissonProblem(warped(box(cell, n)), source, bcs=bcs, coefficient=k, reaction=2)
        x, u = solved(problem)
        errors.append(np.sqrt(mean(problem, (u - exact(x)) ** 2)))
    assert np.log2(errors[0] / errors[1]) > 1.8
    assert errors[1] < 2e-3


def test_square_tends_to_the_series_solution():
    errors = []
    for n in (16, 32, 64):
        problem = PoissonProblem(box(n=n), 1.0, bcs=[Dirichlet(everywhere, 0.0)])
        _, u = solved(problem)
        errors.append(np.abs([u.max() - 0.0736714, mean(problem, u) - 0.0351443]))
    assert (np.divide(errors[:-1], errors[1:]) > 3.3).all()
    assert errors[-1].max() < 3e-5


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("contrast", [1e3, 1e9])
def test_jump_in_k_is_exact(cell, contrast):
    mesh = warped(box(cell, 16 if cell == "triangle" else 6))
    problem = PoissonProblem(
        mesh,
        0.0,
        bcs=[Dirichlet(at(0), 0.0), Dirichlet(at(1), 1.0)],
        coefficient=lambda x: np.where(x[0] < 0.5, 1, contrast),
    )
    x, u = solved(problem)
    interface = contrast / (1 + contrast)
    assert_allclose(u, np.interp(x[0], [0, 0.5, 1], [0, interface, 1]), rtol=0, atol=1e-8)
    assert problem.outflow(at(0)) == pytest.approx(2 * interface, abs=1e-8)
    assert problem.outflow(at(0.5)) == pytest.approx(-2 * interface, abs=1e-8)


def test_jump_in_k_is_exact_with_flow_along_it():
    def exact(x):
        return 2 * x[1] + (x[0] - 0.5) / k(x)

    def k(x):
        return np.where(x[0] < 0.5, 1.0, 1000.0)

    x, u = solved(
        PoissonProblem(warped(box()), 0, bcs=[Dirichlet(everywhere, exact)], coefficient=k)
    )
    assert_allclose(u, exact(x), rtol=0, atol=1e-8)


@pytest.mark.parametrize("cell", CELLS)
def test_thin_plate(cell):
    mesh = warped(box(cell, 24 if cell in ("triangle", "quadrilateral") else 8))
    mesh.geometry.x[:, 1] *= 1e-3
    bcs = [Dirichlet(at(0, axis=1), 0.0), Dirichlet(at(1e-3, axis=1), 0.0)]
    x, u = solved(PoissonProblem(mesh, 8e6, bcs=bcs))
    assert_allclose(u, 4e3 * x[1] * (1 - 1e3 * x[1]), atol=0.05)


@pytest.mark.parametrize("turn", [[np.pi / 2, 0, 0], [0, 0, 0], [0.7, 0, 0]])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_flat_mesh_in_any_plane(cell, turn):
    cells, points = arrays(box(cell))
    points = Rotation.from_rotvec(turn).apply(np.column_stack([points, np.full(len(points), 5)]))
    bcs = [Dirichlet(at(0), 1.0), Robin(at(1), 2.0, 0.0)]
    problem = PoissonProblem(from_arrays(cells, points, cell), 0.0, bcs=bcs)
    x, u = solved(problem)
    assert problem.system.volumes.sum() == pytest.approx(1)
    assert_allclose(u, 1 - 2 * x[0] / 3, atol=1e-8)


def test_folded_sheet_is_solved_as_if_unfolded():
    cells, flat = arrays(warped(box()))
    folded = np.column_stack([np.minimum(flat[:, 0], 0.5), flat[:, 1], (flat[:, 0] - 0.5).clip(0)])

    def exact(x):
        return 2 * (x[0] + x[2]) + x[1]

    x, u = solved(PoissonProblem(from_arrays(cells, folded), 0, bcs=[Dirichlet(everywhere, exact)]))
    assert_allclose(u, exact(x), atol=1e-8)


def test_sphere_tends_to_a_spherical_harmonic():
    errors = []
    for n in (8, 16):
        cube = box("tetrahedron", n)
        facets = dolfinx.mesh.locate_entities_boundary(cube, 2, everywhere)
        sphere = dolfinx.mesh.create_submesh(cube, 2, facets)[0]
        points = sphere.geometry.x
        points[:] = np.tan((points - 0.5) * np.pi / 2)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        problem = PoissonProblem(sphere, lambda x: 2 * x[2])
        x, u = solved(problem)
        errors.append(np.sqrt(mean(problem, (u - x[2]) ** 2)))
    assert errors[0] / errors[1] > 3.3
    assert errors[1] < 3e-3


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_second_order_cells_keep_their_curved_shape(cell):
    space = dolfinx.fem.functionspace(box(cell, 4), ("Lagrange", 2))
    points = space.tabulate_dof_coordinates()[:, : len(basix.geometry(basix.CellType[cell])) - 1]
    points[:, 0] += 0.3 * points[:, 1] ** 2 + 0.2 * points[:, 0] * points[:, -1] ** 2
    mesh = from_arrays(space.dofmap.list, points, cell, degree=2)
    problem = PoissonProblem(mesh, 0.0, bcs=[Dirichlet(everywhere, linear)])
    x, u = solved(problem)
    volume = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(mesh, degree=3)))
    assert problem.system.volumes.sum() == pytest.approx(volume, rel=1e-12)
    assert_allclose(u, linear(x), atol=1e-8)


def test_interval():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 9)
    mesh.geometry.x[:] **= 2
    problem = PoissonProblem(mesh, 0.0, bcs=[Dirichlet(at(0), 1.0), Robin(at(1), 2.0, 0.0)])
    x, u = solved(problem)
    assert_allclose(u, 1 - 2 * x[0] / 3, atol=1e-8)
    assert problem.outflow(at(1)) == pytest.approx(2 / 3)
