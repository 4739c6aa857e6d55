"""Keep torch's batched matrix products in torch's own BLAS.

If numba is installed, as it is for this package, ``import dolfinx.fem.petsc`` makes PETSc's BLAS
global. On Linux, a torch wheel that is loaded later then calls that library's ``cblas_?gemm_batch``
in place of its own, and OpenBLAS's crashes on small matrices on some processors. Sorted imports
have just that order, and no linker setting undoes it afterwards, so the calls are pointed back
here. ``NPSOLVER_REPAIR_BLAS=0`` switches this off.
"""

import ctypes
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_LIBRARY = "libtorch_cpu.so"
_FUNCTIONS = [f"cblas_{kind}gemm_batch" for kind in "sdcz"]


def protect_torch() -> None:
    """Repair torch now if it is loaded, and else when it is. This does not import it."""
    if sys.platform != "linux" or os.environ.get("NPSOLVER_REPAIR_BLAS") == "0":
        return
    if not _torch_is_self_contained():
        return
    if "torch" in sys.modules:
        _rebind()
    else:
        sys.meta_path.insert(0, _AfterTorch())


def _torch_is_self_contained() -> bool:
    """Whether torch holds its own libraries. conda-forge's links to the BLAS that PETSc uses."""
    spec = PathFinder.find_spec("torch")
    if spec is None or spec.origin is None:
        return False
    library = Path(spec.origin).parent / "lib" / _LIBRARY
    return library.is_file() and not library.is_symlink()


class _AfterTorch:
    """An import hook that repairs torch once it has loaded, and then removes itself."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == "torch" else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_rebind(module: ModuleType) -> None:
                execute(module)
                _rebind()
                if self in sys.meta_path:
                    sys.meta_path.remove(self)

            spec.loader.exec_module = execute_and_rebind
        return spec


def _rebind() -> None:
    """Point torch's calls of another library's functions at its own."""
    everything, maps = ctypes.CDLL(None), Path("/proc/self/maps")
    intruders = [name for name in _FUNCTIONS if hasattr(everything, name)]
    if not intruders or not maps.exists():
        return
    for line in maps.read_text(errors="surrogateescape").splitlines():
        span, access, *_, file = line.split(maxsplit=5)
        if not (file.endswith(f"/{_LIBRARY}") and access.startswith("rw")):
            continue
        library = ctypes.CDLL(file, os.RTLD_NOLOAD)
        start, end = (int(address, 16) for address in span.split("-"))
        # The table of addresses through which torch calls lies in its writable pages.
        data = ctypes.string_at(start, end - start)
        for name in [name for name in intruders if hasattr(library, name)]:
            wrong, right = _address(everything, name), _address(library, name)
            if wrong != right and (slot := data.find(wrong)) >= 0 and slot % len(wrong) == 0:
                ctypes.memmove(start + slot, right, len(right))


def _address(library: ctypes.CDLL, name: str) -> bytes:
    return bytes(ctypes.cast(getattr(library, name), ctypes.c_void_p))
