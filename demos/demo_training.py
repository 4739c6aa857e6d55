"""Train a network without labels, in about two minutes:  python demo_training.py [STEPS]

Each step predicts 16 solutions on a random shape, runs 30 steps of PETSc's CG from them, and moves
the predictions towards where CG went. No converged solution is seen. The result is then tried on a
problem of its own, beside the untrained control and the shipped weights.
"""

import sys
import tempfile
import warnings

from mpi4py import MPI

from dolfinx import mesh

import npsolver_fenics as nps
from npsolver_fenics.surrogate import relative_error
from npsolver_fenics.training import Training, configure

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
config = configure("general-2d", steps=steps, geometries=steps // 20)
with tempfile.TemporaryDirectory() as folder:
    model = Training(config, folder).run(progress=True)

square = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
held = nps.Dirichlet(lambda x: x[0] + x[1] / 2 < 0.4, 0.0)
problem = nps.PoissonProblem(square, 1.0, bcs=[held])
reference = problem.solve().x.array.copy()

warnings.simplefilter("ignore", nps.AccuracyWarning)  # The true errors follow.
for name, weights in {"untrained": "untrained", "just trained": model, "shipped": None}.items():
    prediction = nps.Surrogate(problem, weights).predict()
    print(f"{name}: {relative_error(problem, prediction.x.array, reference):.3%}")
