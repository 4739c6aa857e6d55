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
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.backend import Block, on_host
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.parameters import DERIVATIVES, EPSILON, ITERATING, ROUNDING, SENSORS
from npsolver_fenics.multilevel.solver import Solution, Solver
from npsolver_fenics.multilevel.stopping import AllOf, EnergyCutBy, ErrorBelow
from npsolver_fenics.surrogate import operators
from npsolver_fenics.surrogate.blockwise import by_blocks, mapped
from npsolver_fenics.surrogate.coefficients import Accuracy
from npsolver_fenics.surrogate.derivatives import Linear, linear
from npsolver_fenics.surrogate.placement import Loads, Memo, PlacedProblem, require_finite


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
        comm, found = self._backend.comm, mapped(self._backend, self._plain, self.count, u)
        # All ranks compute the same loss from the sum, and that loss counts once.
        return found if comm.size == 1 else linear(partial(_summed, comm), torch.clone, found)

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


class AdjointReadings:
    """The readings for one matrix, as products with the adjoint solutions Λ = W A⁻¹. Collective.

    Λ starts about as accurate as most readings need, and is refined if one needs more. The last
    correction of Λ gives the errors: a few random combinations of its rows are read like sensors.
    """

    def __init__(self, loads: Loads, sensors: Sensors, tolerance: float | None) -> None:
        self._solver, self._tolerance = loads.solver, tolerance or DERIVATIVES.field
        self._weights, self._count, self._device = (
            sensors.weights,
            sensors.count,
            loads.placed.device,
        )
        self._adjoints, self._rounds, self._kept = np.zeros(sensors.weights.shape), 0, Memo()
        self._refine()

    def __call__(
        self, loads: Loads, sensors: Sensors, f: Tensor | None, v: Tensor | None
    ) -> Tensor:
        """The readings, differentiably. None stands for the problem's own data."""

        def transposed(y: Tensor, wanted: list[bool]) -> list[Tensor]:
            tables = (self._table(loads, i)[: self._count] for i in range(2) if wanted[i])
            return [y.to(table) @ table for table in tables]

        def apply(f: Tensor | None, v: Tensor | None) -> Tensor:
            return self._products(loads, f, v)[:, : self._count]

        return Linear(apply, transposed, partial(self._answer, loads, sensors))(f, v)

    def _answer(self, loads: Loads, sensors: Sensors, f: Tensor | None, v: Tensor | None) -> Tensor:
        (count, bits), rows = operators.rows_and_bits(f, v), len(self._adjoints)
        if loads.solver.null_space.singular:
            by_blocks(loads.backend, partial(loads.whole, f, v), (count, loads.size))
        levels = loads.levels(v, count) if count else np.empty(0)
        while True:
            found = self._products(loads, f, v) + self._own_part(loads, v is None)
            table = on_host(found)
            require_finite(np.isfinite(table).all(axis=1), range(count))
            rises = sensors.rises(table[:, :rows], levels)
            errors = (
                np.sqrt((table[:, rows:] ** 2).mean(axis=1))[:, None] * self._sizes[: self._count]
            )
            if (errors <= self._tolerance * rises).all() or self._rounds == SENSORS.rounds:
                break
            self._refine()
        errors += np.finfo(f"f{bits // 8}").eps * np.abs(table[:, : self._count])
        if caveat := sensors.caveat(errors, rises, self._tolerance):
            warn_of_accuracy(caveat)
        return found[:, : self._count]

    def _products(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        parts = [
            (x @ self._table(loads, i, x.dtype).T).double()
            for i, x in enumerate((f, v))
            if x is not None
        ]
        return _summed(loads.backend.comm, sum(parts[1:], parts[0]))

    def _own_part(self, loads: Loads, own_values: bool) -> Tensor:
        def make() -> Tensor:
            found = self._rows.new_zeros(len(self._rows))
            if loads.rest is not None:
                found += self._rows @ torch.from_numpy(loads.rest).to(self._device)
            if own_values and loads.own_values is not None:
                found += self._table(loads, 1) @ loads.own_values[0]
            return _summed(loads.backend.comm, found)

        return self._kept(own_values, make, self._rows, loads.rest, loads.own_boundary_load)

    def _table(self, loads: Loads, which: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Λ M or Λ B, followed by the same for the combinations of the last correction."""

        def make() -> Tensor:
            if dtype != torch.float64:
                return self._table(loads, which).to(dtype)
            return operators.to_data(loads, self._rows, [which == 0, which == 1])[0]

        return self._kept(
            (which, dtype), make, self._rows, (loads.source_map, loads.boundary)[which]
        )

    def _refine(self) -> None:
        solver, backend, solutions = self._solver, self._solver.backend, list[Solution]()

        def correction(factor: float, part: slice, width: int) -> Block:
            w, known = (
                backend.from_rows(torch.from_numpy(rows), width)
                for rows in (self._weights[part].toarray(), self._adjoints[part])
            )
            r = solver.A.transposed.residual(w, known)
            solution = solver.solve(r, EnergyCutBy(factor), transposed=True)
            solutions.append(operators.summary(solution))
            return operators.converged(solution).x

        for factor in (SENSORS.round_factor, ITERATING.estimate):
            change = on_host(by_blocks(backend, partial(correction, factor), self._adjoints.shape))
            self._adjoints += change
        # Each row counts by its size, as its load does, or a penalty's would swamp the others.
        squares = np.einsum("si,si,i->s", change, change, solver.system.sizes**2)
        self._sizes = np.sqrt(summed(backend.comm, squares))
        mixing = np.random.default_rng(0).normal(size=(SENSORS.combinations, len(change)))
        combinations = mixing / np.where(self._sizes > 0, self._sizes, 1) @ change
        rows = np.vstack([self._adjoints, combinations])
        self._adjoints, self._rows = rows[: len(change)], torch.from_numpy(rows).to(self._device)
        self._rounds += 1
        self.method = f"one adjoint solve for each sensor, by {solutions[-1].method}"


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
        given, levels = b * solver.A.scale * (1 - norms.free), self._loads.levels(v, b.shape[1])
        offsets, last = sensors.of_block(given), np.full((2, b.shape[1], sensors.count), np.inf)

        def rounding(x: Block) -> np.ndarray:
            typical = norms.size(x) / np.sqrt(norms.count or 1)
            return ROUNDING.field * EPSILON * np.outer(typical, sensors.sizes)

        def settled(iteration: Iteration) -> np.ndarray:
            nonlocal last
            if not iteration.steps:
                return iteration.size == 0
            change, tail = sensors.of_block(iteration.direction), iteration.tail[:, None]
            step = iteration.length[:, None] * np.stack(
                [change[:, : sensors.count], sensors.slopes(change)]
            )
            # One step may by chance be small at a sensor, so the one before it counts too.
            errors, last = tail * np.maximum(abs(step), last / (1 + 1 / tail)), abs(step)
            found, floor = sensors.of_block(iteration.x) + offsets, rounding(iteration.x)
            done = errors[0] <= np.maximum(tolerance * sensors.rises(found, levels), floor)
            if self.is_differentiated:
                done &= errors[1] <= np.maximum(self._usual * sensors.slopes(found), floor)
            return done.all(axis=1) | (iteration.size == 0)

        solution = solver.solve(b, AllOf(self.first, settled))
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
        errors = np.maximum(rounding(solution.x), self._resolution * abs(found[:, : sensors.count]))
        caveat = sensors.caveat(errors, sensors.rises(found, levels), tolerance)
        return solution._replace(caveat=solution.caveat or caveat)


def _summed(comm: MPI.Intracomm, x: Tensor) -> Tensor:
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
