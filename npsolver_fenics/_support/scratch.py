"""Let the package run for a user whose home folder cannot be written, as in a container."""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path


def _user_folder(variable: str, default: str) -> Path:
    # Unlike Path.home(), this does not raise for a user whom the system does not know.
    return Path(os.environ.get(variable) or os.path.expanduser(default))  # noqa: PTH111


CACHE_HOME = _user_folder("XDG_CACHE_HOME", "~/.cache")
"""The user's own folder for caches, even if a temporary one has had to stand in for it."""


def replace_unwritable_caches() -> None:
    """Give FFCx and matplotlib a temporary folder, for this run, in place of one they cannot use.

    FFCx would otherwise raise at the first form, and matplotlib would warn on every rank.
    """
    settings = _user_folder("XDG_CONFIG_HOME", "~/.config")
    plots = (CACHE_HOME / "matplotlib", settings / "matplotlib")
    unusable = {
        "XDG_CACHE_HOME": not _is_writable(CACHE_HOME / "fenics"),
        "XDG_CONFIG_HOME": not _is_searchable(settings),
        "MPLCONFIGDIR": not (os.environ.get("MPLCONFIGDIR") or all(map(_is_writable, plots))),
    }
    if not any(unusable.values()):
        return
    try:
        # A folder with a known name would let another user put compiled code in it.
        folder = tempfile.mkdtemp(prefix="npsolver-")
    except OSError:
        return  # A program that compiles no form can still run.
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.update({variable: folder for variable in unusable if unusable[variable]})
    # DOLFINx reads the variable when it is imported, which may have happened already.
    if unusable["XDG_CACHE_HOME"] and (jit := sys.modules.get("dolfinx.jit")):
        default, description = jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"]
        if not _is_writable(Path(default)):
            jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"] = (Path(folder, "fenics"), description)


@cache
def say_once(message: str) -> None:
    """Print a notice on standard error, on rank 0, unless it has been printed before."""
    if import_module("mpi4py.MPI").COMM_WORLD.rank == 0:
        print(f"npsolver: {message}", file=sys.stderr, flush=True)


def _is_writable(folder: Path) -> bool:
    """Whether the folder, or the nearest one above it that exists, may be written."""
    nearest = next(each for each in (folder, *folder.parents) if os.access(each, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _is_searchable(folder: Path) -> bool:
    """Whether looking for a file there raises nothing but FileNotFoundError, as DOLFINx needs."""
    try:
        (folder / "dolfinx").stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True
