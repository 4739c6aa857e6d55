"""What the surrogate's demos race against: PETSc at its best on many solves with one matrix.

`LinearProblem.solve` assembles and sets up again at every call, so beating it would prove little.
"""

import time

import numpy as np
from petsc4py import PETSc


def stored_factorisation(A):
    ksp = _solver(A, "preonly", "cholesky")
    if A.getSize()[0] > 20_000 and A.getInfo()["nz_used"] > 10 * A.getSize()[0]:
        ksp.getPC().setFactorSolverType("mumps")  # PETSc's own is far too slow in 3D.
    else:
        ksp.getPC().setFactorOrdering("nd")
    return ksp


def multigrid(A, steps):
    ksp = _solver(A, "cg", "gamg")
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=steps)
    return ksp


def solve(ksp, load):
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = load
    ksp.solve(b, x)
    return x.array.copy()


def solve_block(ksp, loads):
    """The solutions for the rows of `loads`, in one call, which a factorisation does faster."""
    B = PETSc.Mat().createDense(loads.T.shape, array=loads.T, comm=PETSc.COMM_SELF)
    X = B.duplicate()
    ksp.matSolve(B, X)
    return X.getDenseArray().T.copy()


def race(A, job, error, ours):
    """Time `job(ksp)`, set-up included, with a stored factorisation and with multigrid.

    Multigrid gets the fewest steps for which `error(ksp)` is at most `ours`, free of charge.
    """
    steps = next(n for n in range(1, 100) if error(multigrid(A, n)) <= ours)
    solvers = {
        "a stored Cholesky factorisation": stored_factorisation(A),
        f"{steps} steps of CG with GAMG": multigrid(A, steps),
    }
    times = {}
    for name, ksp in solvers.items():
        started = time.perf_counter()
        job(ksp)  # The first solve sets it up.
        times[name] = time.perf_counter() - started
    best = min(times, key=times.get)
    print(f"best PETSc time: {times[best]:.2f} s with set-up, by {best}")


def distance(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def _solver(A, method, preconditioner):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType(method)
    ksp.getPC().setType(preconditioner)
    return ksp
