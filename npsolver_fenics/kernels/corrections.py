"""Corrections to the rows of a smoothed-aggregation basis, and the features that describe them.

A row has a few modes j with weights wⱼ, and shares mⱼ = |wⱼ| / Σ|w|. Every correction sums to zero
over the row and stays on its modes. A *chart* is an (n, 4) array of smoothed coordinates y and a
smoothed logarithm of the rows' size, which stands for the material. Its *centres* are its
(modes, 4) means over the aggregates. Stored weights depend on every constant in this file.
"""

import numpy as np

from npsolver_fenics.kernels.jit import inlined, kernel

CANDIDATES, FEATURES = 20, 64
# The candidates from this one on are projected, so that they leave the fit to the chart alone.
_PROJECTED = 10
# The ridge of that fit, as a share of the spread of the row's centres.
_RIDGE = 0.03


@inlined
def _frame(
    modes: np.ndarray, weights: np.ndarray, first: int, length: int, shares: np.ndarray,
    chart: np.ndarray, i: int, centres: np.ndarray, square: float, offsets: np.ndarray,
) -> tuple:  # fmt: skip
    """Row i in a chart, in units of its own spread.

    `offsets` gets the centres less their mean. Returns their six second moments, the vector by
    which the weights miss the row's own position, and the unit squared over `square`.
    """
    x = y = z = rx = ry = rz = 0.0
    for k in range(length):
        j, weight = modes[first + k], weights[first + k]
        a, b, c = (
            centres[j, 0] - chart[i, 0],
            centres[j, 1] - chart[i, 1],
            centres[j, 2] - chart[i, 2],
        )
        offsets[k, 0], offsets[k, 1], offsets[k, 2] = a, b, c
        x, y, z = x + shares[k] * a, y + shares[k] * b, z + shares[k] * c
        rx, ry, rz = rx - weight * a, ry - weight * b, rz - weight * c
    xx = yy = zz = xy = xz = yz = 0.0
    for k in range(length):
        a, b, c, share = offsets[k, 0] - x, offsets[k, 1] - y, offsets[k, 2] - z, shares[k]
        xx, yy, zz = xx + share * a * a, yy + share * b * b, zz + share * c * c
        xy, xz, yz = xy + share * a * b, xz + share * a * c, yz + share * b * c
    # A well-conducting island shrinks to a point in the chart, and leaves only rounding.
    spread = xx + yy + zz + rx * rx + ry * ry + rz * rz + 1e-4 * square
    f = 1 / np.sqrt(spread)
    for k in range(length):
        offsets[k, 0], offsets[k, 1] = f * (offsets[k, 0] - x), f * (offsets[k, 1] - y)
        offsets[k, 2] = f * (offsets[k, 2] - z)
    g = f * f
    moments = g * xx, g * yy, g * zz, g * xy, g * xz, g * yz
    return moments, (f * rx, f * ry, f * rz), spread / square


@inlined
def _inverse(moments: tuple, ridge: float) -> tuple:
    """The six entries of the inverse of a symmetric matrix plus a ridge."""
    xx, yy, zz, xy, xz, yz = moments
    xx, yy, zz = xx + ridge, yy + ridge, zz + ridge
    a, d, e = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    f = 1 / (xx * a + xy * d + xz * e)
    b, c, g = xx * zz - xz * xz, xx * yy - xy * xy, xy * xz - xx * yz
    return f * a, f * b, f * c, f * d, f * e, f * g


@inlined
def _times(matrix: tuple, vector: tuple) -> tuple:
    (xx, yy, zz, xy, xz, yz), (x, y, z) = matrix, vector
    return xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z


@inlined
def _along(offsets: np.ndarray, k: int, vector: tuple) -> float:
    return offsets[k, 0] * vector[0] + offsets[k, 1] * vector[1] + offsets[k, 2] * vector[2]


@inlined
def _fill_shares(weights: np.ndarray, first: int, length: int, shares: np.ndarray) -> None:
    total = 1e-300
    for k in range(length):
        total += abs(weights[first + k])
    for k in range(length):
        shares[k] = abs(weights[first + k]) / total


@inlined
def _squashed(x: float) -> float:
    """x for a small x, and never beyond ±1."""
    return x / (1 + abs(x))


@kernel
def fitted(
    starts: np.ndarray, modes: np.ndarray, weights: np.ndarray, widest: int, chart: np.ndarray,
    centres: np.ndarray, squares: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The weights after the least change, Σ δⱼ² / mⱼ, that makes them reproduce the chart."""
    found, shares, offsets = np.empty(len(weights)), np.empty(widest), np.empty((widest, 3))
    for i in range(len(starts) - 1):
        first, length = np.int64(starts[i]), np.int64(starts[i + 1] - starts[i])
        _fill_shares(weights, first, length, shares)
        moments, miss, _ = _frame(
            modes, weights, first, length, shares, chart, i, centres, squares[i], offsets
        )
        slope = _times(_inverse(moments, _RIDGE), miss)
        for k in range(length):
            found[first + k] = weights[first + k] + shares[k] * _along(offsets, k, slope)
    return found


@kernel
def relaxations(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, sizes: np.ndarray,
    sums: np.ndarray, basis_starts: np.ndarray, modes: np.ndarray, weights: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """−D⁻¹AΦ on the pattern of the owned rows of Φ, which has ghost rows.

    `sums` is room for a number for each mode.
    """
    n, one = len(starts) - 1, np.uint32(1)
    found = np.empty(basis_starts[n])
    for i in range(n):
        for k in range(basis_starts[i], basis_starts[i + 1]):
            sums[modes[k]] = 0.0
        for entry in range(starts[i], starts[i + 1]):
            j, value = columns[entry], values[entry]
            k, last = basis_starts[j], basis_starts[j + one]
            while k < last:
                sums[modes[k]] += value * weights[k]
                k += one
        for k in range(basis_starts[i], basis_starts[i + 1]):
            found[k] = -sums[modes[k]] / sizes[i]
    return found


@kernel
def describe(
    chosen: np.ndarray, starts: np.ndarray, modes: np.ndarray, weights: np.ndarray, widest: int,
    relaxed: np.ndarray, charts: np.ndarray, centres: np.ndarray, of_rows: np.ndarray,
    of_modes: np.ndarray, labels: np.ndarray, candidates: np.ndarray, features: np.ndarray,
) -> None:  # fmt: skip
    """Fill the (entries, CANDIDATES) corrections and the (rows, FEATURES) features of some rows.

    There are three charts, from the least smoothed to the most. `of_rows` holds each row's level
    (the logarithm of its size), the mean square of its links, and three features as they are.
    `of_modes` holds each aggregate's mean level and the logarithm of its number of rows.
    """
    shares, offsets = np.empty(widest), np.empty((widest, 3))
    sums, end = np.empty((4, CANDIDATES), np.float32), 0
    for number, i in enumerate(chosen):
        first, length = np.int64(starts[i]), np.int64(starts[i + 1] - starts[i])
        t, f, end = candidates[end : end + length], features[number], end + length
        _fill_shares(weights, first, length, shares)
        for scale in range(3):
            moments, miss, spread = _frame(
                modes, weights, first, length, shares, charts[scale], i, centres[scale],
                of_rows[i, 1], offsets,
            )  # fmt: skip
            inverse = _inverse(moments, _RIDGE)
            slope = _times(inverse, miss)
            for k in range(length):
                t[k, scale] = shares[k] * _along(offsets, k, slope)
            f[scale] = 4 * _squashed(np.sqrt(spread) / 2) - 2
            f[3 + scale] = 3 * _squashed((charts[scale, i, 3] - of_rows[i, 0]) / 2)
        tight, loose = _times(_inverse(moments, 0.004), miss), _times(_inverse(moments, 0.3), miss)
        total = own = peak = negative = above = apart = size = 0.0
        for k in range(length):
            j, share, weight = modes[first + k], shares[k], weights[first + k]
            jump, mine = _squashed((of_modes[j, 0] - of_rows[i, 0]) / 2), j == labels[i]
            t[k, 0], t[k, 1] = t[k, 0] - t[k, 2], t[k, 1] - t[k, 2]
            t[k, 3] = share * _along(offsets, k, tight) - t[k, 2]
            t[k, 4] = share * _along(offsets, k, loose) - t[k, 2]
            t[k, 5] = t[k, 10] = 2 * relaxed[first + k]
            t[k, 6] = t[k, 11] = share * jump
            t[k, 7] = t[k, 12] = share * abs(jump)
            t[k, 8] = t[k, 13] = share * np.sqrt(share)
            t[k, 9] = t[k, 14] = 0.5 * share * mine
            far = offsets[k, 0] ** 2 + offsets[k, 1] ** 2 + offsets[k, 2] ** 2
            t[k, 15] = share * _squashed(far / 2)
            t[k, 16] = 0.3 * share * of_modes[j, 1]
            t[k, 17] = share * _squashed(centres[2, j, 3] - charts[2, i, 3])
            t[k, 18] = 0.5 * share * _squashed(2 * _along(offsets, k, slope)) ** 2
            t[k, 19] = 0.1 * np.sqrt(share)
            total, own, peak = total + weight, own + share * mine, peak + share * share
            negative, size = negative + share * (weight < 0), size + share * of_modes[j, 1]
            above, apart = above + share * jump, apart + share * abs(jump)
        _constrain(t, shares, offsets, inverse, sums)
        _measure(t, shares, sums, f)
        xx, yy, zz, xy, xz, yz = moments
        f[6], f[7] = 4 * (xx + yy + zz) - 3, 3 * _squashed(3 * (1 - total))
        f[8] = 4 * (xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) - 2
        f[9] = 0.05 * (inverse[0] + inverse[1] + inverse[2]) - 2
        f[10], f[11], f[12] = 4 * own - 2, 4 * peak - 2, 2 * _squashed(20 * negative)
        f[13], f[14], f[15] = 4 * above, 4 * apart, size - 3.5
        f[16] = of_modes[labels[i], 1] - 3.5 if labels[i] >= 0 else -4.0
        f[17], f[18] = np.sqrt(length) - 2.5, 2 * _squashed(100 * (1 - total))
        f[19] = 3 * _squashed(np.sqrt(slope[0] ** 2 + slope[1] ** 2 + slope[2] ** 2)) - 1
        f[20] = 3 * _squashed(of_modes[labels[i], 0] - of_rows[i, 0]) if labels[i] >= 0 else 0.0
        f[21], f[22], f[23] = of_rows[i, 2], of_rows[i, 3], of_rows[i, 4]


@inlined
def _constrain(
    t: np.ndarray, shares: np.ndarray, offsets: np.ndarray, inverse: tuple, sums: np.ndarray
) -> None:
    """Make each of a row's candidates sum to zero, and project those that must keep the fit."""
    sums[:] = 0
    for k in range(len(t)):
        x, y, z = np.float32(offsets[k, 0]), np.float32(offsets[k, 1]), np.float32(offsets[k, 2])
        for c in range(CANDIDATES):
            sums[0, c] += t[k, c] * x
            sums[1, c] += t[k, c] * y
            sums[2, c] += t[k, c] * z
            sums[3, c] += t[k, c]
    for c in range(CANDIDATES):
        x, y, z = _times(inverse, (sums[0, c], sums[1, c], sums[2, c]))
        kept = c >= _PROJECTED
        sums[0, c], sums[1, c], sums[2, c] = x * kept, y * kept, z * kept
    for k in range(len(t)):
        x, y, z = np.float32(offsets[k, 0]), np.float32(offsets[k, 1]), np.float32(offsets[k, 2])
        share = np.float32(shares[k])
        for c in range(CANDIDATES):
            t[k, c] -= share * (sums[0, c] * x + sums[1, c] * y + sums[2, c] * z + sums[3, c])


@inlined
def _measure(t: np.ndarray, shares: np.ndarray, sums: np.ndarray, features: np.ndarray) -> None:
    """The last features: each candidate's size, and how fast it lowers the modes' energies."""
    sums[:2] = 0
    for k in range(len(t)):
        relaxed = t[k, 5]
        for c in range(CANDIDATES):
            sums[0, c] += abs(t[k, c])
            sums[1, c] += t[k, c] * relaxed
    last, one = FEATURES - 2 * CANDIDATES, np.float32(1)
    for c in range(CANDIDATES):
        size, slope = sums[0, c], sums[1, c] / (np.float32(0.03) * sums[0, c] + np.float32(3e-4))
        features[last + c] = np.float32(4) * size / (size + np.float32(0.1)) - one
        features[last + CANDIDATES + c] = np.float32(2) * slope / (one + abs(slope))


@kernel
def add_candidates(
    starts: np.ndarray, candidates: np.ndarray, amounts: np.ndarray, weights: np.ndarray
) -> None:
    """Add (rows, CANDIDATES) amounts of the candidates to the rows that begin at `starts`."""
    for i in range(len(starts) - 1):
        total = 0.0
        for entry in range(starts[i], starts[i + 1]):
            change = np.float32(0)
            for c in range(CANDIDATES):
                change += amounts[i, c] * candidates[entry - starts[0], c]
            weights[entry] += change
            total += change
        # The candidates sum to zero only in single precision.
        if starts[i + 1] > starts[i]:
            weights[starts[i]] -= total


@kernel
def along_candidates(starts: np.ndarray, candidates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The transpose of `add_candidates`, as a map from the amounts."""
    found = np.zeros((len(starts) - 1, CANDIDATES), np.float32)
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            value = np.float32(values[entry] - values[starts[i]])
            for c in range(CANDIDATES):
                found[i, c] += value * candidates[entry, c]
    return found


@kernel
def on_pattern(
    starts: np.ndarray, modes: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The entries of left · rightᵀ on a sparse pattern."""
    found = np.zeros(len(modes))
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            for c in range(left.shape[1]):
                found[entry] += left[i, c] * right[modes[entry], c]
    return found
