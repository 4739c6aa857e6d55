"""Smoothing steps on one column of a vector's unknowns, with one sweep for all components.

The rows lie node by node, so `LANES` nodes, a group, fill one slice for each of c components. A
link between two nodes has one index, and one load brings all components. It holds as few values as
its group allows: one if the components have equal links and none to each other, as in diffusion;
c if their links differ, as beside a wall that holds one of them; and c² if they couple.
"""

from typing import NamedTuple

import numpy as np

from npsolver_fenics.kernels.gathers import node_products
from npsolver_fenics.kernels.jit import inlined, kernel
from npsolver_fenics.kernels.pool import Pool
from npsolver_fenics.kernels.simd import LANES, aligned_empty, load, store
from npsolver_fenics.kernels.sliced_ell import Pattern, finish_slice, step_factors

# The sums of more components would not stay in registers.
MOST_COMPONENTS = 4


class NodePattern(NamedTuple):
    """The links between nodes that a `Pattern` of whole groups has.

    Attributes:
        starts: Group g holds the rows starts[g]:starts[g + 1] of `columns`.
        columns: (·, LANES) the first row of the node that each link leads to.
        planes: For each group, c if it has entries between components, or else 1.
    """

    components: int
    starts: np.ndarray
    columns: np.ndarray
    planes: np.ndarray


class NodeValues(NamedTuple):
    """Group g holds the rows starts[g]:starts[g + 1] of `values`, as `node_products` takes them."""

    starts: np.ndarray
    values: np.ndarray


def node_pattern(pattern: Pattern, components: int, height: int) -> NodePattern:
    """For columns of `height` rows, ghosts included."""
    groups = (len(pattern.starts) - 1) // components
    starts, planes = np.zeros(groups + 1, np.int64), np.ones(groups, np.int64)
    # Pages that are never written take no memory.
    columns = aligned_empty((components * len(pattern.columns) + 1, LANES), np.uint32)
    _link(*pattern[:3], (0,) * components, np.full(height, -1, np.int32), starts, columns, planes)
    return NodePattern(components, starts, columns[: starts[-1]], planes)


def node_values(
    nodes: NodePattern, pattern: Pattern, values: np.ndarray, height: int, pool: Pool
) -> dict[np.dtype, NodeValues]:
    """The float64 `values` of a matrix in the `pattern`, by nodes, in float64 and in float32."""
    size = LANES * nodes.components * int(np.diff(nodes.starts) @ nodes.planes)
    wide, narrow = (pool.empty(size, np.dtype(name)).reshape(-1, LANES) for name in ("f8", "f4"))
    starts, spots = np.zeros_like(nodes.starts), np.empty(height, np.uint32)
    _fill(*pattern[:2], values, (0,) * nodes.components, *nodes[1:], spots, starts, wide, narrow)
    return {each.dtype: NodeValues(starts, each) for each in (wide, narrow)}


def relax(
    nodes: NodePattern, matrix: tuple[np.ndarray, ...], factors: np.ndarray, waves: np.ndarray,
    *blocks: np.ndarray,
) -> None:  # fmt: skip
    """`sliced_ell.relax` for blocks of one column, waves of whole groups, and `NodeValues`."""
    flat = (block.reshape(-1) for block in blocks)
    _relax_groups((0,) * nodes.components, *nodes[1:3], *matrix, factors, waves, *flat)


@kernel
def _link(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, components: tuple[int, ...],
    seen_by: np.ndarray, node_starts: np.ndarray, node_columns: np.ndarray, planes: np.ndarray,
) -> None:  # fmt: skip
    count, ends = np.uint32(len(components)), np.empty(LANES, np.int64)
    for group in range(len(planes)):
        top, longest, couples = group * len(components) * LANES, 0, False
        for node in range(LANES):
            first, end = top + node * len(components), node_starts[group]
            for i in range(first, first + len(components)):
                lane = np.uint64(i % LANES)
                for k in range(starts[i // LANES], starts[i // LANES + 1]):
                    if entries[k, lane] >= 0:
                        component = columns[k, lane] % count
                        node_columns[np.uint64(end), node] = j = columns[k, lane] - component
                        end += seen_by[j] != first
                        seen_by[j], couples = first, couples | (component != i - first)
            ends[node], longest = end, max(longest, end)
        for node in range(LANES):
            for k in range(ends[node], longest):
                node_columns[k, node] = top
        node_starts[group + 1], planes[group] = longest, len(components) if couples else 1


@kernel
def _fill(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray,
    components: tuple[int, ...], node_starts: np.ndarray, node_columns: np.ndarray,
    planes: np.ndarray, spots: np.ndarray, value_starts: np.ndarray, out: np.ndarray,
    narrow: np.ndarray,
) -> None:  # fmt: skip
    count, flat = len(components), out.reshape(-1)
    for group in range(len(planes)):
        begin, links = value_starts[group], node_starts[group + 1] - node_starts[group]
        couples = planes[group] > 1 and _couples(starts, columns, values, group, count)
        rows, part = count * count if couples else count, flat[begin * LANES :]
        for row in range(begin, begin + links * rows):
            store(out, row, 0.0)
        for node in range(LANES):
            for link in range(links):
                spots[node_columns[node_starts[group] + link, node]] = link * rows * LANES
            for own in range(count):
                i = node * count + own
                s, lane = group * count + i // LANES, np.uint64(i % LANES)
                for k in range(starts[s], starts[s + 1]):
                    if values[k, lane] != 0:
                        component = columns[k, lane] % np.uint32(count)
                        plane = (component + np.uint32(count - own)) % np.uint32(count)
                        spot = spots[columns[k, lane] - component] + plane * np.uint32(
                            count * LANES
                        )
                        part[spot + np.uint32(i)] = values[k, lane]
        is_shared = not couples
        for link in range(links * LANES if is_shared else 0):
            for own in range(1, count):
                is_shared &= part[link * count + own] == part[link * count]
        for link in range(links * LANES if is_shared else 0):
            part[link] = part[link * count]
        value_starts[group + 1] = begin + links * (1 if is_shared else rows)
        for row in range(begin, value_starts[group + 1]):
            store(narrow, row, load(out, row))


@inlined
def _couples(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, group: int, count: int
) -> bool:
    """Whether the group has a value between components. Its pattern may be an earlier matrix's."""
    for s in range(group * count, (group + 1) * count):
        for k in range(starts[s], starts[s + 1]):
            for lane in range(LANES):
                if values[k, lane] != 0 and columns[k, lane] % count != (s * LANES + lane) % count:
                    return True
    return False


@kernel
def _relax_groups(
    components: tuple[int, ...], starts: np.ndarray, columns: np.ndarray, value_starts: np.ndarray,
    values: np.ndarray, diagonal: np.ndarray, scale: np.ndarray, factors: np.ndarray,
    waves: np.ndarray, b: np.ndarray, even: np.ndarray, odd: np.ndarray,
) -> None:  # fmt: skip
    count = len(components)
    for wave in range(len(waves)):
        step, (now, out) = waves[wave, 0], (odd, even) if waves[wave, 0] % 2 else (even, odd)
        five, before = step_factors(factors, step), out if factors[step, 1] else now
        for group in range(waves[wave, 1] // count, waves[wave, 2] // count):
            begin, end, at = starts[group], starts[group + 1], value_starts[group]
            rows = value_starts[group + 1] - at
            if rows == end - begin:
                images = node_products(columns, begin, end, values, at, now, components, ())
            elif rows == count * (end - begin):
                images = node_products(columns, begin, end, values, at, now, components, (0,))
            else:
                images = node_products(columns, begin, end, values, at, now, components, components)
            for c in range(count):
                s = group * count + c
                finish_slice(images[c], diagonal, scale, five, s, b, now, before, out)
