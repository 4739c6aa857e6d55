"""Live models, scripts and the files that gmsh writes."""

import numpy as np
import pytest
from mesh.samples import corners, measure, sizes, write_heated_square

import npsolver_fenics as nps
from npsolver_fenics.mesh import describe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCRIPT = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, width, 1};
Physical Curve("left") = {4};
"""


def plate(gmsh, cell_groups=True):
    """Two unit squares side by side, 32 triangles each."""
    model = gmsh.model
    model.occ.fragment(*([(2, model.occ.addRectangle(x, 0, 0, 1, 1))] for x in (0, 1)))
    model.occ.synchronize()
    for _, curve in model.getEntities(1):
        model.mesh.setTransfiniteCurve(curve, 5)
    for _, surface in model.getEntities(2):
        model.mesh.setTransfiniteSurface(surface)
    model.addPhysicalGroup(1, [4], name="left")
    model.addPhysicalGroup(1, [4, 2], name="walls")
    if cell_groups:
        model.addPhysicalGroup(2, [1], name="first")
        model.addPhysicalGroup(2, [1, 2], name="whole")
    model.mesh.generate(2)


def box(gmsh, recombine=(True, False)):
    """A unit cube of 2 layers, extruded from two strips of quadrilaterals or triangles."""
    model = gmsh.model
    model.occ.fragment(*([(2, model.occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
    model.occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [2], recombine=True)
    model.occ.synchronize()
    for _, curve in model.getEntities(1):
        model.mesh.setTransfiniteCurve(curve, 3)
    for surface, quadrilaterals in enumerate(recombine, 1):
        model.mesh.setTransfiniteSurface(surface)
        if quadrilaterals:
            model.mesh.setRecombine(2, surface)
    model.addPhysicalGroup(2, [1, 2], name="floor")
    model.addPhysicalGroup(3, [1], name="half")
    model.mesh.generate(3)


def assert_is_plate(data):
    assert sizes(data.cell_groups) == {"first": 32, "whole": 64}
    assert [(g.name, g.size, g.interior) for g in data.facet_groups] == [
        ("left", 4, 0),
        ("walls", 8, 4),
    ]
    assert np.array_equal(data.facets("left"), data.facets("xmin"))
    assert measure(data.mesh) == pytest.approx(2)


def test_a_live_model(gmsh, capfd):
    plate(gmsh)
    assert_is_plate(nps.read_mesh(gmsh.model))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("version", "binary", "partitions"), [(2.2, 0, 3), (2.2, 1, 0), (4.1, 0, 0), (4.1, 1, 3)]
)
def test_each_file_format(gmsh, tmp_path, version, binary, partitions):
    plate(gmsh)
    if partitions:
        gmsh.model.mesh.partition(partitions)
    old = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(old, 7 * old[::-1] + 100)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(tmp_path / "plate.msh"))
    gmsh.finalize()
    assert_is_plate(nps.read_mesh(tmp_path / "plate.msh"))


@pytest.mark.parametrize("suffix", [".med", ".unv", ".inp"])
def test_other_formats_that_gmsh_writes(gmsh, tmp_path, suffix):
    plate(gmsh)
    gmsh.write(str(tmp_path / f"plate{suffix}"))
    data = nps.read_mesh(tmp_path / f"plate{suffix}")
    assert [len(data.cells(name)) for name in ("first", "whole")] == [32, 64]
    assert [len(data.facets(name)) for name in ("left", "walls")] == [4, 8]
    assert "left" in [group.name for group in data.facet_groups]


def test_reading_a_file_leaves_the_users_session_alone(gmsh, tmp_path):
    def state():
        options = ["General.Terminal", "General.BoundingBoxSize", "Mesh.SwitchElementTags"]
        numbers = [gmsh.option.getNumber(option) for option in options]
        return gmsh.model.list(), gmsh.model.getCurrent(), gmsh.model.getEntities(), numbers

    plate(gmsh)
    before = state()
    assert len(nps.read_mesh(write_heated_square(tmp_path / "other.msh", 4)).cells("a")) == 16
    assert state() == before


def test_groups_on_the_boundary_only(gmsh, tmp_path):
    plate(gmsh, cell_groups=False)
    assert describe(nps.read_mesh(gmsh.model)).cells == 64
    gmsh.write(str(tmp_path / "lines.msh"))
    gmsh.clear()
    box(gmsh)
    gmsh.model.removePhysicalGroups(gmsh.model.getPhysicalGroups(3))
    gmsh.write(str(tmp_path / "faces.msh"))
    gmsh.finalize()
    for name in ("lines.msh", "faces.msh"):
        with pytest.raises(ValueError, match=r"no (2D or )?3D cells.*Mesh\.SaveAll"):
            nps.read_mesh(tmp_path / name)


def test_a_part_that_gmsh_did_not_save_is_warned_of(gmsh, tmp_path):
    plate(gmsh, cell_groups=False)
    gmsh.model.addPhysicalGroup(2, [1])
    gmsh.write(str(tmp_path / "half.msh"))
    gmsh.finalize()
    with pytest.warns(UserWarning, match=r"surfaces \[2\] have no cells"):
        nps.read_mesh(tmp_path / "half.msh")


def test_groups_that_gmsh_lost_in_saving_are_warned_of(gmsh, tmp_path):
    plate(gmsh)
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.write(str(tmp_path / "plate.msh2"))
    with pytest.warns(UserWarning, match="names groups but puts no element in them"):
        nps.read_mesh(tmp_path / "plate.msh2")


def test_a_model_that_is_not_ready(gmsh):
    with pytest.raises(ValueError, match="generate"):
        nps.read_mesh(gmsh.model)
    gmsh.finalize()
    with pytest.raises(ValueError, match="not initialized"):
        nps.read_mesh(gmsh.model)


def test_hexahedra_are_kept_and_refined(gmsh):
    box(gmsh, recombine=(True, True))
    data = nps.read_mesh(gmsh.model).refine()
    facts = describe(data)
    assert (facts.cell_type, facts.cells, facts.vertices) == ("hexahedron", 128, 9 * 5 * 5)
    assert measure(data.mesh, 3, data.cells("half")) == pytest.approx(0.5)
    assert measure(data.mesh, 2, data.facets("floor")) == pytest.approx(1)
    assert (corners(data.mesh, 2, data.facets("floor"))[..., 2] == 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_mixed_solids_are_split_into_tetrahedra_that_match(gmsh, seed):
    box(gmsh)
    old = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(old, np.random.default_rng(seed).permutation(old))
    with pytest.warns(UserWarning, match="16 prisms and 8 hexahedra were split into 96 tetrahedra"):
        data = nps.read_mesh(gmsh.model)
    assert measure(data.mesh) == pytest.approx(1)
    assert measure(data.mesh, 3, data.cells("half")) == pytest.approx(0.5)
    assert measure(data.mesh, 2, data.facets("all")) == pytest.approx(6)
    assert np.array_equal(data.facets("floor"), data.facets("zmin"))


def test_pyramids_are_split(gmsh):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setRecombine(2, 1)
    # With smaller cells, gmsh 4.13 makes pyramids that overlap, and the reader refuses them.
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    gmsh.model.mesh.generate(3)
    with pytest.warns(UserWarning, match="pyramids were split"):
        mesh = (data := nps.read_mesh(gmsh.model)).mesh
    assert (measure(mesh), measure(mesh, 2, data.facets("all"))) == pytest.approx((1, 6))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_script_is_meshed_and_finds_its_includes(tmp_path, encoding):
    (tmp_path / "sizes.geo").write_text("width = 3; Mesh.ScalingFactor = 0.1;\n")
    (tmp_path / "plate.geo").write_text('Include "sizes.geo";' + SCRIPT, encoding)
    (tmp_path / "plate.geo.opt").write_text(f'Printf("ran") > "{tmp_path}/ran";\n')
    data = nps.read_mesh(tmp_path / "plate.geo")
    assert measure(data.mesh) == pytest.approx(0.03)
    assert np.array_equal(data.facets("left"), data.facets("xmin"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "message"), [(SCRIPT, "width"), ("width = 1;" + SCRIPT + "Exit;", "Exit")]
)
def test_a_faulty_script_is_reported(tmp_path, text, message):
    (tmp_path / "plate.geo").write_text(text)
    with pytest.raises(ValueError, match=rf"plate\.geo.*{message}"):
        nps.read_mesh(tmp_path / "plate.geo")


def test_no_other_file_is_run_as_a_script(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/ran";\n'
    for name in ("script.msh", "script.txt", "script", "script.unv", "square.msh.opt"):
        (tmp_path / name).write_text(script)
        with pytest.raises(ValueError, match=name):
            nps.read_mesh(tmp_path / name)
    assert describe(nps.read_mesh(write_heated_square(tmp_path / "square.msh", 4))).cells == 32
    assert not (tmp_path / "ran").exists()
