"""The points and cells of one XDMF grid, from its Geometry and its Topology."""

import math
import re
from itertools import product
from xml.etree.ElementTree import Element

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, TENSOR_ORDER, Indices, Points
from npsolver_fenics.mesh._formats.elements import lost_elements
from npsolver_fenics.mesh._formats.numbering import parse
from npsolver_fenics.mesh._formats.xdmf_items import Items, sizes
from npsolver_fenics.mesh._formats.xdmf_tree import option
from npsolver_fenics.mesh._limits import check_cells

type Cells = list[tuple[str, Indices, Indices]]  # shape, nodes, and the cells' numbers in the grid

_SHAPES = {
    **dict.fromkeys(("polyline", "edge"), "interval"),
    **dict.fromkeys(("triangle", "tri"), "triangle"),
    **dict.fromkeys(("quadrilateral", "quad"), "quadrilateral"),
    **dict.fromkeys(("tetrahedron", "tet"), "tetrahedron"),
    **dict.fromkeys(("hexahedron", "hex"), "hexahedron"),
    "polyvertex": "point",
    "polygon": "polygon",
    "pyramid": "pyramid",
    "wedge": "prism",
}
# The codes in a Mixed topology, with their numbers of nodes; 0 if that follows the code.
_CODES = {
    1: ("point", 0),
    2: ("interval", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}


def lattice(topology: Element) -> tuple[int, ...]:
    """A structured topology's numbers of points, the slowest axis first; otherwise ()."""
    if not re.fullmatch(r"[23]d(s|rect|corect)mesh", _type(topology).lower()):
        return ()
    counts = sizes(topology, "Dimensions", "NumberOfElements")
    if len(counts) not in (2, 3) or sum(count > 1 for count in counts) < 2 or 0 in counts:
        raise ValueError(
            f"its {_type(topology)} has the Dimensions {counts}, and no 2D or 3D cells"
        )
    check_cells(math.prod(count - 1 for count in counts if count > 1))
    return counts


def read_points(geometry: Element, counts: tuple[int, ...], items: Items) -> Points:
    """The points of a Geometry. `counts` is the `lattice` of its topology."""
    layout = option(geometry, "GeometryType", "Type", default="XYZ").upper()
    arrays = [items.read(item).ravel() for item in items.within(geometry)]
    lengths = [len(array) for array in arrays]
    if layout in ("XY", "XYZ") and len(arrays) == 1 and lengths[0] % len(layout) == 0:
        points = arrays[0].reshape(-1, len(layout))
    elif layout in ("X_Y", "X_Y_Z") and lengths == lengths[:1] * len(layout.split("_")):
        points = np.column_stack(arrays)
    elif layout in ("VXVY", "VXVYVZ") and counts and lengths[: len(counts)] == [*counts[::-1]]:
        flat = lengths[len(counts) :] == [1]  # a 2D grid that gives its z
        points = _product(arrays[: len(counts) + flat])
    elif re.fullmatch("ORIGIN_DXDY(DZ)?", layout) and counts and lengths == 2 * [len(counts)]:
        # The origin and the spacing come in the order of the Dimensions: z, y, x.
        axes = zip(*arrays, counts, strict=True)
        points = _product([float(x) + float(h) * np.arange(n) for x, h, n in axes][::-1])
    elif re.fullmatch("XYZ?|X_Y(_Z)?|VXVY(VZ)?|ORIGIN_DXDY(DZ)?", layout):
        raise ValueError(f"its Geometry of type {layout} does not fit arrays of sizes {lengths}")
    else:
        raise ValueError(f"its Geometry is of type {layout}, which is not supported")
    if counts and len(points) != math.prod(counts):
        raise ValueError(f"it has {len(points)} points for a Topology of Dimensions {counts}")
    origin = parse(option(geometry, "Origin").split(), float, "the Origin of a Geometry")
    return points + np.append(origin, [0, 0])[: points.shape[1]] if origin.any() else points


def read_cells(topology: Element, point_count: int, items: Items) -> Cells:
    if counts := lattice(topology):
        return [_structured(counts)]
    kind, given = _type(topology), items.within(topology)
    base, _, order = kind.lower().partition("_")
    if base != "mixed" and (base not in _SHAPES or not (order or "0").isdecimal()):
        raise ValueError(f"its Topology is of type {kind or 'None'}, which is not supported")
    dimensions = sizes(topology, "NumberOfElements", "Dimensions")
    stated = dimensions[:1]
    check_cells(sum(stated))
    # With no list of nodes, the cells take the points in their order.
    nodes = items.integers(given[0], "a Topology") if given else np.arange(point_count)
    offset = sum(parse(option(topology, "BaseOffset", "Offset").split()[:1], int, "BaseOffset"))
    if nodes.size == 0:
        return []
    if base == "mixed":
        cells = [(shape, rows - offset, at) for shape, rows, at in _mixed(nodes.ravel())]
        count = max(int(at.max()) + 1 for _, _, at in cells)
        if count < sum(stated) != nodes.size:  # some writers state the length of the array
            raise lost_elements(count, sum(stated))
        return cells
    shape = _SHAPES[base]
    # Writers give a cell of higher order the plain name too, so the array has the first word.
    rows = (nodes.size // nodes.shape[-1],)
    if nodes.ndim > 2 and dimensions in (nodes.shape[:-1], nodes.shape):
        stated = rows  # cells in rows and columns
    plain = shape in SHAPES and not order and nodes.shape[-1] == SHAPES[shape].corners > 2
    if nodes.ndim >= 2 and (stated in ((), rows) or plain):
        width = nodes.shape[-1]
    elif stated and stated[0] and nodes.size % stated[0] == 0:
        width = nodes.size // stated[0]
    else:
        width = int(order or sum(sizes(topology, "NodesPerElement")[:1]))
        width = width or (SHAPES[shape].corners if shape in SHAPES else 0)
    if width == 0 or nodes.size % width or stated not in ((), (0,), (nodes.size // width,)):
        raise ValueError(
            f"its Topology of type {kind} and Dimensions {dimensions} does not fit an array of "
            f"shape {nodes.shape}"
        )
    nodes = nodes.reshape(-1, width) - offset
    if permutation := sizes(topology, "Order"):
        if sorted(permutation) != list(range(width)):
            raise ValueError(f"the Order of its Topology is no permutation of 0 to {width - 1}")
        nodes = nodes[:, permutation]
    return [_checked(shape, nodes, np.arange(len(nodes)), base != "edge")]


def _type(topology: Element) -> str:
    return option(topology, "TopologyType", "Type")


def _checked(
    shape: str, nodes: Indices, numbers: Indices, is_chain: bool
) -> tuple[str, Indices, Indices]:
    width = nodes.shape[1]
    if shape == "polygon" and width not in (3, 4):
        raise ValueError("it has cells of type Polygon: split them into simplices first")
    shape = {3: "triangle", 4: "quadrilateral"}[width] if shape == "polygon" else shape
    if shape == "interval" and is_chain and width > 2:
        links = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2)
        return shape, links.reshape(-1, 2), numbers.repeat(width - 1)
    return shape, nodes, numbers


def _mixed(values: Indices) -> Cells:
    listed, start = values.tolist(), 0
    found: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for number in range(len(listed)):
        if start == len(listed):
            break
        if (code := listed[start]) not in _CODES:
            kind = "Polyhedron" if code == 16 else code
            raise ValueError(
                f"its Mixed topology has cells of type {kind}, which are not supported"
            )
        width, start = _CODES[code][1], start + 1
        if width == 0:
            width, start = sum(listed[start : start + 1]), start + 1
        if not 0 < width <= len(listed) - start:
            raise ValueError("its Mixed topology ends in the middle of a cell")
        found.setdefault((code, width), []).append((start, number))
        start += width
    cells = []
    for (code, width), entries in found.items():
        starts, numbers = np.array(entries).T
        nodes = values[starts[:, None] + np.arange(width)]
        cells.append(_checked(_CODES[code][0], nodes, numbers, code == 2))
    return cells


def _structured(counts: tuple[int, ...]) -> tuple[str, Indices, Indices]:
    points = np.arange(math.prod(counts)).reshape([count for count in counts if count > 1])
    shape = "quadrilateral" if points.ndim == 2 else "hexahedron"
    ends = product((slice(-1), slice(1, None)), repeat=points.ndim)
    nodes = np.column_stack([points[corner].ravel() for corner in ends])[:, TENSOR_ORDER[shape]]
    return shape, nodes, np.arange(len(nodes))


def _product(axes: list[np.ndarray]) -> Points:
    """All points with these coordinates along x, y and z, x varying fastest."""
    return np.column_stack([x.ravel() for x in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
