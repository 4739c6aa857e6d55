"""What the surrogate needs of a problem, whatever its discretisation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.linalg.rows import LocalRows, anywhere, summed
from npsolver_fenics.multilevel.backend import Block, like, on_host
from npsolver_fenics.multilevel.parameters import PREDICTION
from npsolver_fenics.multilevel.system import LinearSystem


class DirichletData:
    """The Dirichlet values among this rank's boundary values. All calls are collective.

    Attributes:
        anywhere: Whether any rank has one.
        slots: Which of the boundary values they are.
        rows, points: The unknown and the position that go with each.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        slots: np.ndarray,
        rows: np.ndarray,
        points: np.ndarray,
        areas: Callable[[], np.ndarray],
    ) -> None:
        """`areas` gives the part of the boundary that each value stands for, and may be slow."""
        self.slots, self.rows, self.points = slots, rows, points
        self.anywhere, self._comm, self._areas = anywhere(comm, len(slots) > 0), comm, areas

    @cached_property
    def shares(self) -> np.ndarray:
        """Each value's share of the Dirichlet boundary; equal shares if that has no area."""
        areas = self._areas()
        count, total = self._comm.allreduce(len(areas)), self._comm.allreduce(areas.sum())
        return areas / total if total else np.full(len(areas), 1 / max(count, 1))

    def mean(self, boundary_values: np.ndarray) -> float:
        """The mean of the Dirichlet values. Equal values need no areas."""
        values = boundary_values[self.slots]
        highest = self._comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        if not anywhere(self._comm, (values != highest).any()):
            return float(highest)
        return self._comm.allreduce(self.shares @ values)


class CoefficientMap(NamedTuple):
    """The entries of A and then of B for any coefficient k: `constant` + Πᵢ `factors`ᵢ · k.

    Attributes:
        terms: `CellFluxes` in place of the factors, where the entries are not affine in k.
        factors: Applied first to last.
        constant: The places of the entries that have a part without k, and those parts.
        symmetric: Whether k is known to add only a symmetric part to A.
    """

    terms: Callable[..., Any] | None
    factors: list[LocalRows]
    constant: tuple[np.ndarray, np.ndarray]
    symmetric: bool = False


class Discretisation(ABC):
    """The system A u = load + B · boundary_values. All calls are collective.

    Arrays hold the n owned unknowns, in the order of `u.x.array`. No attribute is changed in
    place: `update` replaces those that the user's changes touch, on every rank.

    Attributes:
        equations: A. Its `weights` are the integrals of the shape functions.
        boundary_values: (v,) all boundary data that `load` leaves out.
        points: (n, 3) the positions of the unknowns.
        dirichlet: It is replaced only when the mesh has moved or other unknowns are constrained.
    """

    comm: MPI.Intracomm
    u: fem.Function
    equations: LinearSystem
    boundary_values: np.ndarray
    points: np.ndarray
    total_volume: float
    dirichlet: DirichletData

    @property
    @abstractmethod
    def mass(self) -> LocalRows:
        """The mass matrix."""

    @property
    @abstractmethod
    def volumes(self) -> np.ndarray:
        """(n,) positive weights of a quadrature at the unknowns."""

    @property
    @abstractmethod
    def geometry(self) -> Geometry:
        """The unknowns and the boundary facets, as the network for round bumps reads them."""

    @abstractmethod
    def update(self) -> None:
        """Follow the user's changes to the problem, and check them."""

    @abstractmethod
    def load(self) -> np.ndarray:
        """(n,) the part of the right-hand side that is not made of `boundary_values`."""

    @abstractmethod
    def boundary_operator(self) -> LocalRows:
        """B, from boundary values to their load."""

    @abstractmethod
    def facet_operator(self) -> LocalRows:
        """From boundary values to the value on each of `geometry.facets`."""

    @abstractmethod
    def source_operator(self) -> tuple[LocalRows, np.ndarray | None]:
        """From the values of a source to its load, and what else `load` holds, if anything."""

    @abstractmethod
    def coefficient_space(self) -> fem.FunctionSpace:
        """The space of the coefficient that a batch replaces."""

    @abstractmethod
    def coefficient_map(self) -> CoefficientMap:
        """How the system depends on that coefficient."""

    def source_space(self) -> fem.FunctionSpace:
        """The space whose values `source_operator` takes."""
        return self.u.function_space

    def without_conditions(self) -> LinearSystem:
        """The matrix before its constrained unknowns were taken out."""
        return self.equations

    def level(self, u: np.ndarray, boundary_values: np.ndarray) -> float:
        """ū: the mean of u on the Dirichlet boundary or, if there is none, over the domain."""
        if self.dirichlet.anywhere:
            return self.dirichlet.mean(boundary_values)
        weights = self.equations.weights
        return self.comm.allreduce(weights @ u) / self.comm.allreduce(weights.sum())

    def relative_error(
        self, error: np.ndarray, u: np.ndarray, boundary_values: np.ndarray
    ) -> float:
        """‖error‖ / ‖u − ū‖ in L2, for two (n,) arrays."""
        level = np.array([self.level(u, boundary_values)])
        return float(self.relative_errors(error[:, None], u[:, None], level, self.mass.apply)[0])

    def relative_errors(
        self,
        errors: Block,
        u: Block,
        levels: np.ndarray,
        mass: Callable[[Block], Block],
        bits: int = 64,
    ) -> np.ndarray:
        """The same for the columns of plain blocks on any back end, whose `mass` product is given.

        A u that is constant to the rounding of so many `bits` is measured against that rounding.
        """

        def norms(x: Block) -> np.ndarray:
            return np.sqrt(np.abs(summed(self.comm, on_host((x * mass(x)).sum(0)))))

        with np.errstate(all="ignore"):
            rises = np.maximum(norms(u - like(levels, u)), self.least_rise(levels, bits))
            return quotient(norms(errors), rises)

    def least_rise(self, levels: np.ndarray, bits: int) -> np.ndarray:
        """The ‖u − ū‖ under which a field of that level counts as constant."""
        share = PREDICTION.uniform_double if bits == 64 else PREDICTION.uniform_single
        return share * np.abs(levels) * np.sqrt(self.total_volume)


def quotient(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The errors over the sizes: zero for no error, and infinite if either is not a number."""
    with np.errstate(all="ignore"):
        return np.where(errors == 0, 0.0, np.nan_to_num(errors / sizes, nan=np.inf, posinf=np.inf))
