"""The basis Φ: shaped by the network, then smoothed by the operator where that is needed."""

from functools import cached_property

import numpy as np
import torch
from petsc4py import PETSc
from scipy import sparse
from torch import Tensor

from npsolver_fenics.nn.galerkin import BasisShape, GalerkinInputs, GalerkinModel
from npsolver_fenics.surrogate._jit import kernel
from npsolver_fenics.surrogate.cloud import PointCloud
from npsolver_fenics.surrogate.rows import LocalRows, owned_rows, petsc_matrix, summed
from npsolver_fenics.surrogate.scaffold import build_scaffold, gain
from npsolver_fenics.surrogate.smoother import sweep_weights
from npsolver_fenics.surrogate.strips import strip_rows

_TOKEN_SAMPLE = 4000


class Basis:
    """What one pass of the network gives. It depends on the mesh and the kinds of boundary only.

    Construction and `smoothed` are collective.

    Attributes:
        rows: (n, m) this rank's rows of Φ.
        gain: (n,) their sums: 0 on a Dirichlet wall, and 1 away from it.
        cells_per_spacing: How many unknowns lie from one centre to the next, in the mean.
    """

    def __init__(
        self, cloud: PointCloud, graph: LocalRows, modes: int, model: GalerkinModel | None
    ) -> None:
        """With no model, the network's output is taken as zero."""
        self.comm, self.graph, self.requested, self._points = graph.comm, graph, modes, cloud.points
        scaffold = build_scaffold(cloud, graph, modes)
        self.clusters, self.extension = scaffold.slices.clusters, scaffold.extension
        n = len(cloud.points)
        shape = BasisShape(torch.zeros(n), torch.zeros(n, 9))
        if model is not None:
            shape = self._run(model, scaffold.inputs)
        self.gain = gain(scaffold.clearance, shape.steepness).numpy().astype(np.float64)
        self.rows = scaffold.slices.tilted(cloud.points, self.gain, shape.tilt.numpy())
        self.cells_per_spacing = self.clusters.counts.mean() ** (1 / cloud.dimension)

    @cached_property
    def strip_rows(self) -> np.ndarray:
        return strip_rows(self.clusters, self._points)

    def distributed(self, rows: sparse.csr_array) -> PETSc.Mat:
        """A basis as a PETSc matrix, whose columns belong to the ranks of their clusters."""
        return petsc_matrix(self.comm, rows, self.clusters.mine.stop - self.clusters.mine.start)

    def smoothed(self, A: PETSc.Mat, scale: np.ndarray, sweeps: int) -> sparse.csr_array:
        """The rows of Φ after sweeps of A, which bend it round jumps in the coefficient."""
        if not sweeps:
            return self.rows
        scaled, left = A.copy(), A.createVecLeft()
        left.array[:] = scale
        scaled.diagonalScale(left)
        before = now = self.distributed(self.rows)
        subset = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        for momentum, weight in sweep_weights(sweeps):
            product = scaled.matMult(now)
            after = product.copy()  # A product keeps its factors alive.
            product.destroy()
            after.scale(-weight)
            after.axpy(1 + momentum, now, subset)
            after.axpy(-momentum, before, subset)
            before, now = now, after
        rows = owned_rows(now)
        _lump_small(rows.indptr, rows.data)
        rows.eliminate_zeros()
        return rows

    def _run(self, model: GalerkinModel, inputs: GalerkinInputs) -> BasisShape:
        def over_ranks(sums: Tensor) -> Tensor:
            return torch.from_numpy(summed(self.comm, sums.cpu().numpy())).to(sums)

        with torch.no_grad():
            stride = max(int(self.clusters.counts.sum()) // _TOKEN_SAMPLE, 1)
            return model.infer(inputs, stride, over_ranks if self.comm.size > 1 else None)


@kernel
def _lump_small(starts: np.ndarray, values: np.ndarray) -> None:
    """Move each row's negligible entries onto its largest, so that constants stay in the span."""
    for i in range(len(starts) - 1):
        row = values[starts[i] : starts[i + 1]]
        largest = np.argmax(np.abs(row))
        least = 3e-5 * abs(row[largest])
        for entry in range(len(row)):
            if abs(row[entry]) < least:
                row[largest] += row[entry]
                row[entry] = 0
