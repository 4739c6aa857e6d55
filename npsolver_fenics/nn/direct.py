"""The paper's read-out: the network sees the source and outputs the solution."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from npsolver_fenics.nn.enrichment import enrich, enrichment_sizes
from npsolver_fenics.nn.inputs import LAYOUTS, SIDE, DirectInputs
from npsolver_fenics.nn.potentials import potential_sizes, potentials
from npsolver_fenics.nn.transolver import BackboneConfig, BATransolver


@dataclass(frozen=True)
class DirectConfig:
    """A task of the paper, and the network for it.

    ``enriched`` adds views of the boundary and the source to the paper's raw inputs, and outputs
    that weight the source's features. A small network then learns in minutes. ``responses``
    adds to those outputs one field for each of the box's lowest modes: the response to that mode.
    Such a model also sees its data scaled to a peak of 1, so that their size does not matter.
    ``potentials`` replaces the added features and terms by those of the empty box's potentials.
    """

    task: str
    backbone: BackboneConfig
    enriched: bool = False
    responses: bool = False
    potentials: bool = False

    def __post_init__(self) -> None:
        needed = _feature_counts(self.task, self.enriched, self.responses, self.potentials)
        backbone = self.backbone
        found = (backbone.interior_features, backbone.boundary_features, backbone.outputs)
        if found != needed:
            raise ValueError(
                f"a network for the task {self.task!r} has {needed} interior features, boundary "
                f"features and outputs, not {found}"
            )

    @classmethod
    def sized(
        cls,
        task: str,
        *,
        enriched: bool = False,
        responses: bool = False,
        potentials: bool = False,
        **sizes: int,
    ) -> "DirectConfig":
        """The configuration with the given `BackboneConfig` sizes and the task's features."""
        backbone = BackboneConfig(*_feature_counts(task, enriched, responses, potentials), **sizes)
        return cls(task, backbone, enriched, responses, potentials)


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
        if config.potentials:
            # Untrained, the model is then its first-order guess, which makes that its control.
            nn.init.zeros_(self.backbone.head.weight)

    def forward(self, inputs: DirectInputs) -> Tensor:
        """Return u, of shape (B, N). Differentiable in the sources and boundary values."""
        if not self.config.responses:
            return self._predict(inputs)
        sources, values = inputs.sources, inputs.values
        peak = torch.maximum(sources.abs().amax(1, True), values.abs().amax(1, True))
        divisor = torch.where(peak > 0, peak, 1)
        return peak * self._predict(
            inputs._replace(sources=sources / divisor, values=values / divisor)
        )

    def _predict(self, inputs: DirectInputs) -> Tensor:
        layout = LAYOUTS[self.config.task]
        if self.config.potentials:
            seen = potentials(inputs, layout)
            weights = self.backbone(
                seen.interior, seen.boundary, inputs.volumes > 0, inputs.areas > 0
            )
            # The guess is some percent off, and so is the correction that outputs near 1 make.
            return seen.size * (seen.guess + 0.05 * (weights * seen.terms).sum(2))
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
            # The Fourier sources are scaled to a peak of 1, which leaves a deviation near 0.3.
            interior[:2] = [inputs.centroids * (2 / SIDE) - 1, 3 * forcing]
            boundary[0] = inputs.face_centroids * (2 / SIDE) - 1
            added = enrich(inputs, interior[1])
            interior += added.interior
            boundary += added.boundary

        size = len(forcing)
        outputs = self.backbone(
            torch.cat([part.expand(size, -1, -1) for part in interior], 2),
            torch.cat([part.expand(size, -1, -1) for part in boundary], 2),
            inputs.volumes > 0,
            inputs.areas > 0,
        )
        if not self.config.enriched:
            return outputs[..., 0]
        # u is linear in the source, and layers are slow to learn such products by themselves.
        end = 1 + added.terms.shape[2]
        u = outputs[..., 0] + 0.3 * (outputs[..., 1:end] * added.terms).sum(2)
        if self.config.responses:
            # A tenth brings the first outputs, and each step's change of them, to the size of u.
            u = 0.1 * (u + 0.3 * (outputs[..., end:] * added.means).sum(2))
        return u if layout.boundary_values else u * torch.tanh(2 * added.dirichlet_distance)


def _feature_counts(
    task: str, enriched: bool, responses: bool, potentials: bool
) -> tuple[int, int, int]:
    if task not in LAYOUTS:
        raise ValueError(f"unknown task {task!r}; the paper's tasks are {', '.join(LAYOUTS)}")
    if responses and not enriched:
        raise ValueError("responses are outputs of an enriched model: set enriched too")
    d, types, values, coefficient, _, held_sides = LAYOUTS[task]
    if potentials:
        if not (responses and held_sides):
            tasks = ", ".join(name for name, layout in LAYOUTS.items() if layout.held_sides)
            raise ValueError(f"potentials need responses, and one of the tasks {tasks}")
        return potential_sizes(d)
    interior, boundary, terms, modes = enrichment_sizes(d) if enriched else (0, 0, 0, 0)
    outputs = 1 + terms + responses * modes
    return d + 1 + coefficient + interior, d + 2 * types + values + boundary, outputs
