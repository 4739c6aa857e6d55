"""The training loop: seeded, resumable, and parallel under torchrun."""

import math
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor, distributed, nn
from tqdm import tqdm

from npsolver_fenics.nn import load_model, save_model, shipped_models
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.nn.galerkin import ContrastModel, GalerkinModel
from npsolver_fenics.training.config import TrainingConfig
from npsolver_fenics.training.folder import Checkpoint, Metrics, RunFolder
from npsolver_fenics.training.optimizers import Optimizer


class Task(Protocol):
    """What the loop trains on. It may also have ``assess(model) -> dict[str, float]``."""

    def build_model(self) -> nn.Module:
        """A new model, initialised from torch's random stream."""

    def loss(self, model: nn.Module, rng: np.random.Generator) -> Tensor:
        """The loss on problems drawn from ``rng``, and from nothing else that changes.

        ``model`` may be a DistributedDataParallel wrapper, so it can only be called.
        """


class Training:
    """A run of ``config`` that keeps its files in the folder ``out``.

    With ``resume`` it continues from the folder's checkpoint, if there is one, and ends with the
    same weights as an unbroken run on the same CPU. Under torchrun each process draws its own
    problems, and gradients are averaged. ``task`` replaces the one that ``config`` names.
    """

    def __init__(
        self,
        config: TrainingConfig,
        out: str | Path,
        *,
        device: str | torch.device | None = None,
        resume: bool = False,
        task: Task | None = None,
    ) -> None:
        if MPI.COMM_WORLD.size > 1:
            raise ValueError("training runs on several processes under torchrun, not under mpiexec")
        self.config, self.folder, self.device = config, RunFolder(out), choose_device(device)
        self.rank, self.processes = 0, 1
        if distributed.is_torchelastic_launched():
            self.rank, self.processes = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
            if self.device.type == "cuda":
                self.device = choose_device(f"cuda:{os.environ['LOCAL_RANK']}")
                torch.cuda.set_device(self.device)
        self.folder.check(config, resume)
        state = self.folder.load() if self.folder.checkpoint.exists() else None
        start = _initial_weights(config.init) if config.init and state is None else None
        self.task = self._coarse_task = task or _build_task(config, self.device)
        if config.coarse_share and task is None:
            # Most of the map can be learnt cheaply; finer grids then remove the coarse ones' bias.
            resolution = max(8, config.resolution // config.coarsening)
            coarse = replace(config, resolution=resolution, krylov_steps=config.coarse_krylov_steps)
            self._coarse_task = _build_task(coarse, self.device)
        if state is None:
            note = f"  # under torchrun, on {self.processes} processes" * (self.processes > 1)
            state = Checkpoint(
                self._first_model(start), {}, [], self.processes, config.command() + note
            )
        if state.processes != self.processes:
            warnings.warn(
                f"this run began on {state.processes} processes; on {self.processes} it draws "
                "other problems, and its weights will differ from an unbroken run's",
                stacklevel=2,
            )
        self.model, self.history = state.model.to(self.device), state.history
        self._provenance = state.provenance
        self._optimizer = Optimizer(self.model, config)
        self._optimizer.load_state(state.optimizer)

    def run(self, progress: bool = False) -> nn.Module:
        """Take the remaining steps, write the weight file and return the model.

        Ctrl-C or SIGTERM saves a checkpoint and raises KeyboardInterrupt. A loss or gradient that
        is not finite raises FloatingPointError, and leaves the last good checkpoint.
        """
        config, leader = self.config, self.rank == 0
        with self._shared_model() as model, _stop_requests() as stop:
            self.model.train()
            try:
                self._take_steps(model, stop, progress and leader)
                if leader:
                    self._save()
                    save_model(self.model, self.folder.weights, self._provenance)
            finally:
                self.model.eval()
                if leader and self.history:
                    self.folder.draw(self.history, config.preset or config.task)
        return self.model

    def _take_steps(self, model: nn.Module, stop: threading.Event, progress: bool) -> None:
        config, first, saved = self.config, len(self.history), -math.inf
        with tqdm(
            total=config.steps, initial=first, unit="step", disable=not progress, mininterval=1
        ) as bar:
            for step in range(first, config.steps):
                started = time.perf_counter()
                loss, norm, stopping = self._gradient(model, step, stop)
                if not math.isfinite(loss + norm):
                    raise FloatingPointError(self._describe_failure(loss, norm))
                if self.rank == 0 and step == first:
                    self.folder.begin(config, self.history)
                # Saving before the update keeps only weights that have just given a finite loss.
                if self.rank == 0 and (stopping or started - saved >= config.checkpoint_seconds):
                    self._save()
                    if step > first and config.checkpoint_seconds:
                        self.folder.draw(self.history, config.preset or config.task)
                    saved = started
                if stopping:
                    raise KeyboardInterrupt
                self._optimizer.step(step)
                rate, _ = self._optimizer.schedule(step)
                row = Metrics(step + 1, loss, norm, rate, time.perf_counter() - started)
                self.history.append(row)
                if self.rank == 0:
                    self.folder.log(row)
                bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
                bar.update()

    def _gradient(
        self, model: nn.Module, step: int, stop: threading.Event
    ) -> tuple[float, float, bool]:
        """Leave the clipped gradient in the model; give the loss, its norm and any wish to stop."""
        config = self.config
        # The stream depends on nothing that a checkpoint would have to store.
        rng = np.random.default_rng(
            np.random.SeedSequence(config.seed, spawn_key=(step, self.rank))
        )
        task = self._coarse_task if step < config.coarse_share * config.steps else self.task
        self.model.zero_grad()
        totals = torch.zeros(2, device=self.device)
        for _ in range(config.accumulate):
            loss = task.loss(model, rng) / config.accumulate
            loss.backward()
            totals[0] += loss.detach()
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), config.clip, foreach=True)
        totals[1] = stop.is_set()
        if self.processes > 1:
            distributed.all_reduce(totals)
        return totals[0].item() / self.processes, norm.item(), bool(totals[1])

    def _describe_failure(self, loss: float, norm: float) -> str:
        message = (
            f"step {len(self.history) + 1} gave a loss of {loss:.3g} and a gradient of {norm:.3g}"
        )
        if not self.history:
            return message
        return (
            f"{message}. {self.folder.checkpoint} is the last good state: go on from it with "
            f"--init {self.folder.path}, a new --out and a lower learning_rate"
        )

    def _first_model(self, start: Any) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.config.seed)
            fresh: Any = self.task.build_model()
        if start is None:
            return fresh
        if isinstance(fresh, ContrastModel) and start.kind == GalerkinModel.kind:
            start = ContrastModel.widened(start)
        if _purpose(start) != _purpose(fresh):
            raise ValueError(
                f"{self.config.init} is {_purpose(start)}, but this run needs {_purpose(fresh)}"
            )
        return start.float()

    def _save(self) -> None:
        moments = self._optimizer.state()
        self.folder.save(
            Checkpoint(self.model, moments, self.history, self.processes, self._provenance)
        )

    @contextmanager
    def _shared_model(self) -> Iterator[nn.Module]:
        if self.processes == 1:
            yield self.model
            return
        distributed.init_process_group("nccl" if self.device.type == "cuda" else "gloo")
        # The group must outlive the wrapper. Freed by the wrapper, it would join Gloo's threads
        # while holding the GIL, which they need to drop their last tensors.
        self._group = distributed.group.WORLD
        try:
            yield nn.parallel.DistributedDataParallel(self.model)
        finally:
            distributed.destroy_process_group()


def _build_task(config: TrainingConfig, device: torch.device) -> Task:
    if config.general:
        from npsolver_fenics.training.general.contrast import ContrastTask
        from npsolver_fenics.training.general.materials import MaterialsTask
        from npsolver_fenics.training.general.task import GeneralTask

        tasks: dict[str, tuple[Callable[..., Task], int]] = {
            "materials-2d": (MaterialsTask, 2),
            "materials-3d": (MaterialsTask, 3),
            "general-2d": (GeneralTask, 2),
            "general-3d": (GeneralTask, 3),
            "general-contrast-2d": (ContrastTask, 2),
        }
        task, dimension = tasks[config.task]
        return task(
            dimension,
            seed=config.seed,
            krylov_steps=config.krylov_steps,
            geometries=config.geometries,
            meshes=Path(config.meshes) if config.meshes else None,
            device=device,
        )
    from npsolver_fenics.training.paper.task import DirectTask

    return DirectTask(config, device)


def _initial_weights(source: str) -> nn.Module:
    folder = RunFolder(source)
    if source not in shipped_models() and folder.checkpoint.is_file():
        return folder.load().model
    return load_model(source)


def _purpose(model: Any) -> str:
    config = model.config
    scope = f"the task {config.task!r}" if hasattr(config, "task") else f"{config.dimension}D"
    return f"a {model.kind} model for {scope}"


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, so that a step is never cut in two."""
    stop, previous = threading.Event(), {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, lambda *_: stop.set())
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
