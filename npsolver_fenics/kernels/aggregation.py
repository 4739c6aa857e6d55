"""The loops of smoothed aggregation (Vaněk, Mandel and Brezina, 1996), on CSR arrays.

Columns from n on are ghosts. Aggregates never contain one, but smoothing reads their rows.
"""

import numpy as np

from npsolver_fenics.kernels.jit import inlined, kernel
from npsolver_fenics.kernels.simd import LANES, load, store, times

# The length of a link that no path may take.
BLOCKED = 255


@inlined
def _bits(number: float) -> int:
    return np.float64(number).view(np.int64)


@kernel
def link_lengths(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, diagonal: np.ndarray,
    included: np.ndarray, weak: float,
) -> np.ndarray:  # fmt: skip
    """The length of each link: 1, and 1 more for each halving of its strength under `weak`.

    The strength is |aᵢⱼ| / max(aᵢᵢ, aⱼⱼ). Links to rows that are not `included` are blocked.
    """
    n, lengths = len(starts) - 1, np.empty(len(columns), np.uint8)
    for i in range(n):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            # The difference of two floats' bits is about 2⁵² times the logarithm of their ratio.
            bound = _bits(weak * max(diagonal[i], diagonal[j]))
            halvings = (bound - _bits(abs(values[entry])) + 2**51) >> 52
            usable = (j < n) & included[j]
            lengths[entry] = min(1 + max(halvings, 0), BLOCKED) if usable else BLOCKED
    return lengths


@kernel
def ball_sizes(
    starts: np.ndarray, columns: np.ndarray, lengths: np.ndarray, centres: np.ndarray,
    reach: int, enough: int,
) -> np.ndarray:  # fmt: skip
    """(centres, reach) the number of rows at each distance from each centre, until `enough`."""
    n, counts = len(starts) - 1, np.zeros((len(centres), reach), np.int64)
    gaps, queue = np.full(n, reach, np.uint8), np.empty(reach * n + 1, np.uint32)
    labels = np.empty(n, np.int32)
    for number in range(len(centres)):
        for farthest in range(reach):
            end = _flood(
                starts, columns, lengths, centres[number], 0, farthest, gaps, labels, queue
            )
            for place in range(end):
                counts[number, farthest] += gaps[queue[place]] == farthest
                gaps[queue[place]] = reach
            if counts[number].sum() > enough:
                break
    return counts


@kernel
def aggregate(
    starts: np.ndarray, columns: np.ndarray, lengths: np.ndarray, order: np.ndarray, spacing: int
) -> np.ndarray:
    """Label each row with its nearest seed, or with -1 if no seed reaches it.

    Each row of `order` in turn becomes a seed, unless an earlier one is nearer than `spacing`.
    """
    n, count = len(starts) - 1, 0
    gaps, queue = np.full(n, spacing, np.uint8), np.empty(spacing * n + 1, np.uint32)
    labels = np.full(n, -1, np.int32)
    for seed in order:
        if gaps[seed] == spacing:
            _flood(starts, columns, lengths, seed, count, spacing - 1, gaps, labels, queue)
            count += 1
    return labels


@kernel
def _flood(
    starts: np.ndarray, columns: np.ndarray, lengths: np.ndarray, seed: int, label: int,
    farthest: int, gaps: np.ndarray, labels: np.ndarray, queue: np.ndarray,
) -> int:  # fmt: skip
    """Label the rows within `farthest` of the seed to which it is the nearest so far.

    Returns how many rows it has put into the `queue`.
    """
    queue[0], head, tail = seed, 0, 1
    gaps[seed], labels[seed] = 0, label
    while head < tail:
        i = queue[head]
        head += 1
        if gaps[i] >= farthest:
            continue
        for entry in range(starts[i], starts[i + 1]):
            gap, j = np.int64(gaps[i]) + lengths[entry], columns[entry]
            if gap <= farthest and gap < gaps[j]:
                gaps[j], labels[j], queue[tail] = gap, label, j
                tail += 1
    return tail


@inlined
def append_row(
    basis: tuple, row: int, factor: float, modes: np.ndarray, terms: np.ndarray, end: int
) -> int:
    """Put a row of the CSR `basis`, times `factor`, into `modes` and `terms` from `end` on.

    It copies whole lanes, since a loop of the row's own length would be mispredicted at each row.
    Returns the new end.
    """
    starts, columns, values = basis
    first, last = np.uint64(starts[row]), np.uint64(starts[row + np.uint32(1)])
    if last - first <= np.uint64(LANES) and first + np.uint64(LANES) <= np.uint64(len(values)):
        store(modes, end, load(columns, first))
        store(terms, end, times(load(values, first), factor))
    else:
        for k in range(last - first):
            modes[end + k], terms[end + k] = columns[first + k], factor * values[first + k]
    return end + (last - first)


@kernel
def smoothing_step(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, sizes: np.ndarray,
    momentum: float, weight: float, negligible: float,
    now_starts: np.ndarray, now_modes: np.ndarray, now_values: np.ndarray,
    old_starts: np.ndarray, old_modes: np.ndarray, old_values: np.ndarray,
    new_starts: np.ndarray, new_modes: np.ndarray, new_values: np.ndarray,
    sums: np.ndarray, seen_by: np.ndarray, found: np.ndarray,
) -> bool:  # fmt: skip
    """new = now + momentum (now − old) − weight D⁻¹ A now, for three sparse (rows, modes) matrices.

    Entries under `negligible` are dropped, and their sum goes to the row's largest entry. The last
    three arrays are zeros, with room for all the modes. Returns whether the arrays of `new` had
    room.
    """
    end, now = np.uint64(0), (now_starts, now_modes, now_values)
    old = old_starts, old_modes, old_values
    room = len(now_modes) + len(old_modes) + LANES
    modes, terms, new_starts[0] = np.empty(room, np.uint32), np.empty(room), 0
    for i in range(len(starts) - 1):
        factor, length, stamp = -weight / sizes[i], np.uint64(0), np.uint32(i + 1)
        count = np.uint64(0)
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            share = factor * values[entry] + (1 + momentum) * (j == i)
            count = append_row(now, j, share, modes, terms, count)
        count = append_row(old, np.uint32(i), -momentum, modes, terms, count)
        k = np.uint32(0)
        # Written so that LLVM does not unroll so short a loop.
        while k < np.uint32(count):
            found[length] = mode = modes[k]
            length += np.uint64(seen_by[mode] != stamp)
            seen_by[mode] = stamp
            sums[mode] += terms[k]
            k += np.uint32(1)
        if end + length > len(new_modes):
            return False
        dropped, largest, size = 0.0, end, 0.0
        for k in range(length):
            value, sums[found[k]] = sums[found[k]], 0.0
            new_modes[end], new_values[end] = found[k], value
            largest, size = (end, abs(value)) if abs(value) > size else (largest, size)
            dropped += value * (abs(value) <= negligible)
            end += np.uint64(abs(value) > negligible)
        if size > negligible:
            new_values[largest] += dropped
        new_starts[i + 1] = end
    return True


@kernel
def overlaps(starts: np.ndarray, modes: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """(pairs, 2) each aggregate with each of `count` modes that reaches one of its rows."""
    # Each aggregate's rows are chained together.
    firsts, following = np.full(count, -1, np.int32), np.empty(len(labels), np.int32)
    for i in range(len(labels)):
        if labels[i] >= 0:
            following[i], firsts[labels[i]] = firsts[labels[i]], i
    pairs, seen_by, end = np.empty((len(modes) + 1, 2), np.int32), np.full(count, -1, np.int32), 0
    for label in range(count):
        i = firsts[label]
        while i >= 0:
            for entry in range(starts[i], starts[i + 1]):
                pairs[end, 0], pairs[end, 1] = label, modes[entry]
                end += seen_by[modes[entry]] != label
                seen_by[modes[entry]] = label
            i = following[i]
    return pairs[:end].copy()


@kernel
def within_fields(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, fields: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, columns and row starts of the entries that join two unknowns of one field."""
    # Pages that are never written take no memory.
    kept, kept_columns = np.empty(len(values) + 1), np.empty(len(values) + 1, np.int32)
    kept_starts, end = np.zeros(len(starts), np.int32), np.uint64(0)
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            kept[end], kept_columns[end] = values[entry], columns[entry]
            end += np.uint64(fields[columns[entry]] == fields[i])
        kept_starts[i + 1] = end
    return kept[:end], kept_columns[:end], kept_starts


@kernel
def between_nodes(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, included: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR matrix that sums the entries of `included` rows and columns over nodes of `size`."""
    n, end = len(included), 0
    sums, nodes = np.empty(len(values)), np.empty(len(values), np.int32)
    node_starts, places = np.zeros(n // size + 1, np.int32), np.full(n // size, -1, np.int32)
    for i in range(n):
        for entry in range(starts[i], starts[i + 1]):
            if included[i] and columns[entry] < n and included[columns[entry]]:
                node = columns[entry] // np.uint32(size)
                if places[node] < node_starts[i // size]:
                    places[node], nodes[end], sums[end], end = end, node, 0.0, end + 1
                sums[places[node]] += values[entry]
        node_starts[i // size + 1] = end
    return sums[:end], nodes[:end], node_starts


@kernel
def orthonormalising(
    starts: np.ndarray, groups: np.ndarray, weights: np.ndarray, vectors: np.ndarray, count: int
) -> np.ndarray:
    """(count, k, k) factors that make (n, k) vectors orthogonal under each group's CSR weights.

    The first `count` groups are asked for. The factors come from Gram-Schmidt, and give each vector
    the mean square 1 / k. One that depends on those before it, to six digits, becomes zero.
    """
    k = vectors.shape[1]
    grams, members, factors = np.zeros((count, k, k)), np.zeros(count), np.zeros((count, k, k))
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            group = groups[entry]
            if group < count:
                members[group] += weights[entry] ** 2
                for a in range(k):
                    for b in range(a + 1):
                        grams[group, b, a] += weights[entry] ** 2 * vectors[i, a] * vectors[i, b]
    for group in range(count):
        gram, factor = grams[group], factors[group]
        for a in range(k):
            factor[a, a], square = 1.0, gram[a, a]
            for b in range(a):
                overlap = 0.0
                for c in range(b + 1):
                    overlap += factor[c, b] * gram[c, a]
                square -= overlap**2
                for c in range(b + 1):
                    factor[c, a] -= overlap * factor[c, b]
            for c in range(a + 1):
                factor[c, a] *= square**-0.5 if square > 1e-12 * gram[a, a] else 0.0
        for a in range(k):
            for b in range(k):
                factor[a, b] *= np.sqrt(members[group] / k)
    return factors


@kernel
def times_vectors(
    starts: np.ndarray, groups: np.ndarray, weights: np.ndarray, vectors: np.ndarray,
    factors: np.ndarray, firsts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """CSR rows in which each weight is multiplied by the row's k vectors and the `factors`.

    Each group's k modes are numbered from its entry of `firsts`.
    """
    k, end = vectors.shape[1], 0
    new_starts, new_modes = np.zeros(len(starts), np.int32), np.empty(k * len(groups) + 1, np.int32)
    values = np.empty(len(new_modes))
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            group = groups[entry]
            for a in range(k):
                value = 0.0
                for c in range(a + 1):
                    value += vectors[i, c] * factors[group, c, a]
                new_modes[end], values[end] = firsts[group] + a, weights[entry] * value
                end += value != 0
        new_starts[i + 1] = end
    return new_starts, new_modes[:end], values[:end]
