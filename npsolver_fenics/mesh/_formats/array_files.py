"""Read arrays from HDF5 and netCDF files, within the limit on size."""

import json
import math
import subprocess
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from npsolver_fenics.mesh._formats import array_server
from npsolver_fenics.mesh._limits import Budget


class ArrayFiles(ExitStack):
    """A context in which to read arrays. What needs HDF5 is read by one process, started on use."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self._budget = budget
        self._server: subprocess.Popen[bytes] | None = None
        self._classic: dict[Path, array_server.Arrays] = {}

    def names(self, path: Path) -> list[str]:
        return self._call(path, "names")

    def paths(self, path: Path) -> list[str]:
        """The full names of all arrays in an HDF5 file."""
        return self._call(path, "paths")

    def dimension(self, path: Path, name: str) -> int:
        """The length of a netCDF dimension, or zero if there is none of that name."""
        return self._call(path, "dimension", name)

    def describe(self, path: Path, name: str) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and type of an array of numbers or characters."""
        if (found := self._call(path, "describe", name)) is None:
            raise ValueError(f"{path.name} has no array {name}")
        if (dtype := np.dtype(found[1])).kind not in "biufS":
            raise ValueError(f"the array {name} of {path.name} holds compound data, not numbers")
        return tuple(found[0]), dtype

    def attribute(self, path: Path, name: str, key: str) -> str:
        return self._call(path, "attribute", name, key)

    def read(self, path: Path, name: str, block: Sequence[slice] = ()) -> np.ndarray:
        """An array in native byte order, cut to `block` along its first axes."""
        shape, dtype = self.describe(path, name)
        spans = [range(size)[cut] for size, cut in zip(shape, block, strict=False)]
        count = math.prod([*map(len, spans), *shape[len(spans) :]])
        self._budget.spend(count * dtype.itemsize, f"the array {name} takes")
        array = self._call(path, "read", name, [(s.start, s.stop, s.step) for s in spans])
        return array.astype(dtype.newbyteorder("="), copy=False)

    def _call(self, path: Path, method: str, *arguments: Any) -> Any:
        with path.open("rb") as file:
            magic = file.read(4)
        if magic in (b"CDF\x01", b"CDF\x02"):
            reply = self._ask_scipy(path, method, arguments)
        else:
            reply = self._ask_server(
                path, "netCDF4" if magic[:3] == b"CDF" else "h5py", method, arguments
            )
        if name := reply.get("missing"):
            raise ImportError(f"reading {path.name} needs {name}: pip install {name}")
        if "error" in reply:
            unpacks = "filter" in reply["error"] or "plugin" in reply["error"]
            problem = (
                "is packed in a way that h5py cannot undo, or damaged"
                if unpacks
                else "is damaged or cut short"
            )
            raise ValueError(f"{path.name} {problem} ({reply['error'][:200]})")
        return reply["result"]

    def _ask_scipy(self, path: Path, method: str, arguments: Sequence[Any]) -> dict[str, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a file that fails to open complains as it is dropped
            try:
                if path not in self._classic:
                    self._classic[path] = array_server.Arrays(str(path), "scipy")
                    self.callback(self._classic[path].close)
                return {"result": getattr(self._classic[path], method)(*arguments)}
            except Exception as error:  # a damaged file can trip a parser anywhere
                message = f"{type(error).__name__}: {error}"
        return {"error": message}

    def _ask_server(
        self, path: Path, library: str, method: str, arguments: Sequence[Any]
    ) -> dict[str, Any]:
        if self._server is None:
            command, pipe = [sys.executable, "-P", array_server.__file__], subprocess.PIPE
            self._server = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
            )
            self.enter_context(self._server)
            self.callback(self._server.kill)
        requests, replies = self._server.stdin, self._server.stdout
        assert requests is not None and replies is not None
        with suppress(BrokenPipeError):
            requests.write(json.dumps([str(path), library, method, arguments]).encode() + b"\n")
            requests.flush()
        if not (line := replies.readline()):
            return {"error": f"{library} stopped with status {self._server.wait()}"}
        reply = json.loads(line)
        if method == "read" and "result" in reply:
            shape, dtype = reply["result"]
            data = replies.read(math.prod(shape) * np.dtype(dtype).itemsize)
            reply["result"] = np.frombuffer(data, dtype).reshape(shape)
        return reply
