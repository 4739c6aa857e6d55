"""The default solution operator: a fixed number of passes, which is linear in the data.

A self-check on a few probe problems chooses the number. It also finds how a cheap indicator, the
size of the last smoothing step, relates to the error, so that most predictions need no estimate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.adapters.discretisation import quotient
from npsolver_fenics.basis.algebraic import algebraic_basis
from npsolver_fenics.kernels.jit import group_sums
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.multilevel.backend import Block, Map, bits_of
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.one_pass import Passes, Response
from npsolver_fenics.multilevel.parameters import PREDICTION, SELECTION
from npsolver_fenics.multilevel.preconditioner import Smoothing
from npsolver_fenics.multilevel.solver import Solver
from npsolver_fenics.surrogate.blockwise import by_blocks
from npsolver_fenics.surrogate.operators import SolutionOperator, rows_and_bits, warn_if_poor
from npsolver_fenics.surrogate.placement import Loads, Memo, require_finite, total


class _Probe(NamedTuple):
    """The error of a prediction, its relative size, and its norm over the indicator."""

    error: Block
    relative: float
    ratio: float


class PassOperator(SolutionOperator):
    """Construction and all calls are collective.

    Attributes:
        error: The worst relative error of the probes.
    """

    _measured_ratio: float

    def __init__(
        self,
        loads: Loads,
        given: Basis | None,
        earlier: "PassOperator | None" = None,
        count: int | None = None,
    ) -> None:
        """Run the self-check.

        Args:
            loads: The problem's own.
            given: A basis that serves even if the solver prefers another.
            earlier: The operator for the problem's last matrix.
            count: The number of passes, unless the self-check is to choose it.
        """
        solver, self._kept = loads.solver, Memo()
        basis = given or solver.basis
        # Krylov steps must remove every error, but a pass only those of smooth data. So a learned
        # basis that the solver has passed over still serves if one pass on it is good enough.
        learned = loads.placed.maker.made_for(solver.system) or (earlier and earlier.basis)
        tried = [learned] if learned and learned is not basis and not given else []
        for candidate in [*tried, basis]:
            before = earlier if earlier and candidate and earlier.basis is candidate else None
            self._use(loads, solver, candidate, count or 1)
            probes = self._probes(loads, before)
            if is_good := _worst(probes) <= self._good(loads, before):
                break
        if not is_good and count is None and basis is solver.basis:
            probes = self._add_passes(loads, probes, before)
            # Krylov steps remove a few slow errors that passes cannot, and so may hide them.
            for other in (
                () if given or _worst(probes) <= PREDICTION.good else _alternatives(solver)
            ):
                self._use(loads, *other, 1)
                probes, before = self._add_passes(loads, self._probes(loads, None), None), None
                if _worst(probes) <= PREDICTION.good:
                    break
        self.error = _worst(probes)
        self._calibrate(loads, probes, before)
        count, basis = self.passes.count, self.basis
        self.method = "one pass" if count == 1 else f"{count} passes"
        self.method += (
            f" on the {basis.name} basis" if basis else f" of {self.passes.solver.method}"
        )

    def answer(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        count, bits = rows_and_bits(f, v)
        shared, errors = self._shared(loads, f is None, v is None), np.zeros(count)

        def screened(part: slice, width: int) -> Block:
            if loads.solver.null_space.singular:
                loads.whole(f, v, part, width)
            response = self._sum(loads, self._responses(loads, f, v, part, width) + shared)
            found = self._screen(loads, response, v if v is None else v[part])
            if not (found <= PREDICTION.poor).all():
                require_finite(~np.isnan(found), range(part.start, part.stop))
                b = loads.whole(f, v, part, width)
                found = loads.relative_errors(b, response.u, v if v is None else v[part])
            errors[part] = found[: part.stop - part.start]
            return response.u

        u = by_blocks(loads.backend, screened, (count, loads.size), bits)
        warn_if_poor(errors, self._remedy)
        return u

    def apply(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        def respond(part: slice, width: int) -> Block:
            return self._sum(loads, self._responses(loads, f, v, part, width)).u

        count, bits = rows_and_bits(f, v)
        return by_blocks(loads.backend, respond, (count, loads.size), bits)

    def apply_transposed(self, loads: Loads, y: Tensor, wanted: list[bool]) -> list[Tensor]:
        backend, passes = loads.backend, self.passes

        def to_sources(part: slice, width: int) -> Block:
            return loads.to_sources(passes.transposed(backend.from_rows(y[part], width)))

        def to_values(part: slice, width: int) -> Block:
            b = passes.transposed(block := backend.from_rows(y[part].double(), width))
            if not (lift := self._lift(loads)):
                return loads.boundary.apply_transposed(b)
            start = loads.solver.A.transposed.residual(block, b)
            for factor in reversed(lift):
                start = factor.apply_transposed(start)
            return start + loads.boundary.apply_transposed(b)

        parts = (to_sources, bits_of(y)), (to_values, 64)
        return [
            by_blocks(backend, function, (len(y), width), bits, plain=True)
            for (function, bits), width, needed in zip(parts, loads.widths, wanted, strict=True)
            if needed
        ]

    def guess(self, loads: Loads) -> Block:
        return self._sum(loads, self._shared(loads, True, True)).u

    def warn_if_poor(self) -> None:
        """Warn if the self-check has found large errors."""
        subject = "on this problem the surrogate's self-check"
        warn_if_poor(np.array([self.error]), self._remedy, subject=subject)

    @property
    def _remedy(self) -> str:
        modes = self.basis and f", or more modes than the present {self.basis.prolongator.modes}"
        return f"pass tolerance= (--tolerance){modes or ''}"

    def _responses(
        self, loads: Loads, f: Tensor | None, v: Tensor | None, part: slice, width: int
    ) -> list[Response]:
        # The load of large boundary values nearly cancels, so it gets its own pass in float64.
        parts = [] if f is None else [self.passes(loads.of_sources(f[part], width))]
        return parts + ([] if v is None else [self._of_values(loads, v[part], width)])

    def _shared(self, loads: Loads, own_load: bool, own_values: bool) -> list[Response]:
        """The responses to what a batch does not replace, which are found once for all rows."""
        parts, rest, lifted = [], loads.rest_column, loads.own_boundary_load
        if own_load:
            parts.append(self.passes(rest))
        elif rest is not None:
            parts.append(self._kept("rest", lambda: self.passes(rest), rest))
        if own_values and (own := loads.own_values) is not None:
            parts.append(
                self._kept("values", lambda: self._of_values(loads, own, 1), lifted, self.passes)
            )
        return parts

    def _of_values(self, loads: Loads, v: Tensor, width: int) -> Response:
        start = loads.backend.from_rows(v.double(), width, plain=True)
        b = loads.boundary.apply(start)
        for factor in (lift := self._lift(loads)):
            start = factor.apply(start)
        return self.passes(b, start if lift else None)

    def _lift(self, loads: Loads) -> list[Map]:
        """The factors that carry boundary values inwards. They are made when values first come."""
        placed, basis = loads.placed, self.basis

        def made() -> list[Map]:
            if not basis or basis.sweeps or not placed.system.dirichlet.anywhere:
                return []
            factors = placed.kept("facets", placed.system.facet_operator), *basis.lift()
            return [placed.map(f"lift {i}", x, plain=i < 2) for i, x in enumerate(factors)]

        return self._kept("lift", made, basis)

    def _sum(self, loads: Loads, parts: list[Response]) -> Response:
        """The sum, in place of the first."""
        u, indicator = parts[0]
        for part in parts[1:]:
            u, indicator = loads.backend.axpy(u, 1.0, part.u), indicator + part.indicator
        return Response(u, indicator)

    def _rises(self, loads: Loads, u: Block, v: Tensor | None, share: float = 1.0) -> np.ndarray:
        """‖u − ū‖ in the lumped norm over the first `share` of the rows, which is a lower bound."""
        levels, rows = loads.levels_of(u, v), int(share * len(u)) // LANES * LANES
        part = u if share == 1 else u[:rows]
        squares = loads.backend.squares(loads.placed.volumes[: len(part)], part, level=levels)
        return np.maximum(np.sqrt(squares), loads.placed.system.least_rise(levels, bits_of(u)))

    def _screen(self, loads: Loads, response: Response, v: Tensor | None) -> np.ndarray:
        """A cheap and pessimistic guess at each relative error; NaN where u is not finite."""
        u, indicator = response
        for share in (PREDICTION.screened_share, 1.0):
            with np.errstate(invalid="ignore", divide="ignore"):
                rises = self._rises(loads, u, v, share)
                guess = np.where(indicator == 0, 0, self._ratio * indicator / rises)
            finite = np.isfinite(rises) & np.isfinite(indicator)
            guess = np.where(finite, np.maximum(guess, self.error), np.nan)
            if (guess <= PREDICTION.poor).all():
                break
        return guess

    def _use(self, loads: Loads, solver: Solver, basis: Basis | None, count: int) -> None:
        weights = loads.placed.volumes * solver.norms.free
        self.basis, self.passes = basis, Passes(solver, count, weights, basis)

    def _good(self, loads: Loads, earlier: "PassOperator | None") -> float:
        """The error of the probes up to which one pass serves."""
        is_3d = loads.placed.system.u.function_space.mesh.topology.dim == 3
        is_round = self.basis is not None and not self.basis.sweeps
        good = PREDICTION.good_bumps_3d if is_round and is_3d else PREDICTION.good
        if earlier is None or earlier.passes.count > 1:
            return good
        return max(good, PREDICTION.unchanged * earlier.error)

    def _probes(self, loads: Loads, earlier: "PassOperator | None") -> list[_Probe]:
        """For the problem's own data, a wavy source and, on a new basis, a smooth one."""
        smooth, wavy = loads.placed.kept("probes", lambda: _probe_loads(loads))
        data = [None, wavy] if earlier else [None, wavy, smooth]
        return in_parallel(lambda b: self._probe(loads, b), data, loads.backend.suits_threads())

    def _add_passes(
        self, loads: Loads, probes: list[_Probe], earlier: "PassOperator | None"
    ) -> list[_Probe]:
        """Add passes while the probes are off and a pass helps, and return the last probes."""
        while _worst(probes) > PREDICTION.refined and self.passes.count < PREDICTION.most_passes:
            fewer, self.passes = self.passes, self.passes.with_count(self.passes.count + 1)
            if not _worst(more := self._probes(loads, earlier)) < SELECTION.usable * _worst(probes):
                self.passes = fewer
                break
            probes = more
        return probes

    def _calibrate(
        self, loads: Loads, probes: list[_Probe], earlier: "PassOperator | None"
    ) -> None:
        """Find the most error that goes with each unit of the indicator.

        That matters only for large errors, so it is taken from loads that make them: one that the
        basis cannot resolve, and one whose solution is the error for that.
        """
        if earlier and earlier.passes.count == self.passes.count:
            self._measured_ratio = earlier._measured_ratio
        else:
            missed = self._probe(loads, _unresolved_load(loads, self.basis))
            failures = [missed, self._probe(loads, loads.solver.A.apply(missed.error))]
            failures += [probe for probe in probes if probe.relative > PREDICTION.good_bumps_3d]
            self._measured_ratio = max(probe.ratio for probe in failures)
        is_usual = self.basis and self.basis is loads.solver.basis and not self.basis.sweeps
        self._ratio = self._measured_ratio * (1 if is_usual and not earlier else PREDICTION.margin)

    def _probe(self, loads: Loads, b: Block | None) -> _Probe:
        """For a load with zero boundary values, or else for the problem's own data."""
        backend, v = loads.backend, None
        if b is None:
            u, indicator = self._sum(loads, self._shared(loads, True, True))
            b = total(backend, [loads.rest_column, loads.own_boundary_load])
        else:
            u, indicator = self.passes(b)
            v = None if loads.own_values is None else 0 * loads.own_values
        error = loads.error(b, u)
        size = np.sqrt(backend.squares(loads.placed.volumes, error))
        relative = quotient(size, self._rises(loads, backend.axpy(u, 1.0, error), v))
        return _Probe(error, relative[0], quotient(size, indicator)[0] if indicator[0] else 0.0)


def _worst(probes: list[_Probe]) -> float:
    return max(probe.relative for probe in probes)


def _alternatives(solver: Solver) -> Iterator[tuple[Solver, Basis | None]]:
    """What to take passes with if those on the solver's own basis fail: ever safer and dearer."""
    if isinstance(solver.preconditioner, Smoothing) or (
        solver.basis and solver.basis.name != "algebraic"
    ):
        yield solver, algebraic_basis(solver.system.rows)
    yield solver.factorised("passes converge too slowly on this matrix"), None


def _probe_loads(loads: Loads) -> list[Block]:
    """The loads of a source of about one wave across the domain, and of one of two or three."""
    system = loads.placed.system
    volumes, total_of = system.volumes, system.comm.allreduce
    x = system.points - total_of(volumes @ system.points) / system.total_volume
    x /= np.sqrt(total_of((volumes @ x**2).sum()) / system.total_volume) or 1.0
    # The directions are arbitrary, but line up with no axis.
    smooth = 1 + np.sin(x @ [0.9, 0.5, 0.7])
    wavy = np.sin(x @ [2.9, -1.3, 1.1] + 1) + np.sin(x @ [-1.1, -2.3, 1.9] + 2)
    weights = system.equations.weights * ~system.equations.constrained
    if not system.dirichlet.anywhere:
        # A net source could raise a weakly held level so far that it hides all else.
        wavy -= total_of(weights @ wavy) / system.total_volume
    return [loads.backend.column(weights * source) for source in (smooth, wavy)]


def _unresolved_load(loads: Loads, basis: Basis | None) -> Block:
    """That of noise, plus a random value on each aggregate less the mean of its neighbours'."""
    equations, rng = loads.solver.system, np.random.default_rng(loads.backend.comm.rank)
    source = rng.normal(size=loads.size)
    if basis is not None and loads.size:
        labels = basis.labels + 1
        matrix, count = equations.rows.matrix, labels.max() + 1
        # One link of each row is enough to find most of an aggregate's neighbours.
        beyond = labels[np.minimum(matrix.indices[matrix.indptr[1:] - 1], loads.size - 1)]
        pairs = np.c_[labels, beyond][labels != beyond]
        near, far = np.r_[pairs, pairs[:, ::-1]].T
        values = rng.normal(size=count)
        for _ in range(2):
            sums = group_sums(near, np.c_[values[far], np.ones(len(far))], count)
            values -= sums[:, 0] / np.maximum(sums[:, 1], 1)
        source += values[labels]
    return loads.backend.column(source * equations.weights * ~equations.constrained)
