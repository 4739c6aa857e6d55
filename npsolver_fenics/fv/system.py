"""The linear system A u = b of a problem, kept in step with the user's data."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.lifetimes import free_dropped
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.fv.conditions import Boundary, BoundaryKind, Condition
from npsolver_fenics.fv.geometry import Floats, cell_geometry, describe_point
from npsolver_fenics.fv.layout import Layout, check_mesh, multiply
from npsolver_fenics.fv.operator import Operator
from npsolver_fenics.fv.pieces import pin, sum_by_piece
from npsolver_fenics.fv.point_sources import PointSource, PointSources
from npsolver_fenics.fv.quality import is_distorted
from npsolver_fenics.fv.sampling import warn_if_missed
from npsolver_fenics.fv.values import Coefficient, Field, Sites, Value

_TOLERATED_IMBALANCE = 0.01
_LEAST_DIAGONAL = 0.1  # sound meshes keep over a third; wrong fields came with a negative one
_UNSAFE = (
    "on cells as thin or flat as these, with this k, the cell-centred scheme can converge to a "
    "wrong field; the mixed scheme is safe (scheme='mixed')"
)
_COEFFICIENT, _REACTION, _H, _BOUNDARY_VALUES, _SOURCE = (1 << bit for bit in range(5))


class FiniteVolumeSystem:
    """The finite-volume system of −∇·(k∇u) + c u = f. Building it is collective.

    Everything is in the order of the n owned entries of a DG0 function on the user's mesh. The
    matrices, `b` and the arrays are for reading only, and `update` refills them in place.

    Attributes:
        scheme: "cell-centred" or "mixed": how the problem is solved. It never changes.
        cell_centred: Whether A u = b is the system that is solved. If not, `A`, `T`, `b` and the
            boundary terms only approximate the problem; `PoissonProblem.solve_for` solves it.
        anisotropic: Whether k is a tensor. `coefficient` is then its mean eigenvalue.
        distorted: Whether the cell-centred scheme is unsafe on this mesh, for the first k.
        conductivity: k itself: `coefficient`, or tensors of shape (n, gdim, gdim).
        A: The operator. Floating pieces leave it singular.
        T: Its symmetric two-point part, with reaction and Robin terms; `A` itself if the mesh is
            orthogonal.
        b: `balance(volumes * source + boundary_load)`.
        boundary: The owned exterior facets and their conditions.
        boundary_matrix: Maps `boundary.values` to `boundary_load`.
        centroids: (n, 3)
        volumes, coefficient, reaction, boundary_load: (n,)
        source: (n,) f, plus the power of a cell's point sources over its volume.
        pieces: (n,) the number of each cell's connected piece, across ranks.
        floating: (pieces,) whether a piece has no Dirichlet, Robin or reaction term.
        definite: Whether c ≥ 0 on all ranks, so that T is positive semidefinite.
        operator_version: Counts the changes of `A` and `T`.
        boundary_version: Counts the changes of `boundary` or `boundary_load`.
    """

    def __init__(
        self,
        mesh: Mesh,
        source: Value,
        *,
        bcs: Iterable[Condition] = (),
        coefficient: Coefficient = 1.0,
        reaction: Value = 0.0,
        point_sources: Iterable[PointSource] = (),
        scheme: str | None = None,
    ) -> None:
        check_mesh(mesh)
        self.cells = cells = cell_geometry(mesh)
        with raise_together(mesh.comm):
            if cells.degenerate.any():
                where = describe_point(cells.centroids[cells.degenerate.argmax()])
                raise ValueError(f"the mesh has a degenerate cell, of zero size, at {where}")
        self.mesh, self.layout = mesh, Layout(mesh)
        self.comm = self.layout.comm
        self.centroids, self.volumes = cells.centroids, cells.volumes
        self.boundary = Boundary(mesh, bcs)

        rows = np.arange(self.layout.count, dtype=np.int32)
        sites = Sites(mesh, cells.centroids, cells.points, cells.weights, rows)
        self._k = Field("the coefficient k", coefficient, sites, tensor=True)
        self._c = Field("the reaction c", reaction, sites)
        self._f = Field("the source", source, sites)
        self.anisotropic = self._k.values.ndim > 1
        self.coefficient = np.empty(len(rows)) if self.anisotropic else self._k.values
        self.conductivity, self.reaction = self.coefficient, self._c.values
        warn_if_missed(self._f, self.volumes)
        given = [point_sources] if isinstance(point_sources, PointSource) else [*point_sources]
        self._points = None
        if self.comm.allreduce(len(given)):
            self._points = PointSources(mesh, cells, given)
        self.source = np.empty(len(rows)) if self._points else self._f.values
        self._fields: list[tuple[int, Field | PointSources]] = [
            *([(_SOURCE, self._points)] if self._points else []),
            (_COEFFICIENT, self._k),
            (_REACTION, self._c),
            (_SOURCE, self._f),
            *((_H, field) for field in self.boundary.h_fields),
            *((_BOUNDARY_VALUES, field) for field in self.boundary.value_fields),
        ]

        self.operator = Operator(self.layout, cells, self.boundary)
        self.A, self.T, self.boundary_matrix = self.operator.A, self.operator.T, self.operator.B
        self.b = self.T.createVecLeft()
        self.boundary_load = np.zeros(len(rows))
        self.operator_version = self.boundary_version = 0
        self._stale = _COEFFICIENT | _REACTION | _H | _BOUNDARY_VALUES | _SOURCE
        self.update()
        self.boundary.warn_of_missed_fluxes(1e-12 * self.b.norm(PETSc.NormType.N1))
        self.distorted = self._is_overcorrected() or is_distorted(
            mesh, self.layout, cells, self.coefficient
        )
        self.scheme = _choose_scheme(scheme, self.anisotropic, self.distorted)
        self.cell_centred = self.scheme == "cell-centred"

    def update(self) -> None:
        """Follow the Constants and Functions that have changed, and check them. Collective.

        After an error the work stays due, so the next call either does it or raises again.
        """
        free_dropped(self.comm)
        for flag, field in self._fields:
            if field.refresh():
                self._stale |= flag
        if self.comm.size > 1:
            self._stale = self.comm.allreduce(self._stale, MPI.BOR)
        if not self._stale:
            return
        with raise_together(self.comm):
            self._check_data()
        if self._stale & (_COEFFICIENT | _REACTION | _H):
            self._assemble_operator()
        if self._stale & (_COEFFICIENT | _H | _BOUNDARY_VALUES):
            self.boundary_load[:] = multiply(self.boundary_matrix, self.boundary.values)
            self.boundary_version += 1
        self._stale = _SOURCE
        with self.b as load:
            np.multiply(self.volumes, self.source, out=load)
            load += self.boundary_load
            if self.floating.any():
                load[:] = self.balance(load)
        self._stale = 0

    def balance(self, loads: Floats) -> Floats:
        """Take a constant source out of each floating piece, so that its load sums to zero.

        `loads`, (n,) or (n, batch), are volumes * f + `boundary_load`. They are not changed, and
        are returned as they are if no piece floats. Collective.

        Raises:
            ValueError: If an imbalance exceeds 1% of the piece's absolute sources and fluxes.
        """
        if not self.floating.any():
            return loads
        columns = loads[:, None] if loads.ndim == 1 else loads
        net = self.piece_sums(columns) * self.floating[:, None]
        fluxes = np.abs(self.boundary.values * self.boundary.areas)
        fluxes *= self.boundary.kind == BoundaryKind.NEUMANN
        gross = self.piece_sums(np.abs(columns - self.boundary_load[:, None]))
        owners = self.pieces[self.boundary.cells]
        gross += sum_by_piece(self.comm, owners, len(self.floating), fluxes)[:, None]
        for piece, column in np.argwhere(np.abs(net) > _TOLERATED_IMBALANCE * gross):
            raise ValueError(
                self._describe_imbalance(piece, net[piece, column], gross[piece, column])
            )
        rates = net / self._piece_volumes[:, None]
        excess = self.volumes[:, None] * (rates if len(rates) == 1 else rates[self.pieces])
        return (columns - excess).astype(loads.dtype, copy=False).reshape(loads.shape)

    def cell_loads(self, source: Floats, values: Floats) -> Floats:
        """f V, (n,), less the constant source that balances each floating piece. Collective."""
        loads, boundary = self.volumes * source, self.boundary
        if not self.floating.any():
            return loads
        inflow = values * boundary.areas * (boundary.kind == BoundaryKind.NEUMANN)
        net = self.piece_sums(loads + np.bincount(boundary.cells, inflow, len(loads)))
        return loads - self.volumes * (self.floating * net / self._piece_volumes)[self.pieces]

    def remove_means(self, u: Floats) -> Floats:
        """`u`, (n,), with zero volume-weighted mean on each floating piece. Collective."""
        if not self.floating.any():
            return u
        means = self.piece_sums(self.volumes * u) / self._piece_volumes
        return u - (means * self.floating)[self.pieces]

    def pinned(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """`matrix`, with one cell of each floating piece tied to zero so that it has an inverse.

        A balanced load sends nothing through the tie, so the inverse solves the true
        problem. Collective.
        """
        return pin(matrix, self.T, self.pieces, self.floating)

    def piece_sums(self, values: Floats) -> Floats:
        """Sum (n,) or (n, batch) `values` over each piece. Collective."""
        return sum_by_piece(self.comm, self.pieces, len(self.floating), values)

    def contrast(self) -> float:
        """The largest k over the smallest. Collective."""
        highest = self.comm.allreduce(float(self.coefficient.max(initial=0)), MPI.MAX)
        return highest / self.comm.allreduce(float(self.coefficient.min(initial=np.inf)), MPI.MIN)

    def _check_data(self) -> None:
        if self._stale & _COEFFICIENT:
            self._k.require_positive()
        if self._stale & _REACTION:
            self._c.require_finite()
        if self._stale & (_H | _BOUNDARY_VALUES):
            self.boundary.gather()
        if self._stale & _SOURCE:
            self._f.require_finite()
            if self._points:
                np.add(self._f.values, self._points.density(), out=self.source)

    def _assemble_operator(self) -> None:
        if self.anisotropic:
            self.conductivity = k = (self._k.values + self._k.values.mT) / 2
            self.coefficient[:] = np.einsum("cii->c", k) / k.shape[1]
        self.operator.assemble(self.coefficient, self.reaction)
        if self.operator_version == 0:
            count, self.pieces = self.operator.pieces()
            self.floating = np.zeros(count, dtype=bool)
            self._piece_volumes = self.piece_sums(self.volumes)
        self.operator_version += 1
        boundary, held = self.boundary, self.reaction != 0
        held[boundary.cells[(boundary.kind == BoundaryKind.DIRICHLET) | (boundary.h > 0)]] = True
        self.floating[:] = self.piece_sums(held.astype(np.float64)) == 0
        self.definite = self.comm.allreduce(bool((self.reaction >= 0).all()), MPI.LAND)
        if self.operator_version > 1 and self.cell_centred and self._is_overcorrected():
            warn_of_accuracy(_UNSAFE)

    def _is_overcorrected(self) -> bool:
        """Whether the gradient term all but cancels a diagonal entry of T. Collective.

        That makes A unstable. A jump in k can do it in a wall that would be safe without.
        """
        if self.A is self.T:
            return False
        gain = self.volumes * np.minimum(self.reaction, 0)
        full, two_point = (M.getDiagonal().array_r - gain for M in (self.A, self.T))
        return self.comm.allreduce(bool((full < _LEAST_DIAGONAL * two_point).any()), MPI.LOR)

    def _describe_imbalance(self, piece: int, net: float, gross: float) -> str:
        place = "the domain"
        if len(self.floating) > 1:
            cells = self.piece_sums(np.ones(len(self.volumes)))[piece]
            moment = self.piece_sums(self.volumes[:, None] * self.centroids)[piece]
            centre = describe_point(moment / self._piece_volumes[piece])
            place = f"the floating piece of {cells:.0f} cells centred at {centre}"
        return (
            f"there is no steady solution: {place} has no Dirichlet or Robin boundary and no "
            f"reaction, so its sources and fluxes must cancel, but the net source is {net:.6g} "
            f"({abs(net) / gross:.1%} of their absolute sum; up to {_TOLERATED_IMBALANCE:.0%} "
            "is corrected)"
        )


def _choose_scheme(wanted: str | None, anisotropic: bool, distorted: bool) -> str:
    if wanted is None:
        return "mixed" if anisotropic or distorted else "cell-centred"
    if wanted not in ("cell-centred", "mixed"):
        raise ValueError(f"scheme must be 'cell-centred', 'mixed' or None, not {wanted!r}")
    if wanted == "cell-centred" and anisotropic:
        raise ValueError("the cell-centred scheme needs a scalar k; a tensor needs the mixed one")
    if wanted == "cell-centred" and distorted:
        warn_of_accuracy(_UNSAFE)
    return wanted
