"""Watch kernels being compiled, which happens once for each installation."""

import gc
import sys
import time
from functools import cache

from mpi4py import MPI

from numba.core.event import Event, Listener, register

_SECONDS_BETWEEN_LINES = 3


class _Compilation(Listener):
    """Shows progress on rank 0, and pauses the garbage collector.

    numba calls this only for a function that is not in its cache. It makes millions of objects, so
    that the collector's searches would take a tenth of the time.
    """

    def __init__(self) -> None:
        self._count, self._last_line = 0, -float("inf")
        self._collected: list[bool] = []

    def on_start(self, event: Event) -> None:
        if not _is_ours(event):
            return
        self._collected.append(gc.isenabled())
        gc.disable()
        if MPI.COMM_WORLD.rank == 0 and time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            news = f"{self._count} done" if self._count else "this takes some seconds"
            print(f"npsolver: compiling kernels; {news}", file=sys.stderr, flush=True)
            self._last_line = time.monotonic()
        self._count += 1

    def on_end(self, event: Event) -> None:
        if _is_ours(event) and self._collected and self._collected.pop():
            gc.enable()


def _is_ours(event: Event) -> bool:
    return event.data["dispatcher"].py_func.__module__.startswith("npsolver_fenics.")


@cache
def announce_compilation() -> None:
    """From now on."""
    register("numba:compile", _Compilation())
