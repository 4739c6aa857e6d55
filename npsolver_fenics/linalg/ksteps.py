"""The target generator of iterative physics supervision."""

import math
from typing import Any, Self

import torch
from petsc4py import PETSc
from torch import Tensor

from npsolver_fenics.linalg.bridge import PETSC_DTYPE, to_petsc

_EPSILON = torch.finfo(PETSC_DTYPE).eps
_FREE_NORMS = {"cg": PETSc.KSP.NormType.NATURAL, "minres": PETSc.KSP.NormType.PRECONDITIONED}
_Reason = PETSc.KSP.ConvergedReason


class KStepSolver:
    """F_K: exactly ``steps`` steps of PETSc's CG or MINRES with Jacobi, from a given start.

    ``A`` is symmetric with a positive diagonal; for CG it is also positive semi-definite. If it is
    singular the loads must be consistent. Only an iterate that is exact to rounding stops the steps
    early. Construction, `targets` and `destroy` are collective on the matrix's communicator.
    """

    def __init__(self, A: PETSc.Mat, steps: int, method: str = "cg") -> None:
        if method not in _FREE_NORMS:
            raise ValueError(f"method must be 'cg' or 'minres', not {method!r}")
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}")
        self._size = A.getLocalSize()[0]
        self._on_gpu = "cuda" in A.getVecType()
        self.ksp: Any = PETSc.KSP().create(A.comm)
        self.ksp.setOperators(A)
        self.ksp.setType(method)
        self.ksp.getPC().setType("jacobi")
        # Steps taken once only rounding is left would drift, or divide zero by zero.
        self.ksp.setTolerances(rtol=1e4 * _EPSILON, atol=0, divtol=math.inf, max_it=steps)
        self.ksp.setNormType(_FREE_NORMS[method])  # type: ignore[arg-type]
        self.ksp.setInitialGuessNonzero(True)

    def targets(self, predictions: Tensor, loads: Tensor) -> Tensor:
        """F_K of each row of ``predictions`` (batch, n), for A u = that row of ``loads``.

        The result carries no gradient, and has the type and device of ``predictions``. The steps
        run in PETSc's precision, on the GPU only if the matrix is there. A row with an entry that
        is not finite gives a row of NaN.
        """
        if predictions.shape[1:] != (self._size,) or loads.shape != predictions.shape:
            raise ValueError(
                f"predictions and loads must both have the shape (batch, {self._size}), "
                f"not {tuple(predictions.shape)} and {tuple(loads.shape)}"
            )
        device = "cuda" if self._on_gpu else "cpu"
        iterates = predictions.detach().to(device, PETSC_DTYPE, copy=True).contiguous()
        loads = loads.detach().to(device, PETSC_DTYPE).contiguous()
        for iterate, load in zip(iterates, loads, strict=True):
            x, b = to_petsc(iterate, self.ksp.comm), to_petsc(load, self.ksp.comm)
            try:
                self.ksp.solve(b, x)
                reason = self.ksp.getConvergedReason()
                if reason == _Reason.DIVERGED_NANORINF:
                    x.set(torch.nan)
                elif reason < 0 and reason != _Reason.DIVERGED_MAX_IT:
                    self._require_solved(x, b)
            finally:
                x.destroy()
                b.destroy()
        if self._on_gpu:
            torch.cuda.synchronize()
        return iterates.to(predictions)

    def destroy(self) -> None:
        """Free the KSP. The matrix stays the caller's."""
        self.ksp.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def _require_solved(self, x: Any, b: Any) -> None:
        """A breakdown is harmless if, and only if, nothing but rounding was left to correct."""
        A, residual = self.ksp.getOperators()[0], b.duplicate()
        A.mult(x, residual)
        residual.axpy(-1, b)
        left = residual.norm()
        residual.destroy()
        if left > _EPSILON**0.5 * (b.norm() + A.norm(PETSc.NormType.INFINITY) * x.norm()):
            raise ValueError(
                f"{self.ksp.getType()} broke down (reason {self.ksp.getConvergedReason()}): "
                "the matrix needs a positive diagonal, and method='minres' if it is indefinite"
            )
