"""Read the files of TetGen and Triangle: NAME.node and NAME.ele, with the markers beside them.

Each begins with a line of counts, and then has one line for each item, led by its number.
"""

import re

import numpy as np

from npsolver_fenics.mesh._arrays import Indices, Label, RawMesh
from npsolver_fenics.mesh._formats.cell_data import add_cell_data, rows_by_value
from npsolver_fenics.mesh._formats.elements import SIDE_SHAPES, unsupported
from npsolver_fenics.mesh._formats.numbering import Numbering, parse
from npsolver_fenics.mesh._limits import check_cells
from npsolver_fenics.mesh._source import Source

_SHAPES = {(2, 3): "triangle", (2, 6): "triangle", (3, 4): "tetrahedron", (3, 10): "tetrahedron"}


def read_tetgen(source: Source) -> RawMesh:
    (_, dim, attributes, marked), nodes = _table(_lines(source, ".node"), ".node", [0, 3, 0, 0])
    if dim not in (2, 3) or min(attributes, marked) < 0 or nodes.shape[1] < 1 + dim:
        raise ValueError("its .node file needs points of 2 or 3 coordinates")
    raw, numbering = RawMesh(nodes[:, 1 : 1 + dim]), Numbering(_whole(nodes[:, 0], ".node"))
    (_, width, fields), cells = _table(_lines(source, ".ele"), ".ele", [0, dim + 1, 0])
    if (dim, width) not in _SHAPES:
        raise unsupported(f"'{width} nodes in {dim}D'")
    if cells.shape[1] < 1 + width + fields:
        raise ValueError("the lines of its .ele file are shorter than its first line says")
    numbers = _whole(cells[:, : 1 + width], ".ele")
    raw.add(_SHAPES[dim, width], numbering.nodes_of(numbers[:, 0], numbers[:, 1:]), {})
    names = [f"tetgen:ref{index + 1 if index else ''}" for index in range(fields)]
    add_cell_data(raw, {name: [cells[:, 1 + width + i]] for i, name in enumerate(names)})

    for suffix in (".face",) if dim == 3 else (".edge", ".poly"):
        if raw.count(dim - 1) == 0 and source.find(source.path.with_suffix(suffix).name):
            try:
                _add_facets(raw, numbering, _lines(source, suffix), suffix, width == 10)
            except ValueError as error:
                raw.warn(f"The markers of the {suffix} file were left aside: {error}.")
    if marked and raw.count(dim - 1) == 0 and nodes.shape[1] > 1 + dim + attributes:
        markers = rows_by_value(nodes[:, 1 + dim + attributes])
        raw.node_sets = {Label(None, tag): rows for tag, rows in markers if tag}
        if len(raw.node_sets) > 1:
            raw.warn(
                "Only the nodes have markers, one each, so a facet where two markers meet is in no "
                f"group. Keep the {'.face' if dim == 3 else '.edge or .poly'} file with the mesh."
            )
    return raw


def _add_facets(
    raw: RawMesh, numbering: Numbering, lines: list[str], suffix: str, quadratic: bool
) -> None:
    """Add the facets with a marker other than 0, which stands for none."""
    if suffix == ".poly":
        # The one that Triangle writes lists no nodes. Any other is its input, with longer segments.
        if lines[0].split()[0] != "0":
            return
        count = int(parse("".join(lines[1:2]).split()[:1] or ["0"], int, suffix)[0])
        lines = lines[1 : 2 + count]
    (count, marked), table = _table(lines, suffix, [0, 0])
    if not (count and marked):
        return
    corners = raw.dim
    column = 7 if quadratic and table.shape[1] > 7 else 1 + corners
    if table.shape[1] <= column:
        raise ValueError("its lines have no markers")
    table = _whole(table[:, : column + 1], suffix)
    table = table[table[:, column] != 0]
    groups = {Label(None, tag): rows for tag, rows in rows_by_value(table[:, column])}
    nodes = numbering.nodes_of(table[:, 0], table[:, 1 : 1 + corners])
    raw.add(SIDE_SHAPES[corners], nodes, groups)


def _lines(source: Source, suffix: str) -> list[str]:
    """The lines that hold numbers, in the file of the same name with this suffix."""
    part = source if source.suffix == suffix else source.include(source.path.stem + suffix)
    text = re.sub("#.*", "", part.data.decode(errors="replace")).replace(",", " ")
    if not (lines := [line for line in text.split("\n") if line.strip()]):
        raise ValueError(f"its {suffix} file holds no numbers")
    return lines


def _table(lines: list[str], suffix: str, defaults: list[int]) -> tuple[list[int], np.ndarray]:
    """The counts of the first line, which may leave out the last ones, and a row for each other."""
    where = f"its {suffix} file"
    header = parse("".join(lines[:1]).split()[: len(defaults)], int, where).tolist()
    header += defaults[len(header) :]
    if suffix == ".ele":
        check_cells(header[0], "it says that it has")
    rows = [line.split() for line in lines[1:]]
    if len(rows) != header[0] or len(set(map(len, rows))) > 1:
        raise ValueError(
            f"{where} is cut short or damaged: it should have {header[0]} lines of one length, "
            f"and has {len(rows)}"
        )
    values = parse([word for row in rows for word in row], float, where)
    return header, values.reshape(len(rows), -1 if rows else 0)


def _whole(values: np.ndarray, suffix: str) -> Indices:
    if not ((values % 1 == 0) & (np.abs(values) < 2**53)).all():
        raise ValueError(f"its {suffix} file has a fraction in place of a whole number")
    return values.astype(np.int64)
