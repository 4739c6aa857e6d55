"""`PC`: the two-level cycle as a PETSc preconditioner."""

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.compiling import announce_compilation
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.multilevel.parameters import EPSILON, PETSC_ENTRIES, ROUNDING, SELECTION
from npsolver_fenics.petsc.interrupts import HeldException
from npsolver_fenics.petsc.matrix import Choices, FollowedMatrix, NotFinite
from npsolver_fenics.petsc.solver_options import choices_under

Reason = PETSc.KSP.ConvergedReason
# The Krylov methods that let the preconditioner differ a little from step to step.
_FLEXIBLE = ("fcg", "fgmres", "gcr", "pipefcg", "pipefgmres", "pipegcr", "richardson")


class PC:
    """A PETSc preconditioner that needs no arguments and no mesh.

    Choose it by the options ``pc_type python`` and ``pc_python_type npsolver_fenics.PC``. It is a
    fixed linear map in float64, and symmetric if the matrix is, so any Krylov method may use it.
    It follows the KSP's preconditioning matrix, and ``ksp.view()`` says which solver serves that
    matrix and why. PETSc calls its methods.
    """

    def __init__(self) -> None:
        announce_compilation()
        self._matrix = FollowedMatrix(Choices(), PETSC_ENTRIES.smallest)
        self._key, self._allows_single, self._replaces_fcg = "", False, False
        # Why FCG has been replaced, if it has; and the precision of the last solve's cycle.
        self._against_fcg: str | None = None
        self._bits, self._in_solve, self._transposed = 64, False, False
        # Why the matrix cannot be used, if it cannot.
        self._fault: str | None = None
        self._held = HeldException()
        # The KSP's limit on iterations, while a lower one watches for a cycle that stalls.
        self._own_max_it: int | None = None
        # The KSP's rtol, while a solve runs with a stricter one.
        self._own_rtol: float | None = None

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read what `options` has set. DOLFINx takes it out of the database right afterwards."""
        database = PETSc.Options(f"{pc.getOptionsPrefix() or ''}pc_npsolver_")
        self._allows_single = database.getBool("single_precision", self._allows_single)
        self._replaces_fcg = database.getBool("replace_fcg", self._replaces_fcg)
        # With a merged ksp_type nothing else may read these, and PETSc would warn at exit.
        for name in ("ksp_rtol", "ksp_fcg_mmax"):
            PETSc.Options(pc.getOptionsPrefix()).hasName(name)
        if (key := database.getString("where", self._key)) != self._key:
            self._key = key
            self._matrix = FollowedMatrix(choices_under(key), PETSC_ENTRIES.smallest)

    def setUp(self, pc: PETSc.PC) -> None:
        """Take in the preconditioning matrix."""
        try:
            self._matrix.update(pc.getOperators()[1])
            self._fault = None
        except NotFinite as fault:
            # A SNES or a TS can recover from a solve that fails, but not from an error.
            self._fault = str(fault)
        except ValueError as refusal:
            # PETSc's own error says only "error code 101", and C++ callers drop its cause.
            warn_of_accuracy(f"the solve failed: {refusal}")
            raise
        failed = PETSc.PC.FailedReason
        pc.setFailedReason(failed.FACTOR_OTHER if self._fault else failed.NOERROR)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the Krylov method and the cycle's precision to the matrix and to each other."""
        self._in_solve = True
        try:
            # For a matrix that has changed in place, PETSc would wait until the first `apply`.
            pc.setUp()
            self._prepare(ksp)
        except BaseException as error:
            self._held.hold(error)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """z = M r, where M is about the inverse of the matrix."""
        self._apply(r, z, False)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """z = Mᵀ r."""
        self._apply(r, z, True)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> object:
        """Hand a solve that has stalled to LU, and warn of one that has failed."""
        self._in_solve, limit, self._own_max_it = False, self._own_max_it, None
        if limit is not None:
            ksp.max_it = limit
        aim = None
        if self._own_rtol is not None:
            aim, ksp.rtol, self._own_rtol = ksp.rtol, self._own_rtol, None
        if self._held:
            return self._held.release()
        if limit is not None and self._has_stalled(ksp, b):
            self._matrix.factorise(f"{ksp.getIterationNumber()} steps did not solve one load")
            write(x, 0.0)
            (ksp.solveTranspose if self._transposed else ksp.solve)(b, x)
        elif aim and self._has_stopped_early(ksp, x):
            self._resume(ksp, b, x, aim * x.norm())
        else:
            self._conclude(ksp, b, x)
        return None

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Say which solver serves the matrix, and why."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            first, *others = self._describe()
            for line in [f"npsolver: {first}", *(f"  {line}" for line in others)]:
                viewer.printfASCII(f"  {line}\n")

    def _prepare(self, ksp: PETSc.KSP) -> None:
        if self._fault:
            return
        if self._replaces_fcg and ksp.getType() == ("gmres" if self._against_fcg else "fcg"):
            self._against_fcg = self._objection_to_fcg(ksp)
            set_type(ksp, "gmres" if self._against_fcg else "fcg")
            A, P = ksp.getOperators()
            solver = self._matrix.solver
            if A == P and solver.preconditioner.definite and solver.patience < ksp.max_it:
                self._own_max_it, ksp.max_it = ksp.max_it, solver.patience
            if ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED:
                self._own_rtol, ksp.rtol = ksp.rtol, _stricter(ksp.rtol, solver.contraction)
        is_flexible = self._allows_single and ksp.getType() in _FLEXIBLE
        self._bits = self._matrix.solver.bits if is_flexible else 64

    def _objection_to_fcg(self, ksp: PETSc.KSP) -> str | None:
        (A, P), solver = ksp.getOperators(), self._matrix.solver
        if A != P:
            return "the KSP's matrix is not the one that it is preconditioned with"
        if not solver.preconditioner.definite:
            return "the matrix is not known to be definite"
        if not (self._matrix.is_plain and solver.system.symmetric):
            return "the matrix is not symmetric and positive"
        return None

    def _has_stalled(self, ksp: PETSc.KSP, b: PETSc.Vec) -> bool:
        return (
            ksp.getConvergedReason() < 0
            and np.isfinite(b.norm())
            and self._matrix.imbalance(b, self._transposed) is None
        )

    def _has_stopped_early(self, ksp: PETSc.KSP, x: PETSc.Vec) -> bool:
        """Whether rtol was met only beside M b, which for an indefinite M can far exceed x."""
        return (
            self._replaces_fcg
            and ksp.reason == Reason.CONVERGED_RTOL
            and not self._matrix.solver.preconditioner.definite
            and ksp.norm > max(ksp.rtol, ROUNDING.row * EPSILON) * x.norm()
        )

    def _resume(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, atol: float) -> None:
        own, steps = (ksp.rtol, ksp.atol, ksp.guess_nonzero), ksp.its
        ksp.rtol, ksp.atol, ksp.guess_nonzero = 0.0, atol, True
        try:
            (ksp.solveTranspose if self._transposed else ksp.solve)(b, x)
        finally:
            ksp.rtol, ksp.atol, ksp.guess_nonzero = own
        ksp.its += steps
        if ksp.reason == Reason.CONVERGED_ATOL:
            ksp.reason = Reason.CONVERGED_RTOL

    def _apply(self, r: PETSc.Vec, z: PETSc.Vec, transposed: bool) -> None:
        self._transposed = transposed
        if not (self._fault or self._held):
            try:
                matrix, bits = self._matrix, self._bits if self._in_solve else 64
                load = matrix.load(r.array_r, transposed)
                cycled = matrix.solver.precondition(load, transposed, bits)
                return write(z, matrix.answer(cycled, transposed))
            except BaseException as error:
                if not self._in_solve:
                    raise
                self._held.hold(error)
        # This ends any Krylov method.
        write(z, np.inf)

    def _conclude(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        (A, P), matrix, failure = ksp.getOperators(), self._matrix, self._fault
        if not failure and A == P and ksp.getType() != "preonly":
            # The cycle leaves out the part of b that nothing can match, so the KSP cannot see it.
            if failure := matrix.imbalance(b, self._transposed):
                ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
            is_tight = ksp.reason == Reason.CONVERGED_RTOL and ksp.rtol <= PETSC_ENTRIES.tolerance
            if is_tight and (caveat := matrix.caveat(b.array_r, x.array_r, self._transposed)):
                warn_of_accuracy(caveat)
        warn_if_failed(ksp, failure, matrix.method)

    def _describe(self) -> list[str]:
        lines = self._matrix.describe()
        if self._bits == 32:
            lines.append("the cycle runs in single precision")
        if self._against_fcg:
            lines.append(f"GMRES has replaced FCG, because {self._against_fcg}")
        return lines


def _stricter(rtol: float, contraction: float) -> float:
    """The tolerance on M r that leaves no more error than `rtol` does with a good cycle.

    M r is the error times M A, whose least eigenvalue is about ((1 − q) / (1 + q))² at the
    contraction q. Beyond `usable`, q tells of one bad step of a trial and not of that eigenvalue.
    """
    rates = np.clip([contraction, 0], SELECTION.good, SELECTION.usable)
    least, of_good = ((1 - rates) / (1 + rates)) ** 2
    return max(rtol * (least / of_good), min(rtol, ROUNDING.row * EPSILON))


def warn_if_failed(ksp: PETSc.KSP, failure: str | None, method: str) -> None:
    """Give the cause of a `failure`, or else say that the KSP did not converge, if so."""
    if failure:
        warn_of_accuracy(f"the solve failed: {failure}")
    elif (reason := ksp.getConvergedReason()) < 0:
        name = next((name for name, value in vars(Reason).items() if value == reason), reason)
        steps = ksp.getIterationNumber()
        warn_of_accuracy(f"the solve did not converge in {steps} steps ({name}; {method})")


def set_type(ksp: PETSc.KSP, kind: str, context: object = None) -> None:
    """Change the Krylov method of a KSP that is about to solve."""
    if ksp.getType() == kind:
        return
    ksp.setType(kind)
    if context is not None:
        ksp.setPythonContext(context)
    ksp.setUp()


def write(vector: PETSc.Vec, values: np.ndarray | float) -> None:
    """Set the entries that this rank owns."""
    with vector as array:
        array[:] = values
