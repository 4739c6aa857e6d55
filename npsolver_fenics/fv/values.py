"""Users' values of every kind, sampled once per cell or facet and watched for changes."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants

from npsolver_fenics._collective import raise_together
from npsolver_fenics.fv.geometry import (
    Floats,
    Indices,
    describe_point,
    facet_quadrature,
    points_on_sides,
)

type Value = float | Callable[[Floats], Any] | fem.Constant | fem.Function | ufl.core.expr.Expr


@dataclass(frozen=True)
class Sites:
    """The m cells of a mesh, or facets of them, on which a value is wanted."""

    mesh: Mesh
    centroids: Floats  #: (m, 3)
    points: Floats  #: (q, dim) quadrature points on the reference cell or facet
    weights: Floats  #: (m, q), rows sum to one
    cells: Indices  #: (m,)
    sides: Indices | None = None  #: (m,) which facet of each cell, or None for the cell itself


class Field:
    """One value per site. Building it is collective; its methods are not.

    A callable is evaluated at the centroids, once. A `Function` or UFL expression is averaged by
    the sites' quadrature rule, which on an affine cell is its value at the centroid.
    """

    def __init__(self, name: str, value: Value, sites: Sites) -> None:
        self.name, self.sites = name, sites
        self.values = np.empty(len(sites.cells))
        # Pairs of an array that the user may change and what it held when it was last read.
        self._watched: list[tuple[np.ndarray, np.ndarray]] = []
        self._evaluate: Callable[[], Any] | None = None
        with raise_together(sites.mesh.comm):
            inputs = self._inputs(value)
            if not inputs:
                self.values[:] = self._fixed(value)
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
            if _differ(live, seen):
                seen[:] = live
                changed = True
        if changed and self._evaluate is not None:
            self.values[:] = self._evaluate()
        return changed

    def require(self, valid: np.ndarray, rule: str) -> None:
        """Raise a ValueError that shows the first site that is not `valid`."""
        if not valid.all():
            site = valid.argmin()
            value = self.values[site]
            raise ValueError(
                f"{self.name} must be {rule}, but is {'NaN' if np.isnan(value) else f'{value:g}'} "
                f"at {describe_point(self.sites.centroids[site])}"
            )

    def require_finite(self) -> None:
        """Raise a ValueError if a value is NaN or infinite."""
        self.require(np.isfinite(self.values), "finite")

    def _inputs(self, value: Value) -> list[Any]:
        """The Functions, Constants and meshes that a UFL value depends on."""
        if not isinstance(value, ufl.core.expr.Expr):
            return []
        if value.ufl_shape or value.ufl_free_indices:
            raise ValueError(f"{self.name} must be a scalar, but has shape {value.ufl_shape}")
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

    def _fixed(self, value: Any) -> Floats | float:
        if isinstance(value, Real | ufl.core.expr.Expr):
            return float(value)
        if isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind in "biuf":
            return float(value)
        if not callable(value):
            raise TypeError(
                f"{self.name} must be a real number, a callable of x, a Constant, a Function or a "
                f"UFL expression, not a {type(value).__name__}"
            )
        count = len(self.values)
        if count == 0:
            return 0.0
        with np.errstate(all="ignore"):  # NaN gets a better message later
            result = np.asarray(value(self.sites.centroids.T.copy()))
        if result.dtype.kind not in "biuf" or result.shape not in ((), (count,), (1, count)):
            raise ValueError(
                f"{self.name} must return one real number for each column of x, but returned "
                f"{result.dtype} of shape {result.shape} for x of shape (3, {count})"
            )
        return result.reshape(-1)


def _array(item: fem.Function | fem.Constant) -> np.ndarray:
    return item.x.array if isinstance(item, fem.Function) else item.value.reshape(-1)


def _differ(live: np.ndarray, seen: np.ndarray) -> bool:
    # Compare bits, so that NaN equals itself. A sample spots most changes without a full pass.
    new, old = live.view(np.int64), seen.view(np.int64)
    return new[::997].tobytes() != old[::997].tobytes() or not (new == old).all()


def _is_one_per_site(value: fem.Function, sites: Sites) -> bool:
    """Whether `value` is a DG0 Function whose array starts with the sites' values."""
    dofs = value.function_space.dofmap.list
    return (
        sites.sides is None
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
    if isinstance(value, fem.Function) and _tabulates(value):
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
    entities = sites.cells if sites.sides is None else np.column_stack([sites.cells, sites.sides])
    weights = sites.weights
    if sites.sides is not None and len(sites.points) > 1:
        # DOLFINx turns the points with each facet's orientation, so it must weigh them too.
        density = ufl.classes.FacetJacobianDeterminant(sites.mesh.ufl_domain())
        densities = fem.Expression(abs(density), sites.points).eval(sites.mesh, entities)
        weights = densities * facet_quadrature(sites.mesh)[1]
        weights /= weights.sum(axis=1, keepdims=True)
    expression = fem.Expression(value, sites.points, comm=sites.mesh.comm)
    return lambda: np.einsum("mq,mq->m", weights, expression.eval(sites.mesh, entities))
