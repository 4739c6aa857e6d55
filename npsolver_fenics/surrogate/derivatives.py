"""The one rule by which torch differentiates and vectorises everything that the surrogate computes.

An `Operation` states its derivatives in terms of other operations. Torch can therefore
differentiate those again, to any order and in either mode, although the values come from code
that it cannot see into.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from math import prod
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

type Rows = Callable[..., Tensor]
_TRACING = torch._C._TorchDispatchModeKey.PROXY


class Operation(ABC):
    """A function from tensors, any of which may be None, to one tensor.

    It acts along the last dimension, and the leading dimensions broadcast.
    """

    def __call__(self, *inputs: Tensor | None) -> Tensor:
        if torch.jit.is_tracing() or torch._C._get_dispatch_mode(_TRACING) is not None:
            # The trace would hold this call's result as a constant.
            raise RuntimeError(
                "a Surrogate cannot be traced, as torch.func.linearize and torch.jit.trace do, "
                "because its solves are not torch operations: use torch.func.jvp, or torch.compile"
            )
        if not any(
            x is not None and torch._C._functorch.is_legacy_batchedtensor(x) for x in inputs
        ):
            return _Rule.apply(self, *inputs)
        # `jacobian(vectorize=True)` uses torch's older vmap, which does not ask `_Rule.vmap`.
        torch._C._vmapmode_increment_nesting()
        level = torch._C._vmapmode_decrement_nesting()
        opened = [x if x is None else torch._remove_batch_dim(x, level, 1, 0) for x in inputs]
        result = _Rule.apply(self, *_batch_first(opened, [0] * len(inputs)))
        return torch._add_batch_dim(result, 0, level)

    @abstractmethod
    def evaluate(self, *inputs: Any) -> Tensor:
        """The value for ordinary, detached tensors."""

    def needs(self, inputs: Sequence[Any], output: Tensor) -> Sequence[Tensor | None]:
        """The tensors that the derivatives depend on, which they get as `saved`."""
        return ()

    @abstractmethod
    def tangent(self, saved: Sequence[Any], *changes: Any) -> Tensor:
        """The change of the value for these changes of the inputs, of which None means zero."""

    @abstractmethod
    def gradients(
        self, saved: Sequence[Any], y: Tensor, shapes: Sequence[torch.Size | None]
    ) -> Sequence[Tensor | None]:
        """The gradient of y · value in each input that has a shape, before sums over broadcasts."""


class Linear(Operation):
    """A linear map of each row of its inputs.

    Args:
        forward: From a (count, ·) tensor or None for each input to the (count, ·) result.
        transposed: From (count, ·) rows and whether each input is wanted, to the wanted parts.
        affine: Replaces `forward` for the value itself. It may add a constant, and check the data.
    """

    def __init__(
        self,
        forward: Rows,
        transposed: Callable[[Tensor, list[bool]], list[Tensor]],
        affine: Rows | None = None,
    ) -> None:
        self._forward, self._transposed, self._affine = forward, transposed, affine

    def evaluate(self, *inputs: Tensor | None) -> Tensor:
        shape = leading_shape(*inputs)
        rows = [x if x is None else flat(x.expand(*shape, x.shape[-1])) for x in inputs]
        result = (self._affine or self._forward)(*rows)
        return result.reshape(*shape, result.shape[1])

    def tangent(self, saved: Sequence[Any], *changes: Tensor | None) -> Tensor:
        return Linear(self._forward, self._transposed)(*changes)

    def gradients(
        self, saved: Sequence[Any], y: Tensor, shapes: Sequence[torch.Size | None]
    ) -> list[Tensor | None]:
        def joined(rows: Tensor) -> Tensor:
            parts = self._transposed(rows, [shape is not None for shape in shapes])
            return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

        def split(whole: Tensor) -> list[Tensor | None]:
            widths = [shape[-1] for shape in shapes if shape is not None]
            parts = iter(whole.split(widths, -1) if len(widths) > 1 else [whole])
            return [None if shape is None else next(parts) for shape in shapes]

        return split(linear(joined, lambda whole: self._forward(*split(whole)), y))


def linear(forward: Rows, transposed: Rows, x: Tensor) -> Tensor:
    """A linear map of the rows of x, given it and its transpose as functions of (count, ·) rows."""
    return Linear(forward, lambda y, _: [transposed(y)])(x)


def without_derivative(function: Rows, *inputs: Tensor | None) -> Tensor:
    """`function` of detached inputs whose leading dimensions broadcast, also under `vmap`."""
    return _Constant(function)(*(x if x is None else x.detach() for x in inputs))


def plainly[T](function: Callable[..., T], *inputs: Tensor | None) -> T:
    """`function` of (count, ·) inputs, run outside torch's transforms, modes and default device.

    Whatever the surrogate keeps is made this way, so that no call limits what a later one can do.
    """
    if not (inputs or torch._C._are_functorch_transforms_active()):
        return _plainly(function, inputs)
    results, empty = [], torch.empty(0, device="cpu")

    def record(nothing: Tensor, *rows: Tensor | None) -> Tensor:
        results.append(function(*rows))
        return nothing

    # Torch leaves its transforms to evaluate an operation. This one has an empty result.
    with torch.no_grad():
        Linear(
            lambda *rows: flat(next(x for x in rows if x is not None))[:, :0], lambda *_: [], record
        )(empty, *inputs)
    return results[0]


def uncompiled[T](function: Callable[..., T]) -> Callable[..., T]:
    """`function`, hidden from `torch.compile`. Loading the compiler would take seconds."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


def is_differentiated(x: Tensor) -> bool:
    """Whether a derivative in x may be taken, in either mode."""
    return (
        torch._C._are_functorch_transforms_active()
        or (x.requires_grad and torch.is_grad_enabled())
        or forward_ad.unpack_dual(x).tangent is not None
    )


def leading_shape(*tensors: Tensor | None) -> tuple[int, ...]:
    """What all dimensions but the last broadcast to."""
    # torch.broadcast_shapes would load SymPy.
    return np.broadcast_shapes(*(x.shape[:-1] for x in tensors if x is not None))


def flat(x: Tensor) -> Tensor:
    """(rows, width), also for the width of zero that a rank without cells has."""
    return x.reshape(prod(x.shape[:-1]), x.shape[-1])


class _Constant(Operation):
    def __init__(self, function: Rows) -> None:
        self._function = function

    def evaluate(self, *inputs: Tensor | None) -> Tensor:
        return self._function(*inputs)

    def tangent(self, *_: Any, **__: Any) -> NoReturn:
        raise RuntimeError("an operation on detached tensors has no derivative")

    gradients = tangent


class _Rule(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *inputs: Tensor | None) -> Tensor:
        # Torch would refuse in-place changes to a result that is a view.
        return uncompiled(_plainly)(operation.evaluate, inputs).detach()

    @staticmethod
    def setup_context(context: Any, arguments: tuple[Any, ...], output: Tensor) -> None:
        context.operation, *inputs = arguments
        context.shapes = [x if x is None else x.shape for x in inputs]
        context.result = output.shape, output.dtype
        context.set_materialize_grads(False)
        context.save_for_backward(*(saved := context.operation.needs(inputs, output)))
        context.save_for_forward(*saved)

    @staticmethod
    def backward(context: Any, y: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted = zip(context.shapes, context.needs_input_grad[1:], strict=True)
        shapes = [shape if needed else None for shape, needed in wanted]
        if y is None:
            return None, *(None for _ in shapes)
        found = uncompiled(context.operation.gradients)(context.saved_tensors, y, shapes)
        # Torch itself sums over the dimensions along which an input was broadcast.
        return None, *(
            None if shape is None else part.expand(np.broadcast_shapes(part.shape, shape))
            for part, shape in zip(found, shapes, strict=True)
        )

    @staticmethod
    def jvp(context: Any, _: None, *changes: Tensor | None) -> Tensor | None:
        if all(change is None for change in changes):
            return None
        # Torch switches forward mode off here, which would zero the tangents of an outer jvp.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [
                x if x is None else forward_ad.unpack_dual(x).primal for x in context.saved_tensors
            ]
            shape, dtype = context.result
            return context.operation.tangent(saved, *changes).to(dtype).expand(shape)

    @staticmethod
    def vmap(
        _: Any, dimensions: tuple[int | None, ...], operation: Operation, *inputs: Tensor | None
    ) -> tuple[Tensor, int]:
        return operation(*_batch_first(inputs, dimensions[1:])), 0


def _plainly[T](function: Callable[..., T], inputs: Sequence[Tensor | None]) -> T:
    on_host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), on_host:
        return function(*(x if x is None else x.detach() for x in inputs))


def _batch_first(
    inputs: Sequence[Tensor | None], dimensions: Sequence[int | None]
) -> list[Tensor | None]:
    """The inputs with their mapped dimension in front of all that broadcast."""
    pairs = list(zip(inputs, dimensions, strict=True))
    rank = max(x.ndim + (at is None) for x, at in pairs if x is not None)
    return [
        x if x is None or at is None else x.movedim(at, 0)[:, *[None] * (rank - x.ndim)]
        for x, at in pairs
    ]
