"""Training configurations: the presets, and TOML files that change them."""

import difflib
import json
import math
import shlex
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, get_type_hints

FORMAT = 1


@dataclass(frozen=True)
class TrainingConfig:
    """Everything that decides a run's weights. docs/training.md explains the keys."""

    task: str
    steps: int
    preset: str = ""
    seed: int = 1234
    optimizer: str = "muon"
    learning_rate: float = 4e-3
    clip: float = 0.1
    accumulate: int = 1
    krylov_steps: int = 40
    geometries: int = 100
    init: str = ""
    checkpoint_seconds: float = 120.0
    # For the general tasks only.
    meshes: str = ""
    # For the paper's tasks only.
    resolution: int = 128
    batch: int = 8
    supervision: str = "iterative"
    relative: bool = False
    labels: int = 7000
    enriched: bool = False
    width: int = 256
    blocks: int = 10
    heads: int = 8
    slices: int = 64
    boundary_slices: int = 8
    responses: bool = False
    coarse_share: float = 0.0
    coarsening: int = 2
    coarse_krylov_steps: int = 1
    potentials: bool = False

    def __post_init__(self) -> None:
        for key, kind in get_type_hints(type(self)).items():
            value = getattr(self, key)
            if type(value) not in ((int, float) if kind is float else (kind,)):
                raise ValueError(f"{key} must be {_TYPE_NAMES[kind]}, not {value!r}")
            if key in _CHOICES and value not in _CHOICES[key]:
                raise ValueError(f"{key} must be one of {', '.join(_CHOICES[key])}, not {value!r}")
            if key in _LEAST and not _LEAST[key] <= value < 2**63:
                raise ValueError(f"{key} must be at least {_LEAST[key]} and finite, not {value}")
            if key not in _LEAST and kind in (int, float) and not 0 < value < math.inf:
                raise ValueError(f"{key} must be positive and finite, not {value}")
        if self.coarse_share > 1:
            raise ValueError(f"coarse_share must be at most 1, not {self.coarse_share}")

    @property
    def general(self) -> bool:
        """Whether this trains general weights, and not a direct model for one task."""
        return self.task.startswith(("general", "materials"))

    def settings(self) -> dict[str, Any]:
        """The keys that apply to the task, with their values."""
        unused = _PAPER_ONLY if self.general else ("meshes",)
        return {key: value for key, value in asdict(self).items() if key not in unused}

    def anchored(self, folder: Path) -> "TrainingConfig":
        """The same configuration, with its paths made absolute by counting from ``folder``."""
        shipped = self.init in PRESETS and self.init.startswith(
            ("general-", "materials-", "direct-")
        )
        init = str((folder / self.init).resolve()) if self.init and not shipped else self.init
        return replace(
            self, init=init, meshes=self.meshes and str((folder / self.meshes).resolve())
        )

    def to_toml(self) -> str:
        """A file that `configure` reads back, whatever becomes of the preset."""
        settings = {"format": FORMAT, **self.settings()}
        lines = (f"{key} = {json.dumps(v, ensure_ascii=False)}\n" for key, v in settings.items())
        return "".join(lines)

    def command(self) -> str:
        """The command line that makes this run."""
        preset = self.preset if self.preset in PRESETS else self.task
        words = ["npsolver", "train", preset]
        for key, value in self.settings().items():
            changed = value != getattr(PRESETS[preset], key)
            if key in ("steps", "seed") or (changed and key in ("init", "meshes")):
                words += [f"--{key}", str(value)]
            elif changed and key not in ("preset", "checkpoint_seconds"):
                words += ["--set", f"{key}={str(value).lower()}"]
        return shlex.join(words)


_TYPE_NAMES = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
_CHOICES = {
    "optimizer": ("adam", "muon"),
    "supervision": ("iterative", "residual", "no-stop-gradient", "labels"),
}
_LEAST = {
    "seed": 0,
    "boundary_slices": 0,
    "checkpoint_seconds": 0,
    "resolution": 8,
    "coarse_share": 0,
}
_PAPER_ONLY = (
    *("resolution", "batch", "supervision", "relative", "labels", "enriched"),
    *("width", "blocks", "heads", "slices", "boundary_slices", "responses", "coarse_share"),
    *("potentials", "coarsening", "coarse_krylov_steps"),
)


def _paper(task: str, steps: int, learning_rate: float, **changes: Any) -> TrainingConfig:
    return TrainingConfig(
        task, steps, optimizer="adam", learning_rate=learning_rate, clip=1.0, **changes
    )


_ABLATION = TrainingConfig(
    "random-bc",
    6000,
    resolution=32,
    batch=4,
    enriched=True,
    width=64,
    blocks=3,
    heads=4,
    slices=16,
)
_SHIPPED_DIRECT = replace(
    _ABLATION,
    krylov_steps=20,
    geometries=500,
    resolution=48,
    batch=8,
    relative=True,
    responses=True,
    coarse_share=0.92,
)
_WITH_POTENTIALS = replace(
    _SHIPPED_DIRECT, potentials=True, width=48, heads=3, batch=4, coarse_krylov_steps=20
)

PRESETS = {
    "materials-2d": TrainingConfig(
        "materials-2d", 6000, learning_rate=8e-3, krylov_steps=60, geometries=480
    ),
    "materials-3d": TrainingConfig(
        "materials-3d", 7000, learning_rate=8e-3, krylov_steps=30, geometries=400
    ),
    "general-2d": TrainingConfig("general-2d", 20_000, krylov_steps=30, geometries=1000),
    "general-3d": TrainingConfig("general-3d", 14_000, krylov_steps=30, geometries=500),
    "general-contrast-2d": TrainingConfig(
        "general-contrast-2d",
        8000,
        learning_rate=3e-3,
        krylov_steps=30,
        geometries=500,
        init="general-2d",
    ),
    "direct-dirichlet": replace(_SHIPPED_DIRECT, task="dirichlet", steps=12_000),
    "direct-neumann": replace(_SHIPPED_DIRECT, task="neumann", steps=10_000),
    "direct-random-bc": replace(_SHIPPED_DIRECT, task="random-bc", steps=10_000),
    "direct-plate": replace(
        _WITH_POTENTIALS, task="plate", steps=11_000, resolution=128, coarsening=3, krylov_steps=80
    ),
    "direct-cube": replace(
        _WITH_POTENTIALS,
        task="cube",
        steps=600,
        resolution=20,
        batch=1,
        geometries=100,
        coarse_share=0.0,
    ),
    "direct-variable-coefficient": replace(
        _WITH_POTENTIALS, task="variable-coefficient", steps=3000, resolution=64
    ),
    "direct-helmholtz": replace(
        _WITH_POTENTIALS,
        task="helmholtz",
        steps=1000,
        resolution=128,
        krylov_steps=40,
        geometries=1,
        coarse_share=0.8,
    ),
    "dirichlet": _paper("dirichlet", 40_000, 1e-3),
    "neumann": _paper("neumann", 60_000, 5e-4),
    "random-bc": _paper("random-bc", 100_000, 5e-4),
    "cube": _paper(
        "cube",
        40_000,
        5e-4,
        geometries=40,
        resolution=48,
        batch=1,
        accumulate=8,
        width=300,
        boundary_slices=16,
    ),
    "plate": _paper("plate", 100_000, 5e-4),
    "variable-coefficient": _paper("variable-coefficient", 40_000, 1e-3),
    "helmholtz": _paper("helmholtz", 40_000, 1e-3, geometries=1),
    "helmholtz-indefinite": _paper("helmholtz-indefinite", 40_000, 1e-3, geometries=1),
    "small-direct": replace(
        _ABLATION, steps=28_000, geometries=500, resolution=24, batch=8, relative=True
    ),
    "ablation-k40": _ABLATION,
    "ablation-residual": replace(_ABLATION, supervision="residual"),
    "ablation-k1": replace(_ABLATION, krylov_steps=1),
    "ablation-k20": replace(_ABLATION, krylov_steps=20),
    "ablation-k80": replace(_ABLATION, krylov_steps=80),
    "ablation-no-stop-gradient": replace(_ABLATION, supervision="no-stop-gradient"),
    "ablation-labels": replace(_ABLATION, supervision="labels"),
    "ablation-plain": replace(_ABLATION, boundary_slices=0),
}


def configure(source: str | Path, /, **changes: Any) -> TrainingConfig:
    """The preset or TOML file named by ``source``, with ``changes`` made to its keys."""
    if source in PRESETS:
        return _changed(replace(PRESETS[str(source)], preset=str(source)), changes)
    path = Path(source)
    if not path.is_file():
        raise FileNotFoundError(
            f"{source} is neither a TOML file nor a preset; the presets are {', '.join(PRESETS)}"
        )
    try:
        config = _read(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return _changed(config, changes)


def _read(path: Path) -> TrainingConfig:
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError as error:
        raise ValueError(f"this is not UTF-8 text ({error})") from error
    settings = tomllib.loads(text)
    version = settings.pop("format", FORMAT)
    if type(version) is not int or not 1 <= version <= FORMAT:
        raise ValueError(f"format is {version!r}; this release reads the numbers up to {FORMAT}")
    bases = [name for key in ("preset", "task") if (name := str(settings.get(key))) in PRESETS]
    if not bases:
        raise ValueError(f'it needs a line preset = "NAME", with one of {", ".join(PRESETS)}')
    return _changed(PRESETS[bases[0]], settings).anchored(path.parent)


def _changed(config: TrainingConfig, changes: Mapping[str, Any]) -> TrainingConfig:
    keys = config.settings()
    for key in changes.keys() - keys:
        if key in asdict(config):
            raise ValueError(f"the key {key!r} does not apply to the task {config.task!r}")
        close = difflib.get_close_matches(key, keys, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(keys)}"
        raise ValueError(f"unknown key {key!r}; {hint}")
    if changes.get("task", config.task) != config.task:
        raise ValueError(f"the preset is for the task {config.task!r}, not {changes['task']!r}")
    return replace(config, **changes)
