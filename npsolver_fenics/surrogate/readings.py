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
from npsolver_fenics.multilevel.stopping import AllOf, Criterion, EnergyCutBy, ErrorBelow
from npsolver_fenics.surrogate import operators
from npsolver_fenics.surrogate.blockwise import by_blocks, mapped
from npsolver_fenics.surrogate.coefficients import Accuracy
from npsolver_fenics.surrogate.derivatives import Linear, linear, plainly
from npsolver_fenics.surrogate.placement import Loads, Memo, PlacedProblem, require_finite


class Sensors:
    """The matrix W that gives the readings W u, on one back end. All calls are collective.

    Attributes:
        weights: W on the owned unknowns. If ū is the mean of u, a last row gives that.
    """

    def __init__(self, placed: PlacedProblem, where: Where) -> None:
        system, self._backend, self.kept = placed.system, placed.backend, Memo()
        W, self._comm = sensor_matrix(system.u.function_space, system.comm, where), system.comm
        self.count, self._sums = W.shape[0], summed(system.comm, W.sum(axis=1))
        self.sizes = summed(system.comm, abs(W).sum(axis=1))
        # A sensor on the Dirichlet boundary reads given values, so it has no error.
        self._is_solved = summed(system.comm, abs(W) @ (1.0 - system.equations.constrained)) > 0
        self._plain = placed.backend.map(LocalRows(MPI.COMM_SELF, W, placed.size), plain=True)
        if not system.dirichlet.anywhere:
            W = sparse.vstack([W, system.equations.weights[None] / system.total_volume], "csr")
        self.weights = W
        self._spread = placed.backend.map(LocalRows(MPI.COMM_SELF, W.T.tocsr(), W.shape[0]))

    def __call__(self, u: Tensor) -> Tensor:
        """The readings of fields, differentiably."""
        return _on_every_rank(self._comm, mapped(self._backend, self._plain, self.count, u))

    def of_block(self, x: Block) -> np.ndarray:
        """(columns, rows of `weights`) the readings of a block."""
        return summed(self._comm, on_host(self._spread.apply_transposed(x)).T.copy())

    def rises(self, readings: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """|W (u − ū)| for rows of readings, given the mean Dirichlet value of each."""
        levels = readings[:, -1] if readings.shape[1] > self.count else levels
        rises = np.abs(readings[:, : self.count] - levels[:, None] * self._sums)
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
            r = backend.from_rows(torch.from_numpy(self._weights[part].toarray()), width)
            if self._adjoints.any() or backend.comm.size > 1:
                known = backend.from_rows(torch.from_numpy(self._adjoints[part]), width)
                r = solver.A.transposed.residual(r, known)
            solution = solver.solve(r, EnergyCutBy(factor), transposed=True)
            solutions.append(operators.summary(solution))
            return operators.converged(solution).x

        for factor in (SENSORS.round_factor, ITERATING.estimate):
            change = on_host(by_blocks(backend, partial(correction, factor), self._adjoints.shape))
            self._adjoints += change
        self._sizes = np.sqrt(summed(backend.comm, np.einsum("si,si->s", change, change)))
        mixing = np.random.default_rng(0).normal(size=(SENSORS.combinations, len(change)))
        combinations = mixing / np.where(self._sizes > 0, self._sizes, 1) @ change
        rows = np.vstack([self._adjoints, combinations])
        self._adjoints, self._rows = rows[: len(change)], torch.from_numpy(rows).to(self._device)
        self._rounds += 1
        self.method = f"one adjoint solve for each sensor, by {solutions[-1].method}"


class SettledReadings(Accuracy):
    """When the solves for rows of coefficients may stop, if only their readings are wanted."""

    def __init__(
        self, loads: Loads, sensors: Sensors, tolerance: float | None, is_differentiated: bool,
        dtype: torch.dtype,
    ) -> None:  # fmt: skip
        super().__init__(tolerance, is_differentiated)
        self._loads, self._sensors, self._tolerance = loads, sensors, tolerance or DERIVATIVES.field
        self._usual, self._resolution = self.derivative, torch.finfo(dtype).eps

    def solve(self, solver: Solver, b: Block, v: Tensor | None) -> Solution:
        sensors, norms, count = self._sensors, solver.norms, self._sensors.count
        given = b * solver.A.scale * (1 - norms.free)
        offsets, levels = sensors.of_block(given), self._loads.levels(v, b.shape[1])
        last = np.full((b.shape[1], count), np.inf)

        def rounding(x: Block) -> np.ndarray:
            return (
                ROUNDING.field * EPSILON * np.outer(norms.size(x), sensors.sizes) / norms.count**0.5
            )

        def settled(iteration: Iteration) -> np.ndarray:
            nonlocal last
            if not iteration.steps:
                return iteration.size == 0
            step = np.abs(
                iteration.length[:, None] * sensors.of_block(iteration.direction)[:, :count]
            )
            # One step may by chance be small at a sensor, so the one before it counts too.
            tail = iteration.tail[:, None]
            errors, last = tail * np.maximum(step, last / (1 + 1 / tail)), step
            allowed = self._tolerance * sensors.rises(
                sensors.of_block(iteration.x) + offsets, levels
            )
            done = errors <= np.maximum(allowed, rounding(iteration.x))
            return done.all(axis=1) | (iteration.size == 0)

        solution = solver.solve(b, AllOf(self._first, settled))
        readings = sensors.of_block(solution.x)
        rises, spreads = (
            sensors.rises(readings, levels),
            norms.spread(solution.x) / norms.count**0.5,
        )
        with np.errstate(all="ignore"):
            faintest = np.nan_to_num(rises / np.outer(spreads, sensors.sizes), nan=1.0).min()
        self.derivative = min(self.derivative, self._tightened(faintest), key=lambda c: c.tolerance)
        errors = np.maximum(rounding(solution.x), self._resolution * np.abs(readings[:, :count]))
        return solution._replace(
            caveat=solution.caveat or sensors.caveat(errors, rises, self._tolerance)
        )

    def adjoint(self, y: Tensor, u: Tensor, v: Tensor | None) -> Criterion:
        """By reciprocity, the adjoint is about as faint at the sources as u is where y acts."""
        system = self._loads.placed.system

        def faintest(y: Tensor, u: Tensor, v: Tensor | None) -> float:
            unknowns, levels = self._loads.solver.system.rows.width, self._loads.levels(v, len(u))
            if not system.dirichlet.anywhere:
                levels = summed(system.comm, on_host(u.sum(1))) / unknowns
            rises, y = (u - torch.from_numpy(levels[:, None]).to(u.device)).abs_(), y.abs()
            parts = torch.linalg.vecdot(y, rises), y.sum(1), torch.linalg.vecdot(rises, rises)
            read, weight, squares = summed(system.comm, on_host(torch.stack(parts)))
            with np.errstate(all="ignore"):
                return np.nan_to_num(read / weight / np.sqrt(squares / unknowns), nan=1.0).min(
                    initial=1
                )

        return self._tightened(plainly(faintest, y, u, v))

    def _tightened(self, share: float) -> ErrorBelow:
        """The criterion for a field that matters where it is this `share` of its usual size."""
        usual = self._usual.tolerance
        return ErrorBelow(max(usual * min(share, 1.0), EPSILON), usual)


def _summed(comm: MPI.Intracomm, x: Tensor) -> Tensor:
    return x if comm.size == 1 else torch.from_numpy(summed(comm, x.numpy().copy()))


def _on_every_rank(comm: MPI.Intracomm, x: Tensor) -> Tensor:
    """The sum over ranks. All of them then compute the same loss, which counts once."""
    return x if comm.size == 1 else linear(partial(_summed, comm), torch.clone, x)
