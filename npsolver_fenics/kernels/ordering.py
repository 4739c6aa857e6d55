"""An order of the unknowns that is banded, and in which every run of `LANES` rows is compact."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.jit import kernel, unsigned
from npsolver_fenics.kernels.simd import LANES

# Within so many rows, those of like length go together, so that slices need little padding.
_WINDOW = 4 * LANES
# Thinner bands would flatten the slices, which would then meet more modes.
_FEWEST_LEVELS, _FEWEST_ROWS = 2, 4096


def compact_order(graph: sparse.csr_array, points: np.ndarray | None) -> np.ndarray:
    """(n,) bands of the graph's level sets, each in the order of a k-d tree on (n, 3) `points`.

    Bands let a `Wavefront` stay in the cache. The tree's leaves are sorted by their rows' lengths,
    which is the σ-sorting of SELL-C-σ (Kreutzer et al., 2014). Without points, the distances along
    the graph from three rows that lie far apart stand in for them.
    """
    if graph.shape[0] == 0:
        return np.empty(0, np.int32)
    if points is None:
        x, row = np.empty((3, graph.shape[0]), np.float32), 0
        for axis in range(3):
            x[axis] = _distances(*unsigned(graph), graph.shape[1], row)
            row = int(x[: axis + 1].min(axis=0).argmax())
    else:
        x = (points - points[0]).T.astype(np.float32, order="C")
    along = x[np.ptp(x, axis=1).argmax()]
    # The levels start from one end of the domain; from a flat one they stay flat.
    seeds = np.flatnonzero(along <= along.min() + 1e-3 * np.ptp(along))
    order, ends = _bands(*unsigned(graph), seeds)
    x, lengths = x.take(order, axis=1), np.diff(graph.indptr)
    for first, last in pairwise(ends):
        _bisect(x, order, lengths, first, last)
    return order


@kernel
def _distances(starts: np.ndarray, columns: np.ndarray, width: int, seed: int) -> np.ndarray:
    """The links from the seed to each row. Each further piece lies beyond the one before."""
    n, tail, unseen = len(starts) - 1, np.uint64(1), 0
    distances, queue = np.full(width, -1, np.int32), np.empty(n + 1, np.uint32)
    distances[n:], distances[seed], queue[0] = 0, 0, seed
    for head in range(n):
        if head == tail:
            while distances[unseen] >= 0:
                unseen += 1
            distances[unseen], queue[tail] = distances[queue[head - 1]] + 1, unseen
            tail += np.uint64(1)
        i = queue[head]
        for entry in range(starts[i], starts[i + 1]):
            queue[tail] = j = columns[entry]
            is_new = distances[j] < 0
            distances[j] = distances[i] + 1 if is_new else distances[j]
            tail += np.uint64(is_new)
    return distances[:n]


@kernel
def _bands(
    starts: np.ndarray, columns: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in breadth-first order, and where each band starts and the last ends."""
    n = len(starts) - 1
    order, seen = np.empty(n, np.int32), np.zeros(n, np.bool_)
    ends, count = np.zeros(n // _FEWEST_ROWS + 2, np.int64), 0
    for place in range(len(seeds)):
        order[place], seen[seeds[place]] = seeds[place], True
    head, tail, levels, unseen = 0, len(seeds), 0, 0
    while head < n:
        if head == tail:  # Another piece begins.
            while seen[unseen]:
                unseen += 1
            order[tail], seen[unseen], tail = unseen, True, tail + 1
        first, head = head, tail
        for place in range(first, head):
            for entry in range(starts[order[place]], starts[order[place] + 1]):
                j = columns[entry]
                if j < n and not seen[j]:
                    order[tail], seen[j], tail = j, True, tail + 1
        levels += 1
        if levels >= _FEWEST_LEVELS and ends[count] + _FEWEST_ROWS <= head < n:
            ends[count + 1], count, levels = head // _WINDOW * _WINDOW, count + 1, 0
    ends[count + 1] = n
    return order, ends[: count + 2]


@kernel
def _bisect(x: np.ndarray, order: np.ndarray, lengths: np.ndarray, first: int, last: int) -> None:
    stack, depth = np.empty((64, 2), np.int64), 1
    stack[0, 0], stack[0, 1] = first, last
    while depth:
        depth -= 1
        begin, end = stack[depth, 0], stack[depth, 1]
        if end - begin <= _WINDOW:
            for i in range(begin + 1, end):
                row, j = order[i], i
                while j > begin and lengths[order[j - 1]] < lengths[row]:
                    order[j], j = order[j - 1], j - 1
                order[j] = row
            continue
        longest, extent = 0, -1.0
        for axis in range(3):
            low = high = x[axis, begin]
            for i in range(begin, end, (end - begin) // 32):
                low, high = min(low, x[axis, i]), max(high, x[axis, i])
            if high - low > extent:
                longest, extent = axis, high - low
        middle = begin + (end - begin + 2 * _WINDOW - 1) // (2 * _WINDOW) * _WINDOW
        _select(x, longest, order, begin, end - 1, middle)
        stack[depth, 0], stack[depth + 1, 0], stack[depth + 1, 1] = middle, begin, middle
        depth += 2


@kernel
def _select(x: np.ndarray, axis: int, order: np.ndarray, low: int, high: int, rank: int) -> None:
    """Hoare's selection: put the points that lie lower along `axis` before the place `rank`."""
    while low < high:
        pivot, i, j = x[axis, (low + high) // 2], low, high
        while i <= j:
            while x[axis, i] < pivot:
                i += 1
            while x[axis, j] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for each in range(3):
                    x[each, i], x[each, j] = x[each, j], x[each, i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
