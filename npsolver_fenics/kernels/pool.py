"""Arrays whose memory is used again once they are dropped."""

import weakref

import numpy as np

from npsolver_fenics.kernels.simd import aligned_empty

_MOST_IDLE = 24


class Pool:
    """A source of aligned arrays, safe between threads.

    The first write to fresh memory faults on every page, which costs more than a smoothing step.
    """

    def __init__(self, most_sizes: int = 64) -> None:
        """Memory is kept only for so many sizes, the latest that were new."""
        self._idle: dict[int, list[memoryview]] = {}
        self._most_sizes = most_sizes

    def empty(self, size: int, dtype: np.dtype) -> np.ndarray:
        """A flat array. It is the `base` of all its views, so it outlives them."""
        length = size * np.dtype(dtype).itemsize
        if (idle := self._idle.get(length)) is None:
            idle = self._idle.setdefault(length, [])
            for old in list(self._idle)[: -self._most_sizes]:
                self._idle.pop(old, None)
        try:
            memory = idle.pop()
        except IndexError:
            memory = aligned_empty((length,), np.uint8).data
        array = np.frombuffer(memory, dtype)
        weakref.finalize(array, _give_back, idle, memory).atexit = False
        return array


def _give_back(idle: list[memoryview], memory: memoryview) -> None:
    # A caller may drop a thousand results at once.
    if len(idle) < _MOST_IDLE:
        idle.append(memory)
