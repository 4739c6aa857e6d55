"""The trained network as a fast solver for a user's problem."""

from npsolver_fenics.petsc import Attachment, attach
from npsolver_fenics.surrogate.surrogate import Surrogate, relative_error

__all__ = ["Attachment", "Surrogate", "attach", "relative_error"]
