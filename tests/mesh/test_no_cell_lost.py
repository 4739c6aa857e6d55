"""A reader returns all of a file's cells, or refuses the file and says which it cannot read."""

import struct

import meshio
import numpy as np
import pytest
from mesh import decks
from mesh.samples import centroids, measure, read_text, square, write_msh
from scipy.io import netcdf_file

import npsolver_fenics as nps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POINTS, CELLS = square(2)


def written(path):
    meshio.write_points_cells(path, POINTS, {"triangle": CELLS})
    return path.read_text()


@pytest.mark.parametrize(
    "name, words",
    [("POG.med", "type polygon"), ("POE.med", "type polyhedron"), ("sections.cgns", "Zone1/More")],
)
def test_cells_in_hdf5(hdf5_files, name, words):
    with pytest.raises(ValueError, match=words):
        nps.read_mesh(hdf5_files / name)


def test_a_second_mesh_in_med(hdf5_files):
    with pytest.warns(UserWarning, match="Only the mesh 'other' was read, and not 'mesh'"):
        assert measure(nps.read_mesh(hdf5_files / "two.med").mesh) == pytest.approx(8)


def unv(last):
    nodes = [f"{i:10}{1:10}{1:10}{11:10}\n{x} {y} {z}\n" for i, (x, y, z) in enumerate(POINTS, 1)]
    rows = [
        "".join(f"{n:10}" for n in (i, last if i == 8 else 91, 1, 1, 7, 3))
        + "\n{:10}{:10}{:10}\n".format(*cell + 1)
        for i, cell in enumerate(CELLS, 1)
    ]
    parts = {2411: nodes, 2412: rows}
    return "".join(f"    -1\n  {key}\n{''.join(part)}    -1\n" for key, part in parts.items())


def test_unv(tmp_path):
    assert measure(read_text(tmp_path / "a.unv", unv(41)).mesh) == pytest.approx(1)
    with pytest.raises(ValueError, match="cells of type 93"):
        read_text(tmp_path / "a.unv", unv(93))


def test_msh(tmp_path):
    text = write_msh(tmp_path / "a.msh", POINTS, {"all": CELLS}).read_text()
    with pytest.raises(ValueError, match=r"(?i)polygon"):
        read_text(tmp_path / "a.msh", text.replace("\n8 2 2 1 1 ", "\n8 34 2 1 1 3 "))
    with pytest.raises(ValueError, match="only 7 of its 8"):
        read_text(tmp_path / "a.msh", text.replace("$Elements\n8", "$Elements\n7"))


def test_tecplot_zones(tmp_path):
    text = written(tmp_path / "a.dat")
    zone = text[text.index("ZONE") :]
    with pytest.raises(ValueError, match="several zones, 2 in all"):
        read_text(tmp_path / "a.dat", text + zone)
    with pytest.warns(UserWarning, match="2 zones, only the first"):
        read_text(tmp_path / "a.dat", text + zone.replace("ZONE ", "ZONE SOLUTIONTIME=1, "))
    with pytest.raises(ValueError, match="type FEPOLYGON"):
        read_text(tmp_path / "a.dat", text.replace("FETRIANGLE", "FEPOLYGON"))


def test_medit(tmp_path):
    text = written(tmp_path / "a.mesh").replace("End", "TrianglesP2\n1\n1 3 9 2 6 5 0\nEnd")
    with pytest.raises(ValueError, match="type TrianglesP2"):
        read_text(tmp_path / "a.mesh", text)
    head = struct.pack("<5i", 1, 2, 3, 0, 2)
    points = struct.pack("<3i" + 3 * "ddi", 4, 0, 3, 0, 0, 0, 1, 0, 0, 0, 1, 0)
    cells = struct.pack("<17i", 6, 0, 1, 1, 2, 3, 0, 24, 0, 1, 1, 2, 3, 1, 2, 3, 0)
    (tmp_path / "a.meshb").write_bytes(head + points + cells + struct.pack("<2i", 54, 0))
    with pytest.raises(ValueError, match="type TrianglesP2"):
        nps.read_mesh(tmp_path / "a.meshb")


def test_dolfin_xml(tmp_path):
    text = written(tmp_path / "a.xml")
    with pytest.raises(ValueError, match="only 8 of its 9"):
        read_text(tmp_path / "a.xml", text.replace('<cells size="8"', '<cells size="9"'))


def test_an_indented_section_of_permas(tmp_path):
    nodes = "$COOR\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n"
    cells = "!\n  $ELEMENT TYPE=TRIMS3\n1 1 2 3\n$ELEMENT TYPE=TRIMS3\n2 1 3 4\n$FIN\n"
    assert measure(read_text(tmp_path / "a.dato", nodes + cells).mesh) == pytest.approx(1)


def test_flac3d(tmp_path):
    points = "G 1 0 0 0\nG 2 1 0 0\nG 3 0 1 0\nG 4 0 0 1\nG 5 1 1 1\nF T3 1 1 2 3\nZ T4 1 1 2 3 4\n"
    text = points + 'Z T4 2 2 3 4 5\nZGROUP "rock" SLOT 1\n1\n'
    data = read_text(tmp_path / "a.f3grid", text)
    assert centroids(data.mesh)[data.cells("zone:rock:1")].ravel() == pytest.approx(0.25)
    with pytest.raises(ValueError, match="only 2 of its 3"):
        read_text(tmp_path / "a.f3grid", points + "ZONE T4 2 2 3 4 5\n")


def test_nastran(tmp_path):
    grid = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nGRID,4,,0.,1.,0.\n"
    with pytest.raises(ValueError, match="not supported: 1 CTRIA2"):
        read_text(tmp_path / "a.bdf", grid + "CTRIA3,1,1,1,2,3\nCTRIA2,2,1,1,3,4\nENDDATA\n")


def test_exodus(tmp_path):
    path = decks.write_exodus(tmp_path / "a.e", *decks.EXODUS)
    with netcdf_file(path, "a") as file:
        file.createDimension("num_elem", 3)
    with pytest.raises(ValueError, match="only 2 of its 3"):
        nps.read_mesh(path)


def test_mixed_xdmf(tmp_path):
    text = (
        '<Xdmf><Domain><Grid><Topology TopologyType="Mixed" NumberOfElements="2">'
        '<DataItem>4 0 1 2</DataItem></Topology><Geometry GeometryType="XY">'
        "<DataItem>0 0 1 0 0 1</DataItem></Geometry></Grid></Domain></Xdmf>"
    )
    with pytest.raises(ValueError, match="only 1 of its 2"):
        read_text(tmp_path / "a.xdmf", text)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.obj"])
def test_polygons(tmp_path, name):
    blocks = [("triangle", CELLS[:1]), ("polygon", np.array([[1, 2, 5, 8, 4]]))]
    meshio.write_points_cells(tmp_path / name, POINTS, blocks)
    with pytest.raises(ValueError, match="type polygon"):
        nps.read_mesh(tmp_path / name)
