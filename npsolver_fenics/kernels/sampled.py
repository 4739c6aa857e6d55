"""A product of two dense matrices, at the entries of a sparse pattern only."""

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.jit import kernel, unsigned


def add_sampled_product(
    pattern: sparse.csr_array, y: np.ndarray, x: np.ndarray, entries: np.ndarray
) -> None:
    """Add y xᵀ to the `entries`, for contiguous y and x with one row for each row and column."""
    _add(*unsigned(pattern), y, x, entries)


@kernel
def _add(
    starts: np.ndarray, columns: np.ndarray, y: np.ndarray, x: np.ndarray, entries: np.ndarray
) -> None:
    for row in range(len(y)):
        for entry in range(starts[row], starts[row + 1]):
            total, column = 0.0, columns[entry]
            for load in range(y.shape[1]):
                total += y[row, load] * x[column, load]
            entries[entry] += total
