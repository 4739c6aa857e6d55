"""Inputs of a direct model that come from the empty box around its domain.

The source's potential in that box knows nothing of holes, cut edges, k or ω. Each of those adds a
first-order term, and the network learns what is left. Nothing is iterated, and the problem's own
system is neither formed nor solved. Shapes are those of `DirectInputs` and `Box`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from npsolver_fenics.nn.box import Box
from npsolver_fenics.nn.inputs import SIDE, DirectInputs, Layout

# Beside the plain potential come two screened ones, which reach about 1 and 1/3 from a source.
_SHIFTS = (0.0, 1.0, 9.0)
_KERNELS = 3
_MODES_PER_AXIS = {2: 4, 3: 2}


class Potentials(NamedTuple):
    """The features of a batch. Those that are linear in the data are divided by ``size``."""

    interior: Tensor  # (B, N, ·)
    boundary: Tensor  # (B, Nb, ·)
    guess: Tensor  # (B, N): u to first order
    terms: Tensor  # (B, N, ·): the fields that the network's outputs weight
    size: Tensor  # (B, 1)


def potential_sizes(dimension: int) -> tuple[int, int, int]:
    """The number of interior features, of boundary features and of terms."""
    d, modes = dimension, _MODES_PER_AXIS[dimension] ** dimension
    fields = _KERNELS * (len(_SHIFTS) + d) + 2 * d
    return (
        fields + 2 * modes + 2 * d + 4 + 2 * (d + 2),
        2 * d + 2 + len(_SHIFTS),
        fields + modes + 1,
    )


def potentials(inputs: DirectInputs, layout: Layout) -> Potentials:
    """The features of a batch of problems on one grid, with data scaled to a peak of 1."""
    inputs = DirectInputs._make(a.expand(len(inputs.sources), *a.shape[1:]) for a in inputs)
    domain = _Domain(inputs, layout)
    box, inside, d = domain.box, domain.inside, layout.dimension

    def mean(fields: Tensor) -> Tensor:
        axes = tuple(range(2, 2 + d))
        return (fields * inside).sum(axes, True) / inside.sum(axes, True)

    log_k = domain.spread(inputs.coefficients.clamp(min=1e-30).log())
    level = mean(log_k)
    log_k = (log_k - level) * inside
    # A Dirichlet value acts on its cell as a source, across half a cell.
    edge = box.spread(inputs.values[:, None], domain.owners) * (2 / box.spacing**2)
    shifts = log_k.new_tensor(_SHIFTS).view(-1, *[1] * d)
    load = domain.spread(inputs.sources) / level.exp() + edge
    free = box.potential(load, shifts) * (1 + shifts)
    fitted = domain.fitted(free)
    size = (fitted[:, :1] * inside).flatten(1).norm(dim=1) / inside.flatten(1).sum(1).sqrt()
    divisor = torch.where(size > 0, size, 1).view(-1, *[1] * (1 + d))
    free, fitted = free / divisor, fitted / divisor
    u = fitted[:, :1]

    scattered, dipoles = _scattering(domain, u, log_k)
    scattered = domain.fitted(box.potential(scattered + layout.omega**2 / d * u * inside))
    dipoles = box.potential(dipoles)
    guess = u + scattered[:, :d].sum(1, True)
    slopes = _gradient(u, box)
    # Here and below, constant factors bring the features' typical sizes near 1.
    fields = torch.cat([fitted, 3 * scattered, dipoles, 3 * dipoles * slopes], 1)

    held, inner = domain.view(inputs.dirichlet), domain.view(domain.inner)
    lowest = (slice(None),) * 2 + (slice(_MODES_PER_AXIS[d]),) * d
    # Every cell is told the lowest modes of the guess, and of the part that is cut away.
    shares = box.spectrum(torch.cat([guess * inside, 3 * (1 - inside)], 1))[lowest].flatten(2)
    shares = shares * (2 / math.sqrt(math.prod(box.shape)))
    blurs = 4 * box.potential(log_k, shifts[1:]) * shifts[1:]
    local = box.read(torch.cat([fields, slopes, 2 * log_k, blurs, held, inner], 1), domain.cells).mT
    fade = torch.tanh(4 * box.read(held[:, :1], domain.cells).mT)
    interior = [
        local,
        shares.flatten(1)[:, None].expand(-1, local.shape[1], -1),
        inputs.centroids * (2 / SIDE) - 1,
        inputs.sources[..., None],
    ]
    boundary = [
        inputs.face_centroids * (2 / SIDE) - 1,
        inputs.normals,
        torch.stack([inputs.dirichlet, inputs.values], 2),
        box.read(free, domain.owners).mT,
    ]
    # The terms that do not vanish on Dirichlet faces by themselves fade towards them.
    terms = torch.cat([local[..., : fields.shape[1]], fade, fade * shares[:, :1]], 2)
    return Potentials(
        torch.cat(interior, 2),
        torch.cat(boundary, 2),
        box.read(guess, domain.cells)[:, 0],
        terms,
        size[:, None],
    )


class _Domain:
    """A batch's cells and faces, placed in their box.

    Attributes:
        inside: A field that is 1 in the domain and 0 in the cells that are cut away.
        cells, owners: The box's number of each cell, and of each face's cell.
        inner: (B, Nb) 1 on the faces that are not on the box's sides.
    """

    def __init__(self, inputs: DirectInputs, layout: Layout) -> None:
        d, like = layout.dimension, inputs.volumes
        count = round(SIDE / float(like[0, 0]) ** (1 / d))
        shape = [count, count // 2] if layout.omega else [count] * d
        self.box = box = Box(shape, layout.held_sides, like)
        self._inputs, self._mirror = inputs, Box(shape, [(False, False)] * d, like)
        step = inputs.normals * (box.spacing / 2)
        self.cells = box.cells(inputs.centroids)
        self.owners = box.cells(inputs.face_centroids - step)
        self._beyond = box.cells(inputs.face_centroids + step)
        self.inner = (self.owners != self._beyond).to(like)
        self.inside = self.spread(torch.ones_like(like))
        self.insulated_cuts = not (self.inner * inputs.dirichlet).any()
        # These gains belong to positive kernels that fall like r^-d, r^-(d+1) and r^-(d-1), from
        # one cell to the box's size. Along a flat wall the first is that of harmonic extension.
        low = self._mirror.eigenvalues + SIDE**-2
        high = low + 4 / box.spacing**2
        self._gains = torch.stack([(high / low).log(), high.sqrt() - low.sqrt(), low.rsqrt()])

    def spread(self, values: Tensor) -> Tensor:
        """One field from values (B, N) in the domain's cells."""
        return self.box.spread((values * (self._inputs.volumes > 0))[:, None], self.cells)

    def fitted(self, fields: Tensor) -> Tensor:
        """The fields less a weighted mean of their values on the inner Dirichlet faces.

        Near faces weigh most, so the result almost vanishes on them. After these fields come the
        changes that each other kernel would make.
        """
        box, held = self.box, self._inputs.dirichlet[:, None]
        on_faces = (box.read(fields, self.owners) + box.read(fields, self._beyond)) / 2
        sheets = box.spread(
            torch.cat([held, held * self.inner[:, None] * on_faces], 1), self.owners
        )
        sums = self._mirror.filtered(sheets[:, None], self._gains[:, None])
        first, *others = (sums[:, :, 1:] / sums[:, :, :1]).unbind(1)
        return torch.cat([fields - first, *(3 * (first - other) for other in others)], 1)

    def view(self, chosen: Tensor) -> Tensor:
        """A smooth distance to the chosen faces (B, Nb), its gradient, and a closeness."""
        sheet = self.box.spread(chosen[:, None], self.owners) / self.box.spacing
        distance = 1 / (self._mirror.filtered(sheet, self._gains[0]) + 1 / SIDE)
        return torch.cat([distance, _gradient(distance, self.box), torch.exp(-5 * distance)], 1)


def _scattering(domain: _Domain, u: Tensor, log_k: Tensor) -> tuple[Tensor, Tensor]:
    """The sources ∂(κ ∂u) and ∂κ along each axis, with κ = 2 (k − 1) / (k + 1) between two cells.

    With that κ the first-order term is exact for a small disc of any k. An insulated hole has
    k = 0, and a cut with u = 0 has no κ.
    """
    sources, dipoles, h = [], [], domain.box.spacing
    for axis, count in enumerate(domain.box.shape, 2):
        pair = [slice(count - 1), slice(1, None)]
        low, high = ((slice(None),) * axis + (part,) for part in pair)
        linked = domain.inside[low] * domain.inside[high]
        contrast = 2 * torch.tanh((log_k[low] + log_k[high]) / 4) * linked
        contrast = contrast - 2 * domain.insulated_cuts * (1 - linked)
        fluxes = torch.cat([contrast * u.diff(dim=axis) / h, contrast], 1)
        divergence = pad(fluxes, (0, 0) * (u.ndim - 1 - axis) + (1, 1)).diff(dim=axis) / h
        sources.append(divergence[:, 0])
        dipoles.append(divergence[:, 1])
    return torch.stack(sources, 1), torch.stack(dipoles, 1)


def _gradient(field: Tensor, box: Box) -> Tensor:
    return torch.cat(torch.gradient(field, spacing=box.spacing, dim=tuple(range(2, field.ndim))), 1)
