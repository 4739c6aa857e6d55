"""Keep compiled kernels on disk between runs.

This takes the place of numba's own cache, which does not suit a shared installation. That one
numbers its files through an index with no lock, so two ranks that start together can file different
kernels under one number. It does not read a folder that it cannot write, and raises if it can write
none. It also misses a change to a function that a kernel takes from another file.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import is_jitted

from npsolver_fenics._support.files import written_whole
from npsolver_fenics._support.scratch import CACHE_HOME, say_once

# Every kernel depends on the compiler's options and on the vector operations.
_SHARED_SOURCES = [Path(__file__).with_name(name) for name in ("jit.py", "simd.py")]


class KernelCache(NullCache):
    """The compiled forms of one function, with a file for each signature and kind of processor.

    A file is complete in itself and is replaced whole, so processes need no lock. It starts with a
    checksum of the source code and of its own content, and is used only if that still holds.
    """

    def __init__(self, function: Callable) -> None:
        self._function, self._sources = function, _sources_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        """The function as it was compiled for these argument types, if a folder has it."""
        # numba's own cache would also load all that the compiler knows, which takes half a second.
        rtsys.initialize(context)
        for path in self._paths(signature, context.codegen()):
            with contextlib.suppress(OSError):
                checksum, _, content = path.read_bytes().partition(b"\n")
                if checksum == self._checksum(content):
                    return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: CompileResult) -> None:
        """Write the compiled function to the first folder that takes it, or say that none does."""
        if compiled.library.has_dynamic_globals:
            return  # It holds addresses that are valid in this process only.
        content = dumps(compiled._reduce())
        for path in self._paths(signature, compiled.codegen):
            with contextlib.suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                with written_whole(path) as partial:
                    partial.write_bytes(self._checksum(content) + b"\n" + content)
                return
        say_once(
            "the compiled kernels cannot be kept, so each run compiles them again; "
            "set NUMBA_CACHE_DIR to a folder that you can write"
        )

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + content).hexdigest().encode()

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        """The file's place in NUMBA_CACHE_DIR if that is set, by the source, and in ~/.cache."""
        function, source = self._function, Path(self._function.__code__.co_filename)
        enclosed = [dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        compiler = (sys.implementation.cache_tag, numba.__version__, codegen.magic_tuple())
        variant = _short_digest((function.__qualname__, signature, enclosed, compiler))
        own = f"{source.parent.name}-{_short_digest(source.parent)}"
        folders = [source.parent / "__pycache__", CACHE_HOME / "npsolver-fenics" / own]
        if numba.config.CACHE_DIR:
            folders.insert(0, Path(numba.config.CACHE_DIR, own))
        name = f"{source.stem}.{function.__name__}-{variant}.kernel"
        return [folder / name for folder in folders]


@cache
def _sources_digest(name: str) -> bytes:
    """A digest of a module's source, and of each module that it takes compiled functions from."""
    module = sys.modules[name]
    used = {each.py_func.__module__ for each in vars(module).values() if is_jitted(each)} - {name}
    texts = [path.read_bytes() for path in (Path(str(module.__file__)), *_SHARED_SOURCES)]
    return hashlib.sha256(b"".join([*texts, *map(_sources_digest, sorted(used))])).digest()


def _short_digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:20]
