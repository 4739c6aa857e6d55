"""Blocks of 1 or `LANES` columns in NumPy arrays, and sparse maps to them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels import blocks, sliced_ell
from npsolver_fenics.kernels.pool import Pool
from npsolver_fenics.kernels.simd import LANES, padded
from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.backend import Rows, Sibling, on_host
from npsolver_fenics.multilevel.compiled.layout import Layout, Slicing
from npsolver_fenics.multilevel.compiled.operator import CompiledOperator
from npsolver_fenics.multilevel.parameters import SIZES


class CompiledBackend:
    """See `Backend`. Construction is collective."""

    on_host = True

    def __init__(
        self, pattern: LocalRows, points: np.ndarray | None = None, fields: np.ndarray | None = None
    ) -> None:
        """The unknowns' (n, 3) `points` and (n,) `fields` serve only speed. See `Layout`."""
        self.comm, self._layout = pattern.comm, Layout(pattern, points, fields)
        self._slicing: Slicing | None = None
        self._batches = Pool(most_sizes=3)
        self._counting = np.arange(pattern.size, dtype=np.uint32)

    def operator(
        self, values: Rows, symmetric: bool, sibling: Sibling | None = None
    ) -> CompiledOperator:
        values, slicing = on_host(values), self._slicing
        if slicing is None:
            # Half the entries of a grid of simplices are zero, and mostly stay so.
            slicing = Slicing(self._layout, values == 0)
        elif not slicing.holds(values):
            left_out = np.zeros(len(values), bool)
            left_out[slicing.left_out] = True
            slicing = Slicing(self._layout, left_out & (values == 0))
        self._slicing = slicing
        return CompiledOperator(slicing, values, symmetric, sibling)

    def map(self, matrix: LocalRows, plain: bool = False) -> "_Map":
        return _Map(self._layout, matrix, plain)

    def widths(self, count: int) -> list[int]:
        whole, rest = divmod(count, LANES)
        return [LANES] * whole + ([LANES] if rest > SIZES.columns_per_block else [1] * rest)

    def suits_threads(self, width: int = 1) -> bool:
        rows = self._layout.length * min(width, SIZES.columns_per_block)
        return self.comm.size == 1 and rows >= SIZES.threaded

    def empty_rows(self, count: int, size: int, bits: int) -> np.ndarray:
        return self._batches.empty(count * size, np.dtype(f"f{bits // 8}")).reshape(count, size)

    def from_rows(self, rows: Rows, width: int, plain: bool = False) -> np.ndarray:
        values = np.ascontiguousarray(on_host(rows))
        size, layout = values.shape[1], self._layout
        if plain and width == 1:
            return values.reshape(size, 1)
        if plain:
            # At a block's size, its memory serves the next block while it is still in the cache.
            block = layout.pool.empty(padded(size) * width, values.dtype).reshape(-1, width)[:size]
        else:
            block = layout.empty(width, values.dtype)
            block[size:] = 0
        blocks.to_columns(values, self._places(size, plain), block)
        return block

    def to_rows(self, x: np.ndarray, rows: Rows, plain: bool = False) -> None:
        out = on_host(rows)
        blocks.to_rows(x, self._places(out.shape[1], plain), out)

    def column(self, values: np.ndarray) -> np.ndarray:
        return self._layout.column(values)

    def to_host(self, x: np.ndarray) -> np.ndarray:
        self.to_rows(x, row := np.empty((1, len(self._layout.order)), x.dtype))
        return row[0]

    def indices(self, mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(mask[self._layout.order])

    def plain(self, x: np.ndarray) -> np.ndarray:
        return x.take(self._layout.places[: len(self._layout.order)], axis=0)

    def scaled(self, x: np.ndarray, a: np.ndarray | float, bits: int = 64) -> np.ndarray:
        out = self._layout.empty(x.shape[1], np.dtype(np.float32 if bits == 32 else np.float64))
        blocks.scale_columns(x, a, out)
        return out

    def axpy(self, y: np.ndarray, a: np.ndarray | float, x: np.ndarray) -> np.ndarray:
        blocks.axpy(y, a, x)
        return y

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return summed(self.comm, blocks.dot(x, y))

    def squares(
        self,
        weights: np.ndarray,
        x: np.ndarray,
        y: np.ndarray | None = None,
        level: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        return summed(self.comm, blocks.squares(x, y, level, weights))

    def weighted_sums(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        return summed(self.comm, blocks.weighted_sums(x, weights))

    def piece_sums(
        self, weights: np.ndarray, x: np.ndarray, pieces: np.ndarray, count: int
    ) -> np.ndarray:
        return summed(self.comm, blocks.piece_sums(x, weights, pieces, count))

    def add_by_piece(
        self, x: np.ndarray, shape: np.ndarray, pieces: np.ndarray, amounts: np.ndarray
    ) -> np.ndarray:
        blocks.add_by_piece(x, shape, pieces, amounts)
        return x

    def _places(self, size: int, plain: bool) -> np.ndarray:
        if not plain:
            return self._layout.places
        if len(self._counting) < size:
            self._counting = np.arange(size, dtype=np.uint32)
        return self._counting


class _Map:
    """See `Map`."""

    def __init__(self, layout: Layout, matrix: LocalRows, plain: bool) -> None:
        self._layout, self._matrix, self._plain = layout, matrix, plain
        self._order = np.arange(matrix.matrix.shape[0], dtype=np.int32) if plain else layout.order

    def apply(self, x: np.ndarray) -> np.ndarray:
        x = self._matrix.with_ghosts(x)
        if self._plain:
            return self._product(self._forward, x)
        return self._forward.multiply(x, self._layout.empty(x.shape[1], x.dtype))

    def apply_transposed(self, y: np.ndarray) -> np.ndarray:
        return self._matrix.to_owners(self._product(self._backward, y))

    def _product(self, matrix: "_Sliced", x: np.ndarray) -> np.ndarray:
        memory = self._layout.pool.empty(padded(matrix.height) * x.shape[1], x.dtype)
        return matrix.multiply(x, memory.reshape(-1, x.shape[1]))[: matrix.height]

    @cached_property
    def _forward(self) -> "_Sliced":
        matrix = self._matrix.matrix
        return _Sliced(matrix, self._order, np.arange(matrix.shape[1], dtype=np.uint32))

    @cached_property
    def _backward(self) -> "_Sliced":
        matrix = self._matrix.matrix.T.tocsr()
        places = self._order.astype(np.uint32) if self._plain else self._layout.places
        return _Sliced(matrix, np.arange(matrix.shape[0], dtype=np.int32), places)


class _Sliced:
    def __init__(self, matrix: sparse.csr_array, rows: np.ndarray, places: np.ndarray) -> None:
        self.height, self._data = len(rows), matrix.data.astype(np.float64, copy=False)
        self._pattern = sliced_ell.slice_pattern(matrix, rows, places, self._data != 0)
        self._values: dict[np.dtype, np.ndarray] = {}

    def multiply(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        if x.dtype not in self._values:
            self._values[x.dtype] = self._pattern.values(self._data, x.dtype)
        sliced_ell.multiply(self._pattern, self._values[x.dtype], np.ascontiguousarray(x), out)
        return out
