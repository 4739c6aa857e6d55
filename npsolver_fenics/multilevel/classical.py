"""PETSc's multigrid and direct solvers, which take over where the learned basis does not pay."""

from itertools import count
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.options import options_set
from npsolver_fenics.multilevel.equations import Equations
from npsolver_fenics.multilevel.krylov import Quality

_BOOMER = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
}
HYPRE = {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _BOOMER.items()}
# Without a threshold, aggregates straddle jumps in k and the long sides of thin cells.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_reuse_interpolation": False,
}
_has = PETSc.Sys.hasExternalPackage
_prefixes = (f"npsolver_classical_{number}_" for number in count())


class Classical:
    """One cycle of algebraic multigrid or, for an indefinite A, its LU factors. Collective.

    Attributes:
        method: Its name, in words.
        quality: A pessimistic guess.
    """

    def __init__(self, equations: Equations, once: bool) -> None:
        """For use only `once`, hypre coarsens aggressively: a third of the set-up, slower steps."""
        A = _pinned(equations)
        if not equations.definite:
            self._pc, self.method, lowest = direct_solver(A, False), "PETSc's LU", 0.5
        elif _has("hypre"):
            options = HYPRE | {"pc_hypre_boomeramg_agg_nl": int(once)}
            rows = equations.rows
            if rows.comm.allreduce(np.count_nonzero(rows.matrix.data > 0)) > 1.05 * rows.width:
                # Positive links, as on stretched cells, cancel others that would pass for strong.
                options["pc_hypre_boomeramg_strong_threshold"] = 0.5
            self._pc, self.method, lowest = _set_up(A, options), "hypre's multigrid", 0.2
        else:
            self._pc, self.method, lowest = _set_up(A, _GAMG), "PETSc's multigrid, GAMG", 0.02
        self.quality = Quality(lowest)
        self._z, self._r = A.createVecs()

    def renew(self, equations: Equations) -> None:
        """Set up for other values on the same pattern, which spares converting that for hypre."""
        _pinned(equations).copy(
            self._pc.getOperators()[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        )
        self._pc.setUp()

    def __call__(self, r: np.ndarray) -> np.ndarray:
        """About A⁻¹ r, for (n,) r. It is valid until the next call."""
        self._r.array[:] = r
        self._pc.apply(self._r, self._z)
        return self._z.array_r


def direct_solver(A: PETSc.Mat, cholesky: bool) -> PETSc.PC:
    """The factors of A, by the best sparse solver that this PETSc has. Collective."""
    # PETSc's own LU is serial and does not pivot.
    if _has("mumps"):
        kind = "cholesky" if cholesky else "lu"
        return _set_up(A, {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"})
    return _set_up(A, {"pc_type": "redundant"})


def _set_up(A: PETSc.Mat, options: dict[str, Any]) -> PETSc.PC:
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(next(_prefixes))
    pc.setOperators(A)
    with options_set(pc.getOptionsPrefix(), options):
        pc.setFromOptions()
        pc.setUp()
    return pc


def _pinned(equations: Equations) -> PETSc.Mat:
    """A with the diagonal of one row of each singular piece doubled, so that it has an inverse."""
    rows, singular = equations.rows, equations.singular
    A = rows.petsc()
    if singular.any():
        firsts, numbers = np.full(len(singular), rows.width), rows.first + np.arange(rows.size)
        np.minimum.at(firsts, equations.pieces, numbers)
        rows.comm.Allreduce(MPI.IN_PLACE, firsts, MPI.MIN)
        diagonal = A.getDiagonal()
        with diagonal as values:
            values[:] = np.where(values == 0, 1.0, values) * np.isin(numbers, firsts[singular])
        A.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return A
