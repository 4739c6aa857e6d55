"""From the options that name a mesh, its data and its conditions, to a `PoissonProblem`."""

from __future__ import annotations

import argparse
import re
import shlex
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import npsolver_fenics as nps
from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.cli.array_names import Arrays
from npsolver_fenics.cli.expressions import (
    Expression,
    Matrix,
    may_name_arrays,
    parse_expressions,
    values_at,
)

if TYPE_CHECKING:
    from dolfinx.fem import Function

SYNTAX = """\
WHERE  a facet group's name or tag, all, or xmin ... zmax. The rest is insulated.
CELLS  a cell group's name or tag. A value without one holds in all other cells.
EXPR   arithmetic in x, y, z, such as '2*sin(pi*x) + y^2' or '5*(x > 0.5)'.
       The file's cell data are names too: '1e-15*PERM', 'K[0, 1]', 'data("any name")'.
       VALUE, FLUX, H and AMBIENT are expressions too. These options may repeat.
       k may also be a tensor of expressions: '[[3, 1], [1, 2]]' or 'diag(100, 1)'."""

# Each option with its default and meaning, or with its class, its values and meaning.
_FIELDS = {"source": (0.0, "f"), "coefficient": (1.0, "k"), "reaction": (0.0, "c")}
_CONDITIONS = {
    "dirichlet": ("Dirichlet", "VALUE", "u = VALUE"),
    "neumann": ("Neumann", "FLUX", "k du/dn = FLUX (positive flows in)"),
    "robin": ("Robin", "H,AMBIENT", "k du/dn = H (AMBIENT - u)"),
}
_POINT_SOURCE = "X,Y[,Z]=POWER"
_LAST_EQUALS_SIGN = re.compile(r"(.*)(?<![<>=!])=(?!=)(.*)", re.DOTALL)

type _Value = float | Expression | Matrix


@dataclass(frozen=True)
class Case:
    """A problem, its mesh, and the facets of each condition under the WHERE that the user typed."""

    tagged: nps.TaggedMesh
    problem: nps.PoissonProblem
    boundaries: dict[str, np.ndarray]

    def outflows(self) -> dict[str, float]:
        """The outflow of each condition, for whatever `problem.u` holds. Collective."""
        return {where: self.problem.outflow(facets) for where, facets in self.boundaries.items()}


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
    meaning = "add a source of this power at a point"
    group.add_argument("--point-source", action="append", metavar=_POINT_SOURCE, help=meaning)
    for name, (_, values, meaning) in _CONDITIONS.items():
        group.add_argument(f"--{name}", action="append", metavar=f"WHERE={values}", help=meaning)


def describes_problem(arguments: argparse.Namespace) -> bool:
    """Whether any option of `add_problem_arguments` but MESH was given."""
    names = *_FIELDS, *_CONDITIONS, "point_source", "refine"
    return any(getattr(arguments, name, None) for name in names)


def load_mesh(arguments: argparse.Namespace) -> nps.TaggedMesh:
    """Read and refine the mesh. Collective."""
    if arguments.refine < 0:
        raise ValueError(f"--refine must be 0 or more, not {arguments.refine}")
    tagged = nps.read_mesh(arguments.mesh)
    return tagged.refine(arguments.refine) if arguments.refine else tagged


def build_case(
    arguments: argparse.Namespace, petsc_options: Mapping[str, Any] | None = None
) -> Case:
    """Read the mesh, parse every expression and make the problem. Collective.

    A command without --scheme works on `problem.A`, and so gets the cell-centred scheme.
    """
    from npsolver_fenics.mesh._data import owned_values

    _parse_values(arguments, None)  # reading can take long, and a slip should show before it
    points = [_point_source(text) for text in getattr(arguments, "point_source", None) or []]
    tagged = load_mesh(arguments)
    arrays = {name: owned_values(function) for name, function in tagged.cell_data.items()}
    fields, conditions = _parse_values(arguments, arrays)
    boundaries = {where: tagged.facets(where) for _, _, where, _ in conditions}
    data = {name: _field(tagged, name, pieces) for name, pieces in fields.items()}
    problem = nps.PoissonProblem(
        tagged.mesh,
        data["source"],
        bcs=[
            getattr(nps, kind)(boundaries[where], *_on_facets(tagged, where, values), name=typed)
            for kind, typed, where, values in conditions
        ],
        coefficient=data["coefficient"],
        reaction=data["reaction"],
        point_sources=points,
        scheme=getattr(arguments, "scheme", "cell-centred"),
        petsc_options=petsc_options,
    )
    return Case(tagged, problem, boundaries)


def _parse_values(
    arguments: argparse.Namespace, arrays: Arrays | None
) -> tuple[dict[str, dict[str, _Value]], list[tuple[str, str, str, list[_Value]]]]:
    """The fields by name, and each condition's class, text, WHERE and values."""
    fields = {name: _parse_field(name, getattr(arguments, name) or [], arrays) for name in _FIELDS}
    conditions = [
        (
            kind,
            f"--{name} {shlex.quote(text)}",
            *_parse_option(name, text, f"WHERE={values}", values.count(",") + 1, arrays),
        )
        for name, (kind, values, _) in _CONDITIONS.items()
        for text in getattr(arguments, name) or []
    ]
    return fields, conditions


def _on_facets(tagged: nps.TaggedMesh, where: str, values: list[_Value]) -> list[_Value]:
    """A condition's values, with cell data taken from the cell behind each facet. Collective."""
    from npsolver_fenics.fv import boundary_geometry

    if not any(isinstance(value, Expression) and value.columns for value in values):
        return values
    boundary = boundary_geometry(tagged.mesh)
    cells = boundary.cells[np.isin(boundary.facets, tagged.facets(where))]
    return [value.on(cells) if callable(value) else value for value in values]


def _point_source(text: str) -> nps.PointSource:
    place, (power,) = _parse_option("point-source", text, _POINT_SOURCE, 1, {})
    try:
        point = parse_expressions(place)
    except ValueError as error:
        raise ValueError(f"--point-source: {error}") from None
    numbers = [value for value in (*point, power) if isinstance(value, float)]
    if len(numbers) <= len(point):
        raise ValueError(f"--point-source takes numbers, not x, y or z as in {text[:80]!r}")
    return nps.PointSource(numbers[:-1], numbers[-1], name=f"--point-source {shlex.quote(text)}")


def _parse_option(
    name: str, text: str, form: str, count: int, arrays: Arrays | None
) -> tuple[str, list[_Value]]:
    """Split ``GROUP=A,B`` into the group, which is empty if none is named, and the values.

    While the mesh's `arrays` are not yet known, values that may name them are taken for zero.
    """
    match = _LAST_EQUALS_SIGN.fullmatch(text)
    group, expressions = (match[1].strip(), match[2]) if match else ("", text)
    named, tensor = group or form.startswith("["), name == "coefficient"
    if named and arrays is None and may_name_arrays(expressions):
        return group, [0.0 for _ in range(count)]
    try:
        values = parse_expressions(expressions, matrices=tensor, arrays=arrays) if named else []
    except ValueError as error:
        raise ValueError(f"--{name}: {error}") from None
    if len(values) != count:
        hint = "; the decimal mark is a point" if len(values) > count else ""
        if hint and name == "coefficient":
            hint += ", and a tensor is written diag(a, b) or [[a, b], [b, c]]"
        raise ValueError(f"--{name} takes {form}, not {text[:80]!r}{hint}")
    return group, values


def _parse_field(name: str, texts: list[str], arrays: Arrays | None) -> dict[str, _Value]:
    """The value in each named group of cells, after the value elsewhere under the key ""."""
    pieces: dict[str, _Value] = {}
    for text in texts:
        group, (value,) = _parse_option(name, text, "[CELLS=]EXPR", 1, arrays)
        if group in pieces:
            raise ValueError(f"--{name} is given twice for {repr(group) if group else 'all cells'}")
        pieces[group] = value
    return {"": _FIELDS[name][0]} | pieces


def _field(tagged: nps.TaggedMesh, name: str, pieces: dict[str, _Value]) -> _Value | Function:
    from dolfinx import fem

    from npsolver_fenics.fv.geometry import cell_geometry
    from npsolver_fenics.fv.sampling import warn_if_missed
    from npsolver_fenics.fv.values import Field, Sites

    mesh, comm, gdim = tagged.mesh, tagged.mesh.comm, tagged.mesh.geometry.dim
    sizes = {len(value.rows) for value in pieces.values() if isinstance(value, Matrix)}
    for size in sizes - {gdim}:
        raise ValueError(f"--{name}: on this mesh a tensor is {gdim} × {gdim}, not {size} × {size}")
    whole = pieces[""]
    if len(pieces) == 1 and not (name == "source" and isinstance(whole, Expression)):
        return whole
    field = fem.Function(fem.functionspace(mesh, ("DG", 0, (gdim, gdim) if sizes else ())))
    entries, geometry = field.x.array.reshape(-1, gdim**2 if sizes else 1), cell_geometry(mesh)
    piece_of_cell = np.zeros(len(entries), dtype=int)
    for index, group in enumerate(list(pieces)[1:], start=1):
        cells = tagged.cells(group)
        if comm.allreduce(np.count_nonzero(piece_of_cell[cells])):
            message = f"--{name}: {group!r} overlaps an earlier group, and replaces its value there"
            warnings.warn(message, stacklevel=1)
        piece_of_cell[cells] = index
    for index, value in enumerate(pieces.values()):
        inside = np.flatnonzero(piece_of_cell[: len(geometry.volumes)] == index)
        centroids = geometry.centroids[inside]
        value = value.on(inside) if callable(value) else value
        with raise_together(comm):
            values = values_at(value, centroids.T)
        if sizes and values.ndim == 1:
            values = np.eye(gdim)[:, :, None] * values
        entries[inside] = values.reshape(entries.shape[1], len(inside)).T
        if name == "source" and isinstance(value, Expression):
            # Term by term, so that a background does not hide a spot that was missed.
            sites = Sites(mesh, centroids, geometry.points, geometry.weights[inside], inside)
            for term in value.terms():
                samples = Field(f"--source: {term.text!r}", term, sites)
                warn_if_missed(samples, geometry.volumes[inside])
    field.x.scatter_forward()
    return field
