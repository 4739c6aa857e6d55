"""The Galerkin read-out: the network sees no data, and shapes the basis that solves for them."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from npsolver_fenics.nn.transolver import BackboneConfig, Reduce, narrow_transolver

SCALARS, VECTORS, PATCH_FEATURES = 57, 12, 4
# The first few vectors also span the quadratic part of the tilt.
_STRETCHED = 4
_OUTPUTS = 1 + VECTORS + 1 + _STRETCHED
# What a contrast model gets besides. Each of these vectors has a slope and a stretch.
CONTRAST_SCALARS, CONTRAST_VECTORS = 19, 4
_SQUARES = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


class GalerkinInputs(NamedTuple):
    """One problem, as features that no rotation, translation or change of units alters."""

    scalars: Tensor  # (n, SCALARS), then any CONTRAST_SCALARS
    vectors: Tensor  # (n, VECTORS, 3), then any CONTRAST_VECTORS: these turn with the mesh
    patches: Tensor  # (patches, PATCH_FEATURES)


class BasisShape(NamedTuple):
    """How to bend the partition of unity at each point. All zeros leave it as it is."""

    steepness: Tensor  # (n,): the logarithm of the basis's slope at a Dirichlet facet
    tilt: Tensor  # (n, 9): coefficients of x, y, z, x², y², z², xy, xz, yz


@dataclass(frozen=True)
class GalerkinConfig:
    """The dimension of the meshes that a model is for, and its network."""

    dimension: int
    backbone: BackboneConfig
    contrast: ClassVar[bool] = False
    _ends: ClassVar[tuple[int, int, int]] = (SCALARS, PATCH_FEATURES, _OUTPUTS)

    def __post_init__(self) -> None:
        backbone = self.backbone
        found = (backbone.interior_features, backbone.boundary_features, backbone.outputs)
        if self.dimension not in (2, 3) or found != self._ends:
            raise ValueError(f"{self} does not describe a Galerkin model")

    @classmethod
    def sized(cls, dimension: int, **sizes: int) -> Self:
        """The configuration with the given `BackboneConfig` sizes."""
        return cls(dimension, BackboneConfig(*cls._ends, **sizes))


@dataclass(frozen=True)
class ContrastConfig(GalerkinConfig):
    """The configuration of a model that also gets the features of k."""

    contrast = True
    _ends = (SCALARS + CONTRAST_SCALARS, PATCH_FEATURES, _OUTPUTS + 2 * CONTRAST_VECTORS)


class GalerkinModel(nn.Module):
    """A BA-Transolver whose outputs weight the input vectors, so that they turn with the mesh."""

    kind = "galerkin"

    def __init__(self, config: GalerkinConfig) -> None:
        super().__init__()
        self.config = config
        self.backbone = narrow_transolver(config.backbone)

    def forward(self, inputs: GalerkinInputs, reduce: Reduce | None = None) -> BasisShape:
        """Collective if `reduce` is: see `BATransolver.forward`."""
        outputs = self.backbone(inputs.scalars[None], inputs.patches[None], reduce=reduce)[0]
        return read_out(outputs, inputs.vectors)


def read_out(outputs: Tensor, vectors: Tensor) -> BasisShape:
    """The shape that the backbone's (n, ·) outputs give, as weights of the (n, ·, 3) vectors."""
    extra = vectors.shape[1] - VECTORS
    steepness, slopes, width, stretches, more_slopes, more_stretches = outputs.split(
        [1, VECTORS, 1, _STRETCHED, extra, extra], 1
    )
    # With the points along the last axis, these small products vectorise.
    vectors = vectors.permute(1, 2, 0)
    leading = vectors[:_STRETCHED]
    if extra:
        vectors = vectors.contiguous()
        leading = torch.cat([vectors[:_STRETCHED], vectors[VECTORS:]])
        slopes = torch.cat([slopes, more_slopes], 1)
        stretches = torch.cat([stretches, more_stretches], 1)
    linear = (slopes.T.contiguous()[:, None] * vectors).sum(0)
    scaled = stretches.T.contiguous()[:, None] * leading
    squares = torch.stack(
        [(scaled[:, i] * leading[:, j]).sum(0) for i, j in zip(*_SQUARES, strict=True)]
    )
    tilt = torch.cat([linear, squares[:3] + width.T, 2 * squares[3:]])
    return BasisShape(steepness[:, 0].clamp(-5, 5), tilt.T)


class ContrastModel(GalerkinModel):
    """A Galerkin model that sees k, so that its basis suits one matrix and not just one mesh."""

    kind = "galerkin-contrast"

    @classmethod
    def widened(cls, model: GalerkinModel) -> Self:
        """The model that gives what a plain one does: it has zero weights for all that is new."""
        scalars, _, outputs = ContrastConfig._ends
        backbone = replace(model.config.backbone, interior_features=scalars, outputs=outputs)
        with torch.random.fork_rng(devices=[]):
            wide = cls(ContrastConfig(model.config.dimension, backbone))
        known = model.state_dict()
        for name, tensor in wide.state_dict().items():
            tensor.zero_()[tuple(map(slice, known[name].shape))] = known[name]
        return wide
