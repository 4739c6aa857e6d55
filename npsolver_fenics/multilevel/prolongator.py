"""The prolongator Φ in fixed point."""

from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from npsolver_fenics.kernels.jit import kernel, unsigned
from npsolver_fenics.linalg.rows import petsc_matrix

# The largest entry leaves room for what rounding has taken from its row's sum.
_LARGEST = 2**15 - 32


class Prolongator:
    """Φ = unit · integers, of 16 bits, since memory traffic bounds its products.

    Each row is rounded so that its sum holds, which keeps the constants in the span of Φ.
    Construction is collective.

    Attributes:
        integers: (n, m) this rank's rows.
        suits_multigrid: Whether ΦᵀAΦ is like a scalar diffusion matrix, and need not be solved
            exactly.
        packed: What the back ends have made of `integers`.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        rows: sparse.csr_array,
        order: Callable[[], np.ndarray] | None = None,
        suits_multigrid: bool = False,
    ) -> None:
        """`order` gives the modes in an order in which ΦᵀAΦ has a narrow envelope."""
        self.comm, self.modes, self._order = comm, rows.shape[1], order
        self.suits_multigrid = suits_multigrid
        largest = max(rows.data.max(initial=1.0), -rows.data.min(initial=0.0))
        # One is a whole number of units.
        self.unit = 1 / max(np.floor(_LARGEST / comm.allreduce(float(largest), MPI.MAX)), 1.0)
        starts, columns, values = _rounded(*unsigned(rows), rows.data, 1 / self.unit)
        self.integers = sparse.csr_array((values, columns, starts), rows.shape)
        self.packed: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    @cached_property
    def numbers(self) -> np.ndarray:
        """(m,) each mode's place in that order. Collective."""
        return np.arange(self.modes) if self._order is None else np.argsort(self._order())

    def row_sums(self) -> np.ndarray:
        """(n,) Φ times ones."""
        return self.unit * (self.integers @ np.ones(self.modes, np.int32))

    def rows(self) -> sparse.csr_array:
        """(n, m) this rank's rows in float64."""
        integers = self.integers
        entries = self.unit * integers.data, integers.indices.copy(), integers.indptr.copy()
        return sparse.csr_array(entries, integers.shape)

    def petsc(self) -> PETSc.Mat:
        """Φ as an AIJ matrix, with its columns shared evenly. Collective."""
        return petsc_matrix(self.comm, self.rows(), PETSc.DECIDE)


@kernel
def _rounded(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, factor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Round each row, drop its zeros, and give what its sum lost to its largest entry."""
    kept_starts, end = np.zeros(len(starts), np.int32), 0
    kept_columns, kept = np.empty(len(values) + 1, np.int32), np.empty(len(values) + 1, np.int16)
    for i in range(len(starts) - 1):
        lost, largest, size = 0.0, end, 0.0
        for entry in range(starts[i], starts[i + 1]):
            value = np.rint(values[entry] * factor)
            lost += values[entry] * factor - value
            kept_columns[end], kept[end] = columns[entry], value
            largest, size = (end, abs(value)) if abs(value) > size else (largest, size)
            end += value != 0
        if size > 0:
            kept[largest] += min(max(np.rint(lost), -31), 31)
        kept_starts[i + 1] = end
    return kept_starts, kept_columns[:end], kept[:end]
