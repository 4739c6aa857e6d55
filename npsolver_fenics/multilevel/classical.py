"""PETSc's multigrid and direct solvers, which take over where the two-level method fails."""

from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.options import HYPRE, options_set
from npsolver_fenics.linalg.rows import LocalRows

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
    """The LU factors of a regular matrix, or one cycle of algebraic multigrid on it. Collective.

    Attributes:
        method: Its name, in words.
    """

    def __init__(self, rows: LocalRows, symmetric: bool, direct: bool) -> None:
        self._symmetric, self._direct, self._A = symmetric, direct, rows.petsc()
        if direct:
            self._options, self.method = {}, "PETSc's LU"
        elif _has("hypre"):
            self._options, self.method = dict(HYPRE), "hypre's multigrid"
            if rows.comm.allreduce(np.count_nonzero(rows.matrix.data > 0)) > rows.width:
                # Positive links, as on stretched cells, cancel others that would pass for strong.
                self._options["pc_hypre_boomeramg_strong_threshold"] = 0.5
        else:
            self._options, self.method = _GAMG, "PETSc's multigrid, GAMG"
        self._pc = direct_solver(self._A, False) if direct else _set_up(self._A, self._options)
        self._z, self._r = self._A.createVecs()

    def __call__(self, r: np.ndarray, transposed: bool = False) -> np.ndarray:
        """About A⁻¹ r or A⁻ᵀ r, for (n,) r. It is valid until the next call."""
        self._r.array[:] = r
        if self._symmetric or not transposed:
            self._pc.apply(self._r, self._z)
        elif self._direct:
            self._pc.applyTranspose(self._r, self._z)
        else:
            self._of_transpose.apply(self._r, self._z)
        return self._z.array_r

    @cached_property
    def _of_transpose(self) -> PETSc.PC:
        # hypre cannot transpose its cycle with these smoothers.
        return _set_up(self._A.transpose(PETSc.Mat()), self._options)


def direct_solver(A: PETSc.Mat, cholesky: bool) -> PETSc.PC:
    """The factors of A, by the best sparse solver that this PETSc has. Collective."""
    # PETSc's own LU is serial and does not pivot.
    if _has("mumps"):
        kind = "cholesky" if cholesky else "lu"
        # Pivoting on a saddle point or a penalty needs more than MUMPS's default spare room.
        options = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
        return _set_up(A, {"pc_type": kind} | options)
    return _set_up(A, {"pc_type": "redundant"})


def _set_up(A: PETSc.Mat, options: dict[str, Any]) -> PETSc.PC:
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(next(_prefixes))
    pc.setOperators(A)
    with options_set(pc.getOptionsPrefix(), options):
        pc.setFromOptions()
        pc.setUp()
    return pc
