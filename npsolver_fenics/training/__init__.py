"""Label-free training, the paper's tasks, and evaluation on them.

Names load on first use, so that ``npsolver train --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from npsolver_fenics.training.config import PRESETS, TrainingConfig, configure

if TYPE_CHECKING:
    from npsolver_fenics.training.cases import Case, paper_cases
    from npsolver_fenics.training.control import Cooling, optimise_cooling
    from npsolver_fenics.training.evaluation import evaluate
    from npsolver_fenics.training.loop import Task, Training

__all__ = [
    "PRESETS",
    "Case",
    "Cooling",
    "Task",
    "Training",
    "TrainingConfig",
    "configure",
    "evaluate",
    "optimise_cooling",
    "paper_cases",
]

_HOMES = {
    "Case": "cases",
    "Cooling": "control",
    "optimise_cooling": "control",
    "Task": "loop",
    "Training": "loop",
    "evaluate": "evaluation",
    "paper_cases": "cases",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
