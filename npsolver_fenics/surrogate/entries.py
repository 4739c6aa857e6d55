"""The matrices A(k) and B(k) of a coefficient k, and their derivatives of any order."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.adapters.discretisation import CoefficientMap
from npsolver_fenics.kernels.blocks import to_columns
from npsolver_fenics.kernels.pool import Pool
from npsolver_fenics.kernels.sampled import add_sampled_product
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.backend import Block, Sibling, Siblings, on_host
from npsolver_fenics.multilevel.parameters import DERIVATIVES
from npsolver_fenics.surrogate.blockwise import by_blocks
from npsolver_fenics.surrogate.derivatives import Operation, flat, leading_shape
from npsolver_fenics.surrogate.placement import PlacedProblem


class Entries:
    """The entries of A and then of B, as a function of k on one back end. All calls are collective.

    Attributes:
        matrix, boundary: The patterns of A and B.
    """

    def __init__(self, placed: PlacedProblem, dependence: CoefficientMap) -> None:
        self.backend, self._dependence, system = placed.backend, dependence, placed.system
        self._fluxes: Any = dependence.terms
        self._pool = Pool()
        self._factors = [self.backend.map(factor, plain=True) for factor in dependence.factors]
        self._constant = [torch.tensor(part).to(placed.device) for part in dependence.constant]
        self.matrix = _Pattern(system.equations.rows, 0, placed.device)
        self.boundary = _Pattern(system.boundary_operator(), self.matrix.part.stop, placed.device)
        self.is_affine = dependence.terms is None

    def at(self, k: Tensor, directions: Sequence[Tensor] = ()) -> Tensor:
        """The entries for one k, or their derivative along each of the `directions` in turn."""
        if not self.is_affine:
            values = self._fluxes(k, directions)[:, None]
            return self._finished(values, not directions)[:, 0]
        terms = self._factors[0].apply(self._plain(directions[0] if directions else k))
        return self._finished(terms, not directions)[:, 0]

    def at_each(self, k: Tensor) -> list[Any]:
        """For up to `LANES` rows, functions that give the entries and the matrix's siblings."""
        if not (self.is_affine and self.backend.on_host and len(k) >= DERIVATIVES.fewest_siblings):
            return [lambda row=row: (self.at(row), None) for row in k]
        # Rows in a block share the reading of the largest factor, and the Galerkin product.
        backend, shape = self.backend, (len(k), self._dependence.factors[0].matrix.shape[0])
        block = self._factors[0].apply(backend.from_rows(k.double(), LANES, plain=True))
        rows = by_blocks(backend, lambda part, _: block, shape, plain=True)

        def in_float32() -> Block:
            narrow = self._pool.empty(block.size, np.dtype(np.float32)).reshape(block.shape)
            narrow[:] = block
            return self._finished(narrow, True).numpy()

        siblings = Siblings(in_float32)

        def of_row(row: int) -> tuple[Tensor, Sibling]:
            return self._finished(self._plain(rows[row]), True)[:, 0], (siblings, row)

        return [partial(of_row, row) for row in range(len(k))]

    def gradient(self, k: Tensor, directions: Sequence[Tensor], weights: Tensor) -> Tensor:
        """The gradient in k of `weights` · `at(k, directions)`."""
        for factor, placed in zip(self._dependence.factors[::-1], self._factors[::-1], strict=True):
            # On the host, a transposed copy of the factors would double their memory.
            matrix = factor if self.backend.on_host else placed
            weights = torch.as_tensor(matrix.apply_transposed(self._plain(weights)))[:, 0]
        return weights if self.is_affine else self._fluxes(k, directions, weights)

    def _finished(self, x: Block, with_constant: bool) -> Tensor:
        """The later factors, applied in turn to x, and the part that does not depend on k."""
        for factor in self._factors[1:]:
            x = factor.apply(x)
        found = torch.as_tensor(x)
        if with_constant:
            found[self._constant[0]] += self._constant[1][:, None]
        return found

    def _plain(self, row: Tensor) -> Block:
        return self.backend.from_rows(row[None].double(), 1, plain=True)


class Residual(Operation):
    """A derivative in k of yᵀ(A(k) u − B(k) v), with one of its linear arguments left open.

    The arguments are k; y; z, which is u and v end to end; and one direction in k for each order of
    the derivative. The result is the gradient in the argument that is passed as None. A derivative
    of this is again of this kind: in k it has one more direction.

    Args:
        along: For an open direction, a shape with 1 in each dimension that is to be summed over.
    """

    def __init__(self, entries: Entries, along: Sequence[int] = ()) -> None:
        self._entries = entries
        self._summed = [axis for axis in range(1 - len(along), 0) if along[axis - 1] == 1]

    def evaluate(self, k: Tensor, y: Tensor | None, z: Tensor | None, *directions: Any) -> Tensor:
        entries, shape = self._entries, leading_shape(k, y, z, *directions)
        matrix, boundary = entries.matrix, entries.boundary
        given = [each for each in directions if each is not None]
        if y is None or z is None:
            result_shape, groups = shape, leading_shape(k, *given)
            width = matrix.size + boundary.size * (z is None)
        else:
            kept = [1 if i - len(shape) in self._summed else n for i, n in enumerate(shape)]
            result_shape = groups = np.broadcast_shapes(kept, leading_shape(k, *given))
            width = k.shape[-1]
        result = k.new_zeros(prod(result_shape), width, dtype=torch.float64)

        def run(rows: np.ndarray) -> None:
            k_row, *steps = (taken(x, shape, rows[:1])[0] for x in (k, *given))
            ys, zs = (x if x is None else taken(x, shape, rows).double() for x in (y, z))
            if ys is not None and zs is not None:
                weights = ys.new_zeros(boundary.part.stop)
                matrix.add_products(ys, zs[:, : matrix.size], weights)
                boundary.add_products(ys, -zs[:, matrix.size :], weights)
                result[row_numbers(groups, shape)[rows[0]]] = entries.gradient(
                    k_row, steps, weights
                )
                return
            values = entries.at(k_row, steps)
            if ys is not None:
                found = torch.cat(
                    [matrix.transposed(values, ys), -boundary.transposed(values, ys)], 1
                )
            elif zs is not None:
                found = matrix.times(values, zs[:, : matrix.size])
                found -= boundary.times(values, zs[:, matrix.size :])
            result[torch.from_numpy(rows).to(k.device)] = found

        if result.shape[0] and prod(shape) and not (entries.is_affine and len(directions) > 1):
            members = np.argsort(row_numbers(groups, shape), kind="stable").reshape(
                prod(groups), -1
            )
            backend = entries.backend
            in_parallel(run, list(members), backend.suits_threads())
        return result.reshape(*result_shape, width)

    def needs(self, inputs: Sequence[Any], output: Tensor) -> Sequence[Tensor | None]:
        return inputs

    def tangent(self, saved: Sequence[Any], *changes: Tensor | None) -> Tensor:
        parts = [
            self(*saved, change)
            if place == 0
            else self(*saved[:place], change, *saved[place + 1 :])
            for place, change in enumerate(changes)
            if change is not None
        ]
        return sum(parts[1:], parts[0])

    def gradients(
        self, saved: Sequence[Any], y: Tensor, shapes: Sequence[torch.Size | None]
    ) -> list[Tensor | None]:
        closed = [y if x is None else x for x in saved]

        def gradient(place: int, shape: torch.Size) -> Tensor:
            opened = (
                [*closed, None] if place == 0 else [*closed[:place], None, *closed[place + 1 :]]
            )
            return Residual(self._entries, shape)(*opened)

        return [None if each is None else gradient(i, each) for i, each in enumerate(shapes)]


def row_numbers(own: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """For each row of a batch of that `shape`, the row of one of its `own` shape that serves it."""
    return np.broadcast_to(np.arange(prod(own)).reshape(own), shape).ravel()


def taken(x: Tensor, shape: Sequence[int], rows: np.ndarray) -> Tensor:
    """These rows of x, broadcast to the leading `shape`; without a copy if possible."""
    numbers, x = row_numbers(x.shape[:-1], shape)[rows], flat(x)
    if (np.diff(numbers) == 1).all():
        return x[numbers[0] : numbers[-1] + 1]
    return x.index_select(0, torch.from_numpy(numbers).to(x.device))


class _Pattern:
    """Products of rows with a sparse matrix whose values are a `part` of all entries."""

    def __init__(self, rows: LocalRows, first: int, device: torch.device) -> None:
        self._rows, self.size, self.part = rows, rows.size, slice(first, first + rows.matrix.nnz)
        self._places = None
        if device.type != "cpu":
            places = rows.entry_rows(), rows.matrix.indices
            self._places = [torch.from_numpy(each.astype(np.int64)).to(device) for each in places]

    def times(self, entries: Tensor, x: Tensor) -> Tensor:
        if self._places is not None:
            return self._on_device(entries, x, self._places, self._rows.matrix.shape[0])
        return torch.from_numpy(self.with_entries(entries).apply(_columns(x)).T)

    def transposed(self, entries: Tensor, y: Tensor) -> Tensor:
        if self._places is not None:
            return self._on_device(entries, y, self._places[::-1], self.size)
        return torch.from_numpy(self.with_entries(entries).apply_transposed(_columns(y)).T)

    def add_products(self, y: Tensor, x: Tensor, entries: Tensor) -> None:
        """Add Σ y[r, i] x[r, j] over the rows r to each entry (i, j)."""
        if self._places is not None:
            for left, right in zip(y, x, strict=True):
                entries[self.part].add_(left[self._places[0]] * right[self._places[1]])
            return
        for left, right in zip(y.split(LANES), x.split(LANES), strict=True):
            factors = _columns(left), self._rows.with_ghosts(_columns(right))
            add_sampled_product(self._rows.matrix, *factors, entries[self.part].numpy())

    def with_entries(self, entries: Tensor) -> LocalRows:
        """The matrix on the host."""
        return self._rows.with_values(on_host(entries[self.part]))

    def _on_device(self, entries: Tensor, x: Tensor, places: list[Tensor], size: int) -> Tensor:
        values, (i, j) = entries[self.part], places
        return torch.stack([x.new_zeros(size).index_add(0, i, values * row[j]) for row in x])


def _columns(rows: Tensor) -> np.ndarray:
    if len(rows) != LANES:
        return np.ascontiguousarray(rows.T.contiguous().numpy())
    block = np.empty(rows.shape[::-1])
    to_columns(rows.contiguous().numpy(), np.arange(len(block), dtype=np.uint32), block)
    return block
