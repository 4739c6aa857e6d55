"""Sparse products in the sliced ELL format (Kreutzer et al., 2014), for 1 or `LANES` columns.

A slice is `LANES` rows, padded to its longest. With one column the lanes run over the rows of a
slice; with `LANES` columns they run over the columns. A row's entries in its own window of rows
come first, since one column needs no loads for them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.gathers import WINDOW, gather_in_window
from npsolver_fenics.kernels.jit import inlined, kernel, unsigned
from npsolver_fenics.kernels.simd import (
    LANES,
    add_product,
    aligned_empty,
    gather,
    load,
    magnitudes,
    padded,
    prefetch,
    store,
    times,
    zeros,
)

# In rows: how far ahead a column is fetched, and for how long one stays in the cache.
_AHEAD, _CACHED = 32, 512


class Pattern(NamedTuple):
    """Where the entries of a CSR matrix lie in slices.

    Attributes:
        starts: Slice s holds the rows starts[s]:starts[s + 1] of the two arrays below.
        columns: (·, LANES) the column of each entry.
        entries: (·, LANES) its place in the CSR values, or -1 for padding.
        splits: Up to the row splits[s], the columns of slice s lie in its own window.
        fetches: It gives, as CSR for each four rows, the columns that will soon be read and are
            probably not in the cache. The processor cannot foresee them. One column needs none.
    """

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    splits: np.ndarray
    fetches: Callable[[], tuple[np.ndarray, np.ndarray]]

    def values(self, data: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """(·, LANES) the CSR values `data` in this pattern."""
        values = aligned_empty(self.columns.shape, dtype)
        _fill(self.entries.reshape(-1), data, values.reshape(-1))
        return values


def slice_pattern(
    matrix: sparse.csr_array, rows: np.ndarray, renumbered: np.ndarray, kept: np.ndarray,
    square: int = 0,
) -> Pattern:  # fmt: skip
    """The `kept` entries of the given `rows` of a matrix, with column j at `renumbered[j]`.

    If rows and columns then have one order, `square` is the number of rows with padding. Only such
    a pattern has entries in their own windows.
    """
    (row_starts, row_columns), kept = unsigned(matrix), kept.view(np.uint8)
    starts = _slice_starts(row_starts, rows, kept, (square or padded(len(rows))) // LANES)
    columns = aligned_empty((starts[-1], LANES), np.uint32)
    entries = np.empty(columns.shape, np.int32)
    splits = _place(
        row_starts, row_columns, rows, renumbered, kept, square > 0, starts, columns, entries
    )
    fetches = cache(lambda: _fetches(starts, columns, columns.max(initial=0)))
    return Pattern(starts, columns, entries, splits, fetches)


def sort_windows(graph: sparse.csr_array, order: np.ndarray) -> None:
    """Within each window of the rows in `order`, sort those of equal length by their links out.

    A slice needs as many loads as its row with the most such links does.
    """
    windows = np.full(graph.shape[1], -1, np.int32)
    windows[order] = np.arange(len(order), dtype=np.int32) // WINDOW
    _sort_windows(*unsigned(graph), windows, order)


def multiply(pattern: Pattern, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = A x. `out` has whole slices."""
    if x.shape[1] == LANES:
        _multiply_lanes(*pattern[:2], *pattern.fetches(), values, x, out)
    else:
        _multiply_one(pattern.starts, pattern.columns, values, x.reshape(-1), out.reshape(-1))


def relax(
    pattern: Pattern, matrix: tuple[np.ndarray, ...], factors: np.ndarray, waves: np.ndarray,
    *blocks: np.ndarray,
) -> None:  # fmt: skip
    """Steps y ← p x + q y + (w D⁻¹ + r) (c b − A x), after each of which x and y change roles.

    Args:
        matrix: The values off the diagonal, the diagonal, and D⁻¹.
        factors: (steps, 5) p, q, w, r and c. Where q is zero, y need not be defined.
        waves: As `Wavefront.waves` gives them for so many steps.
        blocks: b, x and y. x has ghost rows.
    """
    if blocks[0].shape[1] == LANES:
        _relax_lanes(*pattern[:2], *pattern.fetches(), *matrix, factors, waves, *blocks)
    else:
        flat = (block.reshape(-1) for block in blocks)
        _relax_one(pattern.starts, pattern.splits, pattern.columns, *matrix, factors, waves, *flat)


@kernel
def pack(
    starts: np.ndarray, entries: np.ndarray, own_entries: np.ndarray, data: np.ndarray,
    sums: np.ndarray, values: np.ndarray, diagonal: np.ndarray, scale: np.ndarray,
    narrow_values: np.ndarray, narrow_diagonal: np.ndarray, narrow_scale: np.ndarray,
) -> None:  # fmt: skip
    """From CSR `data`, write D = Σⱼ |aᵢⱼ| and the `matrix` that `relax` takes, in two types."""
    for s in range(len(starts) - 1):
        rows, last = range(s * LANES, (s + 1) * LANES), len(own_entries) - 1
        for i in rows:
            prefetch(data, own_entries[min(i + _AHEAD, last)] - LANES // 2)
            diagonal[i] = data[own_entries[i]] if i <= last else 0.0
        total = magnitudes(load(diagonal, s * LANES))
        for k in range(starts[s], starts[s + 1]):
            for lane in range(LANES):
                entry = entries[k, lane]
                values[k, lane] = data[np.uint32(max(entry, 0))] if entry >= 0 else 0.0
        for k in range(starts[s], starts[s + 1]):
            store(narrow_values, k, load(values, k))
            total = add_product(total, 1, magnitudes(load(values, k)))
        store(sums, s * LANES, total)
        for i in rows:
            narrow_scale[i] = scale[i] = np.copysign(1 / (sums[i] + (sums[i] == 0)), diagonal[i])
            narrow_diagonal[i] = diagonal[i]


@kernel
def _sort_windows(
    starts: np.ndarray, columns: np.ndarray, windows: np.ndarray, order: np.ndarray
) -> None:
    keys = np.empty(len(order), np.int64)
    for row in range(len(order)):
        entry, end = starts[row], starts[row + 1]
        key = np.int64(end - entry) << 32
        # Written so that LLVM does not unroll so short a loop.
        while entry < end:
            key += windows[columns[entry]] != windows[row]
            entry += np.uint32(1)
        keys[row] = key
    for i in range(len(order)):
        row, j = order[i], i
        while j % WINDOW and keys[order[j - 1]] < keys[row]:
            order[j], j = order[j - 1], j - 1
        order[j] = row


@kernel
def _slice_starts(
    row_starts: np.ndarray, rows: np.ndarray, kept: np.ndarray, slices: int
) -> np.ndarray:
    starts = np.zeros(slices + 1, np.uint32)
    for s in range(slices):
        longest = 0
        for i in range(s * LANES, min((s + 1) * LANES, len(rows))):
            prefetch(kept, row_starts[rows[min(i + LANES, len(rows) - 1)]])
            length, entry, end = 0, row_starts[rows[i]], row_starts[rows[i] + 1]
            while entry < end:
                length += kept[entry]
                entry += np.uint32(1)
            longest = max(longest, length)
        starts[s + 1] = starts[s] + longest
    return starts


@kernel
def _place(
    row_starts: np.ndarray, row_columns: np.ndarray, rows: np.ndarray, renumbered: np.ndarray,
    kept: np.ndarray, square: bool, starts: np.ndarray, columns: np.ndarray, entries: np.ndarray,
) -> np.ndarray:  # fmt: skip
    splits, whole, j = starts[1:].copy(), square * len(rows) // WINDOW, np.uint32(0)
    for i in range(len(splits) * LANES):
        s, lane, window = i // LANES, i % LANES, i // WINDOW
        front, back = np.int64(starts[s]), np.int64(starts[s + 1])
        if i < len(rows):
            coming = row_starts[rows[min(i + LANES, len(rows) - 1)]]
            prefetch(row_columns, coming)
            prefetch(kept, coming)
            entry, end = row_starts[rows[i]], row_starts[rows[i] + 1]
            while entry < end:
                if kept[entry]:
                    j = renumbered[row_columns[entry]]
                    is_near = np.int64((j // WINDOW == window) | (window >= whole))
                    k = np.uint64(back - 1 + is_near * (front - back + 1))
                    columns[k, lane], entries[k, lane] = j, entry
                    front, back = front + is_near, back - 1 + is_near
                entry += np.uint32(1)
        splits[s] = min(splits[s], back if window < whole else starts[s])
        # Padding reads a value that is in the cache, and in the window.
        for rest in range(front, back):
            columns[rest, lane], entries[rest, lane] = i if square else j, -1
    return splits


@kernel
def _fetches(
    starts: np.ndarray, columns: np.ndarray, largest: int
) -> tuple[np.ndarray, np.ndarray]:
    rows, end = (len(starts) - 1) * LANES, 0
    fetch_starts, fetches = (
        np.zeros(rows // 4 + 1, np.uint32),
        np.empty(columns.size + 1, np.uint32),
    )
    last_read = np.full(largest + 1, -_CACHED, np.int32)
    for first in range(0, rows, 4):
        i = first + _AHEAD
        if i < rows:
            for k in range(starts[i // LANES], starts[i // LANES + 1]):
                for lane in range(i % LANES, i % LANES + 4):
                    fetches[end] = j = columns[k, lane]
                    end += i - last_read[j] >= _CACHED
                    last_read[j] = i
        fetch_starts[first // 4 + 1] = end
    return fetch_starts, fetches[:end]


@inlined
def _fetch_ahead(
    starts: np.ndarray, columns: np.ndarray, fetch_starts: np.ndarray, fetches: np.ndarray,
    values: np.ndarray, i: int, x: np.ndarray,
) -> None:  # fmt: skip
    """Start to load the entries and the rows of x that follow the rows i to i + 3."""
    s, group = np.uint64(i // LANES), np.uint64(i // 4)
    quarter = (np.int64(starts[s + np.uint64(1)]) - np.int64(starts[s]) + 3) // 4
    k = np.int64(starts[s]) + i % LANES // 4 * quarter + _AHEAD
    for ahead in range(k, k + quarter):
        prefetch(values, ahead)
        prefetch(columns, ahead)
    for fetch in range(fetch_starts[group], fetch_starts[group + np.uint64(1)]):
        prefetch(x, fetches[fetch])


@kernel
def _fill(entries: np.ndarray, data: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(entries)):
        values[k] = data[np.uint32(max(entries[k], 0))] * (entries[k] >= 0)


@inlined
def _slice_product(
    starts: np.ndarray, split: int, columns: np.ndarray, values: np.ndarray, s: int, x: np.ndarray
) -> float:
    """Slice s of A x, for one column. Its columns up to the `split` lie in its own window."""
    total, k, end = zeros(x), starts[np.uint64(s)], starts[np.uint64(s + 1)]
    # Written so that LLVM does not unroll so short a loop.
    while k < split:
        prefetch(values, k + _AHEAD)
        prefetch(columns, k + _AHEAD)
        total = add_product(total, load(values, k), gather_in_window(x, s * LANES, columns, k))
        k += np.uint32(1)
    while k < end:
        prefetch(values, k + _AHEAD)
        prefetch(columns, k + _AHEAD)
        total = add_product(total, load(values, k), gather(x, columns, k))
        k += np.uint32(1)
    return total


@inlined
def finish_slice(
    image: float, diagonal: np.ndarray, scale: np.ndarray, factors: tuple[float, ...], s: int,
    b: np.ndarray, now: np.ndarray, before: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """A step of `relax` on slice s of one column, given its `image` without the diagonal."""
    (p, q, w, r, c), i = factors, s * LANES
    x = load(now, i)
    residual = add_product(times(load(b, i), c), -1, add_product(image, load(diagonal, i), x))
    weight = add_product(times(load(scale, i), w), r, 1)
    store(out, i, add_product(add_product(times(x, p), q, load(before, i)), weight, residual))


@inlined
def four_rows(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, i: int, x: np.ndarray
) -> tuple[float, float, float, float]:
    """Rows i to i + 3 of A x, for x of `LANES` columns."""
    a = b = c = d = zeros(x)
    s, first = np.uint64(i // LANES), np.uint64(i % LANES)
    second, third, fourth = first + np.uint64(1), first + np.uint64(2), first + np.uint64(3)
    for k in range(starts[s], starts[s + np.uint64(1)]):
        a = add_product(a, values[k, first], load(x, columns[k, first]))
        b = add_product(b, values[k, second], load(x, columns[k, second]))
        c = add_product(c, values[k, third], load(x, columns[k, third]))
        d = add_product(d, values[k, fourth], load(x, columns[k, fourth]))
    return a, b, c, d


@kernel
def _multiply_one(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for s in range(len(starts) - 1):
        store(out, s * LANES, _slice_product(starts, 0, columns, values, s, x))


@kernel
def _multiply_lanes(
    starts: np.ndarray, columns: np.ndarray, fetch_starts: np.ndarray, fetches: np.ndarray,
    values: np.ndarray, x: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for i in range(0, (len(starts) - 1) * LANES, 4):
        _fetch_ahead(starts, columns, fetch_starts, fetches, values, i, x)
        for offset, row in enumerate(four_rows(starts, columns, values, i, x)):
            store(out, i + offset, row)


@kernel
def _relax_one(
    starts: np.ndarray, splits: np.ndarray, columns: np.ndarray, values: np.ndarray,
    diagonal: np.ndarray, scale: np.ndarray, factors: np.ndarray, waves: np.ndarray,
    b: np.ndarray, even: np.ndarray, odd: np.ndarray,
) -> None:  # fmt: skip
    for wave in range(len(waves)):
        step, (now, out) = waves[wave, 0], (odd, even) if waves[wave, 0] % 2 else (even, odd)
        five, before = step_factors(factors, step), out if factors[step, 1] else now
        for s in range(waves[wave, 1], waves[wave, 2]):
            image = _slice_product(starts, splits[np.uint64(s)], columns, values, s, now)
            finish_slice(image, diagonal, scale, five, s, b, now, before, out)


@kernel
def _relax_lanes(
    starts: np.ndarray, columns: np.ndarray, fetch_starts: np.ndarray, fetches: np.ndarray,
    values: np.ndarray, diagonal: np.ndarray, scale: np.ndarray, factors: np.ndarray,
    waves: np.ndarray, b: np.ndarray, even: np.ndarray, odd: np.ndarray,
) -> None:  # fmt: skip
    for wave in range(len(waves)):
        step, (now, out) = waves[wave, 0], (odd, even) if waves[wave, 0] % 2 else (even, odd)
        p, q, w, r, c = step_factors(factors, step)
        before = out if q else now
        for first in range(waves[wave, 1] * LANES, waves[wave, 2] * LANES, 4):
            _fetch_ahead(starts, columns, fetch_starts, fetches, values, first, now)
            for offset, image in enumerate(four_rows(starts, columns, values, first, now)):
                i = np.uint64(first + offset)
                prefetch(b, first + offset + _AHEAD)
                prefetch(out, first + offset + _AHEAD)
                x = load(now, i)
                residual = add_product(times(load(b, i), c), -1, add_product(image, diagonal[i], x))
                kept = add_product(times(x, p), q, load(before, i))
                store(out, i, add_product(kept, w * scale[i] + r, residual))


@inlined
def step_factors(array: np.ndarray, row: int) -> tuple[float, float, float, float, float]:
    """p, q, w, r and c of a step of `relax`."""
    return array[row, 0], array[row, 1], array[row, 2], array[row, 3], array[row, 4]
