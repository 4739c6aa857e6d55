"""One rank's rows of a distributed matrix, and the exchange of their ghost columns."""

import copy
from functools import cache
from typing import Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse


class Halo:
    """Copies between the rows that ranks own and their ghosts. All calls are collective."""

    def __init__(
        self, comm: MPI.Intracomm, size: int, owners: np.ndarray, places: np.ndarray
    ) -> None:
        """Arrays have `size` owned rows, then ghost i, which is row places[i] of rank owners[i]."""
        self._size, self._forest = size, PETSc.SF().create(comm)
        remote = np.stack([owners, places], axis=1).astype(PETSc.IntType)
        self._forest.setGraph(size, None, remote.ravel())

    def fill(self, values: np.ndarray) -> None:
        """Copy owners' rows into the ghost rows of a contiguous array."""
        exchange = (_row_type(values), values[: self._size], values[self._size :], MPI.REPLACE)
        self._forest.bcastBegin(*exchange)
        self._forest.bcastEnd(*exchange)

    def add_to_owners(self, values: np.ndarray) -> None:
        """The transpose of `fill`."""
        exchange = (_row_type(values), values[self._size :], values[: self._size], MPI.SUM)
        self._forest.reduceBegin(*exchange)
        self._forest.reduceEnd(*exchange)


class LocalRows:
    """The owned rows of a matrix, with columns numbered owned first, then ghosts.

    It never changes. Construction and all products are collective.

    Attributes:
        size, first: The number of owned columns, and the global number of the first.
        ghosts, owners: The global column behind each ghost column, and its rank.
        matrix: (owned rows, size + ghosts), with its entries in the order that they came in.
        halo: None on one rank.
    """

    def __init__(self, comm: MPI.Intracomm, rows: sparse.csr_array, size: int) -> None:
        """`rows` has global columns, of which each rank owns the next `size`."""
        self.comm, self.size, self.matrix, self.width = comm, size, rows, rows.shape[1]
        self.first, self.halo = 0, None
        self.ghosts = self.owners = np.empty(0, np.int64)
        if comm.size == 1:
            return
        ranges = np.cumsum([0, *comm.allgather(size)])
        self.first = int(ranges[comm.rank])
        columns = rows.indices - self.first
        foreign = (columns < 0) | (columns >= size)
        self.ghosts = np.unique(rows.indices[foreign])
        columns[foreign] = size + np.searchsorted(self.ghosts, rows.indices[foreign])
        self.matrix = sparse.csr_array(
            (rows.data, columns.astype(np.int32), rows.indptr.astype(np.int32)),
            shape=(rows.shape[0], size + len(self.ghosts)),
        )
        self.owners = np.searchsorted(ranges, self.ghosts, side="right") - 1
        self.halo = Halo(comm, size, self.owners, self.ghosts - ranges[self.owners])

    @classmethod
    def of(cls, A: PETSc.Mat) -> Self:
        """A copy of a PETSc AIJ matrix."""
        return cls(A.comm.tompi4py(), owned_rows(A), A.getLocalSize()[1])

    def with_values(self, values: np.ndarray) -> Self:
        """The matrix with other values, which shares this one's pattern. Not collective."""
        matrix = copy.copy(self.matrix)
        matrix.data = values
        return self.with_matrix(matrix)

    def with_matrix(self, matrix: sparse.csr_array) -> Self:
        """Other rows that have this matrix's columns and ghosts. Not collective."""
        other = copy.copy(self)
        other.matrix = matrix
        return other

    def entry_rows(self) -> np.ndarray:
        """The row of each entry."""
        starts = self.matrix.indptr
        return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))

    def summing_rows(self) -> "LocalRows":
        """The matrix, on this rank alone, that sums the entries of each row."""
        (height, _), count = self.matrix.shape, self.matrix.nnz
        entries = np.ones(count), np.arange(count), self.matrix.indptr
        return LocalRows(MPI.COMM_SELF, sparse.csr_array(entries, (height, count)), count)

    def global_rows(self) -> sparse.csr_array:
        """The rows with global columns. They share this matrix's values."""
        if self.halo is None:
            return self.matrix
        columns, shape = (
            self.global_columns(self.matrix.indices),
            (self.matrix.shape[0], self.width),
        )
        return sparse.csr_array((self.matrix.data, columns, self.matrix.indptr), shape)

    def global_columns(self, local: np.ndarray) -> np.ndarray:
        """The global numbers of these columns."""
        if self.halo is None:
            return local
        return np.append(self.first + np.arange(self.size), self.ghosts)[local]

    def petsc(self) -> PETSc.Mat:
        """A copy as an AIJ matrix."""
        return petsc_matrix(self.comm, self.global_rows(), self.size)

    def transposed_values(self) -> np.ndarray:
        """The values of the transpose, for a symmetric pattern with sorted global columns."""
        if self.halo is None:
            return self.matrix.tocsc().data
        return self.petsc().transpose(PETSc.Mat()).getValuesCSR()[2]

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The matrix times x."""
        return self.matrix @ self.with_ghosts(x)

    def apply_transposed(self, y: np.ndarray) -> np.ndarray:
        """The transposed matrix times y."""
        return self.to_owners(self.matrix.T @ y)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """The values of the owned columns, followed by those of the ghosts."""
        if self.halo is None:
            return owned
        values = np.empty((self.size + len(self.ghosts), *owned.shape[1:]), owned.dtype)
        values[: self.size] = owned
        self.halo.fill(values)
        return values

    def with_ghost_rows(self, owned: sparse.csr_array) -> sparse.csr_array:
        """`with_ghosts` for a sparse matrix that has a row for each owned column."""
        if self.halo is None:
            return owned
        lengths = np.diff(owned.indptr).astype(np.int32)
        widest = self.comm.allreduce(int(lengths.max(initial=1)), MPI.MAX)
        filled, parts = np.arange(widest) < self.with_ghosts(lengths)[:, None], []
        for values, dtype in ((owned.data, np.float64), (owned.indices, np.int32)):
            padded = np.zeros(filled.shape, dtype)
            padded[: self.size][filled[: self.size]] = values
            self.halo.fill(padded)
            parts.append(padded[filled].astype(values.dtype, copy=False))
        starts = np.append(0, np.cumsum(filled.sum(axis=1))).astype(np.int32)
        return sparse.csr_array((*parts, starts), (len(filled), owned.shape[1]))

    def to_owners(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `with_ghosts`. It overwrites `values`."""
        if self.halo is None:
            return values[: self.size]
        # PETSc sums rows of several numbers only in its own precision.
        self.halo.add_to_owners(sums := np.ascontiguousarray(values, np.float64))
        return sums[: self.size].astype(values.dtype, copy=False)


def owned_rows(A: PETSc.Mat) -> sparse.csr_array:
    """A copy of this rank's rows of an AIJ matrix, with global columns."""
    starts, columns, values = A.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, A.getSize()[1]))


def petsc_matrix(comm: MPI.Intracomm, rows: sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    """The AIJ matrix with these rows, which have global columns. Collective."""
    rows = rows if rows.has_sorted_indices else rows.sorted_indices()
    csr = [part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices)]
    size = ((rows.shape[0], None), (owned_columns, rows.shape[1]))
    if comm.size == 1:
        # This takes the arrays as they are, which is ten times faster.
        return PETSc.Mat().createAIJWithArrays(
            rows.shape, [a.copy() for a in (*csr, rows.data)], comm=comm
        )
    return PETSc.Mat().createAIJ(size, csr=(*csr, rows.data), comm=comm)


def to_row_owners(
    comm: MPI.Intracomm, size: int, rows: np.ndarray, *others: np.ndarray
) -> list[np.ndarray]:
    """Send entries to the ranks that own their global `rows`, of which each has the next `size`.

    Returns the local rows of those that arrive here, and their `others`. Collective.
    """
    if comm.size == 1:
        return [rows, *others]
    ranges = np.cumsum([0, *comm.allgather(size)])
    owners = np.searchsorted(ranges, rows, side="right") - 1
    order, ends = (
        np.argsort(owners, kind="stable"),
        np.cumsum(np.bincount(owners, minlength=comm.size)),
    )
    arrived = [
        np.concatenate(comm.alltoall(np.split(values[order], ends[:-1])))
        for values in (rows, *others)
    ]
    return [arrived[0] - ranges[comm.rank], *arrived[1:]]


def from_entries(
    comm: MPI.Intracomm, sizes: tuple[int, int], i: np.ndarray, j: np.ndarray, values: np.ndarray
) -> LocalRows:
    """The sum of all ranks' entries at global (i, j), given this rank's `sizes`. Collective."""
    i, j, values = to_row_owners(comm, sizes[0], i, j, values)
    shape = sizes[0], comm.allreduce(sizes[1])
    return LocalRows(comm, sparse.csr_array((values, (i, j)), shape), sizes[1])


def selection(comm: MPI.Intracomm, columns: np.ndarray, size: int) -> LocalRows:
    """The matrix whose row i picks the global column columns[i]. Collective."""
    count = len(columns)
    entries = np.ones(count), columns, np.arange(count + 1)
    return LocalRows(comm, sparse.csr_array(entries, (count, comm.allreduce(size))), size)


def summed(comm: MPI.Intracomm, values: np.ndarray) -> np.ndarray:
    """The sum of a contiguous array over all ranks, in place. Collective."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def anywhere(comm: MPI.Intracomm, condition: bool | np.bool_) -> bool:
    """Whether the condition holds on any rank. Collective."""
    return comm.allreduce(bool(condition), MPI.LOR) if comm.size > 1 else bool(condition)


def joined(comm: MPI.Intracomm, values: np.ndarray) -> np.ndarray:
    """The ranks' arrays end to end, on every rank. Collective."""
    return np.concatenate(comm.allgather(values)) if comm.size > 1 else values


def _row_type(values: np.ndarray) -> MPI.Datatype:
    return _contiguous(values.dtype, int(np.prod(values.shape[1:])))


@cache
def _contiguous(dtype: np.dtype, width: int) -> MPI.Datatype:
    scalar = MPI.Datatype.fromcode(dtype.char)
    # PETSc sums only what it recognises as one or more of MPI's own types.
    return scalar if width == 1 else scalar.Create_contiguous(width).Commit()
