"""An operator in the sliced ELL format."""

from collections.abc import Sequence
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from npsolver_fenics.kernels import blocks, components, links, sliced_ell
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.backend import Iterates, Sibling
from npsolver_fenics.multilevel.compiled.layout import Slicing
from npsolver_fenics.multilevel.compiled.transfer import (
    Distributed,
    Matrix,
    Replicated,
    coarse_correction,
)
from npsolver_fenics.multilevel.parameters import SELECTION
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.multilevel.smoother import Steps

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
# The slices of one window of `compact_order`.
_NEARBY = 4
# The factors of `sliced_ell.relax` that give b − A x.
_RESIDUAL = (0, 0, 0, 1, 1)


class CompiledOperator:
    """See `Operator`."""

    # This matrix in the slices of a later one with more entries, for `contrast`.
    _resliced: "CompiledOperator | None" = None

    def __init__(
        self,
        slicing: Slicing,
        values: np.ndarray,
        symmetric: bool,
        sibling: Sibling | None = None,
    ) -> None:
        self.slicing, self.symmetric = slicing, symmetric
        self._layout, self._values, self.sibling = slicing.layout, values, sibling
        pattern, layout = slicing.pattern, slicing.layout
        self._by_type = {
            dtype: (
                layout.pool.empty(pattern.columns.size, dtype).reshape(-1, LANES),
                layout.empty(1, dtype)[:, 0],
                layout.empty(1, dtype)[:, 0],
            )
            for dtype in (_DOUBLE, _SINGLE)
        }
        self.diagonal, self.scale = layout.empty(1, _DOUBLE), self._by_type[_DOUBLE][2][:, None]
        sliced_ell.pack(
            pattern.starts, pattern.entries, slicing.diagonal, np.ascontiguousarray(values),
            self.diagonal[:, 0], *self._by_type[_DOUBLE], *self._by_type[_SINGLE],
        )  # fmt: skip
        self._correction: Replicated | Distributed | None = None

    @property
    def transposed(self) -> "CompiledOperator":
        return self if self.symmetric else self._transposed

    def rows(self) -> LocalRows:
        return self._layout.pattern.with_values(self._values)

    def arrays(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values off the diagonal, the diagonal and D⁻¹."""
        return self._by_type[dtype]

    @cached_property
    def by_nodes(self) -> dict[np.dtype, components.NodeValues]:
        """For each type, the values off the diagonal in the slicing's `nodes`. Not collective."""
        slicing, layout, values = self.slicing, self._layout, self.arrays(_DOUBLE)[0]
        assert slicing.nodes is not None
        return components.node_values(
            slicing.nodes, slicing.pattern, values, layout.height, layout.pool
        )

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self._relax([(0, 0, 0, -1, 0)], x, x).x

    def residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._relax([_RESIDUAL], b, x).x

    def smooth(self, b: np.ndarray, x: np.ndarray | None, steps: Steps) -> Iterates:
        if x is None and steps:
            x = self._layout.empty(b.shape[1], b.dtype)
            blocks.scale_rows(b, steps[0][1], self.arrays(b.dtype)[2], x)
            steps = steps[1:]
        if x is None or not steps:
            return Iterates(x, None)
        return self._relax(_factors(steps), b, x)

    def presmooth(self, b: np.ndarray, steps: Steps) -> tuple[np.ndarray | None, np.ndarray]:
        if not steps:
            return None, b
        # As one more step, the residual shares the others' sweep through memory.
        r, x = self._relax([*_factors(steps[1:]), _RESIDUAL], b, self.smooth(b, None, steps[:1]).x)
        return x, r

    def coarse_correction(self, basis: Prolongator, exact: bool) -> Replicated | Distributed:
        last = self._correction
        if last is None or last.basis is not basis or (exact and not last.exact):
            matrix = Matrix(self.slicing, self._by_type, self.rows(), self.symmetric, self.sibling)
            self._correction = last = coarse_correction(matrix, basis, exact)
        return last

    def link_squares(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pattern, values = self.slicing.pattern, self.arrays(_DOUBLE)[0]
        x = self._layout.with_ghosts(x.astype(_DOUBLE, copy=False))
        sums = summed(self._layout.pattern.comm, links.squares(pattern, values, x, weights))
        return sums[0], sums[1]

    def size_range(self, rows: np.ndarray) -> tuple[float, float]:
        low, high = links.size_range(self.diagonal[:, 0], rows[:, 0])
        comm = self._layout.pattern.comm
        return comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX)

    def contrast(self, reference: "CompiledOperator") -> float:
        if reference.slicing is not self.slicing:
            copy = reference._resliced
            if copy is None or copy.slicing is not self.slicing:
                reference._resliced = copy = CompiledOperator(self.slicing, reference._values, True)
            reference = copy
        (values, diagonal, _), (inverses, own) = self.arrays(_SINGLE), reference._strong_inverses
        in_row, in_window = links.ratio_spreads(
            self.slicing.pattern.starts, values, inverses, np.abs(diagonal * own), _NEARBY
        )
        drift = np.nan_to_num(max(in_row, in_window**SELECTION.gradual), nan=np.inf)
        return self._layout.pattern.comm.allreduce(float(drift), MPI.MAX)

    def _relax(self, steps: Sequence[tuple[float, ...]], b: np.ndarray, x: np.ndarray) -> Iterates:
        """Steps as in `sliced_ell.relax`. The second overwrites x."""
        layout, slicing, matrix = self._layout, self.slicing, self.arrays(x.dtype)
        factors, other = np.array(steps, x.dtype), layout.empty(x.shape[1], x.dtype)
        factors[0, 1] = 0
        # Ranks exchange their ghosts between any two steps.
        depth = slicing.wavefront.depth(len(steps), x) if layout.pattern.halo is None else 1
        relax = partial(sliced_ell.relax, slicing.pattern, matrix)
        if slicing.nodes is not None and x.shape[1] == 1:
            relax = partial(components.relax, slicing.nodes, (*self.by_nodes[x.dtype], *matrix[1:]))
        for first in range(0, len(steps), depth):
            part, now = factors[first : first + depth], layout.with_ghosts(x)
            waves = slicing.wavefront.waves(len(part))
            relax(part, waves, b, now, other)
            x, other = (other, x) if len(part) % 2 else (x, other)
        return Iterates(x, other)

    @cached_property
    def _transposed(self) -> "CompiledOperator":
        values = self.rows().transposed_values()
        slicing = self.slicing if self.slicing.holds(values) else Slicing(self._layout, values == 0)
        other = CompiledOperator(slicing, values, False)
        del other._values  # It only ever multiplies and smooths.
        # With this one's D, its smoother is the transpose of this one's.
        other.diagonal, other.scale = self.diagonal, self.scale
        for dtype, (packed, diagonal, _) in other._by_type.items():
            other._by_type[dtype] = packed, diagonal, self._by_type[dtype][2]
        return other

    @cached_property
    def _strong_inverses(self) -> tuple[np.ndarray, np.ndarray]:
        """1 / |aᵢⱼ| for strong links, and 1 / aᵢᵢ for rows that have links; elsewhere zero."""
        (packed, diagonal, _), starts = self.arrays(_SINGLE), self.slicing.pattern.starts
        lengths, largest = np.diff(starts), np.zeros((len(starts) - 1, LANES), np.float32)
        largest[lengths > 0] = -np.minimum.reduceat(packed, starts[:-1][lengths > 0].astype(int))
        strong = -packed > SELECTION.strong * np.repeat(np.abs(largest), lengths, axis=0)
        linked = (self.diagonal[:, 0] > np.abs(self.arrays(_DOUBLE)[1])) & (diagonal != 0)
        return strong / np.where(strong, -packed, 1), linked / np.where(linked, diagonal, 1)


def _factors(steps: Steps) -> list[tuple[float, ...]]:
    return [(1 + alpha, -alpha, beta, 0, 1) for alpha, beta in steps]
