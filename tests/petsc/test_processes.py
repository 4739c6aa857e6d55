"""The PETSc entries on two ranks, and in a process that has loaded nothing yet."""

from pathlib import Path

from support import run_python

# It never names the package before PETSc loads it for the options on its command line.
SCRIPT = """
import sys
from mpi4py import MPI
import petsc4py
petsc4py.init(sys.argv)
import dolfinx, numpy as np, ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

V = fem.functionspace(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 32, 32), ("Lagrange", 1))
u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
a = fem.form((u * v + k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx)

def solve(choose):
    (A := assemble_matrix(a)).assemble()
    (ksp := PETSc.KSP().create(A.comm)).setOperators(A)
    choose(ksp)
    exact, x = A.createVecs()
    exact.setRandom()
    ksp.solve(A * exact, x)
    assert (x - exact).norm() < 1e-4 * exact.norm()
    return ksp

solve(PETSc.KSP.setFromOptions)
import npsolver_fenics as nps
from petsc_entries import set_options
solve(lambda ksp: set_options(ksp, nps.options()))
ksp = solve(lambda ksp: nps.attach(ksp, V, model="algebraic"))
assert "learned" in solve(lambda ksp: nps.attach(ksp, V)).getPC().getPythonContext().method
k.value = 1e-6
solve(lambda ksp: set_options(ksp, nps.options(V.mesh)))
solve(lambda ksp: nps.attach(ksp, V))
print("torch" in sys.modules)

# After its first error in a process, PETSc no longer raises for too many steps.
ksp.max_it = 1
ksp.setErrorIfNotConverged(True)
(b := ksp.getRhs().duplicate()).setRandom()
try:
    ksp.solve(b, b.duplicate())
except PETSc.Error as error:
    print(error.ierr)
"""


def test_from_the_command_line_and_without_torch():
    options = "-ksp_type cg -ksp_view -pc_type python -pc_python_type npsolver_fenics.PC"
    result = run_python("-c", SCRIPT, *options.split())
    assert result.returncode == 0, result.stderr
    assert "npsolver: Krylov steps on the algebraic basis" in result.stdout
    assert {"False", "91"} <= set(result.stdout.splitlines())


def test_on_two_ranks():
    result = run_python("-m", "mpi4py", Path(__file__).with_name("on_ranks.py"), ranks=2)
    assert result.returncode == 0, result.stderr
    assert "all ranks agree" in result.stdout
