"""Follow a user's PETSc matrix, and keep a solver for it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.lifetimes import free_dropped, lasting_comm
from npsolver_fenics.basis.choice import basis_maker
from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.kernels.blocks import fingerprint
from npsolver_fenics.kernels.inspection import row_statistics
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.kernels.lookup import entries_in_columns
from npsolver_fenics.linalg.rows import LocalRows, anywhere
from npsolver_fenics.multilevel.backend import Block
from npsolver_fenics.multilevel.parameters import EPSILON, PETSC_ENTRIES, ROUNDING
from npsolver_fenics.multilevel.solver import Solver
from npsolver_fenics.multilevel.system import LinearSystem
from npsolver_fenics.petsc.entries import Pattern, has_entries, stored_rows, version
from npsolver_fenics.petsc.reactions import Nodes, RowMixing
from npsolver_fenics.petsc.unknowns import Unknowns, Where, find_unknowns, mesh_of
from npsolver_fenics.setup import Setup


class Choices(NamedTuple):
    """The arguments of `options` and `attach` that shape the solver.

    Attributes:
        device: A torch device, or None for solves on the CPU.
    """

    where: Where | None = None
    model: Any = None
    device: Any = None

    def check(self) -> None:
        """Raise unless the model can be loaded, and suits the mesh. Collective."""
        if self.model in (None, "algebraic"):
            return
        if self.where is None:
            raise ValueError("a model needs the unknowns' positions: pass a mesh or a space too")
        mesh = mesh_of(self.where)
        with raise_together(mesh.comm):
            basis_maker(self.model, dimension=mesh.topology.dim, device=self.device)


class NotFinite(ValueError):
    """A matrix has an entry that is NaN or infinite, which a later one may not have."""


class FollowedMatrix:
    """The matrix as W A = Â + C, and a solver for Â. All calls are collective.

    W makes a negated matrix positive, and takes out reactions between species. C holds the
    entries in the columns of constrained unknowns, whose rows have only a diagonal entry.

    Attributes:
        solver: That of Â.
        unknowns: Those of the matrix's space, if it has been found.
    """

    solver: Solver
    _setup: Setup

    def __init__(self, choices: Choices, smallest: int) -> None:
        """A matrix of up to `smallest` unknowns is factorised."""
        self._choices, self._smallest = choices, smallest
        self.unknowns: Unknowns | None = None
        self._pattern: Pattern | None = None
        self._version: object = None
        self._fingerprint = 0
        self._null_ids: list[int] = []
        self._mixing: RowMixing | None = None
        self._nodes: Nodes | None = None
        self._columns: LocalRows | None = None
        self._largest_load = 0.0

    @property
    def method(self) -> str:
        """The solver, in words."""
        return "nothing yet" if self._version is None else self.solver.method

    @property
    def is_plain(self) -> bool:
        """Whether A is Â itself."""
        return self._mixing is None and self._columns is None

    def update(self, A: PETSc.Mat) -> None:
        """Take A in, if it has changed.

        Raises:
            ValueError: If its entries cannot be read, or are not finite.
        """
        comm = lasting_comm(A.comm.tompi4py()) if self._pattern is None else self._pattern.rows.comm
        free_dropped(comm)
        null_spaces = [A.getNullSpace(), A.getTransposeNullSpace(), A.getNearNullSpace()]
        null_ids = [each.getId() if each.handle else 0 for each in null_spaces]
        if not anywhere(comm, (now := (version(A), null_ids)) != self._version):
            return
        check_matrix(A)
        if anywhere(comm, not A.assembled):
            raise ValueError("the KSP's matrix is not assembled: call its assemble() first")
        stored, pattern = stored_rows(A), self._pattern
        mark = fingerprint(stored.data.view(np.uint64))
        if pattern is None or not pattern.serves(stored):
            pattern = Pattern(comm, stored, pattern)
        elif self._version is not None and not anywhere(
            comm, null_ids != self._null_ids or mark != self._fingerprint
        ):
            self._version = now
            return
        if anywhere(comm, not np.isfinite(stored.data).all()):
            raise NotFinite("the KSP's matrix is NaN or infinite")

        # If this is interrupted, the next call must not take any matrix for the last one.
        self._version = None
        if self._pattern is None or pattern.rows is not self._pattern.rows:
            self._locate(pattern.rows, A.getBlockSize())
            self._nodes = None
        self._pattern, rows = pattern, pattern.rows.with_values(pattern.values(stored))
        null, left_null, near_null = (_vectors(each, rows.size) for each in null_spaces)
        if near_null is None and self.unknowns is not None:
            near_null = self.unknowns.rigid_motions(rows)
        fields = _fields(A) if self.unknowns is None else self.unknowns.fields
        may_react = fields is not None and near_null is None
        if may_react and self._nodes is None:
            self._nodes = _nodes(rows, self.unknowns, A.getBlockSize())
        self._split(rows, self._nodes if may_react else None)
        if left_null is not None and self._mixing is not None:
            left_null = self._mixing.inverse.T @ left_null
        system = LinearSystem.of(
            rows, fields=fields, near_null=near_null, null=null, left_null=left_null
        )
        self.solver = self._setup.follow(system)
        self._version, self._fingerprint, self._null_ids = now, mark, null_ids

    def update_unless_empty(self, A: PETSc.Mat) -> None:
        """`update`, unless A is not assembled or all zero, as a LinearProblem's is at first."""
        check_matrix(A)
        comm = A.comm.tompi4py()
        if not anywhere(comm, not A.assembled) and anywhere(comm, stored_rows(A).data.any()):
            self.update(A)

    def load(self, b: np.ndarray, transposed: bool) -> Block:
        """The right-hand side for Â, or its transpose, from the (n,) one for A."""
        if not transposed:
            b = b if self._mixing is None else self._mixing.forward @ b
            b = b if self._columns is None else b - self._columns.apply(b)
        return self.solver.backend.column(b)

    def answer(self, x: Block, transposed: bool) -> np.ndarray:
        """(n,) the solution for A, or its transpose, from that for Â."""
        u = self.solver.backend.to_host(x)
        if transposed:
            u = u if self._columns is None else u - self._columns.apply_transposed(u)
            u = u if self._mixing is None else self._mixing.forward.T @ u
        return u

    def guess(self, u: np.ndarray, transposed: bool) -> Block:
        """The inverse of `answer`, on the rows that are not constrained."""
        if transposed and self._mixing is not None:
            u = self._mixing.inverse.T @ u
        return self.solver.backend.column(u)

    def residual(self, r: Block, transposed: bool) -> Block:
        """The residual for A, or its transpose, from that for Â."""
        if transposed or self._mixing is None:
            return r
        return self.solver.backend.column(self._mixing.inverse @ self.solver.backend.to_host(r))

    def factorise(self, reason: str) -> None:
        """Use LU until the matrix changes."""
        self.solver = self.solver.factorised(reason)

    def imbalance(self, b: PETSc.Vec, transposed: bool) -> str | None:
        """Why there is no solution for b, if there is none and no null space has been set."""
        null_space = self.solver.null_space
        if not null_space.singular or any(self._null_ids[:2]):
            return None
        self._largest_load = max(self._largest_load, b.norm(PETSc.NormType.N1))
        floor = PETSC_ENTRIES.vanished_load * self._largest_load
        if null_space.imbalance([self.load(b.array_r, transposed)], floor, transposed) is None:
            return None
        return (
            "the matrix is singular and b is out of balance, so there is no solution; "
            "set the matrix's null space to have the excess taken out"
        )

    def caveat(self, b: np.ndarray, u: np.ndarray, transposed: bool) -> str | None:
        """Words on an answer that rounding has left over 1% off, if it has."""
        if EPSILON * self.solver.conditioning < ROUNDING.level:
            return None
        load, x = self.load(b, transposed), self.guess(u, transposed)
        with np.errstate(all="ignore"):
            words = self.solver.caveat(load, x, ROUNDING.level, transposed)
        return words and f"{words}. If it is singular, set its null space"

    def describe(self) -> list[str]:
        """Lines that say which solver serves the matrix, and why."""
        if self._version is None:
            return ["not set up yet"]
        solver, where = self.solver, self._choices.where
        lines = [solver.method]
        if solver.reason not in solver.method:
            lines.append(f"chosen because {solver.reason}")
        if solver.basis is not None:
            lines.append(f"the basis has {solver.basis.prolongator.modes} modes")
        if self.unknowns is None and where is not None:
            lines.append("the matrix fits no Lagrange space on the mesh; if it has one, pass that")
        return lines

    def _locate(self, pattern: LocalRows, block_size: int) -> None:
        """Find the space of a new pattern. The set-up goes on if it is the last one's."""
        (where, model, device), last = self._choices, self.unknowns
        if last is not None and last.fit(pattern):
            return
        self.unknowns = unknowns = (
            None if where is None else find_unknowns(where, pattern, block_size)
        )
        if unknowns is None:
            self._setup = Setup(device=device, smallest=self._smallest)
            return
        space = unknowns.space
        has_facets = space.num_sub_spaces == 0 and space.mesh.topology.cell_name() != "prism"
        maker = basis_maker(
            model,
            dimension=space.mesh.topology.dim,
            points=unknowns.points,
            geometry=partial(_geometry, space) if has_facets else None,
            device=device,
        )
        self._setup = Setup(maker, points=unknowns.points, device=device, smallest=self._smallest)

    def _split(self, A: LocalRows, nodes: Nodes | None) -> None:
        """Turn A's values into Â's, and keep W and C. Species may react at the `nodes`."""
        comm, values, starts = A.comm, A.matrix.data, A.matrix.indptr
        diagonal, _, links, _ = row_statistics(*unsigned(A.matrix), values)
        constrained = (links == 0) & (diagonal != 0)
        negated = not anywhere(comm, (diagonal[~constrained] >= 0).any())
        flipped = (diagonal < 0) & (constrained | negated)
        self._mixing = self._columns = None
        if is_flipped := anywhere(comm, flipped.any()):
            values *= (signs := np.where(flipped, -1.0, 1.0)).repeat(np.diff(starts))
        if nodes is not None:
            self._mixing = nodes.decouple(A, ~constrained)
        if is_flipped:
            S = sparse.diags_array(signs, format="csr")
            W = self._mixing
            self._mixing = RowMixing(S, S) if W is None else RowMixing(W.forward @ S, S @ W.inverse)

        # C is kept over the diagonal of its columns, so that it takes b itself.
        inverse = A.with_ghosts(constrained / np.where(constrained, abs(diagonal), 1))
        i, entries = entries_in_columns(*unsigned(A.matrix), values, inverse != 0).T
        j = A.matrix.indices[entries]
        if anywhere(comm, len(entries) > 0):
            C = sparse.csr_array((values[entries] * inverse[j], (i, j)), A.matrix.shape)
            self._columns = A.with_matrix(C)
            values[entries] = 0


def check_matrix(A: PETSc.Mat) -> None:
    """Raise unless A, which need not be assembled yet, is real, square and has entries."""
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise TypeError("npsolver-fenics needs PETSc with real scalars; this build is complex")
    if not has_entries(A):
        raise ValueError(
            f"the KSP's matrix is of type {A.getType()!r}, and its entries cannot be read: give "
            "the KSP an assembled matrix to precondition with, by ksp.setOperators(A, P)"
        )
    if not np.array_equal(A.getOwnershipRanges(), A.getOwnershipRangesColumn()):
        rows, columns = A.getSize()
        raise ValueError(
            f"the KSP's matrix is {rows} by {columns}: it must be square, on each rank too"
        )


def _vectors(space: PETSc.NullSpace, size: int) -> np.ndarray | None:
    """(n, k) the vectors of a null space, or None if it has none."""
    if not space.handle:
        return None
    columns = [np.ones(size)] * space.hasConstant() + [each.array_r for each in space.getVecs()]
    return np.stack(columns, axis=1) if columns else None


def _fields(A: PETSc.Mat) -> np.ndarray | None:
    """(n,) each row's place in its block, or None without blocks."""
    size = A.getBlockSize()
    return np.arange(A.getLocalSize()[0]) % size if size > 1 else None


def _nodes(pattern: LocalRows, unknowns: Unknowns | None, block_size: int) -> Nodes | None:
    rows = np.arange(pattern.size).reshape(-1, block_size) if unknowns is None else unknowns.nodes()
    return None if rows is None else Nodes(pattern, rows)


def _geometry(space: fem.FunctionSpace, system: LinearSystem) -> Geometry:
    """The volumes and boundary facets that the general weights need beside the positions."""
    from npsolver_fenics.adapters.elements import Elements, mass_matrix

    fixed = fem.Function(space).x
    fixed.array[: system.rows.size] = system.constrained
    fixed.scatter_forward()
    return Elements(space, fixed.array > 0, mass_matrix(space, None, system.rows.comm)).geometry
