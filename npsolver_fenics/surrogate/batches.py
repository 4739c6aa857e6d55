"""Run the solution map on torch batches, with its transpose as the backward pass."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics.surrogate._jit import kernel
from npsolver_fenics.surrogate.lanes import LANES, aligned_zeros
from npsolver_fenics.surrogate.rows import Block, like

BlockMap = Callable[[Block], Block]
Rows = Callable[[Tensor], Tensor]


def respond_to_rows(
    respond: Callable[[Block], tuple[Block, Block]],
    transposed: BlockMap,
    rows: Tensor,
    size: int,
    on_device: bool,
    scale: np.ndarray | None = None,
    shift: np.ndarray | None = None,
) -> tuple[Tensor, np.ndarray]:
    """`by_blocks` for a linear `respond`, differentiably; and its second results, side by side."""
    seconds, run = [], partial(by_blocks, on_device=on_device)

    def recorded(block: Block) -> Block:
        first, second = respond(block)
        seconds.append(second.cpu().numpy() if on_device else second)
        return first

    def backward(y: Tensor) -> Tensor:
        x = run(transposed, y, width)
        return x if scale is None else x.mul_(like(scale, x))

    width = rows.shape[1]
    result = linear(
        lambda x: run(lambda block: respond(block)[0], x, size, scale=scale),
        backward,
        rows,
        lambda x: run(recorded, x, size, scale=scale, shift=shift),
    )
    return result, np.hstack(seconds)[:, : len(rows)]


def by_blocks(
    function: BlockMap,
    rows: Tensor,
    size: int,
    *,
    scale: np.ndarray | None = None,
    shift: np.ndarray | None = None,
    on_device: bool = False,
) -> Tensor:
    """(batch, size): `shift` plus `function` of `scale` times each row of `rows`.

    `function` gets the rows as the columns of blocks: on the host as arrays of 1 or `LANES`
    columns, which stay in the cache; with `on_device` as one tensor.
    """
    if on_device:
        block = (rows if scale is None else rows * like(scale, rows)).T.contiguous()
        result = function(block).T
        return result.contiguous() if shift is None else result + like(shift, rows)
    values = np.ascontiguousarray(rows.detach().cpu().numpy())
    results, blocks = np.empty((len(values), size), values.dtype), {}
    scale = np.ones(values.shape[1], values.dtype) if scale is None else like(scale, values)
    shift = np.zeros(size, values.dtype) if shift is None else like(shift, values)
    for part, width in _parts(len(values)):
        if width not in blocks:
            blocks[width] = aligned_zeros((values.shape[1], width), values.dtype)
        _to_columns(values[part], scale, blocks[width])
        _to_rows(np.ascontiguousarray(function(blocks[width])), shift, results[part])
    return torch.from_numpy(results).to(rows.device)


def linear(forward: Rows, transposed: Rows, rows: Tensor, first: Rows | None = None) -> Tensor:
    """`forward(rows)`, differentiable to any order; or `first(rows)`, which adds a constant."""
    return _Linear.apply(rows, first or forward, forward, transposed)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, first: Rows, forward: Rows, transposed: Rows) -> Tensor:
        context.maps = transposed, forward
        return first(rows)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        transposed, forward = context.maps
        return linear(transposed, forward, gradient), None, None, None


def _parts(count: int) -> Iterator[tuple[slice, int]]:
    """A block of `LANES` costs about as much as four single columns."""
    first = 0
    while first < count:
        width = LANES if count - first > 3 else 1
        yield slice(first, first + width), width
        first += width


@kernel
def _to_columns(rows: np.ndarray, scale: np.ndarray, block: np.ndarray) -> None:
    """Columns beyond the last row repeat it, so that they hold valid data."""
    if block.shape[1] == 1:
        for i in range(len(block)):
            block[i, 0] = rows[0, i] * scale[i]
        return
    for first in range(0, len(block), 128):
        tile, factors = block[first : first + 128], scale[first : first + 128]
        for column in range(LANES):
            row = rows[min(column, len(rows) - 1), first : first + 128]
            for i in range(len(tile)):
                tile[i, column] = row[i] * factors[i]


@kernel
def _to_rows(block: np.ndarray, shift: np.ndarray, rows: np.ndarray) -> None:
    for first in range(0, len(block), 128):
        tile, shifts = block[first : first + 128], shift[first : first + 128]
        for column in range(len(rows)):
            row = rows[column, first : first + 128]
            for i in range(len(tile)):
                row[i] = tile[i, column] + shifts[i]
