"""Run a function of the back end's blocks on the rows of a torch batch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.multilevel.backend import Backend, Block, Map, bits_of
from npsolver_fenics.surrogate.derivatives import linear


def by_blocks(
    backend: Backend,
    function: Callable[[slice, int], Block],
    shape: tuple[int, int],
    bits: int = 64,
    plain: bool = False,
) -> Tensor:
    """The rows that `function` gives as the columns of a block, for a slice of them and a width.

    On one rank, blocks run on several threads. A device that runs out of memory gets narrower ones.
    """

    def fill(widths: list[int]) -> Tensor:
        rows, firsts = backend.empty_rows(*shape, bits), np.cumsum([0, *widths]).tolist()

        def run(number: int) -> None:
            part = slice(firsts[number], min(firsts[number + 1], shape[0]))
            backend.to_rows(function(part, widths[number]), rows[part], plain)

        in_parallel(run, range(len(widths)), backend.suits_threads(max(widths, default=1)))
        return torch.as_tensor(rows)

    widest = count = shape[0]
    if backend.on_host or not count:
        return fill(backend.widths(count))
    while widest:
        try:
            return fill(backend.widths(widest) * (count // widest) + backend.widths(count % widest))
        except torch.OutOfMemoryError:
            widest //= 2
    raise torch.OutOfMemoryError(
        f"the device has no room for this batch of {count} rows, even if they are solved one at a "
        "time: pass fewer rows, or tensors on the CPU"
    )


def mapped(backend: Backend, matrix: Map, height: int, x: Tensor) -> Tensor:
    """A matrix between plain blocks, applied differentiably along the last dimension of x."""

    def on_rows(function: Callable[[Block], Block], size: int) -> Callable[[Tensor], Tensor]:
        return lambda rows: by_blocks(
            backend,
            lambda part, width: function(backend.from_rows(rows[part], width, plain=True)),
            (len(rows), size),
            bits_of(rows),
            plain=True,
        )

    return linear(on_rows(matrix.apply, height), on_rows(matrix.apply_transposed, x.shape[-1]), x)
