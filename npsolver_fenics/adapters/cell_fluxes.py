"""The matrices of finite volumes as a differentiable function of the cells' k.

It is the scheme of `fv.forms` and `fv.operator`, cell by cell. Let rise_t be the value beyond side
t less the cell's own. A cell then sends −T_s rise_s through side s, and its gradient adds
Σ_t K_st rise_t, which the cell beyond receives. The entries are sums of the terms T and K.
"""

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


def flux_dependence(system: FiniteVolumeSystem, A: LocalRows, B: LocalRows) -> CoefficientMap:
    """The map from k to the entries of A and of B. Collective.

    Raises:
        ValueError: If it does not give the matrices that DOLFINx assembled, as on curved cells.
    """
    layout, comm = system.layout, system.comm
    beyond = layout.neighbours()
    own = layout.first + np.arange(layout.count)
    numbers = np.vstack([own, layout.rows[beyond].T])
    terms, inputs = _Terms(system, beyond), selection(comm, numbers.ravel(), layout.count)
    summing = _summing_matrix(system, numbers, terms.corrected, A, B)
    diagonal = np.flatnonzero(A.matrix.indices == A.entry_rows())
    reaction = system.reaction * system.volumes
    entries = summing.apply(terms(torch.from_numpy(inputs.apply(system.coefficient))).numpy())
    entries[diagonal] += reaction
    if not agree(comm, entries, np.append(A.matrix.data, B.matrix.data)):
        raise ValueError(
            "finite volumes take a batch of coefficients only on straight-sided cells that are "
            "not a curved surface: change k and call predict(), or use a LinearProblem"
        )
    return CoefficientMap(inputs, terms, [summing], (diagonal, reaction))


class _Terms:
    """From k in each cell and beyond each of its sides, (1 + sides) · n values, to T and K.

    Arrays have the cells along their last axis, so that torch vectorises over them.
    """

    def __init__(self, system: FiniteVolumeSystem, beyond: np.ndarray) -> None:
        layout, boundary, mesh = system.layout, system.boundary, system.layout.mesh
        (count, sides), tdim = beyond.shape, mesh.topology.dim
        cells, every = np.arange(count)[layout.order], facets_of_cells(mesh)
        facets = facet_geometry(mesh, cells.repeat(sides), np.tile(np.arange(sides), count))
        at = boundary.cells, boundary.geometry.sides
        x = dolfinx.mesh.compute_midpoints(mesh, tdim - 1, every[cells].ravel())
        x, n = x.reshape(count, sides, 3), facets.normals.reshape(count, sides, 3)
        areas = facets.projected_areas.reshape(count, sides)
        x[at], n[at], areas[at] = boundary.centroids, boundary.normals, boundary.areas
        r = x - system.centroids[:, None]
        d = np.einsum("csi,csi->cs", r, n)
        tau = r - d[..., None] * n
        opposite = beyond, (every[beyond] == every[cells][..., None]).argmax(axis=2)
        far, shift = layout.with_ghosts(d)[opposite], tau - layout.with_ghosts(tau)[opposite]
        dirichlet = boundary.kind == BoundaryKind.DIRICHLET
        # A condition acts as a cell of no depth, behind a film whose resistance is 1 / h.
        inner, alpha, beta, gamma, flat = (np.ones((count, sides)) for _ in range(5))
        inner[at], far[at], shift[at], beta[:] = 0, 0, tau[at], 0
        alpha[at], beta[at] = np.where(dirichlet, 1.0, boundary.h), 1.0 - dirichlet
        gamma[at] = np.where(boundary.kind == BoundaryKind.ROBIN, boundary.h, 1.0)
        flat[at] = boundary.geometry.projected_areas / boundary.areas
        if mesh.geometry.dim > tdim:
            frame = np.linalg.eigh(np.einsum("csi,csj->cij", n, n))[1][:, :, -tdim:]
            n, shift = n @ frame, shift @ frame
        arrays = areas, d, far, inner, alpha, beta, gamma, flat, n[..., :tdim], shift[..., :tdim]
        self._arrays = {torch.device("cpu"): [torch.tensor(array.T.copy()) for array in arrays]}
        self.corrected = not system.cells.orthogonal

    def __call__(self, inputs: Tensor) -> Tensor:
        if inputs.device not in self._arrays:
            on_host = self._arrays[torch.device("cpu")]
            self._arrays[inputs.device] = [array.to(inputs.device) for array in on_host]
        areas, d, far, inner, alpha, beta, gamma, flat, n, shift = self._arrays[inputs.device]
        k, k_beyond = inputs.reshape(1 + len(d), d.shape[1]).split([1, len(d)])
        depth = far / k_beyond
        conductance = areas / (alpha * (d / (k * flat) + depth) + beta)
        if not self.corrected:
            return (gamma * conductance).reshape(-1)
        reach = alpha * (d + k * depth) + beta * k
        scale = (d + far) / reach
        e = scale * alpha * shift + (d + far) * n
        weighted = areas * d * e
        gradient = _solve((weighted[:, None] * e).sum(2), weighted * (gamma * scale))
        sent = (1 - inner / 2) * alpha * conductance * shift
        products = (sent[:, :, None] * gradient[:, None]).sum(0)
        return torch.cat([(gamma * conductance).reshape(-1), products.reshape(-1)])


def _solve(M: Tensor, b: Tensor) -> Tensor:
    """M⁻¹ b by cofactors, for symmetric (d, d, n) M and (d, sides, n) b."""
    if len(M) == 2:
        adjugate = torch.stack([torch.stack([M[1, 1], -M[0, 1]]), torch.stack([-M[0, 1], M[0, 0]])])
    else:
        adjugate = torch.linalg.cross(M.roll(-1, 0), M.roll(-2, 0), dim=1)
    inverse = adjugate / (adjugate[0] * M[0]).sum(0)
    return (inverse[:, :, None] * b).sum(1)


def _summing_matrix(
    system: FiniteVolumeSystem, numbers: np.ndarray, corrected: bool, A: LocalRows, B: LocalRows
) -> LocalRows:
    """From all ranks' terms to this rank's entries of A, and then of B."""
    boundary, comm, own, beyond = system.boundary, system.comm, numbers[0], numbers[1:]
    (sides, count), at = beyond.shape, (boundary.geometry.sides, boundary.cells)
    inner, held, column = np.ones(beyond.shape, bool), np.ones(beyond.shape, bool), beyond.copy()
    inner[at], held[at] = False, boundary.kind != BoundaryKind.NEUMANN
    # Columns of B come after those of A.
    column[at] = A.width + B.first + np.arange(len(boundary.cells))
    size = sides * count * (1 + sides * corrected)
    first, total, parts = comm.exscan(size) or 0, comm.allreduce(size), []
    # There are dozens of terms for each cell, so their types decide the memory that set-up needs.
    index = sparse.get_index_dtype(maxval=max(total, A.width + B.width))

    def add(term: int, rows: np.ndarray, sign: float, t: int, where: np.ndarray | bool) -> None:
        """Give the `rows` an outflow of sign · term · rise_t."""
        terms = first + term * count + np.arange(count)
        for columns, signs, used in (
            (column[t], sign * np.where(inner[t], 1, -1), where & np.ones(count, bool)),
            (own, np.full(count, -sign), where & held[t]),
        ):
            places = [each[used].astype(index) for each in (rows, columns, terms)]
            parts.append([*places, signs[used].astype(np.int8)])

    for s in range(sides):
        add(s, own, -1.0, s, True)
        for t in range(sides * corrected):
            add(sides + s * sides + t, own, 1.0, t, True)
            add(sides + s * sides + t, beyond[s], -1.0, t, inner[s])
    i, j, terms, signs = to_row_owners(comm, count, *map(np.concatenate, zip(*parts, strict=True)))
    parts.clear()
    in_B, entries = j >= A.width, entry_numbers(A.global_rows(), i, j)
    entries[in_B] = A.matrix.nnz + entry_numbers(B.global_rows(), i[in_B], j[in_B] - A.width)
    shape = A.matrix.nnz + B.matrix.nnz, total
    return LocalRows(comm, sparse.csr_array((signs, (entries, terms)), shape).astype(float), size)
