"""Where PETSc meets torch: shared vectors, and the K-step Krylov map."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from npsolver_fenics.linalg.bridge import to_petsc, to_torch
    from npsolver_fenics.linalg.ksteps import KStepSolver

__all__ = ["KStepSolver", "to_petsc", "to_torch"]


def __getattr__(name: str) -> Any:
    # These load on first use, so that `linalg.rows` does not pay for torch.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        import_module(f"{__name__}.{'ksteps' if name == 'KStepSolver' else 'bridge'}"), name
    )
