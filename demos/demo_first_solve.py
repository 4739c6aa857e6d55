"""A first solve: −Δu = f on the unit square, held at zero on the left and insulated elsewhere.

With f = 1 the solution is x − x²/2. PETSc converges to it; the surrogate predicts it in one pass.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import npsolver_fenics as nps

square = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
problem = nps.PoissonProblem(square, 1.0, bcs=[nps.Dirichlet(lambda x: np.isclose(x[0], 0), 0.0)])
x = problem.u.function_space.tabulate_dof_coordinates()[:, 0]
exact = x - x**2 / 2

fast = nps.Surrogate(problem)
print(f"prediction, largest error: {np.abs(fast.predict().x.array - exact).max():.1e}")
print(f"its estimated error: {fast.estimate_error():.3%}")
print(f"converged solve, largest error: {np.abs(problem.solve().x.array - exact).max():.1e}")
