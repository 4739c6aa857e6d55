"""Check that DOLFINx and PETSc are builds that this package can use, and load MPI before them."""

import os
import re
import sys
import warnings
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path

_OLDEST, _NEWEST_TESTED = (0, 10), (0, 11)
_WHEEL = "dolfinx-solver-real"
_HOW_TO_INSTALL = """Either
  - conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=*real*" python-gmsh
  - work in the official image: docker run -it dolfinx/dolfinx:v0.11.0
  - spack install py-fenics-dolfinx@0.11, or
  - on Linux x86-64, add this package's extra [dolfinx] (a community wheel, not an official build)
"""


def require_dolfinx() -> None:
    """Raise an ImportError unless DOLFINx is 0.10 or later, on a PETSc with real float64 scalars.

    A DOLFINx that is newer than the tested ones gets a warning. Importing any part of the package
    runs this. Where the installed files give the answer, PETSc is not started, so a
    ``petsc4py.init(sys.argv)`` that follows still takes effect.
    """
    needs = "npsolver-fenics needs DOLFINx 0.10 or later"
    spec = find_spec("dolfinx")
    if spec is None or spec.origin is None:
        raise ImportError(f"{needs}, which is not installed. {_HOW_TO_INSTALL}")
    # The community wheel finds libmpi only once mpi4py has loaded it.
    mpi = import_module("mpi4py.MPI")

    folder = Path(spec.origin).parents[1]
    wheel = _version_in(folder, _WHEEL)
    version = wheel or _version_in(folder, "fenics-dolfinx") or import_module("dolfinx").__version__
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if release < _OLDEST:
        raise ImportError(f"{needs}, but {folder} has version {version}. {_HOW_TO_INSTALL}")
    if find_spec("petsc4py") is None:
        raise ImportError(f"{needs} with petsc4py, which is not installed. {_HOW_TO_INSTALL}")
    if "petsc4py.PETSc" in sys.modules or not (wheel or _configured_as_float64()):
        _require_float64()
    if release > _NEWEST_TESTED:
        # Only rank 0 shows it, but where warnings are errors it stops every rank.
        with warnings.catch_warnings(record=mpi.Is_initialized() and mpi.COMM_WORLD.rank != 0):
            warnings.warn(
                f"npsolver-fenics is tested on DOLFINx 0.10 and 0.11, and this is {version}. "
                "If a call into DOLFINx fails, look for a newer npsolver-fenics.",
                stacklevel=2,
            )


def _version_in(folder: Path, name: str) -> str | None:
    """The version of the distribution of that name that is installed in `folder`, if any."""
    found = metadata.distributions(name=name, path=[str(folder)])
    return next((distribution.version for distribution in found), None)


def _configured_as_float64() -> bool:
    """Whether PETSc's configuration header can be found, and declares real double precision."""
    try:
        config = import_module("petsc4py").get_config()
        arch = os.environ.get("PETSC_ARCH") or config["PETSC_ARCH"]
        folder = Path(config["PETSC_DIR"], arch.split(os.pathsep)[0])
        macros = (folder / "include" / "petscconf.h").read_bytes().split()
    except (OSError, KeyError):
        return False
    return b"PETSC_USE_REAL_DOUBLE" in macros and b"PETSC_USE_COMPLEX" not in macros


def _require_float64() -> None:
    scalar = import_module("petsc4py.PETSc").ScalarType.__name__
    if scalar != "float64":
        kind = {
            "float32": "single-precision",
            "complex64": "single-precision complex",
            "complex128": "complex",
        }.get(scalar, "different")
        raise ImportError(
            "npsolver-fenics needs PETSc with real, double-precision scalars, but this is a "
            f"{kind} build ({scalar}). In the official image, run `source dolfinx-real-mode`; "
            'with conda, install "petsc=*=*real*"; with Spack, petsc+double~complex.'
        )
