"""A matrix that the user has assembled, with its space and conditions, as the surrogate sees it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.lifetimes import lasting_comm
from npsolver_fenics.adapters.elements import Elements, Elimination, constrained_by, mass_matrix
from npsolver_fenics.adapters.suitability import (
    check_diffusion,
    check_entries,
    check_penalty,
    check_space,
)
from npsolver_fenics.kernels.lookup import entry_numbers
from npsolver_fenics.linalg.rows import LocalRows, anywhere, owned_rows
from npsolver_fenics.multilevel.equations import Equations

# The first steps of Newton's method can be steep in a few places, and still converge.
_TOLERATED_CONVECTION = 0.1


class UserMatrix:
    """Follows the matrix of a KSP. All calls are collective.

    Attributes:
        equations: The matrix, less any entries that it has in the columns of constrained unknowns;
            or None before the first `update`.
        lifting: Those entries, if there are any.
        pattern: It is replaced if the matrix outgrows it.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
        if not isinstance(space, fem.FunctionSpace):
            raise TypeError(f"V must be a FunctionSpace, not a {type(space).__name__}")
        check_space(space)
        for number, bc in enumerate(bcs):
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs[{number}] must be a DirichletBC, not a {type(bc).__name__}")
            if not space._cpp_object.contains(
                getattr(bc.function_space, "_cpp_object", bc.function_space)
            ):
                raise ValueError(f"bcs[{number}] is a condition on another space than V")
        self.comm = lasting_comm(space.mesh.comm)
        self._mass = mass_matrix(space, None, self.comm)
        self._elements = Elements(space, constrained_by(space, bcs), self._mass)
        self.geometry = self._elements.geometry
        self.equations: Equations | None = None
        self.lifting: LocalRows | None = None
        self.pattern = self._mass
        self._elimination: Elimination | None = None
        self._state: tuple[int, int] | None = None
        self._rows: sparse.csr_array | None = None
        self._entries: np.ndarray | None = None

    def check_shape(self, A: PETSc.Mat) -> None:
        """Raise unless A, which need not be assembled yet, is an AIJ matrix of V's size."""
        size, total = self._mass.size, self._mass.width
        if not _is_aij(A):
            raise ValueError(f"the KSP's matrix is of type {A.getType()!r}, and attach needs AIJ")
        if A.getSize() != (total, total):
            rows, columns = A.getSize()
            raise ValueError(f"the KSP's matrix is {rows} by {columns}, but V has {total} unknowns")
        if anywhere(self.comm, A.getLocalSize() != (size, size)):
            raise ValueError("the KSP's matrix is not distributed over the ranks as V is")

    def is_readable(self, A: PETSc.Mat) -> bool:
        """Whether PETSc can give A's entries."""
        return _is_aij(A) and not anywhere(self.comm, not A.assembled)

    def check_convection(self) -> None:
        """Raise if the last matrix is convection-dominated. `update` asks only of the first."""
        if self.equations is not None:
            _check_convection(self.equations)

    def update(self, A: PETSc.Mat) -> None:
        """Take in A, if it has changed. After an error nothing has.

        Raises:
            ValueError: If A does not match the space or the conditions, or cannot be served.
        """
        state = A.getId(), A.stateGet()
        if not anywhere(self.comm, state != self._state):
            return
        self.check_shape(A)
        if not self.is_readable(A):
            raise ValueError("the KSP's matrix is not assembled: call its assemble() first")
        rows, last = owned_rows(A), self._rows
        same_pattern = not anywhere(
            self.comm,
            last is None
            or not np.array_equal(rows.indptr, last.indptr)
            or not np.array_equal(rows.indices, last.indices),
        )
        if (
            last is None
            or not same_pattern
            or anywhere(self.comm, not np.array_equal(rows.data, last.data))
        ):
            elimination, entries = (
                (self._elimination, self._entries) if same_pattern else self._fit(rows)
            )
            assert elimination is not None
            self.equations, self.lifting = self._describe(rows, elimination, entries)
            self._elimination, self._entries, self._rows = elimination, entries, rows
            self.pattern = elimination.pattern
        self._state = state

    def _fit(self, rows: sparse.csr_array) -> tuple[Elimination, np.ndarray | None]:
        """A pattern that holds the rows and links the unknowns of each cell, and their places."""
        cells, pattern = self._mass.global_rows(), self.pattern.global_rows()
        if not anywhere(
            self.comm,
            not (
                np.array_equal(rows.indptr, pattern.indptr)
                and np.array_equal(rows.indices, pattern.indices)
            ),
        ):
            return self._elimination or Elimination(self._elements, self.pattern), None
        i = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        # In another numbering hardly any link joins two unknowns of one cell, or is there at all.
        shared, links, own = (
            self.comm.allreduce(count - rows.shape[0])
            for count in (np.sum(entry_numbers(cells, i, rows.indices) >= 0), rows.nnz, cells.nnz)
        )
        if shared < 0.5 * min(links, own) - 10 * np.sqrt(links):
            raise ValueError(
                "the KSP's matrix does not couple neighbouring unknowns of V: it was "
                "assembled on another space"
            )
        stored = LocalRows(self.comm, rows, self._mass.size).with_values(np.ones(rows.nnz)).petsc()
        union = owned_rows(stored) + owned_rows(stored.transpose(PETSc.Mat()))
        union = (
            union + self.pattern.with_values(np.ones(pattern.nnz)).global_rows()
        ).sorted_indices()
        elimination = self._elimination
        if elimination is None or anywhere(self.comm, union.nnz != pattern.nnz):
            elimination = Elimination(self._elements, LocalRows(self.comm, union, self._mass.size))
        return elimination, entry_numbers(union, i, rows.indices)

    def _describe(
        self, rows: sparse.csr_array, elimination: Elimination, entries: np.ndarray | None
    ) -> tuple[Equations, LocalRows | None]:
        pattern, free = elimination.pattern, self.geometry.free
        values = rows.data.copy()
        if entries is not None:
            values = np.bincount(entries, values, pattern.matrix.nnz).astype(np.float64)
        check_entries(pattern.with_values(values), free, "the KSP's matrix")
        own, lifted, lifting = values[elimination.own], values[elimination.lifted], None
        if anywhere(self.comm, lifted.any()):
            lifting = np.zeros(len(values))
            lifting[elimination.lifted] = lifted
        values[elimination.own] = values[elimination.lifted] = 0
        with raise_together(self.comm):
            if values[elimination.removed].any() or not own.all():
                raise ValueError(
                    "the KSP's matrix does not match bcs: a row that they constrain is not a "
                    "multiple of the identity's. Assemble the matrix with the same bcs; "
                    "multi-point constraints (dolfinx_mpc) are not served"
                )
        values[elimination.own] = 1
        equations = elimination.equations(values)
        values[elimination.own] = own
        if self.equations is None:
            self._require_all_conditions(equations.rows)
            check_penalty(equations)
            _check_convection(equations)
        # PETSc takes a null space out with equal weights.
        equations = replace(equations, integrals=np.ones(pattern.size))
        return equations, None if lifting is None else pattern.with_values(lifting)

    def _require_all_conditions(self, A: LocalRows) -> None:
        links = A.with_values(1.0 * (A.matrix.data != 0)).apply(np.ones(A.size))
        held = A.with_values(np.ones(A.matrix.nnz)).apply(1.0 - self.geometry.free)
        # A free unknown may be cut off by constrained neighbours, and a lumped mass has no links.
        alone = self.geometry.free & (links == 1) & (held < 0.5 * (np.diff(A.matrix.indptr) - 1))
        count = self.comm.allreduce(int(alone.sum()))
        if count and anywhere(self.comm, (links > 1).any()):
            raise ValueError(
                f"the KSP's matrix does not match bcs: {count} rows that they leave free hold only "
                "a diagonal entry. Pass the bcs that it was assembled with; multi-point "
                "constraints (dolfinx_mpc) are not served"
            )


def _check_convection(equations: Equations) -> None:
    if not equations.symmetric:
        check_diffusion(equations.rows, _TOLERATED_CONVECTION)


def _is_aij(A: PETSc.Mat) -> bool:
    return "aij" in A.getType() and "baij" not in A.getType()
