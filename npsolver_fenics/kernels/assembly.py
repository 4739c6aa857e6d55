"""Add a form's element matrices into a CSR matrix whose places are known beforehand."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from npsolver_fenics.kernels.jit import kernel


@kernel
def cell_pattern(dofs: np.ndarray, n: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row starts and sorted columns of the matrix that joins the (cells, k) unknowns.

    `places[cell, b, a]` gets the number of the entry in the cell's row a and column b.
    """
    flat, k, one = dofs.reshape(-1), np.uint32(dofs.shape[1]), np.uint32(1)
    firsts = np.zeros(n + 2, np.uint32)
    for i in flat:
        firsts[np.uint64(i) + np.uint64(2)] += one
    for i in range(n):
        firsts[i + 2] += firsts[i + 1]
    cells, sides = np.empty(len(flat), np.uint32), np.empty(len(flat), np.uint16)
    for cell in range(len(dofs)):
        for a in range(k):
            slot = firsts[dofs[cell, a] + one]
            cells[slot], sides[slot], firsts[dofs[cell, a] + one] = cell, a, slot + one

    starts, seen_by = np.zeros(n + 1, np.uint32), np.zeros(n, np.uint32)
    for i in range(n):
        count, stamp = starts[i], np.uint32(i + 1)
        for slot in range(firsts[i], firsts[i + 1]):
            a = np.uint32(0)
            # Written so that LLVM does not unroll so short a loop.
            while a < k:
                j = dofs[cells[slot], a]
                count, seen_by[j] = count + np.uint32(seen_by[j] != stamp), stamp
                a += one
        starts[i + 1] = count

    # The pattern is symmetric, so filling it column by column leaves each row sorted.
    columns, ends = np.empty(starts[n], np.uint32), starts.copy()
    seen_by[:] = 0
    for j in range(n):
        stamp = np.uint32(j + 1)
        for slot in range(firsts[j], firsts[j + 1]):
            cell, b, a = cells[slot], sides[slot], np.uint32(0)
            while a < k:
                i = dofs[cell, a]
                ends[i] = end = np.uint32(ends[i] + np.uint32(seen_by[i] != stamp))
                places[cell, b, a] = entry = np.uint32(end - one)
                columns[entry], seen_by[i] = j, stamp
                a += one
    return starts, columns


@kernel
def add_integral(
    tabulate: int, entities: np.ndarray, coefficients: np.ndarray, constants: np.ndarray,
    nodes: np.ndarray, x: np.ndarray, places: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
    """Add the element matrices of the UFCx function at the address `tabulate` to the `values`.

    Each row of `entities` is a cell, or a cell and one of its facets. It has a row of packed
    `coefficients`. `nodes` are the cells' rows of the coordinates x.
    """
    k, side, permutation = np.uint64(places.shape[1]), np.zeros(1, np.int32), np.zeros(1, np.uint8)
    element, corners = np.zeros((k, k)), np.empty((nodes.shape[1], 3))
    for number in range(len(entities)):
        cell, side[0] = np.uint32(entities[number, 0]), entities[number, -1]
        for corner in range(nodes.shape[1]):
            node = np.uint32(nodes[cell, corner])
            corners[corner, 0], corners[corner, 1] = x[node, 0], x[node, 1]
            corners[corner, 2] = x[node, 2]
        _call(tabulate, (element, coefficients[number], constants, corners, side, permutation))
        for a in range(k):
            b = np.uint64(0)
            while b < k:
                values[places[cell, b, a]] += element[a, b]
                element[a, b] = 0
                b += np.uint64(1)


@intrinsic
def _call(_: Any, address: Any, arrays: Any) -> Any:
    """Call a C function with pointers to the arrays' data, and then a null pointer."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        views = (
            context.make_array(kind)(context, builder, builder.extract_value(arguments[1], number))
            for number, kind in enumerate(arrays)
        )
        pointers = [*(builder.bitcast(view.data, pointer) for view in views), pointer(None)]
        kind = ir.FunctionType(ir.VoidType(), [pointer] * len(pointers))
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.void(address, arrays), build
