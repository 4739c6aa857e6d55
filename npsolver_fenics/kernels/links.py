"""Measures of the links of a matrix in the sliced ELL format."""

import numpy as np

from npsolver_fenics.kernels.jit import kernel
from npsolver_fenics.kernels.simd import (
    LANES,
    add_product,
    gather,
    load,
    nonzero,
    store,
    times,
    zeros,
)
from npsolver_fenics.kernels.sliced_ell import Pattern


def squares(pattern: Pattern, values: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, columns) Σ −weightsᵢ aᵢⱼ (xᵢ − xⱼ)² / 2, and Σ (xᵢ − xⱼ)² where aᵢⱼ ≠ 0."""
    sums, matrix = np.empty((2, LANES)), (pattern.starts, pattern.columns, values)
    if x.shape[1] == LANES:
        _squares_lanes(*matrix, x, weights.reshape(-1), sums)
        return sums
    _squares_one(*matrix, x.reshape(-1), weights.reshape(-1), sums)
    return sums.sum(axis=1, keepdims=True)


@kernel
def _squares_one(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray,
    weights: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    energy = roughness = zeros(sums)
    for s in range(len(starts) - 1):
        own, in_rows = load(x, s * LANES), zeros(sums)
        for k in range(starts[s], starts[s + 1]):
            rise = add_product(own, -1, gather(x, columns, k))
            square = times(rise, rise)
            in_rows = add_product(in_rows, load(values, k), square)
            roughness = add_product(roughness, nonzero(load(values, k)), square)
        energy = add_product(energy, load(weights, s * LANES), in_rows)
    store(sums, 0, times(energy, -0.5))
    store(sums, 1, roughness)


@kernel
def _squares_lanes(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray,
    weights: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    energy = roughness = zeros(sums)
    for i in range((len(starts) - 1) * LANES):
        own, lane = load(x, i), np.uint64(i % LANES)
        for k in range(starts[i // LANES], starts[i // LANES + 1]):
            rise = add_product(own, -1, load(x, columns[k, lane]))
            square = times(rise, rise)
            energy = add_product(energy, weights[i] * values[k, lane], square)
            roughness = add_product(roughness, 1.0 * (values[k, lane] != 0), square)
    store(sums, 0, times(energy, -0.5))
    store(sums, 1, roughness)


@kernel
def size_range(sizes: np.ndarray, chosen: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of the positive `sizes` at which `chosen` is not zero."""
    # Positive floats are ordered as their bits are, and integer extrema vectorise.
    bits, huge = sizes.view(np.int64), np.int64(0x7FE0000000000000)
    low, high = huge, np.int64(0)
    for i in range(len(bits)):
        counts = (chosen[i] != 0) & (bits[i] > 0)
        low, high = min(low, bits[i] if counts else huge), max(high, bits[i] if counts else 0)
    return np.int64(low).view(np.float64), np.int64(high).view(np.float64)


@kernel
def ratio_spreads(
    starts: np.ndarray, values: np.ndarray, inverses: np.ndarray, own: np.ndarray, window: int
) -> tuple[float, float]:
    """The largest quotient of two ratios `values · inverses`: in a row, and in `window` slices.

    Entries whose `inverses` are zero do not count. `own` is one more ratio for each row, or zero.
    """
    in_row = in_window = np.float32(1)
    low, high = np.empty(LANES, np.int32), np.empty(LANES, np.int32)
    lows, highs, huge = low.view(np.float32), high.view(np.float32), np.int32(0x7F000000)
    for s in range(len(starts) - 1):
        if s % window == 0:
            least, most = np.float32(np.inf), np.float32(0)
        # Positive floats are ordered as their bits are, and integer extrema vectorise.
        for lane in range(LANES):
            high[lane] = bits = np.float32(own[s * LANES + lane]).view(np.int32)
            low[lane] = bits if bits else huge
        for k in range(starts[s], starts[s + 1]):
            for lane in range(LANES):
                bits = np.float32(abs(values[k, lane] * inverses[k, lane])).view(np.int32)
                high[lane] = max(high[lane], bits)
                low[lane] = min(low[lane], bits if inverses[k, lane] != 0 else huge)
        for lane in range(LANES):
            in_row = max(in_row, highs[lane] / lows[lane])
            least, most = min(least, lows[lane]), max(most, highs[lane])
        in_window = max(in_window, most / least)
    return in_row, in_window
