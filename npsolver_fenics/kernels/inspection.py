"""Read the properties of a matrix from its CSR arrays. Columns from n on are ghosts."""

import numpy as np

from npsolver_fenics.kernels.jit import inlined, kernel


@kernel
def row_statistics(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(4, n) each row's diagonal entry, its sum, and the sums of its magnitudes off and with it."""
    found = np.empty((4, len(starts) - 1))
    for i in range(len(starts) - 1):
        own = total = others = 0.0
        entry, end = starts[i], starts[i + 1]
        # Written so that LLVM does not unroll so short a loop.
        while entry < end:
            value = values[entry]
            own += value if columns[entry] == i else 0.0
            others += 0.0 if columns[entry] == i else abs(value)
            total += value
            entry += np.uint32(1)
        found[0, i], found[1, i], found[2, i], found[3, i] = own, total, others, others + abs(own)
    return found


@kernel
def connected_rows(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, included: np.ndarray
) -> tuple[int, np.ndarray]:
    """The number of pieces that nonzero entries connect, and each `included` row's piece."""
    n, count = len(starts) - 1, 0
    roots, labels = np.arange(n, dtype=np.uint32), np.zeros(n, np.int32)
    for i in range(n):
        own = roots[i]
        while roots[own] != own:
            own = roots[own]
        for entry in range(starts[i], starts[i + 1]):
            if columns[entry] < n and roots[columns[entry]] != own and values[entry] != 0:
                other = columns[entry]
                while roots[other] != other:
                    roots[other] = roots[roots[other]]
                    other = roots[other]
                least = min(own, other)
                roots[own] = roots[other] = roots[columns[entry]] = least
                own = least
    # A root is the first row of its piece, so it is numbered before the others.
    for i in range(n):
        if roots[i] != i:
            labels[i] = labels[roots[i]]
        elif included[i]:
            labels[i], count = count, count + 1
    return count, labels


@kernel
def steep_rises(starts: np.ndarray, columns: np.ndarray, sizes: np.ndarray, steep: float) -> float:
    """Σ rise / `steep` over the rows whose rise is more than that.

    A row's rise is the ratio of its largest neighbour's size to its own, if that is not zero.
    """
    total = 0.0
    for i in range(len(starts) - 1):
        largest = 0.0
        for entry in range(starts[i], starts[i + 1]):
            largest = max(largest, sizes[columns[entry]])
        if largest > steep * sizes[i] > 0:
            total += largest / (steep * sizes[i])
    return total


@kernel
def skew_shares(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, mirrored: np.ndarray,
    fields: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Σⱼ |aᵢⱼ − aⱼᵢ| / Σⱼ |aᵢⱼ + aⱼᵢ| for each row, over the columns of its own field."""
    shares = np.empty(len(starts) - 1)
    for i in range(len(shares)):
        skew = even = 0.0
        entry, end = starts[i], starts[i + 1]
        while entry < end:
            same = 1.0 if fields[columns[entry]] == fields[i] else 0.0
            skew += same * abs(values[entry] - mirrored[entry])
            even += same * abs(values[entry] + mirrored[entry])
            entry += np.uint32(1)
        shares[i] = skew / even if even > 0 else skew
    return shares


@kernel
def pattern_checksum(starts: np.ndarray, columns: np.ndarray, first: int) -> tuple[int, int]:
    """The number of diagonal entries, and a hash in which (i, j) and (j, i) cancel.

    The rows are numbered from `first`, and the columns are global. So the hashes of all ranks sum
    to zero, modulo 2⁶⁴, if the pattern is symmetric.
    """
    diagonals, total = 0, np.uint64(0)
    for row in range(len(starts) - 1):
        i = np.uint64(first + row)
        for entry in range(starts[row], starts[row + 1]):
            j = np.uint64(columns[entry])
            mark = _mixed((min(i, j) << np.uint64(32)) + max(i, j))
            diagonals += i == j
            total += mark * (np.uint64(i < j) - np.uint64(j < i))
    return diagonals, total


@inlined
def _mixed(x: int) -> int:
    """SplitMix64's scrambling of 64 bits."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
