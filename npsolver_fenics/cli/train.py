"""Train a network without labels, on problems drawn as it goes.

  npsolver train direct-random-bc --out runs/direct
  npsolver train --resume --out runs/direct
  npsolver train materials-2d --init materials-2d --mesh-folder my-meshes --steps 500
  torchrun --standalone --nproc-per-node 2 -m npsolver_fenics train random-bc

The folder gets config.toml, checkpoint.safetensors, metrics.csv, loss.png and,
at the end, weights.safetensors. Ctrl-C saves a checkpoint.
"""

import argparse
import contextlib
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npsolver_fenics.training import PRESETS, configure

if TYPE_CHECKING:
    from npsolver_fenics.training import Training


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", metavar="PRESET|FILE.toml", help=f"presets: {', '.join(PRESETS)}")
    add("--out", type=Path, metavar="FOLDER", help="the run's folder (default: runs/PRESET)")
    add("--resume", action="store_true", help="continue from the folder's checkpoint, if any")
    add("--steps", type=int, metavar="N", help="the number of optimiser steps")
    add("--seed", type=int, metavar="N", help="decides the first weights and every problem drawn")
    add("--device", help="cpu, cuda or cuda:N (default: CUDA if present)")
    add(
        "--init",
        metavar="WEIGHTS",
        help="start from a weight file, shipped weights or a run's folder",
    )
    add(
        "--mesh-folder",
        "--meshes",
        dest="meshes",
        metavar="FOLDER",
        help="train materials or general weights on the meshes in this folder",
    )
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the configuration; may be repeated",
    )
    add("--show", action="store_true", help="print the configuration as TOML, and stop")


def run(arguments: argparse.Namespace) -> None:
    source = arguments.config
    if source is None:
        if not (arguments.resume and arguments.out):
            raise ValueError(f"name a TOML file or a preset: {', '.join(PRESETS)}")
        source = arguments.out / "config.toml"
        if not source.is_file():
            raise FileNotFoundError(f"{arguments.out} holds no run to resume")
    options = {key: getattr(arguments, key) for key in ("steps", "seed", "init", "meshes")}
    changes = dict(arguments.set) | {k: value for k, value in options.items() if value is not None}
    config = configure(source, **changes)
    if arguments.show:
        print(config.to_toml(), end="")
        return

    from npsolver_fenics.training import Training

    out = arguments.out or Path("runs", Path(source).stem)
    training = Training(config, out, device=arguments.device, resume=arguments.resume)
    if training.rank > 0:
        training.run()
        return
    size = sum(parameter.numel() for parameter in training.model.parameters())
    done = len(training.history)
    print(f"{size:,} parameters on {training.device}, from step {done:,} of {config.steps:,}")
    _assess(training, f"at step {done:,}" if done else "before training")
    try:
        training.run(progress=True)
    except KeyboardInterrupt:
        print(f"Continue with: npsolver train --resume --out {out}", file=sys.stderr)
        raise
    _assess(training, "after training")
    print(f"Wrote {training.folder.weights}")


def _assess(training: "Training", when: str) -> None:
    if hasattr(training.task, "assess"):
        for name, value in training.task.assess(training.model).items():
            print(f"{name}, {when}: {value:.3g}", flush=True)


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    # What is not a TOML number or boolean is text, which then needs no quotes.
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    return key.strip(), value
