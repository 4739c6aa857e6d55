"""The matrices of finite volumes as a differentiable function of the cells' k.

It is the scheme of `fv.forms` and `fv.operator`, cell by cell. Let rise_t be the value beyond side
t less the cell's own. A cell then sends −T_s rise_s through side s, and its gradient adds
Σ_t K_st rise_t, which the cell beyond receives. So each cell adds a small matrix to the entries.
"""

from collections.abc import Callable, Sequence

import dolfinx
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from npsolver_fenics.adapters.discretisation import CoefficientMap
from npsolver_fenics.adapters.forms import agree
from npsolver_fenics.fv import BoundaryKind
from npsolver_fenics.fv.geometry import facet_geometry, facets_of_cells
from npsolver_fenics.fv.system import FiniteVolumeSystem
from npsolver_fenics.kernels.lookup import entry_numbers
from npsolver_fenics.linalg.rows import LocalRows, selection, to_row_owners
from npsolver_fenics.multilevel.parameters import DERIVATIVES


def flux_dependence(system: FiniteVolumeSystem, A: LocalRows, B: LocalRows) -> CoefficientMap:
    """The map from k to the entries of A and of B. Collective.

    Raises:
        ValueError: If it does not give the matrices that DOLFINx assembled, as on curved cells.
    """
    fluxes, reaction = CellFluxes(system, A, B), system.reaction * system.volumes
    diagonal = np.flatnonzero(A.matrix.indices == A.entry_rows())
    entries = fluxes(torch.tensor(system.coefficient)).numpy()
    entries[diagonal] += reaction
    parts = zip(np.split(entries, [A.matrix.nnz]), (A.matrix.data, B.matrix.data), strict=True)
    if not all(agree(system.comm, *pair) for pair in parts):
        raise ValueError(
            "finite volumes take a batch of coefficients only on straight-sided cells that are "
            "not a curved surface: change k and call predict(), or use a LinearProblem"
        )
    return CoefficientMap(fluxes, [], (diagonal[reaction != 0], reaction[reaction != 0]))


class CellFluxes:
    """The part of the entries that depends on k. Construction and all calls are collective.

    Arrays have the cells along their last axis, so that torch vectorises over them.
    """

    def __init__(self, system: FiniteVolumeSystem, A: LocalRows, B: LocalRows) -> None:
        layout, boundary = system.layout, system.boundary
        beyond, self._count = layout.neighbours(), A.matrix.nnz + B.matrix.nnz
        self._corrected, self._has_ranks = not system.cells.orthogonal, system.comm.size > 1
        numbers = np.vstack([layout.first + np.arange(layout.count), layout.rows[beyond].T])
        # The number of the facet at each side, counted from 1; or 0 inside.
        walls = np.zeros(beyond.shape[::-1], np.int32)
        walls[boundary.geometry.sides, boundary.cells] = 1 + np.arange(len(boundary.cells))
        places, self._sent = _places(numbers, walls, self._corrected, A, B)
        cells = numbers - layout.first
        foreign = (cells < 0) | (cells >= layout.count)
        self._fetched = selection(system.comm, numbers[foreign], layout.count)
        cells[foreign] = layout.count + np.arange(foreign.sum())
        # Each side leads to an owned cell, a fetched one or a boundary facet, in that order.
        centroids, self._first_facet = system.centroids, layout.count + int(foreign.sum())
        cells[1:][walls > 0] = self._first_facet + walls[walls > 0] - 1
        fetched = self._fetched.apply(centroids)
        points = np.vstack([centroids, fetched, boundary.centroids])[:, : system.mesh.geometry.dim]
        cells, self._is_surface = cells.astype(np.int32), system.mesh.topology.dim < points.shape[1]
        arrays = _conditions(system), points.T.copy(), *_sides(system), cells, places
        self._arrays = {torch.device("cpu"): [torch.from_numpy(array) for array in arrays]}

    def __call__(
        self, k: Tensor, directions: Sequence[Tensor] = (), weights: Tensor | None = None
    ) -> Tensor:
        """The entries' derivative along each of the `directions` in turn.

        With `weights`, it is the gradient in k of their weighted sum.
        """
        if k.device not in self._arrays:
            self._arrays[k.device] = [x.to(k.device) for x in self._arrays[torch.device("cpu")]]
        (conditions, points, *arrays), count = self._arrays[k.device], self._count
        fields = [self._extended(x.double(), self._fetched.apply) for x in (k, *directions)]
        if weights is None:
            result = fields[0].new_zeros(count + self._sent.size)
        else:
            weights = self._extended(weights, self._sent.apply_transposed)
            result = torch.zeros_like(fields[0])
        size = DERIVATIVES.cells_on_host if k.device.type == "cpu" else DERIVATIVES.cells_on_device
        for first in range(0, len(k), size):
            *sides, ends, places = (x[..., first : first + size].contiguous() for x in arrays)
            walls = (ends - self._first_facet + 1).clamp(min=0)
            cells, places = torch.where(walls > 0, ends[0], ends).flatten(), places.flatten()
            at = points.index_select(1, ends.flatten()).unflatten(1, ends.shape)
            given = conditions[:, walls[1:]], at[:, 1:] - at[:, :1], *sides
            x, *steps = (field.index_select(0, cells) for field in fields)
            with torch.set_grad_enabled(weights is not None or bool(steps)):
                found = self._matrices(x.requires_grad_(), *given).flatten()
                if weights is not None:
                    found = _derivative(found, x, steps, weights.index_select(0, places), True)
                elif steps:
                    found = _derivative(found, x, steps, torch.zeros_like(found), False)
            result.index_add_(0, places if weights is None else cells, found)
        if weights is None:
            return self._folded(result, count, self._sent.apply)
        return self._folded(result, len(k), self._fetched.apply_transposed)

    def _extended(self, x: Tensor, others: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """x, and then what other ranks hold for this one."""
        return torch.cat([x, torch.from_numpy(others(x.numpy()))]) if self._has_ranks else x

    def _folded(self, x: Tensor, size: int, owners: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """The transpose of `_extended`."""
        if self._has_ranks:
            x[:size] += torch.from_numpy(owners(x[size:].numpy()))
        return x[:size]

    def _matrices(
        self, inputs: Tensor, conditions: Tensor, spans: Tensor, vectors: Tensor, d: Tensor
    ) -> Tensor:
        """What each cell adds at its `_places`, for the k in it and beyond its sides.

        The `spans` lead from its centroid to those beyond.
        """
        inner, held, alpha, beta, gamma, flat = conditions
        n = vectors / (areas := vectors.square().sum(0).sqrt())
        far = inner * ((across := (spans * n).sum(0)) - d)
        k, k_beyond = inputs.reshape(1 + len(d), d.shape[1]).split([1, len(d)])
        depth = far / k_beyond
        conductance = areas / (alpha * (d / (k * flat) + depth) + beta)
        outflows = -(gamma * conductance)[None]
        if self._corrected:
            shift = spans - across * n
            scale = (d + far) / (alpha * (d + k * depth) + beta * k)
            e = scale * alpha * shift + (d + far) * n
            weighted = areas * d * e
            M = (weighted[:, None] * e).sum(2)
            if self._is_surface:
                # This makes M regular, and leaves the gradient within the surface as it is.
                off = torch.linalg.cross(vectors[:, 0], vectors[:, 1], dim=0)
                M = M + off[:, None] * off * (weighted * e).sum((0, 1)) / off.square().sum(0)
            gradient = _solve(M, weighted * (gamma * scale))
            sent = (1 - inner / 2) * alpha * conductance * shift
            products = (sent[:, :, None] * gradient[:, None]).sum(0)
            outflows = torch.cat([outflows + products.sum(0), -inner[:, None] * products])
        # B's entries are on the other side of the equation.
        return torch.cat([-(outflows * held).sum(1, keepdim=True), outflows * (2 * inner - 1)], 1)


def _derivative(
    values: Tensor, x: Tensor, steps: Sequence[Tensor], weights: Tensor, in_x: bool
) -> Tensor:
    """The gradient, in x or in the weights, of the derivative of weights · values along `steps`."""
    paired = (values * weights.requires_grad_(not in_x)).sum()
    for step in steps:
        paired = (torch.autograd.grad(paired, x, create_graph=True)[0] * step).sum()
    return torch.autograd.grad(paired, x if in_x else weights)[0]


def _solve(M: Tensor, b: Tensor) -> Tensor:
    """M⁻¹ b by cofactors, for symmetric (d, d, n) M and (d, sides, n) b."""
    if len(M) == 2:
        adjugate = torch.stack([torch.stack([M[1, 1], -M[0, 1]]), torch.stack([-M[0, 1], M[0, 0]])])
    else:
        adjugate = torch.linalg.cross(M.roll(-1, 0), M.roll(-2, 0), dim=1)
    inverse = adjugate / (adjugate[0] * M[0]).sum(0)
    return (inverse[:, :, None] * b).sum(1)


def _conditions(system: FiniteVolumeSystem) -> np.ndarray:
    """(6, 1 + facets) the factors of an inner side, and then those of each boundary facet.

    A condition acts as a cell of no depth, behind a film whose resistance is 1 / h.
    """
    boundary = system.boundary
    dirichlet, robin = (
        boundary.kind == each for each in (BoundaryKind.DIRICHLET, BoundaryKind.ROBIN)
    )
    table = np.ones((6, 1 + len(robin)))
    inner, held, alpha, beta, gamma, flat = table[:, 1:]
    inner[:], held[:], table[3, 0] = 0, dirichlet | robin, 0
    alpha[:], beta[:] = np.where(dirichlet, 1.0, boundary.h), ~dirichlet
    gamma[:] = np.where(robin, boundary.h, 1.0)
    flat[:] = boundary.geometry.projected_areas / boundary.areas
    return table


def _sides(system: FiniteVolumeSystem) -> tuple[np.ndarray, np.ndarray]:
    """Each side's outward normal times its area, and its distance from the cell's centroid."""
    layout, boundary, mesh = system.layout, system.boundary, system.layout.mesh
    count, sides, gdim = layout.count, layout.sides, mesh.geometry.dim
    cells, every = np.arange(count)[layout.order], facets_of_cells(mesh)
    vectors, d = np.empty((count, sides, gdim)), np.empty((count, sides))
    for first in range(0, count, DERIVATIVES.cells_on_host):
        chosen = cells[part := slice(first, first + DERIVATIVES.cells_on_host)]
        facets = facet_geometry(mesh, chosen.repeat(sides), np.tile(np.arange(sides), len(chosen)))
        x = dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, every[chosen].ravel())
        x, n = (each.reshape(-1, sides, 3) for each in (x, facets.normals))
        vectors[part] = n[..., :gdim] * facets.projected_areas.reshape(-1, sides, 1)
        d[part] = np.einsum("csi,csi->cs", x - system.centroids[part, None], n)
    at, r = (
        (boundary.cells, boundary.geometry.sides),
        boundary.centroids - system.centroids[boundary.cells],
    )
    vectors[at] = boundary.normals[:, :gdim] * boundary.areas[:, None]
    d[at] = np.einsum("fi,fi->f", r, boundary.normals)
    return vectors.T, d.T


def _places(
    numbers: np.ndarray, walls: np.ndarray, corrected: bool, A: LocalRows, B: LocalRows
) -> tuple[np.ndarray, LocalRows]:
    """Where the cells' matrices go, and the sum of what goes to other ranks' entries.

    Rows and columns are those of the `numbers`: a cell, and the cells beyond it. The places count
    the entries of A, those of B, and what is sent. A row beyond the boundary adds zeros to the
    first.
    """
    comm, count, sent = A.comm, numbers.shape[1], [np.empty((2, 0), np.int64)]
    patterns, total = (A.global_rows(), B.global_rows()), A.matrix.nnz + B.matrix.nnz

    def entries(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Columns of B come after those of A."""
        in_B, found = j >= A.width, entry_numbers(patterns[0], i, j)
        found[in_B] = A.matrix.nnz + entry_numbers(patterns[1], i[in_B], j[in_B] - A.width)
        return found

    places, end = np.zeros((len(numbers) if corrected else 1, *numbers.shape), np.int32), total
    for row, column in np.ndindex(places.shape[:2]):
        i, j, place = numbers[row] - A.first, numbers[column], places[row, column]
        if column:
            j = np.where(walls[column - 1], A.width + B.first + walls[column - 1] - 1, j)
        foreign = (i < 0) | (i >= count)
        own = ~foreign & (walls[row - 1] == 0) if row else ~foreign
        place[own], place[foreign] = entries(i[own], j[own]), end + np.arange(foreign.sum())
        sent.append(np.stack([numbers[row, foreign], j[foreign]]))
        end += foreign.sum()
    size = int(end - total)
    origins = (comm.exscan(size) or 0) + np.arange(size)
    i, j, origins = to_row_owners(comm, count, *np.hstack(sent), origins)
    # On one rank this is never used, and its row starts would only take memory.
    shape = total * (comm.size > 1), comm.allreduce(size)
    summing = sparse.csr_array((np.ones(len(i)), (entries(i, j), origins)), shape)
    return places, LocalRows(comm, summing, size)
