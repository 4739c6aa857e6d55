"""Measure whether a two-point matrix with a negative reaction is still positive definite."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.options import options_set
from npsolver_fenics.fv.geometry import Floats
from npsolver_fenics.fv.layout import multiply

_PREFIX = "npsolver_fv_definite_"
_OPTIONS = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_initial_guess_nonzero": True,
    "ksp_max_it": 50,  # multigrid takes 5 to 20 steps on a definite matrix
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
}


def positive_witness(matrix: PETSc.Mat, earlier: Floats | None) -> Floats | None:
    """A vector w > 0 with `matrix` w > 0, or None if none is found. Collective.

    A symmetric matrix with no positive entry off its diagonal is positive definite exactly if
    there is such a vector, and then its response to any positive load is one. An `earlier` witness
    is tried first. `matrix` is scaled in place.
    """
    comm, load = matrix.comm.tompi4py(), matrix.getDiagonal()

    def proves(w: Floats) -> bool:
        return comm.allreduce(bool(((multiply(matrix, w) > 0) & (w > 0)).all()), MPI.LAND)

    if not (least := load.min()[1]) > 0:
        return None
    if earlier is not None and proves(earlier):
        return earlier
    matrix.scale(1 / least)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp, w = PETSc.KSP().create(comm), matrix.createVecRight()
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(matrix)
    try:
        with options_set(_PREFIX, _OPTIONS):
            ksp.setFromOptions()
            for rtol in np.logspace(-2, -8, 4):
                ksp.setTolerances(rtol=rtol, atol=0.0)
                ksp.solve(load, w)
                if proves(w.array_r):
                    return w.array_r.copy()
                if ksp.getConvergedReason() < 0:
                    break
    except PETSc.Error:  # multigrid's set-up can break down on an indefinite matrix
        pass
    finally:
        ksp.destroy()
    return None
