"""What a direct model is told of a problem, on each of the paper's tasks."""

import math
from typing import NamedTuple

from torch import Tensor

SIDE = 2 * math.pi
"""Every domain of the paper is cut from [0, SIDE]^d."""


class Layout(NamedTuple):
    """What the paper's network for one task is told, beside positions and the source.

    It is not told the task's reaction, c = −ω². ``held_sides`` says for each axis whether the
    low and the high side of the box are Dirichlet, if the task fixes that.
    """

    dimension: int = 2
    boundary_types: bool = False
    boundary_values: bool = False
    coefficient: bool = False
    omega: float = 0.0
    held_sides: tuple[tuple[bool, bool], ...] = ()


_ALL_HELD = ((True, True),) * 2
LAYOUTS = {
    "dirichlet": Layout(),
    "neumann": Layout(),
    "random-bc": Layout(boundary_types=True),
    "cube": Layout(dimension=3, boundary_types=True, held_sides=((False, False),) * 3),
    "plate": Layout(
        boundary_types=True, boundary_values=True, held_sides=((False, False), (True, False))
    ),
    "variable-coefficient": Layout(coefficient=True, held_sides=_ALL_HELD),
    "helmholtz": Layout(omega=1.0, held_sides=_ALL_HELD),
    "helmholtz-indefinite": Layout(omega=2.0, held_sides=_ALL_HELD),
}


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
