"""Two ways to gather with fewer loads than one for each lane, since those bound a sparse product.

Numbers that lie in one window of rows are picked from registers, and the components of a node come
in one load.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from npsolver_fenics.kernels.jit import inlined
from npsolver_fenics.kernels.simd import LANES, Lanes, gather, has_avx512, load, prefetch, shuffled

# The rows of a window. Picking from twice as many would gain little more.
WINDOW = 4 * LANES
# How many rows of a matrix are fetched ahead.
_AHEAD = 64
_WORD = ir.IntType(32)


@inlined
def gather_in_window(x: np.ndarray, i: int, columns: np.ndarray, k: int) -> float:
    """`gather(x, columns, k)`, for columns that lie in the same whole window as row i."""
    if _can_pick():
        return _picked(x, i // WINDOW * WINDOW, load(columns, k))
    return gather(x, columns, k)


@intrinsic
def _can_pick(_: Any) -> Any:
    """Whether the processor picks from two sets of lanes in one step. LLVM knows the answer."""
    return types.boolean(), lambda *_: ir.IntType(1)(has_avx512())


@intrinsic
def _picked(_: Any, x: Any, first: Any, places: Any) -> Any:
    """The lanes `x[first + places % WINDOW]`. A float64 is picked as two words."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = context.get_value_type(signature.return_type)
        if not has_avx512():
            return ir.Constant(result, None)
        words, count, index = ir.VectorType(_WORD, LANES), x.dtype.bitwidth // 32, arguments[2]
        start = builder.gep(
            context.make_array(x)(context, builder, arguments[0]).data, [arguments[1]]
        )
        window = _loaded(builder, start, ir.VectorType(_WORD, count * WINDOW))
        pick = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(words, 3 * [words]), "llvm.x86.avx512.vpermi2var.d.512"
        )
        half = builder.and_(index, ir.Constant(words, LANES * [WINDOW // 2]))
        is_late, planes = builder.icmp_unsigned("!=", half, ir.Constant(words, None)), []
        for word in range(count):
            plane = range(word, count * WINDOW, count)
            a, b, c, d = (
                shuffled(builder, window, window, plane[i : i + LANES])
                for i in range(0, WINDOW, LANES)
            )
            early, late = builder.call(pick, [a, index, b]), builder.call(pick, [c, index, d])
            planes.append(builder.select(is_late, late, early))
        order = [lane + word * LANES for lane in range(LANES) for word in range(count)]
        return builder.bitcast(shuffled(builder, planes[0], planes[-1], order), result)

    return Lanes(x.dtype)(x, types.intp, places), build


@inlined
def node_products(
    columns: np.ndarray, begin: int, end: int, values: np.ndarray, at: int, x: np.ndarray,
    components: tuple[int, ...], planes: tuple[int, ...],
) -> tuple[float, ...]:  # fmt: skip
    """The sums over the links begin:end of `LANES` nodes of c `components`, node by node as in x.

    `columns` holds the row of x at which each link's node starts; x is read up to one row beyond
    that node. From the row `at` on, `values` has c rows for each link and each of the `planes`,
    laid out as the sums are. Plane d multiplies the component d further on, cyclically. With no
    planes, a link has one row of values, which the components share. Only the lengths of the
    tuples count: they are part of their types, so each case gets its own code.
    """
    sums, rows = _zero_sums(x, components), max(len(planes) * len(components), 1)
    while begin < end:
        prefetch(columns, begin + _AHEAD)
        for row in range(rows):
            prefetch(values, at + row + _AHEAD)
        sums = _add_link(columns, begin, values, at, x, sums, planes)
        begin, at = begin + 1, at + rows
    return sums


@intrinsic
def _add_link(
    _: Any, columns: Any, k: Any, values: Any, at: Any, x: Any, sums: Any, planes: Any
) -> Any:
    count = len(sums)
    # A load takes a power of two.
    width, rows = count + (count == 3), range(count * LANES)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(argument: int, index: Any, offset: int = 0, step: int = LANES) -> Any:
            data = context.make_array(signature.args[argument])(
                context, builder, arguments[argument]
            ).data
            return builder.gep(
                data, [builder.add(builder.mul(index, index.type(step)), index.type(offset))]
            )

        number, k, at, nodes = context.get_value_type(x.dtype), arguments[1], arguments[3], []
        for node in range(LANES):
            column = builder.zext(builder.load(address(0, k, node)), k.type)
            nodes.append(_loaded(builder, address(4, column, step=1), ir.VectorType(number, width)))
        while len(nodes) > 1:
            both = range(2 * nodes[0].type.count)
            nodes = [
                shuffled(builder, nodes[i], nodes[i + 1], both) for i in range(0, len(nodes), 2)
            ]
        totals, lanes = cgutils.unpack_tuple(builder, arguments[5]), ir.VectorType(number, LANES)
        (whole,) = nodes
        for plane, part in product(range(len(planes) or 1), range(count)):
            own = rows[part * LANES : (part + 1) * LANES]
            row = plane * count + part if len(planes) else 0
            weights = _loaded(builder, address(2, at, row * LANES), lanes)
            if not len(planes):
                weights = shuffled(builder, weights, weights, [i // count for i in own])
            places = [i // count * width + (i + plane) % count for i in own]
            term = builder.fmul(
                weights, shuffled(builder, whole, whole, places), flags=["contract"]
            )
            totals[part] = builder.fadd(totals[part], term, flags=["contract"])
        return context.make_tuple(builder, sums, totals)

    return sums(columns, types.intp, values, types.intp, x, sums, planes), build


@intrinsic
def _zero_sums(_: Any, x: Any, components: Any) -> Any:
    kind = types.UniTuple(Lanes(x.dtype), len(components))
    return kind(x, components), lambda context, *_: context.get_constant_null(kind)


def _loaded(builder: Any, start: Any, kind: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(start, kind.as_pointer()), align=4)
