"""Restriction Φᵀx and prolongation Φa, for a Φ of 16-bit integers held as dense panels."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.jit import inlined, kernel, unsigned
from npsolver_fenics.kernels.panels import add_panel_product, add_transposed_panel_product
from npsolver_fenics.kernels.simd import (
    LANES,
    add_product,
    aligned_empty,
    aligned_zeros,
    load,
    prefetch,
    store,
    sum_of,
    zeros,
)

# How far ahead the rows of the panels are fetched: 2 KB, which is memory's latency at full speed.
_AHEAD = 64


class Panels(NamedTuple):
    """Φ, of which panel p is the rows starts[p]:starts[p + 1] of `columns` and `values`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    widest: int


def pack_panels(integers: sparse.csr_array, rows: int) -> Panels:
    """The first `rows` rows, a multiple of `LANES`, of an int16 matrix."""
    groups = np.arange(0, rows + 1, LANES)
    starts, columns = used_columns(integers, groups, np.arange(rows, dtype=np.uint32))
    values = aligned_zeros((len(columns), LANES), np.int16)
    _fill(*unsigned(integers), integers.data, starts, columns, integers.shape[1], values)
    return Panels(starts, columns, values, int(np.diff(starts).max(initial=1)))


def used_columns(
    matrix: sparse.csr_array, starts: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each group rows[starts[g]:starts[g + 1]], the sorted columns that it uses, as CSR."""
    found, columns = _used_columns(*unsigned(matrix), starts, rows, matrix.shape[1])
    shape = len(starts) - 1, matrix.shape[1]
    groups = sparse.csr_array((np.ones(len(columns), bool), columns, found), shape)
    return unsigned(groups.tocsc().tocsr())


def restrict(panels: Panels, unit: float, x: np.ndarray, modes: int) -> np.ndarray:
    """(modes, columns) unit · Φᵀ x."""
    sums = aligned_zeros((modes, LANES), x.dtype)
    if x.shape[1] == LANES:
        _restrict_lanes(*panels[:3], _room(panels, x), unit, x, sums)
        return sums
    loads = np.empty((modes, 1), x.dtype)
    _restrict_one(*panels[:3], unit, x.reshape(-1), sums, loads)
    return loads


def prolong(panels: Panels, unit: float, a: np.ndarray, out: np.ndarray, add: bool) -> None:
    """Write unit · Φ a into `out`, or add it."""
    if out.shape[1] == LANES:
        _prolong_lanes(*panels[:3], _room(panels, out), unit, a, out, add)
    else:
        _prolong_one(*panels[:3], unit, a.reshape(-1), out.reshape(-1), add)


def _room(panels: Panels, block: np.ndarray) -> np.ndarray:
    return aligned_empty((panels.widest, LANES), block.dtype)


@inlined
def _unpack(starts: np.ndarray, values: np.ndarray, p: int, room: np.ndarray) -> int:
    """Convert panel p to the floats `room`, and return its length."""
    begin, end = np.int64(starts[p]), np.int64(starts[p + 1])
    for k in range(begin, end):
        prefetch(values, k + _AHEAD)
        store(room, k - begin, load(values, k))
    return end - begin


@kernel
def _used_columns(
    row_starts: np.ndarray, row_columns: np.ndarray, starts: np.ndarray, rows: np.ndarray,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    most = 1
    for i in rows:
        most += row_starts[i + 1] - row_starts[i]
    # Pages that are never written take no memory.
    found, columns = np.zeros(len(starts), np.int32), np.empty(most, np.int32)
    seen_by, end = np.full(width, -1, np.int32), np.uint64(0)
    for group in range(len(starts) - 1):
        for member in range(starts[group], starts[group + 1]):
            for entry in range(row_starts[rows[member]], row_starts[rows[member] + 1]):
                columns[end] = j = row_columns[entry]
                end += np.uint64(seen_by[j] != group)
                seen_by[j] = group
        found[group + 1] = end
    return found, columns[:end]


@kernel
def _fill(
    row_starts: np.ndarray, row_columns: np.ndarray, data: np.ndarray,
    starts: np.ndarray, columns: np.ndarray, width: int, values: np.ndarray,
) -> None:  # fmt: skip
    place = np.empty(width, np.uint32)
    for p in range(len(starts) - 1):
        for k in range(starts[p], starts[p + 1]):
            place[columns[k]] = k
        for lane in range(LANES):
            for entry in range(row_starts[p * LANES + lane], row_starts[p * LANES + lane + 1]):
                values[place[row_columns[entry]], lane] = data[entry]


@kernel
def _restrict_one(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, unit: float,
    x: np.ndarray, sums: np.ndarray, loads: np.ndarray,
) -> None:  # fmt: skip
    for p in range(len(starts) - 1):
        here = load(x, p * LANES)
        for k in range(starts[p], starts[p + 1]):
            prefetch(values, k + _AHEAD)
            store(sums, columns[k], add_product(load(sums, columns[k]), load(values, k), here))
    for j in range(len(sums)):
        loads[j, 0] = unit * sum_of(load(sums, j))


@kernel
def _prolong_one(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, unit: float,
    a: np.ndarray, out: np.ndarray, add: bool,
) -> None:  # fmt: skip
    for p in range(len(starts) - 1):
        total = zeros(out)
        for k in range(starts[p], starts[p + 1]):
            prefetch(values, k + _AHEAD)
            total = add_product(total, load(values, k), a[columns[k]])
        store(out, p * LANES, add_product(load(out, p * LANES) if add else zeros(out), unit, total))


@kernel
def _restrict_lanes(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, room: np.ndarray, unit: float,
    x: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    for p in range(len(starts) - 1):
        length, shift = _unpack(starts, values, p, room), np.int64(starts[p])
        for i in range((p + 2) * LANES, (p + 3) * LANES):
            prefetch(x, i)
        add_transposed_panel_product(room, 0, length, columns, shift, unit, x, p * LANES, sums)


@kernel
def _prolong_lanes(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, room: np.ndarray, unit: float,
    a: np.ndarray, out: np.ndarray, add: bool,
) -> None:  # fmt: skip
    for p in range(len(starts) - 1):
        length, shift = _unpack(starts, values, p, room), np.int64(starts[p])
        for i in range((p + 2) * LANES, (p + 3) * LANES):
            prefetch(out, i)
        add_panel_product(room, 0, length, columns, shift, unit, a, out, p * LANES, add)
