"""Users' values of every kind, sampled once per cell or facet and watched for changes."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.fv.geometry import (
    Floats,
    Indices,
    describe_point,
    facet_quadrature,
    points_on_sides,
)

type Value = float | Callable[[Floats], Any] | fem.Constant | fem.Function | ufl.core.expr.Expr
type Coefficient = Value | ArrayLike


@dataclass(frozen=True)
class Sites:
    """The m cells of a mesh, or facets of them, on which a value is wanted."""

    mesh: Mesh
    centroids: Floats  #: (m, 3)
    points: Floats  #: (q, dim) quadrature points on the reference cell or facet
    weights: Floats  #: (m, q), rows sum to one
    cells: Indices  #: (m,)
    sides: Indices | None = None  #: (m,) which facet of each cell, or None for the cell itself

    @property
    def entities(self) -> Indices:
        """The cells, or rows (cell, side), as `Expression.eval` takes them."""
        return self.cells if self.sides is None else np.column_stack([self.cells, self.sides])


class Field:
    """One value per site. Building it is collective; its methods are not, unless they say so.

    A callable is evaluated at the centroids, once. A `Function` or UFL expression is averaged by
    the sites' quadrature rule, which on an affine cell is its value at the centroid.

    With `tensor`, the value may also be a gdim × gdim matrix, or a UFL vector that holds its
    diagonal. `values` is then (m, gdim, gdim).
    """

    def __init__(self, name: str, value: Any, sites: Sites, *, tensor: bool = False) -> None:
        if tensor and getattr(value, "ufl_shape", None) == (sites.mesh.geometry.dim,):
            value = ufl.diag(value)
        self.name, self.given, self.sites = name, value, sites
        self._matrix = (sites.mesh.geometry.dim,) * 2 if tensor else None
        # Pairs of an array that the user may change and what it held when it was last read.
        self._watched: list[tuple[np.ndarray, np.ndarray]] = []
        self._evaluate: Callable[[], Any] | None = None
        self.pointwise = False  # whether a callable gave a value for each of this rank's sites
        with raise_together(sites.mesh.comm):
            inputs = self._inputs(value)
            first = np.zeros((1, *value.ufl_shape)) if inputs else self._fixed(value)
        self._may_be_uniform = all(isinstance(item, fem.Constant) for item in inputs)
        shape = first.shape[1:]
        if tensor:  # A rank without cells does not learn what a callable returns.
            shape = max(sites.mesh.comm.allgather(shape))
        if shape != first.shape[1:]:
            first = first[:, None, None] * np.eye(shape[0])
        self.values = np.empty((len(sites.cells), *shape))
        self.values[:] = first
        if not inputs:
            return
        if isinstance(value, fem.Function) and _is_one_per_site(value, sites):
            self.values[:] = live = value.x.array[: len(self.values)]
            self._watched = [(live, self.values)]
        else:
            arrays = [_array(item) for item in inputs if not isinstance(item, ufl.Mesh)]
            self._watched = [(live, live.copy()) for live in arrays]
            self._evaluate = _evaluator(value, sites)
            self.values[:] = self._evaluate()

    def refresh(self) -> bool:
        """Read the user's Constants and Functions again, and say whether any had changed."""
        changed = False
        for live, seen in self._watched:
            if differ(live, seen):
                seen[:] = live
                changed = True
        if changed and self._evaluate is not None:
            self.values[:] = self._evaluate()
        return changed

    def is_uniform(self) -> bool:
        """Whether the value is the same at all sites, now and after any change. Collective."""
        comm = self.sites.mesh.comm
        low = comm.allreduce(float(self.values.min(initial=np.inf)), MPI.MIN)
        return comm.allreduce(self._may_be_uniform and (self.values == low).all(), MPI.LAND)

    def require(self, valid: np.ndarray, rule: str) -> None:
        """Raise a ValueError that shows the first site that is not `valid`."""
        if not valid.all():
            site = valid.argmin()
            raise ValueError(
                f"{self.name} must be {rule}, but is {_describe(self.values[site])} "
                f"at {describe_point(self.sites.centroids[site])}"
            )

    def require_finite(self) -> None:
        """Raise a ValueError if a value is NaN or infinite."""
        finite = np.isfinite(self.values)
        self.require(finite if finite.ndim == 1 else finite.all(axis=(1, 2)), "finite")

    def require_positive(self) -> None:
        """Raise a ValueError unless each value is positive, or symmetric and positive definite."""
        self.require_finite()
        if (k := self.values).ndim == 1:
            return self.require(k > 0, "positive")
        # Loose enough for a tensor that was rotated in single precision.
        sizes = np.abs(k).max(axis=(1, 2), keepdims=True)
        self.require((np.abs(k - k.mT) <= 1e-6 * sizes).all(axis=(1, 2)), "symmetric")
        lowest = np.linalg.eigvalsh(k + k.mT)[:, 0] / 2
        self.require(lowest > 4 * np.finfo(float).eps * sizes.ravel(), "positive definite")

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if shape not in ((), self._matrix):
            matrix = " or a {} × {} matrix".format(*self._matrix) if self._matrix else ""
            raise ValueError(f"{self.name} must be a scalar{matrix}, but has shape {shape}")

    def _inputs(self, value: Value) -> list[Any]:
        """The Functions, Constants and meshes that a UFL value depends on."""
        if not isinstance(value, ufl.core.expr.Expr):
            return []
        self._require_shape(value.ufl_shape + value.ufl_index_dimensions)
        if isinstance(value, ufl.classes.Condition) or extract_arguments(value):
            raise ValueError(
                f"{self.name} must be a value, not a condition, test or trial function"
            )
        data = [*extract_coefficients(value), *extract_constants(value)]
        for item in data:
            if not isinstance(item, fem.Function | fem.Constant) or item.dtype != np.float64:
                raise TypeError(f"{self.name} must be built of float64 Functions and Constants")
        if isinstance(value, fem.Constant):
            return data
        domains = ufl.domain.extract_domains(value)
        if any(domain != self.sites.mesh.ufl_domain() for domain in domains):
            raise ValueError(
                f"{self.name} is defined on another mesh: interpolate it on the problem's mesh"
            )
        return [*data, *domains]

    def _fixed(self, value: Any) -> Floats:
        """A value that cannot change: one row, or one for each site."""
        if isinstance(value, ufl.core.expr.Expr):
            entries = [value((), None, index) for index in np.ndindex(value.ufl_shape)]
            return np.array(entries, dtype=np.float64).reshape(1, *value.ufl_shape)
        if isinstance(value, Real):
            return np.array([float(value)])
        if callable(value):
            return self._called(value)
        if isinstance(value, np.ndarray | list | tuple):
            array = np.array(value, dtype=object)
            real = all(isinstance(entry, Real) for entry in array.flat)
            if real and (array.ndim == 0 or (self._matrix and array.size <= 9)):
                self._require_shape(array.shape)
                return array[None].astype(np.float64)
        raise TypeError(
            f"{self.name} must be a real number{' or matrix' if self._matrix else ''}, a callable "
            f"of x, a Constant, a Function or a UFL expression, not a {type(value).__name__}"
        )

    def _called(self, function: Callable[[Floats], Any]) -> Floats:
        count, matrix = len(self.sites.cells), self._matrix
        if count == 0:
            return np.zeros(1)
        with np.errstate(all="ignore"):  # NaN gets a better message later
            result = np.asarray(function(self.sites.centroids.T.copy()))
        if result.dtype.kind in "biuf":
            if result.shape in ((), (count,), (1, count)):
                self.pointwise = result.ndim > 0
                return result.reshape(-1)
            # DOLFINx's interpolation takes a tensor's entries as rows.
            if matrix and result.shape in (matrix, (*matrix, count), (matrix[0] ** 2, count)):
                return result.reshape(*matrix, -1).transpose(2, 0, 1)
        other = f", or matrices of shape {(*matrix, count)}" if matrix else ""
        raise ValueError(
            f"{self.name} must return one real number for each column of x{other}, but returned "
            f"{result.dtype} of shape {result.shape} for x of shape (3, {count})"
        )


def _describe(value: Floats) -> str:
    if value.ndim:
        return f"[{', '.join(map(_describe, value))}]"
    return "NaN" if np.isnan(value) else f"{value:g}"


def _array(item: fem.Function | fem.Constant) -> np.ndarray:
    return item.x.array if isinstance(item, fem.Function) else item.value.reshape(-1)


def differ(live: np.ndarray, seen: np.ndarray) -> bool:
    """Whether two float64 arrays of one shape differ in any entry."""
    # Compare bits, so that NaN equals itself. A sample spots most changes without a full pass.
    new, old = live.view(np.int64), seen.view(np.int64)
    return new[::997].tobytes() != old[::997].tobytes() or not (new == old).all()


def _is_one_per_site(value: fem.Function, sites: Sites) -> bool:
    """Whether `value` is a DG0 Function whose array starts with the sites' values."""
    dofs = value.function_space.dofmap.list
    return (
        sites.sides is None
        and not value.ufl_shape
        and dofs.shape[1] == 1
        and value.ufl_element().embedded_superdegree == 0
        and _tabulates(value)
        and value.function_space.dofmap.index_map_bs == 1
        and np.array_equal(dofs[: len(sites.cells), 0], sites.cells)
    )


def _tabulates(function: fem.Function) -> bool:
    element = function.function_space.element
    return not (function.ufl_element().is_quadrature or element.needs_dof_transformations)


def _evaluator(value: Value, sites: Sites) -> Callable[[], Any]:
    """Prepare the evaluation of a UFL value. Collective, as it may compile."""
    if isinstance(value, fem.Constant):
        return lambda: value.value
    if isinstance(value, fem.Function) and not value.ufl_shape and _tabulates(value):
        element = value.function_space.element.basix_element
        if sites.sides is None:
            shares = sites.weights @ element.tabulate(0, sites.points)[0, :, :, 0]
        else:
            sides = points_on_sides(sites.mesh, sites.points)
            tables = np.array([element.tabulate(0, points)[0, :, :, 0] for points in sides])
            shares = np.einsum("mq,mqd->md", sites.weights, tables[sites.sides])
        dofs = value.function_space.dofmap.list[sites.cells]
        return lambda: np.einsum("md,md->m", shares, value.x.array[dofs])

    if sites.sides is not None or not all(map(_tabulates, extract_coefficients(value))):
        sites.mesh.topology.create_entity_permutations()
    entities, weights = sites.entities, sites.weights
    if sites.sides is not None and len(sites.points) > 1:
        # DOLFINx turns the points with each facet's orientation, so it must weigh them too.
        density = ufl.classes.FacetJacobianDeterminant(sites.mesh.ufl_domain())
        densities = fem.Expression(abs(density), sites.points).eval(sites.mesh, entities)
        weights = densities * facet_quadrature(sites.mesh)[1]
        weights /= weights.sum(axis=1, keepdims=True)
    expression = fem.Expression(value, sites.points, comm=sites.mesh.comm)
    return lambda: np.einsum("mq,mq...->m...", weights, expression.eval(sites.mesh, entities))
