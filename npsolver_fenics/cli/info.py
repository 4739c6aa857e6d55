"""Describe a mesh file: its cells, its groups with their sizes, its cell data with their ranges,
its extent, its connected pieces, and the worst angle between a facet's normal and the line
joining its cells.
"""

from __future__ import annotations

import argparse
from dataclasses import asdict
from typing import TYPE_CHECKING

from npsolver_fenics.cli.problem import add_mesh_arguments, load_mesh
from npsolver_fenics.cli.report import print_json, print_table, stdout_kept_clear

if TYPE_CHECKING:
    from npsolver_fenics.fv import MeshQuality
    from npsolver_fenics.mesh import Description, Group

_MOST_PIECES_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    from npsolver_fenics.fv import mesh_quality
    from npsolver_fenics.mesh import describe

    with stdout_kept_clear():
        tagged = load_mesh(arguments)
        description, quality = describe(tagged), mesh_quality(tagged.mesh)
    if arguments.json:
        print_json(asdict(description) | asdict(quality) | {"pieces": quality.pieces})
    else:
        print_table(_rows(description, quality, tagged.mesh.topology.dim))


def _rows(mesh: Description, quality: MeshQuality, dim: int) -> list[tuple[str, object]]:
    extent = [
        f"{axis} {low:.9g} to {high:.9g}"
        for axis, (low, high) in zip("xyz", mesh.extent, strict=False)
    ]
    pieces = str(quality.pieces)
    if quality.pieces > 1:
        sizes = ", ".join(map(str, quality.piece_cells[:_MOST_PIECES_LISTED]))
        pieces += f" (cells: {sizes}{', ...' * (quality.pieces > _MOST_PIECES_LISTED)})"
    return [
        ("cells", f"{mesh.cells} ({mesh.cell_type})"),
        ("vertices", mesh.vertices),
        ("boundary facets", mesh.boundary_facets),
        ("extent", ", ".join(extent)),
        (("length", "area", "volume")[dim - 1], f"{quality.measure:.7g}"),
        ("connected pieces", pieces),
        ("non-orthogonality", f"{quality.non_orthogonality:.1f} degrees at worst"),
        *_group_rows("cell", mesh.cell_groups),
        *_group_rows("facet", mesh.facet_groups),
        *_data_rows(mesh),
        *(("note", note) for note in mesh.notes),
    ]


def _group_rows(kind: str, groups: tuple[Group, ...]) -> list[tuple[str, str]]:
    lines = [
        f"{group}: {group.size} {kind}{'s' * (group.size != 1)}"
        + (f", {group.interior} interior" if group.interior else "")
        for group in groups
    ]
    return [("" if i else f"{kind} groups", line) for i, line in enumerate(lines or ["none"])]


def _data_rows(mesh: Description) -> list[tuple[str, str]]:
    lines = [
        repr(array.name)
        + (f" ({' × '.join(map(str, array.shape))} components)" if array.shape else "")
        + (": no values" if array.min is None else f": {array.min:.7g} to {array.max:.7g}")
        + (f", missing in {array.missing} cells" if array.missing else "")
        for array in mesh.cell_data
    ]
    return [("" if i else "cell data", line) for i, line in enumerate(lines or ["none"])]
