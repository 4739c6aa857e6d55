"""A schedule that takes several smoothing steps in one sweep through memory.

Each step follows the one before it at the distance of the matrix's bandwidth, so it finds its rows
still in the cache (level-based blocking: Alappat et al., 2023). The arithmetic is unchanged.
"""

from functools import cache, cached_property
from pathlib import Path

import numpy as np

from npsolver_fenics.kernels.simd import LANES

# The slices by which the first step advances: enough to outweigh the start of a loop.
_STRIDE = 64


@cache
def cache_bytes() -> float:
    """The room that a sweep can count on: half of the largest cache, which others use too."""
    sizes = [
        path.read_text().strip()
        for path in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
    ]
    found = [
        int(size[:-1]) << {"K": 10, "M": 20}[size[-1]] for size in sizes if size[-1:] in ("K", "M")
    ]
    # Where the system does not tell, this is the least that a processor of today has.
    return max(found, default=8 << 20) / 2


class Wavefront:
    """For the slices of a square matrix, given as in `sliced_ell.Pattern`."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray, group: int = 1) -> None:
        """The slices come in whole groups of so many, within which no wave ends."""
        self._group = group
        self._starts, self._columns, self._slices = starts, columns, len(starts) - 1
        self._waves = {1: np.array([[0, 0, self._slices]])}

    def depth(self, steps: int, x: np.ndarray) -> int:
        """How many of the steps on a block like x to take in each sweep."""
        if steps == 1:
            return 1
        size = 3 * x.nbytes + self._columns.size * (self._columns.itemsize + x.itemsize)
        most = max(int(cache_bytes() / (size * self._lag)), 1)
        return 1 + (steps - 1) // (1 + (steps - 1) // most)

    def waves(self, steps: int) -> np.ndarray:
        """(·, 3) a step, and the first and the end of the slices that it takes next."""
        if steps not in self._waves:
            ends = [np.append(np.arange(0, self._slices, _STRIDE * self._group), self._slices)]
            while len(ends) < steps:
                ready = np.searchsorted(self._reach, ends[-1])
                ends.append(ready - ready % self._group)
            fronts = np.transpose(ends)
            waves = np.stack(np.broadcast_arrays(np.arange(steps), fronts[:-1], fronts[1:]), axis=2)
            self._waves[steps] = waves[fronts[:-1] < fronts[1:]]
        return self._waves[steps]

    @cached_property
    def _reach(self) -> np.ndarray:
        """The last slice that each slice, or one before it, reads or is read by."""
        reach, filled = np.arange(self._slices), np.flatnonzero(np.diff(self._starts))
        columns, firsts = self._columns.reshape(-1), LANES * self._starts[filled].astype(np.int64)
        np.maximum.at(reach, filled, np.maximum.reduceat(columns, firsts) // LANES)
        np.maximum.at(reach, np.minimum.reduceat(columns, firsts) // LANES, filled)
        return np.maximum.accumulate(reach)

    @cached_property
    def _lag(self) -> float:
        """The share of the rows by which a step trails the one before."""
        return float(np.mean(self._reach + 1 - np.arange(self._slices))) / self._slices
