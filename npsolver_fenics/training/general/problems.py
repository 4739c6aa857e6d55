"""Random operators and data on a shape: the family that the general weights are trained on."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics.fv import Dirichlet, PoissonProblem, Robin, boundary_geometry
from npsolver_fenics.training.general.shapes import Random, Shape, direction, log_uniform

# k at the cells' centres, given those and the dimension.
type Material = Callable[[Random, np.ndarray, int], np.ndarray]


def random_problem(
    rng: Random, shape: Shape, degree: int, material: Material
) -> PoissonProblem | LinearProblem:
    """A problem without data: finite volumes for degree 0, else Lagrange elements.

    One in eight is pure Neumann, and one in sixteen has a Robin condition in place of Dirichlet's.
    """
    mesh = shape.mesh
    held = np.empty(0, np.int32) if rng.random() < 1 / 8 else held_facets(rng, shape)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = material(rng, k.function_space.tabulate_dof_coordinates(), mesh.topology.dim)
    if degree == 0:
        h = log_uniform(rng, 0.3, 100) / np.ptp(mesh.geometry.x, axis=0).max()
        condition = Robin(held, h, 0.0) if rng.random() < 1 / 10 else Dirichlet(held, 0.0)
        return PoissonProblem(mesh, 0.0, bcs=[condition] if len(held) else [], coefficient=k)
    space = fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dofs = fem.locate_dofs_topological(space, mesh.topology.dim - 1, held)
    return LinearProblem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Function(space) * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, dofs, space)],
        petsc_options_prefix="npsolver_training_",
    )


def random_fields(rng: Random, points: np.ndarray, count: int, finest: float) -> np.ndarray:
    """(count, n) waves, hot spots and constants, with no detail much below the length `finest`."""
    points = (points - points.mean(axis=0)).astype(np.float32)
    size = max(np.ptp(points, axis=0).max(), finest)
    fields = np.ones((count, len(points)), np.float32)
    for field, kind in zip(fields, rng.random(count), strict=True):
        if kind < 0.55:
            waves = rng.normal(size=(3, 6)) / log_uniform(rng, finest / 2, size / 2)
            angles = points @ waves.astype(np.float32) + rng.uniform(0, 7, 6).astype(np.float32)
            field[:] = np.sin(angles) @ rng.normal(size=6).astype(np.float32) + rng.normal(0, 0.7)
        elif kind < 0.9:
            field[:] = 0
            for spot in points[rng.integers(len(points), size=rng.integers(1, 4))]:
                squares = np.einsum("ij,ij->i", points - spot, points - spot)
                width = finest * log_uniform(rng, 0.7, 3)
                field += rng.uniform(0.5, 2) * np.exp(-np.minimum(squares / width**2, 30))
        else:
            field += 1e-2 * points @ rng.normal(size=3) / size  # Not nil once its mean is gone.
    return fields


def held_facets(rng: Random, shape: Shape) -> np.ndarray:
    """Whole sides, all beyond a plane, or random arcs and blotches."""
    facets, dimension = boundary_geometry(shape.mesh), shape.mesh.topology.dim
    kind = rng.random()
    if kind < 0.1:
        return facets.facets
    if kind < 0.6 and len(shape.sides) > 1:
        count = 1 if rng.random() < 0.3 else rng.integers(1, len(shape.sides))
        held = np.concatenate([shape.sides[i] for i in rng.permutation(len(shape.sides))[:count]])
        if len(held) >= 4:
            return np.intersect1d(held, facets.facets).astype(np.int32)
    if kind < 0.8:
        height = facets.centroids @ direction(rng, dimension)
    else:
        waves = rng.normal(size=(3, 4)) * 4 / np.ptp(facets.centroids, axis=0).max()
        height = np.sin(facets.centroids @ waves + rng.uniform(0, 7, 4)).sum(axis=1)
    return facets.facets[height <= np.quantile(height, rng.uniform(0.1, 0.7))]


def mild_material(rng: Random, points: np.ndarray, dimension: int) -> np.ndarray:
    """A constant k; but one in ten is smooth, and one in ten has an inclusion or a thin wall."""
    size, kind = np.ptp(points, axis=0).max(), rng.random()
    offsets = (points - points[rng.integers(len(points))]) / size
    if kind < 0.05:
        inside = np.linalg.norm(offsets, axis=1) < rng.uniform(0.1, 0.3)
        return np.where(inside, log_uniform(rng, 0.01, 100), 1.0)
    if kind < 0.1:
        inside = np.abs(offsets @ direction(rng, dimension)) < 0.02
        return np.where(inside, log_uniform(rng, 0.01, 0.5), 1.0)
    if kind < 0.2:
        return np.exp(np.sin(offsets @ rng.normal(0, 5, (3, 3))).mean(axis=1))
    return np.ones(len(points))
