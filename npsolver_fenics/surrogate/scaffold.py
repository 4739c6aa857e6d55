"""All that is known of the basis before the network runs. Training and prediction share it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics.nn.galerkin import GalerkinInputs
from npsolver_fenics.surrogate.cloud import PointCloud
from npsolver_fenics.surrogate.clusters import find_clusters
from npsolver_fenics.surrogate.extension import Extension
from npsolver_fenics.surrogate.features import network_inputs
from npsolver_fenics.surrogate.rows import LocalRows
from npsolver_fenics.surrogate.slices import Slices, plain_slices
from npsolver_fenics.surrogate.walls import HORIZON, find_patches, view_walls

# Without the network, the basis rises from a Dirichlet wall over this many spacings. It is
# the value that serves the untrained control best.
_RISE = 1.0


@dataclass(frozen=True)
class Scaffold:
    """The untilted slices, the network's inputs, and the extension of Dirichlet values.

    Attributes:
        clearance: (n,) the distance to the Dirichlet wall, stretched to be huge at the horizon.
    """

    slices: Slices
    inputs: GalerkinInputs
    clearance: Tensor
    extension: Extension


def build_scaffold(cloud: PointCloud, rows: LocalRows, modes: int) -> Scaffold:
    """Collective."""
    slices = plain_slices(cloud, find_clusters(cloud, rows, modes))
    patches = find_patches(cloud, slices, rows.comm)
    view = view_walls(cloud, slices, patches)
    distances = view.distances[:, 1] * cloud.free
    clearance = distances / np.maximum(1 - (distances / HORIZON) ** 2, 1e-4) / _RISE
    return Scaffold(
        slices,
        network_inputs(slices, patches, view, cloud.dimension),
        torch.from_numpy(clearance),
        Extension(cloud, slices, patches, view),
    )


def gain(clearance: Tensor, steepness: Tensor) -> Tensor:
    """The factor that takes the basis from 0 on a Dirichlet wall to 1 at the horizon."""
    return torch.tanh(clearance * steepness.exp())
