"""Per-cell arrays, from the file to a solve."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from mesh import decks
from mesh.samples import centroids, read_quietly, side, square, write_msh
from numpy.testing import assert_allclose

import npsolver_fenics as nps
from npsolver_fenics.mesh import describe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.array([[3.0, 1, 0], [1, 2, 0], [0, 0, 0]])


def label(x):
    """A value that tells the cells apart."""
    return 1.25 + x[:, 0] + 10 * x[:, 1]


def values(data, name):
    function = data.cell_data[name]
    return function.x.array.reshape(-1, *function.ufl_shape)


@pytest.mark.parametrize(
    "name, options",
    [
        ("a.vtu", {}),
        ("a.vtk", {}),
        ("a.vtk", {"file_format": "vtk42", "binary": False}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.msh", {"file_format": "gmsh", "binary": True}),
        ("a.avs", {}),
    ],
)
def test_scalars_vectors_and_tensors(tmp_path, name, options):
    points, cells = square(3)
    k = label(points[cells].mean(axis=1))
    arrays = {"k": [k], "d": [np.outer(k, [1, 2, 0])], "K": [np.outer(k, K)]}
    meshio.Mesh(points, {"triangle": cells}, cell_data=arrays).write(tmp_path / name, **options)
    data = nps.read_mesh(tmp_path / name)
    k = label(centroids(data.mesh))
    assert_allclose(values(data, "k"), k)
    assert_allclose(values(data, "d"), np.outer(k, [1, 2]))
    assert_allclose(values(data, "K"), np.multiply.outer(k, K[:2, :2]))


def test_tecplot(tmp_path):
    points, cells = square(3)
    arrays = {"k": [label(points[cells].mean(axis=1))]}
    meshio.Mesh(points, {"triangle": cells}, cell_data=arrays).write(tmp_path / "a.dat")
    data = nps.read_mesh(tmp_path / "a.dat")
    assert_allclose(values(data, "k"), label(centroids(data.mesh)))


def test_a_structured_vtk_grid(tmp_path):
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 3.0\ncore\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 4 3 3\n"
        "ORIGIN 0 0 0\nSPACING 1 1 1\nCELL_DATA 12\nSCALARS PERM double\nLOOKUP_TABLE default\n"
        + " ".join(map(str, range(12)))
    )
    data = nps.read_mesh(tmp_path / "a.vtk")
    assert_allclose(values(data, "PERM"), np.floor(centroids(data.mesh)) @ [1, 3, 6])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_functions_that_dolfinx_wrote(tmp_path, dim, encoding):
    create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
    mesh, path = create(MPI.COMM_SELF, *dim * [2]), tmp_path / "a.xdmf"
    patterns = {"k": np.array(1.0), "d": 1.0 + np.arange(dim), "K": (K + np.eye(3))[:dim, :dim]}
    encoding = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", encoding) as file:
        file.write_mesh(mesh)
        for name, pattern in patterns.items():
            space = dolfinx.fem.functionspace(mesh, ("DG", 0, pattern.shape))
            function = dolfinx.fem.Function(space, name=name)
            for time in (0, 1):
                function.x.array[:] = np.outer(label(centroids(mesh)) + time, pattern).ravel()
                file.write_function(function, time)
    data = nps.read_mesh(path)
    assert "series 'k', the first were read" in data.notes[0]
    for name, pattern in patterns.items():
        expected = np.multiply.outer(label(centroids(data.mesh)), pattern)
        assert_allclose(values(data, name), expected, rtol=1e-5)


def test_six_components_are_a_symmetric_tensor_in_each_formats_order(tmp_path):
    points, full = np.vstack([np.zeros(3), np.eye(3)]), [[11, 12, 13], [12, 22, 23], [13, 23, 33]]
    arrays = {"K": [[[11.0, 22, 33, 12, 23, 13]]]}
    meshio.Mesh(points, {"tetra": [[0, 1, 2, 3]]}, cell_data=arrays).write(tmp_path / "a.vtu")
    (tmp_path / "a.xdmf").write_text(
        '<Xdmf><Domain><Grid><Topology TopologyType="Tetrahedron" NumberOfElements="1"/>'
        "<Geometry><DataItem>0 0 0 1 0 0 0 1 0 0 0 1</DataItem></Geometry>"
        '<Attribute Name="K" Center="Cell" AttributeType="Tensor6">'
        "<DataItem>11 12 13 22 23 33</DataItem></Attribute></Grid></Domain></Xdmf>"
    )
    for name in ("a.vtu", "a.xdmf"):
        assert_allclose(values(nps.read_mesh(tmp_path / name), "K"), [full])


def test_med(hdf5_files):
    data = nps.read_mesh(hdf5_files / "fields.med")
    x = centroids(data.mesh)[:, 0]
    assert_allclose(values(data, "k"), x)
    assert_allclose(values(data, "K"), np.multiply.outer(x + 0.5, K[:2, :2]))


def test_exodus_variables_and_attributes(tmp_path, monkeypatch):
    arrays, kinds = decks.exodus_arrays(*decks.EXODUS)
    names = np.array(["PERM"], "S33").view("S1").reshape(1, 33)
    arrays |= {"name_elem_var": names, "attrib2": np.array([[0.25]])}
    arrays |= {f"vals_elem_var1eb{i}": np.array([[i - 0.5], [9.0]]) for i in (1, 2)}
    monkeypatch.setattr(decks, "exodus_arrays", lambda: (arrays, kinds))
    data = nps.read_mesh(decks.write_exodus(tmp_path / "a.e"))
    x = centroids(data.mesh)[:, 0]
    assert_allclose(values(data, "PERM"), x)
    assert_allclose(values(data, "attribute1"), np.where(x > 1, 0.25, np.nan))


def test_a_cell_that_the_file_gives_no_value_holds_nan(tmp_path):
    points, cells = square(1)
    path = write_msh(tmp_path / "a.msh", points, {"left": side(1, 0), "all": cells})
    view = '$ElementData\n1\n"k"\n1\n0\n3\n0\n1\n1\n2 0.5\n$EndElementData\n'
    path.write_text(path.read_text() + view)
    data = nps.read_mesh(path)
    x = centroids(data.mesh)
    assert_allclose(values(data, "k"), np.where(x[:, 0] > x[:, 1], 0.5, np.nan))
    (array,) = describe(data).cell_data
    assert (array.min, array.max, array.missing) == (0.5, 0.5, 1)


def test_data_survive_repeats_splitting_and_refinement(tmp_path):
    points = np.array([(x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 1, 2)], float)
    wedges = [[1, 2, 5, 7, 8, 11], [1, 5, 4, 7, 11, 10], [1, 2, 5, 7, 8, 11]]
    blocks = [
        ("quad", [[0, 3, 9, 6]]),
        ("wedge", wedges),
        ("hexahedron", [[0, 1, 4, 3, 6, 7, 10, 9]]),
    ]
    arrays = {"k": [[9.5], [np.nan, 2.5, 1.5], [0.5]]}
    meshio.Mesh(points, blocks, cell_data=arrays).write(tmp_path / "a.vtu")
    data = read_quietly(tmp_path / "a.vtu")
    for scale in (1, 10):
        x, y, _ = centroids(data.mesh).T
        assert_allclose(values(data, "k"), scale * np.where(x < 1, 0.5, 1.5 + (y > x - 1)))
        data.cell_data["k"].x.array[:] *= 10
        data = data.refine()


def test_data_from_another_file(tmp_path):
    points, cells = square(3)
    meshio.Mesh(points, {"triangle": cells}).write(tmp_path / "a.vtu")
    arrays = {"k": [label(points[cells[::-1]].mean(axis=1))]}
    meshio.Mesh(points, {"triangle": cells[::-1]}, cell_data=arrays).write(tmp_path / "k.vtu")
    data = nps.read_mesh(tmp_path / "a.vtu", tags=tmp_path / "k.vtu")
    assert_allclose(values(data, "k"), label(centroids(data.mesh)))


def test_layers_in_series(tmp_path):
    points, cells = square(4)
    k = np.where(points[cells, 0].mean(axis=1) < 0.5, 1.0, 3.0)
    arrays = {"k": [k], "d": [np.outer(k, [2, 7])], "K": [np.outer(k, np.diag([4, 7, 1]))]}
    meshio.Mesh(points, {"triangle": cells}, cell_data=arrays).write(tmp_path / "a.vtu")
    data = nps.read_mesh(tmp_path / "a.vtu")
    assert "'K' was cut to its part in the plane" in data.notes[0]
    k, d, K = data.cell_data.values()
    bcs = [nps.Dirichlet(data.facets("xmin"), 1.0), nps.Dirichlet(data.facets("xmax"), 0.0)]
    for coefficient, factor in [(k, 1), (d, 2), (ufl.diag(d), 2), (1e-15 * K, 4e-15)]:
        problem = nps.PoissonProblem(data.mesh, 0.0, bcs=bcs, coefficient=coefficient)
        problem.solve()
        assert problem.outflow(data.facets("xmax")) / factor == pytest.approx(1.5)
