"""Keep torch's batched matrix products in torch's own BLAS.

If numba is installed, as it is for this package, ``import dolfinx.fem.petsc`` makes PETSc's BLAS
global. On Linux, a torch that is loaded later then calls that library's ``cblas_?gemm_batch`` in
place of its own, and OpenBLAS's crashes on small matrices on some processors. Sorted imports have
just that order, and no linker setting undoes it afterwards, so the calls are pointed back here.
"""

import ctypes
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_FUNCTIONS = [f"cblas_{kind}gemm_batch" for kind in "sdcz"]


def protect_torch() -> None:
    """Mend torch now if it is loaded, and else when it is. This does not import it."""
    if sys.platform != "linux":
        return
    if "torch" in sys.modules:
        _rebind()
    else:
        sys.meta_path.insert(0, _AfterTorch())


class _AfterTorch:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == "torch" else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_rebind(module: ModuleType) -> None:
                execute(module)
                _rebind()

            spec.loader.exec_module = execute_and_rebind
        return spec


def _rebind() -> None:
    """Where torch's table of calls holds the address of a global function, write its own."""
    everything, maps = ctypes.CDLL(None), Path("/proc/self/maps")
    intruders = [name for name in _FUNCTIONS if hasattr(everything, name)]
    if not intruders or not maps.exists():
        return
    for line in maps.read_text(errors="surrogateescape").splitlines():
        span, access, *_, file = line.split(maxsplit=5)
        if not (file.endswith("/libtorch_cpu.so") and access.startswith("rw")):
            continue
        library, (start, end) = (
            ctypes.CDLL(file, os.RTLD_NOLOAD),
            (int(x, 16) for x in span.split("-")),
        )
        data = ctypes.string_at(start, end - start)
        for name in [name for name in intruders if hasattr(library, name)]:
            wrong, right = (
                bytes(ctypes.cast(getattr(owner, name), ctypes.c_void_p))
                for owner in (everything, library)
            )
            if (slot := data.find(wrong)) >= 0 and slot % len(wrong) == 0:
                ctypes.memmove(start + slot, right, len(right))
