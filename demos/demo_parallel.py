"""A reference solve on any number of ranks:  mpiexec -n 3 python demo_parallel.py

−Δu = 1 on the unit cube, with u = 0 on its faces. The mean of u is 0.0201685, and all of the source
flows out through the faces.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import npsolver_fenics as nps

comm = MPI.COMM_WORLD
cube = mesh.create_unit_cube(comm, 32, 32, 32, mesh.CellType.hexahedron)


def everywhere(x):
    return np.full(x.shape[1], True)


problem = nps.PoissonProblem(
    cube, 1.0, bcs=[nps.Dirichlet(everywhere, 0.0)], petsc_options={"ksp_rtol": 1e-11}
)
u = problem.solve()
mean = comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
outflow = problem.outflow(everywhere)
if comm.rank == 0:
    print(f"ranks: {comm.size}\nmean: {mean:.10f}\noutflow: {outflow:.10f}")
