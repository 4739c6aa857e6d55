"""XDMF, Abaqus and meshio's formats, and files as people save and name them."""

import base64
import gzip
import re
from functools import partial

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh.samples import centroids, corners, measure, side, sizes, square, write_heated_square

import npsolver_fenics as nps
from npsolver_fenics.mesh import describe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def tagged_square(key):
    """Cell tags 1 and 2 either side of x = 0.25, and facet tag 7 at x = 1."""
    points, cells = square(4)
    tags = 1 + (points[cells, 0].mean(axis=1) > 0.25)
    blocks = [("triangle", cells), ("line", side(4, 1))]
    return meshio.Mesh(points, blocks, cell_data={key: [tags, np.full(4, 7)]})


def assert_is_tagged_square(data):
    assert [(group.tag, group.size) for group in data.cell_groups] == [(1, 8), (2, 24)]
    assert (centroids(data.mesh)[data.cells(1), 0] < 0.25).all()
    assert np.array_equal(data.facets(7), data.facets("xmax"))
    assert measure(data.mesh) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "key", "options"),
    [
        ("a.vtu", "CellEntityIds", {"binary": False}),
        ("a.vtu", "anything", {}),
        ("a.vtk", "material", {"binary": False}),
        ("a.vtk", "material", {}),
        ("a.mesh", "medit:ref", {}),
        ("a.meshb", "medit:ref", {}),
        ("a.vol", "netgen:index", {}),
        ("a.avs", "avsucd:material", {}),
        ("a.bdf", "nastran:ref", {}),
    ],
)
def test_tags_in_cell_data(tmp_path, name, key, options):
    tagged_square(key).write(tmp_path / name, **options)
    assert_is_tagged_square(nps.read_mesh(tmp_path / name))


@pytest.mark.parametrize("name", ["a.stl", "a.obj", "a.off", "a.ply", "a.dat", "a.xml", "a.mdpa"])
def test_formats_with_no_groups(tmp_path, name):
    points, cells = square(4)
    meshio.write_points_cells(tmp_path / name, points, {"triangle": cells.astype(np.int32)})
    facts = describe(nps.read_mesh(tmp_path / name))
    assert (facts.cells, facts.boundary_facets, facts.extent) == (32, 16, ((0, 1), (0, 1)))


def test_further_cell_data_give_named_groups_if_they_are_whole(tmp_path):
    mesh = tagged_square("gmsh:physical")
    mesh.cell_data["layer"] = [np.arange(32) // 16 + 3, np.zeros(4, int)]
    mesh.cell_data["hot"] = [(np.arange(32) < 5).astype(int), np.zeros(4, int)]
    mesh.cell_data["k"] = [np.full(32, 0.5), np.zeros(4)]
    mesh.write(tmp_path / "a.vtu")
    data = nps.read_mesh(tmp_path / "a.vtu")
    assert sizes(data.cell_groups) == {1: 8, 2: 24, "layer:3": 16, "layer:4": 16, "hot": 5}
    assert list(data.cell_data) == ["gmsh:physical", "layer", "hot", "k"]


@pytest.mark.parametrize("layout", ["one file", "tag files", "named tag files", "text", "renamed"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_xdmf_of_dolfinx(tmp_path, layout, cell):
    kind, dim = dolfinx.mesh.CellType[cell], 3 if cell == "hexahedron" else 2
    create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
    mesh = create(MPI.COMM_SELF, *dim * [4], kind)
    mesh.topology.create_connectivity(dim - 1, dim)
    encoding = getattr(dolfinx.io.XDMFFile.Encoding, "ASCII" if layout == "text" else "HDF5")
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "part.xdmf", "w", encoding) as file:
        file.write_mesh(mesh)
    names = {"tag files": ["part_cells", "facet_tags"], "named tag files": ["p", "q"]}
    paths = [tmp_path / f"{name}.xdmf" for name in names.get(layout, 2 * ["part"])]
    markers = {dim: lambda x: x[0] < 0.3, dim - 1: lambda x: x[0] > 0.99}
    for path, (d, marker) in zip(paths, markers.items(), strict=True):
        tags = dolfinx.mesh.meshtags(mesh, d, dolfinx.mesh.locate_entities(mesh, d, marker), 7)
        tags.name = f"tags{d}"
        with dolfinx.io.XDMFFile(mesh.comm, path, "a" if path.exists() else "w", encoding) as file:
            file.write_meshtags(tags, mesh.geometry)
    path = tmp_path / "part.xdmf"
    if layout == "renamed":
        path.with_suffix(".h5").rename(tmp_path / "copy.h5")
        path = path.rename(tmp_path / "copy.xdmf")
    data = nps.read_mesh(path, tags=paths if layout == "named tag files" else None)
    assert measure(data.mesh) == pytest.approx(1)
    assert measure(data.mesh, dim, data.cells(7)) == pytest.approx(0.25)
    assert corners(data.mesh, dim, data.cells(7))[..., 0].max() == 0.25
    assert np.array_equal(data.facets(7), data.facets("xmax"))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_vtu_of_dolfinx(tmp_path, cell):
    dim = 3 if cell.endswith("hedron") else 2
    create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
    mesh = create(MPI.COMM_SELF, *dim * [2], dolfinx.mesh.CellType[cell])
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    data = nps.read_mesh(next(tmp_path.glob("*.vtu")))
    assert measure(data.mesh) == pytest.approx(1)
    assert measure(data.mesh, dim - 1, data.facets("all")) == pytest.approx(2 * dim)


def test_vtu_with_appended_arrays_whichever_way_python_treats_padding(tmp_path, monkeypatch):
    points, cells = square(2)
    arrays = {
        "Points": np.column_stack([points[:, :2], np.zeros(len(points))]),
        "connectivity": cells.astype("<i8"),
        "offsets": 3 * np.arange(1, len(cells) + 1),
        "types": np.full(len(cells), 5),
    }
    appended, tags = "", []
    for name, array in arrays.items():
        kind = 'Float64" NumberOfComponents="3' if name == "Points" else "Int64"
        tags.append(
            f'<DataArray Name="{name}" type="{kind}" format="appended" offset="{len(appended)}"/>'
        )
        for part in (np.uint32(array.nbytes), array):
            appended += base64.b64encode(part.tobytes()).decode()
    (tmp_path / "a.vtu").write_text(
        '<VTKFile type="UnstructuredGrid" version="1.0"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        f"<Points>{tags[0]}</Points><Cells>{''.join(tags[1:])}</Cells></Piece></UnstructuredGrid>"
        f'<AppendedData encoding="base64">_{appended}</AppendedData></VTKFile>'
    )
    monkeypatch.setattr(base64, "b64decode", partial(base64.b64decode, validate=True))
    assert measure(nps.read_mesh(tmp_path / "a.vtu").mesh) == pytest.approx(1)


def test_a_field_in_xdmf_is_not_rounded_into_tags(tmp_path):
    mesh, path = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2), tmp_path / "u.xdmf"
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="material")
    u.x.array[:] = np.linspace(0.5, 3, 8)
    with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        file.write_function(u)
    assert nps.read_mesh(path).cell_groups == ()
    # Other writers put the field in the mesh's own grid.
    field = re.search("<Attribute.*</Attribute>", path.read_text(), re.DOTALL)[0]
    path.write_text(path.read_text().replace("</Geometry>", "</Geometry>" + field))
    data = nps.read_mesh(path)
    assert data.cell_groups == ()
    assert np.sort(data.cell_data["material"].x.array) == pytest.approx(u.x.array)


def write_xdmf_like_meshio(path, points, kind, cells, tags):
    def item(array, number):
        shape, text = " ".join(map(str, array.shape)), " ".join(map(str, array.ravel()))
        head = f'DataType="{number}" Dimensions="{shape}" Format="XML" Precision="8"'
        return f"<DataItem {head}>{text}</DataItem>"

    path.write_text(f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
        <Geometry GeometryType="XYZ">{item(points, "Float")}</Geometry>
        <Topology TopologyType="{kind}" NumberOfElements="{len(cells)}">{item(cells, "Int")}
        </Topology><Attribute Name="name_to_read" Center="Cell">{item(tags, "Int")}</Attribute>
        </Grid></Domain></Xdmf>""")
    return path


def test_xdmf_tag_files_are_matched_by_position_and_by_name(tmp_path):
    mesh = tagged_square("tags")
    (cells, lines), tags = (block.data for block in mesh.cells), mesh.cell_data["tags"]
    path = write_xdmf_like_meshio(tmp_path / "mesh.xdmf", mesh.points, "Triangle", cells, tags[0])
    write_xdmf_like_meshio(tmp_path / "mt.xdmf", mesh.points[::-1], "Polyline", 24 - lines, tags[1])
    other = tmp_path / "other_facets.xdmf"
    write_xdmf_like_meshio(other, mesh.points + 0.1, "Polyline", lines, tags[1])
    assert_is_tagged_square(nps.read_mesh(path))
    assert nps.read_mesh(path, tags=()).facet_groups == ()
    with pytest.raises(ValueError, match="'other_facets' does not lie on the same points"):
        nps.read_mesh(path, tags=other)


SAVED = {
    "bom.msh": lambda text: text.encode("utf-8-sig"),
    "utf16.msh": lambda text: text.encode("utf-16"),
    "utf16 unmarked.msh": lambda text: text.encode("utf-16-be"),
    "windows.MSH": lambda text: text.replace("\n", "\r\n").encode(),
    "mac.msh": lambda text: text.replace("\n", "\r").encode(),
    "padded.msh": lambda text: ("\n\n" + text.replace("\n", " \n") + "\n\x1a").encode(),
    "unended.msh": lambda text: text.rstrip().encode(),
    "commented.msh": lambda text: f"$Comments\nmine\n$EndComments\n{text}".encode(),
    "packed.msh.gz": lambda text: gzip.compress(text.encode()),
    "Maß v1.2 (copy).msh.txt": str.encode,
    "no suffix": str.encode,
    "decomposed.msh": lambda text: text.replace("ü", "u\N{COMBINING DIAERESIS}").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(tmp_path, name):
    text = write_heated_square(tmp_path / "clean.msh", 4).read_text().replace("left", "Kühl wand")
    (tmp_path / name).write_bytes(SAVED[name](text))
    data = nps.read_mesh(str(tmp_path / name))
    assert sizes(data.cell_groups) == {"a": 16, "b": 16, "heater": 16}
    assert np.array_equal(data.facets("Kühl wand"), data.facets("xmin"))


def test_a_code_page_is_not_guessed_silently(tmp_path):
    path = write_heated_square(tmp_path / "old.msh", 4)
    path.write_bytes(path.read_text().replace("left", "Kühl").encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert len(nps.read_mesh(path).facets("Kühl")) == 4
