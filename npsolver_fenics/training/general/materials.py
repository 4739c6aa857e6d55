"""The task behind the materials weights: parts of several materials, without labels."""

from mpi4py import MPI

import dolfinx
import numpy as np
import torch
from torch import Tensor, nn

from npsolver_fenics.linalg import KStepSolver
from npsolver_fenics.nn.materials import MaterialsConfig, MaterialsModel
from npsolver_fenics.training.general.composites import random_part
from npsolver_fenics.training.general.materials_case import MaterialsCase
from npsolver_fenics.training.general.own_meshes import TaskOnShapes
from npsolver_fenics.training.general.shapes import (
    Random,
    Shape,
    gmsh_shape,
    grid_shape,
    log_uniform,
)

_SOURCES, _ERRORS = 3, 1
# Meshing costs more than assembly, so each shape carries several parts.
_PARTS_PER_SHAPE = 4
_UNKNOWNS = {2: (3000, 7000), 3: (4000, 8000)}
# Each kind of mesh and degree (0 for finite volumes), with its share in 2D and in 3D.
_KINDS = {
    ("gmsh", 1): (0.42, 0.42),
    ("gmsh", 2): (0.10, 0.10),
    ("gmsh", 0): (0.12, 0.08),
    ("grid", 1): (0.08, 0.10),
    ("grid", 0): (0.10, 0.10),
    ("box", 1): (0.14, 0.17),
    ("box", 2): (0.04, 0.03),
}
_SIMPLICES_PER_UNKNOWN = {2: (1, 2, 0.5), 3: (1, 5, 0.65)}
# A pass or a cycle that leaves this share of the error has nothing left to gain.
_CLOSE_ENOUGH, _FAST_ENOUGH = 0.001, 0.02


class MaterialsTask(TaskOnShapes):
    """Trains the network that corrects the algebraic basis.

    Its loss is sparse algebra on the host, so only the network itself runs on the `device`.
    """

    def build_model(self) -> nn.Module:
        sizes = {"width": 16, "blocks": 1, "heads": 2, "slices": 4, "boundary_slices": 2}
        return MaterialsModel(MaterialsConfig.sized(self._dimension, **sizes))

    def loss(self, model: nn.Module, rng: Random) -> Tensor:
        """A geometric mean of the K-step loss and the factor by which a cycle shrinks errors.

        The first is the relative distance from one pass to K steps of CG started at it. At high
        contrast those hardly move a well-conducting island. The second sees that error, which is
        the one that costs Krylov steps.
        """
        group, number = divmod(int(rng.integers(self._geometries)), _PARTS_PER_SHAPE)
        if group not in self._cases:
            drawn = np.random.default_rng([self._seed, group])
            self._cases[group] = self.cases(drawn, self._shapes, _PARTS_PER_SHAPE)
        case, steps = self._cases[group][number], int(rng.integers(4, 7))
        galerkin, loads = case.galerkin(model), case.draw(rng, _SOURCES)
        predictions = case.predict(galerkin, loads, steps)
        with KStepSolver(case.A, self._krylov_steps) as solver:
            targets = solver.targets(predictions, torch.from_numpy(loads.T))
        distance = (case.distance(predictions, targets) + _CLOSE_ENOUGH).log().mean().exp()
        factor = case.contraction(galerkin, rng, _ERRORS, steps).mean() + _FAST_ENOUGH
        return (distance**0.7 * factor**0.3).to(next(model.parameters()))

    def assess(self, model: nn.Module) -> dict[str, float]:
        """The mean true error of one pass in %, on shapes that training never learns from."""
        if self._shapes and not self._aside:
            return {}
        errors = []
        for number in range(8):
            rng = np.random.default_rng([self._seed, number, 1])
            for case in self.cases(rng, self._aside, 2):
                loads = case.draw(rng, _SOURCES)
                with torch.no_grad():
                    predictions = case.predict(case.galerkin(model), loads, 5)
                errors.append(case.distance(predictions, case.solutions(loads)).mean().item())
        return {"error on meshes kept aside (%)": 100 * float(np.mean(errors))}

    def cases(self, rng: Random, shapes: list[Shape], count: int) -> list[MaterialsCase]:
        """Random parts on one of `shapes` or, if there are none, on one random shape."""
        dimension = self._dimension
        shares = [both[dimension - 2] for both in _KINDS.values()]
        kind, degree = list(_KINDS)[rng.choice(len(shares), p=shares)]
        cells = log_uniform(rng, *_UNKNOWNS[dimension])
        if shapes:
            shape, degree = shapes[rng.integers(len(shapes))], min(degree, 1)
        elif kind == "grid":
            shape = grid_shape(rng, dimension, round(cells))
        else:
            cells *= _SIMPLICES_PER_UNKNOWN[dimension][degree]
            shape = (gmsh_shape if kind == "gmsh" else _box)(rng, dimension, round(cells))
        return [MaterialsCase(random_part(rng, shape, degree)) for _ in range(count)]


def _box(rng: Random, dimension: int, cells: int) -> Shape:
    """DOLFINx's own box of simplices. Half of them have their nodes shaken."""
    extent = np.exp(rng.uniform(-0.6, 0.6, dimension))
    side = (extent.prod() * (2 if dimension == 2 else 6) / cells) ** (1 / dimension)
    counts = np.round(extent / side * rng.uniform(0.8, 1.25, dimension)).astype(int)
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    box = create(MPI.COMM_SELF, [0 * extent, extent], counts)
    nodes = box.geometry.x[:, :dimension]
    nodes += rng.choice([0, 0.2]) * extent / counts * rng.uniform(-1, 1, nodes.shape)
    return Shape(box, [])
