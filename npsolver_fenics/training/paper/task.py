"""Train a direct model on one of the paper's tasks."""

import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from petsc4py import PETSc
from torch import Tensor, nn

from npsolver_fenics.linalg.bridge import PETSC_DTYPE
from npsolver_fenics.nn import DirectConfig, DirectModel
from npsolver_fenics.nn.inputs import LAYOUTS, DirectInputs
from npsolver_fenics.training.config import TrainingConfig
from npsolver_fenics.training.paper.cases import Case
from npsolver_fenics.training.paper.families import TASKS, Draw
from npsolver_fenics.training.paper.grids import Grid
from npsolver_fenics.training.paper.losses import defect


class Sample(NamedTuple):
    """One drawn problem: what the network sees, and the system that judges its answer."""

    inputs: tuple[NDArray, ...]  # as in DirectInputs, without the batch axis
    A: scipy.sparse.csr_array
    b: NDArray
    pinned: int  # the cell that is held at zero if no patch is Dirichlet


class Geometry:
    """A grid's two-point operator, assembled once with every patch Dirichlet.

    Insulating a patch only takes its faces' terms off the diagonal, and a coefficient only scales
    each face's term, so a draw needs no new assembly.
    """

    def __init__(self, grid: Grid, omega: float) -> None:
        # A mesh holds several of MPI's two thousand communicators, so it is not kept.
        self.grid = copy.copy(grid)
        del self.grid.mesh
        patches = grid.exterior_facets()[1].max() + 1
        blank = Draw(np.zeros(len(grid.indices)), None, np.ones(patches, bool), np.zeros(patches))
        system, d = Case(grid, [blank], omega, "").problem.system, len(grid.shape)
        boundary = system.boundary
        self._patches, self._volumes = grid.patch(boundary.centroids), system.volumes
        self._faces = (boundary.centroids[:, :d], boundary.normals[:, :d], boundary.areas)
        self._T, self._B = (
            scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())
            for matrix in (system.T, system.boundary_matrix)
        )
        self._rows = self._T.tocoo().row
        self._diagonal = np.flatnonzero(self._T.indices == self._rows)

    def sample(self, draw: Draw) -> Sample:
        """The network's inputs and the linear system for a draw on this grid."""
        dirichlet, values = draw.dirichlet[self._patches], draw.values[self._patches]
        A, pinned = self._T.copy(), self.grid.by_position[0]
        A.data[self._diagonal] -= self._B @ (1.0 - dirichlet)
        coefficient = np.ones(A.shape[0]) if draw.coefficient is None else draw.coefficient
        if draw.coefficient is not None:
            # A boundary face takes its cell's k, and an inner one the harmonic mean of two.
            sums = coefficient * A.sum(1)
            A.data *= 2 / (1 / coefficient[self._rows] + 1 / coefficient[A.indices])
            A.data[self._diagonal] += sums - A.sum(1)
        b = self._volumes * draw.source + coefficient * (self._B @ values)
        if not dirichlet.any():
            A.data[A.indices == pinned] = A.data[A.indptr[pinned] : A.indptr[pinned + 1]] = 0
            A.data[self._diagonal[pinned]], b[pinned] = 1, 0
        cells = (self.grid.centroids, self._volumes, coefficient, draw.source)
        return Sample((*cells, *self._faces, dirichlet, values), A, b, pinned)


class DirectTask:
    """The paper's protocol: a batch is one block-diagonal system, with one run of K steps."""

    def __init__(self, config: TrainingConfig, device: torch.device) -> None:
        self._config, self._device, self._family = config, device, TASKS[config.task]
        self._method = "minres" if config.task == "helmholtz-indefinite" else "cg"
        if self._method != "cg" and config.supervision == "no-stop-gradient":
            raise ValueError("supervision = 'no-stop-gradient' needs a definite task")
        self._geometries: dict[int, Geometry] = {}

    def build_model(self) -> nn.Module:
        """A new `DirectModel`."""
        features = ("enriched", "responses", "potentials")
        keys = (*features, "width", "blocks", "heads", "slices", "boundary_slices")
        sizes = {key: getattr(self._config, key) for key in keys}
        return DirectModel(DirectConfig.sized(self._config.task, **sizes))

    def loss(self, model: nn.Module, rng: np.random.Generator) -> Tensor:
        """û − F_K(û) on a new batch: its root mean square, or its mean relative norm."""
        samples = [self.draw(rng) for _ in range(self._config.batch)]
        return self.judge(model(batched(samples, self._device)), samples)

    def judge(self, predictions: Tensor, samples: list[Sample]) -> Tensor:
        """The loss of padded predictions (batch, N)."""
        config = self._config
        rows = [
            row[: len(sample.b)] - (row[sample.pinned] if config.task == "neumann" else 0)
            for row, sample in zip(predictions, samples, strict=True)
        ]
        u = torch.cat(rows).to(PETSC_DTYPE)
        A = block_diagonal(samples, on_gpu=u.is_cuda and PETSc.Sys.hasExternalPackage("cuda"))
        b = torch.from_numpy(np.concatenate([sample.b for sample in samples])).to(u)
        difference = defect(config.supervision, u, A, b, config.krylov_steps, self._method)
        if not config.relative:
            return difference.norm() / len(difference) ** 0.5
        targets = b if config.supervision == "residual" else (u - difference).detach()
        sizes = [len(row) for row in rows]
        pairs = zip(difference.split(sizes), targets.split(sizes), strict=True)
        return torch.stack([part.norm() / target.norm() for part, target in pairs]).mean()

    def draw(self, rng: np.random.Generator) -> Sample:
        """New data on one of the stored grids; with labels, one of a fixed set of problems."""
        if self._config.supervision == "labels":
            rng = self._stream(int(rng.integers(self._config.labels)), 0, 0)
        geometry = self._geometry(int(rng.integers(self._config.geometries)))
        return geometry.sample(self._family.draw(rng, geometry.grid))

    def _geometry(self, number: int) -> Geometry:
        if number not in self._geometries:
            domain = next(iter(self._family.domains.values()))
            grid = domain(self._stream(number), self._config.resolution)
            self._geometries[number] = Geometry(grid, LAYOUTS[self._config.task].omega)
        return self._geometries[number]

    def _stream(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._config.seed, spawn_key=key))


def batched(samples: list[Sample], device: torch.device) -> DirectInputs:
    """The samples' inputs in float32, padded with zeros to one size."""
    return DirectInputs._make(
        nn.utils.rnn.pad_sequence(
            [torch.from_numpy(array.astype(np.float32)) for array in arrays], batch_first=True
        ).to(device)
        for arrays in zip(*(sample.inputs for sample in samples), strict=True)
    )


def block_diagonal(samples: list[Sample], on_gpu: bool = False) -> PETSc.Mat:
    """The samples' operators as one serial PETSc matrix."""
    offsets = np.cumsum([0, *(len(sample.b) for sample in samples)])
    starts = np.cumsum(np.concatenate([[0], *(np.diff(sample.A.indptr) for sample in samples)]))
    columns = np.concatenate([s.A.indices + k for s, k in zip(samples, offsets, strict=False)])
    values = np.concatenate([sample.A.data for sample in samples])
    csr: Any = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
    A = PETSc.Mat().createAIJ(int(offsets[-1]), csr=csr, comm=PETSc.COMM_SELF)
    return A.convert("aijcusparse") if on_gpu else A
