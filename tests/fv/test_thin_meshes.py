"""Thin walls, slivers and split prisms, where the mixed scheme takes over."""

import gmsh
import numpy as np
import pytest
from dolfinx import fem
from fv.meshes import (
    arrays,
    at,
    box,
    everywhere,
    from_arrays,
    mean,
    scattered,
    solved,
    squeezed,
    warped,
)
from numpy.testing import assert_allclose
from pytest import approx

import npsolver_fenics as nps
from npsolver_fenics import AccuracyWarning, Dirichlet, Neumann, PoissonProblem, Robin
from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.fv import solver

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")
ROOT = [Dirichlet(at(0), 0.0)]


def meshed(build, size):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        tags, points, _ = gmsh.model.mesh.getNodes()
        used, cells = np.unique(gmsh.model.mesh.getElementsByType(4)[1], return_inverse=True)
    finally:
        gmsh.finalize()
    points = points.reshape(-1, 3)[tags.argsort()[np.searchsorted(np.sort(tags), used)]]
    return from_arrays(cells.reshape(-1, 4), points, "tetrahedron")


def pipe(wall, size):
    def build(occ):
        outer, bore = ([(3, occ.addCylinder(0, 0, 0, 1, 0, 0, r))] for r in (0.3, 0.3 - wall))
        occ.cut(outer, bore)

    return meshed(build, size)


def plate(thickness):
    return meshed(lambda occ: occ.addBox(0, 0, 0, 1, 1, thickness), 0.1)


def split_prisms(thickness, layers=3):
    triangles, base = arrays(warped(box(n=8)))
    triangles, count = np.sort(triangles), len(base)
    points = [np.c_[base, np.full(count, z)] for z in np.linspace(0, 1, layers + 1)]
    prisms = np.vstack([np.c_[triangles, triangles + count] + i * count for i in range(layers)])
    cells = np.vstack([prisms[:, i : i + 4] for i in range(3)])
    return squeezed((cells, np.vstack(points)), thickness)


def flattened(mesh, thickness):
    mesh.geometry.x[:, 1] *= thickness
    return mesh


THIN = {
    "pipe": lambda: pipe(0.015, 0.15),
    "thinner pipe": lambda: pipe(0.005, 0.1),
    "plate": lambda: plate(1e-3),
    "foil": lambda: plate(1e-6),
    "prisms": lambda: split_prisms(1e-3),
    "strip": lambda: squeezed(arrays(warped(box())), 1e-3),
    "quadrilaterals": lambda: flattened(warped(box("quadrilateral")), 1e-3),
    "hexahedra": lambda: flattened(warped(box("hexahedron", 8)), 1e-3),
    "grid": lambda: squeezed(arrays(box()), 1e-5),
}


@pytest.mark.parametrize("name", THIN)
def test_conduction_along_a_thin_wall(name):
    problem = PoissonProblem(THIN[name](), 1.0, bcs=ROOT)
    x, u = solved(problem)
    assert problem.scheme == "mixed" and not problem.system.cell_centred
    # The flat facets of a pipe pinch its wall, so its own solution is not quite x - x²/2.
    tolerance = 0.025 if "pipe" in name else 0.01 if name == "hexahedra" else 2e-3
    assert_allclose(u, x[0] - x[0] ** 2 / 2, rtol=0, atol=tolerance / 2)
    assert (mean(problem, u), u.max()) == approx((1 / 3, 1 / 2), rel=tolerance)
    assert problem.outflow(at(0)) == approx(problem.system.volumes.sum(), rel=1e-6)


@pytest.mark.parametrize("name, tolerance", [("prisms", 0.06), ("strip", 0.01)])
def test_conduction_across_a_thin_wall_with_an_uneven_source(name, tolerance):
    mesh, t = THIN[name](), 1e-3
    z = mesh.geometry.dim - 1

    def exact(x):
        return np.cos(np.pi * x[0]) * x[z] * (t - x[z]) / 2

    def source(x):
        return np.cos(np.pi * x[0]) + np.pi**2 * exact(x)

    bcs = [Dirichlet(at(0, z), 0.0), Dirichlet(at(t, z), 0.0)]
    x, u = solved(PoissonProblem(mesh, source, bcs=bcs))
    assert_allclose(u, exact(x), rtol=0, atol=tolerance * t**2 / 8)


@pytest.mark.parametrize("name, t", [("prisms", 1e-3), ("grid", 1e-5)])
@pytest.mark.parametrize("biot", [np.inf, 1.0])
def test_heater_on_part_of_a_thin_wall_that_is_cooled_below(name, t, biot):
    mesh = THIN[name]()
    z = mesh.geometry.dim - 1
    sink = Dirichlet(at(0, z), 5.0) if biot == np.inf else Robin(at(0, z), biot / t, 5.0)
    x, u = solved(PoissonProblem(mesh, lambda x: (x[0] < 0.5) / t**2, bcs=[sink]))
    height, away = x[z] / t, np.abs(x[0] - 0.5) > 0.3
    expected = (x[0] < 0.5) * (height - height**2 / 2 + 1 / biot)
    assert_allclose(u[away] - 5, expected[away], atol=0.05 * expected.max())
    assert np.abs(u - 5 - expected).max() < 0.6 * expected.max()


def test_the_surrogate_is_right_on_a_thin_wall_and_says_what_answered():
    problem = PoissonProblem(THIN["pipe"](), 1.0, bcs=ROOT)
    with pytest.warns(UserWarning, match="reference solver answers"):
        fast = nps.Surrogate(problem)
    u = fast.predict().x.array
    assert (mean(problem, u), u.max()) == approx((1 / 3, 1 / 2), rel=0.025)
    assert "mixed scheme" in fast.method


def test_cooling_fin():
    t, m = 1e-3, 3.0
    faces = [Robin(at(z, axis=2), m**2 * t / 2, 20.0) for z in (0, t)]
    problem = PoissonProblem(plate(t), 0.0, bcs=[Dirichlet(at(0), 21.0), *faces])
    x, u = solved(problem)
    assert_allclose(u - 20, np.cosh(m * (1 - x[0])) / np.cosh(m), atol=5e-3)
    assert problem.outflow(at(0)) == approx(-t * m * np.tanh(m), rel=5e-3)


def test_sound_meshes_and_stretched_grids_stay_cell_centred():
    grids = (squeezed(arrays(box(cell, 4)), 0.02) for cell in ("triangle", "tetrahedron"))
    for mesh in (plate(0.1), warped(box()), *grids):
        problem = PoissonProblem(mesh, 1.0, bcs=ROOT)
        assert problem.scheme == "cell-centred" and problem.system.cell_centred


def test_two_materials_in_a_wall_that_is_safe_for_one():
    mesh = pipe(0.03, 0.15)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1.0
    plain = PoissonProblem(mesh, 1.0, bcs=ROOT, coefficient=k)
    k.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 100.0))
    with pytest.warns(AccuracyWarning, match="wrong field"):
        plain.system.update()
    problem = PoissonProblem(mesh, 1.0, bcs=ROOT, coefficient=k)
    assert (plain.scheme, problem.scheme) == ("cell-centred", "mixed")
    # The materials meet along facets, within half a cell of x = 0.5.
    assert solved(problem)[1].max() == approx(3 / 8 + 1 / 800, rel=0.05)


def test_insisting_on_the_cell_centred_scheme_gets_a_warning():
    with pytest.warns(AccuracyWarning, match="wrong field"):
        assert PoissonProblem(THIN["strip"](), 0.0, scheme="cell-centred").system.cell_centred


@pytest.mark.parametrize("seed", range(16))
def test_random_bad_mesh_keeps_within_the_bounds_of_analysis(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    mesh = squeezed(scattered(dim, 100 * dim - 100, rng), 10 ** rng.uniform(-4, 0))
    problem = PoissonProblem(mesh, 1.0, bcs=ROOT)
    x, u = solved(problem)
    # The flux 1 - x is linear, so the mixed scheme gives the cell means of x - x²/2. They lie
    # below the value at the centroid by half the cell's variance in x.
    corners = mesh.geometry.x[cell_nodes(mesh), 0]
    assert problem.scheme == "mixed"
    assert_allclose(u, x[0] - x[0] ** 2 / 2 - corners.var(axis=1) / (2 * dim + 4), atol=2e-3)

    # Whatever k is, the conductance lies between those of cells in series and in parallel.
    k = 10 ** rng.uniform(-1, 1, len(u))
    problem = PoissonProblem(mesh, 0.0, bcs=[*ROOT, Dirichlet(at(1), 1.0)], coefficient=lambda x: k)
    _, u = solved(problem)
    conductance = problem.outflow(at(0)) / problem.system.volumes.sum()
    assert 1 / mean(problem, 1 / k) < conductance < mean(problem, k)
    assert problem.outflow(at(1)) == approx(-problem.outflow(at(0)), rel=1e-5)
    assert u.min() > -0.05 and u.max() < 1.05


@pytest.mark.parametrize("cell, n", [("triangle", 8), ("tetrahedron", 4)])
def test_cells_that_are_all_but_flat(cell, n):
    rng, (cells, start) = np.random.default_rng(0), arrays(warped(box(cell, n)))

    def volumes(points):
        return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])

    for vertex in np.flatnonzero((np.abs(start - 0.5) < 0.4).all(axis=1))[:12]:
        # Move the vertex until one of its cells has 1e-11 of its volume left.
        move = np.zeros_like(start)
        move[vertex] = rng.normal(size=start.shape[1])
        points = start + move * (1 - 1e-11) / (1 - volumes(start + move) / volumes(start)).max()
        x, u = solved(PoissonProblem(from_arrays(cells, points, cell), 1, bcs=ROOT, scheme="mixed"))
        assert_allclose(u, x[0] - x[0] ** 2 / 2, atol=0.5 / n**2)


def test_insulated_thin_wall_gets_zero_mean():
    bcs = [Neumann(at(0), 1.0), Neumann(at(1), -1.0)]
    problem = PoissonProblem(plate(1e-3), 0.0, bcs=bcs)
    x, u = solved(problem)
    assert_allclose(u, 0.5 - x[0], atol=1e-7)
    assert problem.outflow(at(0)) == approx(-1e-3, rel=1e-12)
    assert problem.outflow(at(0, axis=2)) == 0


def test_thin_wall_follows_its_data():
    mesh = THIN["strip"]()
    k, c = fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.0)
    bcs = [Dirichlet(at(0), 0.0), Dirichlet(at(1), 1.0)]
    problem = PoissonProblem(mesh, 0.0, bcs=bcs, coefficient=k, reaction=c)
    for k.value, c.value, shape in [(1, 0, np.positive), (2, 32, np.sinh), (4, -64, np.sin)]:
        x, u = solved(problem)
        assert_allclose(u, shape(4 * x[0]) / shape(4), atol=0.01)


def test_outflow_of_any_field_on_a_thin_wall():
    problem = PoissonProblem(THIN["strip"](), 0.0, bcs=[Dirichlet(everywhere, lambda x: 2 * x[0])])
    problem.u.x.array[:] = 2 * problem.system.centroids[:, 0]
    assert [problem.outflow(at(x)) for x in (0, 0.5, 1)] == approx([2e-3, -2e-3, -2e-3])
    assert problem.imbalance() < 1e-9


def test_uniform_field_raises_no_alarm():
    problem = PoissonProblem(THIN["strip"](), 0.0, bcs=[Dirichlet(at(0), 300.0)])
    assert_allclose(solved(problem)[1], 300, rtol=1e-14)
    assert abs(problem.outflow(at(0))) < 1e-20


def test_large_solids_use_multigrid_and_factorise_if_that_fails(monkeypatch):
    monkeypatch.setattr(solver, "_is_cheap_to_factorise", lambda system: False)
    for mesh, multigrid in [(box("tetrahedron", 4), True), (plate(1e-4), False)]:
        problem = PoissonProblem(mesh, 1.0, bcs=ROOT, scheme="mixed")
        assert mean(problem, solved(problem)[1]) == approx(1 / 3, rel=1e-4)
        assert (problem.solver.getPC().getType() == "gamg") == multigrid


def two_phases(mesh, **options):
    k = 1e3 ** np.random.default_rng(0).integers(2, size=len(arrays(mesh)[0]))
    bcs = [*ROOT, Dirichlet(at(1), 1.0)]
    return PoissonProblem(mesh, 0.0, bcs=bcs, coefficient=lambda x: k, **options)


def test_stretched_tetrahedra_take_a_jump_in_k_only_between_layers():
    mesh = squeezed(arrays(box("tetrahedron", 5)), 0.1)
    layers = PoissonProblem(mesh, 1.0, bcs=ROOT, coefficient=lambda x: 1e3 ** (x[2] > 0.04))
    grains = two_phases(mesh)
    assert (layers.scheme, grains.scheme) == ("cell-centred", "mixed")
    assert np.abs(solved(grains)[1] - 0.5).max() < 0.51


def test_a_field_that_breaks_the_maximum_principle_gets_a_warning():
    mesh = squeezed(arrays(box("tetrahedron", 5)), 0.1)
    with pytest.warns(AccuracyWarning, match="wrong field"):
        problem = two_phases(mesh, scheme="cell-centred")
    with pytest.warns(AccuracyWarning, match="cannot lie (above 1|below 0):"):
        problem.solve()
