"""One operator of the training family, on which the cycle runs with autograd."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from dolfinx.fem.petsc import LinearProblem
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor, nn

from npsolver_fenics.adapters import discretise
from npsolver_fenics.basis.network_input import gain, network_input
from npsolver_fenics.basis.partition_of_unity import LARGEST_TILT
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.linalg.rows import LocalRows, petsc_matrix
from npsolver_fenics.multilevel.cycle import Cycle
from npsolver_fenics.multilevel.smoother import chebyshev_weights, closing_weights
from npsolver_fenics.multilevel.tensors import TensorBackend, TensorOperator, TrainableCorrection
from npsolver_fenics.nn.galerkin import BasisShape, GalerkinInputs
from npsolver_fenics.training.general.problems import random_fields
from npsolver_fenics.training.general.shapes import Random

_POWER_STEPS = 3


class Level(NamedTuple):
    """An operator, the Galerkin solve in a model's basis, and the (n, 1) row sums of that basis."""

    A: TensorOperator
    correction: TrainableCorrection
    constant: Tensor


class Case:
    """A symmetric operator that DOLFINx assembled, and the network's input for it.

    Attributes:
        A: The PETSc matrix. For finite volumes it is the two-point operator, as CG needs symmetry.
        inputs: What the network is given.
    """

    def __init__(
        self, problem: PoissonProblem | LinearProblem, modes: int, contrast: bool = False
    ) -> None:
        finite_volumes = isinstance(problem, PoissonProblem)
        system = discretise(problem)
        geometry, equations, dirichlet = system.geometry, system.equations, system.dirichlet
        rows = LocalRows.of(problem.system.T) if finite_volumes else equations.rows
        # A copy lets the mesh go: MPI has too few communicators to keep a thousand of them.
        self.A = petsc_matrix(MPI.COMM_SELF, rows.matrix, rows.size)
        described = network_input(geometry, rows, modes, contrast)
        aggregates, plain = described.partition.aggregates, described.partition.weights
        self._points, self._free, self._volumes = geometry.points, geometry.free, geometry.volumes
        self._integrals, self._walls = equations.weights * geometry.free, geometry.facets
        self._spacing, self._modes = float(np.median(aggregates.spacings)), len(aggregates)
        self._pieces = equations.pieces, equations.singular
        self.inputs, self._clearance = described.inputs, described.clearance
        self._matrix = rows.matrix
        self.cells_per_spacing = (len(geometry.points) / len(aggregates)) ** (
            1 / geometry.dimension
        )

        slots = dirichlet.slots
        self._dirichlet_points = dirichlet.points
        self._dirichlet_load = system.boundary_operator().matrix[:, slots]
        if finite_volumes and not equations.symmetric and len(slots):
            # The two-point load of u = 1 on the wall is what T leaves of the constant.
            cells = dirichlet.rows
            share = dirichlet.shares / np.bincount(cells, dirichlet.shares)[cells]
            entries = (rows.matrix.sum(axis=1)[cells] * share, (cells, np.arange(len(slots))))
            self._dirichlet_load = sparse.csr_array(entries, self._dirichlet_load.shape)
        extension = described.extension
        self._extension = (
            extension.spread,
            extension.summary @ system.facet_operator().matrix[:, slots],
        )

        # Pad the rows of the partition to one length, with entries of no weight.
        lengths = np.diff(plain.indptr)
        filled = np.arange(lengths.max()) < lengths[:, None]
        self._columns, self._plain = (
            np.zeros(filled.shape, np.int16),
            np.zeros(filled.shape, np.float32),
        )
        self._columns[filled], self._plain[filled] = plain.indices, plain.data
        self._centres = aggregates.centres, aggregates.spacings

    def draw(self, rng: Random, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Random (count, n) loads, and the extension of their Dirichlet values.

        Most come from sources; a few from a flux through the free walls or from Dirichlet values.
        """
        loads = self._integrals * random_fields(rng, self._points, count, self._spacing)
        extended, few, walls = np.zeros_like(loads), max(count // 8, 1), self._walls
        if (open_walls := ~walls.fixed & self._free[walls.rows]).sum() > 3 and rng.random() < 0.5:
            (flux,) = random_fields(rng, walls.centroids[open_walls], 1, 2 * self._spacing)
            loads[0] = np.bincount(
                walls.rows[open_walls], flux * walls.areas[open_walls], len(loads[0])
            )
        if len(self._dirichlet_points) > 3:
            values = random_fields(rng, self._dirichlet_points, few, 3 * self._spacing).T.astype(
                float
            )
            values -= values.mean(axis=0)
            loads[-few:] *= np.std(values) * rng.normal() / self._spacing**2 / self._modes
            loads[-few:] += (self._dirichlet_load @ values).T
            extended[-few:] = (self._extension[0] @ (self._extension[1] @ values)).T
            extended[-few:, ~self._free] = loads[-few:, ~self._free]
        pieces, floating = self._pieces
        for piece in np.flatnonzero(floating):
            volumes = self._volumes * (pieces == piece)
            loads -= np.outer(loads @ (pieces == piece), volumes / volumes.sum())
        return loads, extended

    def level(self, model: nn.Module) -> Level:
        """The coarse level that one pass of the network gives, on the model's device."""
        device = next(model.parameters()).device
        shape = model(GalerkinInputs(*(part.to(device) for part in self.inputs)))
        factor = gain(self._clearance.to(device), shape.steepness)[:, None]
        basis = self.basis(shape, factor)
        rows = LocalRows(MPI.COMM_SELF, self._matrix, self._matrix.shape[0])
        A = TensorBackend(rows, device).operator(self._matrix.data, True)
        return Level(A, TrainableCorrection(A, basis), factor)

    def predict(self, level: Level, loads: Tensor, extended: Tensor, smoothing: int) -> Tensor:
        """The surrogate's (count, n) answer to what `draw` gave."""
        cycle = Cycle(level.A, level.correction, [], closing_weights(smoothing))
        start = (1 - level.constant) * extended.T
        return (start + cycle(level.A.residual(loads.T, start)).x).T

    def contraction(self, level: Level, rng: Random, count: int, smoothing: int) -> Tensor:
        """(count,) factors by which the symmetric cycle shrinks the errors that it shrinks least.

        They come from power iteration on A e = 0, which needs no solution.
        """
        A, steps = level.A, chebyshev_weights(smoothing)
        noise = rng.standard_normal((len(self._free), count), np.float32) * self._free[:, None]
        errors = torch.from_numpy(noise).to(level.constant)
        zero = torch.zeros_like(errors)
        with torch.no_grad():
            for _ in range(_POWER_STEPS):
                errors = errors - Cycle(A, level.correction, steps, steps)(A.apply(errors)).x
                errors = self._centred(errors.T).T
                errors = errors / errors.abs().amax(0).clamp(min=1e-30)
            smoothed = A.smooth(zero, errors, steps).x
        # The cycle's Rayleigh quotient is the energy that its first half leaves.
        left = level.correction.add(A.residual(zero, smoothed), smoothed, False).double()
        before, after = ((e * A.apply(e)).sum(0) for e in (errors.double(), left))
        return (after / before.clamp(min=1e-30)).float()

    def basis(self, shape: BasisShape, factor: Tensor) -> Tensor:
        """The dense (n, m) twin of `PartitionOfUnity.tilted`."""
        device, origin = factor.device, self._centres[0].mean(axis=0)
        points, centres, spacings = (
            torch.from_numpy(part / self._spacing).to(factor)
            for part in (self._points - origin, self._centres[0] - origin, self._centres[1])
        )
        columns = torch.from_numpy(self._columns).to(device, torch.int64)
        scales = 1 / spacings[columns]
        x, y, z = (
            (points[:, axis, None] - centres[:, axis][columns]) * scales for axis in range(3)
        )
        monomials = torch.stack([x, y, z, x * x, y * y, z * z, x * y, x * z, y * z], 1)
        exponents = (shape.tilt[:, :, None] * monomials).sum(1).clamp(-LARGEST_TILT, LARGEST_TILT)
        weights = torch.from_numpy(self._plain).to(device) * exponents.exp()
        weights = weights * (factor / weights.sum(1, keepdim=True))
        return weights.new_zeros(len(points), self._modes).scatter_add(1, columns, weights)

    def solutions(self, loads: Tensor) -> Tensor:
        """Direct solves, to assess a model with. Training never calls this."""
        pieces, floating = self._pieces
        ties = np.zeros(len(pieces))
        ties[np.unique(pieces, return_index=True)[1][floating]] = self._matrix.diagonal().mean()
        factors = splu((self._matrix + sparse.diags_array(ties)).tocsc())
        return torch.from_numpy(factors.solve(loads.cpu().numpy().T).T)

    def distance(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """(count,) relative distances in the volume-weighted norm, blind to floating levels."""
        weights = torch.from_numpy(self._volumes / self._volumes.sum()).to(predictions)
        difference, targets = self._centred(predictions - targets), self._centred(targets)
        return ((difference / targets.abs().amax(1, True)).square() @ weights + 1e-20).sqrt() / (
            (targets / targets.abs().amax(1, True)).square() @ weights
        ).sqrt()

    def _centred(self, rows: Tensor) -> Tensor:
        """(count, n) values less their mean on each floating piece."""
        pieces, floating = self._pieces
        for piece in np.flatnonzero(floating):
            volumes = self._volumes * (pieces == piece)
            mean, inside = (
                torch.from_numpy(v).to(rows) for v in (volumes / volumes.sum(), volumes > 0)
            )
            rows = rows - torch.outer(rows @ mean, inside)
        return rows
