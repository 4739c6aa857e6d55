"""Import the checkpoints that the paper's authors publish."""

import pickle
import re
from collections.abc import Mapping
from os import PathLike

import torch
from torch import Tensor

from npsolver_fenics.nn.direct import DirectConfig, DirectModel
from npsolver_fenics.nn.transolver import BackboneConfig

# Applied in order, to each key of their state.
_RENAMES = {
    r"^preprocess\.": "interior_encoder.",
    r"^preprocess_bd\.": "boundary_encoder.",
    r"^blocks\.\d+\.fx_ln_3\.": "norm.",
    r"^blocks\.\d+\.mlp2\.": "head.",
    r"\.linear_pre\.0\.": ".0.",
    r"\.linear_post\.": ".2.",
    r"\.fx_ln_1\.": ".norm.",
    r"\.fx_bd_ln_1\.": ".boundary_norm.",
    r"\.fx_ln_2\.": ".feed_norm.",
    r"\.mlp\.": ".feed.",
    r"\.Attn\.": ".",
    r"\.in_project_x\.": ".to_position.",
    r"\.in_project_fx\.": ".to_content.",
    r"\.in_project_slice_int\.": ".to_slices.",
    r"\.in_project_slice_bd\.": ".to_boundary_slices.",
    r"\.to_q\.": ".to_query.",
    r"\.to_k\.": ".to_key.",
    r"\.to_v\.": ".to_value.",
    r"\.to_out\.0\.": ".to_output.",
}
_UNUSED = ("alpha_self", "alpha_cross")


def import_checkpoint(path: str | PathLike[str], task: str) -> DirectModel:
    """Read an authors' ``checkpoint.pth`` that was trained on ``task``.

    The file is a pickle, so torch's restricted reader is used: it builds tensors and plain
    containers, and refuses all else.
    """
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, EOFError, LookupError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is not a torch checkpoint of tensors and plain data") from error
    try:
        return _convert(checkpoint.get("model_state_dict", checkpoint), task)
    except (AttributeError, LookupError, RuntimeError, TypeError) as error:
        raise ValueError(f"{path} does not hold the authors' BA-Transolver ({error})") from error


def _convert(theirs: Mapping[str, Tensor], task: str) -> DirectModel:
    state = {}
    for name, tensor in theirs.items():
        for pattern, replacement in _RENAMES.items():
            name = re.sub(pattern, replacement, name)
        if not name.endswith(_UNUSED):
            state[name] = tensor.flatten() if name.endswith("temperature") else tensor
    backbone = BackboneConfig(
        interior_features=state["interior_encoder.0.weight"].shape[1],
        boundary_features=state["boundary_encoder.0.weight"].shape[1],
        outputs=len(state["head.weight"]),
        width=len(state["norm.weight"]),
        blocks=sum(name.endswith("temperature") for name in state),
        heads=len(state["blocks.0.temperature"]),
        slices=len(state["blocks.0.to_slices.weight"]),
        boundary_slices=len(state["blocks.0.to_boundary_slices.weight"]),
    )
    model = DirectModel(DirectConfig(task, backbone)).to(state["head.weight"].dtype)
    model.backbone.load_state_dict(state)
    return model.eval()
