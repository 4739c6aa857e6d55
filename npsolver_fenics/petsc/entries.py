"""Read the entries of a PETSc matrix into a symmetric pattern that has a diagonal."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from npsolver_fenics.kernels.inspection import pattern_checksum
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.kernels.lookup import entry_numbers
from npsolver_fenics.linalg.rows import LocalRows, anywhere, owned_rows
from npsolver_fenics.petsc.native import sequential_rows

# PETSc converts any other type one column at a time, by a product with each unit vector.
_CONVERTIBLE = ("seqbaij", "mpibaij", "seqsbaij", "mpisbaij", "seqdense", "mpidense", "is")


def has_entries(A: PETSc.Mat) -> bool:
    """Whether A is of a type that stores its entries, unlike a shell or a Schur complement."""
    if A.getType() != PETSc.Mat.Type.NEST:
        return _is_aij(A) or A.getType() in _CONVERTIBLE
    blocks = (A.getNestSubMatrix(i, j) for i, j in np.ndindex(*A.getNestSize()))
    return all(has_entries(block) for block in blocks if block.handle)


def version(A: PETSc.Mat) -> tuple[object, ...]:
    """A value that changes whenever A's entries may have."""
    if A.getType() != PETSc.Mat.Type.NEST:
        return A.getId(), A.stateGet()
    blocks = (A.getNestSubMatrix(i, j) for i, j in np.ndindex(*A.getNestSize()))
    return tuple(version(block) for block in blocks if block.handle)


def stored_rows(A: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows with global columns, to be read before A next changes. Collective."""
    if A.getType() == PETSc.Mat.Type.SEQAIJ:
        return sequential_rows(A)
    if _is_aij(A):
        return owned_rows(A)
    converted = A.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    rows = owned_rows(converted)
    converted.destroy()
    return rows


class Pattern:
    """A symmetric pattern with a diagonal, which holds the entries that a matrix stores.

    Attributes:
        rows: The pattern itself, whose values mean nothing.
    """

    def __init__(
        self, comm: MPI.Intracomm, stored: sparse.csr_array, last: "Pattern | None" = None
    ) -> None:
        """The `last` pattern is kept if it holds them, as after ``zeroRows``. Collective."""
        entries = np.ones(stored.nnz, bool), stored.indices.copy(), stored.indptr.copy()
        self._stored, self._places = sparse.csr_array(entries, stored.shape), None
        size = stored.shape[0]
        if last is not None and not anywhere(comm, last._stored.shape != stored.shape):
            self.rows: LocalRows = last.rows
            self._places = self._places_in(last.rows.global_rows())
            if not anywhere(comm, (self._places < 0).any()):
                return
        self.rows, self._places = LocalRows(comm, self._stored, size), None
        diagonals, checksum = pattern_checksum(*unsigned(stored), self.rows.first)
        if comm.allreduce(int(checksum)) % 2**64 or anywhere(comm, diagonals < size):
            ones = self.rows.with_values(np.ones(stored.nnz))
            identity = sparse.eye_array(*stored.shape, k=self.rows.first, format="csr")
            union = (ones.global_rows() + _transposed(ones) + identity).sorted_indices()
            self.rows, self._places = LocalRows(comm, union, size), self._places_in(union)

    def serves(self, stored: sparse.csr_array) -> bool:
        """Whether these rows store the entries that it was made for. Collective."""
        return not anywhere(self.rows.comm, not _same_pattern(stored, self._stored))

    def values(self, stored: sparse.csr_array) -> np.ndarray:
        """A copy of the values of rows that it `serves`, in the pattern's order."""
        if self._places is None:
            return stored.data.astype(np.float64)
        values = np.zeros(self.rows.matrix.nnz)
        values[self._places] = stored.data
        return values

    def _places_in(self, pattern: sparse.csr_array) -> np.ndarray:
        """The place of each stored entry among those of a pattern with global columns, or -1."""
        starts = self._stored.indptr
        i = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return entry_numbers(pattern, i, self._stored.indices)


def _transposed(rows: LocalRows) -> sparse.csr_array:
    if rows.halo is None:
        return rows.matrix.T.tocsr()
    return owned_rows(rows.petsc().transpose(PETSc.Mat()))


def _same_pattern(a: sparse.csr_array, b: sparse.csr_array) -> bool:
    return (
        a.shape == b.shape
        and np.array_equal(a.indptr, b.indptr)
        and np.array_equal(a.indices, b.indices)
    )


def _is_aij(A: PETSc.Mat) -> bool:
    return A.getType().startswith(("seqaij", "mpiaij"))
