"""Chebyshev smoothing: a fixed polynomial in the operator, so the surrogate's map stays linear."""

from functools import cache

import numpy as np
from torch import Tensor

from npsolver_fenics.surrogate._jit import kernel
from npsolver_fenics.surrogate.lanes import add_product, aligned_zeros, load, store, zeros
from npsolver_fenics.surrogate.rows import Block, LocalRows, like


@cache
def chebyshev_weights(degree: int) -> list[tuple[float, float]]:
    """(α, β) of each step x ← x + α (x − x_before) + β D⁻¹ (b − A x).

    These are the polynomials of the fourth kind, which need only a bound on the spectrum of D⁻¹A.
    With D the absolute row sums of A, that bound is 1.
    """
    return [
        (max(2 * k - 3, 0) / (2 * k + 1), (8 * k - 4) / (2 * k + 1)) for k in range(1, degree + 1)
    ]


class Smoother:
    """Steps on A x = b, for a block of 1 or `LANES` columns on the host, or any on a device.

    All calls are collective. On the host a result lives in the smoother's work space, until its
    next call with a block of that shape and type.

    Attributes:
        scale: (n,) the diagonal of D⁻¹.
    """

    def __init__(self, rows: LocalRows, scale: np.ndarray) -> None:
        self.rows, self.scale = rows, scale
        matrix = rows.matrix.copy()
        matrix.eliminate_zeros()
        # Unsigned indices spare numba a check for negative ones.
        self._pattern = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        self._entries = {matrix.dtype: (matrix.data, scale)}
        self._work: dict[tuple[np.dtype, int], list[np.ndarray]] = {}

    def start(self, b: Block) -> Block:
        """Room for a start x like b, which `smooth` then takes without a copy."""
        return b.new_empty(b.shape) if isinstance(b, Tensor) else self._buffers(b)[0][: len(b)]

    def smooth(self, b: Block, x: Block | None, degree: int) -> Block:
        """`degree` steps from x, or from zero. An x in the work space is overwritten."""
        if isinstance(b, Tensor):
            scale, step = like(self.scale, b)[:, None], 0
            x = 0 * b if x is None else x
            for momentum, weight in chebyshev_weights(degree):
                step = momentum * step + weight * scale * (b - self.rows.apply(x))
                x = x + step
            return x
        (now, before), weights = self._holding(b, x), chebyshev_weights(degree)
        if x is None:
            before[:] = 0
            np.multiply(b, like(weights[0][1] * self.scale, b)[:, None], out=now[: len(b)])
            weights = weights[1:]
        for momentum, weight in weights:
            self._step(b, now, before if momentum else now, before, 1 + momentum, -momentum, weight)
            now, before = before, now
        self._work[b.dtype, b.shape[1]][:2] = now, before
        return now[: len(b)]

    def residual(self, b: Block, x: Block) -> Block:
        """b − A x, for an x that `smooth` has just given; x is left as it is."""
        if isinstance(b, Tensor):
            return b - self.rows.apply(x)
        now, out = self._holding(b, x)
        self._step(b, now, now, out, 0.0, 0.0, None)
        return out[: len(b)]

    def _buffers(self, b: np.ndarray) -> list[np.ndarray]:
        key = (b.dtype, b.shape[1])
        if key not in self._work:
            shape = (self.rows.matrix.shape[1], b.shape[1])
            self._work[key] = [aligned_zeros(shape, b.dtype) for _ in range(2)]
        return self._work[key]

    def _holding(self, b: np.ndarray, x: np.ndarray | None) -> list[np.ndarray]:
        buffers = self._buffers(b)
        if x is not None and x.base is not buffers[0].base:
            buffers[0][: len(b)] = x
        return buffers

    def _step(
        self,
        b: np.ndarray,
        now: np.ndarray,
        before: np.ndarray,
        out: np.ndarray,
        of_now: float,
        of_before: float,
        weight: float | None,
    ) -> None:
        """out = of_now · now + of_before · before + (weight D⁻¹, or 1) · (b − A now)."""
        if b.dtype not in self._entries:
            exact = self._entries[np.dtype(np.float64)]
            self._entries[b.dtype] = exact[0].astype(b.dtype), exact[1].astype(b.dtype)
        self.rows.fill_ghosts(now)
        factors = np.array([of_now, of_before, weight or 0, weight is None], b.dtype)
        step = _step_one if b.shape[1] == 1 else _step_lanes
        step(*self._pattern, *self._entries[b.dtype], b, now, before, out, factors)


@kernel
def _step_one(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    b: np.ndarray,
    now: np.ndarray,
    before: np.ndarray,
    out: np.ndarray,
    factors: np.ndarray,
) -> None:
    of_now, of_before, weight, plain = factors[0], factors[1], factors[2], factors[3]
    x, entry = now.reshape(-1), starts[0]
    for i in range(len(b)):
        residual, end = b[i, 0], starts[i + 1]
        # Written so that LLVM does not unroll a loop of five turns.
        while entry < end:
            residual -= values[entry] * x[columns[entry]]
            entry += np.uint32(1)
        out[i, 0] = (
            of_now * x[i] + of_before * before[i, 0] + (weight * scale[i] + plain) * residual
        )


@kernel
def _step_lanes(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    b: np.ndarray,
    now: np.ndarray,
    before: np.ndarray,
    out: np.ndarray,
    factors: np.ndarray,
) -> None:
    of_now, of_before, weight, plain = factors[0], factors[1], factors[2], factors[3]
    for i in range(len(b)):
        residual = load(b, i)
        for entry in range(starts[i], starts[i + 1]):
            residual = add_product(residual, -values[entry], load(now, columns[entry]))
        x = add_product(zeros(out), of_now, load(now, i))
        x = add_product(x, of_before, load(before, i))
        store(out, i, add_product(x, weight * scale[i] + plain, residual))
