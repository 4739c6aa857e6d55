"""Five-point matrices, and the way to a back end's blocks and back."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from npsolver_fenics.linalg.rows import LocalRows

SIDE = 29


def laplacian(drift=0.0, shift=0.0, k=None):
    """With walls at zero, unless the first and the last of the links k are zero."""
    rises = sparse.eye_array(SIDE + 1, SIDE) - sparse.eye_array(SIDE + 1, SIDE, k=-1)
    line = rises.T @ sparse.diags_array(np.ones(SIDE + 1) if k is None else k) @ rises
    line = line + drift * (sparse.eye_array(SIDE, k=1) - sparse.eye_array(SIDE, k=-1))
    matrix = sparse.kronsum(line, line) + sparse.diags_array(shift * np.ones(SIDE**2))
    return sparse.csr_array(matrix).sorted_indices()


def insulated(**options):
    return laplacian(k=np.r_[0, np.ones(SIDE - 1), 0], **options)


def rows_of(matrix):
    return LocalRows(MPI.COMM_SELF, sparse.csr_array(matrix).sorted_indices(), matrix.shape[0])


def loads(columns):
    return 1 + np.random.default_rng(0).normal(size=(SIDE**2, columns))


def to_block(backend, values):
    return backend.from_rows(values.T.copy(), values.shape[1])


def to_array(backend, x):
    backend.to_rows(x, out := np.empty((x.shape[1], SIDE**2)))
    return out.T


def through(backend, function, values):
    return to_array(backend, function(to_block(backend, values)))
