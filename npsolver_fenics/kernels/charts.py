"""Smooth a chart: an (n, 4) array of the rows' coordinates and the logarithm of their size."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from npsolver_fenics.kernels.jit import kernel


@kernel
def chart_step(
    starts: np.ndarray, columns: np.ndarray, links: np.ndarray, sums: np.ndarray, momentum: float,
    weight: float, now: np.ndarray, other: np.ndarray,
) -> None:  # fmt: skip
    """Overwrite the chart `other` with now + momentum (now − other) − weight · L · now.

    L has these float32 `links` off its diagonal, and these row `sums`. The links weigh differences,
    so their rounding does not grow with the distance from the origin.
    """
    for i in range(len(starts) - 1):
        pulls = _differences(columns, links, now, i, np.int64(starts[i]), np.int64(starts[i + 1]))
        for axis in range(4):
            step = weight * (pulls[axis] + sums[i] * now[i, axis])
            other[i, axis] = (1 + momentum) * now[i, axis] - momentum * other[i, axis] - step


@kernel
def chart_links(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, factors: np.ndarray,
    included: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The float32 entries in the `included` columns, times their row's factor, and their sums."""
    links, sums = np.empty(len(values), np.float32), np.empty(len(starts) - 1)
    for i in range(len(starts) - 1):
        total, entry, end = 0.0, starts[i], starts[i + 1]
        # Written so that LLVM does not unroll so short a loop.
        while entry < end:
            link = factors[i] * values[entry] * included[columns[entry]]
            links[entry], total = link, total + link
            entry += np.uint32(1)
        sums[i] = total
    return links, sums


@kernel
def link_squares(starts: np.ndarray, columns: np.ndarray, chart: np.ndarray) -> np.ndarray:
    """The mean square of the lengths of each row's links."""
    squares = np.empty(len(starts) - 1)
    for i in range(len(starts) - 1):
        square, entry, end = 1e-200, starts[i], starts[i + 1]
        while entry < end:
            for axis in range(3):
                square += (chart[columns[entry], axis] - chart[i, axis]) ** 2
            entry += np.uint32(1)
        squares[i] = square / max(end - starts[i], 1)
    return squares


@intrinsic
def _differences(_: Any, columns: Any, links: Any, x: Any, row: Any, first: Any, last: Any) -> Any:
    """Σ link · (x[column] − x[row]) over a range of entries, with each row of x as one vector."""
    kind = ir.VectorType(ir.DoubleType(), 4)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers, weights, rows = (
            context.make_array(array)(context, builder, value).data
            for array, value in zip((columns, links, x), arguments, strict=False)
        )
        rows, index = builder.bitcast(rows, kind.as_pointer()), arguments[3].type
        own = builder.load(builder.gep(rows, [arguments[3]]), align=8)
        total = cgutils.alloca_once_value(builder, ir.Constant(kind, None))
        with cgutils.for_range(builder, arguments[5], start=arguments[4]) as loop:
            column = builder.zext(builder.load(builder.gep(numbers, [loop.index])), index)
            link = builder.fpext(builder.load(builder.gep(weights, [loop.index])), kind.element)
            factor = ir.Constant(kind, None)
            for axis in range(4):
                factor = builder.insert_element(factor, link, index(axis))
            difference = builder.fsub(builder.load(builder.gep(rows, [column]), align=8), own)
            builder.store(
                builder.fadd(builder.load(total), builder.fmul(factor, difference)), total
            )
        parts = [builder.extract_element(builder.load(total), index(axis)) for axis in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 4)(columns, links, x, row, first, last), build
