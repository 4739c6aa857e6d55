"""Find the left and right null vectors of a matrix, piece by piece.

A vector is null only if it is so to rounding. A direction of little energy, such as the level under
a weak reaction, is not: the coarse space holds it, and it is solved for like any other.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.classical import direct_solver
from npsolver_fenics.multilevel.parameters import EPSILON, ROUNDING


class NullVectors(NamedTuple):
    """Bases of the null spaces of A and of its transpose.

    Attributes:
        singular: (pieces,) whether each piece has a null vector.
        right, left: (n, k) columns whose parts on each piece are null vectors, or else zero.
        pins: (n, k) whether each row is a pin. Doubling the pins' diagonal entries gives a regular
            matrix that has the same solutions for balanced loads, up to a null vector.
    """

    singular: np.ndarray
    right: np.ndarray
    left: np.ndarray
    pins: np.ndarray

    def pinned(self, rows: LocalRows) -> LocalRows:
        """That regular matrix. Not collective."""
        if not self.singular.any():
            return rows
        matrix, values = rows.matrix, rows.matrix.data.copy()
        for row in np.flatnonzero(self.pins.any(axis=1)):
            first, end = matrix.indptr[row : row + 2]
            own = first + np.argmax(matrix.indices[first:end] == row)
            values[own] += values[own] or 1.0
        return rows.with_values(values)


class Pieces(NamedTuple):
    """The connected piece of each of this rank's rows. All calls are collective."""

    comm: MPI.Intracomm
    labels: np.ndarray
    number: int

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(pieces,) the sums of (n,) values."""
        if self.number == 1:
            return summed(self.comm, values.sum(keepdims=True, dtype=np.float64))
        return summed(self.comm, np.bincount(self.labels, values, self.number).astype(np.float64))

    def products(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(pieces, k, k) xᵀy on each piece, for (n, k) x and y."""
        if self.number == 1:
            return summed(self.comm, x.T @ y)[None]
        return np.array([[self.sums(a * b) for b in y.T] for a in x.T]).transpose(2, 0, 1)

    def combined(self, x: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """(n, k) x times its piece's matrix among the (pieces, k, k) factors. Not collective."""
        if self.number == 1:
            return x @ factors[0]
        return np.einsum("ij,ijk->ik", x, factors[self.labels])

    def orthonormalising(self, x: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """(pieces, k, k) factors that make the columns of x orthonormal, or zero if dependent."""
        gram = self.products(x, np.reshape(weights, (-1, 1)) * x)
        squares = np.einsum("pii->pi", gram)
        scales = (squares > 0) / np.sqrt(np.where(squares > 0, squares, 1))
        values, vectors = np.linalg.eigh(scales[:, :, None] * gram * scales[:, None])
        kept = values > ROUNDING.row * EPSILON
        return scales[:, :, None] * vectors * (kept / np.sqrt(np.where(kept, values, 1)))[:, None]


def find_null_vectors(
    A: LocalRows,
    symmetric: bool,
    free: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
    labels: np.ndarray,
    count: int,
    candidates: np.ndarray | None,
    given: np.ndarray | None,
    given_left: np.ndarray | None,
) -> NullVectors:
    """The null vectors that are `given`, or else those in the span of the `candidates`. Collective.

    Where only those of one side are found, the other side's are solved for.

    Args:
        sums, sizes: The sum of each row, and of its magnitudes.
        labels, count: Each row's piece, and the number of pieces.
        candidates: (n, k) vectors, or None for the constants.
    """
    pieces, mask = Pieces(A.comm, labels, count), 1.0 * free[:, None]
    vectors = mask if candidates is None else mask * candidates
    if symmetric and given is None:
        given = given_left
    if given is None:
        images = mask * (sums[:, None] if candidates is None else A.apply(vectors))
        right = _null_part(pieces, vectors, images, sizes)
    else:
        right = pieces.combined(mask * given, pieces.orthonormalising(mask * given))
    if symmetric:
        left = right
    elif given_left is None:
        left = _null_part(pieces, vectors, mask * A.apply_transposed(vectors), sizes)
    else:
        left = pieces.combined(mask * given_left, pieces.orthonormalising(mask * given_left))

    counts = [_count(pieces, side) for side in (right, left)]
    singular = np.maximum(*counts) > 0
    if not singular.any():
        return NullVectors(singular, mask[:, :0], mask[:, :0], np.zeros((A.size, 0), bool))
    width = max(right.shape[1], left.shape[1])
    right, left = (np.pad(side, ((0, 0), (0, width - side.shape[1]))) for side in (right, left))
    known = np.where((counts[0] >= counts[1])[labels, None], right, left)
    found = NullVectors(singular, right, left, _pins(pieces, known, sizes, A.first))
    return found if np.array_equal(counts[0], counts[1]) else _completed(A, found)


def _null_part(
    pieces: Pieces, vectors: np.ndarray, images: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The combinations of (n, k) vectors whose `images` are rounding, with zeros for the others."""
    scaled = images / np.where(sizes > 0, sizes, 1)[:, None]
    if vectors.shape[1] > 1:
        factors = pieces.orthonormalising(vectors)
        energies = factors.mT @ pieces.products(scaled, scaled) @ factors
        # A dependent column is zero, and must not mix with a null vector.
        energies += np.eye(vectors.shape[1]) * ~factors.any(axis=1)[:, None]
        factors = factors @ np.linalg.eigh(energies)[1]
        vectors, scaled = pieces.combined(vectors, factors), pieces.combined(scaled, factors)
    kept, rows = [], np.maximum(pieces.sums(vectors.any(axis=1)), 1)
    for vector, image in zip(vectors.T, scaled.T, strict=True):
        typical = np.sqrt(pieces.sums(vector * vector) / rows)
        is_null = pieces.sums(np.abs(image) > ROUNDING.row * EPSILON * typical[pieces.labels]) == 0
        if is_null.any():
            energy, size = (pieces.sums(sizes * vector * each) for each in (image, vector))
            is_null &= (np.abs(energy) <= ROUNDING.piece * EPSILON * size) & (typical > 0)
        if is_null.any():
            kept.append(vector * is_null[pieces.labels])
    return np.stack(kept, axis=1) if kept else vectors[:, :0]


def _count(pieces: Pieces, vectors: np.ndarray) -> np.ndarray:
    """(pieces,) the number of columns that are not zero on each piece."""
    return sum((pieces.sums(column != 0) > 0 for column in vectors.T), np.zeros(pieces.number, int))


def _pins(pieces: Pieces, vectors: np.ndarray, sizes: np.ndarray, first: int) -> np.ndarray:
    """One row for each vector on each piece, chosen by Gaussian elimination with pivoting."""
    labels, numbers = pieces.labels, first + np.arange(len(vectors))
    vectors, pins = vectors.copy(), np.zeros(vectors.shape, bool)
    for column in range(vectors.shape[1]):
        # A pin holds best in the best conductor.
        scores = np.abs(vectors[:, column]) * np.sqrt(np.where(sizes > 0, sizes, 1))
        best, chosen = np.zeros(pieces.number), np.full(pieces.number, np.iinfo(np.int64).max)
        np.maximum.at(best, labels, scores)
        pieces.comm.Allreduce(MPI.IN_PLACE, best, MPI.MAX)
        tied = (scores == best[labels]) & (scores > 0)
        np.minimum.at(chosen, labels[tied], numbers[tied])
        pieces.comm.Allreduce(MPI.IN_PLACE, chosen, MPI.MIN)
        pins[:, column] = pin = numbers == chosen[labels]
        ratios = np.zeros((pieces.number, vectors.shape[1]))
        ratios[labels[pin]] = vectors[pin] / vectors[pin, column, None]
        vectors -= vectors[:, column, None] * summed(pieces.comm, ratios)[labels]
    return pins


def _completed(A: LocalRows, known: NullVectors) -> NullVectors:
    """Both sides' vectors, as the responses of the pinned matrix to loads at its pins."""
    factors = direct_solver(matrix := known.pinned(A).petsc(), cholesky=False)
    (x, load), sides = matrix.createVecs(), np.empty((2, *known.pins.shape))
    for side, solve in zip(sides, (factors.apply, factors.applyTranspose), strict=True):
        for column, pins in enumerate(known.pins.T):
            load.array[:] = pins
            solve(load, x)
            side[:, column] = x.array_r
    return known._replace(right=sides[0], left=sides[1])
