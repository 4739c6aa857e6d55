"""Choose where a network runs."""

import torch


def choose_device(name: str | torch.device | None) -> torch.device:
    """The CPU or CUDA device called ``name``; by default CUDA if it is present."""
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, colon, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or (colon and not index.isdecimal()):
        raise ValueError(f"the device must be cpu, cuda or cuda:N, not {str(name)!r}")
    if kind == "cpu":
        return torch.device("cpu")
    if int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"there is no device {name}: torch sees {torch.cuda.device_count()} GPUs")
    return torch.device(kind, int(index)) if index else torch.device(kind)
