"""SIMD for compiled kernels: sixteen numbers, the lanes, as one value.

numba does not vectorise loops as short as a sparse row, so the kernels that bound a prediction's
time use LLVM's vector type through these few operations. LLVM maps it to any processor.
"""

import ctypes
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

LANES = 16
_INDEX = ir.IntType(32)
_CACHE_LINE = 64


def has_avx512() -> bool:
    """Whether kernels are compiled for a processor with registers of 64 bytes."""
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def padded(count: int) -> int:
    """The least multiple of `LANES` that is at least `count`."""
    return -(-count // LANES) * LANES


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that no load of lanes straddles two."""
    memory = np.empty(math.prod(map(int, shape)) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    # This finds the address several times faster than `memory.ctypes` does.
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _CACHE_LINE
    return np.ndarray(shape, dtype, memory, start)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


class Lanes(types.Type):
    """numba's type for `LANES` numbers."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        scalar = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(scalar, LANES))


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """The lanes that start at `array[row]`, in a flat or a (rows, LANES) C-contiguous array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=2)

    return (Lanes(array.dtype)(array, row), build) if array.layout == "C" else None


@intrinsic
def gather(_: Any, array: Any, indices: Any, row: Any) -> Any:
    """The lanes `array[indices[row]]`, for a flat array and (rows, LANES) uint32 indices.

    Scalar loads, with the indices read two at a time, were faster than the gather instruction.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, first = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip((array, indices), arguments, strict=False)
        )
        wide, index = ir.IntType(64), context.cast(builder, arguments[2], row, types.intp)
        first = builder.gep(first, [builder.mul(index, index.type(LANES))])
        pairs = builder.bitcast(first, wide.as_pointer())
        lanes = ir.Constant(context.get_value_type(signature.return_type), None)
        for number in range(LANES // 2):
            pair = builder.load(builder.gep(pairs, [_INDEX(number)]), align=4)
            halves = [builder.and_(pair, wide(2**32 - 1)), builder.lshr(pair, wide(32))]
            for side, half in enumerate(halves if sys.byteorder == "little" else halves[::-1]):
                value = builder.load(builder.gep(data, [half]))
                lanes = builder.insert_element(lanes, value, _INDEX(2 * number + side))
        return lanes

    return Lanes(array.dtype)(array, indices, row), build


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set what `load` would read to lanes or to a number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _convert(context, builder, arguments[2], value, array.dtype)
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return (types.void(array, row, value), build) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start to bring what `load` would read into the cache. A row out of range does no harm."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, arguments), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
        call = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        for line in range(0, LANES * array.dtype.bitwidth // 8, _CACHE_LINE):
            start = builder.gep(address, [_INDEX(line)])
            builder.call(call, [start, _INDEX(0), _INDEX(3), _INDEX(1)])  # Read, keep, data.

    return types.void(array, row), build


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Lanes of zeros, of the array's type."""

    def build(context: Any, _builder: Any, signature: Any, _arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Lanes(array.dtype)(array), build


@intrinsic
def accumulators(_: Any, array: Any) -> Any:
    """A (2 to 8, LANES) array of zeros, of the array's type, that stays in registers.

    It fills eight of them, which keeps two multipliers of four cycles' latency busy. LLVM knows its
    length, and unrolls the loops over it.
    """
    kind, register = types.Array(array.dtype, 2, "C"), 512 if has_avx512() else 256
    rows = 8 * register // (LANES * array.dtype.bitwidth)

    def build(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        lanes, scalar = (context.get_value_type(t) for t in (Lanes(array.dtype), array.dtype))
        room, size = cgutils.alloca_once(builder, lanes, rows), array.dtype.bitwidth // 8
        for row in range(rows):
            builder.store(ir.Constant(lanes, None), builder.gep(room, [_INDEX(row)]))
        sums = context.make_array(kind)(context, builder)
        sums.data = builder.bitcast(room, scalar.as_pointer())
        sums.nitems, sums.itemsize = sums.nitems.type(rows * LANES), sums.itemsize.type(size)
        sums.shape = sums.shape.type([rows, LANES])
        sums.strides = sums.strides.type([LANES * size, size])
        return sums._getvalue()

    return kind(array), build


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b, in the type of the lanes `total`. Each of a and b is lanes or a number."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        left = _convert(context, builder, arguments[1], a, total.dtype)
        right = _convert(context, builder, arguments[2], b, total.dtype)
        product = builder.fmul(left, right, flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return total(total, a, b), build


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    """a b, in the type of the lanes a. b is lanes or a number."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        right = _convert(context, builder, arguments[1], b, a.dtype)
        return builder.fmul(arguments[0], right, flags=["contract"])

    return a(a, b), build


@intrinsic
def magnitudes(_: Any, a: Any) -> Any:
    """The absolute value of each lane."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (lanes,) = arguments
        negative = builder.fcmp_ordered("<", lanes, ir.Constant(lanes.type, None))
        return builder.select(negative, builder.fneg(lanes), lanes)

    return a(a), build


@intrinsic
def nonzero(_: Any, a: Any) -> Any:
    """1 in each lane that is not zero, and 0 in the others."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (lanes,) = arguments
        differs = builder.fcmp_unordered("!=", lanes, ir.Constant(lanes.type, None))
        return builder.uitofp(differs, lanes.type)

    return a(a), build


@intrinsic
def sum_of(_: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (lanes,), width = arguments, LANES
        while (width := width // 2) > 0:
            low, high = (
                shuffled(builder, lanes, lanes, range(first, first + width)) for first in (0, width)
            )
            lanes = builder.fadd(low, high)
        return builder.extract_element(lanes, _INDEX(0))

    return a.dtype(a), build


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """a₀, b₀, a₁, b₁, … as two sets of lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [lane + side for lane in range(LANES) for side in (0, LANES)]
        left, right = arguments
        halves = [shuffled(builder, left, right, half) for half in (order[:LANES], order[LANES:])]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(a, 2)(a, b), build


def shuffled(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    """LLVM's vector of the numbers at these `places` of its vectors a and b, end to end."""
    mask = ir.Constant(ir.VectorType(_INDEX, len(places)), list(places))
    return builder.shuffle_vector(a, b, mask)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, row = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], row, types.intp)
    first = builder.gep(data, [builder.mul(index, index.type(LANES if array.ndim == 2 else 1))])
    return builder.bitcast(first, context.get_value_type(Lanes(array.dtype)).as_pointer())


def _convert(context: Any, builder: Any, value: Any, kind: Any, dtype: types.Float) -> Any:
    vector = context.get_value_type(Lanes(dtype))
    if not isinstance(kind, Lanes):
        scalar = context.cast(builder, value, kind, dtype)
        first = builder.insert_element(ir.Constant(vector, None), scalar, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))
    if kind.dtype == dtype:
        return value
    if isinstance(kind.dtype, types.Integer):
        return builder.sitofp(value, vector)
    resize = builder.fpext if dtype.bitwidth > kind.dtype.bitwidth else builder.fptrunc
    return resize(value, vector)
