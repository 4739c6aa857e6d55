"""The coarse correction on packed panels of Φ."""

import copy
from functools import cached_property, partial
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
from scipy import sparse

from npsolver_fenics.kernels import blocks, galerkin, galerkin_lanes, transfer
from npsolver_fenics.kernels.envelope import envelope_of
from npsolver_fenics.kernels.simd import LANES, padded
from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.backend import Sibling
from npsolver_fenics.multilevel.coarse import DistributedSolver, EnvelopeFactors, factorise_envelope
from npsolver_fenics.multilevel.compiled.layout import Slicing
from npsolver_fenics.multilevel.parameters import SIZES
from npsolver_fenics.multilevel.prolongator import Prolongator


class Matrix(NamedTuple):
    """What the coarse correction needs of an operator.

    Attributes:
        arrays: For float32 and float64, its packed values, its diagonal and D⁻¹.
    """

    slicing: Slicing
    arrays: dict[np.dtype, tuple[np.ndarray, np.ndarray, np.ndarray]]
    rows: LocalRows
    symmetric: bool
    sibling: Sibling | None


def coarse_correction(A: Matrix, basis: Prolongator, exact: bool) -> "Replicated | Distributed":
    """The `CoarseCorrection` that suits the size of ΦᵀAΦ. Collective."""
    if A.slicing not in basis.packed:
        share = basis.comm.allreduce(A.rows.matrix.nnz) / basis.comm.size
        most = max(SIZES.envelope * share, SIZES.small_envelope)
        # Even in 2D an envelope has m √m entries, so beyond that no rank need look at all m modes.
        packed = _Packed(A.slicing, basis) if basis.modes**1.5 <= most else None
        fits = packed is not None and packed.envelope.length * LANES <= most
        basis.packed[A.slicing] = packed if fits else _Shared(A.slicing, basis)
    packed = basis.packed[A.slicing]
    if isinstance(packed, _Shared):
        return Distributed(A, basis, packed)
    return Replicated(A, basis, packed, exact)


class _Shared:
    """Φ in the order of a block, with this rank's modes first and then the others that it meets."""

    def __init__(self, slicing: Slicing, basis: Prolongator) -> None:
        layout, comm = slicing.layout, basis.comm
        owned = basis.modes // comm.size + (comm.rank < basis.modes % comm.size)
        self.rows = LocalRows(comm, basis.integers[layout.order], owned)
        self.rows.matrix.resize(layout.length, self.rows.matrix.shape[1])
        self.panels = transfer.pack_panels(self.rows.matrix, layout.length)


class Distributed:
    """The correction where each rank holds only its own modes. Construction is collective."""

    definite = exact = True

    def __init__(self, A: Matrix, basis: Prolongator, packed: _Shared) -> None:
        self._layout, self.basis, self._packed = A.slicing.layout, basis, packed
        self._solver = DistributedSolver(A.rows, basis, A.symmetric)

    def add(self, r: np.ndarray, x: np.ndarray | None, transposed: bool) -> np.ndarray:
        panels, rows, unit = self._packed.panels, self._packed.rows, self.basis.unit
        loads = rows.to_owners(transfer.restrict(panels, unit, r, rows.matrix.shape[1]))
        amplitudes = rows.with_ghosts(self._solver.solve(loads, transposed))
        out = self._layout.empty(r.shape[1], r.dtype) if x is None else x
        transfer.prolong(panels, unit, amplitudes, out, x is not None)
        return out

    def widened(self) -> Self:
        return self


class _Packed:
    """Φ in the order of a block, with its modes in the order of the envelope. Collective."""

    def __init__(self, slicing: Slicing, basis: Prolongator) -> None:
        layout, self._pattern = slicing.layout, slicing.pattern
        self.modes, comm = padded(basis.modes), basis.comm
        rows = basis.integers[layout.order]
        rows.resize(layout.length, basis.modes)
        if comm.size > 1:
            ghosts = layout.pattern.with_ghost_rows(basis.integers)[len(layout.order) :]
            rows = sparse.vstack([rows, ghosts], format="csr")
        entries = rows.data, basis.numbers.astype(np.int32)[rows.indices], rows.indptr
        self.integers = sparse.csr_array(entries, (rows.shape[0], self.modes))
        self.panels = transfer.pack_panels(self.integers, layout.length)
        firsts = galerkin.first_columns(self._pattern, self.integers)
        comm.Allreduce(MPI.IN_PLACE, firsts, MPI.MIN)
        self.envelope = envelope_of(firsts)
        self.tiles = galerkin.plan_tiles(slicing.neighbourhoods, self.integers)

    @cached_property
    def lanes(self) -> galerkin_lanes.Plan:
        return galerkin_lanes.plan_lanes(self._pattern, self.integers, self.envelope)


class Replicated:
    """The correction where every rank factorises the whole of ΦᵀAΦ. Construction is collective."""

    def __init__(self, A: Matrix, basis: Prolongator, packed: _Packed, exact: bool) -> None:
        self._layout, self.basis, self._packed = A.slicing.layout, basis, packed
        factors = None if exact else self._factorise(A, np.dtype(np.float32))
        self.exact = factors is None
        self._factors = factors or self._factorise(A, np.dtype(np.float64))
        self.definite = self._factors is not None and self._factors.definite

    def add(self, r: np.ndarray, x: np.ndarray | None, transposed: bool) -> np.ndarray:
        assert self._factors is not None
        panels, unit = self._packed.panels, self.basis.unit
        loads = summed(self.basis.comm, transfer.restrict(panels, unit, r, self._packed.modes))
        out = self._layout.empty(r.shape[1], r.dtype) if x is None else x
        transfer.prolong(panels, unit, self._factors.solve(loads, transposed), out, x is not None)
        return out

    def widened(self) -> Self:
        other = copy.copy(self)
        other._factors = self._factors and self._factors.widened()
        return other

    def _factorise(self, A: Matrix, dtype: np.dtype) -> EnvelopeFactors | None:
        if A.sibling and A.symmetric and dtype == np.float32:
            siblings, column = A.sibling
            together = siblings.shared(self._packed, partial(self._project_together, A.slicing))
            triangles = [together[column]]
        else:
            triangles = self._project(A, dtype)
        for triangle in triangles:
            summed(self.basis.comm, triangle)
        return factorise_envelope(self._packed.envelope, triangles[0], triangles[-1])

    def _project(self, A: Matrix, dtype: np.dtype) -> list[np.ndarray]:
        """This rank's share of the lower triangle of ΦᵀAΦ and, if it differs, of the upper."""
        packed = self._packed
        triangles = [
            self._zeros(packed.envelope.length, dtype) for _ in range(1 if A.symmetric else 2)
        ]
        galerkin.project(
            (A.slicing.pattern.starts, *A.arrays[dtype][:2]), packed.integers, packed.panels,
            self.basis.unit, packed.tiles, packed.envelope, triangles[0], triangles[-1],
        )  # fmt: skip
        return triangles

    def _project_together(self, slicing: Slicing, values: np.ndarray) -> np.ndarray:
        """(LANES, ·, LANES) that share for each column of `values`."""
        packed, places = self._packed, self._packed.lanes.places
        products, triangles = (self._zeros(len(places), values.dtype) for _ in range(2))
        galerkin_lanes.project_lanes(
            (slicing.pattern, slicing.diagonal, values), packed.integers, packed.panels,
            self.basis.unit, packed.lanes, packed.envelope, products,
        )  # fmt: skip
        blocks.to_rows(products, places, triangles.reshape(LANES, -1))
        return triangles.reshape(LANES, -1, LANES)

    def _zeros(self, rows: int, dtype: np.dtype) -> np.ndarray:
        memory = self._layout.pool.empty(rows * LANES, dtype)
        memory.fill(0)
        return memory.reshape(rows, LANES)
