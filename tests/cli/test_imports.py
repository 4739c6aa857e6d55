"""What loads, and in which order, can only be seen in a fresh process."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from support import run_python

from npsolver_fenics._support import torch_blas
from npsolver_fenics._support.runtime import require_dolfinx

IMPORTS = {
    "torch": "import torch",
    # The community wheel of DOLFINx needs MPI first, with or without this package.
    "dolfinx": "import mpi4py.MPI, dolfinx.fem.petsc",
    "npsolver": "import npsolver_fenics",
}
FORWARD_AND_BACKWARD = """
import numpy as np

for dtype in (torch.float32, torch.float64):
    a = torch.rand(8, 96, 64, dtype=dtype, requires_grad=True)
    b = torch.rand(8, 64, 80, dtype=dtype)
    product = torch.bmm(a, b)
    product.square().sum().backward()
    expected = a.detach().numpy() @ b.numpy()
    np.testing.assert_allclose(product.detach(), expected, rtol=1e-4)
    np.testing.assert_allclose(a.grad, 2 * expected @ b.mT.numpy(), rtol=1e-4)

mesh = dolfinx.mesh.create_unit_square(mpi4py.MPI.COMM_WORLD, 8, 8)
bcs = [npsolver_fenics.Dirichlet(lambda x: np.isclose(x[0], 0), 0.0)]
fast = npsolver_fenics.Surrogate(npsolver_fenics.PoissonProblem(mesh, 1.0, bcs=bcs), device="cpu")
sources = torch.rand(3, 128, dtype=torch.float64, requires_grad=True)
total = fast(sources).sum()
total.backward()
# The map is linear, so it equals its gradient times its argument.
torch.testing.assert_close((sources.grad * sources).sum(), total)
assert total > 0
"""


def test_every_import_order_survives_a_forward_and_backward_pass():
    def run(order):
        return run_python("-c", "\n".join([*map(IMPORTS.get, order), FORWARD_AND_BACKWARD]))

    first, *others = permutations(IMPORTS)
    # The first run compiles what the others share.
    results = {first: run(first)}
    with ThreadPoolExecutor(3) as workers:
        results |= zip(others, workers.map(run, others), strict=True)
    assert {order: result.stderr for order, result in results.items() if result.returncode} == {}


def test_without_dolfinx_the_error_names_the_ways_to_install_it():
    # -S leaves out site-packages, and the path is cut down to the checkout and Python's own.
    script = """
import os, sys
sys.path = [path for path in sys.path if not os.path.isdir(os.path.join(path, "dolfinx"))]
import npsolver_fenics
"""
    message = run_python("-S", "-c", script).stderr
    assert "ImportError: npsolver-fenics needs DOLFINx 0.10 or later" in message
    assert all(way in message for way in ("docker", "conda", "spack", "[dolfinx]"))


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Put a DOLFINx and a petsc4py, neither yet imported, in front of the real ones."""

    def install(version="0.11.0", scalar="float64", macros=None, metadata=True):
        files = {
            "dolfinx/__init__.py": f"__version__ = {version!r}",
            "petsc4py/__init__.py": f"get_config = lambda: dict(PETSC_DIR={str(tmp_path)!r})",
            "petsc4py/PETSc.py": f"from numpy import {scalar} as ScalarType",
        }
        if metadata:
            files[f"fenics_dolfinx-{version}.dist-info/METADATA"] = f"Version: {version}"
        if macros:
            files["arch/include/petscconf.h"] = "".join(f"#define {m} 1\n" for m in macros)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setenv("PETSC_ARCH", "arch")

    names = ("dolfinx", "petsc4py", "petsc4py.PETSc")
    real = {name: sys.modules.pop(name) for name in names if name in sys.modules}
    yield install
    for name in names:
        sys.modules.pop(name, None)
    sys.modules.update(real)


@pytest.mark.parametrize("metadata", [True, False])
def test_an_older_version_is_refused_by_name(installed, metadata):
    installed("0.9.0", metadata=metadata)
    with pytest.raises(ImportError, match=r"0.10 or later, but .* has version 0.9.0"):
        require_dolfinx()


@pytest.mark.parametrize("metadata", [True, False])
@pytest.mark.parametrize(
    ("version", "count"),
    [("0.10.0", 0), ("0.11.0.post0", 0), ("0.12.0.dev0", 1), ("0.100.0", 1), ("1.0.0", 1)],
)
def test_a_newer_version_than_the_tested_ones_gets_one_warning(installed, version, count, metadata):
    installed(version, metadata=metadata)
    with warnings.catch_warnings(record=True, action="always") as caught:
        require_dolfinx()
    assert [f"and this is {version}" in str(each.message) for each in caught] == [True] * count


def test_ranks_show_that_warning_once_between_them(installed, tmp_path):
    installed("0.12.0.dev0")
    result = run_python("-c", "import npsolver_fenics", ranks=2, cwd=tmp_path)
    assert result.returncode == 0 and result.stderr.count("this is 0.12.0.dev0") == 1


@pytest.mark.parametrize(
    ("scalar", "macros", "name"),
    [
        ("float32", ["PETSC_USE_REAL_SINGLE"], "single-precision"),
        ("complex128", ["PETSC_USE_REAL_DOUBLE", "PETSC_USE_COMPLEX"], "complex"),
        ("complex64", None, "single-precision complex"),
    ],
)
def test_other_scalars_are_refused_by_name(installed, scalar, macros, name):
    installed(scalar=scalar, macros=macros)
    with pytest.raises(ImportError, match=f"this is a {name} build"):
        require_dolfinx()


def test_a_running_petsc_outranks_its_header(installed):
    installed("0.10.0.post2", macros=["PETSC_USE_REAL_DOUBLE"])
    require_dolfinx()
    sys.modules["petsc4py.PETSc"] = SimpleNamespace(ScalarType=np.complex128)
    with pytest.raises(ImportError, match="complex build"):
        require_dolfinx()


def test_petsc_can_still_be_started_with_options_after_the_import():
    script = """
import npsolver_fenics, petsc4py
petsc4py.init(["-answer", "42"])
assert petsc4py.PETSc.Options().getInt("answer") == 42
"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="the clash is one of Linux's linker")
@pytest.mark.parametrize(
    ("linked", "switch", "repairs"), [(False, "", 1), (False, "0", 0), (True, "", 0)]
)
def test_only_a_torch_with_its_own_blas_is_repaired(tmp_path, monkeypatch, linked, switch, repairs):
    library = tmp_path / "torch" / "lib" / "libtorch_cpu.so"
    library.parent.mkdir(parents=True)
    (tmp_path / "torch" / "__init__.py").touch()
    library.symlink_to(__file__) if linked else library.touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NPSOLVER_REPAIR_BLAS", switch)
    finders = [f for f in sys.meta_path if not isinstance(f, torch_blas._AfterTorch)]
    monkeypatch.setattr(sys, "meta_path", finders.copy())
    monkeypatch.setitem(sys.modules, "torch", None)  # so that its present state comes back
    del sys.modules["torch"]
    calls = []
    monkeypatch.setattr(torch_blas, "_rebind", lambda: calls.append(1))

    torch_blas.protect_torch()
    assert not calls
    __import__("torch")
    assert len(calls) == repairs and sys.meta_path == finders


def test_help_loads_no_heavy_library():
    script = """
import sys
from npsolver_fenics.cli import COMMANDS, main
assert main(["--help"]) == 0 and all(main([name, "--help"]) == 0 for name in COMMANDS)
assert not (loaded := {"torch", "gmsh", "dolfinx", "matplotlib"} & set(sys.modules)), loaded
"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr
    assert "--dirichlet WHERE=VALUE" in result.stdout
