"""Clocks and a memory gauge. Given a `comm`, they report its slowest or largest rank."""

import contextlib
import ctypes
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

if TYPE_CHECKING:
    import torch

# The figures of one method in one job, fit for JSON.
Row = dict[str, Any]


def seconds(comm: MPI.Comm, call: Callable[[], object]) -> float:
    """The wall time of one call, including any work that it left to a GPU."""
    return timed(comm, call)[1]


def timed[T](comm: MPI.Comm, call: Callable[[], T]) -> tuple[T, float]:
    """The result of one call, and its `seconds`."""
    _synchronise()
    comm.Barrier()
    started = time.perf_counter()
    result = call()
    _synchronise()
    return result, comm.allreduce(time.perf_counter() - started, MPI.MAX)


def typical(measure: Callable[[int], float], most: int = 24, budget: float = 1.5) -> float:
    """The median of `measure(0)`, `measure(1)`, … for as many as fit the budget in seconds."""
    times = [measure(0)]
    while len(times) < most and sum(times) + times[-1] < budget:
        times.append(measure(len(times)))
    return statistics.median_low(times)


def repeated(comm: MPI.Comm, call: Callable[[], object], most: int, budget: float = 1.0) -> float:
    """The median time of up to `most` calls, as many as fit the budget in seconds."""
    return typical(lambda _: seconds(comm, call), most, budget)


def set_up(
    comm: MPI.Comm, build: Callable[[], object], clear: Callable[[], object], budget: float = 0.3
) -> Row:
    """The median time of up to three calls of `build` within a budget, and the first's memory."""
    times: list[float] = []
    clear()
    memory = peak_memory(comm, lambda: times.append(seconds(comm, build)))
    while len(times) < 3 and sum(times) < budget:
        clear()
        times.append(seconds(comm, build))
    return {"set_up": statistics.median_low(times), "memory": memory}


def peak_memory(comm: MPI.Comm, call: Callable[[], object]) -> int | None:
    """The bytes by which a call raises resident memory at its peak; None where Linux cannot say."""
    growths = comm.allgather(own_peak_memory(call))
    return None if None in growths else max(growths)


def own_peak_memory(call: Callable[[], object]) -> int | None:
    """`peak_memory` for this rank alone."""
    before = None
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # Or the call would grow into memory that is already held.
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        before = _high_water_mark()
    call()
    return None if before is None else _high_water_mark() - before


def watching(device: "torch.device") -> contextlib.AbstractContextManager[object]:
    """A context in which the clocks wait for this device, and not for torch's current one."""
    import torch

    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


def _high_water_mark() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _synchronise() -> None:
    # A whole program that needs no torch must not load it for the clock.
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        torch.cuda.synchronize()
