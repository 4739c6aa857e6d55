"""Find entries in a CSR pattern."""

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.jit import kernel


def entry_numbers(matrix: sparse.csr_array, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The place of each entry (i, j) among the matrix's values, or -1 if it is not stored."""
    starts, columns = (part.astype(np.int64) for part in (matrix.indptr, matrix.indices))
    return _find(starts, columns, i.astype(np.int64), j.astype(np.int64))


@kernel
def _find(starts: np.ndarray, columns: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    numbers = np.empty(len(i), np.int32)
    for k in range(len(i)):
        number = -1
        for entry in range(np.uint64(starts[i[k]]), np.uint64(starts[i[k] + 1])):
            number = np.int64(entry) if columns[entry] == j[k] else number
        numbers[k] = number
    return numbers


@kernel
def entries_in_columns(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, marked: np.ndarray
) -> np.ndarray:
    """(count, 2) the row and place of each entry in a `marked` column, but for zeros and aᵢᵢ.

    That aᵢᵢ must not be zero.
    """
    count = 0
    for entry in range(len(columns)):
        count += marked[columns[entry]] & (values[entry] != 0)
    # Each marked row has its diagonal entry, and mostly there are no others.
    rows = len(starts) - 1 if count > marked[: len(starts) - 1].sum() else 0
    found, count = np.empty((count, 2), np.int64), 0
    for i in range(rows):
        for entry in range(starts[i], starts[i + 1]):
            if marked[columns[entry]] and values[entry] != 0 and columns[entry] != i:
                found[count, 0], found[count, 1] = i, entry
                count += 1
    return found[:count]
