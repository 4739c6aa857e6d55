from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from pytest import approx

from npsolver_fenics.cli import plots
from npsolver_fenics.cli.gather import gather
from npsolver_fenics.cli.views import view_of

LINEAR = "--method reference --dirichlet all=1+2*x+3*y"
CELLS = dolfinx.mesh.CellType


def snapshot(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_vtu_holds_each_value_on_its_cell(report):
    report(f"solve square.geo {LINEAR} --out u.vtu")
    saved = meshio.read("u.vtu")
    centroids = saved.points[saved.cells[0].data].mean(axis=1)
    assert saved.cell_data["u"][0] == approx(1 + centroids @ [2, 3, 0])


def test_xdmf_is_one_grid_in_double_precision_and_can_be_written_again(report, folder):
    report(f"solve square.geo {LINEAR} --out u.xdmf")
    report(f"solve square.geo {LINEAR} --out u.xdmf --refine 1")
    assert set(snapshot(folder)) == {"square.geo", "u.xdmf", "u.h5"}
    (grid,) = ElementTree.parse("u.xdmf").iter("Grid")
    item = grid.find("Attribute[@Name='u'][@Center='Cell']/DataItem")
    assert item.text.startswith("u.h5:") and item.get("Precision") == "8"
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, "u.xdmf", "r") as file:
        assert file.read_mesh().topology.index_map(2).size_global == 2048


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("--out mesh.xdmf", "input mesh"),
        ("--out link.xdmf", "input mesh"),
        ("--out first.xdmf", "input mesh"),
        ("--out mesh_facets.xdmf", "input mesh"),
        ("--out measurements.xdmf", "would replace measurements.h5"),
        ("--out square.geo", "must end in"),
        ("--out a:b.xdmf", "':'"),
        ("--plot absent/u.png", "no folder"),
    ],
)
def test_a_harmful_output_is_refused_before_solving(npsolver, report, folder, output, cause):
    report(f"solve square.geo {LINEAR} --out first.xdmf")
    for name in ("mesh.xdmf", "mesh_facets.xdmf"):
        (folder / name).write_text((folder / "first.xdmf").read_text())
    (folder / "link.xdmf").symlink_to("mesh.xdmf")
    (folder / "measurements.h5").write_text("precious")
    before = snapshot(folder)
    # This problem has no solution, so its own error would show if the check came later.
    result = npsolver(f"solve mesh.xdmf --method reference --source 1 {output}")
    assert result.status == 1 and cause in result.err
    assert snapshot(folder) == before


def test_a_failed_picture_leaves_the_earlier_results(npsolver, report, folder, monkeypatch):
    def fill_the_disk(*_):
        raise OSError("No space left on device")

    report(f"solve square.geo {LINEAR} --out u.xdmf")
    before = snapshot(folder)
    monkeypatch.setattr(plots, "draw", fill_the_disk)
    result = npsolver(f"solve square.geo {LINEAR} --refine 1 --out u.xdmf --plot u.png")
    assert result.status == 1 and "No space" in result.err
    assert snapshot(folder) == before


def gathered(mesh, fields=1):
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    return gather(mesh, [(i + 1.0) * np.arange(cells) for i in range(fields)])


def area(polygons):
    spokes = np.pad(polygons - polygons[:, :1], [(0, 0), (0, 0), (0, 3 - polygons.shape[2])])
    return np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=1).sum() / 2


@pytest.mark.parametrize("cell", [CELLS.triangle, CELLS.quadrilateral])
@pytest.mark.parametrize(
    ("height", "axes", "expected"),
    [(lambda x: 5, 2, 1), (lambda x: x, 2, 2**0.5), (lambda x: abs(x - 0.5), 3, 2**0.5)],
    ids=["level", "tilted", "folded"],
)
def test_a_surface_is_drawn_in_its_true_shape(cell, height, axes, expected):
    whole = gathered(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 3, cell))
    whole.points[:, 2] = height(whole.points[:, 0])
    view = view_of(whole)
    assert len(view.labels) == axes
    assert area(view.layers[0].polygons) == approx(expected)


@pytest.mark.parametrize("cell", [CELLS.tetrahedron, CELLS.hexahedron])
def test_a_solid_is_cut_across_its_thinnest_direction(cell):
    whole = gathered(dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0] * 3, [3, 2, 1]], [3] * 3, cell))
    surface, section = view_of(whole).layers
    level = section.polygons[0, 0, 2]
    assert section.polygons[..., 2] == approx(level)
    assert area(section.polygons) == approx(6)
    assert area(surface.polygons) == approx(6 + 10 * level)
    for layer in (surface, section):
        corners = whole.points[whole.cells[layer.cells]]
        assert (layer.polygons >= corners.min(axis=1, keepdims=True) - 1e-12).all()
        assert (layer.polygons <= corners.max(axis=1, keepdims=True) + 1e-12).all()


def test_compared_panels_share_their_colours_and_an_error_is_centred():
    whole = gathered(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1), fields=3)
    styles = [{"scale": "u"}, {"scale": "u"}, {"signed": True}]
    panels = [
        plots.Panel("", row, **style) for row, style in zip(whole.values, styles, strict=True)
    ]
    bars = plots.draw(whole, panels).axes[1::2]
    assert [bar.get_ylim() for bar in bars] == [(0, 10), (0, 10), (-15, 15)]
