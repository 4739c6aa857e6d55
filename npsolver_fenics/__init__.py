"""A label-free neural Poisson solver and a finite-volume reference solver for FEniCSx.

The equation is −∇·(k∇u) + c u = f. Names load on first use, so that the finite-volume solver
does not pay for torch, nor ``npsolver --help`` for anything.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from npsolver_fenics._support.runtime import require_dolfinx
from npsolver_fenics._support.scratch import replace_unwritable_caches
from npsolver_fenics._support.torch_blas import protect_torch
from npsolver_fenics.errors import AccuracyWarning, ConvergenceError

if TYPE_CHECKING:
    from npsolver_fenics.fv import Dirichlet, Neumann, PointSource, PoissonProblem, Robin
    from npsolver_fenics.mesh import TaggedMesh, read_mesh
    from npsolver_fenics.petsc import PC, attach, options
    from npsolver_fenics.surrogate import Surrogate

__version__ = "0.2.0"
__all__ = [
    "PC",
    "AccuracyWarning",
    "ConvergenceError",
    "Dirichlet",
    "Neumann",
    "PointSource",
    "PoissonProblem",
    "Robin",
    "Surrogate",
    "TaggedMesh",
    "attach",
    "options",
    "read_mesh",
]

_HOMES = {
    "Dirichlet": "fv",
    "Neumann": "fv",
    "PC": "petsc",
    "PointSource": "fv",
    "PoissonProblem": "fv",
    "Robin": "fv",
    "Surrogate": "surrogate",
    "TaggedMesh": "mesh",
    "attach": "petsc",
    "options": "petsc",
    "read_mesh": "mesh",
}

replace_unwritable_caches()
require_dolfinx()
protect_torch()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
