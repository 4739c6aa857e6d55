"""One part of the training family, on which a pass and a cycle can be differentiated.

Only the network runs in torch. The rest is sparse and in double precision, which a contrast of a
million needs, and each of its three steps states its own derivative.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor, nn

from npsolver_fenics.basis.algebraic import smoothed_aggregates
from npsolver_fenics.basis.materials import Correction
from npsolver_fenics.kernels import corrections
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.smoother import Steps, chebyshev_weights, closing_weights
from npsolver_fenics.training.general.composites import Part
from npsolver_fenics.training.general.problems import random_fields
from npsolver_fenics.training.general.shapes import Random

_POWER_STEPS = 3


class _Stated(torch.autograd.Function):
    """A value that was computed from x outside torch, with the transpose of its derivative."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, value: np.ndarray, pull_back: Callable[[np.ndarray], np.ndarray]
    ) -> Tensor:
        context.pull_back, context.kind = pull_back, (x.device, x.dtype)
        return torch.from_numpy(value)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return torch.from_numpy(context.pull_back(gradient.numpy())).to(*context.kind), None, None


class Galerkin:
    """The Galerkin solve Φ (ΦᵀAΦ)⁻¹ Φᵀ, for a basis with these values on a pattern."""

    def __init__(self, A: sparse.csr_array, pattern: sparse.csr_array, values: Tensor) -> None:
        self._A, self._values = A, values
        entries = values.detach().numpy(), pattern.indices, pattern.indptr
        self._basis = sparse.csr_array(entries, pattern.shape)
        self._restriction = self._basis.T.tocsr()
        coarse = self._restriction @ (A @ self._basis)
        coarse.setdiag(coarse.diagonal() * (1 + 1e-13) + 1e-200)
        self._factors = splu(coarse.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        return self._basis @ self._amplitudes(loads)

    def differentiable(self, loads: np.ndarray) -> Tensor:
        """The solutions for (n, c) loads, as a function of the basis's values."""
        A, basis, amplitudes = self._A, self._basis, self._amplitudes(loads)
        solutions = basis @ amplitudes

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            adjoint = self._amplitudes(gradient)
            left = np.c_[gradient - A @ (basis @ adjoint), loads - A @ solutions]
            right = np.c_[amplitudes, adjoint]
            return corrections.on_pattern(*unsigned(basis), left, np.ascontiguousarray(right))

        return _Stated.apply(self._values, solutions, pull_back)

    def _amplitudes(self, loads: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._restriction @ loads)


class MaterialsCase:
    """A part, its algebraic basis, and the network's input for it.

    Attributes:
        A: The matrix for PETSc.
        algebraic, formula: The two bases that need no training.
    """

    def __init__(self, part: Part) -> None:
        self._matrix, self._points, self._volumes = part
        rows = LocalRows(MPI.COMM_SELF, self._matrix, len(self._points))
        smoothed = smoothed_aggregates(rows)
        correction = Correction(smoothed, rows, self._points)
        correction.prepare()
        self.A, self.algebraic, self.formula = rows.petsc(), smoothed.weights, correction.formula
        self._candidates, self._features = correction.describe(np.arange(rows.size))
        self._at_wall, self._sizes = correction.at_wall, smoothed.sizes[:, None]
        self._sweeps, self._scaled = smoothed.sweeps, (self._matrix / self._sizes).tocsr()
        links = rows.entry_rows(), self._matrix.indices
        lengths = np.linalg.norm(self._points[links[0]] - self._points[links[1]], axis=1)
        self._spacing = 5 * float(np.median(lengths))

    def galerkin(self, basis: nn.Module | sparse.csr_array) -> Galerkin:
        """The coarse solve in a given basis, or in the one that a model makes."""
        if not isinstance(basis, nn.Module):
            return Galerkin(self._matrix, basis, torch.from_numpy(basis.data))
        device, starts = next(basis.parameters()).device, unsigned(self.formula)[0]
        amounts = basis(*(torch.from_numpy(x).to(device) for x in (self._features, self._at_wall)))
        values = self.formula.data.copy()
        corrections.add_candidates(starts, self._candidates, amounts.detach().cpu().numpy(), values)
        values = _Stated.apply(
            amounts, values, lambda g: corrections.along_candidates(starts, self._candidates, g)
        )
        return Galerkin(self._matrix, self.formula, values)

    def draw(self, rng: Random, count: int) -> np.ndarray:
        """Random (n, count) loads from sources. The last may come from values at the walls."""
        fields = random_fields(rng, self._points, count, self._spacing).T
        loads, volumes = self._volumes[:, None] * fields, self._volumes
        leaks = self._matrix.sum(axis=1) * (volumes > 0)
        leaks *= leaks > 1e-5 * self._sizes[:, 0]
        if not leaks.any():
            loads -= np.outer(volumes / volumes.sum(), loads.sum(axis=0))
        elif rng.random() < 0.5:
            (values,) = random_fields(rng, self._points, 1, 2 * self._spacing)
            loads[:, -1] = leaks * (values - 0.9 * np.average(values, weights=leaks))
        return loads

    def predict(self, galerkin: Galerkin, loads: np.ndarray, steps: int) -> Tensor:
        """The (count, n) answers of one pass: smoothing, the coarse solve, and `steps` more."""
        start = self._smoothed(np.zeros_like(loads), chebyshev_weights(self._sweeps), loads)
        coarse = torch.from_numpy(start) + galerkin.differentiable(loads - self._matrix @ start)
        closing = closing_weights(steps)
        smoothed = _Stated.apply(
            coarse,
            self._smoothed(coarse.detach().numpy(), closing, loads),
            lambda gradient: self._sizes * self._smoothed(gradient / self._sizes, closing),
        )
        return smoothed.T

    def contraction(self, galerkin: Galerkin, rng: Random, count: int, steps: int) -> Tensor:
        """(count,) factors by which the symmetric cycle shrinks the errors that it shrinks least.

        They come from power iteration on A e = 0, which needs no solution.
        """
        A, errors = self._matrix, rng.standard_normal((len(self._sizes), count))
        smoothing = chebyshev_weights(steps)
        errors = self._smoothed(errors / np.sqrt(self._sizes), smoothing)
        for _ in range(_POWER_STEPS):
            before = self._smoothed(errors - galerkin(A @ errors), smoothing)
            before /= np.abs(before).max(axis=0) + 1e-300
            errors = self._smoothed(before, smoothing)
        # The cycle's Rayleigh quotient is the energy that its first half leaves.
        residuals = A @ errors
        left = torch.from_numpy(errors) - galerkin.differentiable(residuals)
        energies = torch.from_numpy((before * (A @ before)).sum(axis=0))
        return (left * torch.from_numpy(residuals)).sum(0) / energies.clamp(min=1e-300)

    def solutions(self, loads: np.ndarray) -> Tensor:
        """(count, n) direct solves, to assess a model with. Training never calls this."""
        return torch.from_numpy(splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", 0).solve(loads).T)

    def distance(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """(count,) distances in the volume-weighted norm, relative to the targets' spread."""
        weights = torch.from_numpy(self._volumes / self._volumes.sum())
        spreads = (targets - (targets @ weights)[:, None]).square() @ weights
        return ((predictions - targets).square() @ weights / (spreads + 1e-200) + 1e-12).sqrt()

    def _smoothed(self, x: np.ndarray, steps: Steps, loads: np.ndarray | None = None) -> np.ndarray:
        before, scaled = x, 0.0 if loads is None else loads / self._sizes
        for momentum, weight in steps:
            before, x = x, x + momentum * (x - before) + weight * (scaled - self._scaled @ x)
        return x
