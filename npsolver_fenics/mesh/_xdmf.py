"""Read XDMF as DOLFINx, legacy FEniCS and meshio write it: a mesh grid, and grids of tags.

meshio reads one grid only, and needs h5py, whose HDF5 can clash with DOLFINx's. So the XML is
walked here, and DOLFINx reads each HDF5 array.
"""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mpi4py import MPI

import dolfinx
import numpy as np

from npsolver_fenics.mesh._arrays import Points, RawMesh
from npsolver_fenics.mesh._meshio import raw_mesh
from npsolver_fenics.mesh._source import Source
from npsolver_fenics.mesh._tag_files import add_tags

# For an array of integers with so many columns, a type of cell that DOLFINx can read it as.
_CARRIERS = {
    1: ("PolyVertex", "point"),
    2: ("PolyLine", "interval"),
    3: ("Triangle", "triangle"),
    4: ("Tetrahedron", "tetrahedron"),
    6: ("Triangle_6", "triangle"),
    8: ("Hexahedron", "hexahedron"),
    9: ("Quadrilateral_9", "quadrilateral"),
    10: ("Tetrahedron_10", "tetrahedron"),
    27: ("Hexahedron_27", "hexahedron"),
}


def read_xdmf(source: Source, points: Points | None = None) -> RawMesh:
    """Read a file's grids; those with no geometry of their own use the first's, or `points`."""
    try:
        root = ElementTree.fromstring(source.data)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is cut short or not XDMF ({error})") from None
    for collection in root.iter("Grid"):
        if collection.get("CollectionType") == "Temporal":
            collection[:] = collection.findall("Grid")[:1]
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    if not grids:
        raise ValueError("it has no grid with a list of cells")
    parts: list[RawMesh] = []
    for grid in grids:
        try:
            parts.append(_read_grid(grid, root, source, parts[0].points if parts else points))
        except (KeyError, IndexError, TypeError) as error:
            raise ValueError(
                f"its grid {grid.get('Name')!r} is not understood: {error!r}"
            ) from error
    raw = max(parts, key=lambda part: (part.dim, sum(len(b.corners) for b in part.blocks)))
    for grid, part in zip(grids, parts, strict=True):
        if part is not raw:
            add_tags(raw, part, grid.get("Name", "grid"))
    return raw


def _read_grid(grid: Element, root: Element, source: Source, points: Points | None) -> RawMesh:
    import meshio
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    def item_of(parent: Element) -> Element:
        item = parent.findall("DataItem")[0]
        if reference := item.get("Reference"):
            path = (item.text or "" if reference == "XML" else reference).strip()
            return root.findall("./" + path.removeprefix("/Xdmf/"))[0]
        return item

    geometry, topology = grid.find("Geometry"), grid.findall("Topology")[0]
    if geometry is not None and geometry.find("DataItem") is not None:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("XY", "XYZ"):
            raise ValueError(f"its geometry is of type {layout}, and only XY and XYZ are read")
        points = _array(item_of(geometry), source, layout).reshape(-1, len(layout))
    elif points is None:
        raise ValueError("it has no points: name the mesh's file, and pass this one as tags")

    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    nodes = _array(item_of(topology), source, "integers").astype(np.int64)
    if kind == "mixed":
        cells = translate_mixed_cells(nodes.ravel())
    else:
        count = int(topology.get("NumberOfElements", 0)) or len(nodes)
        kind = {name.lower(): value for name, value in xdmf_to_meshio_type.items()}[kind]
        cells = [meshio.CellBlock(kind, nodes.reshape(count, -1))]

    fields, ends = {}, np.cumsum([len(block) for block in cells])
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name, item = attribute.get("Name", ""), item_of(attribute)
        scalar = attribute.get("AttributeType", "Scalar") == "Scalar"
        if not scalar or (_in_hdf5(item) and not _holds_integers(name, item, grid)):
            values = np.full(ends[-1], np.nan)
        else:
            values = _array(item, source, "integers")
        fields[name] = np.split(values.reshape(ends[-1], -1), ends[:-1])
    names = {
        entry.attrib["key"]: np.array([int(entry.text or ""), int(entry.attrib["dim"])])
        for information in grid.findall("Information")
        if "<map" in (information.text or "")
        for entry in ElementTree.fromstring(information.text or "")
    }
    return raw_mesh(meshio.Mesh(points, cells, cell_data=fields, field_data=names))


def _holds_integers(name: str, item: Element, grid: Element) -> bool:
    """Judge an HDF5 array from the XML, since DOLFINx would read floats too, and round them."""
    if re.search(r"physical|name_to_read|tags?$|markers?$", name, re.IGNORECASE):
        return True
    # DOLFINx states no type for its tags, but writes them in a grid that borrows its geometry.
    default = "Int" if grid.find("Geometry/DataItem") is None else "Float"
    return (_number_type(item) or default) != "Float"


def _in_hdf5(item: Element) -> bool:
    return item.get("Format", "XML").upper() == "HDF"


def _number_type(item: Element) -> str | None:
    return item.get("NumberType", item.get("DataType"))


def _array(item: Element, source: Source, content: str) -> np.ndarray:
    """The numbers of a DataItem, whose `content` is "integers", "XY" or "XYZ"."""
    shape, text = tuple(map(int, item.attrib["Dimensions"].split())), (item.text or "").strip()
    if _in_hdf5(item):
        name, _, dataset = text.rpartition(":")
        values = _hdf5_array(_beside(source, name), dataset, shape, content)
    elif item.get("Format", "XML").upper() == "BINARY":
        letter = {"Int": "i", "UInt": "u"}.get(_number_type(item) or "", "f")
        values = np.fromfile(_beside(source, text), dtype=letter + item.get("Precision", "4"))
    else:
        values = np.array(text.split(), dtype=float)
    if content != "integers" and item.get("Precision") == "4":
        values = values.astype(np.float32)
    if values.size != np.prod(shape):
        raise ValueError(f"an array of shape {shape} holds {values.size} numbers")
    return values.reshape(shape)


def _beside(source: Source, name: str) -> Path:
    """A data file under the name that the XDMF gives or, if the pair was renamed, its own."""
    folder, last_part = source.path.parent, re.split(r"[/\\]", name)[-1]
    for path in (folder / name, folder / last_part, source.path.with_suffix(".h5")):
        if path.is_file():
            return path.absolute()
    raise FileNotFoundError(f"{source.path} keeps its arrays in {name}, which is missing")


def _hdf5_array(path: Path, dataset: str, shape: tuple[int, ...], content: str) -> np.ndarray:
    """Read any dataset by presenting it to DOLFINx as the points, or the cells, of a grid."""
    root = Element("Xdmf", Version="3.0")
    grid = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid", Name="grid")
    rows, width = shape[0], int(np.prod(shape[1:]))
    if content == "integers":
        topology_type, cell_type = _CARRIERS[width]
        options = {"TopologyType": topology_type, "NumberOfElements": str(rows)}
        holder = ElementTree.SubElement(grid, "Topology", options)
    else:
        holder = ElementTree.SubElement(grid, "Geometry", GeometryType=content)
    dimensions = (
        f"{rows} {width}"
        if width > 1 or content == "integers"
        else f"{rows // len(content)} {len(content)}"
    )
    item = ElementTree.SubElement(holder, "DataItem", Dimensions=dimensions, Format="HDF")
    item.text = f"array.h5:{dataset}"
    with tempfile.TemporaryDirectory() as folder:
        wrapper = Path(folder, "array.xdmf")
        ElementTree.ElementTree(root).write(wrapper)
        wrapper.with_suffix(".h5").symlink_to(path)
        try:
            with _no_hdf5_trace(), dolfinx.io.XDMFFile(MPI.COMM_SELF, wrapper, "r") as file:
                if content != "integers":
                    return np.array(file.read_geometry_data("grid"))
                values = file.read_topology_data("grid")
        except RuntimeError as error:
            message = f"{path.name} is damaged, or lacks {dataset} of shape {shape}"
            raise ValueError(message) from error
    # Undo DOLFINx's reordering of each cell's nodes.
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.CellType[cell_type], width)
    return values[:, np.argsort(order)]


@contextmanager
def _no_hdf5_trace() -> Iterator[None]:
    """HDF5 prints a long trace of each error from C, straight to standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
