"""The matrices of the scheme: the interior forms, closed by the boundary conditions.

A condition reads α u + β k ∂u/∂n = γ v for the datum v, with (α, β, γ) = (1, 0, 1) for Dirichlet,
(0, 1, 1) for Neumann and (h, 1, h) for Robin. In the notation of `forms`, a facet of area S gives

    outflow = S (α (u_P + g·τ) − γ v) / (α d/k + β)
    γ v − α u_P = g·e,  with  e = α r + β k n

These touch one cell each, and a corner cell can have several conditions, so they are added to the
diagonal blocks directly, not through cell-wise coefficients of a form.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array, coo_array

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.fv.conditions import Boundary, BoundaryKind
from npsolver_fenics.fv.forms import InteriorForms
from npsolver_fenics.fv.geometry import CellGeometry, Floats, Indices, describe_point
from npsolver_fenics.fv.layout import Layout, multiply
from npsolver_fenics.fv.pieces import label_pieces

_ADD = PETSc.InsertMode.ADD_VALUES
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


@dataclass(frozen=True)
class _Links:
    """The cell beyond each side of each owned cell, and the matrices' entries for it."""

    beyond: Indices
    T: Floats
    C: Floats | None = None
    W: Floats | None = None


class Operator:
    """A u − B v is the net outflow of each cell plus its reaction. Every call is collective.

    With the cell gradients g = W u + W_b v, where W = M⁻¹ G, A = T + C W. The matrices exist after
    the first `assemble`; `A`, `T` and `B` are refilled in place by later ones.
    """

    def __init__(self, layout: Layout, cells: CellGeometry, boundary: Boundary) -> None:
        self._layout, self._cells, self._boundary = layout, cells, boundary
        self._gdim = layout.mesh.geometry.dim
        self._r = boundary.centroids - cells.centroids[boundary.cells]
        self._d = np.einsum("fi,fi->f", self._r, boundary.normals)
        self._tau = (self._r - self._d[:, None] * boundary.normals)[:, : self._gdim]
        self._refuse_tangled(boundary.cells[~(self._d > 0)])
        self._forms = InteriorForms(layout, cells.centroids)
        self.T = layout.neighbour_matrix()
        self.A = self.T if cells.orthogonal else PETSc.Mat()
        self.B = PETSc.Mat()
        self.C: PETSc.Mat | None = None

    def assemble(self, k: Floats, c: Floats) -> None:
        """Fill the matrices for the coefficient and reaction of the owned rows."""
        layout, boundary = self._layout, self._boundary
        cells, count, k_at = boundary.cells, layout.count, k[boundary.cells]
        dirichlet = boundary.kind == BoundaryKind.DIRICHLET
        alpha, beta = np.where(dirichlet, 1.0, boundary.h), 1.0 - dirichlet
        gamma = np.where(boundary.kind == BoundaryKind.ROBIN, boundary.h, 1.0)
        conduction = k_at * boundary.geometry.projected_areas / self._d
        scale = 1 / (alpha / conduction + beta / boundary.areas)
        self._of_cell, self._of_datum = alpha * scale, gamma * scale

        vars(self).pop("_links", None)
        self._forms.set_coefficient(k)
        if self.T.assembled:
            self.T.zeroEntries()
        self._forms.add_two_point(self.T)
        diagonal = c * self._cells.volumes + np.bincount(cells, self._of_cell, count)
        self._add_blocks(self.T, diagonal.reshape(-1, 1, 1))

        facets = np.arange(len(cells))
        B = layout.local_matrix(coo_array((self._of_datum, (cells, facets)), (count, len(cells))))
        if not self._cells.orthogonal:
            e = alpha[:, None] * self._r + (beta * k_at)[:, None] * boundary.normals
            size = alpha + beta * k_at / self._d  # dividing by it makes e·n = d
            e = e[:, : self._gdim] / size[:, None]
            B.axpy(-1.0, self._correct(e, alpha / size, gamma / size))
        _refill(self.B, B)

    def pieces(self) -> tuple[int, Indices]:
        """Refuse tangled cells, and label the connected pieces. T must be assembled."""
        offsets, columns, entries = self.T.getValuesCSR()
        rows = np.repeat(np.arange(self._layout.count, dtype=columns.dtype), np.diff(offsets))
        self._refuse_tangled(rows[(entries > 0) & (columns != rows + self._layout.first)])
        return label_pieces(self._layout.comm, offsets, columns)

    def fluxes(self, u: Floats, values: Floats) -> Floats:
        """−∫ k ∂u/∂n over each side of each owned cell, (n, sides), for these boundary values.

        They are formed from differences of u, so a constant field has none, to the last bit.
        """
        layout, boundary, links = self._layout, self._boundary, self._links
        cells, held = boundary.cells, boundary.kind != BoundaryKind.NEUMANN
        rises = layout.with_ghosts(u)[links.beyond] - u[:, None]
        excess = values - held * u[cells]
        fluxes, exterior = links.T * rises, -self._of_datum * excess
        if links.C is not None and links.W is not None:
            g = np.einsum("csi,cs->ci", links.W, rises)
            g += multiply(self._W_boundary, excess).reshape(g.shape)
            fluxes += np.einsum("csi,csi->cs", links.C, layout.with_ghosts(g)[links.beyond])
            fluxes += np.einsum("csi,ci->cs", links.C, g)
            exterior += self._of_cell * np.einsum("fi,fi->f", g[cells], self._tau)
        fluxes[cells, boundary.geometry.sides] = exterior
        return fluxes

    @cached_property
    def _links(self) -> _Links:
        layout, beyond = self._layout, self._layout.neighbours()
        T = layout.neighbour_entries(self.T, beyond)[:, :, 0]
        if self.C is None:
            return _Links(beyond, T)
        return _Links(beyond, T, *(layout.neighbour_entries(M, beyond) for M in (self.C, self._W)))

    def _correct(self, e: Floats, alpha: Floats, gamma: Floats) -> PETSc.Mat:
        """Set A = T + C W, and return C W_b."""
        layout, cells, gdim = self._layout, self._boundary.cells, self._gdim
        count, terms = layout.count, self._forms.gradient_terms()
        weighted = e * (self._boundary.areas * self._d)[:, None]
        self._add_blocks(terms.C, self._by_cell(self._of_cell[:, None] * self._tau)[:, None, :])
        self._add_blocks(terms.G, self._by_cell(-alpha[:, None] * weighted)[:, :, None])
        np.add.at(terms.M, cells, weighted[:, :, None] * e[:, None, :])
        inverse = _invert(terms.M, layout.mesh.topology.dim)

        steps = np.arange(count + 1)
        blocks = bsr_array((inverse, steps[:-1], steps), shape=(count * gdim, count * gdim))
        self.C, self._W = terms.C, _product(layout.local_matrix(blocks), terms.G)
        A = _product(self.C, self._W)
        A.axpy(1.0, self.T, _SUBSET)
        _refill(self.A, A)

        entries = np.einsum("fij,fj->fi", inverse[cells], gamma[:, None] * weighted).ravel()
        rows = (cells[:, None] * gdim + np.arange(gdim)).ravel()
        columns = np.repeat(np.arange(len(cells)), gdim)
        block = coo_array((entries, (rows, columns)), shape=(count * gdim, len(cells)))
        self._W_boundary = layout.local_matrix(block)
        return _product(self.C, self._W_boundary)

    def _by_cell(self, vectors: Floats) -> Floats:
        sums = np.zeros((self._layout.count, self._gdim))
        np.add.at(sums, self._boundary.cells, vectors)
        return sums

    def _add_blocks(self, matrix: PETSc.Mat, blocks: Floats) -> None:
        """Add a block, (n, height, width), on the diagonal of each owned row, and finalise."""
        count, height, width = blocks.shape
        cells = np.arange(count, dtype=PETSc.IntType)[:, None] + self._layout.first
        if count:
            matrix.setValuesBlockedRCV(cells, cells, blocks.reshape(count, height * width), _ADD)
        matrix.assemble()

    def _refuse_tangled(self, rows: Indices) -> None:
        with raise_together(self._layout.comm):
            if len(rows):
                raise ValueError(
                    "the mesh has a degenerate cell at "
                    f"{describe_point(self._cells.centroids[rows[0]])}: it or its neighbour is "
                    "inverted, or so distorted that its centroid lies beyond one of its facets"
                )


def _invert(blocks: Floats, tdim: int) -> Floats:
    """Invert (n, gdim, gdim) symmetric blocks; on a surface or a curve, within its tangents."""
    if blocks.shape[1] == tdim:
        return np.linalg.inv(blocks)
    values, vectors = np.linalg.eigh(blocks)
    tangents = vectors[:, :, -tdim:]
    return (tangents / values[:, None, -tdim:]) @ tangents.transpose(0, 2, 1)


def _product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    # A product keeps its factors and its workspace alive; a copy of it does not.
    product = left.matMult(right)
    copy = product.copy()
    product.destroy()
    return copy


def _refill(kept: PETSc.Mat, new: PETSc.Mat) -> None:
    """Give `kept` the entries of `new`. The pattern never changes, since zeros are stored."""
    if kept:
        new.copy(kept, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    else:
        new.convert(out=kept)
