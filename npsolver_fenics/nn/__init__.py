"""The network, its read-outs and its weight files."""

from npsolver_fenics.nn.authors import import_checkpoint
from npsolver_fenics.nn.direct import DirectConfig, DirectModel
from npsolver_fenics.nn.files import load_model, save_model, shipped_models
from npsolver_fenics.nn.transolver import BackboneConfig, BATransolver

__all__ = [
    "BATransolver",
    "BackboneConfig",
    "DirectConfig",
    "DirectModel",
    "import_checkpoint",
    "load_model",
    "save_model",
    "shipped_models",
]
