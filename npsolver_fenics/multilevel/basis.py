"""A coarse space, with what a cycle needs to know of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.prolongator import Prolongator


@dataclass(frozen=True, eq=False)
class Basis:
    """The modes Φ of the coarse space.

    Attributes:
        name: "learned", "untrained" or "algebraic".
        labels: (n,) the aggregate of each row, or -1.
        sweeps: The smoothing steps of the matrix that have shaped the modes; 0 for round bumps.
        cycle_steps, pass_steps: The smoothing steps on each side of the coarse solve in a cycle,
            and after it in a pass.
        lift: For round bumps, it gives the factors, first to last, that carry values on the
            boundary facets to the free rows nearby. Modes that have had sweeps need no such start.
    """

    prolongator: Prolongator
    name: str
    labels: np.ndarray
    sweeps: int
    cycle_steps: int
    pass_steps: int
    lift: Callable[[], list[LocalRows]] = list
