"""Where PETSc meets torch: shared vectors, and the K-step Krylov map."""

from npsolver_fenics.linalg.bridge import to_petsc, to_torch
from npsolver_fenics.linalg.ksteps import KStepSolver

__all__ = ["KStepSolver", "to_petsc", "to_torch"]
