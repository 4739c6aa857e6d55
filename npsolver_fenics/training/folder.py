"""The files of a training run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from npsolver_fenics._support.files import written_whole
from npsolver_fenics.nn.files import describe, read_tensors, rebuild_model, write_tensors
from npsolver_fenics.training.config import TrainingConfig, configure

_FORMAT = 1


class Metrics(NamedTuple):
    """One row of the metrics file. ``seconds`` is the time that the step took."""

    step: int
    loss: float
    gradient_norm: float
    learning_rate: float
    seconds: float


class Checkpoint(NamedTuple):
    """A run's state after ``len(history)`` steps."""

    model: nn.Module
    optimizer: Mapping[str, Tensor]
    history: list[Metrics]
    processes: int
    provenance: str


class RunFolder:
    """Where a run keeps its configuration, checkpoint, metrics, loss plot and final weights."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.config = self.path / "config.toml"
        self.checkpoint = self.path / "checkpoint.safetensors"
        self.metrics = self.path / "metrics.csv"
        self.plot = self.path / "loss.png"
        self.weights = self.path / "weights.safetensors"

    def check(self, config: TrainingConfig, resume: bool) -> None:
        """Raise unless ``config`` may run here without overwriting another run."""
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"{self.path} is a file; a run needs a folder")
        taken = [
            path
            for path in (self.checkpoint, self.weights, self.metrics, self.plot)
            if path.exists()
        ]
        resumable = self.config.exists() and (self.checkpoint.exists() or not self.weights.exists())
        if taken and not (resume and resumable):
            remedy = "continue it with --resume, or " if resumable else ""
            raise FileExistsError(
                f"{self.path} already holds a run ({taken[0].name}): {remedy}choose another --out"
            )
        if not self.config.exists():
            return
        stored, now = configure(self.config).settings(), config.anchored(Path()).settings()
        for key in stored:
            if stored[key] != now.get(key) and key not in ("preset", "init", "checkpoint_seconds"):
                raise ValueError(
                    f"{self.config} has {key} = {stored[key]!r}, not {now.get(key)!r}: "
                    "a run with other settings needs another --out"
                )

    def begin(self, config: TrainingConfig, history: Sequence[Metrics]) -> None:
        """Store the configuration, and cut the metrics back to the checkpoint's."""
        self.path.mkdir(parents=True, exist_ok=True)
        if not self.config.exists():
            with written_whole(self.config) as partial:
                partial.write_text(config.anchored(Path()).to_toml(), encoding="utf-8")
        with written_whole(self.metrics) as partial:
            partial.write_text(",".join(Metrics._fields) + "\n" + "".join(map(_line, history)))

    def log(self, row: Metrics) -> None:
        """Add a row to the metrics file."""
        with self.metrics.open("a") as file:
            file.write(_line(row))

    def save(self, state: Checkpoint) -> None:
        """Replace the checkpoint, whole or not at all."""
        tensors = {f"model/{name}": value for name, value in state.model.state_dict().items()}
        tensors |= {f"optimizer/{name}": value for name, value in state.optimizer.items()}
        tensors["history"] = torch.tensor(state.history, dtype=torch.float64)
        record = describe(state.model) | {
            "processes": state.processes,
            "provenance": state.provenance,
        }
        write_tensors(self.checkpoint, tensors, "checkpoint", _FORMAT, record)

    def load(self) -> Checkpoint:
        """Read the checkpoint. Nothing is unpickled."""
        tensors, record = read_tensors(self.checkpoint, "checkpoint", _FORMAT)
        model, optimizer = (
            {name.removeprefix(part): v for name, v in tensors.items() if name.startswith(part)}
            for part in ("model/", "optimizer/")
        )
        network = rebuild_model(record, model, self.checkpoint)
        try:
            history = [Metrics(int(step), *rest) for step, *rest in tensors["history"].tolist()]
            return Checkpoint(
                network, optimizer, history, record["processes"], record["provenance"]
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self.checkpoint} is damaged ({error!r})") from error

    def draw(self, history: Sequence[Metrics], title: str) -> None:
        """Plot the loss of each step, and its running mean."""
        from matplotlib.figure import Figure

        steps, losses = np.array(history)[:, :2].T
        window = max(1, len(steps) // 50)
        mean = np.convolve(losses, np.ones(window) / window, "valid")
        figure = Figure(figsize=(7, 4), layout="constrained")
        axes = figure.add_subplot(xlabel="step", ylabel="loss", yscale="log", title=title)
        axes.plot(steps, losses, color="0.75", linewidth=0.5, label="each step")
        axes.plot(steps[window - 1 :] - (window - 1) / 2, mean, label=f"mean of {window}")
        axes.legend(loc="upper right")
        with written_whole(self.plot) as partial:
            figure.savefig(partial, dpi=120)


def _line(row: Metrics) -> str:
    return ",".join([str(row.step), *(f"{value:.6g}" for value in row[1:])]) + "\n"
