"""Random parts made of several materials: the family that the materials weights are trained on."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from npsolver_fenics.fv import Dirichlet, PoissonProblem, Robin
from npsolver_fenics.linalg.rows import owned_rows
from npsolver_fenics.training.general.problems import held_facets, mild_material
from npsolver_fenics.training.general.shapes import Random, Shape, direction, log_uniform

_WAVES = 48


class Part(NamedTuple):
    """A positive definite matrix, its unknowns' (n, 3) positions and their (n,) volumes.

    A constrained unknown has no volume.
    """

    matrix: sparse.csr_array
    points: np.ndarray
    volumes: np.ndarray


def random_part(rng: Random, shape: Shape, degree: int) -> Part:
    """Finite volumes for degree 0, else Lagrange elements, with random materials and conditions.

    A quarter have a Robin wall in place of Dirichlet's, one in twelve has neither, and a fifth
    have a reaction term such as a time step gives.
    """
    domain, dimension = shape.mesh, shape.mesh.topology.dim
    k = fem.Function(cells := fem.functionspace(domain, ("DG", 0)))
    centres = cells.tabulate_dof_coordinates()
    measures = fem.assemble_vector(fem.form(ufl.TestFunction(cells) * ufl.dx)).array
    space = fem.functionspace(domain, ("Lagrange", degree)) if degree else cells
    points = space.tabulate_dof_coordinates()
    spacing = (measures.sum() / len(points)) ** (1 / dimension)
    k.x.array[:] = random_composite(rng, centres, dimension, spacing * max(degree, 1))
    typical, kind = rng.choice(k.x.array), rng.random()
    held = np.empty(0, np.int32) if kind < 1 / 12 else held_facets(rng, shape)
    transfer = typical / spacing * log_uniform(rng, 1e-3, 10) if kind > 3 / 4 else 0.0
    reaction = typical / spacing**2 * log_uniform(rng, 1e-4, 0.1) * (rng.random() < 1 / 5)
    if degree == 0:
        condition = Robin(held, transfer, 0.0) if transfer else Dirichlet(held, 0.0)
        problem = PoissonProblem(domain, 0.0, bcs=[condition] if len(held) else [], coefficient=k)
        # CG needs symmetry, so this is the two-point operator.
        matrix = owned_rows(problem.system.T) + sparse.diags_array(reaction * measures)
        return Part(_tied(matrix), points, measures.copy())
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    domain.topology.create_connectivity(dimension - 1, dimension)
    tags = mesh.meshtags(domain, dimension - 1, np.unique(held), 1)
    h, c = (fem.Constant(domain, float(value)) for value in (transfer, reaction))
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
    a += h * u * v * ufl.ds(1, subdomain_data=tags)
    fixed = fem.locate_dofs_topological(space, dimension - 1, held[:0] if transfer else held)
    matrix = fem.assemble_matrix(fem.form(a), bcs=[fem.dirichletbc(0.0, fixed, space)]).to_scipy()
    # Each cell shares its volume evenly, since the integrals of P2 functions can be negative.
    dofs = space.dofmap.list
    volumes = np.bincount(dofs.ravel(), np.repeat(measures / dofs.shape[1], dofs.shape[1]))
    volumes[fixed] = 0
    return Part(_tied(sparse.csr_array(matrix, copy=True)), points, volumes)


def random_composite(rng: Random, points: np.ndarray, dimension: int, cell: float) -> np.ndarray:
    """k at the points: one material, a random field, or layers, sheets, wires and inclusions."""
    kind = rng.random()
    if kind < 0.12:
        return mild_material(rng, points, dimension)
    if kind < 0.55:
        # These waves have the spectrum of white noise under a Gaussian filter of this width.
        width = cell * log_uniform(rng, 1 / (dimension - 1), 12 / (dimension - 1) ** 1.5)
        waves = rng.normal(size=(3, _WAVES)) / (np.sqrt(2) * width)
        angles = (points @ waves + rng.uniform(0, 2 * np.pi, _WAVES)).astype(np.float32)
        z = np.sqrt(2 / _WAVES) * np.cos(angles).sum(axis=1, dtype=float)
        if kind < 0.27:
            return np.exp(np.clip(rng.uniform(0.5, 2.6) * z, -7, 7))
        return np.where(z > rng.normal(0, 0.6), log_uniform(rng, 2, 1e6 if kind < 0.4 else 1e3), 1)
    contrast, k = log_uniform(rng, 10, 1e6), np.ones(len(points))
    materials = contrast ** rng.permutation([0, 1, *rng.random(rng.integers(4))])
    size, aligned = np.ptp(points, axis=0).max(), rng.random() < 0.4
    k *= materials[0]
    for _ in range(rng.integers(1, 9)):
        axis = np.eye(3)[rng.integers(dimension)] if aligned else direction(rng, dimension)
        offsets = points - points[rng.integers(len(points))]
        along, thin = offsets @ axis, cell * log_uniform(rng, 0.5, 4)
        wide = log_uniform(rng, 2 * cell, max(0.3 * size, 3 * cell))
        form = rng.choice(["layers", "sheet", "wire", "ball", "block"])
        if form == "layers":
            inside = along % (2 * thin + 2 * wide) < 2 * thin
        elif form == "sheet":
            inside = (np.abs(along) < thin) & (np.linalg.norm(offsets, axis=1) < 4 * wide)
        elif form == "wire":
            inside = np.linalg.norm(offsets - np.outer(along, axis), axis=1) < thin
        elif form == "ball":
            inside = np.linalg.norm(offsets, axis=1) < wide
        else:
            inside = (np.abs(offsets) < wide * rng.uniform(0.3, 2, 3)).all(axis=1)
        k[inside] = rng.choice(materials[1:])
    return k


def _tied(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix, with a faint reaction on each connected piece that nothing holds."""
    matrix = sparse.csr_array(matrix)
    diagonal, pieces = matrix.diagonal(), connected_components(matrix != 0, directed=False)[1]
    floating = np.bincount(pieces, matrix.sum(axis=1)) < 1e-13 * np.bincount(pieces, diagonal)
    matrix.setdiag(diagonal + floating[pieces] * (1e-6 * diagonal.min() + 1e-12 * diagonal))
    matrix.sort_indices()
    return matrix
