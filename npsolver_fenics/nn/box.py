"""The empty box around a domain of the paper: a uniform grid whose Laplacian has known modes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from npsolver_fenics.nn.inputs import SIDE


class Box:
    """Fields (batch, fields, *shape) on a grid whose first axis spans `SIDE`, and their filters.

    ``held`` says for each axis whether its low and its high side have u = 0; the others are
    insulated. The modes are then products of sines and cosines, so a filter is a few small
    matrix products. ``like`` gives the type and the device.

    Attributes:
        eigenvalues: (*shape) those of the two-point Laplacian, for each mode.
    """

    def __init__(
        self, shape: Sequence[int], held: Sequence[tuple[bool, bool]], like: Tensor
    ) -> None:
        self.shape, self.spacing = tuple(shape), SIDE / shape[0]
        self.eigenvalues, self._waves = like.new_zeros(()), []
        for cells, (low, high) in zip(shape, held, strict=True):
            numbers = torch.arange(cells, dtype=torch.float64)
            steps = (numbers + (low + high) / 2) * (math.pi / cells)
            waves = torch.cos(torch.outer(numbers + 0.5, steps) - low * math.pi / 2)
            self._waves.append((waves / waves.norm(dim=0)).to(like))
            along_axis = (2 * torch.sin(steps / 2) / self.spacing).square().to(like)
            self.eigenvalues = self.eigenvalues[..., None] + along_axis

    def spectrum(self, fields: Tensor) -> Tensor:
        """The fields' coefficients in the orthonormal modes."""
        for waves in self._waves:
            fields = fields.movedim(-len(self.shape), -1) @ waves
        return fields

    def filtered(self, fields: Tensor, gains: Tensor) -> Tensor:
        """The fields with each mode multiplied by its gain; the two broadcast together."""
        fields = self.spectrum(fields) * gains
        for waves in self._waves:
            fields = fields.movedim(-len(self.shape), -1) @ waves.T
        return fields

    def potential(self, sources: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """The u with −Δu + shift · u = source in the box; if that is singular, less the means."""
        divisors = self.eigenvalues + shift
        return self.filtered(sources, torch.where(divisors > 0, 1 / divisors, 0))

    def cells(self, points: Tensor) -> Tensor:
        """The flat number of the cell that holds, or is nearest to, each point (batch, n, d)."""
        numbers = torch.zeros_like(points[..., 0], dtype=torch.long)
        for x, count in zip(points.unbind(2), self.shape, strict=True):
            numbers = numbers * count + (x / self.spacing).long().clamp(0, count - 1)
        return numbers

    def spread(self, values: Tensor, cells: Tensor) -> Tensor:
        """Fields that hold the sums of the values (batch, fields, n) in their cells (batch, n)."""
        fields = values.new_zeros(*values.shape[:2], math.prod(self.shape))
        return fields.scatter_add(2, cells[:, None].expand_as(values), values).unflatten(
            2, self.shape
        )

    def read(self, fields: Tensor, cells: Tensor) -> Tensor:
        """The values (batch, fields, n) of the fields in the cells (batch, n)."""
        return fields.flatten(2).gather(2, cells[:, None].expand(*fields.shape[:2], -1))
