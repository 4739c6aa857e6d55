"""Run maps of blocks on the rows of torch batches, with their transposes as backward passes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.multilevel.backend import Backend, Block

type Rows = Callable[[Tensor], Tensor]


def by_blocks(
    backend: Backend,
    function: Callable[[slice, int], Block],
    like: Tensor,
    size: int,
    plain: bool = False,
) -> Tensor:
    """(len(like), size), in its type: the columns that `function` gives for some rows and a width.

    On one rank, blocks run on several threads. A device that runs out of memory gets narrower ones.
    """
    if backend.on_host:
        rows = backend.empty_rows(len(like), size, like.dtype)
        return _fill(backend, function, rows, backend.widths(len(like)), plain).to(like.device)
    widest = len(like)
    while widest:
        try:
            rows, (whole, rest) = (
                backend.empty_rows(len(like), size, like.dtype),
                divmod(len(like), widest),
            )
            widths = backend.widths(widest) * whole + backend.widths(rest)
            return _fill(backend, function, rows, widths, plain)
        except torch.OutOfMemoryError:
            widest //= 2
    raise torch.OutOfMemoryError(
        f"{like.device} has no room for this batch of {len(like)} rows, even if they are solved "
        "one at a time: pass fewer rows, or tensors on the CPU"
    )


def _fill(
    backend: Backend,
    function: Callable[[slice, int], Block],
    rows: Tensor,
    widths: list[int],
    plain: bool,
) -> Tensor:
    firsts = np.cumsum([0, *widths]).tolist()

    def run(number: int) -> None:
        part = slice(firsts[number], firsts[number + 1])
        backend.to_rows(function(part, widths[number]), rows[part], plain)

    in_parallel(run, range(len(widths)), backend.on_host and backend.comm.size == 1)
    return rows


def linear(forward: Rows, transposed: Rows, rows: Tensor, first: Rows | None = None) -> Tensor:
    """`forward(rows)`, differentiable to any order; or `first(rows)`, which adds a constant."""
    if not (rows.requires_grad and torch.is_grad_enabled()):
        return (first or forward)(rows.detach())
    return _Linear.apply(rows, first or forward, forward, transposed)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, first: Rows, forward: Rows, transposed: Rows) -> Tensor:
        context.maps = transposed, forward
        return first(rows.detach())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        transposed, forward = context.maps
        return linear(transposed, forward, gradient), None, None, None
