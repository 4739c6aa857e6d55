"""The algebraic basis, which needs neither geometry nor a network.

It is smoothed aggregation (Vaněk, Mandel and Brezina, 1996) with large aggregates. A weak link
counts as long, so an aggregate stays within one material. Each aggregate's indicator then gets a
few Chebyshev steps of the matrix, which round it off and bend it at walls and interfaces.
"""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from npsolver_fenics.kernels import aggregation
from npsolver_fenics.kernels.inspection import row_statistics
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.linalg.rows import LocalRows, anywhere, joined
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.parameters import AGGREGATION
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.multilevel.smoother import chebyshev_weights

# The spacing is read from balls around so many rows of each rank, and is at most so many links.
_SAMPLES, _WIDEST = 24, 12


@dataclass(frozen=True)
class SmoothedAggregates:
    """Aggregates of a matrix's rows, and their smoothed indicators. No aggregate spans ranks.

    Attributes:
        rows, sizes: The matrix A that smooths, and D, the (n,) sums of its rows' magnitudes.
        labels: (n,) the global number of each row's aggregate, or -1 for a row that needs none.
        first, count: The number of this rank's first aggregate, and how many it has.
        spacing, sweeps: The links from one seed to the next, and the smoothing steps.
        weights: (n, modes) this rank's rows of the smoothed indicators.
        block_size: So many consecutive labels are the components of one aggregate of nodes.
    """

    rows: LocalRows
    sizes: np.ndarray
    labels: np.ndarray
    first: int
    count: int
    spacing: int
    sweeps: int
    weights: sparse.csr_array
    block_size: int = 1

    @cached_property
    def local(self) -> LocalRows:
        """The weights on only the modes that this rank meets, with its own first. Collective."""
        return LocalRows(self.rows.comm, self.weights, self.count)

    @property
    def local_labels(self) -> np.ndarray:
        """(n,) the labels in that numbering."""
        return np.where(self.labels < 0, -1, self.labels - self.first).astype(np.int32)


def algebraic_basis(
    rows: LocalRows,
    fields: np.ndarray | None = None,
    near_null: np.ndarray | None = None,
    modes: int | None = None,
    brief: bool = False,
) -> Basis:
    """The basis for a matrix, with the `fields` and `near_null` of `LinearSystem`. Collective.

    Each field gets the basis of its own block of the matrix. With `near_null` vectors, such as the
    motions of a rigid body, an aggregate has one mode for each: its weights times that vector. A
    basis for `brief` use is quicker to make, and converges more slowly.
    """
    block_size = 1
    if fields is not None:
        rows = without_coupling(rows, fields)
        count = rows.comm.allreduce(int(fields.max(initial=0)), MPI.MAX) + 1
        by_node = len(fields) % count == 0 and (fields.reshape(-1, count) == np.arange(count)).all()
        block_size = count if near_null is not None and not anywhere(rows.comm, not by_node) else 1
    aggregates = smoothed_aggregates(rows, modes, block_size, brief)
    if near_null is None:
        return basis_of(aggregates, aggregates.weights, "algebraic")
    return basis_of(aggregates, _times_vectors(aggregates, near_null), "algebraic")


def without_coupling(rows: LocalRows, fields: np.ndarray) -> LocalRows:
    """The matrix without its entries between the different (n,) `fields`. Collective."""
    matrix = rows.matrix
    kept = aggregation.within_fields(*unsigned(matrix), matrix.data, rows.with_ghosts(fields))
    return rows.with_matrix(sparse.csr_array(kept, matrix.shape))


def basis_of(aggregates: SmoothedAggregates, weights: sparse.csr_array, name: str) -> Basis:
    """The basis with these (n, modes) weights, in the order of the aggregates. Collective."""
    comm, labels, size = aggregates.rows.comm, aggregates.labels, aggregates.block_size
    count, local = aggregates.weights.shape[1] // size, aggregates.local
    met = *unsigned(local.matrix), aggregates.local_labels, local.matrix.shape[1]
    pairs = local.global_columns(aggregation.overlaps(*met)) // size
    each, steps = weights.shape[1] // count, AGGREGATION.smoothing_steps

    def banded_order() -> np.ndarray:
        i, j = joined(comm, pairs).T
        touching = sparse.csr_array((np.ones(len(i), bool), (i, j)), (count, count))
        return (each * reverse_cuthill_mckee(touching)[:, None] + np.arange(each)).ravel()

    prolongator = Prolongator(comm, weights, banded_order, suits_multigrid=each == size == 1)
    # In a cycle, the smoother must reach from a seed to the next one's neighbours.
    cycle_steps = max(steps, min(aggregates.spacing, _WIDEST) - 1)
    return Basis(prolongator, name, labels, aggregates.sweeps, cycle_steps, steps)


def _times_vectors(aggregates: SmoothedAggregates, vectors: np.ndarray) -> sparse.csr_array:
    """(n, k · aggregates) the weights times (n, k) vectors, made orthogonal for each aggregate."""
    weights, size, k = aggregates.weights, aggregates.block_size, vectors.shape[1]
    count, width = aggregates.count // size, weights.shape[1] // size
    entries = weights.data, weights.indices // size, weights.indptr
    groups = LocalRows(
        aggregates.rows.comm, sparse.csr_array(entries, (len(vectors), width)), count
    )
    rows = *unsigned(groups.matrix), weights.data, np.ascontiguousarray(vectors)
    factors = groups.with_ghosts(aggregation.orthonormalising(*rows, count))
    firsts = k * groups.global_columns(np.arange(len(factors)))
    starts, modes, values = aggregation.times_vectors(*rows, factors, firsts)
    return sparse.csr_array((values, modes, starts), (len(vectors), k * width))


def smoothed_aggregates(
    rows: LocalRows, modes: int | None = None, block_size: int = 1, brief: bool = False
) -> SmoothedAggregates:
    """The aggregates of a matrix with a positive diagonal, and their basis. Collective.

    Args:
        modes: Roughly how many aggregates to make. By default their size is fixed.
        block_size: So many consecutive rows are the components of one node, between which the
            matrix has no links. A node's aggregate j gives its components the modes
            `block_size` · j, and the next ones.
        brief: Whether to take fewer smoothing steps.
    """
    comm = rows.comm
    diagonal, sums, _, sizes = row_statistics(*unsigned(rows.matrix), rows.matrix.data)
    included = sums < AGGREGATION.anchored * sizes
    if block_size == 1:
        labels, spacing = _aggregates(comm, rows.matrix, diagonal, included, modes)
    else:
        summed = aggregation.between_nodes(
            *unsigned(rows.matrix), rows.matrix.data, included, block_size
        )
        nodes = sparse.csr_array(summed, (len(included) // block_size,) * 2)
        used = included.reshape(-1, block_size).any(axis=1)
        labels, spacing = _aggregates(comm, nodes, nodes.diagonal(), used, modes)
        labels = (block_size * labels[:, None] + np.arange(block_size, dtype=np.int32)).ravel()
    count = int(labels.max(initial=-1)) + 1
    counts = comm.allgather(count)
    first, sizes = sum(counts[: comm.rank]), np.where(sizes > 0, sizes, 1.0)
    labels = np.where(included, labels + first, -1).astype(np.int32)
    sweeps = max(round(AGGREGATION.sweeps_per_link * spacing), 1)
    if brief:
        sweeps = min(sweeps, max(round(AGGREGATION.brief_sweeps_per_link * spacing), 2))
    weights = _smoothed_indicators(rows, sizes, labels, max(sum(counts), block_size), sweeps)
    return SmoothedAggregates(
        rows, sizes, labels, first, count, spacing, sweeps, weights, block_size
    )


def _aggregates(
    comm: MPI.Intracomm,
    matrix: sparse.csr_array,
    diagonal: np.ndarray,
    included: np.ndarray,
    modes: int | None,
) -> tuple[np.ndarray, int]:
    """(n,) labels that count from zero on each rank, and the spacing of their seeds."""
    graph, order, ghosts = (
        unsigned(matrix),
        np.flatnonzero(included),
        matrix.shape[1] - len(included),
    )
    lengths = aggregation.link_lengths(
        *graph, matrix.data, np.pad(diagonal, (0, ghosts)), np.pad(included, (0, ghosts)),
        AGGREGATION.weak,
    )  # fmt: skip
    ball, widest = float(AGGREGATION.ball), _WIDEST
    if modes is not None:
        ball, widest = AGGREGATION.ball_per_mode * comm.allreduce(len(order)) / modes, 100
    centres = order[:: len(order) // _SAMPLES + 1]
    counts = joined(comm, aggregation.ball_sizes(*graph, lengths, centres, widest, int(ball)))
    # Walls and interfaces cut many balls short, so the larger ones tell the mesh's own growth.
    growth = np.quantile(counts.cumsum(axis=1), 0.75, axis=0) if len(counts) else np.zeros(1)
    spacing = max(int(np.argmax(growth >= min(ball, growth[-1]))) + 1, 2)
    # Seeds that follow the mesh's numbering advance as a front, and so pack evenly.
    return aggregation.aggregate(*graph, lengths, order, spacing), spacing


def _smoothed_indicators(
    rows: LocalRows, sizes: np.ndarray, labels: np.ndarray, modes: int, sweeps: int
) -> sparse.csr_array:
    n, members = len(labels), labels[labels >= 0]
    starts = np.append(0, np.cumsum(labels >= 0)).astype(np.int32)
    before = now = sparse.csr_array((np.ones(len(members)), members, starts), (n, modes))
    for number, (momentum, weight) in enumerate(chebyshev_weights(sweeps), 1):
        # Later steps magnify what an earlier one has dropped.
        negligible = AGGREGATION.negligible / (1 if number == sweeps else 10)
        known, room = rows.with_ghost_rows(now), 4 * now.nnz + 1
        while True:
            new = np.empty(n + 1, np.uint32), np.empty(room, np.uint32), np.empty(room)
            # NumPy's zeros take up memory only where they are used, at the modes of this rank.
            scratch = np.zeros(modes), np.zeros(modes, np.uint32), np.zeros(modes + 1, np.uint32)
            if aggregation.smoothing_step(
                *unsigned(rows.matrix), rows.matrix.data, sizes, momentum, weight, negligible,
                *unsigned(known), known.data, *unsigned(before), before.data, *new, *scratch,
            ):  # fmt: skip
                break
            room *= 4
        before, now = now, _as_csr(*new, modes)
    return now


def _as_csr(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int
) -> sparse.csr_array:
    """The matrix that arrays with room to spare hold. It shares their memory."""
    matrix, end = sparse.csr_array((len(starts) - 1, width)), starts[-1]
    # SciPy's constructor would copy them.
    matrix.indptr, matrix.indices = starts.view(np.int32), columns[:end].view(np.int32)
    matrix.data = values[:end]
    return matrix
