"""Whether a network that is trained on elasticity, without labels, saves steps of CG.

    python benchmarks/elasticity_training.py [--dimension 3] [--steps 1500] [--share 0.8] [--fresh]

Each component's weights are corrected as in `basis.materials`, and then multiplied by the motions
of a rigid body. Training sees only random parts. The output is a Markdown table of the steps that
bring the error in energy to 1e-5 on the built-in parts, under their weight. It takes one process.
"""

import argparse
import copy
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import torch
from dolfinx import fem
from torch import Tensor, nn

from npsolver_fenics.basis.algebraic import (
    _times_vectors,
    basis_of,
    smoothed_aggregates,
    without_coupling,
)
from npsolver_fenics.basis.inference import Network
from npsolver_fenics.basis.materials import Correction, corrected_weights
from npsolver_fenics.bench.elasticity import rigid_body_modes, under_its_weight
from npsolver_fenics.bench.parts import PARTS, Part
from npsolver_fenics.bench.shapes import on_left
from npsolver_fenics.kernels import corrections
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.linalg import KStepSolver
from npsolver_fenics.linalg.rows import LocalRows, owned_rows
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.parameters import AGGREGATION
from npsolver_fenics.multilevel.preconditioner import TwoLevel
from npsolver_fenics.multilevel.stopping import ErrorBelow
from npsolver_fenics.multilevel.system import LinearSystem
from npsolver_fenics.nn import load_model
from npsolver_fenics.nn.materials import MaterialsModel
from npsolver_fenics.setup import Setup
from npsolver_fenics.training.config import TrainingConfig
from npsolver_fenics.training.general.composites import random_composite
from npsolver_fenics.training.general.materials_case import Galerkin, MaterialsCase, _Stated
from npsolver_fenics.training.general.problems import held_facets, random_fields
from npsolver_fenics.training.general.shapes import Random, gmsh_shape, log_uniform
from npsolver_fenics.training.optimizers import Optimizer

TOLERANCE = 1e-5
# By dimension: the cells of a training part, and the unknowns of a part that is kept aside.
CELLS, UNKNOWNS = {2: 5000, 3: 8000}, {2: 40_000, 3: 30_000}
STEPS_PER_PART = 25


class RandomPart(Part):
    """A gmsh shape or, one time in four, a cantilever. Half are made of several materials."""

    def __init__(self, rng: Random, dimension: int) -> None:
        self.dimension = dimension
        if rng.random() < 0.25:
            sides = np.r_[log_uniform(rng, 3, 30), rng.uniform(1, 2, dimension - 1)]
            per_length = (CELLS[dimension] / sides.prod() / (4 * dimension - 6)) ** (1 / dimension)
            create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
            self.mesh = create(MPI.COMM_SELF, [0 * sides, sides], (per_length * sides).astype(int))
            held = dolfinx.mesh.locate_entities_boundary(self.mesh, dimension - 1, on_left)
        else:
            shape = gmsh_shape(rng, dimension, CELLS[dimension])
            self.mesh, held = shape.mesh, held_facets(rng, shape)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1, (dimension,)))
        self.k = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        x, centres = self.mesh.geometry.x, self.k.function_space.tabulate_dof_coordinates()
        self.cell = (np.ptp(x, axis=0)[:dimension].prod() / len(x)) ** (1 / dimension)
        is_uniform = rng.random() < 0.5
        self.k.x.array[:] = is_uniform or random_composite(rng, centres, dimension, self.cell)
        self.mesh.topology.create_connectivity(dimension - 1, dimension)
        nodes = fem.locate_dofs_topological(self.space, dimension - 1, held)
        self.bcs = [fem.dirichletbc(np.zeros(dimension), nodes, self.space)]


class Assembled:
    """A part's matrix and weight, and the aggregates that `algebraic_basis` makes for it."""

    def __init__(self, part: Part) -> None:
        (A, b), self.dimension = under_its_weight(part), part.dimension
        self.rows, self.load = LocalRows(MPI.COMM_SELF, owned_rows(A), b.size), b.array.copy()
        self.points = part.space.tabulate_dof_coordinates().repeat(part.dimension, axis=0)
        self.motions = np.column_stack([v.array_r for v in rigid_body_modes(part.space).getVecs()])
        self.fields = np.arange(self.rows.size) % part.dimension
        blocks = without_coupling(self.rows, self.fields)
        self.smoothed = smoothed_aggregates(blocks, block_size=part.dimension)


class ElasticCase(MaterialsCase):
    """A training part, whose pass and cycle are differentiated as those of a scalar one are."""

    def __init__(self, part: RandomPart) -> None:
        made, size = Assembled(part), part.dimension
        self.A, self._matrix = made.rows.petsc(), made.rows.matrix
        self._nodes, self._dimension = made.points[::size], size
        self._volumes, self._spacing = np.abs(made.load[1::size]).repeat(size), 5 * part.cell
        self._sizes, self._sweeps = abs(self._matrix).sum(axis=1)[:, None], made.smoothed.sweeps
        self._scaled = (self._matrix / self._sizes).tocsr()
        correction = Correction(made.smoothed, made.smoothed.rows, made.points)
        correction.prepare()
        self.formula, self._at_wall = correction.formula, correction.at_wall
        self._candidates, self._features = correction.describe(np.arange(made.rows.size))

        # Each entry of the basis is one weight times a factor, which can stay as it is: making an
        # aggregate's motions orthogonal under other weights would not change their span.
        ones = self.formula.copy()
        ones.data[:] = 1
        self._factors = _times_vectors(replace(made.smoothed, weights=ones), made.motions)
        ones.data[:] = np.arange(ones.nnz)
        rows, modes = self._factors.tocoo().coords
        self._sources = ones[rows, modes // made.motions.shape[1] * size + rows % size].astype(int)

    def galerkin(self, basis: nn.Module) -> Galerkin:
        amounts = basis(torch.from_numpy(self._features), torch.from_numpy(self._at_wall))
        starts, weights = unsigned(self.formula)[0], self.formula.data.copy()
        corrections.add_candidates(starts, self._candidates, amounts.detach().numpy(), weights)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            by_weight = np.bincount(self._sources, gradient * self._factors.data, len(weights))
            return corrections.along_candidates(starts, self._candidates, by_weight)

        values = _Stated.apply(amounts, weights[self._sources] * self._factors.data, pull_back)
        return Galerkin(self._matrix, self._factors, values)

    def loss(self, model: nn.Module, rng: Random, share: float) -> Tensor:
        """The logarithms of the cycle's contraction, with that `share`, and of the K-step loss."""
        galerkin, steps = self.galerkin(model), AGGREGATION.smoothing_steps
        factor = self.contraction(galerkin, rng, 1, steps).mean()
        forces = random_fields(rng, self._nodes, self._dimension, self._spacing)
        loads = (self._volumes * forces.T.ravel())[:, None]
        predictions = self.predict(galerkin, loads, steps)
        with KStepSolver(self.A, 60) as solver:
            targets = solver.targets(predictions, torch.from_numpy(loads.T))
        distance = self.distance(predictions, targets).mean()
        # The offsets are those of `MaterialsTask`.
        return share * (factor + 0.02).log() + (1 - share) * (distance + 0.001).log()


def train(model: nn.Module, cases: list[ElasticCase], steps: int, share: float) -> nn.Module:
    """The model after so many steps of the materials weights' optimiser."""
    config = TrainingConfig(f"materials-{model.config.dimension}d", steps, learning_rate=8e-3)
    optimizer, rng = Optimizer(model.requires_grad_(), config), np.random.default_rng(1)
    for step in range(steps):
        model.zero_grad()
        cases[rng.integers(len(cases))].loss(model, rng, share).backward()
        nn.utils.clip_grad_norm_(model.parameters(), config.clip, error_if_nonfinite=True)
        optimizer.step(step)
    return model


def steps_needed(part: Assembled, models: list[MaterialsModel | None]) -> list[float]:
    """The product's steps on the algebraic basis, and on each model's; None is the formula."""
    smoothed, A = part.smoothed, part.rows.matrix
    system = LinearSystem.of(part.rows, fields=part.fields, near_null=part.motions)
    solver = Setup(points=part.points).follow(system)
    backend, norms, found = solver.backend, solver.norms, []
    b = backend.column(part.load)
    exact = backend.to_host(solver.solve(b, ErrorBelow(1e-9)).x).ravel()
    given = smoothed, smoothed.rows, part.points, part.dimension
    for weights in [
        smoothed.weights,
        *(corrected_weights(*given, Network.of(model)) for model in models),
    ]:
        modes = _times_vectors(replace(smoothed, weights=weights), part.motions)
        basis = basis_of(smoothed, modes, "learned")
        M = TwoLevel(backend, solver.A, solver.A, norms, solver.null_space, basis)
        cg, errors = Iteration(backend, norms, solver.A, M, None, backend.scaled(b, 1.0)), [1.0]
        while errors[-1] > TOLERANCE and cg.steps < 100:
            cg.step(np.ones(1, bool))
            error = backend.to_host(cg.x).ravel() - exact
            errors.append(np.sqrt(error @ (A @ error) / (exact @ part.load)))
        # The last step counts in part, as if the error fell geometrically during it.
        spare = np.log(errors[-1] / TOLERANCE) / np.log(errors[-1] / errors[-2])
        found.append(cg.steps - spare if errors[-1] <= TOLERANCE else np.inf)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    parser.add_argument("--steps", type=int, default=1500, help="of training")
    parser.add_argument("--share", type=float, default=0.8, help="of the contraction in the loss")
    parser.add_argument("--fresh", action="store_true", help="start from untrained weights")
    given = parser.parse_args()
    torch.manual_seed(0)
    dimension, rng = given.dimension, np.random.default_rng(0)
    shipped = load_model(f"materials-{dimension}d")
    model = MaterialsModel(shipped.config) if given.fresh else copy.deepcopy(shipped)
    count = given.steps // STEPS_PER_PART + 1
    cases = [ElasticCase(RandomPart(rng, dimension)) for _ in range(count)]
    models = [None, shipped, train(model, cases, given.steps, given.share)]
    print("| Part | Algebraic | Formula | Diffusion weights | Trained |\n|---|--:|--:|--:|--:|")
    for name in (name for name in PARTS if PARTS[name][1] == dimension):
        steps = steps_needed(Assembled(Part(name, UNKNOWNS[dimension], vector=True)), models)
        print(f"| {name} |", *(f"{each:.2f} |" for each in steps), flush=True)


if __name__ == "__main__":
    main()
