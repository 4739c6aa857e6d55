"""`attach`: the solver as the type of a user's own KSP."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from dolfinx import fem
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.multilevel.parameters import PETSC_ENTRIES
from npsolver_fenics.petsc.entries import has_entries
from npsolver_fenics.petsc.matrix import Choices, FollowedMatrix, NotFinite, check_matrix
from npsolver_fenics.petsc.preconditioner import PC, Reason, set_type, warn_if_failed
from npsolver_fenics.petsc.sequence import SequenceMethod
from npsolver_fenics.petsc.solver_options import check_fraction

if TYPE_CHECKING:
    import torch
    from torch import nn


def attach(
    ksp: PETSc.KSP,
    V: fem.FunctionSpace,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    tolerance: float | None = None,
    model: "str | PathLike[str] | nn.Module | None" = None,
    device: "str | torch.device | None" = None,
) -> "Attachment":
    """Make each later ``ksp.solve(b, x)`` a solve by the two-level method. Collective.

    This is the quickest way through a time loop. A solve starts from the earlier answers, and cuts
    the error of the best multiple of the last one by `tolerance` in the energy norm, so errors do
    not add up. The KSP follows changes to its matrix, and keeps its initial guess, norm type,
    monitors and limit on iterations.

    Args:
        ksp: Of any type, with a matrix that it has now or gets later.
        V: The matrix's space. For a matrix that does not fit it, the basis is algebraic.
        bcs: Not needed: a row that holds only its diagonal entry is taken as constrained.
        tolerance: With none, a solve meets 1e-5 and also the KSP's own rtol and atol, or else a
            convergence test that the KSP was given. With one, it meets that alone.
        model: As for `Surrogate`.
        device: Where the network runs and, on one rank, the solves. By default they stay on the
            CPU, which is faster for one vector at a time, and the network takes a GPU only if
            torch is loaded already.

    Returns:
        A handle for statistics and for undoing this, which need not be kept.

    Raises:
        ValueError: If the matrix is not square, or its entries cannot be read or are not finite.
            The KSP is then as it was.
    """
    if not isinstance(ksp, PETSc.KSP):
        hint = "; pass its .solver" if hasattr(ksp, "solver") else ""
        hint = "; pass its .getKSP()" if isinstance(ksp, PETSc.SNES) else hint
        raise TypeError(f"ksp must be a PETSc.KSP, not a {type(ksp).__name__}{hint}")
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace, not a {type(V).__name__}")
    with raise_together(V.mesh.comm):
        for number, bc in enumerate([bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ()):
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs[{number}] must be a DirichletBC, not a {type(bc).__name__}")
        if tolerance is not None:
            check_fraction("tolerance", tolerance)
        choices = Choices(V, model, _torch_device(device))
    choices.check()
    context = _AttachedPC(choices, tolerance)
    if all(each.getType() is not None for each in ksp.getOperators()):
        context.matrix.update_unless_empty(_matrix_of(ksp))
    return Attachment(ksp, context)


class Attachment:
    """What `attach` returns: statistics, and the way back."""

    def __init__(self, ksp: PETSc.KSP, context: "_AttachedPC") -> None:
        self._ksp, self._context = ksp, context
        earlier = _context_of(ksp.getPC())
        context.replaced = (
            earlier.replaced
            if isinstance(earlier, _AttachedPC)
            else (ksp.getType(), _context_of(ksp), ksp.getPC())
        )
        # The user's PC is kept aside whole, and is not set up while it is not used.
        _swap_preconditioner(ksp, PETSc.PC().createPython(context, ksp.comm))
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(context.sequence)

    def __repr__(self) -> str:
        return f"<Attachment: {self.solves} solves in {self.iterations} steps; {self.method}>"

    @property
    def solves(self) -> int:
        """The solves so far."""
        return self._context.solves

    @property
    def iterations(self) -> int:
        """The Krylov steps that they took together."""
        return self._context.iterations

    @property
    def method(self) -> str:
        """What made the last answer: which basis, or which classical solver and why."""
        return self._context.method

    def detach(self) -> None:
        """Give the KSP back its type and its preconditioner. Collective."""
        ksp, (kind, context, preconditioner) = self._ksp, self._context.replaced
        # A LinearProblem destroys its KSP when it is freed.
        if not ksp.handle or _context_of(ksp.getPC()) is not self._context:
            return
        ksp.setType(kind or PETSc.KSP.Type.GMRES)
        if context is not None:
            ksp.setPythonContext(context)
        _swap_preconditioner(ksp, preconditioner)


class _AttachedPC(PC):
    """The PC of an attached KSP. It takes in the matrix for each solve, and keeps the statistics.

    If the KSP's own matrix stores no entries, it hands the solves to PETSc's GMRES.
    """

    replaced: tuple[str | None, object, PETSc.PC]

    def __init__(self, choices: Choices, tolerance: float | None) -> None:
        super().__init__()
        self.matrix = self._matrix = FollowedMatrix(choices, smallest=0)
        self.sequence = SequenceMethod(self.matrix, tolerance, self._held)
        self.solves, self.iterations, self.method = 0, 0, "nothing yet"
        self._tolerance, self._uses_gmres = tolerance, False

    def setFromOptions(self, pc: PETSc.PC) -> None:
        pass

    def setUp(self, pc: PETSc.PC) -> None:
        # PETSc calls this neither for a reused PC nor for a change in Amat, so `_prepare` works.
        try:
            check_matrix(_matrix_of(pc))
        except ValueError as refusal:
            warn_of_accuracy(f"the solve failed: {refusal}")
            raise

    def _prepare(self, ksp: PETSc.KSP) -> None:
        self._fault = self.sequence.failure = None
        try:
            self.matrix.update(A := _matrix_of(ksp))
        except ValueError as fault:
            is_nan, self._fault = isinstance(fault, NotFinite), str(fault)
            reason = Reason.DIVERGED_NANORINF if is_nan else Reason.DIVERGED_PCSETUP_FAILED
            self.sequence.failure = reason, self._fault
            return
        if ksp.getType() != ("gmres" if self._uses_gmres else "python"):
            return
        self._uses_gmres = ksp.getOperators()[0] != A
        set_type(ksp, *(("gmres", None) if self._uses_gmres else ("python", self.sequence)))
        if self._uses_gmres:
            self._own_rtol = ksp.rtol
            ksp.rtol = self._tolerance or min(ksp.rtol, PETSC_ENTRIES.tolerance)

    def _conclude(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        sequence = self.sequence
        self.solves, self.iterations = self.solves + 1, self.iterations + ksp.getIterationNumber()
        if _context_of(ksp) is not sequence:
            self.method = self.matrix.method
            return super()._conclude(ksp, b, x)
        self.method = sequence.method or self.method
        warn_if_failed(ksp, sequence.failure and sequence.failure[1], self.method)
        if sequence.caveat:
            warn_of_accuracy(sequence.caveat)

    def _describe(self) -> list[str]:
        if self._uses_gmres:
            rule = "GMRES takes the steps, because the KSP's own matrix stores no entries"
        elif self._tolerance is None:
            rule = f"tolerance {PETSC_ENTRIES.tolerance:g}, and the KSP's own convergence test"
        else:
            rule = f"tolerance {self._tolerance:g}; the KSP's rtol and atol are not used"
        return [*self.matrix.describe(), rule, f"{self.solves} solves in {self.iterations} steps"]


def _matrix_of(owner: PETSc.KSP | PETSc.PC) -> PETSc.Mat:
    """The matrix to be solved with, if it stores its entries, or else the preconditioning one."""
    A, P = owner.getOperators()
    return A if has_entries(A) else P


def _context_of(thing: PETSc.KSP | PETSc.PC) -> object:
    return thing.getPythonContext() if thing.getType() == "python" else None


def _swap_preconditioner(ksp: PETSc.KSP, pc: PETSc.PC) -> None:
    # It is the PC that holds a KSP's matrices.
    pc.setOperators(*ksp.getOperators())
    ksp.setPC(pc)


def _torch_device(name: Any) -> Any:
    if name is None:
        return None
    from npsolver_fenics.nn.devices import choose_device

    return choose_device(name)
