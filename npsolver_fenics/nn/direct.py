"""The paper's read-out: the network sees the source and outputs the solution."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from npsolver_fenics.nn.transolver import BackboneConfig, BATransolver

SIDE = 2 * math.pi
"""Every domain of the paper is cut from [0, SIDE]^d."""


class Layout(NamedTuple):
    """What the paper's network for one task is told, beside positions and the source.

    It is not told the task's reaction, c = −ω².
    """

    dimension: int = 2
    boundary_types: bool = False
    boundary_values: bool = False
    coefficient: bool = False
    omega: float = 0.0


LAYOUTS = {
    "dirichlet": Layout(),
    "neumann": Layout(),
    "random-bc": Layout(boundary_types=True),
    "cube": Layout(dimension=3, boundary_types=True),
    "plate": Layout(boundary_types=True, boundary_values=True),
    "variable-coefficient": Layout(coefficient=True),
    "helmholtz": Layout(omega=1.0),
    "helmholtz-indefinite": Layout(omega=2.0),
}

_COSINES = 5
_DENSITY_SCALES = (0.25, 0.7)


class DirectInputs(NamedTuple):
    """A batch of problems −∇·(k∇u) + c u = f on N cells with Nb boundary faces.

    Padding has zero volume or area. Any member but ``sources`` and ``values`` may have a batch size
    of 1 if all of those do: the problems then share one geometry.
    """

    centroids: Tensor  # (B, N, d)
    volumes: Tensor  # (B, N)
    coefficients: Tensor  # (B, N)
    sources: Tensor  # (B, N)
    face_centroids: Tensor  # (B, Nb, d)
    normals: Tensor  # (B, Nb, d)
    areas: Tensor  # (B, Nb)
    dirichlet: Tensor  # (B, Nb): 1 on Dirichlet faces, 0 on insulated ones
    values: Tensor  # (B, Nb): u on Dirichlet faces, 0 elsewhere


@dataclass(frozen=True)
class DirectConfig:
    """A task of the paper, and the network for it.

    ``enriched`` adds distances to the boundary and cosine modes to the paper's raw inputs, which
    lets a small network learn in minutes.
    """

    task: str
    backbone: BackboneConfig
    enriched: bool = False

    def __post_init__(self) -> None:
        needed = _feature_counts(self.task, self.enriched)
        found = (self.backbone.interior_features, self.backbone.boundary_features)
        if found != needed or self.backbone.outputs != 1:
            raise ValueError(
                f"a network for the task {self.task!r} has {needed} interior and boundary "
                f"features and 1 output, not {found} and {self.backbone.outputs}"
            )

    @classmethod
    def sized(cls, task: str, *, enriched: bool = False, **sizes: int) -> "DirectConfig":
        """The configuration with the given `BackboneConfig` sizes and the task's features."""
        return cls(task, BackboneConfig(*_feature_counts(task, enriched), **sizes), enriched)


class DirectModel(nn.Module):
    """A BA-Transolver that maps a problem of one task straight to its cell values."""

    kind = "direct"

    def __init__(self, config: DirectConfig) -> None:
        super().__init__()
        self.config = config
        self.backbone = BATransolver(config.backbone)
        if config.enriched:
            # From the paper's deviation of 0.02, a narrow network takes long to leave zero.
            for name, layer in self.backbone.named_modules():
                if isinstance(layer, nn.Linear) and layer is not self.backbone.head:
                    gain = 0.5 if name.endswith(("to_output", "feed.2")) else 1.0
                    nn.init.normal_(layer.weight, std=gain / math.sqrt(layer.in_features))

    def forward(self, inputs: DirectInputs) -> Tensor:
        """Return u, of shape (B, N). Differentiable in the sources and boundary values."""
        layout = LAYOUTS[self.config.task]
        forcing = -inputs.sources[..., None]  # The paper solves Δu = f.
        dirichlet = inputs.dirichlet[..., None]
        interior, boundary = [inputs.centroids, forcing], [inputs.face_centroids]
        if layout.coefficient:
            interior.append(inputs.coefficients[..., None])
        if layout.boundary_types:
            boundary += [1 - dirichlet, dirichlet]
        if layout.boundary_values:
            boundary.append(inputs.values[..., None])
        if self.config.enriched:
            distance, geometry = _boundary_features(inputs)
            # The Fourier sources are scaled to a peak of 1, which leaves a deviation near 0.3.
            interior[:2] = [inputs.centroids * (2 / SIDE) - 1, 3 * forcing]
            boundary[0] = inputs.face_centroids * (2 / SIDE) - 1
            interior += [geometry, *_cosine_features(inputs, 3 * forcing)]
            boundary.append(inputs.normals)

        size = len(forcing)
        u = self.backbone(
            torch.cat([part.expand(size, -1, -1) for part in interior], 2),
            torch.cat([part.expand(size, -1, -1) for part in boundary], 2),
            inputs.volumes > 0,
            inputs.areas > 0,
        )[..., 0]
        if self.config.enriched and not layout.boundary_values:
            return u * torch.tanh(2 * distance)
        return u


def _feature_counts(task: str, enriched: bool) -> tuple[int, int]:
    if task not in LAYOUTS:
        raise ValueError(f"unknown task {task!r}; the paper's tasks are {', '.join(LAYOUTS)}")
    d, types, values, coefficient, _ = LAYOUTS[task]
    interior, boundary = d + 1 + coefficient, d + 2 * types + values
    if enriched:
        interior += 2 * (2 + d + len(_DENSITY_SCALES) * (1 + d)) + 1 + 4 * _COSINES**d
        boundary += d
    return interior, boundary


def _cosine_features(inputs: DirectInputs, forcing: Tensor) -> list[Tensor]:
    """The box's lowest cosine modes φ, then f φ, its mean c, and c φ: each (B, N, modes)."""
    x = inputs.centroids
    numbers = torch.cartesian_prod(*[torch.arange(_COSINES)] * x.shape[2]).to(x)
    waves = torch.cos(x[..., None] * torch.arange(_COSINES).to(x) * (math.pi / SIDE))
    modes, *others = waves.unbind(2)
    for wave in others:
        modes = (modes[..., None] * wave[..., None, :]).flatten(2)
    products = forcing * modes
    means = (products * (inputs.volumes / inputs.volumes.sum(1, True))[..., None]).sum(1, True)
    # A mean over a rough source is small. This brings the lowest modes, which matter most, near 1.
    means = means * 45 / (1 + numbers.square().sum(1)).sqrt()
    return [modes, products, means.expand_as(products), 1.5 * means * modes]


@torch.no_grad()
def _boundary_features(inputs: DirectInputs) -> tuple[Tensor, Tensor]:
    """The distance to the Dirichlet boundary (B, N), and what each cell sees of both types."""
    samples = []
    for x, y, areas, dirichlet in zip(
        inputs.centroids, inputs.face_centroids, inputs.areas, inputs.dirichlet, strict=True
    ):
        views = []
        for of_type in (dirichlet > 0, dirichlet == 0):
            faces = of_type & (areas > 0)
            # Pieces keep the table of distances small enough for the cache.
            views.append(torch.cat([_view(part, y[faces], areas[faces]) for part in x.split(1024)]))
        near, far = views[0][:, :1], views[1][:, :1]
        samples.append(torch.cat([*views, near / (near + far)], 1))
    features = torch.stack(samples)
    return features[..., 0] * (SIDE / 2), features


def _view(x: Tensor, faces: Tensor, areas: Tensor) -> Tensor:
    """Distance, closeness and direction to the nearest face; Gaussian density and first moment."""
    n, d = x.shape
    if len(faces) == 0:
        nothing = x.new_zeros(n, 1 + d + len(_DENSITY_SCALES) * (1 + d))
        return torch.cat([x.new_full((n, 1), 2.0), nothing], 1)
    squares = torch.addmm(faces.square().sum(1), x, faces.T, alpha=-2) + x.square().sum(1, True)
    offset = faces[squares.argmin(1)] - x
    distance = offset.norm(dim=1, keepdim=True).clamp(min=1e-6)
    columns = [distance * (2 / SIDE), torch.exp(-distance / 0.3), offset / distance]
    measure = torch.cat([areas[:, None], areas[:, None] * faces], 1)
    for scale in _DENSITY_SCALES:
        kernel = (squares * (-0.5 / scale**2)).clamp_(min=-30).exp_()
        moments = kernel @ measure / (math.sqrt(2 * math.pi) * scale) ** (d - 1)
        columns += [moments[:, :1], (moments[:, 1:] - moments[:, :1] * x) / scale]
    return torch.cat(columns, 1)
