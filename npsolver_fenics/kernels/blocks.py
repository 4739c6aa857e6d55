"""Vector operations on blocks of 1 or `LANES` columns, and the way from and to a batch's rows.

One column is taken as `LANES` interleaved ones, so that both widths share their loops.
"""

import numpy as np

from npsolver_fenics.kernels.jit import inlined, kernel
from npsolver_fenics.kernels.simd import (
    LANES,
    add_product,
    aligned_empty,
    interleave,
    load,
    prefetch,
    store,
    times,
    zeros,
)


def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(columns,) Σᵢ xᵢ yᵢ in float64."""
    sums = np.empty(LANES)
    _dot(_lanes(x), _lanes(y), sums)
    return _by_column(sums, x)


def squares(
    x: np.ndarray, y: np.ndarray | None, level: np.ndarray | float, weights: np.ndarray
) -> np.ndarray:
    """(columns,) Σᵢ weightsᵢ (xᵢ − yᵢ − level)² in float64."""
    sums, other, one = np.empty(LANES), x if y is None else y, x.shape[1] == 1
    factor = 0.0 if y is None else -1.0
    _squares(_lanes(x), _lanes(other), factor, _spread(level), weights.reshape(-1), one, sums)
    return _by_column(sums, x)


def axpy(y: np.ndarray, a: np.ndarray | float, x: np.ndarray) -> None:
    """y += a x, with one a for each column. x has one column, or as many as y."""
    if x.shape[1] < y.shape[1]:
        _add_column(y, _spread(a), x.reshape(-1))
    else:
        _axpy(_lanes(y), _spread(a), _lanes(x))


def scale_columns(x: np.ndarray, a: np.ndarray | float, out: np.ndarray) -> None:
    """out = a x, with one a for each column. `out` may be of another type."""
    _scale_columns(_lanes(x), _spread(a), _lanes(out))


def scale_rows(x: np.ndarray, factor: float, scale: np.ndarray, out: np.ndarray) -> None:
    """outᵢ = factor · scaleᵢ xᵢ."""
    _scale_rows(_lanes(x), factor, scale, x.shape[1] == 1, _lanes(out))


def weighted_sums(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(columns,) Σᵢ weightsᵢ xᵢ in float64."""
    sums = np.empty(LANES)
    _weighted_sums(_lanes(x), weights.reshape(-1), x.shape[1] == 1, sums)
    return _by_column(sums, x)


def piece_sums(x: np.ndarray, weights: np.ndarray, pieces: np.ndarray, count: int) -> np.ndarray:
    """(count, columns) Σ weightsᵢ xᵢ over the rows of each piece, in float64."""
    if count == 1:
        return weighted_sums(x, weights)[None]
    sums = np.zeros((count, x.shape[1]))
    _piece_sums(x, weights.reshape(-1), pieces.reshape(-1), sums)
    return sums


def add_by_piece(x: np.ndarray, shape: np.ndarray, pieces: np.ndarray, amounts: np.ndarray) -> None:
    """xᵢ += shapeᵢ amounts[piecesᵢ], for (count, columns) amounts."""
    if len(amounts) == 1:
        return axpy(x, amounts[0], shape)
    _add_by_piece(x, shape.reshape(-1), pieces.reshape(-1), np.ascontiguousarray(amounts, float))


@kernel
def fingerprint(words: np.ndarray) -> int:
    """A 64-bit hash of a flat array of unsigned integers, which any one change alters."""
    total, place = np.uint64(0), np.uint64(0)
    for i in range(len(words)):
        # The constants are SplitMix64's.
        place += np.uint64(0x9E3779B97F4A7C15)
        x = np.uint64(words[i]) + place
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        total += x ^ (x >> np.uint64(31))
    return total


def to_columns(rows: np.ndarray, places: np.ndarray, block: np.ndarray) -> None:
    """block[places[i], c] = rows[c, i]. Columns beyond the last row repeat it."""
    if block.shape[1] == 1:
        _scatter(rows[0], places, block.reshape(-1))
    else:
        _to_columns(rows, places, block, aligned_empty((3 * LANES, LANES), block.dtype))


def to_rows(block: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """rows[c, i] = block[places[i], c]."""
    if block.shape[1] == 1:
        _gather(block.reshape(-1), places, rows[0])
    else:
        _to_rows(block, places, rows, aligned_empty((3 * LANES, LANES), rows.dtype))


def _lanes(block: np.ndarray) -> np.ndarray:
    return block.reshape(-1, LANES)


def _spread(values: np.ndarray | float) -> np.ndarray:
    lanes = np.empty(LANES)
    lanes[:] = values
    return lanes


def _by_column(sums: np.ndarray, block: np.ndarray) -> np.ndarray:
    return sums if block.shape[1] == LANES else sums.sum(keepdims=True)


@inlined
def _of_row(values: np.ndarray, i: int, one: bool) -> float:
    """The value of each lane's row."""
    return load(values, i * LANES) if one else add_product(zeros(values), values[i], 1)


@kernel
def _dot(x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> None:
    total = zeros(sums)
    for i in range(len(x)):
        total = add_product(total, load(x, i), load(y, i))
    store(sums, 0, total)


@kernel
def _weighted_sums(x: np.ndarray, weights: np.ndarray, one: bool, sums: np.ndarray) -> None:
    total = zeros(sums)
    for i in range(len(x)):
        total = add_product(total, _of_row(weights, i, one), load(x, i))
    store(sums, 0, total)


@kernel
def _squares(
    x: np.ndarray, y: np.ndarray, factor: float, level: np.ndarray, weights: np.ndarray,
    one: bool, sums: np.ndarray,
) -> None:  # fmt: skip
    total, shift = zeros(sums), times(load(level, 0), -1)
    for i in range(len(x)):
        value = add_product(shift, 1, add_product(load(x, i), factor, load(y, i)))
        total = add_product(total, times(value, _of_row(weights, i, one)), value)
    store(sums, 0, total)


@kernel
def _axpy(y: np.ndarray, a: np.ndarray, x: np.ndarray) -> None:
    factors = load(a, 0)
    for i in range(len(y)):
        store(y, i, add_product(load(y, i), factors, load(x, i)))


@kernel
def _add_column(y: np.ndarray, a: np.ndarray, x: np.ndarray) -> None:
    factors = load(a, 0)
    for i in range(len(y)):
        store(y, i, add_product(load(y, i), factors, x[i]))


@kernel
def _scale_columns(x: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    factors = load(a, 0)
    for i in range(len(x)):
        store(out, i, times(factors, load(x, i)))


@kernel
def _scale_rows(
    x: np.ndarray, factor: float, scale: np.ndarray, one: bool, out: np.ndarray
) -> None:
    for i in range(len(x)):
        store(out, i, times(times(load(x, i), _of_row(scale, i, one)), factor))


@kernel
def _piece_sums(x: np.ndarray, weights: np.ndarray, pieces: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(x)):
        if x.shape[1] == 1:
            sums[pieces[i], 0] += weights[i] * x[i, 0]
        else:
            store(sums, pieces[i], add_product(load(sums, pieces[i]), weights[i], load(x, i)))


@kernel
def _add_by_piece(
    x: np.ndarray, shape: np.ndarray, pieces: np.ndarray, amounts: np.ndarray
) -> None:
    for i in range(len(x)):
        if x.shape[1] == 1:
            x[i, 0] += shape[i] * amounts[pieces[i], 0]
        else:
            store(x, i, add_product(load(x, i), shape[i], load(amounts, pieces[i])))


@kernel
def _scatter(values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[places[i]] = values[i]


@kernel
def _gather(values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = values[places[i]]


@kernel
def _to_columns(rows: np.ndarray, places: np.ndarray, block: np.ndarray, room: np.ndarray) -> None:
    n, last, flat = rows.shape[1], len(rows) - 1, rows.reshape(-1)
    for first in range(0, n - LANES + 1, LANES):
        for column in range(LANES):
            at = min(column, last) * n + first
            prefetch(flat, at + 4 * LANES)
            prefetch(block, places[min(first + column + 2 * LANES, n - 1)])
            store(room, column, load(flat, at))
        _transpose(room)
        for i in range(LANES):
            store(block, places[first + i], load(room, i))
    for i in range(n - n % LANES, n):
        for column in range(LANES):
            block[places[i], column] = rows[min(column, last), i]


@kernel
def _to_rows(block: np.ndarray, places: np.ndarray, rows: np.ndarray, room: np.ndarray) -> None:
    n, flat = rows.shape[1], rows.reshape(-1)
    for first in range(0, n - LANES + 1, LANES):
        for i in range(LANES):
            prefetch(block, places[min(first + i + 2 * LANES, n - 1)])
            store(room, i, load(block, places[first + i]))
        _transpose(room)
        for column in range(len(rows)):
            prefetch(flat, column * n + first + 4 * LANES)
            store(flat, column * n + first, load(room, column))
    for i in range(n - n % LANES, n):
        for column in range(len(rows)):
            rows[column, i] = block[places[i], column]


@inlined
def _transpose(room: np.ndarray) -> None:
    """Four perfect shuffles transpose the first square of `room`."""
    _shuffle(room, 0, LANES)
    _shuffle(room, LANES, 2 * LANES)
    _shuffle(room, 2 * LANES, LANES)
    _shuffle(room, LANES, 0)


@inlined
def _shuffle(room: np.ndarray, source: int, target: int) -> None:
    for i in range(LANES // 2):
        low, high = interleave(load(room, source + i), load(room, source + i + LANES // 2))
        store(room, target + 2 * i, low)
        store(room, target + 2 * i + 1, high)
