"""Take the reactions between species out of a matrix, by combining the rows of each node.

A species that does not diffuse gets no coarse modes, and a fast reaction hides the diffusion of
its partner from the smoother. Eliminating it at each node leaves the partner's equation for slow
changes, in which the exchange cancels. This is the alternate block factorisation of Bank, Chan,
Coughran and Smith (1989).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from npsolver_fenics.linalg.rows import LocalRows, anywhere, summed
from npsolver_fenics.multilevel.parameters import AGGREGATION, EPSILON, ROUNDING


class RowMixing(NamedTuple):
    """A matrix W that combines rows of one rank, and its inverse."""

    forward: sparse.csr_array
    inverse: sparse.csr_array


class Nodes:
    """The rows of a pattern in groups that have the same columns and one row of each field."""

    def __init__(self, pattern: LocalRows, rows: np.ndarray) -> None:
        """`rows` is (nodes, fields). Collective."""
        starts, columns = pattern.matrix.indptr, pattern.matrix.indices
        self._rows, self._lengths = rows, np.diff(starts)[rows[:, 0]]
        self._entries: np.ndarray | None = None
        if anywhere(pattern.comm, (np.diff(starts)[rows] != self._lengths[:, None]).any()):
            return
        within = np.arange(self._lengths.sum()) - np.repeat(
            self._lengths.cumsum() - self._lengths, self._lengths
        )
        entries = starts[rows.T].repeat(self._lengths, axis=1) + within
        if anywhere(pattern.comm, (columns[entries] != columns[entries[0]]).any()):
            return
        # (fields, ·) the entries of each field's rows, and (fields, nodes, fields) those in a node.
        self._entries = entries
        owner = rows.T.repeat(self._lengths, axis=1)
        self._blocks = np.stack([entries[:, columns[entries[0]] == own] for own in owner], axis=2)
        fields = np.empty(pattern.size)
        fields[rows] = np.arange(rows.shape[1])
        self._column_fields = pattern.with_ghosts(fields)[columns[entries[0]]]

    def decouple(self, A: LocalRows, free: np.ndarray) -> RowMixing | None:
        """Turn A's values into those of W A, whose block at each node is diagonal. Collective.

        Returns None, and changes nothing, unless some species hardly diffuses. Symmetric blocks are
        left too, so that a symmetric matrix keeps a symmetric preconditioner.
        """
        if self._entries is None:
            return None
        comm, values, count = A.comm, A.matrix.data, self._rows.shape[1]
        blocks, is_free = values[self._blocks].transpose(1, 0, 2), free[self._rows]
        blocks = blocks * (is_free[:, :, None] & is_free[:, None] | np.eye(count, dtype=bool))
        diagonals = np.einsum("nii->ni", blocks)
        if anywhere(comm, (diagonals <= 0).any()):
            return None
        roots = np.sqrt(diagonals)
        scaled = blocks / roots[:, :, None] / roots[:, None]
        skew = np.abs(scaled - scaled.transpose(0, 2, 1)).max(initial=0)
        if not anywhere(comm, skew > ROUNDING.row * EPSILON) or not self._has_local_species(A):
            return None
        if anywhere(comm, (np.linalg.det(scaled) <= 0).any()):
            return None
        inverses = np.linalg.inv(scaled) / roots[:, :, None] / roots[:, None]
        pivots = np.einsum("nii->ni", inverses)
        if anywhere(comm, (pivots <= 0).any()):
            return None
        forward, old = inverses / pivots[:, :, None], values[self._entries]
        for field, entries in enumerate(self._entries):
            factors = forward[:, field].T.repeat(self._lengths, axis=1)
            values[entries] = np.einsum("fe,fe->e", factors, old)
        return RowMixing(self._matrix(forward), self._matrix(blocks * pivots[:, None]))

    def _has_local_species(self, A: LocalRows) -> bool:
        """Whether the block of some field with itself is more like a mass matrix than diffusion."""
        assert self._entries is not None
        own = [
            A.matrix.data[entries[self._column_fields == field]]
            for field, entries in enumerate(self._entries)
        ]
        net, gross = summed(A.comm, np.array([[each.sum(), abs(each).sum()] for each in own])).T
        return bool((net > AGGREGATION.anchored * gross).any())

    def _matrix(self, blocks: np.ndarray) -> sparse.csr_array:
        i, j = np.broadcast_arrays(self._rows[:, :, None], self._rows[:, None])
        return sparse.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), (self._rows.size,) * 2)
