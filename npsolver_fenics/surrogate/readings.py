"""The readings of sensors, each accurate relative to its own rise above the level ū.

A norm of the error says nothing of a sensor far from the sources, whose reading can be many orders
smaller than the field. So these solves go on until each reading has settled.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from npsolver_fenics.adapters.sensors import Where, sensor_matrix
from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.backend import Block, on_host
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.parameters import EPSILON, ROUNDING, SENSORS
from npsolver_fenics.multilevel.solver import Solution, Solver
from npsolver_fenics.multilevel.stopping import AllOf, ErrorBelow
from npsolver_fenics.surrogate.blockwise import mapped
from npsolver_fenics.surrogate.coefficients import Accuracy
from npsolver_fenics.surrogate.derivatives import linear
from npsolver_fenics.surrogate.placement import Loads, PlacedProblem


class Sensors:
    """The matrix W that gives the readings W u, on one back end. All calls are collective.

    Attributes:
        count, sizes: The number of sensors, and the sum of the magnitudes of each one's weights.
        weights: W on the owned unknowns. If ū is the mean of u, one more row gives that.
        links: The number of the matrix's entries on all ranks.
    """

    def __init__(self, placed: PlacedProblem, where: Where) -> None:
        system, backend, comm = placed.system, placed.backend, placed.system.comm
        W, pattern = sensor_matrix(system.u.function_space, comm, where), system.equations.rows
        self._backend, self.count, self.links = (
            backend,
            W.shape[0],
            comm.allreduce(pattern.matrix.nnz),
        )
        self._sums, self.sizes = (summed(comm, each.sum(axis=1)) for each in (W, abs(W)))
        # A sensor on the Dirichlet boundary reads given values, so it has no error.
        self._is_solved = summed(comm, abs(W) @ (1.0 - system.equations.constrained)) > 0
        self._plain = backend.map(LocalRows(MPI.COMM_SELF, W, placed.size), plain=True)
        mean = [] if system.dirichlet.anywhere else [system.equations.weights[None]]
        self.weights = sparse.vstack([W, *(row / system.total_volume for row in mean)], "csr")
        rows = sparse.vstack([self.weights, *_differences(W, pattern, self.sizes)], "csr")
        self._spread = backend.map(LocalRows(MPI.COMM_SELF, rows.T.tocsr(), rows.shape[0]))

    def __call__(self, u: Tensor) -> Tensor:
        """The readings of fields, differentiably."""
        return self.summed(mapped(self._backend, self._plain, self.count, u))

    def summed(self, x: Tensor) -> Tensor:
        """The sum of the ranks' shares of some readings, differentiably."""
        comm = self._backend.comm
        # All ranks compute the same loss from the sum, and that loss counts once.
        return x if comm.size == 1 else linear(partial(sum_over_ranks, comm), torch.clone, x)

    def of_block(self, x: Block) -> np.ndarray:
        """For each column of a block, its products with `weights` and then what `slopes` needs."""
        return summed(self._backend.comm, on_host(self._spread.apply_transposed(x)).T.copy())

    def slopes(self, found: np.ndarray) -> np.ndarray:
        """About how much each field varies from one unknown to the next, around each sensor."""
        parts = found[:, self.weights.shape[0] :].reshape(len(found), -1, self.count)
        return np.sqrt((parts**2).mean(axis=1))

    def rises(self, found: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """|W (u − ū)| for rows of products with `weights`, given their mean Dirichlet values.

        Without such values ū is the mean of u, and a reading's own size counts if that is less.
        """
        readings = found[:, : self.count]
        rises = np.abs(readings - levels[:, None] * self._sums)
        if self.weights.shape[0] > self.count:
            rises = np.minimum(rises, np.abs(readings - found[:, self.count, None] * self._sums))
        return np.where(self._is_solved, rises, np.inf)

    def cancelled(self, found: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The rounding that ū leaves in readings whose weights cancel. Arguments as for `rises`."""
        levels = found[:, self.count] if self.weights.shape[0] > self.count else levels
        return ROUNDING.field * EPSILON * np.outer(abs(levels), self.sizes - abs(self._sums))

    def caveat(self, errors: np.ndarray, rises: np.ndarray, tolerance: float) -> str | None:
        """Words on the worst reading, if its error is over `tolerance` of its rise."""
        if (errors <= tolerance * rises).all():
            return None
        row, sensor = np.unravel_index(
            (errors / (rises + EPSILON * errors + (errors == 0))).argmax(), errors.shape
        )
        return (
            f"sensor {sensor} reads only {rises[row, sensor]:.2g} above the field's level, and "
            f"rounding leaves an error of about {errors[row, sensor]:.2g} in that, so the reading "
            f"and its gradient may miss the tolerance of {tolerance:g}"
        )


class Settled(AllOf):
    """The steps for one block of loads b have ceased to matter at the sensors, and `norm` holds.

    Args:
        slopes, readings: The tolerance for the field's variation around each sensor, and for each
            reading's rise above the `levels`; or None.
    """

    def __init__(
        self, sensors: Sensors, solver: Solver, b: Block, norm: ErrorBelow,
        slopes: float | None, readings: float | None = None, levels: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        super().__init__(norm)
        self._sensors, self._norms, self._levels = sensors, solver.norms, levels
        self._slopes, self._readings = slopes, readings
        self._given = sensors.of_block(b * (solver.A.scale * (1 - solver.norms.free)))
        self._last = np.full((2, b.shape[1], sensors.count), np.inf)

    def __call__(self, iteration: Iteration) -> np.ndarray:
        if not iteration.steps:
            return iteration.size == 0
        # The error at one point need not shrink as its norm does, so a reading counts on no gain
        # from the last step. The slopes are means over several points.
        sensors, tail = self._sensors, np.maximum(iteration.tail, [[1], [0]])[..., None]
        change = sensors.of_block(iteration.direction)
        step = np.stack([change[:, : sensors.count], sensors.slopes(change)])
        step = abs(iteration.length[:, None] * step)
        # One step may by chance be small at a sensor, so the one before it counts too.
        errors, self._last = tail * np.maximum(step, self._last / (1 + 1 / tail)), step
        found, floor = sensors.of_block(iteration.x) + self._given, self.rounding(iteration.x)
        done = np.ones(floor.shape, bool)
        if self._readings and self._levels is not None:
            rises = sensors.rises(found, self._levels)
            done &= errors[0] <= np.maximum(self._readings * rises, floor)
        if self._slopes:
            done &= errors[1] <= np.maximum(self._slopes * sensors.slopes(found), floor)
        settled = done.all(axis=1) | (iteration.size == 0)
        # The norms cost a third of a step, and mostly hold long before.
        return settled & super().__call__(iteration) if settled.any() else settled

    def rounding(self, x: Block) -> np.ndarray:
        """What rounding leaves in each reading of each column."""
        typical = self._norms.size(x) / np.sqrt(self._norms.count or 1)
        return ROUNDING.field * EPSILON * np.outer(typical, self._sensors.sizes)


class SettledReadings(Accuracy):
    """When the solves for rows of coefficients may stop, if only their readings are wanted.

    A reading's gradient in k needs the gradient of u at its sensor, so that must settle too. By
    reciprocity, an adjoint is as faint at the sources as u is at the sensor, so the solves for
    derivatives get a tolerance that is smaller by that factor.
    """

    def __init__(self, loads: Loads, sensors: Sensors, usual: Accuracy, dtype: torch.dtype) -> None:
        super().__init__(usual.tolerance, usual.is_differentiated)
        self._loads, self._sensors, self._resolution = loads, sensors, torch.finfo(dtype).eps
        self._usual = self.derivative.tolerance

    def solve(self, solver: Solver, b: Block, v: Tensor | None) -> Solution:
        sensors, norms, tolerance = self._sensors, solver.norms, self.first.tolerance
        levels = self._loads.levels(v, b.shape[1])
        slopes = self._usual if self.is_differentiated else None
        settled = Settled(sensors, solver, b, self.first, slopes, tolerance, levels)
        solution = solver.solve(b, settled)
        found = sensors.of_block(solution.x)
        if self.is_differentiated:
            usual = (
                np.sqrt(norms.link_squares(solution.x)[1] / sensors.links)[:, None] * sensors.sizes
            )
            faintest = np.divide(
                sensors.slopes(found), usual, out=np.ones_like(usual), where=usual > 0
            ).min()
            self.derivative = ErrorBelow(
                np.clip(self._usual * faintest, EPSILON, self.derivative.tolerance)
            )
        errors = np.maximum(
            settled.rounding(solution.x), self._resolution * abs(found[:, : sensors.count])
        )
        caveat = sensors.caveat(errors, sensors.rises(found, levels), tolerance)
        return solution._replace(caveat=solution.caveat or caveat)


def sum_over_ranks(comm: MPI.Intracomm, x: Tensor) -> Tensor:
    """The sum of a tensor over all ranks, which torch does not follow. Collective."""
    return x if comm.size == 1 else torch.from_numpy(summed(comm, x.numpy().copy()))


def _differences(
    W: sparse.csr_array, pattern: LocalRows, sizes: np.ndarray
) -> list[sparse.csr_array]:
    """Random weights that sum to zero, on each sensor's own unknowns and their neighbours."""
    links, rng = (
        pattern.with_values(np.ones(pattern.matrix.nnz, bool)).matrix,
        np.random.default_rng(0),
    )
    near, parts = (W.astype(bool) @ links)[:, : pattern.size].astype(float), []
    rows, counts = near.tocoo().row, np.diff(near.indptr)
    for values in rng.normal(size=(SENSORS.combinations, near.nnz)):
        values -= np.bincount(rows, values, len(counts))[rows] / counts[rows]
        values *= sizes[rows] / np.sqrt(counts[rows])
        parts.append(sparse.csr_array((values, near.indices, near.indptr), near.shape))
    return parts
