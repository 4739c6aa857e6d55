"""Readings from one adjoint solve for each sensor, which then serves any number of loads.

With Aᵀz ≈ w and any u, w·u + z·(b − A u) misses w·A⁻¹b by the product of the errors of z and of u:
the dual-weighted residual (Becker and Rannacher, 2001). A Krylov step on either gains about as
much, so the steps go to whichever has fewer columns, and for most loads u stays zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics._support.threads import in_shares
from npsolver_fenics.adapters.discretisation import quotient
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.kernels.row_products import row_products
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.linalg.rows import summed
from npsolver_fenics.multilevel.backend import Block, on_host
from npsolver_fenics.multilevel.parameters import DERIVATIVES, EPSILON, ITERATING, SENSORS, SIZES
from npsolver_fenics.multilevel.solver import Solution
from npsolver_fenics.multilevel.stopping import EnergyCutBy
from npsolver_fenics.surrogate import operators
from npsolver_fenics.surrogate.blockwise import by_blocks
from npsolver_fenics.surrogate.derivatives import Linear
from npsolver_fenics.surrogate.placement import Loads, Memo, require_finite
from npsolver_fenics.surrogate.readings import Sensors, sum_over_ranks


class Read(NamedTuple):
    """The readings of some loads.

    Attributes:
        faintest: The least of them, over what an error of 100% in its adjoint would add to it.
        caveat: A sentence to warn the user with, if rounding rules the tolerance out.
    """

    values: Tensor
    faintest: float
    caveat: str | None


class AdjointReadings:
    """The readings for one matrix, as products with the adjoint solutions Λ = W A⁻¹. Collective.

    Λ starts about as accurate as most readings need, and is refined if one needs more. The last
    correction of Λ gives the errors: a few random combinations of its rows are read like sensors.

    Attributes:
        rows: Λ, followed by those combinations.
        method: What has solved for it, in words.
    """

    def __init__(self, loads: Loads, sensors: Sensors, tolerance: float | None) -> None:
        self._solver, self._tolerance = loads.solver, tolerance or DERIVATIVES.field
        self._sensors, self._count, self._device = sensors, sensors.count, loads.placed.device
        self._adjoints, self._rounds, self._kept = np.zeros(sensors.weights.shape), 0, Memo()
        self._diagonal = loads.backend.to_host(loads.solver.A.diagonal)
        self._refine()

    def __call__(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        """The readings, differentiably. None stands for the problem's own data."""

        def transposed(y: Tensor, wanted: list[bool]) -> list[Tensor]:
            tables = (self._table(loads, i)[: self._count] for i in range(2) if wanted[i])
            return [y.to(table) @ table for table in tables]

        def apply(f: Tensor | None, v: Tensor | None) -> Tensor:
            return self._products(loads, f, v)[:, : self._count]

        def answer(f: Tensor | None, v: Tensor | None) -> Tensor:
            values, _, caveat = self.read(loads, f, v)
            if caveat:
                warn_of_accuracy(caveat)
            return values

        return Linear(apply, transposed, answer)(f, v)

    def read(self, loads: Loads, f: Tensor | None, v: Tensor | None, once: bool = False) -> Read:
        """The checked readings of (count, ·) rows.

        If Λ serves only this `once`, a few loads that it reads too poorly get solves of their own.
        """
        (count, bits), sensors = operators.rows_and_bits(f, v), self._sensors
        if loads.solver.null_space.singular:
            by_blocks(loads.backend, partial(loads.whole, f, v), (count, loads.size))
        levels, rows = loads.levels(v, count) if count else np.empty(0), len(self._adjoints)

        def judged(rounding: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rises = sensors.rises(table[:, :rows], levels)
            shares = np.sqrt((table[:, rows:] ** 2).mean(axis=1))[:, None]
            errors = shares * self._changes[: self._count] + rounding
            return rises, errors, np.flatnonzero((errors > self._tolerance * rises).any(axis=1))

        while True:
            table = on_host(self._products(loads, f, v) + self._own_part(loads, v is None))
            require_finite(np.isfinite(table).all(axis=1), range(count))
            rises, errors, poor = judged(0.0)
            if once and 0 < len(poor) <= rows:
                chosen, rounding = torch.from_numpy(poor).to(self._device), np.zeros_like(errors)
                data = (x if x is None else x.index_select(0, chosen) for x in (f, v))
                table[poor], rounding[poor] = self._corrected(loads, *data)
                rises, errors, poor = judged(rounding)
            if not len(poor) or self._rounds == SENSORS.rounds:
                break
            self._refine()
        values = table[:, : self._count]
        faintest = 1 / max(
            quotient(quotient(errors, rises), self._shares[: self._count]).max(initial=0), 1
        )
        errors += np.finfo(f"f{bits // 8}").eps * np.abs(values)
        errors += sensors.cancelled(table[:, :rows], levels)
        caveat = sensors.caveat(errors, rises, self._tolerance)
        return Read(torch.from_numpy(values).to(self._device), faintest, caveat)

    def _corrected(
        self, loads: Loads, f: Tensor | None, v: Tensor | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The products with `rows` as W u + Λ (b − A u), and the rounding that A u adds to each."""
        solver, backend = self._solver, loads.backend
        shape = operators.rows_and_bits(f, v)[0], loads.size

        def field(part: slice, width: int) -> Block:
            return solver.solve(loads.whole(f, v, part, width), EnergyCutBy(SENSORS.round_factor)).x

        def residual(part: slice, width: int) -> Block:
            b = loads.whole(f, v, part, width)
            return solver.A.residual(b, backend.from_rows(fields[part], width))

        fields = by_blocks(backend, field, shape)
        found, u = on_host(_times(by_blocks(backend, residual, shape), self.rows)), on_host(fields)
        found[:, : len(self._adjoints)] += u @ self._sensors.weights.T
        sizes = abs(u * self._diagonal) @ abs(self._adjoints[: self._count]).T
        return summed(backend.comm, found.copy()), EPSILON * summed(backend.comm, sizes)

    def _products(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        given = [(i, x) for i, x in enumerate((f, v)) if x is not None]
        parts = [_times(x, self._table(loads, i, x.dtype)) for i, x in given]
        return sum_over_ranks(loads.backend.comm, sum(parts[1:], parts[0]))

    def _own_part(self, loads: Loads, own_values: bool) -> Tensor:
        def make() -> Tensor:
            found = self.rows.new_zeros(len(self.rows))
            if loads.rest is not None:
                found += self.rows @ torch.from_numpy(loads.rest).to(self._device)
            if own_values and loads.own_values is not None:
                found += self._table(loads, 1) @ loads.own_values[0]
            return sum_over_ranks(loads.backend.comm, found)

        return self._kept(own_values, make, self.rows, loads.rest, loads.own_boundary_load)

    def _table(self, loads: Loads, which: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """`rows` times M, or times B."""

        def make() -> Tensor:
            if dtype != torch.float64:
                return self._table(loads, which).to(dtype)
            return operators.to_data(loads, self.rows, [which == 0, which == 1])[0]

        return self._kept(
            (which, dtype), make, self.rows, (loads.source_map, loads.boundary)[which]
        )

    def _refine(self) -> None:
        solver, backend, solutions = self._solver, self._solver.backend, list[Solution]()

        def correction(factor: float, part: slice, width: int) -> Block:
            w, known = (
                backend.from_rows(torch.from_numpy(rows), width)
                for rows in (self._sensors.weights[part].toarray(), self._adjoints[part])
            )
            r = solver.A.transposed.residual(w, known)
            solution = solver.solve(r, EnergyCutBy(factor), transposed=True)
            solutions.append(operators.summary(solution))
            return operators.converged(solution).x

        def sizes(rows: np.ndarray) -> np.ndarray:
            # Each row counts by its size, as its load does, or a penalty's would swamp the others.
            squares = np.einsum("si,si,i->s", rows, rows, self._diagonal**2)
            return np.sqrt(summed(backend.comm, squares))

        for factor in (SENSORS.round_factor, ITERATING.estimate):
            change = on_host(by_blocks(backend, partial(correction, factor), self._adjoints.shape))
            self._adjoints = self._adjoints + change
        self._changes = sizes(change)
        self._shares = quotient(self._changes, sizes(self._adjoints))
        mixing = np.random.default_rng(0).normal(size=(SENSORS.combinations, len(change)))
        combinations = mixing / np.where(self._changes > 0, self._changes, 1) @ change
        rows = np.vstack([self._adjoints, combinations])
        self._adjoints, self.rows = rows[: len(change)], torch.from_numpy(rows).to(self._device)
        self._rounds += 1
        self.method = f"one adjoint solve for each sensor, by {solutions[-1].method}"


def _times(x: Tensor, table: Tensor) -> Tensor:
    """x tableᵀ in float64."""
    if x.device.type != "cpu" or len(table) > SENSORS.few or not x.is_contiguous():
        return (x @ table.T).double()
    # A number that is only read costs a small part of what a row of a product does.
    least = max(LANES * SIZES.threaded // max(x.shape[1], 1), LANES)
    parts = in_shares(lambda part: row_products(x[part].numpy(), table.numpy()), len(x), least)
    return torch.from_numpy(np.concatenate(parts))
