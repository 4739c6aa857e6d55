"""Two ways to gather with fewer loads than one for each lane, since those bound a sparse product.

Numbers that lie in one window of rows are picked from registers, and the components of a node come
in one load.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from npsolver_fenics.kernels.jit import inlined
from npsolver_fenics.kernels.simd import LANES, Lanes, gather, has_avx512, load, shuffled

# The rows of a window. Picking from twice as many would gain little more.
WINDOW = 4 * LANES
_WORD = ir.IntType(32)


def node_width(components: int) -> int:
    """The numbers that the load of one node takes: a power of two."""
    return 1 << (components - 1).bit_length()


@inlined
def gather_in_window(x: np.ndarray, i: int, columns: np.ndarray, k: int) -> float:
    """`gather(x, columns, k)`, for columns that lie in the same whole window as row i."""
    if _can_pick():
        return _picked(x, i // WINDOW * WINDOW, load(columns, k))
    return gather(x, columns, k)


@inlined
def node_products(
    columns: np.ndarray, values: np.ndarray, begin: int, end: int, x: np.ndarray, components: tuple
) -> tuple[float, ...]:
    """Σₖ values[k, node] x[columns[k, node] + c] over begin:end, for `LANES` nodes and each c.

    The sums lie node by node, as x does, in one set of lanes for each of the `components`.
    """
    return _node_products(columns, values, np.int64(begin), np.int64(end), x, components)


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


@intrinsic
def _node_products(
    _: Any, columns: Any, values: Any, begin: Any, end: Any, x: Any, components: Any
) -> Any:
    count, width = len(components), node_width(len(components))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        column_data, value_data, x_data = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 1, 4)
        )
        number, one = context.get_value_type(x.dtype), arguments[2].type(1)
        zero = ir.Constant(ir.VectorType(number, LANES * width), None)
        total = cgutils.alloca_once_value(builder, zero)
        with cgutils.for_range_slice(builder, arguments[2], arguments[3], one) as (k, _):
            first, parts = builder.mul(k, k.type(LANES)), []
            for node in range(LANES):
                column = builder.load(builder.gep(column_data, [builder.add(first, k.type(node))]))
                start = builder.gep(x_data, [builder.zext(column, k.type)])
                parts.append(_loaded(builder, start, ir.VectorType(number, width)))
            while len(parts) > 1:
                both = range(2 * parts[0].type.count)
                parts = [
                    shuffled(builder, *parts[i : i + 2], both) for i in range(0, len(parts), 2)
                ]
            row = _loaded(builder, builder.gep(value_data, [first]), ir.VectorType(number, LANES))
            spread = shuffled(builder, row, row, [i // width for i in range(LANES * width)])
            product = builder.fmul(spread, parts[0], flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        sums, used = builder.load(total), [i for i in range(LANES * width) if i % width < count]
        lanes = [
            shuffled(builder, sums, sums, used[i : i + LANES]) for i in range(0, len(used), LANES)
        ]
        return context.make_tuple(builder, signature.return_type, lanes)

    return types.UniTuple(Lanes(x.dtype), count)(columns, values, begin, end, x, components), build


def _loaded(builder: Any, start: Any, kind: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(start, kind.as_pointer()), align=4)
