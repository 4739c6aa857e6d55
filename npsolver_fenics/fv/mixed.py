"""The hybridised mixed method: balances of cells and facets, condensed to the facets.

With the outflows F = W (u e − λ) of `mixed_element`, a cell's balance is e·F + c u V = f V, and a
facet's is that the F of its cells cancel, or meet its condition. Eliminating u cell by cell leaves
a matrix for λ that is positive definite if c ≥ 0.

A condition has one value a facet, so it binds the mean of λ or of the flux. The flux through an
exterior facet is uniform, except where a penalty acts.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from npsolver_fenics.fv.conditions import BoundaryKind
from npsolver_fenics.fv.equations import Equations
from npsolver_fenics.fv.geometry import Floats, facets_of_cells
from npsolver_fenics.fv.mixed_element import MixedElement
from npsolver_fenics.fv.system import FiniteVolumeSystem

_ADD = PETSc.InsertMode.ADD_VALUES
_PENALTY, _MOST_TRIALS = 4.0, 4


class FacetEquations(Equations):
    """x is u and then λ of the owned facets; A is for λ. An entry that a condition sets stays 0.

    Args:
        given_cells: Leave u as it is and balance only the facets, to find the fluxes of any u.
    """

    def __init__(self, system: FiniteVolumeSystem, given_cells: bool = False) -> None:
        super().__init__(system)
        mesh, boundary = system.mesh, system.boundary
        self._given_cells, self._version, self.version = given_cells, 0, 0
        self._filled: tuple[Any, ...] = (None,) * 3
        self._no_values = np.zeros(len(boundary.values))
        if given_cells:
            self.floating = np.zeros_like(system.floating)
        self._element = MixedElement(mesh, system.cells, system.distorted)
        self.symmetric, step = self._element.symmetric, self._element.moments

        facets = mesh.topology.index_map(mesh.topology.dim - 1)
        self._traces = dolfinx.la.vector(facets, step)
        self._count, self._owned = len(system.volumes), facets.size_local * step
        self.size = self._count + self._owned
        sides = facets_of_cells(mesh)[: self._count]
        shape = self._count, sides.shape[1] * step
        self._dofs = (sides[:, :, None] * step + np.arange(step)).reshape(shape)
        self._exterior = boundary.facets * step
        self._dirichlet = boundary.kind == BoundaryKind.DIRICHLET
        self._uniform = boundary.uniform()
        self._fixed = self._exterior[self._dirichlet]

        numbers = facets.local_to_global(np.arange(len(self._traces.array) // step, dtype=np.int32))
        rows = (numbers[:, None] * step + np.arange(step)).ravel().astype(PETSc.IntType)
        self._own_rows = rows[: self._owned, None].copy()
        rows[self._fixed] = -1  # PETSc drops these
        self._rows = rows[self._dofs]
        room, size = (2 * sides.shape[1] - 1) * step, (self._owned, None)
        self.A = self.T = PETSc.Mat().createAIJ((size, size), step, (room, room), comm=system.comm)

        self.constant = (np.arange(self._owned) % step == 0).astype(np.float64)
        self.constant[self._fixed] = 0
        self.weights = self.constant * self._sum(system.volumes[:, None])
        self.pieces = np.rint(self._sum(system.pieces[:, None]) / self._sum(1.0)).astype(int)
        near_kernel = self.A.createVecRight()
        near_kernel.array[:] = self.constant
        near_kernel.normalize()
        self.A.setNearNullSpace(PETSc.NullSpace().create(vectors=[near_kernel], comm=system.comm))
        self.stiffening = np.zeros(self._count)
        self.assemble(self.stiffening, system.reaction)

    def update(self, solve: Callable[[Floats], Floats]) -> None:
        """Assemble A, with a penalty in the cells that need one.

        How far u can vary is measured by the torsion function w, the response to f = 1: it is
        ℓ²/k at a distance ℓ from what holds u. A cell is stiffened by 1/w if w is below its h²/k.
        Too soft a cell inflates w itself, so w is found again until it settles.
        """
        system, step = self.system, self._element.moments
        if self._version == system.operator_version:
            return
        self.stiffening = np.zeros(self._count)
        reach = self._element.reach(system.conductivity) * ~system.floating[system.pieces]
        if system.comm.allreduce(reach.any(), MPI.LOR):
            loads = system.cell_loads(np.ones(self._count), self._no_values)
            for _ in range(_MOST_TRIALS):
                self.assemble(self.stiffening, np.abs(system.reaction))
                w = np.abs(solve(self.load(loads, self._no_values)))
                sides = self._of_cells(w[self._count :], 0.0)[:, ::step]
                w = np.maximum(w[: self._count], sides.max(axis=1))
                soft = (w > 0) & (w < reach / 2)
                needed = np.zeros(self._count)
                needed[soft] = 1 / w[soft] - 2 / reach[soft]
                lacking = (needed - 2 * self.stiffening) * reach > 2
                if not system.comm.allreduce(lacking.any(), MPI.LOR):
                    break
                self.stiffening = np.maximum(self.stiffening, needed)
        self.assemble(self.stiffening, system.reaction)
        self._version = system.operator_version

    def assemble(self, stiffening: Floats, reaction: Floats) -> None:
        """Fill A for the system's k and h and for these (n,) values, unless it already is."""
        system, step = self.system, self._element.moments
        wanted: tuple[Any, ...] = system.operator_version, stiffening, reaction
        same = all(map(np.array_equal, self._filled, wanted))
        if system.comm.allreduce(same, MPI.LAND):
            return
        self._absorption = system.volumes * reaction
        penalties = _PENALTY * stiffening * system.volumes
        self._W = W = self._element.matrices(system.conductivity, penalties)
        self._column, self._row = W[:, :, ::step].sum(axis=2), W[:, ::step].sum(axis=1)
        pivots = self._row[:, ::step].sum(axis=1) + self._absorption
        self._inverse = np.zeros(self._count) if self._given_cells else 1 / pivots
        blocks = W - (self._inverse[:, None] * self._column)[:, :, None] * self._row[:, None, :]

        self._stiffness = self._sum(np.einsum("cii->ci", W))
        # Means alone would leave λ free to zigzag along a boundary that is held at one value.
        boundary, transfer = system.boundary, system.boundary.h * system.boundary.areas
        ties = np.minimum(penalties[boundary.cells], np.where(self._dirichlet, np.inf, transfer))
        self._ties = np.zeros(self._owned)
        self._ties.reshape(-1, step)[boundary.facets, 1:] = (ties * self._uniform)[:, None]
        diagonal = self._ties.copy()
        diagonal[self._exterior] = transfer
        diagonal[self._fixed] = self._stiffness[self._fixed]
        if self.A.assembled:
            self.A.zeroEntries()
        if self._count:
            self.A.setValuesRCV(self._rows, self._rows, blocks.reshape(self._count, -1), _ADD)
        if self._owned:
            self.A.setValuesRCV(self._own_rows, self._own_rows, diagonal[:, None], _ADD)
        self.A.assemble()

        ones = np.append(np.full(self._count, float(not self._given_cells)), self.constant)
        self._response = -self.condense(self.defect(ones, np.zeros(self._count), self._no_values))
        self._filled = system.operator_version, stiffening, reaction.copy()
        self.version += 1

    def fluxes(self, x: Floats, values: Floats) -> Floats:
        boundary = self.system.boundary
        fluxes = self._moments(x, values)[:, :: self._element.moments]
        # Of a condition's flux and the cell's, the one with the smaller conductance rounds less.
        weak = ~self._dirichlet & (boundary.h * boundary.areas < self._stiffness[self._exterior])
        fluxes[boundary.cells[weak], boundary.geometry.sides[weak]] = -self._inflow(x, values)[weak]
        return fluxes

    def defect(self, x: Floats, loads: Floats, values: Floats) -> Floats:
        moments = self._moments(x, values)
        cells = loads - self._absorption * x[: self._count]
        cells -= moments[:, :: self._element.moments].sum(axis=1)
        facets = self._sum(moments) - self._ties * x[self._count :]
        facets[self._exterior] += self._inflow(x, values)
        facets[self._fixed] = 0
        return np.append(0 * cells if self._given_cells else cells, facets)

    def condense(self, defect: Floats) -> Floats:
        shares = self._column * (self._inverse * defect[: self._count])[:, None]
        rhs = defect[self._count :] + self._sum(shares)
        rhs[self._fixed] = 0
        return rhs

    def expand(self, solution: Floats, defect: Floats) -> Floats:
        pull = np.einsum("ci,ci->c", self._row, self._of_cells(solution, 0.0))
        return np.append(self._inverse * (defect[: self._count] + pull), solution)

    @property
    def weak(self) -> np.ndarray:
        return self.system.weak & (not self._given_cells)

    def response(self) -> Floats:
        return self._response

    def _moments(self, x: Floats, values: Floats) -> Floats:
        """F of each owned cell."""
        drops = -self._of_cells(x[self._count :], values[self._dirichlet])
        drops[:, :: self._element.moments] += x[: self._count, None]
        return np.einsum("cij,cj->ci", self._W, drops)

    def _inflow(self, x: Floats, values: Floats) -> Floats:
        """What the Neumann or Robin condition of each exterior facet lets in."""
        boundary, traces = self.system.boundary, x[self._count + self._exterior]
        robin = boundary.kind == BoundaryKind.ROBIN
        return boundary.areas * np.where(robin, boundary.h * (values - traces), values)

    def _of_cells(self, traces: Floats, dirichlet: Floats | float) -> Floats:
        """The owned `traces`, with these Dirichlet values, as each owned cell sees them."""
        array = self._traces.array
        array[: self._owned] = traces
        array[self._fixed] = 0
        array[self._exterior[self._dirichlet]] = dirichlet
        self._traces.scatter_forward()
        return array[self._dofs]

    def _sum(self, entries: ArrayLike) -> Floats:
        """Sum the owned cells' `entries` into the owned rows."""
        array, spread = self._traces.array, np.broadcast_to(entries, self._dofs.shape)
        array[:] = np.bincount(self._dofs.ravel(), spread.ravel(), len(array))
        self._traces.scatter_reverse(dolfinx.la.InsertMode.add)
        return array[: self._owned].copy()
