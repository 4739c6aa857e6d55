"""From the options that name a mesh, its data and its conditions, to a `PoissonProblem`."""

from __future__ import annotations

import argparse
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import npsolver_fenics as nps
from npsolver_fenics._collective import raise_together
from npsolver_fenics.cli.expressions import Expression, parse_expressions

if TYPE_CHECKING:
    from dolfinx.fem import Function

SYNTAX = """\
WHERE  a facet group's name or tag, all, or xmin ... zmax. The rest is insulated.
CELLS  a cell group's name or tag. A value without one holds in all other cells.
EXPR   arithmetic in x, y, z, such as '2*sin(pi*x) + y^2' or '5*(x > 0.5)'.
       VALUE, FLUX, H and AMBIENT are expressions too. These options may repeat."""

# Each option with its default and meaning, or with its class, its values and meaning.
_FIELDS = {"source": (0.0, "f"), "coefficient": (1.0, "k"), "reaction": (0.0, "c")}
_CONDITIONS = {
    "dirichlet": ("Dirichlet", "VALUE", "u = VALUE"),
    "neumann": ("Neumann", "FLUX", "k du/dn = FLUX (positive flows in)"),
    "robin": ("Robin", "H,AMBIENT", "k du/dn = H (AMBIENT - u)"),
}
_LAST_EQUALS_SIGN = re.compile(r"(.*)(?<![<>=!])=(?!=)(.*)", re.DOTALL)

type _Value = float | Expression


@dataclass(frozen=True)
class Case:
    """A problem, its mesh, and the facets of each condition under the WHERE that the user typed."""

    tagged: nps.TaggedMesh
    problem: nps.PoissonProblem
    boundaries: dict[str, np.ndarray]


def add_mesh_arguments(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    """Add MESH and --refine, which `load_mesh` reads."""
    parser.add_argument(
        "mesh",
        type=Path,
        nargs="?" if optional else None,
        metavar="MESH",
        help=".msh, .geo, .xdmf, .vtu, .vtk, .mesh, .inp or another format of meshio",
    )
    parser.add_argument("--refine", type=int, default=0, metavar="N", help="halve edges N times")


def add_problem_arguments(parser: argparse.ArgumentParser, *, optional_mesh: bool = False) -> None:
    """Add the options that `build_case` reads."""
    add_mesh_arguments(parser, optional=optional_mesh)
    parser.epilog = SYNTAX
    group = parser.add_argument_group("the problem -div(k grad u) + c u = f")
    for name, (default, symbol) in _FIELDS.items():
        meaning = f"{symbol} (default: {default:g})"
        group.add_argument(f"--{name}", action="append", metavar="[CELLS=]EXPR", help=meaning)
    for name, (_, values, meaning) in _CONDITIONS.items():
        group.add_argument(f"--{name}", action="append", metavar=f"WHERE={values}", help=meaning)


def describes_problem(arguments: argparse.Namespace) -> bool:
    """Whether any option of `add_problem_arguments` but MESH was given."""
    return any(getattr(arguments, name) for name in (*_FIELDS, *_CONDITIONS, "refine"))


def load_mesh(arguments: argparse.Namespace) -> nps.TaggedMesh:
    """Read and refine the mesh. Collective."""
    if arguments.refine < 0:
        raise ValueError(f"--refine must be 0 or more, not {arguments.refine}")
    tagged = nps.read_mesh(arguments.mesh)
    return tagged.refine(arguments.refine) if arguments.refine else tagged


def build_case(
    arguments: argparse.Namespace, petsc_options: Mapping[str, Any] | None = None
) -> Case:
    """Parse every expression, then read the mesh and make the problem. Collective."""
    fields = {name: _parse_field(name, getattr(arguments, name) or []) for name in _FIELDS}
    conditions = [
        (kind, *_parse_option(name, text, f"WHERE={values}"))
        for name, (kind, values, _) in _CONDITIONS.items()
        for text in getattr(arguments, name) or []
    ]
    tagged = load_mesh(arguments)
    boundaries = {where: tagged.facets(where) for _, where, _ in conditions}
    data = {name: _field(tagged, name, pieces) for name, pieces in fields.items()}
    problem = nps.PoissonProblem(
        tagged.mesh,
        data["source"],
        bcs=[getattr(nps, kind)(boundaries[where], *values) for kind, where, values in conditions],
        coefficient=data["coefficient"],
        reaction=data["reaction"],
        petsc_options=petsc_options,
    )
    return Case(tagged, problem, boundaries)


def _parse_option(name: str, text: str, form: str) -> tuple[str, list[_Value]]:
    """Split ``GROUP=A,B`` into the group, which is empty if none is named, and the values."""
    match = _LAST_EQUALS_SIGN.fullmatch(text)
    group, expressions = (match[1].strip(), match[2]) if match else ("", text)
    try:
        values = parse_expressions(expressions) if group or form.startswith("[") else []
    except ValueError as error:
        raise ValueError(f"--{name}: {error}") from None
    if len(values) != form.count(",") + 1:
        hint = "; the decimal mark is a point" if len(values) > form.count(",") + 1 else ""
        raise ValueError(f"--{name} takes {form}, not {text[:80]!r}{hint}")
    return group, values


def _parse_field(name: str, texts: list[str]) -> dict[str, _Value]:
    """The value in each named group of cells, after the value elsewhere under the key ""."""
    pieces: dict[str, _Value] = {}
    for text in texts:
        group, (value,) = _parse_option(name, text, "[CELLS=]EXPR")
        if group in pieces:
            raise ValueError(f"--{name} is given twice for {repr(group) if group else 'all cells'}")
        pieces[group] = value
    return {"": _FIELDS[name][0]} | pieces


def _field(tagged: nps.TaggedMesh, name: str, pieces: dict[str, _Value]) -> _Value | Function:
    from dolfinx import fem

    from npsolver_fenics.fv.geometry import cell_geometry

    if len(pieces) == 1:
        return pieces[""]
    comm = tagged.mesh.comm
    field = fem.Function(fem.functionspace(tagged.mesh, ("DG", 0)))
    centroids = cell_geometry(tagged.mesh).centroids
    piece_of_cell = np.zeros(len(field.x.array), dtype=int)
    for index, group in enumerate(list(pieces)[1:], start=1):
        cells = tagged.cells(group)
        if comm.allreduce(np.count_nonzero(piece_of_cell[cells])):
            message = f"--{name}: {group!r} overlaps an earlier group, and replaces its value there"
            warnings.warn(message, stacklevel=1)
        piece_of_cell[cells] = index
    with raise_together(comm):
        for index, value in enumerate(pieces.values()):
            inside = np.flatnonzero(piece_of_cell[: len(centroids)] == index)
            field.x.array[inside] = value(centroids[inside].T) if callable(value) else value
    field.x.scatter_forward()
    return field
