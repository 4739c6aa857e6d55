"""Start each solve of a sequence from the answers before it."""

import copy

import numpy as np

from npsolver_fenics.linalg.rows import summed
from npsolver_fenics.multilevel.backend import Block, like, on_host
from npsolver_fenics.multilevel.parameters import EPSILON, ITERATING, ROUNDING
from npsolver_fenics.multilevel.solver import Solution, Solver
from npsolver_fenics.multilevel.stopping import AllOf, Criterion, ErrorBelow

# A field that decays for long enough has an energy near underflow, with few digits or none.
_LEAST_ENERGY = np.finfo(float).tiny / EPSILON**2


class History:
    """Solves with one column at a time. All calls are collective.

    The tolerance applies to the change from the best multiple of the last answer, so errors do not
    add up over short steps. While a symmetric, definite matrix stays the same, the solve starts
    from the projection on several earlier answers (Fischer, 1998), and what that gains counts.

    Attributes:
        last: The last answer, on the free rows.
    """

    def __init__(self) -> None:
        self.last: Block | None = None
        self._solver: Solver | None = None
        # Rows that are orthonormal in energy, and the coordinates of the last answers in them.
        self._directions: Block = None
        self._answers = np.empty((0, 0))

    def copy(self) -> "History":
        """One that starts from the same answers, and leaves these as they are."""
        return copy.deepcopy(self, {id(self._solver): self._solver})

    def start_from(self, solver: Solver, guess: Block) -> None:
        """Take a guess, which is overwritten, for the last answer."""
        self._follow(solver)
        guess[solver.norms.constrained] = 0
        if 0 < solver.backend.dot(guess, guess)[0] < np.inf:
            self.last = guess
            if self._projects(solver):
                self._extend(
                    solver, np.zeros(len(self._answers)), solver.backend.scaled(guess, 1.0)
                )

    def solve(
        self,
        solver: Solver,
        b: Block,
        tolerance: float | None,
        also: Criterion | None = None,
        most_steps: int = ITERATING.most_steps,
        guess: Block | None = None,
    ) -> Solution:
        """Solve A x = b to the `tolerance` and `also` to another criterion, and remember x.

        A `guess`, which is overwritten, takes the place of the start. What it gains counts.
        """
        self._follow(solver)
        backend, start, base, gained = solver.backend, None, None, 0.0
        b = solver.null_space.balanced(b)
        if self._projects(solver) and self.last is not None and not self._answers.size:
            self._extend(solver, np.empty(0), backend.scaled(self.last, 1.0))
        if len(coordinates := self._coordinates(solver, b)):
            last = self._answers[:, -1]
            multiple = last @ coordinates / (last @ last)
            start, base = self._combination(coordinates), backend.scaled(self.last, multiple)
            gained = np.sum((coordinates - multiple * last) ** 2)
        elif self.last is not None:
            image = solver.A.apply(self.last)
            test = self.last if solver.preconditioner.definite else image * solver.A.scale
            if curvature := backend.dot(test, image)[0]:
                start = base = backend.scaled(self.last, backend.dot(test, b)[0] / curvature)
        if guess is not None:
            guess[solver.norms.constrained] = 0
            gain = backend.scaled(guess, 1.0)
            gain = gain if base is None else backend.axpy(gain, -1.0, base)
            gained = solver.norms.variation(gain)[0]
        elif start is not None:
            guess = backend.scaled(start, 1.0)
        criteria = [] if tolerance is None else [ErrorBelow(tolerance, None, base, gained)]
        solution = solver.solve(
            b,
            AllOf(*criteria, *([] if also is None else [also])),
            guess,
            most_steps=most_steps,
        )
        if not solution.converged[0]:
            return solution
        self.last = backend.scaled(solution.x, 1.0)
        self.last[solver.norms.constrained] = 0
        if len(coordinates):
            change = backend.axpy(backend.scaled(start, -1.0), 1.0, self.last)
            self._extend(solver, coordinates, change)
        return solution

    def _follow(self, solver: Solver) -> None:
        """Drop what does not carry over to this solver's matrix."""
        last, self._solver = self._solver, solver
        if last is None or last.A is solver.A:
            return
        self._answers = np.empty((0, 0))
        if last.backend is not solver.backend:
            self.last = self._directions = None
        elif self.last is not None:
            self.last = solver.null_space.centred(self.last)
            self.last[solver.norms.constrained] = 0

    def _projects(self, solver: Solver) -> bool:
        return solver.system.symmetric and solver.preconditioner.definite

    def _coordinates(self, solver: Solver, load: Block) -> np.ndarray:
        if not self._answers.size:
            return np.empty(0)
        sums = on_host(self._directions[: len(self._answers)] @ load[:, 0])
        return summed(solver.backend.comm, sums)

    def _combination(self, coordinates: np.ndarray) -> Block:
        directions = self._directions[: len(coordinates)]
        return (like(coordinates, directions) @ directions)[:, None]

    def _extend(self, solver: Solver, coordinates: np.ndarray, change: Block) -> None:
        """Add the answer `change` + directions · `coordinates`."""
        backend, count = solver.backend, len(coordinates)
        image = solver.A.apply(change)
        overlap, energy = self._coordinates(solver, image), backend.dot(change, image)[0]
        answers, coordinates = self._answers, coordinates + overlap
        if count:
            change = backend.axpy(change, -1.0, self._combination(overlap))
        # A direction that is 99% old, or all rounding, would spoil the orthogonality.
        new, rounding = energy - overlap @ overlap, (ROUNDING.row * EPSILON) ** 2
        if new > max(0.01**2 * energy, rounding * coordinates @ coordinates, _LEAST_ENERGY):
            if self._directions is None:
                # With half as much room again, the directions are seldom cut back.
                room = 3 * ITERATING.answers // 2
                self._directions = like(np.zeros((room, len(change))), change)
            self._directions[count] = change[:, 0] * float(new**-0.5)
            answers = np.pad(answers, ((0, 1), (0, 0)))
            coordinates = np.append(coordinates, new**0.5)
        if not coordinates @ coordinates > _LEAST_ENERGY:
            self._answers = np.empty((0, 0))
            return
        self._answers = np.column_stack([answers, coordinates])[:, -ITERATING.answers :]
        if len(coordinates) == len(self._directions):
            rotation, self._answers = np.linalg.qr(self._answers)
            kept = like(rotation.T, change) @ self._directions
            self._directions[: len(kept)] = kept
