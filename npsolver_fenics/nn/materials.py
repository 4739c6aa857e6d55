"""The network that corrects the algebraic basis, from features of the matrix's rows."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor, nn

from npsolver_fenics.nn.transolver import BackboneConfig, Reduce, narrow_transolver

# The features of a row, those of them that describe a wall, and the corrections to weigh.
_ENDS = (64, 24, 20)


@dataclass(frozen=True)
class MaterialsConfig:
    """The dimension of the meshes that a model is for, and its network."""

    dimension: int
    backbone: BackboneConfig

    def __post_init__(self) -> None:
        backbone = self.backbone
        found = (backbone.interior_features, backbone.boundary_features, backbone.outputs)
        if self.dimension not in (2, 3) or found != _ENDS:
            raise ValueError(f"{self} does not describe a materials model")

    @classmethod
    def sized(cls, dimension: int, **sizes: int) -> Self:
        """The configuration with the given `BackboneConfig` sizes."""
        return cls(dimension, BackboneConfig(*_ENDS, **sizes))


class MaterialsModel(nn.Module):
    """A BA-Transolver that says how much of each candidate correction a row of the basis gets.

    Its boundary stream is the rows near walls. No rotation or change of units alters its inputs.
    """

    kind = "materials"

    def __init__(self, config: MaterialsConfig) -> None:
        super().__init__()
        self.config = config
        self.backbone = narrow_transolver(config.backbone)

    def forward(self, features: Tensor, at_wall: Tensor, reduce: Reduce | None = None) -> Tensor:
        """(n, outputs) amounts for (n, inputs) features, of which `at_wall` picks the boundary."""
        walls = features[at_wall, : self.config.backbone.boundary_features]
        return self.backbone(features[None], walls[None], reduce=reduce)[0]
