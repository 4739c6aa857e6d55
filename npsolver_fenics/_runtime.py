"""Check that DOLFINx is there, and load the libraries under it in an order that works."""

from importlib import import_module
from importlib.util import find_spec

_HOW_TO_INSTALL = """npsolver-fenics needs DOLFINx 0.11, which is not installed. Either
  - work in the official image: docker run -it dolfinx/dolfinx:v0.11.0
  - conda install -c conda-forge fenics-dolfinx=0.11 python-gmsh
  - spack install py-fenics-dolfinx@0.11, or
  - on Linux x86-64, add this package's extra [dolfinx] (a community wheel, not an official build)
"""


def require_dolfinx() -> None:
    """Raise an ImportError that names the ways to install DOLFINx, if it is absent."""
    if find_spec("dolfinx") is None:
        raise ImportError(_HOW_TO_INSTALL)
    # The community wheel finds libmpi only once mpi4py has loaded it.
    import_module("mpi4py.MPI")
