import os

# Test problems are small: threads only fight with MPI ranks and with each other.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import npsolver_fenics  # noqa: E402, F401  (loads MPI before any test imports DOLFINx)
