"""`attach`: the method as the type of a user's own KSP."""

import threading
from collections.abc import Sequence
from os import PathLike

import numpy as np
import torch
from dolfinx import fem
from petsc4py import PETSc
from torch import nn

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.lifetimes import free_dropped
from npsolver_fenics._support.threads import within_thread_count
from npsolver_fenics.adapters.matrix import UserMatrix
from npsolver_fenics.linalg.bridge import read_only_view, writable_view
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.backend import Block, Map
from npsolver_fenics.multilevel.hierarchy import Hierarchy
from npsolver_fenics.multilevel.history import History
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.multilevel.solver import MOST_STEPS, Solution, Solver
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.nn.galerkin import GalerkinModel
from npsolver_fenics.surrogate import arguments
from npsolver_fenics.surrogate.coarse_space import CoarseSpace, usual_modes
from npsolver_fenics.surrogate.compiling import announce_compilation
from npsolver_fenics.surrogate.placement import backend_for
from npsolver_fenics.surrogate.screening import warn

_Reason = PETSc.KSP.ConvergedReason


def attach(
    ksp: PETSc.KSP,
    V: fem.FunctionSpace,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    tolerance: float = 1e-5,
    model: str | PathLike[str] | nn.Module | None = None,
    device: str | torch.device | None = None,
) -> "Attachment":
    """Make each later ``ksp.solve(b, x)`` take Krylov steps on the learned basis. Collective.

    A solve starts from the best multiple of the last answer and cuts the error of that start by
    `tolerance`, in the energy norm, so errors do not add up over a time loop. The KSP follows
    changes to its matrix, and reports its steps and converged reason as any other does. Its own
    rtol and atol are not used; its limit on iterations is.

    Args:
        ksp: Of any type, with an AIJ matrix that it has now or gets later.
        V: The matrix's space: scalar Lagrange elements of degree up to 4, continuous or not.
        bcs: The Dirichlet conditions that the matrix is assembled with.
        model, device: As for `Surrogate`. On one rank the solves run on `device` too.

    Returns:
        A handle for statistics and for undoing this, which need not be kept.

    Raises:
        ValueError: If the matrix does not match `V` or `bcs`, or cannot be served. The KSP is then
            as it was. A matrix that comes later is refused by the solve that meets it.
    """
    if not isinstance(ksp, PETSc.KSP):
        hint = "; pass its .solver" if hasattr(ksp, "solver") else ""
        hint = "; pass its .getKSP()" if isinstance(ksp, PETSc.SNES) else hint
        raise TypeError(f"ksp must be a PETSc.KSP, not a {type(ksp).__name__}{hint}")
    announce_compilation()
    matrix = UserMatrix(V, [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ()))
    with raise_together(matrix.comm):
        arguments.check_tolerance(tolerance)
        device = choose_device(device)
        network = arguments.network_of(model, matrix.geometry.dimension).to(device)
        if not isinstance(network, GalerkinModel):
            raise ValueError("attach needs general weights, not a direct model")
    context = _Context(matrix, None if arguments.is_control(model) else network, device, tolerance)
    if (A := ksp.getOperators()[0]).getType() is not None:
        matrix.check_shape(A)
        # A LinearProblem's matrix may be all zero until its first solve.
        if A.assembled and A.norm(PETSc.NormType.INFINITY) != 0:
            context.set_up(A)
    return Attachment(ksp, context)


class Attachment:
    """What `attach` returns: statistics, and the way back."""

    def __init__(self, ksp: PETSc.KSP, context: "_Context") -> None:
        self._ksp, self._context = ksp, context
        earlier = ksp.getPythonContext() if ksp.getType() == PETSc.KSP.Type.PYTHON else None
        context.replaced = (
            earlier.replaced
            if isinstance(earlier, _Context)
            else (ksp.getType(), earlier, ksp.getPC())
        )
        # The user's PC is kept aside whole, and is not set up while it is not used.
        _swap_preconditioner(ksp, PETSc.PC().createPython(_SetUp(context), ksp.comm))
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(context)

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
        """What made the last answer: the learned basis, or a classical solver that took over."""
        return self._context.method

    def detach(self) -> None:
        """Give the KSP back its type and its preconditioner. Collective."""
        ksp, (kind, context, preconditioner) = self._ksp, self._context.replaced
        # A LinearProblem destroys its KSP when it is freed.
        if not ksp.handle or ksp.getType() != PETSc.KSP.Type.PYTHON:
            return
        if ksp.getPythonContext() is not self._context:
            return
        ksp.setType(kind or PETSc.KSP.Type.GMRES)
        if context is not None:
            ksp.setPythonContext(context)
        _swap_preconditioner(ksp, preconditioner)


def _swap_preconditioner(ksp: PETSc.KSP, pc: PETSc.PC) -> None:
    # It is the PC that holds a KSP's matrices.
    pc.setOperators(*ksp.getOperators())
    ksp.setPC(pc)


class _SetUp:
    """The KSP's PC, which only takes in each new matrix.

    A refusal raised here comes before PETSc locks b; raised in the solve, it would leave b locked.
    """

    def __init__(self, context: "_Context") -> None:
        self._context = context

    def setUp(self, pc: PETSc.PC) -> None:
        try:
            self._context.follow(pc.getOperators()[0])
        except ValueError as refusal:
            # PETSc's own error says only "error code 101", and C++ callers drop its cause.
            warn(f"the attached solve failed: {refusal}")
            raise

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        raise RuntimeError(
            "the KSP's type was changed after attach, by setType or by a ksp_type option: "
            "call attach after setType and setFromOptions"
        )

    applyTranspose = apply


class _Context:
    """The methods of a KSP of type ``python``."""

    replaced: tuple[str | None, object, PETSc.PC]
    _hierarchy: Hierarchy

    def __init__(
        self,
        matrix: UserMatrix,
        model: GalerkinModel | None,
        device: torch.device,
        tolerance: float,
    ) -> None:
        self._matrix, self._model, self._device, self._tolerance = matrix, model, device, tolerance
        self._pattern: LocalRows | None = None
        self._coarse: CoarseSpace | None = None
        self._lifting: tuple[LocalRows, Map] | None = None
        self._lock, self._largest_load = threading.RLock(), 0.0
        self.solves, self.iterations, self.method = 0, 0, "nothing yet"

    def follow(self, A: PETSc.Mat) -> bool:
        """Take in the matrix, unless it is NaN or infinite."""
        matrix = self._matrix
        try:
            matrix.update(A)
        except ValueError:
            if not matrix.is_readable(A) or np.isfinite(A.norm(PETSc.NormType.FROBENIUS)):
                raise
            return False
        assert matrix.equations is not None
        if matrix.pattern is not self._pattern:
            backend = backend_for(matrix.pattern, matrix.geometry, self._device)
            self._pattern, self._lifting = matrix.pattern, None
            self._hierarchy, self._history = Hierarchy(backend, self._basis), History()
        self._hierarchy.follow(matrix.equations)
        return True

    def set_up(self, A: PETSc.Mat) -> None:
        if not self.follow(A):
            raise ValueError("the KSP's matrix is NaN or infinite")
        self._hierarchy.current()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        with self._lock:
            A, self.solves = ksp.getOperators()[0], self.solves + 1
            free_dropped(self._matrix.comm)
            try:
                finite = self.follow(A)
            except ValueError as refusal:  # A KSP that reuses its PC has not called `_SetUp`.
                return self._fail(ksp, x, _Reason.DIVERGED_PCSETUP_FAILED, str(refusal))
            if not finite:
                return self._fail(
                    ksp, x, _Reason.DIVERGED_NANORINF, "the matrix is NaN or infinite"
                )
            solver = self._hierarchy.current()
            backend = solver.space.backend
            load = backend.from_rows(read_only_view(b)[None], 1)
            if not np.isfinite(size := b.norm(PETSc.NormType.N1)):
                return self._fail(ksp, x, _Reason.DIVERGED_NANORINF, "b is NaN or infinite")
            self._largest_load = max(self._largest_load, size)
            if solver.space.singular and not self._has_solution(A, solver, load):
                return self._fail(
                    ksp, x, _Reason.DIVERGED_BREAKDOWN,
                    "the matrix is singular and b does not sum to zero, so there is no solution; "
                    "set the matrix's null space to have that sum taken out",
                )  # fmt: skip
            if self._history.last is None and ksp.getInitialGuessNonzero():
                self._history.start_from(
                    solver.space, backend.from_rows(read_only_view(x)[None], 1)
                )
            solution = self._solve(solver, load, min(ksp.max_it, MOST_STEPS), transposed)
            with writable_view(x) as row:
                backend.to_rows(solution.x, row[None])
            self._report(
                ksp, solution, np.sqrt(backend.dot(solution.residual, solution.residual)[0])
            )

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(ksp, b, x, transposed=True)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            modes = (
                "no basis" if self._coarse is None else f"{self._coarse.prolongator.modes} modes"
            )
            viewer.printfASCII(f"  npsolver: {modes}, tolerance {self._tolerance:g}\n")
            viewer.printfASCII("  starts from earlier answers; rtol and atol below are not used\n")
            viewer.printfASCII(
                f"  {self.solves} solves in {self.iterations} steps: {self.method}\n"
            )

    def _solve(self, solver: Solver, b: Block, most_steps: int, transposed: bool) -> Solution:
        backend, rows, scale = solver.space.backend, solver.space.constrained, solver.A.scale
        # A matrix may keep its entries in the columns of constrained unknowns.
        lifting = self._matrix.lifting
        if lifting is not None and (self._lifting is None or self._lifting[0] is not lifting):
            self._lifting = lifting, backend.map(lifting)
        columns = None if lifting is None or self._lifting is None else self._lifting[1]
        if transposed:
            solution = solver.solve(b, self._tolerance, transposed=True, most_steps=most_steps)
            if columns is not None:
                back = torch.as_tensor(columns.apply_transposed(solution.x)).T
                solution.x[rows] -= (backend.from_rows(back, 1) * scale)[rows]
            return solution
        if columns is not None:
            b = backend.axpy(b, -1.0, columns.apply(backend.plain(b * scale)))
        return self._history.solve(solver, b, self._tolerance, most_steps)

    def _has_solution(self, A: PETSc.Mat, solver: Solver, b: Block) -> bool:
        if A.getNullSpace().handle or A.getTransposeNullSpace().handle:
            return True
        space = solver.space
        tolerated = 0.01 * space.sums(abs(b)) + 1e-9 * self._largest_load
        return not (np.abs(space.sums(b)) > tolerated)[space.equations.singular].any()

    def _report(self, ksp: PETSc.KSP, solution: Solution, residual: float) -> None:
        self.iterations, self.method = self.iterations + solution.steps, solution.method
        ksp.setIterationNumber(solution.steps)
        # PETSc refuses NaN here.
        ksp.setResidualNorm(np.inf if np.isnan(residual) else residual)
        ksp.logConvergenceHistory(residual)
        ksp.monitor(solution.steps, residual)
        if solution.converged[0]:
            return ksp.setConvergedReason(_Reason.CONVERGED_RTOL)
        finite = np.isfinite(residual)
        ksp.setConvergedReason(_Reason.DIVERGED_MAX_IT if finite else _Reason.DIVERGED_NANORINF)
        message = f"the attached solve did not converge in {solution.steps} steps"
        try:
            self._matrix.check_convection()
        except ValueError as cause:
            return warn(f"{message}: {cause}")
        warn(f"{message} ({solution.method})")

    def _fail(self, ksp: PETSc.KSP, x: PETSc.Vec, reason: int, cause: str) -> None:
        # As PETSc does, so that a script that ignores the reason cannot go on with an old field.
        x.set(np.inf)
        ksp.setIterationNumber(0)
        ksp.setConvergedReason(reason)
        warn(f"the attached solve failed: {cause}")

    def _basis(self) -> tuple[Prolongator, int]:
        if self._coarse is None:
            geometry, A = self._matrix.geometry, self._hierarchy.A.rows()
            modes = usual_modes(A.width, geometry.dimension, "cycles")
            with within_thread_count():
                self._coarse = CoarseSpace.of(geometry, A, modes, self._model)
        return self._coarse.for_cycles()
