"""A problem on one back end: its solver, and its right-hand side as blocks."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics.adapters.discretisation import Discretisation, quotient
from npsolver_fenics.basis.algebraic import algebraic_basis
from npsolver_fenics.basis.choice import BasisMaker
from npsolver_fenics.linalg.rows import LocalRows, anywhere, summed
from npsolver_fenics.multilevel.backend import Backend, Block, Map, bits_of, on_host
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.norms import Norms
from npsolver_fenics.multilevel.parameters import EPSILON, PREDICTION, ROUNDING
from npsolver_fenics.multilevel.solver import Solver
from npsolver_fenics.setup import Setup

HOST = torch.device("cpu")


class Memo:
    """Keeps the latest result under each name."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[tuple[Any, ...], Any]] = {}

    def __call__[T](self, name: Hashable, make: Callable[[], T], *inputs: Any) -> T:
        """What `make` gives. It is called again only when one of the `inputs` is another object."""
        last = self._kept.get(name)
        if last is None or any(a is not b for a, b in zip(last[0], inputs, strict=True)):
            self._kept[name] = last = inputs, make()
        return last[1]


class PlacedProblem:
    """A problem on one device, for as long as its mesh and its constrained unknowns stay the same.

    Each matrix and vector goes to the back end once for each change. All calls are collective.

    Attributes:
        solver, backend: For the matrix that was last followed.
        kept: Holds what has been made. Nothing in it may refer to this object, since a reference
            cycle would leave the user's problem to the garbage collector, which can hang under MPI.
    """

    def __init__(self, system: Discretisation, maker: BasisMaker, device: torch.device) -> None:
        self.system, self.maker, self.device, self.kept = system, maker, device, Memo()
        self.setup = Setup(maker, points=system.points, device=device)
        self.follow()
        self.backend, self.size = self.setup.backend, len(system.points)

    def follow(self) -> None:
        """Take in the system's present matrix."""
        self.solver: Solver = self.setup.follow(self.system.equations)

    def requested_basis(self) -> Basis:
        """The basis that the user's model and modes give, even if the solver prefers another."""
        maker, equations, basis = self.maker, self.solver.system, self.solver.basis
        if maker.serves(equations):
            return basis if basis and basis.name != "algebraic" else maker(equations)
        return basis or algebraic_basis(equations.rows, None, None, maker.algebraic_modes)

    def map(self, name: str, matrix: LocalRows, plain: bool = False) -> Map:
        """The matrix on the back end."""
        return self.kept(name, lambda: self.backend.map(matrix, plain), matrix)

    def tensor(self, name: str, values: np.ndarray) -> Tensor:
        """The array on the device."""
        return self.kept(name, lambda: torch.tensor(values).to(self.device), values)

    def column(self, name: str, values: np.ndarray) -> Block:
        """(n,) values as a block, for reading only."""
        return self.kept(name, lambda: self.backend.column(values), values)

    @property
    def volumes(self) -> Block:
        """The column of weights that gives a lumped L2 norm."""
        return self.column("volumes", self.system.volumes)


class Loads:
    """b = M f + rest + B v for rows of sources f and boundary values v, as the problem is now.

    Later changes to the problem leave it as it is, so a backward pass belongs to its forward pass.
    All calls are collective.

    Attributes:
        rest: What the problem adds to the load of the sources, as an (n,) array; or None.
        boundary: B.
        own_values: (1, v) the problem's boundary values, or None if they are all zero.
        widths: The lengths of f and of v.
    """

    rest: np.ndarray | None

    def __init__(self, placed: PlacedProblem, has_sources: bool) -> None:
        """For a call without sources, the whole of the problem's load is `rest`."""
        system, kept = placed.system, placed.kept
        self.placed, self.solver, self.backend = placed, placed.solver, placed.backend
        self.size, self._dirichlet, values = placed.size, system.dirichlet, system.boundary_values
        matrix, self.rest = system.source_operator() if has_sources else (None, system.load())
        self.source_map = matrix and placed.map("source", matrix)
        self.widths = matrix.size if matrix else 0, len(values)
        self.rest_column = None
        if self.rest is not None:
            self.rest_column = placed.column(f"rest, {has_sources}", self.rest)
        self.boundary = placed.map("boundary", system.boundary_operator())
        self.own_values, self.own_boundary_load, self._own_level = None, None, 0.0
        if kept("any value", lambda: anywhere(system.comm, values.any()), values):
            self.own_values = own = placed.tensor("values", values)[None]
            self.own_boundary_load = kept(
                "boundary load", lambda: self.of_values(own, 1), values, self.boundary
            )
            if system.dirichlet.anywhere:
                self._own_level = kept("level", lambda: system.dirichlet.mean(values), values)

    def of_sources(self, f: Tensor, width: int) -> Block:
        """M f on the free rows, in the type of f."""
        assert self.source_map is not None
        b = self.source_map.apply(self.backend.from_rows(f, width, plain=True))
        b[self.solver.norms.constrained] = 0
        return b

    def to_sources(self, b: Block) -> Block:
        """A plain block: the transpose of `of_sources`, applied to b, which is overwritten."""
        assert self.source_map is not None
        b[self.solver.norms.constrained] = 0
        return self.source_map.apply_transposed(b)

    def of_values(self, v: Tensor, width: int) -> Block:
        """B v."""
        return self.boundary.apply(self.backend.from_rows(v.double(), width, plain=True))

    def whole(self, f: Tensor | None, v: Tensor | None, part: slice, width: int) -> Block:
        """b for a slice of the rows of f and v, of which None stands for the problem's own.

        Raises:
            ValueError: If there is no solution for it.
        """
        sources = None if f is None else self.of_sources(f[part].double(), width)
        lifted = self.own_boundary_load if v is None else self.of_values(v[part], width)
        rows = None if f is None and v is None else range(part.start, part.stop)
        return checked_sum(self.solver, [sources, self.rest_column, lifted], rows)

    def levels(self, v: Tensor | None, width: int) -> np.ndarray:
        """The mean Dirichlet value in each column, for these rows of v or the problem's own."""
        dirichlet, placed = self._dirichlet, self.placed
        if v is None or not dirichlet.anywhere:
            return np.full(width, self._own_level)
        held = v.index_select(1, placed.tensor("slots", dirichlet.slots))
        means = summed(self.backend.comm, on_host(held @ placed.tensor("shares", dirichlet.shares)))
        return np.append(means, np.full(width - len(means), means[-1]))

    def levels_of(self, u: Block, v: Tensor | None) -> np.ndarray:
        """ū for each column of u: `levels`, or the mean of u if there is no Dirichlet boundary."""
        if self._dirichlet.anywhere:
            return self.levels(v, u.shape[1])
        weights = self.placed.column("weights", self.solver.system.weights)
        return self.backend.weighted_sums(weights, u) / self.placed.system.total_volume

    def error(self, b: Block, u: Block) -> Block:
        """A⁻¹ b − u, less the shift of a weakly held level that rounding in A itself explains."""
        solver, error = self.solver, self.solver.error(b, u)
        if self._dirichlet.anywhere:
            return error
        norms = solver.norms
        share = quotient(EPSILON * norms.mean(solver.A.diagonal), abs(norms.mean(norms.row_sums)))
        most = np.minimum(share, ROUNDING.level) * np.abs(norms.mean(u))
        return self.backend.axpy(error, -np.clip(norms.mean(error), -most, most), norms.free)

    def relative_errors(self, b: Block, u: Block, v: Tensor | None, norm: str = "l2") -> np.ndarray:
        """The relative error of each column of u, which a few Krylov steps find."""
        backend, system, bits = self.backend, self.placed.system, bits_of(u)
        error = self.error(b, u := backend.scaled(u, 1.0))
        u = backend.axpy(u, 1.0, error)
        if norm == "l2":
            mass, levels = self.placed.map("mass", system.mass, True), self.levels_of(u, v)
            error, u = backend.plain(error), backend.plain(u)
            return system.relative_errors(error, u, levels, mass.apply, bits)
        norms = self.placed.kept("energy", self._whole_norms, self.solver)
        least = PREDICTION.uniform_links**2 * norms.representable(u)
        return np.sqrt(quotient(norms.variation(error), np.maximum(norms.variation(u), least)))

    def _whole_norms(self) -> Norms:
        """The norms in which the links to Dirichlet values, and between them, count too."""
        whole = self.placed.system.without_conditions()
        A = self.backend.operator(whole.rows.matrix.data, whole.symmetric)
        return Norms(self.backend, whole, A)


def checked_sum(solver: Solver, parts: Sequence[Block | None], rows: Sequence[int] | None) -> Block:
    """The sum of the parts of a load, whose columns are these `rows` of a batch. Collective.

    Raises:
        ValueError: If it is not finite, or has a net source on a piece that nothing holds.
    """
    backend, given = solver.backend, [part for part in parts if part is not None]
    b = total(backend, given)
    require_finite(np.isfinite(backend.weighted_sums(solver.norms.free, b)), rows)
    if found := solver.null_space.imbalance(given):
        piece, column, net = found
        place = "the domain" if len(solver.system.singular) == 1 else f"piece {piece} of the domain"
        raise ValueError(
            f"there is no steady solution: {place} has no Dirichlet or Robin boundary and no "
            f"reaction, but a net source of {net:.6g}"
            + ("" if rows is None else f" in row {rows[column]} of the batch")
        )
    return b


def total(backend: Backend, parts: Sequence[Block | None]) -> Block:
    """The sum of blocks as a new one. Those of one column are added to every column."""
    widest, *others = sorted((x for x in parts if x is not None), key=lambda x: -x.shape[1])
    result = backend.scaled(widest, 1.0)
    for other in others:
        result = backend.axpy(result, 1.0, other)
    return result


def require_finite(finite: np.ndarray, rows: Sequence[int] | None) -> None:
    """Raise unless each column is `finite`. They are these `rows` of a batch."""
    if rows is not None and not finite.all():
        row = rows[int(finite.argmin())]
        raise ValueError(f"row {row} of sources or dirichlet has a value that is NaN or infinite")
