"""Choose what answers each call of a `Surrogate`: one pass, Krylov steps, or another solver."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.adapters import Problem
from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.adapters.forms import global_numbers
from npsolver_fenics.adapters.suitability import check_penalty
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.linalg.rows import selection
from npsolver_fenics.multilevel.backend import Block, Map
from npsolver_fenics.multilevel.history import History
from npsolver_fenics.multilevel.one_pass import Response
from npsolver_fenics.surrogate import arguments, handover
from npsolver_fenics.surrogate.batches import (
    Loads,
    converged,
    in_one_pass,
    judge_direct,
    to_tolerance,
)
from npsolver_fenics.surrogate.blockwise import by_blocks, linear
from npsolver_fenics.surrogate.coefficients import CoefficientSolver
from npsolver_fenics.surrogate.converging import balance_cells, converge
from npsolver_fenics.surrogate.direct import DirectMap
from npsolver_fenics.surrogate.energy import energy_error
from npsolver_fenics.surrogate.feedback import FeedbackWatch
from npsolver_fenics.surrogate.placement import Placement
from npsolver_fenics.surrogate.predictor import HOST, Predictor
from npsolver_fenics.surrogate.screening import screen, warn, warn_if_poor, with_margin

# Under this, an estimate is itself rounding.
_CHECKED_TOLERANCE = 1e-9
_DIRECT = "one pass of a direct model"


class Answers:
    """The work behind `Surrogate`, whose docstrings say what each call means. Collective.

    Attributes:
        hands_over: Whether the reference solver gives every answer.
    """

    def __init__(
        self,
        problem: Problem,
        system: Discretisation,
        make_predictor: Callable[[], Predictor],
        direct: DirectMap | None,
        tolerance: float | None,
    ) -> None:
        self._problem, self._system, self._make_predictor = problem, system, make_predictor
        self._direct, self._tolerance, self.predictor = direct, tolerance, make_predictor()
        self.hands_over = isinstance(problem, PoissonProblem) and not problem.system.cell_centred
        self._feedback = FeedbackWatch(problem, system)
        self._last: tuple[object, Block, Block] | None = None
        self.method, self.steps = "nothing yet", 0.0

    @property
    def modes(self) -> int:
        coarse = self.predictor.made()
        return coarse.prolongator.modes if coarse else 0

    def set_up(self, for_coefficients: bool) -> None:
        """Do now what the first call would otherwise wait for."""
        host = self.predictor.on(HOST)
        if self.hands_over:
            warn(handover.NOTICE, UserWarning)
            return
        if for_coefficients or self._tolerance is not None:
            check_penalty(self._system.equations)
        if for_coefficients:
            self._coefficient_solver(host)
        if self._tolerance is not None:
            host.hierarchy.current()
        elif self._direct is None:
            self.predictor.one_pass(host)
        else:
            self.predictor.plain()

    def update(self) -> Predictor:
        """Follow the user's changes."""
        self._system.update()
        if self._system.geometry is not self.predictor.geometry:
            self.predictor, self._last = self._make_predictor(), None
        return self.predictor

    def predict(self) -> np.ndarray:
        """(n,) the prediction for the problem's own data."""
        host = self.update().on(HOST)
        if self.hands_over:
            return self._reference()
        if self._tolerance is not None:
            u = self._stepped(host, host.own_load(), remember=True)
            self._warn_if_rounding_prevails(host, u, self._tolerance)
            return host.to_host(u)
        self._feedback.before()
        response = self._one_pass(host)
        if self._direct is None:
            checked = with_margin(host, self.predictor.one_pass(host))
            error = screen(host, checked, response, host.own_values(), host.own_load)[0]
            self.method = checked.map.method
        else:
            error, self.method = self._estimate(host, response.u, "l2"), _DIRECT
        self.steps = 0
        warn_if_poor(error, "this prediction", None if self._direct else self.modes)
        return host.to_host(response.u)

    def note_prediction(self) -> None:
        """Call this once `predict`'s answer is in `problem.u`."""
        self._feedback.after(self._system.u.x.array)

    def estimate_error(self, norm: str) -> float:
        host = self.update().on(HOST)
        if self.hands_over:
            return 0.0
        if self._tolerance is None:
            return self._estimate(host, self._one_pass(host).u, norm)
        return self._estimate(host, self._stepped(host, host.own_load(), remember=False), norm)

    def solve(self, rtol: float) -> tuple[np.ndarray, int, float]:
        """(n,) the converged solution, its steps and its relative residual."""
        host, problem = self.update().on(HOST), self._problem
        if self.hands_over:
            u = self._reference()
            return u, problem.solver.getIterationNumber(), problem.residual or 0.0
        b = host.own_load()
        if self._tolerance is None:
            guess = self._one_pass(host).u
        else:
            guess = host.backend.scaled(self._stepped(host, b, remember=False), 1.0)
        solution, residual = converge(host, b, guess, rtol)
        self.method = solution.method
        return host.to_host(solution.x), solution.steps, residual

    def batch(self, sources: Tensor | None, dirichlet: Tensor | None, k: Tensor | None) -> Tensor:
        predictor, system = self.update(), self._system
        given = {"sources": sources, "coefficients": k, "dirichlet": dirichlet}
        rows, count, ghosts = self._checked_rows(given)
        lead = next(iter(rows.values()))
        placement = predictor.on(HOST if self._direct or self.hands_over else lead.device)
        rows = {name: each.to(placement.device).expand(count, -1) for name, each in rows.items()}
        values = None
        if dirichlet is not None:
            values = arguments.boundary_values(placement, rows["dirichlet"])
        if count == 0:
            u = lead.new_zeros(0, system.mass.size)
        else:
            none = lead.new_zeros(count, 0, device=placement.device)
            u = self._solve_rows(
                placement,
                rows.get("sources", none),
                values,
                rows.get("coefficients"),
                sources is not None,
            )
        u = _with_ghosts(placement, u) if ghosts else u
        single = all(each.ndim == 1 for each in given.values() if each is not None)
        return (u[0] if single else u).to(lead)

    def _checked_rows(self, given: dict[str, Tensor | None]) -> tuple[dict[str, Tensor], int, bool]:
        """The owned part of each argument, the batch's size, and whether answers get ghosts."""
        system, rows, ghosts = self._system, {}, []
        with raise_together(system.comm):
            for name, values in given.items():
                if values is None:
                    continue
                if name == "dirichlet":
                    rows[name] = arguments.dirichlet_rows(system, values)
                    allowed = arguments.widths(system.u.function_space)
                else:
                    space = (
                        system.source_space() if name == "sources" else system.coefficient_space()
                    )
                    allowed = arguments.widths(space)
                    rows[name] = arguments.as_rows(name, values, allowed)[:, : allowed[1]]
                has, could_have = values.shape[-1] > allowed[1], allowed[0] > allowed[1]
                ghosts.append((has, could_have and values.shape[-1] == allowed[1]))
            if not rows:
                raise TypeError("pass sources, dirichlet or coefficients; or call predict()")
            count = arguments.batch_size(rows)
            if "coefficients" in rows:
                arguments.check_coefficients(rows["coefficients"])
        if system.comm.size == 1:
            return rows, count, False
        layouts = system.comm.allgather((count, list(rows), *ghosts[0]))
        if any(layout[:2] != layouts[0][:2] for layout in layouts):
            raise ValueError("every rank must pass the same number of rows, and the same arguments")
        # Cells may have no ghosts to leave off, although u has some.
        has, left_off = (any(layout[i] for layout in layouts) for i in (2, 3))
        return rows, count, has or not (left_off or "sources" in rows)

    def _solve_rows(
        self, placement: Placement, f: Tensor, values: Tensor | None, k: Tensor | None, has_f: bool
    ) -> Tensor:
        system = self._system
        if k is not None and (self._direct or self.hands_over):
            kind = "a direct model" if self._direct else "the mixed scheme"
            raise ValueError(f"{kind} takes no batch of coefficients: change k and call predict()")
        if self._direct is not None:
            self.method = _DIRECT
            u = self._direct(f if has_f else self._own_source().expand(len(f), -1), values)
            judge_direct(Loads(placement, has_f), u, f, values)
            return u
        if k is None and not self.hands_over:
            loads = Loads(placement, has_f)
            if self._tolerance is None:
                checked = with_margin(self.predictor.on(HOST), self.predictor.one_pass(placement))
                self.method = checked.map.method
                return in_one_pass(loads, checked, f, values)
            solver = placement.hierarchy.current()
            u = to_tolerance(loads, solver, self._tolerance, f, values)
            self.method = solver.method
            return u
        if values is None:
            values = placement.row("values", system.boundary_values).expand(len(f), -1)
        if k is None:
            self.method = handover.METHOD
            return handover.solve_rows(self._problem, f if has_f else None, values)
        many = self._coefficient_solver(placement)
        u = many(Loads(placement, has_f), k, f, values, self._tolerance)
        self.method, self.steps = many.method, many.steps
        return u

    def _coefficient_solver(self, placement: Placement) -> CoefficientSolver:
        dependence = self._system.coefficient_map()
        return placement.kept(
            "coefficients",
            lambda: CoefficientSolver(placement, dependence, self.predictor.plain()),
            dependence,
        )

    def _one_pass(self, host: Placement) -> Response:
        backend, values = host.backend, host.own_values()
        if self._direct is not None:
            with torch.no_grad():
                return Response(backend.from_rows(self._direct(self._own_source()), 1), np.zeros(1))
        predict, load = self.predictor.one_pass(host).map, backend.column(self._system.load())
        host.require_balance(load, host.own_boundary_load())
        u, indicator = predict.of_load(load)
        if values is None:
            return Response(u, indicator)
        lifted = host.kept("lifted", lambda: predict.of_boundary(values, 1), predict, values)
        return Response(backend.axpy(u, 1.0, lifted.u), indicator + lifted.indicator)

    def _stepped(self, host: Placement, b: Block, remember: bool) -> Block:
        """The answer to the tolerance, for reading only. The same data give the same answer."""
        assert self._tolerance is not None
        A, backend = host.hierarchy.A, host.backend
        last = self._last
        if last and last[0] is A and not backend.squares(host.weights, b, last[1])[0]:
            return last[2]
        history = host.kept("history", History)
        history = history if remember else history.copy()
        solution = history.solve(host.hierarchy.current(), b, self._tolerance)
        if isinstance(self._problem, PoissonProblem) and solution.converged[0]:
            solution = balance_cells(host, b, solution, self._tolerance)
        u = converged(solution)
        if remember:
            self._last, self.method, self.steps = (A, b, u), solution.method, solution.steps
        return u

    def _warn_if_rounding_prevails(self, host: Placement, u: Block, tolerance: float) -> None:
        """At a huge contrast, the rounding in a good conductor's rows is a source for the rest."""
        solver = host.hierarchy.current()
        if solver.cycle is not None or tolerance < _CHECKED_TOLERANCE:
            return
        if (
            solver.space.unevenness(solver.A) * 1e-12 > tolerance
            and (error := self._estimate(host, u, "energy")) > 1.5 * tolerance
        ):
            warn(
                f"this prediction has an estimated error of {error:.2g} in energy, against "
                f"a tolerance of {tolerance:g}: at this contrast in k, rounding allows no better"
            )

    def _estimate(self, host: Placement, u: Block, norm: str) -> float:
        system, backend, solver = self._system, host.backend, host.hierarchy.current()
        error = solver.error(host.own_load(), u)
        better = backend.axpy(backend.scaled(u, 1.0), 1.0, error)
        if not np.isfinite(host.norms(error)[0]):
            return np.inf
        fields = host.to_host(error), host.to_host(better)
        if norm == "l2":
            return system.relative_error(*fields, system.boundary_values)
        return energy_error(self._problem, system, *fields)

    def _own_source(self) -> Tensor:
        return torch.from_numpy(self._system.load() / self._system.geometry.volumes)[None]

    def _reference(self) -> np.ndarray:
        self.method = handover.METHOD
        return self._problem.solve().x.array[: self._system.mass.size].copy()


def _with_ghosts(placement: Placement, u: Tensor) -> Tensor:
    backend, space = placement.backend, placement.system.u.function_space
    size, owned = arguments.widths(space)

    def make() -> Map:
        numbers = global_numbers(space, np.arange(size))
        return backend.map(selection(backend.comm, numbers, owned), plain=True)

    scatter = placement.kept("ghosts", make)

    def on_rows(function: Callable[[Block], Block], length: int) -> Callable[[Tensor], Tensor]:
        return lambda x: by_blocks(
            backend, lambda part, lanes: function(backend.from_rows(x[part], lanes, True)),
            x, length, plain=True,
        )  # fmt: skip

    return linear(on_rows(scatter.apply, size), on_rows(scatter.apply_transposed, owned), u)
