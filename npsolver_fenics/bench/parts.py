"""The built-in unstructured cases: a mesh with its materials and the places where it is held."""

import math

import numpy as np
import ufl
from dolfinx import fem

from npsolver_fenics.bench.meshes import mesh_of
from npsolver_fenics.bench.shapes import SHAPES

# Each case's shape and dimension.
PARTS = {
    f"{case}-{dimension}d": (shape, dimension)
    for case, shape in (("gmsh", "notched"), ("layered", "layered"), ("beam", "beam"))
    for dimension in (2, 3)
}
UNKNOWNS = 100_000


class Part:
    """P1 elements with about so many unknowns on a built-in case. Collective.

    Attributes:
        space: Scalar, or with a component for each dimension if `vector` is set.
        k: The materials' conductivity, or their stiffness, in each cell.
        bcs: Zero where the shape is held.
        points: (nodes, dimension) this rank's nodes, scaled so that the shape's box is a unit one.
    """

    def __init__(self, case: str, unknowns: int, *, vector: bool = False) -> None:
        check_case(case, unknowns)
        name, self.dimension = PARTS[case]
        shape, components = SHAPES[name], (self.dimension,) if vector else ()
        self.mesh = mesh_of(name, self.dimension, unknowns // math.prod(components))
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1, components))
        self.k = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.k.interpolate(lambda x: shape.conductivity(x.T[:, : self.dimension]))
        x, nodes = self.space.tabulate_dof_coordinates(), self.space.dofmap.index_map
        held = np.flatnonzero(shape.held(x.T)).astype(np.int32)
        self.bcs = [fem.dirichletbc(np.zeros(components), held, self.space)]
        self.points = x[: nodes.size_local, : self.dimension] / shape.extents[self.dimension]
        self.unknowns = nodes.size_global * self.space.dofmap.index_map_bs

    def diffusion(self) -> ufl.Form:
        """∫ k ∇u·∇v dx."""
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        return self.k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def check_case(case: str, unknowns: int) -> None:
    """Refuse a name that is not an unstructured case's, and too small a size."""
    if case not in PARTS:
        raise ValueError(f"the unstructured cases are {', '.join(PARTS)}, not {case!r}")
    if unknowns < 1000:
        raise ValueError(f"a built-in case needs at least 1,000 cells, not {unknowns}")


def heater(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(n,) a source at (n, dimension) points that is a tenth of the unit box wide."""
    offsets = points - centre[: points.shape[1]]
    return np.exp(-np.einsum("ij,ij->i", offsets, offsets) / 0.1**2)
