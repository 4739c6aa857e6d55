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


def race(A, job, error, ours):
    """Time `job(ksp)`, set-up included, with a stored factorisation and with multigrid.

    Multigrid gets the fewest steps for which `error(result)` is at most `ours`, free of charge.
    """
    started = time.perf_counter()
    job(stored_factorisation(A))
    times = {"a stored Cholesky factorisation": time.perf_counter() - started}
    for steps in range(1, 30):
        started = time.perf_counter()
        result = job(multigrid(A, steps))
        seconds = time.perf_counter() - started
        if error(result) <= ours:
            times[f"{steps} steps of CG with GAMG"] = seconds
            break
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
