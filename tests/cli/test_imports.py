"""What loads, and in which order, can only be seen in a fresh process."""

from itertools import permutations

import pytest
from support import run_python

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


@pytest.mark.parametrize("order", list(permutations(IMPORTS)), ids="-".join)
def test_every_import_order_survives_a_forward_and_backward_pass(order):
    lines = [*map(IMPORTS.get, order), FORWARD_AND_BACKWARD]
    result = run_python("-c", "\n".join(lines))
    assert result.returncode == 0, result.stderr


def test_without_dolfinx_the_error_names_the_ways_to_install_it():
    # -S leaves out site-packages, and the path is cut down to the checkout and Python's own.
    script = """
import os, sys
sys.path = [path for path in sys.path if not os.path.isdir(os.path.join(path, "dolfinx"))]
import npsolver_fenics
"""
    message = run_python("-S", "-c", script).stderr
    assert "ImportError: npsolver-fenics needs DOLFINx 0.11" in message
    assert all(way in message for way in ("docker", "conda", "spack", "[dolfinx]"))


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
