"""The Galerkin product ΦᵀAΦ, from small dense tiles into envelope storage.

A tile is a few slices of A. Its rows of Φ, and those of its neighbours, are spread out densely over
the modes that they use, `LANES` modes at a time, so that both products vectorise.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels.envelope import Envelope
from npsolver_fenics.kernels.jit import kernel, unsigned
from npsolver_fenics.kernels.panels import add_transposed_panel_product
from npsolver_fenics.kernels.simd import LANES, add_product, aligned_empty, load, padded, store
from npsolver_fenics.kernels.sliced_ell import Pattern, four_rows
from npsolver_fenics.kernels.transfer import Panels, used_columns

_SLICES = 8


class Tiles(NamedTuple):
    """What the product needs of the patterns of A and Φ.

    Attributes:
        row_starts, rows: Each tile's own rows, followed by those that they are linked to.
        links: A's columns, as places in that list.
        mode_starts, modes: The sorted modes that each tile's list of rows uses.
    """

    row_starts: np.ndarray
    rows: np.ndarray
    links: np.ndarray
    mode_starts: np.ndarray
    modes: np.ndarray


def plan_tiles(surroundings: tuple[np.ndarray, ...], basis: sparse.csr_array) -> Tiles:
    """The tiles for A's `neighbourhoods`, and a `basis` that has a row for every column of A."""
    row_starts, rows, links = surroundings
    return Tiles(row_starts, rows, links, *used_columns(basis, row_starts, rows))


def neighbourhoods(pattern: Pattern, width: int, slices: int = _SLICES) -> tuple[np.ndarray, ...]:
    """The first three arrays of `Tiles`, for tiles of so many slices and `width` columns in all."""
    links = np.empty_like(pattern.columns)
    return *_neighbourhoods(*pattern[:3], width, slices, links), links


def first_columns(pattern: Pattern, basis: sparse.csr_array) -> np.ndarray:
    """(modes,) the first column of each row of ΦᵀAΦ and of its transpose."""
    firsts = np.arange(basis.shape[1], dtype=np.uint32)
    _first_columns(*pattern[:3], *unsigned(basis), firsts)
    return firsts


def project(
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    basis: sparse.csr_array,
    panels: Panels,
    unit: float,
    tiles: Tiles,
    envelope: Envelope,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    """Add unit² ΦᵀAΦ to its two triangles, which are one array if A is symmetric.

    `matrix` is the starts of A's slices, their values, and the diagonal. `basis` and `panels` both
    hold the integers Φ.
    """
    rows = int(np.diff(tiles.row_starts).max(initial=0))
    modes = padded(int(np.diff(tiles.mode_starts).max(initial=0)))
    lengths = rows * modes // LANES, LANES, modes, panels.widest * _SLICES
    room = (aligned_empty((length, LANES), upper.dtype) for length in lengths)
    _project(
        *matrix, *unsigned(basis), basis.data, *panels[:3], unit**2, *tiles,
        envelope.firsts, envelope.origins, lower.reshape(-1), upper.reshape(-1), lower is upper,
        *room,
    )  # fmt: skip


@kernel
def _neighbourhoods(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, width: int, size: int,
    links: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    slices = len(starts) - 1
    row_starts = np.zeros((slices + size - 1) // size + 1, np.int64)
    rows, place = np.empty(columns.size + width, np.uint32), np.full(width, -1, np.int64)
    for tile in range(len(row_starts) - 1):
        first, last = tile * size, min((tile + 1) * size, slices)
        begin = end = row_starts[tile]
        for i in range(first * LANES, last * LANES):
            rows[end], place[i], end = i, end, end + 1
        for k in range(starts[first], starts[last]):
            for lane in range(LANES):
                j = columns[k, lane]
                if place[j] < begin and entries[k, lane] >= 0:
                    rows[end], place[j], end = j, end, end + 1
                links[k, lane] = max(place[j] - begin, 0)
        row_starts[tile + 1] = end
    return row_starts, rows[: row_starts[-1]]


@kernel
def _first_columns(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray,
    row_starts: np.ndarray, row_modes: np.ndarray, firsts: np.ndarray,
) -> None:  # fmt: skip
    lowest = np.full(len(row_starts) - 1, len(firsts), np.uint32)
    for i in range(len(lowest)):
        for entry in range(row_starts[i], row_starts[i + 1]):
            lowest[i] = min(lowest[i], row_modes[entry])
    reach = lowest.copy()
    for s in range(len(starts) - 1):
        for k in range(starts[s], starts[s + 1]):
            for lane in range(LANES):
                i, j = s * LANES + lane, columns[k, lane]
                if entries[k, lane] >= 0:
                    reach[i], reach[j] = min(reach[i], lowest[j]), min(reach[j], lowest[i])
    for i in range(len(lowest)):
        for entry in range(row_starts[i], row_starts[i + 1]):
            firsts[row_modes[entry]] = min(firsts[row_modes[entry]], reach[i])


@kernel
def _project(
    starts: np.ndarray, values: np.ndarray, diagonal: np.ndarray,
    basis_starts: np.ndarray, basis_modes: np.ndarray, basis_values: np.ndarray,
    panel_starts: np.ndarray, panel_modes: np.ndarray, panel_values: np.ndarray, factor: float,
    row_starts: np.ndarray, rows: np.ndarray, links: np.ndarray,
    mode_starts: np.ndarray, modes: np.ndarray,
    firsts: np.ndarray, origins: np.ndarray, lower: np.ndarray, upper: np.ndarray, symmetric: bool,
    dense: np.ndarray, image: np.ndarray, product: np.ndarray, panels: np.ndarray,
) -> None:  # fmt: skip
    place, spot = np.empty(len(firsts) * LANES, np.uint32), np.empty(len(firsts) * LANES, np.uint32)
    places = np.empty(len(panels), np.uint32)
    flat, ends = dense.reshape(-1), np.empty(_SLICES, np.int64)
    for tile in range(len(row_starts) - 1):
        first, last = tile * _SLICES, min((tile + 1) * _SLICES, len(starts) - 1)
        begin, height = row_starts[tile], row_starts[tile + 1] - row_starts[tile]
        base = np.int64(mode_starts[tile])
        width = np.int64(mode_starts[tile + 1]) - base
        for c in range(width):
            place[modes[base + c]] = c
            spot[modes[base + c]] = c // LANES * height * LANES + c % LANES
        for r in range((width + LANES - 1) // LANES * height):
            store(dense, r, 0.0)
        for r in range(height):
            i, offset = rows[begin + r], np.uint32(r * LANES)
            entry, end = basis_starts[i], basis_starts[i + np.uint32(1)]
            # Written so that LLVM does not unroll so short a loop.
            while entry < end:
                flat[spot[basis_modes[entry]] + offset] = basis_values[entry]
                entry += np.uint32(1)
        origin = np.int64(panel_starts[first])
        for k in range(origin, panel_starts[last]):
            store(panels, k - origin, load(panel_values, k))
            places[k - origin] = place[panel_modes[k]]
        for s in range(first, last):
            ends[s - first] = panel_starts[s] - origin

        for left in range(0, width, LANES):
            part = dense[left // LANES * height :]
            # Of a symmetric product only the upper triangle is formed.
            count = min(left + LANES, width) if symmetric else width
            for c in range(count):
                store(product, c, 0.0)
            for s in range(first, last):
                start, end = np.int64(panel_starts[s]) - origin, ends[s - first]
                while end < panel_starts[s + 1] - origin and places[end] < count:
                    end += 1
                ends[s - first] = end
                if end == start:
                    continue
                for r in range(0, LANES, 4):
                    i, own = s * LANES + r, (s - first) * LANES + r
                    for step, row in enumerate(four_rows(starts, links, values, i, part)):
                        weight = diagonal[np.uint64(i + step)]
                        store(image, r + step, add_product(row, weight, load(part, own + step)))
                add_transposed_panel_product(
                    panels, start, end, places, 0, factor, image, 0, product
                )
            for lane in range(min(LANES, width - left)):
                j = np.int64(modes[base + left + lane])
                column = origins[j // LANES] * LANES + j % LANES
                for c in range(left + lane + 1):
                    i = np.int64(modes[np.uint64(base + c)])
                    if i >= firsts[j // LANES]:
                        upper[np.uint64(column + i * LANES)] += product[np.uint64(c), lane]
                if not symmetric:
                    for c in range(left + lane, width):
                        i = np.int64(modes[base + c])
                        if j >= firsts[i // LANES]:
                            lower[(origins[i // LANES] + j) * LANES + i % LANES] += product[c, lane]
