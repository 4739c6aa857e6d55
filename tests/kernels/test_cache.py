"""Kernels are kept between runs, for users who cannot write and for ranks that start together.

A folder is made unwritable by putting a file in its place, which stops root too.
"""

import importlib
import shutil
import sys

import numba
import numpy as np
import pytest
from support import run_python

from npsolver_fenics._support import scratch
from npsolver_fenics.kernels import cache

INNER = """
from npsolver_fenics.kernels.jit import inlined

@inlined
def factor():
    return {}
"""
OUTER = """
from inner_piece import factor
from npsolver_fenics.kernels.jit import kernel

@kernel
def scaled(x):
    return factor() * x
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A folder with a kernel that calls into a second file. The user's cache is empty."""
    (folder := tmp_path / "source").mkdir()
    (folder / "inner_piece.py").write_text(INNER.format(2))
    (folder / "outer_kernel.py").write_text(OUTER)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache, "CACHE_HOME", tmp_path / "cache")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    yield folder
    scratch.say_once.cache_clear()


def new_run(x):
    """The kernel's result after a fresh import, and whether it had to be compiled."""
    cache._sources_digest.cache_clear()
    scaled = importlib.import_module("outer_kernel").scaled
    result = scaled(x)
    del sys.modules["outer_kernel"], sys.modules["inner_piece"]
    return result, bool(scaled.stats.cache_misses)


def test_a_kernel_is_kept_until_a_file_that_it_calls_into_changes(source):
    assert [new_run(5), new_run(5), new_run(0.25)] == [(10, True), (10, False), (0.5, True)]
    (source / "inner_piece.py").write_text(INNER.format(3))
    assert [new_run(5), new_run(5)] == [(15, True), (15, False)]
    assert len(list(source.glob("__pycache__/*.kernel"))) == 2


def test_a_change_to_the_vector_operations_reaches_every_kernel(source, monkeypatch):
    copies = [source / path.name for path in cache._SHARED_SOURCES]
    list(map(shutil.copy, cache._SHARED_SOURCES, copies))
    new_run(5)
    monkeypatch.setattr(cache, "_SHARED_SOURCES", copies)
    assert new_run(5) == (10, False)
    (source / "simd.py").write_text("LANES = 4")
    assert new_run(5) == (10, True)


def test_a_damaged_file_is_replaced(source):
    new_run(5)
    (file,) = source.glob("__pycache__/*.kernel")
    file.write_bytes(file.read_bytes()[:-100])
    assert [new_run(5), new_run(5)] == [(10, True), (10, False)]


def test_the_users_folders_serve_beside_the_installations(source, tmp_path, monkeypatch, capfd):
    (source / "__pycache__").touch()
    assert [new_run(5), new_run(5)] == [(10, True), (10, False)]
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert [new_run(5), new_run(0.25)] == [(10, False), (0.5, True)]
    assert [len(list(tmp_path.glob(f"{name}/**/*.kernel"))) for name in ("cache", "chosen")] == [
        1,
        1,
    ]
    assert "cannot be kept" not in capfd.readouterr().err


def test_kernels_are_read_where_none_can_be_written(source, monkeypatch, capfd):
    def read_only(path):
        raise PermissionError(path)

    new_run(5)
    monkeypatch.setattr(cache, "written_whole", read_only)
    assert new_run(5) == (10, False) and "cannot be kept" not in capfd.readouterr().err
    assert [new_run(0.25), new_run(0.25)] == [(0.5, True), (0.5, True)]
    assert capfd.readouterr().err.count("cannot be kept") == 1


def test_ranks_that_save_different_signatures_at_once_keep_them_all(source):
    script = """
from mpi4py import MPI
import numpy as np
from outer_kernel import scaled

save = scaled._cache.save_overload
scaled._cache.save_overload = lambda *arguments: (MPI.COMM_WORLD.barrier(), save(*arguments))
scaled([5, 0.25, np.int8(1)][MPI.COMM_WORLD.rank])
"""
    result = run_python("-c", script, ranks=3, cwd=source)
    assert result.returncode == 0, result.stderr
    assert [new_run(x) for x in (5, 0.25, np.int8(1))] == [(10, False), (0.5, False), (2, False)]


def test_a_user_who_can_write_nowhere_is_told_once_and_gets_the_answer(source, monkeypatch):
    script = """
from mpi4py import MPI
if MPI.COMM_WORLD.rank:  # Either may be imported first.
    import dolfinx
import npsolver_fenics, dolfinx, matplotlib, ufl
from outer_kernel import scaled

mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 8, [0, 3])
length = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(mesh))))
assert abs(scaled(length) - 6) < 1e-12 and scaled(5) == 10
matplotlib.get_cachedir()
"""
    for name in ("__pycache__", "home"):
        (source / name).touch()
    (temporary := source / "tmp").mkdir()
    monkeypatch.setenv("HOME", str(source / "home"))
    monkeypatch.setenv("TMPDIR", str(temporary))
    for variable in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
        monkeypatch.delenv(variable, raising=False)
    result = run_python("-c", script, ranks=2, cwd=source)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("cannot be kept") == 1 and "matplotlib" not in result.stderr
    assert list(temporary.glob("npsolver-*")) == []
