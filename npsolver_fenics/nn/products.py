"""Batched matrix products that are safe beside DOLFINx.

If numba is installed, ``import dolfinx.fem.petsc`` makes PETSc's BLAS global. A torch that is
imported later then sends ``bmm`` to that library's ``cblas_sgemm_batch``, and OpenBLAS's crashes on
small matrices on some processors. Users choose the order of their imports, so on the CPU this
package never calls ``bmm``, nor ``@`` or ``einsum`` on a batch: it calls `product`.
"""

from typing import Any

import torch
from torch import Tensor


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for (batch, m, k) and (batch, k, n). Differentiable."""
    return _OneByOne.apply(a, b) if a.is_cpu else torch.bmm(a, b)


class _OneByOne(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        result = a.new_empty(len(a), a.shape[1], b.shape[2])
        for left, right, out in zip(a, b, result, strict=True):
            torch.mm(left, right, out=out)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        a, b = ctx.saved_tensors
        return (
            _laid_out_like(a, gradient, b.mT) if ctx.needs_input_grad[0] else None,
            _laid_out_like(b, a.mT, gradient) if ctx.needs_input_grad[1] else None,
        )


def _laid_out_like(model: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """a @ b, transposed in memory if ``model`` is, which spares autograd a strided copy."""
    return product(b.mT, a.mT).mT if model.stride(1) == 1 else product(a, b)
