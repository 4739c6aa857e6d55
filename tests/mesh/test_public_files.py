"""Public files from other projects. The figures were counted with the gmsh API and meshio."""

import dolfinx
import numpy as np
import pytest
from mesh.samples import centroids, measure, read_quietly, sizes
from support import shared_file

import npsolver_fenics as nps
from npsolver_fenics.mesh import describe

FLAG = {"inlet": 19, "outlet": 9, "noSlip": 118, "fixed": 2, "cylinder": 19, "interface": 40}
PENTAGON = {"l1": 20, "l2": 20, "l3": 21, "l4": 21, "l5": 20, "b2": 21}
CUBES = dict.fromkeys(range(1, 7), 26) | dict.fromkeys(range(7, 13), 14)
RHINE = dict(enumerate([26, 4, 6, 52, 46, 1], 1))
# cells, boundary facets, cell groups, facet groups
COUNTS = {
    "skfem_annulus.msh": (98, 22, {"all": 98}, {"exter": 15, "inter": 7}),
    "skfem_cuubat.msh": (1391, 66 + 598, {"both": 1391}, {"interface": 66, "boundary": 66}),
    "skfem_ex28.msh": (1178, 104, {"fluid": 760, "solid": 418}, {}),
    "skfem_mixedtriquad.msh": (16 + 2 * 36, 22, {"domain": 88}, {"boundary": 22}),
    "skfem_quadratic_sphere_tet.msh": (722, 322, {}, {}),
    "skfem_quadratic_tri.msh": (119, 23, {}, {}),
    "gridap_pentagon_mesh.msh": (1694, 102, {"My surface": 1694}, PENTAGON),
    "gridap_elasticFlag.msh": (2231, 167, {"fluid": 2157, "solid": 74}, FLAG),
    "gridapgmsh_plane.msh": (8, 6, {"domain": 8}, {"boundary": 6}),
    "mfem_nested_cubes.msh": (520, 156, {1: 350, 2: 170}, CUBES),
    "mfem_unstructured-hex-cube.msh": (400, 252, {1: 400}, {}),
    "mfem_unstructured-quad-square.msh": (119, 40, {"Domain": 119}, {1: 10, 2: 10, 3: 10, 4: 10}),
    "thetis_mesh_rhineRofi_test.msh": (1635, 135, {7: 1635}, RHINE),
    "mshio_test_2.2_bin.msh": (2, 6, {}, {}),
    "sfepy_two_rectangles.mesh": (44, 32, {1: 24, 2: 20}, {}),
    # NS1 is the base: a square with a node in the middle of each side, so six triangles.
    "sfepy_abaqus_tet.inp": (14, 22, {"EB1": 14, "MAT1": 9, "MAT2": 5}, {"NS1": 6}),
    "mfem_quad_append_raw_compress.vtu": (9, 12, {}, {}),
}
MEASURES = {
    "skfem_ex28.msh": 30,
    "skfem_mixedtriquad.msh": 0.386444,
    "skfem_quadratic_sphere_tet.msh": 0.505397,
    "skfem_quadratic_tri.msh": 0.775666,
    "gridapgmsh_plane.msh": 5.656854,
    "mfem_unstructured-quad-square.msh": 1,
    "thetis_mesh_rhineRofi_test.msh": 5.53226e11,
    "mshio_test_2.2_bin.msh": 2,
    "sfepy_two_rectangles.mesh": 0.22,
    "mfem_quad_append_raw_compress.vtu": 9,
}
INTERIOR = {
    "skfem_cuubat.msh": {"interface"},
    "gridap_elasticFlag.msh": {"interface"},
    "mfem_nested_cubes.msh": set(range(7, 13)),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts_and_measure(name, capfd):
    data = read_quietly(shared_file(f"meshes/{name}"))
    facts = describe(data)
    cells, boundary, cell_groups, facet_groups = COUNTS[name]
    assert (facts.cells, facts.boundary_facets, len(data.facets("all"))) == (cells, *2 * [boundary])
    assert sizes(facts.cell_groups) == cell_groups
    assert sizes(facts.facet_groups) == facet_groups
    assert {key: len(data.cells(key)) for key in cell_groups} == cell_groups
    exterior = dolfinx.mesh.exterior_facet_indices(data.mesh.topology)
    for group, (key, size) in zip(
        facts.facet_groups, sizes(facts.facet_groups).items(), strict=True
    ):
        interior = size if key in INTERIOR.get(name, ()) else 0
        assert len(data.facets(key)) == size
        assert group.interior == len(np.setdiff1d(data.facets(key), exterior)) == interior
    if name in MEASURES:
        assert measure(data.mesh) == pytest.approx(MEASURES[name], rel=2e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("skfem_mixedtriquad.msh", "16 triangles and 36 quadrilaterals were split into 88"),
        ("skfem_quadratic_tri.msh", "straight-sided"),
        ("skfem_quadratic_sphere_tet.msh", "straight-sided"),
    ],
)
def test_changed_cells_are_warned_of(name, message):
    path = shared_file(f"meshes/{name}")
    with pytest.warns(UserWarning, match=message) as caught:
        data = nps.read_mesh(path)
    assert [str(warning.message) in data.notes for warning in caught] == [True]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("gridap_elasticFlag.msh", ["points", "'inlet'", "'outlet'", "'fixed'", "'interface'"]),
        ("sfepy_abaqus_tet.inp", ["'NS1' (size 8)", "'NS2' (size 1)"]),
        ("skfem_ex28.msh", ["'skfem:b:heated'"]),
    ],
)
def test_what_is_left_aside_is_named(name, words):
    notes = " ".join(nps.read_mesh(shared_file(f"meshes/{name}")).notes)
    assert [word for word in words if word not in notes] == []


@pytest.mark.parametrize("name", COUNTS)
def test_linear_field_is_exact(name):
    data = read_quietly(shared_file(f"meshes/{name}"))
    width = np.ptp(data.mesh.geometry.x, axis=0).max()

    def linear(x):
        return 1 + (2 * x[0] + 3 * x[1] - x[2]) / width

    problem = nps.PoissonProblem(data.mesh, 0.0, bcs=[nps.Dirichlet(data.facets("all"), linear)])
    assert problem.solve().x.array == pytest.approx(linear(centroids(data.mesh).T), abs=1e-6)
