"""The layers of a small network, on float32 arrays of (features, points).

The points are a whole number of lanes, and each operation takes a set of lanes at a time.
"""

import numpy as np

from npsolver_fenics.kernels.jit import kernel
from npsolver_fenics.kernels.simd import LANES, add_product, load, store, zeros

# `linear` keeps the sums of so many outputs in registers.
OUTPUTS_AT_ONCE = 4


@kernel
def linear(weight: np.ndarray, bias: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y = weight · x + bias, for a whole multiple of `OUTPUTS_AT_ONCE` outputs.

    The points must be an even number of lanes.
    """
    points, inputs, outputs = x.shape[1], x.reshape(-1), y.reshape(-1)
    for first in range(0, points, 2 * LANES):
        for row in range(0, len(weight), OUTPUTS_AT_ONCE):
            a0 = a1 = add_product(zeros(inputs), bias[row], 1)
            b0 = b1 = add_product(zeros(inputs), bias[row + 1], 1)
            c0 = c1 = add_product(zeros(inputs), bias[row + 2], 1)
            d0 = d1 = add_product(zeros(inputs), bias[row + 3], 1)
            for k in range(len(x)):
                x0, x1 = load(inputs, k * points + first), load(inputs, k * points + first + LANES)
                a, b = weight[np.uint64(row), k], weight[np.uint64(row + 1), k]
                c, d = weight[np.uint64(row + 2), k], weight[np.uint64(row + 3), k]
                a0, a1 = add_product(a0, a, x0), add_product(a1, a, x1)
                b0, b1 = add_product(b0, b, x0), add_product(b1, b, x1)
                c0, c1 = add_product(c0, c, x0), add_product(c1, c, x1)
                d0, d1 = add_product(d0, d, x0), add_product(d1, d, x1)
            place = row * points + first
            for low, high in ((a0, a1), (b0, b1), (c0, c1), (d0, d1)):
                store(outputs, place, low)
                store(outputs, place + LANES, high)
                place += points


@kernel
def gelu(x: np.ndarray) -> None:
    """x Φ(x) in place, for flat x and the normal distribution Φ.

    The error function is formula 7.1.28 of Abramowitz and Stegun, which is right to 3e-7.
    """
    one, half = np.float32(1), np.float32(0.5)
    for i in range(len(x)):
        # Beyond 6 the function is 1 to rounding, and the 16th power would soon overflow.
        t = min(abs(x[i]) * np.float32(0.5**0.5), np.float32(6))
        p = np.float32(0.0002765672) + t * np.float32(0.0000430638)
        p = np.float32(0.0092705272) + t * (np.float32(0.0001520143) + t * p)
        p = one + t * (np.float32(0.0705230784) + t * (np.float32(0.0422820123) + t * p))
        p *= p
        p *= p
        p *= p
        x[i] = half * (x[i] + abs(x[i]) * (one - one / (p * p)))


@kernel
def layer_norm(weight: np.ndarray, bias: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y = each point of x at zero mean and unit variance, times `weight`, plus `bias`."""
    width, points = x.shape
    mean, scale = np.zeros(points, np.float32), np.zeros(points, np.float32)
    share = np.float32(1 / width)
    for k in range(width):
        for i in range(points):
            mean[i] += share * x[k, i]
    for k in range(width):
        for i in range(points):
            scale[i] += (x[k, i] - mean[i]) * (x[k, i] - mean[i])
    for i in range(points):
        scale[i] = np.float32(1) / np.sqrt(share * scale[i] + np.float32(1e-5))
    for k in range(width):
        factor, offset = weight[k], bias[k]
        for i in range(points):
            y[k, i] = (x[k, i] - mean[i]) * scale[i] * factor + offset
