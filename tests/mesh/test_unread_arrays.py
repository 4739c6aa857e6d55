"""Arrays on the cells that a reader cannot take are warned of by name, and no others are."""

import meshio
import pytest
from mesh.samples import read_text, square
from mesh.test_gmsh import plate
from mesh.test_no_cell_lost import unv

import npsolver_fenics as nps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def warns_of_k_alone():
    return pytest.warns(UserWarning, match=r"left aside: 'k'\. Arrays on the cells")


@pytest.mark.parametrize("name", ["fields.cgns", "fields.h5m"])
def test_hdf5(hdf5_files, name):
    with warns_of_k_alone():
        nps.read_mesh(hdf5_files / name)


def test_unv(tmp_path):
    fields = [
        f"    -1\n  2414\n{1:10}\n{name:80}\n{place:10}\n    -1\n"
        for name, place in (("T", 1), ("k", 2))
    ]
    assert "at nodes" in read_text(tmp_path / "a.unv", unv(41) + fields[0]).notes[0]
    with warns_of_k_alone():
        read_text(tmp_path / "a.unv", unv(41) + "".join(fields))


def test_abaqus(tmp_path):
    deck = "*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT, TYPE=DC2D3\n1,1,2,3\n"
    table = "*DISTRIBUTION, NAME=k, LOCATION=ELEMENT, TABLE=t\n, 1.\n1, 2.\n"
    with warns_of_k_alone():
        read_text(tmp_path / "a.inp", deck + table)


def test_kratos(tmp_path):
    points, cells = square(2)
    meshio.Mesh(points, {"triangle": cells}).write(path := tmp_path / "a.mdpa")
    with warns_of_k_alone():
        read_text(path, path.read_text() + "Begin ElementalData k\n1 2.5\nEnd ElementalData\n")


def test_the_views_of_a_live_model(gmsh):
    plate(gmsh)
    cells, nodes = gmsh.model.mesh.getElementsByType(2)[0], gmsh.model.mesh.getNodes()[0]
    gmsh.view.add("empty")
    gmsh.view.addListData(gmsh.view.add("sizes"), "SP", 1, [0, 0, 0, 1])
    gmsh.view.addHomogeneousModelData(gmsh.view.add("T"), 0, "", "NodeData", nodes, 1.5 * nodes)
    nps.read_mesh(gmsh.model)
    gmsh.view.addHomogeneousModelData(gmsh.view.add("k"), 0, "", "ElementData", cells, 1.5 * cells)
    with warns_of_k_alone():
        nps.read_mesh(gmsh.model)
    assert not gmsh.logger.getLastError()
