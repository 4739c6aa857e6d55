"""Settings and small pieces that the compiled kernels share."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.cache import KernelCache

# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}
# Entry points that nothing calls would only add to the time of compiling. These functions count no
# references, which would be slow in a loop, so they can neither make nor return an array.
inlined = numba.njit(
    forceinline=True, no_cfunc_wrapper=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS
)


def kernel(function: Callable) -> Any:
    """Compile a function at its first call, and keep the result for later runs."""
    compiled = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    compiled._cache = KernelCache(function)
    return compiled


@inlined
def distance(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    """The distance from row i of a to row j of b, both of three columns."""
    return np.sqrt((a[i, 0] - b[j, 0]) ** 2 + (a[i, 1] - b[j, 1]) ** 2 + (a[i, 2] - b[j, 2]) ** 2)


@kernel
def grown(array: np.ndarray, size: int) -> np.ndarray:
    """A flat array with room for `size` entries that starts with those of `array`."""
    if size <= len(array):
        return array
    larger = np.empty(2 * size, array.dtype)
    for i in range(len(array)):
        larger[i] = array[i]
    return larger


def grouped(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(starts, members), such that members[starts[g]:starts[g + 1]] have the label g."""
    starts = np.concatenate([[0], np.cumsum(np.bincount(labels, minlength=count))])
    return starts, np.argsort(labels, kind="stable").astype(np.int32)


def group_sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sum the rows of (n, k) values by label, to (count, k)."""
    columns = [np.bincount(labels, column, count) for column in values.T]
    return np.stack(columns, axis=1).astype(np.float64)


def unsigned(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Row starts and columns as unsigned numbers, which spare numba a check for negative ones."""
    starts, columns = (
        part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices)
    )
    return starts.view(np.uint32), columns.view(np.uint32)
