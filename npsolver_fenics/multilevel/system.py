"""A matrix with all that can be read from its entries: symmetry, constraints and null vectors."""

from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from npsolver_fenics.kernels.inspection import connected_rows, row_statistics, skew_shares
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.linalg.rows import LocalRows, anywhere, joined
from npsolver_fenics.multilevel.null_vectors import NullVectors, find_null_vectors
from npsolver_fenics.multilevel.parameters import EPSILON, ROUNDING, SELECTION


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A matrix with a symmetric pattern and sorted global columns. Arrays have this rank's n rows.

    Attributes:
        constrained: The rows whose row and column hold nothing but the diagonal.
        sizes: D, the sum of the magnitudes in each row.
        weights: A solution has zero mean in these on a singular piece.
        pieces: The connected piece of each free row; 0 for the others.
        null: The null vectors of the pieces.
        fields, near_null: Each row's component or species, and the (n, k) vectors of little energy
            that the basis must hold; or None for one field and its constants.
        obstacle: Why the two-level method cannot serve the matrix, or None if nothing shows.
    """

    rows: LocalRows
    symmetric: bool
    constrained: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    pieces: np.ndarray
    null: NullVectors
    fields: np.ndarray | None
    near_null: np.ndarray | None
    obstacle: str | None
    _given: dict[str, Any]

    @classmethod
    def of(
        cls,
        rows: LocalRows,
        *,
        weights: np.ndarray | None = None,
        constrained: np.ndarray | None = None,
        symmetric: bool | None = None,
        fields: np.ndarray | None = None,
        near_null: np.ndarray | None = None,
        null: np.ndarray | None = None,
        left_null: np.ndarray | None = None,
    ) -> Self:
        """Judge a matrix as it is. Whatever is left out is read from its entries. Collective.

        `null` and `left_null` are (n, k) null vectors that the user has set. They are believed.
        """
        given = {
            "weights": weights, "constrained": constrained, "symmetric": symmetric,
            "fields": fields, "near_null": near_null, "null": null, "left_null": left_null,
        }  # fmt: skip
        comm, matrix = rows.comm, rows.matrix
        diagonal, sums, links, sizes = row_statistics(*unsigned(matrix), matrix.data)
        symmetric = _is_symmetric(rows, sizes) if symmetric is None else symmetric
        mirrored = matrix.data if symmetric else rows.transposed_values()
        if constrained is None:
            in_column = links if symmetric else row_statistics(*unsigned(matrix), mirrored)[2]
            constrained = (links == 0) & (in_column == 0) & (diagonal != 0)
        if fields is not None and not anywhere(comm, fields.any()):
            fields = None
        count, pieces = _pieces(rows, ~constrained)
        if (candidates := near_null) is None and fields is not None:
            every = np.arange(comm.allreduce(int(fields.max(initial=0)), MPI.MAX) + 1)
            candidates = 1.0 * (fields[:, None] == every)
        vectors = find_null_vectors(
            rows, symmetric, ~constrained, sums, sizes, pieces, count, candidates, null, left_null
        )
        obstacle = None
        if anywhere(comm, ((diagonal <= 0) & (sizes > 0) & ~constrained).any()):
            obstacle = "the matrix has a diagonal entry that is not positive"
        elif not symmetric:
            obstacle = _convection(rows, mirrored, fields)
        weights = np.ones(rows.size) if weights is None else weights
        return cls(
            rows, symmetric, constrained, sizes, weights, pieces, vectors, fields, near_null,
            obstacle, given,
        )  # fmt: skip

    def with_values(self, values: np.ndarray) -> Self:
        """The system with other entries on the same pattern, judged anew. Collective."""
        return self.of(self.rows.with_values(values), **self._given)

    @property
    def singular(self) -> np.ndarray:
        """(pieces,) whether each piece has a null vector."""
        return self.null.singular


def _is_symmetric(rows: LocalRows, sizes: np.ndarray) -> bool:
    # Multiples of the golden ratio serve as random numbers that do not depend on the partition.
    x = np.arange(rows.first, rows.first + rows.size) * 0.6180339887498949
    x -= np.floor(x) - 1
    difference = np.abs(rows.apply(x) - rows.apply_transposed(x))
    return not anywhere(rows.comm, (difference > ROUNDING.row * EPSILON * sizes).any())


def _convection(rows: LocalRows, mirrored: np.ndarray, fields: np.ndarray | None) -> str | None:
    """A sentence on the convection in the matrix, if it dominates."""
    # A reaction between two species is not symmetric either, but it carries nothing along.
    fields = np.zeros(rows.matrix.shape[1], int) if fields is None else rows.with_ghosts(fields)
    skew = skew_shares(*unsigned(rows.matrix), rows.matrix.data, mirrored, fields)
    if rows.comm.allreduce(np.sum(skew > SELECTION.skew)) <= SELECTION.skew_rows * rows.width:
        return None
    most = rows.comm.allreduce(skew.max(initial=0), MPI.MAX)
    return (
        f"the operator is convection-dominated (its skew part reaches {most:.2g} times its "
        "symmetric part)"
    )


def _pieces(rows: LocalRows, free: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of pieces that entries other than zero connect, and the piece of each row."""
    comm, matrix = rows.comm, rows.matrix
    count, labels = connected_rows(*unsigned(matrix), matrix.data, free)
    if comm.size > 1:
        # The ranks' own pieces form a small graph, which every rank labels in full.
        counts = comm.allgather(count)
        labels += sum(counts[: comm.rank])
        remote = np.flatnonzero((matrix.indices >= rows.size) & (matrix.data != 0))
        here = labels[np.searchsorted(matrix.indptr, remote, side="right") - 1]
        there = rows.with_ghosts(labels)[matrix.indices[remote]]
        pairs = joined(comm, np.unique(np.c_[here, there], axis=0))
        graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (sum(counts) + 1,) * 2)
        count, merged = connected_components(graph, directed=False)
        count, labels = count - 1, merged[labels].astype(np.int32)
    return max(count, 1), labels * free
