"""The Krylov method of an attached KSP, which starts each solve from the answers before it."""

import numpy as np
from petsc4py import PETSc

from npsolver_fenics.linalg.rows import anywhere
from npsolver_fenics.multilevel.backend import Block
from npsolver_fenics.multilevel.history import History
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.parameters import ITERATING, PETSC_ENTRIES
from npsolver_fenics.multilevel.stopping import AllOf, ErrorBelow
from npsolver_fenics.petsc.interrupts import HeldException
from npsolver_fenics.petsc.matrix import FollowedMatrix
from npsolver_fenics.petsc.native import has_monitor, support_norm
from npsolver_fenics.petsc.preconditioner import Reason, write

_Norm, _Side = PETSc.KSP.NormType, PETSc.PC.Side


class SequenceMethod:
    """The methods of a KSP of type ``python``.

    Attributes:
        failure: The converged reason and the cause, if the present solve cannot be tried.
        method, caveat: Those of the last solve's `Solution`.
    """

    def __init__(
        self, matrix: FollowedMatrix, tolerance: float | None, held: HeldException
    ) -> None:
        self._matrix, self._tolerance, self._held = matrix, tolerance, held
        self._history = History()
        self._last: np.ndarray | None = None
        self.failure: tuple[int, str] | None = None
        self.method: str | None = None
        self.caveat: str | None = None

    def create(self, ksp: PETSc.KSP) -> None:
        for side in (_Side.LEFT, _Side.RIGHT):
            for norm in (_Norm.NATURAL, _Norm.NONE):
                support_norm(ksp, norm, side, 1)
        # The residual's own norm costs no cycle.
        support_norm(ksp, _Norm.UNPRECONDITIONED, _Side.LEFT, 4)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        self.method = self.caveat = None
        side = ksp.getPCSide()
        try:
            if side != _Side.LEFT:
                # x always holds the iterate itself, which PETSc expects only on the left.
                ksp.setPCSide(_Side.LEFT)
            if not self._held:
                self.failure = self.failure or self._objection(b, transposed)
            if not (self._held or self.failure):
                return self._solve(ksp, b, x, transposed)
        except BaseException as error:
            self._held.hold(error)
        finally:
            if side != _Side.LEFT:
                ksp.setPCSide(side)
        # As PETSc does, so that a script that ignores the reason cannot go on with an old field.
        if not self._held:
            write(x, np.inf)
        ksp.setConvergedReason(self.failure[0] if self.failure else Reason.DIVERGED_BREAKDOWN)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(ksp, b, x, transposed=True)

    def _objection(self, b: PETSc.Vec, transposed: bool) -> tuple[int, str] | None:
        if not np.isfinite(b.norm(PETSc.NormType.N1)):
            return Reason.DIVERGED_NANORINF, "b is NaN or infinite"
        cause = self._matrix.imbalance(b, transposed)
        return None if cause is None else (Reason.DIVERGED_BREAKDOWN, cause)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        matrix, solver = self._matrix, self._matrix.solver
        load, guess = matrix.load(b.array_r, transposed), self._guess(ksp, x, transposed)
        progress = _Progress(ksp, x, matrix, load, transposed, tests=self._tolerance is None)
        tolerance = self._tolerance or (None if progress.has_own_test else PETSC_ENTRIES.tolerance)
        most_steps = min(ksp.max_it, ITERATING.most_steps)
        # The start is not zero, so rtol must be relative to b. PETSc sets this back after a solve.
        ksp.setInitialGuessNonzero(True)
        if transposed:
            criterion = progress if tolerance is None else AllOf(ErrorBelow(tolerance), progress)
            solution = solver.solve(load, criterion, guess, transposed=True, most_steps=most_steps)
        else:
            solution = self._history.solve(solver, load, tolerance, progress, most_steps, guess)
        write(x, answer := matrix.answer(solution.x, transposed))
        if solution.converged[0] and not transposed:
            self._last = answer
        self.method, self.caveat = solution.method, solution.caveat
        ksp.setConvergedReason(progress.reason(solution.converged[0]))

    def _guess(self, ksp: PETSc.KSP, x: PETSc.Vec, transposed: bool) -> Block | None:
        """The initial guess, unless it is zero or the last answer, on which History improves."""
        if not ksp.getInitialGuessNonzero() or not 0 < x.norm() < np.inf:
            return None
        is_new = transposed or self._last is None or not np.array_equal(x.array_r, self._last)
        if not anywhere(self._matrix.solver.backend.comm, is_new):
            return None
        return self._matrix.guess(x.array_r, transposed)


class _Progress:
    """A criterion that reports each step to the KSP and, if it `tests`, asks for its verdict."""

    def __init__(
        self, ksp: PETSc.KSP, x: PETSc.Vec, matrix: FollowedMatrix, load: Block, transposed: bool,
        tests: bool,
    ) -> None:  # fmt: skip
        self._ksp, self._x, self._matrix, self._load = ksp, x, matrix, load
        self._transposed, self._tests, self._norm_type = transposed, tests, ksp.getNormType()
        self.has_own_test = tests and ksp.getConvergenceTest() is not None
        self._is_watched = self.has_own_test or anywhere(
            matrix.solver.backend.comm, has_monitor(ksp)
        )
        self._verdict, self._is_finite = Reason.CONVERGED_ITERATING, True

    def __call__(self, iteration: Iteration) -> np.ndarray:
        ksp, steps, norm = self._ksp, iteration.steps, self._norm(iteration.r)
        self._is_finite = bool(np.isfinite(iteration.size[0]))
        if self._is_watched:
            write(self._x, self._iterate(iteration))
        ksp.setIterationNumber(steps)
        # PETSc refuses NaN here.
        ksp.setResidualNorm(norm := np.inf if np.isnan(norm) else norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(steps, norm)
        if not self._tests:
            return np.ones(1, bool)
        self._verdict = ksp.callConvergenceTest(steps, norm)
        if self.has_own_test:
            return np.array([self._verdict != Reason.CONVERGED_ITERATING])
        # The steps lower the error's energy, so a residual that passes divtol is no failure.
        return np.array([self._verdict > 0 or self._norm_type == _Norm.NONE])

    def reason(self, converged: bool) -> int:
        """The KSP's converged reason, given whether every criterion has been met."""
        if self._verdict == Reason.CONVERGED_ITS or (converged and self._verdict):
            return self._verdict
        if converged:
            return Reason.CONVERGED_RTOL
        return Reason.DIVERGED_MAX_IT if self._is_finite else Reason.DIVERGED_NANORINF

    def _norm(self, r: Block) -> float:
        matrix, backend = self._matrix, self._matrix.solver.backend
        if self._norm_type == _Norm.NONE:
            return 0.0
        left = right = matrix.residual(r, self._transposed)
        if self._norm_type != _Norm.UNPRECONDITIONED:
            right = matrix.solver.precondition(r, self._transposed)
            right = backend.column(matrix.answer(right, self._transposed))
            left = left if self._norm_type == _Norm.NATURAL else right
        return float(abs(backend.dot(left, right)[0])) ** 0.5

    def _iterate(self, iteration: Iteration) -> np.ndarray:
        solver = self._matrix.solver
        rows, x = solver.norms.constrained, iteration.x
        x = solver.backend.scaled(*((self._load, 0.0) if x is None else (x, 1.0)))
        x[rows] = self._load[rows] * solver.A.scale[rows]
        return self._matrix.answer(x, self._transposed)
