"""Run compiled loops, which release the interpreter's lock, on several threads."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import pairwise

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

_state = threading.local()


def thread_count() -> int:
    """torch's count if it is loaded, or else OMP_NUM_THREADS or 1; at most NUMBA_NUM_THREADS.

    Under MPI the ranks already fill the cores, so it is 1 unless OMP_NUM_THREADS asks for more.
    """
    if MPI.COMM_WORLD.size > 1 and "OMP_NUM_THREADS" not in os.environ:
        return 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(_offered(), int(limit) if limit.isdecimal() else 2**16), 1)


def in_parallel[T, R](
    function: Callable[[T], R], items: Sequence[T], allowed: bool = True
) -> list[R]:
    """`function` of each item, in order. It must make no collective call unless not `allowed`."""
    count = min(thread_count(), len(items))
    if not allowed or count < 2 or getattr(_state, "is_worker", False):
        return [function(item) for item in items]

    def work(item: T) -> R:
        _state.is_worker = True
        # OpenMP's count belongs to each thread, and torch sets it on its first call there.
        _offered()
        torch = sys.modules.get("torch")
        with (
            _libraries().limit(limits=1, user_api="openmp"),
            torch.no_grad() if torch else nullcontext(),
        ):
            return function(item)

    with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(count) as workers:
        return list(workers.map(work, items))


def in_shares[R](function: Callable[[slice], R], count: int, least: int = 4096) -> list[R]:
    """`function` of ranges of at least `least` that cover `count` items, a few for each thread."""
    threads = thread_count()
    parts = max(min(4 * threads if threads > 1 else 1, count // least), 1)
    ends = [count * part // parts for part in range(parts + 1)]
    return in_parallel(function, [slice(*pair) for pair in pairwise(ends)])


@contextmanager
def within_thread_count() -> Iterator[None]:
    """Keep torch and BLAS to `thread_count`, which under MPI is less than they would take."""
    if thread_count() >= _offered():
        yield
        return
    with _libraries().limit(limits=thread_count()):
        yield


def _offered() -> int:
    if (torch := sys.modules.get("torch")) is not None:
        return torch.get_num_threads()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdecimal() else 1


def _libraries() -> ThreadpoolController:
    return _loaded_libraries("torch" in sys.modules)


@cache
def _loaded_libraries(with_torch: bool) -> ThreadpoolController:
    return ThreadpoolController()
