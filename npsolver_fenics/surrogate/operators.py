"""Solution operators: the maps from sources and boundary values to u, for one matrix.

A surrogate uses one kind throughout: `passes.PassOperator`, or one of the three here.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics.errors import ConvergenceError, warn_of_accuracy
from npsolver_fenics.fv import BoundaryKind, PoissonProblem
from npsolver_fenics.linalg.rows import anywhere
from npsolver_fenics.multilevel.backend import Block, bits_of
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.history import History
from npsolver_fenics.multilevel.parameters import PREDICTION
from npsolver_fenics.multilevel.solver import Solution
from npsolver_fenics.multilevel.stopping import ErrorBelow
from npsolver_fenics.surrogate.blockwise import by_blocks
from npsolver_fenics.surrogate.converging import outflows_within
from npsolver_fenics.surrogate.derivatives import Linear, flat, leading_shape, plainly
from npsolver_fenics.surrogate.direct import DirectMap
from npsolver_fenics.surrogate.placement import Loads, PlacedProblem, total


class SolutionOperator(ABC):
    """The map for one matrix. f and v are (count, ·) rows, or None. All calls are collective.

    Attributes:
        method, steps: What made the last answer, in words, and its Krylov steps.
        basis: The coarse space that it uses, if any.
    """

    method: str
    steps: float = 0
    basis: Basis | None = None

    def __call__(self, loads: Any, f: Tensor | None, v: Tensor | None) -> Tensor:
        """`answer` for any leading dimensions, with `apply` as its derivative."""
        apply, transposed = partial(self.apply, loads), partial(self.apply_transposed, loads)
        return Linear(apply, transposed, partial(self.answer, loads))(f, v)

    @abstractmethod
    def answer(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        """(count, n) checked answers. None stands for the problem's own data."""

    @abstractmethod
    def apply(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        """The linear part of `answer`. None stands for zero."""

    @abstractmethod
    def apply_transposed(self, loads: Loads, y: Tensor, wanted: list[bool]) -> list[Tensor]:
        """The transpose of `apply`: its parts for f and for v, of which only the `wanted` ones."""

    def predict(self, loads: Loads) -> Tensor:
        """(1, n) the answer for the problem's own data."""
        return self.answer(loads, None, None)

    def guess(self, loads: Loads) -> Block:
        """What `predict` would give, as a new block, without a warning or any record."""
        return loads.backend.from_rows(self.answer(loads, None, None), 1)

    def estimate(self, loads: Loads, norm: str) -> float:
        """The relative error of what `predict` would give."""
        b = loads.whole(None, None, slice(1), 1)
        return float(loads.relative_errors(b, self.guess(loads), None, norm)[0])


class KrylovOperator(SolutionOperator):
    """Krylov steps to a tolerance. Rows of a batch start from zero, and `predict` from its past."""

    def __init__(self, placed: PlacedProblem, tolerance: float, balances_cells: bool) -> None:
        self._tolerance, self._balances_cells = tolerance, balances_cells
        self.method, self.basis = placed.solver.method, placed.solver.basis
        self._history = placed.kept("history", History)
        self._last: tuple[Block, Solution] | None = None

    def answer(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        return self._solved(loads, partial(loads.whole, f, v), *rows_and_bits(f, v))

    def apply(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        def load(part: slice, width: int) -> Block:
            sources = None if f is None else loads.of_sources(f[part].double(), width)
            lifted = None if v is None else loads.of_values(v[part], width)
            return total(loads.backend, [sources, lifted])

        return self._solved(loads, load, *rows_and_bits(f, v))

    def apply_transposed(self, loads: Loads, y: Tensor, wanted: list[bool]) -> list[Tensor]:
        from_rows = loads.backend.from_rows
        adjoints = self._solved(
            loads, lambda part, width: from_rows(y[part].double(), width), len(y), 64, True
        )
        return to_data(loads, adjoints, wanted)

    def predict(self, loads: Loads) -> Tensor:
        self._last = _, solution = self._stepped(loads, self._history)
        self.method, self.steps = solution.method, solution.steps
        warn_of_caveats([solution])
        return torch.from_numpy(loads.backend.to_host(solution.x))[None]

    def guess(self, loads: Loads) -> Block:
        return loads.backend.scaled(self._stepped(loads, self._history.copy())[1].x, 1.0)

    def _stepped(self, loads: Loads, history: History) -> tuple[Block, Solution]:
        """The problem's own load and its solution. The same data give the same answer again."""
        b = loads.whole(None, None, slice(1), 1)
        if self._last and not anywhere(loads.backend.comm, bool((b != self._last[0]).any())):
            return self._last
        also = outflows_within(loads, b, self._tolerance) if self._balances_cells else None
        return b, converged(history.solve(loads.solver, b, self._tolerance, also))

    def _solved(
        self,
        loads: Loads,
        load: Callable[[slice, int], Block],
        count: int,
        bits: int,
        transposed: bool = False,
    ) -> Tensor:
        criterion, solutions = ErrorBelow(self._tolerance), []

        def solve(part: slice, width: int) -> Block:
            solution = loads.solver.solve(load(part, width), criterion, transposed=transposed)
            solutions.extend([summary(solution)] * (part.stop - part.start))
            return converged(solution, range(part.start, part.stop)).x

        u = by_blocks(loads.backend, solve, (count, loads.size), bits)
        self.method, self.steps = described(solutions)
        warn_of_caveats(solutions)
        return u


class DirectOperator:
    """One pass of a direct model. It is not linear, so torch differentiates the network itself."""

    method, steps, basis = "one pass of a direct model", 0, None

    def __init__(self, model: DirectMap) -> None:
        self._model = model

    def __call__(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        """As in `SolutionOperator`, as are the other methods."""
        shape = leading_shape(f, v)
        f, v = (x if x is None else flat(x.expand(*shape, x.shape[-1])) for x in (f, v))
        u = self._applied(loads, f, v)
        plainly(partial(self._judge, loads, PREDICTION.out_of_range), u, f, v)
        return u.reshape(*shape, loads.size)

    def predict(self, loads: Loads) -> Tensor:
        self._judge(loads, PREDICTION.poor, u := self._applied(loads, None, None), None, None)
        return u

    def guess(self, loads: Loads) -> Block:
        return loads.backend.from_rows(self._applied(loads, None, None), 1)

    estimate = SolutionOperator.estimate

    def _applied(self, loads: Loads, f: Tensor | None, v: Tensor | None) -> Tensor:
        if f is None:
            own = torch.from_numpy(loads.rest / loads.placed.system.volumes)
            f = own.expand(rows_and_bits(f, v)[0], -1)
        return self._model(f, v) if len(f) else f

    def _judge(
        self, loads: Loads, most: float, u: Tensor, f: Tensor | None, v: Tensor | None
    ) -> None:
        errors = np.empty(0)
        for width in loads.backend.widths(len(u)):
            part = slice(len(errors), min(len(errors) + width, len(u)))
            b, found = loads.whole(f, v, part, width), loads.backend.from_rows(u[part], width)
            errors = np.append(errors, loads.relative_errors(b, found, v if v is None else v[part]))
        warn_if_poor(errors[: len(u)], "use the general weights", most)


class ReferenceOperator(SolutionOperator):
    """The reference solver, for the mixed scheme, which has no basis. It reads no `loads`."""

    method = "the reference solver's mixed scheme, which took over from the learned basis"

    def __init__(self, problem: PoissonProblem) -> None:
        self._problem, self._version = problem, problem.system.operator_version
        self._held = problem.system.boundary.kind == BoundaryKind.DIRICHLET

    def answer(self, loads: Loads | None, f: Tensor | None, v: Tensor | None) -> Tensor:
        system = self._problem.system
        return self._solved(f, v, system.source, system.boundary.values)

    def apply(self, loads: Loads | None, f: Tensor | None, v: Tensor | None) -> Tensor:
        system, v = self._problem.system, v if v is None else v * torch.from_numpy(self._held)
        return self._solved(f, v, 0 * system.volumes, 0.0 * self._held)

    def apply_transposed(self, loads: Loads | None, y: Tensor, wanted: list[bool]) -> list[Tensor]:
        volumes = torch.from_numpy(self._problem.system.volumes)
        parts = (
            y.new_empty(y.shape, dtype=torch.float64),
            volumes.new_empty(len(y), len(self._held)),
        )
        for row in range(len(y)):
            # The scheme is symmetric, so a facet's value acts as the adjoint's outflow there says.
            parts[0][row] = self.apply(None, y[row : row + 1] / volumes, None)[0] * volumes
            parts[1][row] = torch.tensor(self._problem._reference.boundary_outflows() * self._held)
        return [part for part, needed in zip(parts, wanted, strict=True) if needed]

    def predict(self, loads: Loads) -> Tensor:
        return torch.tensor(self._problem.solve().x.array[None, : loads.size])

    def estimate(self, loads: Loads, norm: str) -> float:
        return 0.0

    def _solved(
        self, f: Tensor | None, v: Tensor | None, source: np.ndarray, values: np.ndarray
    ) -> Tensor:
        system = self._problem.system
        system.update()
        if system.operator_version != self._version:
            raise RuntimeError("the operator has changed since the forward pass")
        u = np.empty((rows_and_bits(f, v)[0], len(source)))
        for row in range(len(u)):
            u[row] = self._problem.solve_for(
                source if f is None else f[row].double().numpy(),
                values if v is None else v[row].numpy(),
            )
        return torch.from_numpy(u)


def rows_and_bits(f: Tensor | None, v: Tensor | None) -> tuple[int, int]:
    """The number of answers, and their precision, which is that of the sources."""
    if f is not None:
        return len(f), bits_of(f)
    return 1 if v is None else len(v), 64


def to_data(loads: Loads, adjoints: Tensor, wanted: list[bool]) -> list[Tensor]:
    """Mᵀλ and Bᵀλ for rows λ, of which only the `wanted` ones."""
    backend = loads.backend

    def through(transposed: Callable[[Block], Block], size: int) -> Tensor:
        def block(part: slice, width: int) -> Block:
            return transposed(backend.from_rows(adjoints[part], width))

        return by_blocks(backend, block, (len(adjoints), size), plain=True)

    maps = loads.to_sources, loads.boundary.apply_transposed
    return [through(maps[i], loads.widths[i]) for i in range(2) if wanted[i]]


def converged(solution: Solution, rows: Sequence[int] | None = None) -> Solution:
    """The solution, if every column has met its criterion. They are these `rows` of a batch."""
    if not solution.converged.all():
        row = "" if rows is None else f" for row {rows[int(solution.converged.argmin())]}"
        raise ConvergenceError(
            f"the solve{row} did not converge in {solution.steps} steps ({solution.method})"
        )
    return solution


def summary(solution: Solution) -> Solution:
    """The solution without its fields, to keep for a report."""
    return solution._replace(x=None, residual=None)


def described(solutions: list[Solution]) -> tuple[str, float]:
    """What solved the rows of a batch, in words, and the mean of their steps."""
    methods = Counter(solution.method for solution in solutions)
    counted = (f"{name} ({n} of {len(solutions)} rows)" for name, n in sorted(methods.items()))
    steps = sum(solution.steps for solution in solutions) / max(len(solutions), 1)
    return "; ".join(methods if len(methods) == 1 else counted), steps


def warn_of_caveats(solutions: list[Solution]) -> None:
    """Warn once if rounding has ruled out the tolerance for any of them."""
    if caveat := next((solution.caveat for solution in solutions if solution.caveat), None):
        warn_of_accuracy(caveat)


def warn_if_poor(
    errors: np.ndarray, remedy: str, most: float = PREDICTION.poor, subject: str | None = None
) -> None:
    """Warn if the estimated error of a prediction, or of any row of a batch, is over `most`."""
    if (errors <= most).all():
        return
    if subject is None:
        subject = "this prediction" if len(errors) == 1 else f"row {errors.argmax()} of this batch"
    warn_of_accuracy(
        f"{subject} has an estimated error of {errors.max():.1%}. For the converged answer call "
        f"solve(rtol=...) (--rtol on the command line); for a better prediction {remedy}"
    )
