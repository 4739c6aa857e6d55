"""The surrogate beside PETSc's solvers, at equal error."""

from npsolver_fenics.bench.cases import BUILT_IN, Workload, built_in, varied
from npsolver_fenics.bench.compare import compare

__all__ = ["BUILT_IN", "Workload", "built_in", "compare", "varied"]
