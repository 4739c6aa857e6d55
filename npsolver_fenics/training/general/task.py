"""The task behind the general weights: any mesh of one dimension, without labels."""

import numpy as np
import torch
from torch import Tensor, nn

from npsolver_fenics.linalg import KStepSolver
from npsolver_fenics.nn.galerkin import GalerkinConfig, GalerkinModel
from npsolver_fenics.training.general.case import Case, Level
from npsolver_fenics.training.general.own_meshes import TaskOnShapes
from npsolver_fenics.training.general.problems import mild_material, random_problem
from npsolver_fenics.training.general.shapes import (
    Random,
    Shape,
    gmsh_shape,
    grid_shape,
    log_uniform,
)

_SOURCES = 16
_UNKNOWNS = {2: (1200, 3600), 3: (2000, 5000)}
_UNKNOWNS_PER_MODE = {2: (12, 130), 3: (15, 80)}
# The shares of grids, and of gmsh meshes with the two-point, P1 and P2 operators.
_SHARES = {2: (0.35, 0.15, 0.42, 0.08), 3: (0.55, 0.03, 0.34, 0.08)}
_CELLS_PER_UNKNOWN = {2: (1, 2, 0.5), 3: (1, 4.5, 0.6)}
# Training holds its basis dense.
_MOST_MODES = 250


class GeneralTask(TaskOnShapes):
    """Trains the network that shapes round bumps."""

    _config: type[GalerkinConfig] = GalerkinConfig
    _model: type[GalerkinModel] = GalerkinModel
    _material = staticmethod(mild_material)

    def build_model(self) -> nn.Module:
        sizes = {"width": 32, "blocks": 1, "heads": 2, "slices": 8, "boundary_slices": 4}
        return self._model(self._config.sized(self._dimension, **sizes))

    def loss(self, model: nn.Module, rng: Random) -> Tensor:
        """The mean relative distance from the prediction to K steps of CG started at it."""
        case = self._stored_case(rng)
        return self._distances(case, case.level(model), rng, self._krylov_steps).mean()

    def assess(self, model: nn.Module) -> dict[str, float]:
        """The mean true error in %, on shapes that training never draws or learns from."""
        if self._shapes and not self._aside:
            return {}
        errors = []
        for number in range(16):
            rng = np.random.default_rng([self._seed, number, 1])
            case = self.case(rng, self._aside)
            with torch.no_grad():
                errors.append(self._distances(case, case.level(model), rng, None).mean().item())
        return {"error on meshes kept aside (%)": 100 * float(np.mean(errors))}

    def case(self, rng: Random, shapes: list[Shape]) -> Case:
        """A random operator on one of `shapes` or, if there are none, on a random shape."""
        dimension = self._dimension
        kind = int(rng.choice(4, p=_SHARES[dimension]))
        degree = max(kind - 1, 0)
        cells = round(
            log_uniform(rng, *_UNKNOWNS[dimension]) * _CELLS_PER_UNKNOWN[dimension][degree]
        )
        if shapes:
            shape, degree = shapes[rng.integers(len(shapes))], min(degree, 1)
        else:
            shape = (gmsh_shape if kind else grid_shape)(rng, dimension, cells)
        problem = random_problem(rng, shape, degree, self._material)
        modes = len(problem.u.x.array) / log_uniform(rng, *_UNKNOWNS_PER_MODE[dimension])
        modes = int(np.clip(modes, min(20, 4 * modes + 1), _MOST_MODES))
        return Case(problem, modes, self._config.contrast)

    def _stored_case(self, rng: Random) -> Case:
        number = int(rng.integers(self._geometries))
        if number not in self._cases:
            self._cases[number] = self.case(
                np.random.default_rng([self._seed, number]), self._shapes
            )
        return self._cases[number]

    def _distances(self, case: Case, level: Level, rng: Random, steps: int | None) -> Tensor:
        loads, extended = (
            torch.from_numpy(part).to(self._device) for part in case.draw(rng, _SOURCES)
        )
        smoothing = round(
            case.cells_per_spacing * rng.uniform(0.4, 1.0 if self._dimension == 2 else 2.0)
        )
        predictions = case.predict(level, loads.float(), extended.float(), min(smoothing, 8))
        if steps is None:
            return case.distance(predictions, case.solutions(loads).to(predictions))
        with KStepSolver(case.A, steps) as solver:
            return case.distance(predictions, solver.targets(predictions, loads))
