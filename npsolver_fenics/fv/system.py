"""The linear system A u = b of a problem, kept in step with the user's data."""

from collections.abc import Iterable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.lifetimes import free_dropped, lasting_comm
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.fv.conditions import Boundary, BoundaryKind, Condition
from npsolver_fenics.fv.definiteness import positive_witness, weakly_held
from npsolver_fenics.fv.geometry import Floats, cell_geometry, describe_point
from npsolver_fenics.fv.layout import Layout, check_mesh, multiply
from npsolver_fenics.fv.operator import Operator
from npsolver_fenics.fv.pieces import pin, sum_by_piece
from npsolver_fenics.fv.point_sources import PointSource, PointSources
from npsolver_fenics.fv.quality import is_distorted
from npsolver_fenics.fv.sampling import warn_if_missed
from npsolver_fenics.fv.values import Coefficient, Field, Sites, Value, differ

_TOLERATED_IMBALANCE = 0.01
_LEAST_DIAGONAL = 0.1  # sound meshes keep over a third; wrong fields came with a negative one
_UNSAFE = (
    "on cells as thin or flat as these, with this k, the cell-centred scheme can converge to a "
    "wrong field; the mixed scheme is safe (scheme='mixed')"
)
_GEOMETRY, _COEFFICIENT, _REACTION, _H, _BOUNDARY_VALUES, _SOURCE = (1 << bit for bit in range(6))
_ALL_DATA = _COEFFICIENT | _REACTION | _H | _BOUNDARY_VALUES | _SOURCE


class FiniteVolumeSystem:
    """The finite-volume system of −∇·(k∇u) + c u = f. Building it is collective.

    Everything is in the order of the n owned entries of a DG0 function on the user's mesh. The
    matrices, `b` and the arrays are for reading only, and `update` refills them in place. Once the
    mesh's points have moved, it replaces them instead.

    Attributes:
        scheme: "cell-centred" or "mixed": how the problem is solved. It never changes.
        cell_centred: Whether A u = b is the system that is solved. If not, `A`, `T`, `b` and the
            boundary terms only approximate the problem; `PoissonProblem.solve_for` solves it.
        anisotropic: Whether k is a tensor. `coefficient` is then its mean eigenvalue.
        distorted: Whether the cell-centred scheme is unsafe on this mesh, for its first k.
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
        weak: (pieces,) whether a piece all but floats: its reaction and Robin terms are so small
            beside conduction that the entries of A hold few of their digits, or none.
        dissipative: Whether c ≥ 0 on all ranks.
        geometry_version: Counts the moves of the mesh. Each raises the other two counts as well.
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
        self.mesh, self.comm = mesh, lasting_comm(mesh.comm)
        self._given = coefficient, reaction, source
        self._given_points = (
            [point_sources] if isinstance(point_sources, PointSource) else [*point_sources]
        )
        self.geometry_version = self.operator_version = self.boundary_version = 0
        self._witness: Floats | None = None
        self._stale, self.distorted = 0, False
        self._measure_cells()
        self.boundary = Boundary(mesh, bcs)
        self._discretise()
        self.scheme = _choose_scheme(scheme, self.anisotropic, self.distorted)
        self.cell_centred = self.scheme == "cell-centred"

    def update(self) -> None:
        """Follow the mesh's points, Constants and Functions that have changed. Collective.

        After an error the work stays due, so the next call either does it or raises again.
        """
        free_dropped(self.comm)
        if differ(self.mesh.geometry.x, self._nodes):
            self._stale |= _GEOMETRY
        for flag, field in self._fields:
            if field.refresh():
                self._stale |= flag
        if self.comm.size > 1:
            self._stale = self.comm.allreduce(self._stale, MPI.BOR)
        if self._stale & _GEOMETRY:
            self._follow_mesh()
        elif self._stale:
            version = self.operator_version
            self._refill()
            if self.operator_version > version and self.cell_centred and self._is_overcorrected():
                warn_of_accuracy(_UNSAFE)

    @cached_property
    def definite(self) -> bool:
        """Whether the operator is positive definite, floating pieces apart. Collective.

        With c < 0 anywhere this is measured on T. Where T only approximates the operator, it must
        bear a negative reaction twice as strong, or more for a tensor k.
        """
        if self.dissipative:
            return True
        if (self.weak & (self.piece_sums(self.holds()) < 0)).any():
            return False
        margin = 1.0 if self.cell_centred and self.A is self.T else 2.0
        ratio = (self.coefficient / self.least_conductivity()).max(initial=1)
        margin *= self.comm.allreduce(float(ratio), MPI.MAX)
        matrix, extra = self.T.copy(), self.T.createVecLeft()
        extra.array[:] = (margin - 1) * self.volumes * np.minimum(self.reaction, 0)
        matrix.setDiagonal(extra, PETSc.InsertMode.ADD_VALUES)
        matrix = pin(matrix, self.T, self.pieces, self.floating | self.weak)
        self._witness = positive_witness(matrix, self._witness)
        return self._witness is not None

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

    def holds(self) -> Floats:
        """c V + h S of each cell: what it loses to a rise of 1 everywhere, if no value is set."""
        boundary = self.boundary
        films = np.bincount(boundary.cells, boundary.h * boundary.areas, len(self.volumes))
        return self.volumes * self.reaction + films

    def contrast(self) -> float:
        """The largest k over the smallest. Collective."""
        highest = self.comm.allreduce(float(self.coefficient.max(initial=0)), MPI.MAX)
        return highest / self.comm.allreduce(float(self.coefficient.min(initial=np.inf)), MPI.MIN)

    def _follow_mesh(self) -> None:
        """Discretise again on the mesh as it now lies. The scheme stays what it was."""
        try:
            check_mesh(self.mesh)
            self.geometry_version += 1
            self._measure_cells()
            self.boundary.follow_mesh()
            self._discretise()
        except BaseException:
            self._stale |= _GEOMETRY
            raise
        if self.cell_centred and self.distorted:
            warn_of_accuracy(_UNSAFE)

    def _measure_cells(self) -> None:
        self._nodes = self.mesh.geometry.x.copy()
        self.cells = cells = cell_geometry(self.mesh)
        with raise_together(self.comm):
            if cells.degenerate.any():
                where = describe_point(cells.centroids[cells.degenerate.argmax()])
                raise ValueError(f"the mesh has a degenerate cell, of zero size, at {where}")
        self.layout = Layout(self.mesh)
        self.centroids, self.volumes = cells.centroids, cells.volumes

    def _discretise(self) -> None:
        """Sample the data on the measured cells, and make the matrices and arrays."""
        mesh, cells, count = self.mesh, self.cells, self.layout.count
        coefficient, reaction, source = self._given
        rows = np.arange(count, dtype=np.int32)
        sites = Sites(mesh, cells.centroids, cells.points, cells.weights, rows)
        self._k = Field("the coefficient k", coefficient, sites, tensor=True)
        self._c = Field("the reaction c", reaction, sites)
        self._f = Field("the source", source, sites)
        self.anisotropic = self._k.values.ndim > 1
        self.coefficient = np.empty(count) if self.anisotropic else self._k.values
        self.conductivity, self.reaction = self.coefficient, self._c.values
        warn_if_missed(self._f, self.volumes)
        self._points = None
        if self.comm.allreduce(len(self._given_points)):
            self._points = PointSources(mesh, cells, self._given_points)
        self.source = np.empty(count) if self._points else self._f.values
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
        self.boundary_load = np.zeros(count)
        self._stale = _GEOMETRY | _ALL_DATA
        self._refill()
        self.boundary.warn_of_missed_fluxes(1e-12 * self.b.norm(PETSc.NormType.N1))
        self.distorted = self._is_overcorrected() or is_distorted(
            mesh, self.layout, cells, self.coefficient
        )

    def _refill(self) -> None:
        """Check the stale data, and bring what depends on them up to date."""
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
        if self._stale & _GEOMETRY:
            count, self.pieces = self.operator.pieces()
            self.floating = np.zeros(count, dtype=bool)
            self._piece_volumes = self.piece_sums(self.volumes)
        self.operator_version += 1
        boundary, held = self.boundary, self.reaction != 0
        held[boundary.cells[(boundary.kind == BoundaryKind.DIRICHLET) | (boundary.h > 0)]] = True
        self.floating[:] = self.piece_sums(held.astype(np.float64)) == 0
        self.weak = weakly_held(self)
        self.dissipative = self.comm.allreduce(bool((self.reaction >= 0).all()), MPI.LAND)
        vars(self).pop("definite", None)

    def least_conductivity(self) -> np.ndarray:
        """k, or its smallest eigenvalue, in each cell."""
        return np.linalg.eigvalsh(self.conductivity)[:, 0] if self.anisotropic else self.coefficient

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
