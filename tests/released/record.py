"""Record what a release promises: its interface, its weights' results, and tiny training runs.

Run this once, with the release on the path. What it wrote is never written again.

    PYTHONPATH=CHECKOUT python tests/released/record.py tests/released/VERSION
"""

import contextlib
import dataclasses
import enum
import inspect
import json
import shutil
import signal
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import interface
import numpy as np
import results

from npsolver_fenics import cli, nn, training
from npsolver_fenics.nn.galerkin import GalerkinConfig, GalerkinModel

PACKAGES = [
    *["", ".bench", ".cli", ".control", ".fv", ".linalg", ".mesh", ".nn", ".surrogate"],
    ".training",
]
PROTOCOLS = ("__call__", "__enter__", "__exit__")
SIZES = {"width": 4, "blocks": 1, "heads": 2, "slices": 2, "boundary_slices": 2}
RUNS = {
    "general": training.configure("general-2d", steps=6, geometries=1),
    "contrast": training.configure("general-contrast-2d", steps=6, geometries=1),
    "direct": training.configure("small-direct", steps=6, geometries=2, resolution=8, **SIZES),
}


def describe():
    modules = [import_module(f"npsolver_fenics{package}") for package in PACKAGES]
    exports = {module.__name__: sorted(module.__all__) for module in modules}
    homes = {name: module for module in modules for name in module.__all__}
    signatures, attributes, instances = {}, {}, interface.instances()
    for name, module in sorted(homes.items()):
        thing = getattr(module, name)
        if inspect.isfunction(thing):
            signatures[name] = interface.parameters(thing)
        elif isinstance(thing, dict):
            attributes[name] = list(thing)
        elif not issubclass(thing, Exception):
            attributes[name] = members(thing, instances.get(name))
            if not issubclass(thing, enum.Enum) and thing is not training.Task:
                signatures[name] = interface.parameters(thing)
            for member in attributes[name]:
                if inspect.isroutine(method := getattr(thing, member, None)):
                    signatures[f"{name}.{member}"] = interface.parameters(method)
    options = {
        f"{command} {word}": option
        for command in cli.COMMANDS
        for word, option in interface.options(command).items()
    }
    return {
        "exports": exports,
        "signatures": signatures,
        "attributes": attributes,
        "options": options,
        "presets": {name: preset.settings() for name, preset in training.PRESETS.items()},
        "weights": {name: results.checksum(nn.load_model(name)) for name in nn.shipped_models()},
    }


def members(kind, instance):
    names = {*vars(kind), *getattr(instance, "__dict__", ()), *getattr(instance, "_modules", ())}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if name[0] != "_" or name in PROTOCOLS)


class Interrupted:
    """A task with a Ctrl-C after three steps. With `shrink`, it has a tiny general network."""

    def __init__(self, task, shrink):
        self.task, self.shrink, self.calls = task, shrink, 0

    def build_model(self):
        if self.shrink:
            return GalerkinModel(GalerkinConfig.sized(2, **SIZES))
        return self.task.build_model()

    def loss(self, model, rng):
        self.calls += 1
        if self.calls == 4:
            signal.raise_signal(signal.SIGINT)
        return self.task.loss(model, rng)


def train(config, out):
    """Keep the checkpoint from half way, and the weights that resuming it gave."""
    out.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as folder:
        # A run that starts from shipped weights must have their size.
        shrink = config.general and not config.init
        task = Interrupted(training.Training(config, folder).task, shrink)
        run = training.Training(config, folder, task=task)
        with contextlib.suppress(KeyboardInterrupt):
            run.run()
        shutil.copy(run.folder.config, out)
        shutil.copy(run.folder.checkpoint, out)
        training.Training(config, folder, resume=True).run()
        shutil.copy(run.folder.weights, out)
    print(nn.load_model(out / "weights.safetensors").provenance)


def one_entry_a_line(sections):
    def lines(section):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(v)}" for key, v in section.items())

    return "{\n" + ",\n".join(f' "{k}": {{\n{lines(v)}\n }}' for k, v in sections.items()) + "\n}\n"


if __name__ == "__main__":
    release = Path(sys.argv[1])
    for name, config in RUNS.items():
        train(config, release / name)
    (release / "interface.json").write_text(one_entry_a_line(describe()))
    sources = {name: name for name in nn.shipped_models()}
    sources |= {name: release / name / "weights.safetensors" for name in RUNS}
    found = {name: results.result(nn.load_model(source)) for name, source in sources.items()}
    np.savez_compressed(release / "results.npz", **{k: np.float32(v) for k, v in found.items()})
