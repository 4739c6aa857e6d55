"""Smoothing steps on one column, for a matrix that is much the same for each component of a vector.

The rows lie node by node, so `LANES` nodes, a group, fill one slice for each component. A group is
joint if its components have equal links, and none to each other; their diagonals may differ. Its
links are then read once for all components. Any other group, as beside a wall that holds only one
component, is read from its slices.
"""

from typing import NamedTuple

import numpy as np

from npsolver_fenics.kernels.gathers import node_products, node_width
from npsolver_fenics.kernels.jit import inlined, kernel
from npsolver_fenics.kernels.simd import LANES, aligned_empty, prefetch
from npsolver_fenics.kernels.sliced_ell import Pattern, finish_slice, slice_product, step_factors

# The components whose sums stay in registers, and which one load brings on any processor of today.
MOST_COMPONENTS = 4
_AHEAD = 32


class JointLinks(NamedTuple):
    """The links of the joint groups.

    Attributes:
        starts: Group g holds the rows starts[g]:starts[g + 1] of the arrays below; none if it is
            not joint.
        columns: (·, LANES) the first component of the node that each link leads to.
        values: (·, LANES) for float32 and float64, the links' values.
    """

    components: int
    starts: np.ndarray
    columns: np.ndarray
    values: dict[np.dtype, np.ndarray]


def joint_links(
    pattern: Pattern, values: np.ndarray, components: int, height: int
) -> JointLinks | None:
    """Those of a matrix with these float64 `values`, or None if no group is joint.

    A column has `height` rows, ghosts included.
    """
    lengths = np.diff(pattern.starts)
    firsts = np.arange(0, len(lengths), components)
    shape = int(np.maximum.reduceat(lengths, firsts).sum()), LANES
    starts = np.zeros(len(firsts) + 1, np.uint32)
    columns, shared = aligned_empty(shape, np.uint32), aligned_empty(shape, np.float64)
    last = height - node_width(components)
    _join(*pattern[:2], values, components, last, np.zeros(height), starts, columns, shared)
    if not (end := starts[-1]):
        return None
    narrow = aligned_empty((end, LANES), np.float32)
    with np.errstate(over="ignore", under="ignore"):  # Such a matrix is only used in float64.
        narrow[:] = shared[:end]
    return JointLinks(components, starts, columns, {each.dtype: each for each in (shared, narrow)})


def relax(
    joint: JointLinks, pattern: Pattern, matrix: tuple[np.ndarray, ...], factors: np.ndarray,
    waves: np.ndarray, *blocks: np.ndarray,
) -> None:  # fmt: skip
    """`sliced_ell.relax` for blocks of one column, and waves of whole groups."""
    # A tuple's length is part of its type, so each number of components gets its own code.
    _relax_groups(
        (0,) * joint.components, joint.starts, joint.columns, joint.values[factors.dtype],
        pattern.starts, pattern.splits, pattern.columns, *matrix, factors, waves,
        *(block.reshape(-1) for block in blocks),
    )  # fmt: skip


@kernel
def _join(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, count: int, last: int,
    spread: np.ndarray, joint_starts: np.ndarray, joint_columns: np.ndarray, shared: np.ndarray,
) -> None:  # fmt: skip
    """No node's load may start beyond the row `last`. `spread` is zeros, and is left so."""
    for group in range(len(joint_starts) - 1):
        top, begin = group * count * LANES, np.int64(joint_starts[group])
        is_joint, room, end = (group + 1) * count < len(starts), begin, begin
        for s in range(group * count, (group + 1) * count if is_joint else 0):
            room = max(room, begin + np.int64(starts[s + 1]) - np.int64(starts[s]))
        for node in range(LANES):
            if not is_joint:
                break
            i, at = top + node * count, begin
            for k in range(starts[i // LANES], starts[i // LANES + 1]):
                j, value = columns[k, i % LANES], values[k, i % LANES]
                if value != 0:
                    joint_columns[at, node], shared[at, node], spread[j] = j, value, value
                    is_joint, at = is_joint and j <= last, at + 1
            for c in range(1, count):
                is_joint &= _matches(starts, columns, values, i + c, c, spread, at - begin)
            for k in range(begin, at):
                spread[joint_columns[k, node]] = 0
            for k in range(at, room):
                joint_columns[k, node], shared[k, node] = top, 0
            end = max(end, at)
        joint_starts[group + 1] = end if is_joint else begin


@inlined
def _matches(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, i: int, shift: int,
    spread: np.ndarray, length: int,
) -> bool:  # fmt: skip
    """Whether row i has just the `length` links in `spread`, each `shift` columns further on."""
    lane, same = np.uint64(i % LANES), True
    for k in range(starts[i // LANES], starts[i // LANES + 1]):
        j, value = np.int64(columns[k, lane]) - shift, values[k, lane]
        same &= (value == 0) | ((j >= 0) & (spread[np.uint64(max(j, 0))] == value))
        length -= value != 0
    return same and length == 0


@kernel
def _relax_groups(
    components: tuple, joint_starts: np.ndarray, joint_columns: np.ndarray, shared: np.ndarray,
    starts: np.ndarray, splits: np.ndarray, columns: np.ndarray, values: np.ndarray,
    diagonal: np.ndarray, scale: np.ndarray, factors: np.ndarray, waves: np.ndarray,
    b: np.ndarray, even: np.ndarray, odd: np.ndarray,
) -> None:  # fmt: skip
    count = len(components)
    for wave in range(len(waves)):
        step, (now, out) = waves[wave, 0], (odd, even) if waves[wave, 0] % 2 else (even, odd)
        five, before = step_factors(factors, step), out if factors[step, 1] else now
        for first in range(waves[wave, 1], waves[wave, 2], count):
            begin, end = joint_starts[first // count], joint_starts[first // count + 1]
            if begin < end:
                for k in range(begin + _AHEAD, end + _AHEAD):
                    prefetch(shared, k)
                    prefetch(joint_columns, k)
                images = node_products(joint_columns, shared, begin, end, now, components)
                for c in range(count):
                    finish_slice(images[c], diagonal, scale, five, first + c, b, now, before, out)
            else:
                for s in range(first, min(first + count, waves[wave, 2])):
                    image = slice_product(starts, splits[s], columns, values, s, now)
                    finish_slice(image, diagonal, scale, five, s, b, now, before, out)
