"""Named arrays in an HDF5 or netCDF file. Also the script that serves them from its own process.

As a script it imports nothing of this package, so that h5py and netCDF4 never meet the HDF5
library that DOLFINx brings. It answers each line of JSON with one, and an array's bytes after it.
"""

import json
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np


class Arrays:
    """The arrays of one file, opened with `library`: "scipy", "netCDF4" or "h5py"."""

    def __init__(self, path: str, library: str) -> None:
        if library == "scipy":
            from scipy.io import netcdf_file

            self._file: Any = netcdf_file(path, mmap=True)
        elif library == "netCDF4":
            import netCDF4

            self._file = netCDF4.Dataset(path)
            self._file.set_auto_maskandscale(False)
            self._file.set_auto_chartostring(False)
        else:
            import h5py

            self._file = h5py.File(path, "r", locking=False)
        self._is_hdf5 = library == "h5py"
        self._arrays = self._file if self._is_hdf5 else self._file.variables

    def names(self) -> list[str]:
        return list(self._arrays)

    def paths(self) -> list[str]:
        """The full names of all arrays in an HDF5 file."""
        found: list[str] = []
        self._file.visit(found.append)
        return [name for name in found if hasattr(self._file[name], "shape")]

    def dimension(self, name: str) -> int:
        """The length of a netCDF dimension, or zero if there is none of that name."""
        found = (self._file if self._is_hdf5 else self._file.dimensions).get(name)
        return len(found) if hasattr(found, "__len__") else int(found or 0)

    def describe(self, name: str) -> tuple[list[int], str] | None:
        """An array's shape and NumPy type, or None if there is no such array."""
        if not hasattr(array := self._arrays.get(name), "shape"):
            return None
        return list(map(int, array.shape)), np.dtype(self._numbers(name).dtype).str

    def attribute(self, name: str, key: str) -> str:
        array = self._arrays[name]
        value = array.attrs.get(key, "") if self._is_hdf5 else getattr(array, key, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def read(self, name: str, block: list[list[int]]) -> np.ndarray:
        """A copy of an array, cut to (start, stop, step) along the first axes."""
        return np.array(self._numbers(name)[(*(slice(*axis) for axis in block), ...)])

    def close(self) -> None:
        del self._arrays  # SciPy cannot close a file while its arrays are held
        self._file.close()

    def _numbers(self, name: str) -> Any:
        array = self._arrays[name]
        return array if hasattr(array, "dtype") else array.data


def _serve() -> None:
    files: dict[str, Arrays] = {}
    for line in sys.stdin:
        path, library, method, arguments = json.loads(line)
        # HDF5 can loop for ever in a damaged file. The signal ends the process.
        signal.setitimer(signal.ITIMER_PROF, 10 + Path(path).stat().st_size / 1e5)
        data = b""
        try:
            if path not in files:
                files[path] = Arrays(path, library)
            result = getattr(files[path], method)(*arguments)
            if isinstance(result, np.ndarray):
                data, result = result.tobytes(), (result.shape, result.dtype.str)
            reply = {"result": result}
        except ImportError as error:
            reply = {"missing": error.name}
        except Exception as error:  # these libraries raise all kinds on a damaged file
            reply = {"error": str(error)}
        sys.stdout.buffer.writelines([json.dumps(reply).encode(), b"\n", data])
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
