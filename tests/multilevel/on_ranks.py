"""Run by test_solves.py under mpiexec. The last rank has no rows."""

from dataclasses import replace
from unittest import mock

from mpi4py import MPI

import numpy as np
from multilevel.matrices import SIDE, insulated, laplacian, loads
from scipy import linalg, sparse

from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.compiled import transfer
from npsolver_fenics.multilevel.stopping import ErrorBelow
from npsolver_fenics.multilevel.system import LinearSystem
from npsolver_fenics.setup import Setup

comm = MPI.COMM_WORLD
ends = np.minimum(np.arange(comm.size + 1) * -(-(SIDE**2) // (comm.size - 1)), SIDE**2)
mine, b = slice(*ends[comm.rank : comm.rank + 2]), loads(1)[:, 0]
barriers = np.where(np.arange(SIDE + 1) % 9 == 4, 1e-6, 1.0)
scales = sparse.diags_array(np.linspace(1, 3, SIDE**2))

for envelope in (10**6, 0):
    sizes = replace(transfer.SIZES, envelope=0, small_envelope=envelope)
    for A in (laplacian(k=barriers), laplacian(0.1), insulated(), scales @ insulated()):
        rows = LocalRows(comm, A.tocsr().sorted_indices()[mine], mine.stop - mine.start)
        with mock.patch.object(transfer, "SIZES", sizes):
            solver = Setup().follow(LinearSystem.of(rows))
        solution = solver.solve(solver.backend.column(b[mine]), ErrorBelow(1e-6))
        x = np.concatenate(comm.allgather(solver.backend.to_host(solution.x)))
        exact = linalg.lstsq(A.toarray(), b, 1e-12, lapack_driver="gelsy")[0]
        assert np.linalg.norm(x - exact) < 1e-6 * np.linalg.norm(exact - exact.mean())
        assert "algebraic" in solution.method and solution.steps < 12, solution
        # A whole block goes through the cycle in float32, and the ranks then sum its rows.
        factors, rows = np.arange(1.0, 17)[:, None], np.empty((16, len(b[mine])))
        block = solver.backend.from_rows(factors * b[mine], 16)
        solver.backend.to_rows(solver.solve(block, ErrorBelow(1e-6)).x, rows)
        np.testing.assert_allclose(rows / factors, [exact[mine]] * 16, atol=1e-5 * np.ptp(exact))
if comm.rank == 0:
    print("all ranks agree")
