"""The cell matrices of the hybridised mixed method.

The unknowns are u, one value in each cell, and its trace λ on the facets. A cell's outflows are

    F = W (u e − λ)

where e marks the entries of λ that are means over a facet. W is symmetric and positive definite
whatever the cell's shape and the tensor k, which is what makes the method coercive.

On a simplex the flux is any linear field (Brezzi–Douglas–Marini), and λ is linear on each facet.
Raviart–Thomas fluxes would need fewer unknowns, but can only spread evenly from a source: across
a plate of thickness t they miss u by f h²/k, where u itself is f t²/k. Other cells get a mimetic W,
which on a box is that of Raviart and Thomas, with one λ a facet.

On a thin, skewed cell W is still too soft in one way. If the source differs from cell to cell, λ
swings by about δf h²/k from facet to facet, which is harmless unless u varies over much less than
h. A penalty on the part of λ that is not linear removes the swings. It is applied only where they
would show, since it would otherwise stiffen the flow along a thin wall.
"""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.linalg import helmert

from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.fv.geometry import CellGeometry, Floats, Indices, facet_geometry

_SKEWED = 10.0  # 1/cos² of 72°
_ROUNDING = 1e-13


class MixedElement:
    """W for each owned cell. Building it is collective.

    Where facets are curved or warped, W gives up its symmetry so that linear fields stay exact.
    The simplices of a `distorted` mesh keep it: there the correction could outweigh the rest.

    Attributes:
        moments: The entries of λ on a facet: its mean, then its slopes.
        symmetric: Whether W is, on all ranks.
    """

    def __init__(self, mesh: Mesh, cells: CellGeometry, distorted: bool) -> None:
        tdim, gdim, count = mesh.topology.dim, mesh.geometry.dim, len(cells.volumes)
        corners = np.array(basix.topology(mesh.basix_cell())[tdim - 1])
        sides = len(corners)
        self._simplex = sides == tdim + 1
        self.moments = tdim if self._simplex or not cells.orthogonal else 1
        self._volumes = cells.volumes[:, None, None]

        facets = facet_geometry(mesh, *np.divmod(np.arange(count * sides), sides))
        normals = (facets.normals * facets.projected_areas[:, None]).reshape(count, sides, 3)
        offsets = facets.centroids.reshape(count, sides, 3) - cells.centroids[:, None]
        axes = np.eye(3)[:, :gdim]
        self._tangents = None
        if tdim < gdim:
            spread = normals.mT @ offsets
            axes = np.linalg.eigh(spread + spread.mT)[1][:, :, -tdim:]
            self._tangents = axes[:, :gdim]
        # Both are (cells, sides, tdim): ∫ n ds, and the way from the centroid to the facet's.
        self._normals, self._offsets = normals @ axes, offsets @ axes

        self.symmetric = cells.affine or (distorted and self._simplex)
        if not (self.symmetric or self._simplex):
            defect = self._normals.mT @ self._offsets / self._volumes - np.eye(tdim)
            self.symmetric = mesh.comm.allreduce(int((np.abs(defect) > 1e-11).sum())) == 0

        # λ − u e of the fields x, y and z.
        self._linear = self._offsets
        self._basis = _facet_basis(mesh, corners, count)
        if self.moments > 1:
            nodes = mesh.geometry.x[cell_nodes(mesh)[:count, : corners.max() + 1]]
            self._linear = self._basis @ ((nodes - nodes[:, :1]) @ axes) / corners.shape[1]
            self._linear[:, :: self.moments] = self._offsets

    def reach(self, k: Floats) -> Floats:
        """h²/k of each skewed cell along its longest way, (n,); zero for other cells.

        Lengths and angles are those of the metric in which k is isotropic.
        """
        N, R, k = self._normals, self._offsets, self._along_tangents(k)
        lengths = self._squared_lengths(k)
        skewness = lengths * (N @ k * N).sum(axis=2) / (N * R).sum(axis=2) ** 2
        return lengths.sum(axis=1) * (skewness.max(axis=1) > _SKEWED)

    def matrices(self, k: Floats, penalties: Floats) -> Floats:
        """W, (n, sides × moments, sides × moments), for k of shape (n,) or (n, gdim, gdim).

        `penalties`, (n,), are conductances.
        """
        N, R, step = self._normals, self._offsets, self.moments
        k = self._along_tangents(k)
        uniform = N @ k @ N.mT / self._volumes
        weakest = self._volumes[:, 0] / self._squared_lengths(k).sum(axis=1, keepdims=True)
        if not (self._simplex and self.symmetric):
            gradient = np.linalg.solve(N.mT @ R, N.mT)
        if self._simplex:
            W = uniform.repeat(step, axis=1).repeat(step, axis=2)
            W *= _linear_flux_weights(self._basis)
        else:
            size = self._linear.shape[1]
            nonlinear = np.tile(np.eye(size), (len(N), 1, 1))
            nonlinear[:, :, ::step] -= self._linear @ gradient
            # A slope is tied to the cell's gradient as weakly as the cell conducts at all.
            weights = weakest.repeat(size, axis=1)
            weights[:, ::step] = 6 * np.einsum("cff->cf", uniform)
            W = nonlinear.mT @ (weights[:, :, None] * nonlinear)
            W[:, ::step, ::step] += uniform
        # In a sliver the rounding of W's largest entries would outweigh its softest modes.
        floor = _ROUNDING * np.einsum("cff->c", uniform)
        penalties = penalties + floor * (floor > 1e-3 * weakest[:, 0])
        cells = np.flatnonzero(penalties)
        W[cells] += penalties[cells, None, None] * self._off_linear(cells)
        if not self.symmetric:
            missing = -W @ self._linear
            missing[:, ::step] += N @ k
            W[:, :, ::step] += missing @ gradient
        return W

    def _off_linear(self, cells: Indices) -> Floats:
        """The orthogonal projector that takes every linear field's λ to zero, for these cells."""
        fields = np.pad(self._linear[cells], [(0, 0), (0, 0), (0, 1)])
        fields[:, :: self.moments, -1] = 1
        span = np.linalg.qr(fields)[0]
        return np.eye(span.shape[1]) - span @ span.mT

    def _squared_lengths(self, k: Floats) -> Floats:
        """r·k⁻¹ r for the way r to each side, (n, sides)."""
        return np.einsum("csi,cis->cs", self._offsets, np.linalg.solve(k, self._offsets.mT))

    def _along_tangents(self, k: Floats) -> Floats:
        """k as (n, tdim, tdim): that of a thin sheet or wire, which no flux can leave."""
        if k.ndim == 1:
            return k[:, None, None] * np.eye(self._normals.shape[2])
        if self._tangents is None:
            return k
        return np.linalg.inv(self._tangents.mT @ np.linalg.solve(k, self._tangents))


def _facet_basis(mesh: Mesh, corners: np.ndarray, count: int) -> Floats:
    """The value of each facet's basis functions at the cell's vertices, or zero off the facet.

    The shape is (cells, sides × tdim, vertices). The global numbers of a facet's vertices order
    its functions, so that both of its cells see the same ones.
    """
    topology, tdim = mesh.topology, mesh.topology.dim
    (sides, per_facet), per_cell = corners.shape, corners.max() + 1
    vertices = topology.connectivity(tdim, 0).array[: count * per_cell]
    numbers = topology.index_map(0).local_to_global(vertices).reshape(count, per_cell)[:, corners]
    if per_facet == tdim:
        functions = np.sqrt(tdim) * helmert(tdim, full=True)
        places = numbers.argsort(axis=2).argsort(axis=2)
    else:
        # A quadrilateral starts at its lowest vertex and goes to the lower neighbour first.
        functions = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]])
        places = np.arange(4) ^ numbers.argmin(axis=2, keepdims=True)
        ordered = np.take_along_axis(numbers, places, axis=2)
        places = np.where(
            ordered[..., 1:2] < ordered[..., 2:3], places, np.array([0, 2, 1, 3])[places]
        )
    basis = np.zeros((count, sides, tdim, per_cell))
    for side, columns in enumerate(corners):
        basis[:, side][:, :, columns] = functions[:, places[:, side]].transpose(1, 0, 2)
    return basis.reshape(count, sides * tdim, per_cell)


def _linear_flux_weights(basis: Floats) -> Floats:
    """μ m⁻¹ μᵀ: the factor by which W differs from n·k n S S/V, entry by entry.

    m holds the means over the cell of products of barycentric coordinates, and μ the means over a
    facet of each coordinate times each of the facet's basis functions.
    """
    sides = basis.shape[2]
    tdim = sides - 1
    on_facet = (basis[:, ::tdim] != 0).repeat(tdim, axis=1)
    mu = (basis + on_facet * basis.sum(axis=2, keepdims=True)) / (tdim * sides)
    return mu @ np.linalg.inv((1 + np.eye(sides)) / (sides * (sides + 1))) @ mu.mT
