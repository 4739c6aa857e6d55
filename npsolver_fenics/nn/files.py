"""Weight files: safetensors, with one JSON record that says how to rebuild the model."""

import json
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any, get_type_hints

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from npsolver_fenics._support.files import written_whole
from npsolver_fenics.nn.direct import DirectConfig, DirectModel
from npsolver_fenics.nn.galerkin import ContrastConfig, ContrastModel, GalerkinConfig, GalerkinModel
from npsolver_fenics.nn.materials import MaterialsConfig, MaterialsModel

FORMAT = 1

_SHIPPED = Path(__file__).parents[1] / "weights"
_KINDS: dict[str, tuple[type[nn.Module], type]] = {
    DirectModel.kind: (DirectModel, DirectConfig),
    GalerkinModel.kind: (GalerkinModel, GalerkinConfig),
    ContrastModel.kind: (ContrastModel, ContrastConfig),
    MaterialsModel.kind: (MaterialsModel, MaterialsConfig),
}


def shipped_models() -> list[str]:
    """The names that `load_model` takes in place of a path."""
    return sorted(path.stem for path in _SHIPPED.glob("*.safetensors"))


def save_model(model: nn.Module, path: str | PathLike[str], provenance: str) -> None:
    """Write a weight file, whole or not at all. ``provenance`` is the command that made it."""
    record = {**describe(model), "provenance": provenance}
    tensors = model.state_dict()
    _require_finite(tensors, "the model")
    write_tensors(Path(path), tensors, "weight file", FORMAT, record)


def load_model(source: str | PathLike[str]) -> nn.Module:
    """Read a weight file, or shipped weights by name, onto the CPU. Nothing is unpickled.

    The model's ``provenance`` is the command that made the file.
    """
    path = _SHIPPED / f"{source}.safetensors" if source in shipped_models() else Path(source)
    if not path.is_file():
        raise FileNotFoundError(
            f"{source} is neither a weight file nor a shipped model "
            f"({', '.join(shipped_models()) or 'none is installed'})"
        )
    tensors, record = read_tensors(path, "weight file", FORMAT)
    model: Any = rebuild_model(record, tensors, path)
    model.provenance = str(record.get("provenance", ""))
    return model


def rebuild_model(
    record: Mapping[str, Any], tensors: Mapping[str, Tensor], path: Path
) -> nn.Module:
    """The model that `describe` gave ``record`` for, with the weights read from ``path``."""
    if (kind := str(record.get("kind"))) not in _KINDS:
        raise ValueError(f"{path} holds a model of unknown kind {kind!r}: upgrade npsolver-fenics")
    _require_finite(tensors, str(path))
    model_type, config_type = _KINDS[kind]
    try:
        with torch.random.fork_rng(devices=[]):  # Loading must not use up the caller's stream.
            model = model_type(_rebuild(config_type, record["config"]))
        if any(tensor.dtype == torch.float64 for tensor in tensors.values()):
            model.double()
        model.load_state_dict(tensors)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"{path} is damaged: its record does not fit ({cause})") from error
    return model.eval()


def describe(model: Any) -> dict[str, Any]:
    """A model's kind and configuration, as plain data."""
    if getattr(model, "kind", None) not in _KINDS:
        raise TypeError(f"a {type(model).__name__} is not a model of npsolver-fenics")
    return {"kind": model.kind, "config": asdict(model.config)}


def write_tensors(
    path: Path, tensors: Mapping[str, Tensor], what: str, version: int, record: Mapping[str, Any]
) -> None:
    """Write tensors and a JSON record, marked as format ``version`` of ``what``."""
    # One key only: safetensors orders several at random, and equal runs should give equal files.
    metadata = {f"npsolver {what}": json.dumps({"format": version, **record})}
    on_host = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with written_whole(path) as partial:
        partial.write_bytes(safetensors.torch.save(on_host, metadata))


def read_tensors(path: Path, what: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read what `write_tensors` wrote, in format ``version`` or an older one."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(f"npsolver {what}")
            # Copies, since the file is mapped into memory and may be overwritten later.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        record = json.loads(text) if text else None
        newer = record is not None and record["format"] > version
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a safetensors file ({error})") from error
    if record is None:
        raise ValueError(f"{path} is a safetensors file, but not a {what} of npsolver-fenics")
    if newer:
        raise ValueError(
            f"{path} has format {record['format']}, and this release reads up to {version}: "
            "upgrade npsolver-fenics"
        )
    return tensors, record


def _require_finite(tensors: Mapping[str, Tensor], owner: str) -> None:
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{owner} has weights that are not finite, in {name}")


def _rebuild(kind: Any, value: Any) -> Any:
    """Undo `dataclasses.asdict` and JSON."""
    if isinstance(kind, type) and is_dataclass(kind):
        kinds = get_type_hints(kind)
        return kind(**{name: _rebuild(kinds[name], item) for name, item in value.items()})
    return tuple(value) if isinstance(value, list) else value
