"""The back end of torch tensors, on one rank: for a GPU, and for training."""

import warnings
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.backend import Iterates, Rows, Sibling, bits_of, like, on_host
from npsolver_fenics.multilevel.parameters import ROUNDING, SELECTION, SIZES
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.multilevel.smoother import Steps

_FLOATS = {32: torch.float32, 64: torch.float64}
# Neighbouring modes can be nearly dependent, and training holds them in float32.
_TRAINING_RIDGE = 1e-7


class TensorBackend:
    """See `Backend`. Blocks are plain, and of any width."""

    on_host = False

    def __init__(self, pattern: LocalRows, device: torch.device | str) -> None:
        self.comm, self.pattern, self.device = pattern.comm, pattern, torch.device(device)
        self.graph = _Sparse(pattern.matrix, self.device)
        self.widest = max(SIZES.device_block // max(pattern.size, 1), 1)

    def operator(
        self, values: Rows, symmetric: bool, sibling: Sibling | None = None
    ) -> "TensorOperator":
        return TensorOperator(self, _tensor(values).to(self.device), symmetric)

    def map(self, matrix: LocalRows, plain: bool = False) -> "TensorMap":
        return TensorMap(matrix.matrix, self.device)

    def widths(self, count: int) -> list[int]:
        return [min(self.widest, count - first) for first in range(0, count, self.widest)]

    def suits_threads(self, width: int = 1) -> bool:
        return False

    def empty_rows(self, count: int, size: int, bits: int) -> Tensor:
        return torch.empty(count, size, dtype=_FLOATS[bits], device=self.device)

    def from_rows(self, rows: Rows, width: int, plain: bool = False) -> Tensor:
        return (
            _tensor(rows)
            .detach()
            .to(self.device)
            .T.expand(-1, width)
            .clone(memory_format=torch.contiguous_format)
        )

    def to_rows(self, x: Tensor, rows: Rows, plain: bool = False) -> None:
        _tensor(rows).copy_(x.T[: len(rows)])

    def column(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values[:, None].copy()).to(self.device)

    def to_host(self, x: Tensor) -> np.ndarray:
        return on_host(x[:, 0]).copy()

    def indices(self, mask: np.ndarray) -> Tensor:
        return torch.from_numpy(np.flatnonzero(mask)).to(self.device)

    def plain(self, x: Tensor) -> Tensor:
        return x

    def scaled(self, x: Tensor, a: np.ndarray | float, bits: int = 64) -> Tensor:
        return (x.double() * _factors(a, x)).to(_FLOATS[bits])

    def axpy(self, y: Tensor, a: np.ndarray | float, x: Tensor) -> Tensor:
        return y.add_((x * _factors(a, x)).to(y.dtype))

    def dot(self, x: Tensor, y: Tensor) -> np.ndarray:
        return on_host((x.double() * y.double()).sum(0))

    def squares(
        self, weights: Tensor, x: Tensor, y: Tensor | None = None, level: np.ndarray | float = 0.0
    ) -> np.ndarray:
        values = (x if y is None else x - y).double() - _factors(level, x)
        return on_host((weights * values * values).sum(0))

    def weighted_sums(self, weights: Tensor, x: Tensor) -> np.ndarray:
        return on_host((weights * x.double()).sum(0))

    def piece_sums(self, weights: Tensor, x: Tensor, pieces: Tensor, count: int) -> np.ndarray:
        terms = weights * x.double()
        if count == 1:
            return on_host(terms.sum(0, keepdim=True))
        return on_host(terms.new_zeros(count, x.shape[1]).index_add(0, pieces[:, 0], terms))

    def add_by_piece(self, x: Tensor, shape: Tensor, pieces: Tensor, amounts: np.ndarray) -> Tensor:
        return x.add_((shape * like(amounts, shape).index_select(0, pieces[:, 0])).to(x.dtype))

    @cached_property
    def entries(self) -> tuple[Tensor, Tensor]:
        """Where the diagonal lies among the values, and where each entry's mirror image does."""
        pattern = self.pattern
        diagonal = np.flatnonzero(pattern.matrix.indices == pattern.entry_rows())
        mirror = pattern.with_values(np.arange(pattern.matrix.nnz)).transposed_values()
        return torch.from_numpy(diagonal).to(self.device), torch.from_numpy(mirror).to(self.device)


class TensorOperator:
    """See `Operator`. Products are differentiable in the block."""

    sibling: Sibling | None = None

    def __init__(self, backend: TensorBackend, values: Tensor, symmetric: bool) -> None:
        self.backend, self.symmetric, self._values = backend, symmetric, {64: values}
        self._own = values[backend.entries[0]][:, None]
        self.diagonal = backend.graph.times(values.abs(), torch.ones_like(self._own))
        self.scale = torch.copysign(1 / (self.diagonal + (self.diagonal == 0)), self._own)
        self._corrections: dict[Prolongator, _Correction] = {}

    @property
    def transposed(self) -> "TensorOperator":
        return self if self.symmetric else self._transposed

    def rows(self) -> LocalRows:
        return self.backend.pattern.with_values(on_host(self._values[64]))

    def apply(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return _Product.apply(x, self.apply, self.transposed.apply)
        if bits_of(x) not in self._values:
            self._values[bits_of(x)] = self._values[64].to(x.dtype)
        return self.backend.graph.times(self._values[bits_of(x)], x)

    def residual(self, b: Tensor, x: Tensor) -> Tensor:
        return b - self.apply(x)

    def smooth(self, b: Tensor, x: Any, steps: Steps) -> Iterates:
        before, scale = None, self.scale.to(b.dtype)
        for momentum, weight in steps:
            after = weight * scale * (b if x is None else self.residual(b, x))
            if x is not None:
                after = x + after + momentum * (x if before is None else x - before)
            before, x = x, after
        return Iterates(x, before)

    def presmooth(self, b: Tensor, steps: Steps) -> tuple[Tensor | None, Tensor]:
        x = self.smooth(b, None, steps).x
        return x, b if x is None else self.residual(b, x)

    def coarse_correction(self, basis: Prolongator, exact: bool) -> "_Correction":
        if basis not in self._corrections:
            self._corrections[basis] = _Correction(self, basis)
        return self._corrections[basis]

    def link_squares(self, x: Tensor, weights: Tensor) -> tuple[np.ndarray, np.ndarray]:
        graph, values, sums = self.backend.graph, self._values[64], []
        for column in x.double().T:
            squares = (column[graph.rows] - column[graph.columns]).square()
            energy = -(weights[:, 0][graph.rows] * values * squares).sum() / 2
            sums.append(torch.stack([energy, (squares * (values != 0)).sum()]))
        energy, roughness = on_host(torch.stack(sums, 1))
        return energy, roughness

    def size_range(self, rows: Tensor) -> tuple[float, float]:
        sizes = self.diagonal * rows
        return torch.where(sizes > 0, sizes, np.inf).min().item(), sizes.max().item()

    def contrast(self, reference: "TensorOperator") -> float:
        """Here over the whole mesh, which is never less."""
        values, rows = reference._values[64], self.backend.graph.rows
        largest = torch.zeros_like(self._own[:, 0]).scatter_reduce(0, rows, -values, "amax")
        strong = (-values > SELECTION.strong * largest[rows]) | (
            (rows == self.backend.graph.columns) & (reference.diagonal > reference._own)[rows, 0]
        )
        ratios = (self._values[64] / values).abs()
        high, low = torch.where(strong, ratios, 0).max(), torch.where(strong, ratios, np.inf).min()
        return max((high / low).item(), 1.0)

    @cached_property
    def _transposed(self) -> "TensorOperator":
        other = TensorOperator(self.backend, self._values[64][self.backend.entries[1]], False)
        # With this one's D, its smoother is the transpose of this one's.
        other.diagonal, other.scale = self.diagonal, self.scale
        return other


class TensorMap:
    """See `Map`. Products are differentiable in the block."""

    def __init__(self, matrix: sparse.csr_array, device: torch.device) -> None:
        self._matrix, self._device = matrix, device
        self._parts: dict[bool, tuple[_Sparse, Tensor]] = {}

    def apply(self, x: Tensor, transposed: bool = False) -> Tensor:
        if x.requires_grad:
            maps = self.apply, self.apply_transposed
            return _Product.apply(x, *(maps[::-1] if transposed else maps))
        if transposed not in self._parts:
            matrix = self._matrix.T.tocsr() if transposed else self._matrix
            values = torch.from_numpy(matrix.data.copy()).to(self._device)
            self._parts[transposed] = _Sparse(matrix, self._device), values
        graph, values = self._parts[transposed]
        return graph.times(values.to(x.dtype), x)

    def apply_transposed(self, y: Tensor) -> Tensor:
        return self.apply(y, transposed=True)


class _Correction:
    """See `CoarseCorrection`. The Galerkin matrix is dense, and formed on the device."""

    def __init__(self, A: TensorOperator, basis: Prolongator) -> None:
        backend = A.backend
        if backend not in basis.packed:
            basis.packed[backend] = TensorMap(basis.rows(), backend.device)
        self._basis = prolong = basis.packed[backend]
        identity = torch.eye(basis.modes, dtype=torch.float64, device=backend.device)
        images = (A.apply(prolong.apply(part)) for part in identity.split(backend.widest, 1))
        galerkin = torch.cat([prolong.apply_transposed(image) for image in images], 1)
        diagonal = galerkin.diagonal()
        typical = diagonal.abs().max() + (diagonal.abs().max() == 0)
        galerkin = galerkin + torch.diag(ROUNDING.pivots[1] * diagonal + typical * (diagonal == 0))
        self._inverse = torch.linalg.inv_ex(galerkin)[0]
        self.definite = not torch.linalg.cholesky_ex(galerkin + galerkin.T)[1].item()

    def add(self, r: Tensor, x: Tensor | None, transposed: bool) -> Tensor:
        inverse = self._inverse.T if transposed else self._inverse
        amplitudes = inverse @ self._basis.apply_transposed(r).double()
        correction = self._basis.apply(amplitudes.to(r.dtype))
        return correction if x is None else x + correction

    def widened(self) -> Self:
        return self


class TrainableCorrection:
    """The `CoarseCorrection` for a symmetric A and a dense (n, m) Φ, differentiable in Φ."""

    definite = True

    def __init__(self, A: TensorOperator, basis: Tensor) -> None:
        self._A, self._basis, self._fixed = A, basis, basis.detach().double()
        galerkin = self._fixed.T @ A.apply(self._fixed)
        diagonal = galerkin.diagonal()
        added = _TRAINING_RIDGE * diagonal + 1e-10 * diagonal.mean()
        self._inverse = torch.linalg.inv_ex(galerkin + torch.diag(added))[0]

    def add(self, r: Tensor, x: Tensor | None, transposed: bool) -> Tensor:
        basis = self._basis
        first = basis @ (self._inverse @ (self._fixed.T @ r.detach().double())).to(r)
        # One more correction changes nothing but rounding, and carries the solve's derivative.
        loads = basis.T @ self._A.residual(r, first)
        correction = first + basis @ (self._inverse @ loads.double()).to(r)
        return correction if x is None else x + correction

    def widened(self) -> Self:
        return self


class _Sparse:
    """A CSR pattern on a device."""

    def __init__(self, matrix: sparse.csr_array, device: torch.device) -> None:
        self.starts, self.columns = (
            torch.from_numpy(part.astype(np.int32)).to(device)
            for part in (matrix.indptr, matrix.indices)
        )
        self._shape = matrix.shape

    @cached_property
    def rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.starts.diff().long(), output_size=len(self.columns))

    def times(self, values: Tensor, x: Tensor) -> Tensor:
        if len(values) == 0:
            return x.new_zeros(len(self.starts) - 1, x.shape[1])
        if x.shape[1] == 1 and x.device.type in ("cpu", "cuda"):
            # The product below gives each row and column a thread, and most would idle here.
            with warnings.catch_warnings(action="ignore"):  # torch calls its CSR tensors a beta.
                matrix = torch.sparse_csr_tensor(
                    self.starts, self.columns, values, self._shape, check_invariants=False,
                    device=x.device,
                )  # fmt: skip
            return torch.mv(matrix, x[:, 0].contiguous())[:, None]
        # This is the CSR product, on dense tensors, so new values need no new sparse tensor.
        return torch.nn.functional.embedding_bag(
            self.columns, x.contiguous(), self.starts,
            mode="sum", per_sample_weights=values, include_last_offset=True,
        )  # fmt: skip


class _Product(torch.autograd.Function):
    """A linear map whose transpose is at hand, so that torch need not form it at every step."""

    @staticmethod
    def forward(context: Any, x: Tensor, forward: Any, transposed: Any) -> Tensor:
        context.transposed = transposed
        return forward(x.detach())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.transposed(gradient), None, None


def _factors(a: np.ndarray | float, x: Tensor) -> Tensor | float:
    return _tensor(a.astype(float)).to(x.device) if isinstance(a, np.ndarray) else float(a)


def _tensor(values: Rows) -> Tensor:
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values
