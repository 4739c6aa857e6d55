"""Selecting cells and facets, refining, and solving with what was selected."""

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh.samples import (
    centroids,
    corners,
    measure,
    read_quietly,
    side,
    sizes,
    square,
    write_heated_square,
    write_msh,
)
from scipy.spatial.transform import Rotation
from support import shared_file

import npsolver_fenics as nps
from npsolver_fenics.mesh import describe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def heated(tmp_path_factory):
    return nps.read_mesh(write_heated_square(tmp_path_factory.mktemp("mesh") / "heated.msh"))


def test_overlapping_groups_are_kept_whole(heated):
    assert describe(heated).cells == 512
    assert sizes(heated.cell_groups) == {"a": 256, "b": 256, "heater": 256}
    assert sizes(heated.facet_groups) == {"left": 16, "right": 16, "both": 32, "middle": 16}
    x = centroids(heated.mesh)[:, 0]
    assert np.array_equal(heated.cells("heater"), np.flatnonzero(abs(x - 0.5) < 0.25))
    assert np.array_equal(heated.facets("both"), np.union1d(*map(heated.facets, ["xmin", "xmax"])))
    assert (corners(heated.mesh, 1, heated.facets("middle"))[..., 0] == 0.5).all()
    assert heated.cells("a").dtype == heated.facets("left").dtype == np.int32


def test_outflow_of_a_heater_across_two_materials(heated):
    space = dolfinx.fem.functionspace(heated.mesh, ("DG", 0))
    k, f = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
    k.x.array[heated.cells("a")], k.x.array[heated.cells("b")] = 1, 4
    f.x.array[heated.cells("heater")] = 1
    bcs = [nps.Dirichlet(heated.facets("both"), 0.0)]
    problem = nps.PoissonProblem(heated.mesh, f, bcs=bcs, coefficient=k)
    problem.solve()
    left, right = (problem.outflow(heated.facets(name)) for name in ("left", "right"))
    assert (left, right) == pytest.approx((11 / 80, 29 / 80), rel=5e-3)
    assert left + right == pytest.approx(0.5, abs=1e-8)


def test_a_mesh_with_no_groups_is_solved_by_position(tmp_path):
    points, cells = square()
    data = nps.read_mesh(write_msh(tmp_path / "bare.msh", points, {None: cells}))
    facts = describe(data)
    assert (facts.cells, facts.boundary_facets, facts.extent) == (512, 64, ((0, 1), (0, 1)))
    assert facts.cell_groups == facts.facet_groups == facts.notes == ()
    bcs = [nps.Dirichlet(data.facets("xmin"), 0.0), nps.Dirichlet(lambda x: x[0] > 0.999, 1.0)]
    u = nps.PoissonProblem(data.mesh, 0.0, bcs=bcs).solve()
    assert u.x.array == pytest.approx(centroids(data.mesh)[:, 0], abs=1e-8)


@pytest.mark.parametrize("selector", ["Left", 99, "99", "zmin", "heater", ""])
def test_a_selector_that_matches_nothing_lists_what_exists(heated, selector):
    with pytest.raises(ValueError, match=f"{selector}'? matches no facets.*'left'.*'right'.*ymax"):
        heated.facets(selector)


def test_a_position_that_matches_nothing_is_refused(heated):
    beyond = nps.Dirichlet(lambda x: np.isclose(x[0], 1.001), 0.0)
    with pytest.raises(ValueError, match=r"matched no facets.*Facet groups: .*'left'.*'right'"):
        nps.PoissonProblem(heated.mesh, 1.0, bcs=[beyond])


def test_a_group_of_the_other_kind_is_pointed_out(heated):
    with pytest.raises(ValueError, match=r"no cells: it is a group of facets.*'heater' \(tag 3\)"):
        heated.cells("left")


def test_names_win_over_tags_and_positions(tmp_path):
    points, cells = square(2)
    groups = {"xmin": side(2, 1), "1": side(2, 0), "all": side(2, 0.5), None: cells}
    data = nps.read_mesh(write_msh(tmp_path / "names.msh", points, groups))
    for selector, x in [("xmin", 1), ("1", 0), (1, 1), ("2", 0), (np.int32(3), 0.5), ("all", 0.5)]:
        assert np.unique(corners(data.mesh, 1, data.facets(selector))[..., 0]) == [x]


def test_positions_tell_a_thin_layer_from_the_side(tmp_path):
    points, cells = square(2)
    points[points[:, 0] == 0.5, 0] = 1e-8
    data = nps.read_mesh(write_msh(tmp_path / "layer.msh", points, {None: cells}))
    assert len(data.facets("xmin")) == 2


@pytest.mark.parametrize("place", [lambda x: x[:, [0, 2, 1]], lambda x: x + np.array([0, 0, 5])])
def test_a_square_in_another_plane_keeps_its_shape(tmp_path, place):
    points, cells = square()
    data = nps.read_mesh(write_msh(tmp_path / "plane.msh", place(points), {None: cells}))
    assert np.array_equal(np.unique(data.mesh.geometry.x, axis=0), np.unique(place(points), axis=0))
    assert measure(data.mesh) == pytest.approx(1)
    bcs = [nps.Dirichlet(data.facets("xmin"), 1.0), nps.Robin(data.facets("xmax"), 2.0, 0.0)]
    u = nps.PoissonProblem(data.mesh, 0.0, bcs=bcs).solve()
    assert u.x.array == pytest.approx(1 - 2 * centroids(data.mesh)[:, 0] / 3, abs=1e-8)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32), exponent=st.integers(-9, 9), distance=st.floats(0, 1e5))
def test_groups_survive_renumbering_and_rigid_motion(tmp_path_factory, seed, exponent, distance):
    random, scale = np.random.default_rng(seed), 10.0**exponent
    points, cells = square(4)
    points = scale * (Rotation.random(None, random).apply(points) + distance * random.random(3))
    number = random.permutation(len(points))
    lines = np.vstack([side(4, 0.5), side(4, 0)])
    blocks = {"triangle": number[cells], "line": number[lines]}
    blocks = {kind: random.permuted(rows, axis=1) for kind, rows in blocks.items()}
    tags = {"tags": [np.arange(32) % 2, np.repeat([1, 2], 4)]}
    path = tmp_path_factory.getbasetemp() / "moved.vtu"
    meshio.write_points_cells(path, points[np.argsort(number)], blocks, cell_data=tags)
    data = nps.read_mesh(path)
    assert measure(data.mesh, 2, data.cells(1)) / scale**2 == pytest.approx(0.5)
    assert measure(data.mesh, 1, data.facets("all")) / scale == pytest.approx(4)
    assert [(group.size, group.interior) for group in data.facet_groups] == [(4, 4), (4, 0)]
    middle = corners(data.mesh, 1, data.facets(1)).mean(axis=(0, 1))
    assert (middle - points.mean(axis=0)) / scale == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "name",
    ["gridap_pentagon_mesh.msh", "mfem_unstructured-quad-square.msh", "mfem_nested_cubes.msh"],
)
def test_refinement_keeps_every_group_in_its_place(name):
    coarse = read_quietly(shared_file(f"meshes/{name}"))
    fine, dim = coarse.refine(2), coarse.mesh.topology.dim
    assert describe(fine).boundary_facets == 4 ** (dim - 1) * describe(coarse).boundary_facets
    for kind, d in [("cells", dim), ("facets", dim - 1)]:
        for group in fine.cell_groups if d == dim else fine.facet_groups:
            before, after = (getattr(data, kind)(group.tag) for data in (coarse, fine))
            assert group.size == len(after) == 4**d * len(before)
            assert measure(fine.mesh, d, after) == pytest.approx(measure(coarse.mesh, d, before))
            centre = corners(coarse.mesh, d, before).mean(axis=(0, 1))
            assert corners(fine.mesh, d, after).mean(axis=(0, 1)) == pytest.approx(centre)


def test_refinement_follows_moved_points(tmp_path):
    data = nps.read_mesh(write_heated_square(tmp_path / "millimetres.msh", 4))
    data.mesh.geometry.x[:] *= 1e-3
    assert measure(data.refine().mesh) == pytest.approx(1e-6)
    with pytest.raises(ValueError, match="0 or more"):
        data.refine(-1)
