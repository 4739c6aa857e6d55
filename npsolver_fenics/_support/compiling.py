"""Show progress while kernels are compiled, which happens once for each installation."""

import sys
import time
from functools import cache

from mpi4py import MPI

from numba.core.event import Event, Listener, register

_SECONDS_BETWEEN_LINES = 3


class _Progress(Listener):
    """numba calls this only for a function that is not in its cache."""

    def __init__(self) -> None:
        self._count, self._last_line = 0, -float("inf")

    def on_start(self, event: Event) -> None:
        if not event.data["dispatcher"].py_func.__module__.startswith("npsolver_fenics."):
            return
        if time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            news = f"{self._count} done" if self._count else "this takes some seconds"
            print(f"npsolver: compiling kernels; {news}", file=sys.stderr, flush=True)
            self._last_line = time.monotonic()
        self._count += 1

    def on_end(self, event: Event) -> None:
        pass


@cache
def announce_compilation() -> None:
    """From now on, on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        register("numba:compile", _Progress())
