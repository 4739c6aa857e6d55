"""The solver as PETSc sees it: a preconditioner, options that choose it, and a type of KSP."""

from npsolver_fenics.petsc.attachment import Attachment, attach
from npsolver_fenics.petsc.preconditioner import PC
from npsolver_fenics.petsc.solver_options import options

__all__ = ["PC", "Attachment", "attach", "options"]
