"""What the solver needs to know of a scheme, and the cell-centred scheme in those terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from npsolver_fenics.fv.conditions import BoundaryKind
from npsolver_fenics.fv.geometry import Floats, Indices
from npsolver_fenics.fv.layout import multiply
from npsolver_fenics.fv.pieces import pin, sum_by_piece
from npsolver_fenics.fv.system import FiniteVolumeSystem


class Equations(ABC):
    """The balances of a scheme, and the matrix that a KSP solves them with. Calls are collective.

    A state x starts with the n owned cell values, and goes on with any other unknowns. `loads`
    are f V, (n,), and `values` those of the boundary. Fluxes and defects are formed from
    differences of x, so that their rounding is relative to the flow and not to the level of u.

    Attributes:
        A: The matrix, whose rows need not be those of x.
        T: A matrix near A that multigrid can be built on.
        symmetric: Whether A is.
        version: Counts the changes of A.
        size: The length of x on this rank.
        pieces, constant, weights: For each owned row of A: its connected piece, its entry in a
            field that is 1 everywhere, and its share of an imbalance that is taken out.
        floating: Whether A is singular on each piece.
    """

    A: PETSc.Mat
    T: PETSc.Mat
    symmetric: bool
    version: int
    size: int
    pieces: Indices
    constant: Floats
    weights: Floats

    def __init__(self, system: FiniteVolumeSystem) -> None:
        self.system, self.floating = system, system.floating

    @property
    def weak(self) -> np.ndarray:
        """Whether A is nearly singular on each piece, for a reaction or Robin term that is weak."""
        return self.system.weak

    @abstractmethod
    def update(self, solve: Callable[[Floats], Floats]) -> None:
        """Follow the system's operator. `solve` takes a defect to a state, by the present A."""

    @abstractmethod
    def fluxes(self, x: Floats, values: Floats) -> Floats:
        """The outflow through each side of each owned cell, (n, sides)."""

    @abstractmethod
    def defect(self, x: Floats, loads: Floats, values: Floats) -> Floats:
        """What each balance lacks, in the layout of x."""

    @abstractmethod
    def condense(self, defect: Floats) -> Floats:
        """The right-hand side of A for the change of x that makes up a `defect`."""

    @abstractmethod
    def expand(self, solution: Floats, defect: Floats) -> Floats:
        """That change of x, from the `solution` for that right-hand side."""

    def load(self, loads: Floats, values: Floats) -> Floats:
        """The defect of x = 0."""
        return self.defect(np.zeros(self.size), loads, values)

    @abstractmethod
    def response(self) -> Floats:
        """A times `constant`, without the rounding of the interior fluxes."""

    def split_levels(self, rhs: Floats) -> tuple[Floats, Floats]:
        """The constant per piece that balances `rhs`, and the right-hand side that is then left.

        Solving for the rest keeps an offset such as 300 K from eating into the tolerance.
        """
        if not (self.system.definite or self.weak.any()):
            return np.zeros(len(rhs)), rhs
        response = self.response()
        split = ~self.floating & (self.weak | self.system.definite)
        levels = (self._sums(rhs) / np.where(split, self._sums(response), np.inf))[self.pieces]
        return levels * self.constant, self.in_range(rhs - levels * response)

    def in_range(self, rhs: Floats) -> Floats:
        """`rhs` without its imbalance on floating pieces, and on weak ones, whose level has it."""
        loose = self.floating | self.weak
        if not loose.any():
            return rhs
        weights = self.weights
        if self.weak.any():
            weights = np.where(self.weak[self.pieces], self.response(), weights)
        rates = self._sums(rhs) / np.where(loose, self._sums(weights), np.inf)
        return rhs - weights * rates[self.pieces]

    def levelled(self, solution: Floats) -> Floats:
        """The `solution` for a balanced right-hand side, shifted so that weak pieces lose nothing.

        The losses are summed from the reaction and the boundary alone, which A has rounded away.
        """
        if not self.weak.any():
            return solution
        system, boundary = self.system, self.system.boundary
        x, count = self.expand(solution, np.zeros(self.size)), len(system.volumes)
        fluxes = self.fluxes(x, 0 * boundary.values)[boundary.cells, boundary.geometry.sides]
        losses = system.volumes * system.reaction * x[:count]
        losses += np.bincount(boundary.cells, fluxes, count)
        levels = system.piece_sums(losses) / np.where(
            self.weak, self._sums(self.response()), np.inf
        )
        return solution - levels[self.pieces] * self.constant

    def matrices(self, exact: bool) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The KSP's operator, and its preconditioner's matrix: made of A if `exact`, else of T.

        Both have one row of each weak piece tied to zero, the second also of each floating one.
        """
        A = pin(self.A, self.T, self.pieces, self.weak)
        return A, pin(self.A if exact else self.T, self.T, self.pieces, self.floating | self.weak)

    def _sums(self, values: Floats) -> Floats:
        count = len(self.floating)
        return sum_by_piece(self.system.comm, self.pieces, count, self.constant * values)


class CellEquations(Equations):
    """The cell-centred scheme: x is u, and A is the system's."""

    def __init__(self, system: FiniteVolumeSystem) -> None:
        super().__init__(system)
        self.A, self.T, self.symmetric = system.A, system.T, system.A is system.T
        self.size, self.pieces, self.weights = len(system.volumes), system.pieces, system.volumes
        self.constant, self.version = np.ones(self.size), system.operator_version

    def update(self, solve: Callable[[Floats], Floats]) -> None:
        self.version = self.system.operator_version

    def fluxes(self, x: Floats, values: Floats) -> Floats:
        return self.system.operator.fluxes(x, values)

    def defect(self, x: Floats, loads: Floats, values: Floats) -> Floats:
        system = self.system
        return loads - system.volumes * system.reaction * x - self.fluxes(x, values).sum(axis=1)

    def condense(self, defect: Floats) -> Floats:
        return defect

    def expand(self, solution: Floats, defect: Floats) -> Floats:
        return solution

    def load(self, loads: Floats, values: Floats) -> Floats:
        return loads + multiply(self.system.boundary_matrix, values)

    def response(self) -> Floats:
        system = self.system
        held = system.boundary.kind != BoundaryKind.NEUMANN
        return system.volumes * system.reaction + multiply(system.boundary_matrix, held)
