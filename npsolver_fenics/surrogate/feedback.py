"""Notice that a loop makes its loads from the last predictions, where their errors add up."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients

from npsolver_fenics.adapters import Problem
from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.linalg.rows import summed
from npsolver_fenics.multilevel.parameters import EPSILON, FEEDBACK, ROUNDING


class _Evidence(NamedTuple):
    """On one input. Its change and what each model leaves of that are sums of squares.

    Attributes:
        copied, alone, linear, pointwise: The models: a copy of u; a combination of the input's
            past; one of that and of the answers; and a function of u.
        tied, cells: The cells in which it changes in proportion to u, and all that were sampled.
    """

    change: float = 0.0
    copied: float = 0.0
    alone: float = 0.0
    linear: float = 0.0
    pointwise: float = np.inf
    tied: float = 0.0
    cells: float = 0.0


class FeedbackWatch:
    """Fits each array behind the load to the last predictions, in some cells. Collective.

    A copy, a multiple or a sum such as u / dt + f fits exactly. If u is clipped or weighted, or f
    moves, the array still changes in proportion to u in many cells. A pointwise function of u fits
    closely, call after call, and far better than the array's own past does. A projection method
    feeds the pressure back through another solve, where no fit finds it, but its velocity shows.
    """

    def __init__(self, problem: Problem, system: Discretisation) -> None:
        self._comm, self._warned, self._close = system.comm, False, 0
        space = system.u.function_space
        count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
        cells = np.random.default_rng(0).choice(count, min(count, FEEDBACK.samples), replace=False)
        self._unknowns, functions = space.dofmap.list[cells], _functions_in_load(problem)
        # The user's arrays, and the places in each of the sampled cells' values.
        self._fields = [
            (function.x.array, function.function_space.dofmap.map()[cells])
            for function in functions
            if function.x.bs == 1 and function.function_space.mesh is space.mesh._cpp_object
        ]
        if isinstance(problem, PoissonProblem):
            self._fields.append((problem.system.source, self._unknowns))
        self._flows = [function.x.array for function in functions if function.x.bs > 1]
        # Four answers give a three-step scheme's terms, or two changes and the ones before them.
        self._past: deque[tuple[np.ndarray, list[np.ndarray]]] = deque(maxlen=4)
        self._inputs: list[np.ndarray] = []
        self._flow: np.ndarray | None = None
        self._moved = 0

    def before(self) -> None:
        """Take in the problem's data, and warn if they seem to come from the last predictions."""
        if not self._warned and (self._fits() | self._follows_a_flow()):
            self._warned = True
            warn_of_accuracy(
                "predictions seem to be fed back into the load, as in a time loop, where their "
                "errors can add up or grow. Pass tolerance=1e-5 to Surrogate, or use attach"
            )

    def after(self, u: np.ndarray) -> None:
        """Take in the prediction, with ghosts, that the last inputs gave."""
        self._past.append((u[self._unknowns], self._inputs))

    def _fits(self) -> bool:
        self._inputs = inputs = [values[places] for values, places in self._fields]
        if not (self._past and inputs):
            return False
        sums = summed(self._comm, np.array([self._evidence(i) for i in range(len(inputs))]))
        *squares, tied_cells, cells = sums.T
        change, copied, alone, linear, pointwise = np.sqrt(squares)
        tied = tied_cells > np.maximum(FEEDBACK.tied_share * cells, FEEDBACK.fewest_tied)
        new = alone > FEEDBACK.distinct * change
        close = new & (pointwise < FEEDBACK.close * change) & (pointwise < FEEDBACK.better * alone)
        self._close = self._close + 1 if close.any() else 0
        exact = ((change > 0) & (copied == 0)) | (new & (tied | (linear < FEEDBACK.exact * alone)))
        return bool(exact.any() or self._close == FEEDBACK.calls)

    def _follows_a_flow(self) -> bool:
        """Whether a vector field in the load moves a little at each call, as a velocity does."""
        if not self._flows:
            return False
        # An odd stride reaches both components of a plane field.
        now = np.concatenate([x[:: max(len(x) // FEEDBACK.samples, 1) | 1] for x in self._flows])
        last, self._flow = now if self._flow is None else self._flow, now
        change, size = summed(self._comm, np.array([(now - last) @ (now - last), now @ now]))
        self._moved = self._moved + 1 if 0 < change < FEEDBACK.flow_step**2 * size else 0
        return self._moved == FEEDBACK.calls

    def _evidence(self, number: int) -> _Evidence:
        x = np.array([*(inputs[number] for _, inputs in self._past), self._inputs[number]])
        u = np.array([answer for answer, _ in self._past])
        # A function of u shows at a node. Of another element, only the cell's mean compares.
        nodal = x.shape[2] == u.shape[2]
        x, u = (each[:, :, 0] if nodal else each.mean(axis=2) for each in (x, u))
        changes = np.diff(x, axis=0)
        if not (changes[-1].any() and np.isfinite(changes).all() and np.isfinite(u).all()):
            return _Evidence(pointwise=0.0)
        unit = np.abs(changes[-1]).max() if self._comm.size == 1 else 1.0
        changes /= unit
        # Switching a source off copies an answer of zero only by chance.
        change, copied = changes[-1], (x[-1] - u[-1]) / unit if u[-1].any() else changes[-1]
        found = _Evidence(change @ change, copied @ copied)
        if len(change) < FEEDBACK.fewest_samples:
            return found._replace(pointwise=0.0)
        own = [np.ones(len(change)), *x[-4:-1]]
        found = found._replace(alone=_misfit(change, own), linear=_misfit(change, [*own, *u[-3:]]))
        if len(u) < 4:
            return found
        return found._replace(
            pointwise=_misfit_to_function(changes[-2:], u),
            tied=_tied_cells(changes[-2:], np.diff(u[-3:], axis=0)),
            cells=len(change),
        )


def _functions_in_load(problem: Problem) -> list[Any]:
    """The C++ objects of the Functions in L, or in the expression for a source."""
    if not isinstance(problem, PoissonProblem):
        return problem.L._cpp_object.coefficients
    source = problem.system._f.given
    if isinstance(source, fem.Function) or not isinstance(source, ufl.core.expr.Expr):
        return []
    return [function._cpp_object for function in extract_coefficients(source)]


def _misfit_to_function(changes: np.ndarray, u: np.ndarray) -> float:
    """What the best g leaves of two changes of an input g(u) + a · (the u before) + f.

    A sweep of smooth sources also fits the answers, but by another g at each call.
    """
    z = 2 * (u - u.min()) / (np.ptp(u) or 1.0) - 1
    powers = np.diff(np.polynomial.chebyshev.chebvander(z[1:], FEEDBACK.degree)[..., 1:], axis=0)
    earlier = np.diff(z[:-1], axis=0).ravel()
    return _misfit(changes.ravel(), [earlier, *powers.reshape(-1, FEEDBACK.degree).T])


def _tied_cells(changes: np.ndarray, steps: np.ndarray) -> int:
    """In how many cells the input's change over u's is what it was, or what it is elsewhere."""
    used = (changes * np.sign(steps)).all(axis=0)
    with np.errstate(all="ignore"):
        earlier, ratios = changes[:, used] / steps[:, used]
        order = np.argsort(ratios)
        ranked, sizes = ratios[order], steps[1, used][order]
        # Cells that are alike, by symmetry or in a flat region, prove nothing.
        unlike = np.abs(np.diff(sizes)) > FEEDBACK.unlike * np.abs(sizes[1:])
        in_space = unlike & (np.diff(ranked) < FEEDBACK.same_ratio * np.abs(ranked[1:]))
        # Nor does a step that only undoes the one before.
        fresh = np.abs(np.abs(steps[1, used] / steps[0, used]) - 1) > FEEDBACK.distinct
        in_time = fresh & (np.abs(ratios - earlier) < FEEDBACK.same_ratio * np.abs(ratios))
    return int(max(in_space.sum(), in_time.sum()))


def _misfit(target: np.ndarray, vectors: list[np.ndarray]) -> float:
    columns = np.stack(vectors, axis=1)
    columns /= np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
    rest = target - columns @ np.linalg.lstsq(columns, target, ROUNDING.row * EPSILON)[0]
    return float(rest @ rest)
