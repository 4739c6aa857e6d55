"""Measure whether a system is nearly singular, and whether it is positive definite."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.options import options_set
from npsolver_fenics.fv.conditions import BoundaryKind
from npsolver_fenics.fv.geometry import Floats
from npsolver_fenics.fv.layout import multiply
from npsolver_fenics.fv.pieces import sum_by_piece

if TYPE_CHECKING:
    from npsolver_fenics.fv.system import FiniteVolumeSystem

# Below this Biot number the solver finds a piece's level apart from the rest. Each round of that
# gains the number, times the few hundred by which one cell holds less firmly than a whole side.
_WEAK_HOLD = 1e-6
_PREFIX = "npsolver_fv_definite_"
_OPTIONS = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_initial_guess_nonzero": True,
    "ksp_max_it": 50,  # multigrid takes 5 to 20 steps on a definite matrix
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
}


def weakly_held(system: "FiniteVolumeSystem") -> np.ndarray:
    """The pieces of small Biot number: Σ |c V + h S| over the conductance k V/ℓ². Collective."""
    boundary, volumes = system.boundary, system.piece_sums(system.volumes)
    fixed = system.pieces[boundary.cells[boundary.kind == BoundaryKind.DIRICHLET]]
    free = sum_by_piece(system.comm, fixed, len(volumes), np.ones(len(fixed))) == 0
    if not (free := free & ~system.floating).any():
        return free
    holds = system.holds()
    net, gross = system.piece_sums(holds), system.piece_sums(np.abs(holds))
    centres = system.piece_sums(system.volumes[:, None] * system.centroids) / volumes[:, None]
    squares = ((system.centroids - centres[system.pieces]) ** 2).sum(axis=1)
    # A bar of length ℓ has the variance ℓ²/12. The last term serves a piece of one cell.
    spans = 12 * system.piece_sums(system.volumes * squares) / volumes
    spans += volumes ** (2 / system.mesh.topology.dim)
    k = system.comm.allreduce(float(system.least_conductivity().min(initial=np.inf)), MPI.MIN)
    # Where reactions of both signs all but cancel, the level is not set by their sum alone.
    return free & (gross < _WEAK_HOLD * k * volumes / spans) & (np.abs(net) > 1e-3 * gross)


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
