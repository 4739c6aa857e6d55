"""Take a singular matrix's null vectors out of loads and solutions, on a back end."""

from collections.abc import Sequence

import numpy as np

from npsolver_fenics.multilevel.backend import Backend, Block, bits_of
from npsolver_fenics.multilevel.null_vectors import Pieces
from npsolver_fenics.multilevel.parameters import ITERATING
from npsolver_fenics.multilevel.system import LinearSystem


class NullSpace:
    """The projections for one system. For a regular one they do nothing. All calls are collective.

    Attributes:
        singular: Whether any piece has a null vector.
        pieces: The column that holds each row's piece.
    """

    def __init__(self, backend: Backend, system: LinearSystem) -> None:
        self._backend, self._count = backend, len(system.singular)
        self.singular, self.pieces = bool(system.singular.any()), backend.column(system.pieces)
        # For the right side and the left: each vector, orthonormal in the weights, and times them.
        self._sides: list[list[tuple[Block, Block]]] = [[], []]
        if self.singular:
            pieces, weights = Pieces(backend.comm, system.pieces, self._count), system.weights
            self._volumes = pieces.sums(weights * ~system.constrained)
            for side, vectors in zip(self._sides, system.null[1:3], strict=True):
                vectors = pieces.combined(vectors, pieces.orthonormalising(vectors, weights))
                side += [(backend.column(v), backend.column(weights * v)) for v in vectors.T]

    def balanced(self, b: Block, transposed: bool = False) -> Block:
        """The part of a load for which A x = b has a solution; or Aᵀx = b, if `transposed`."""
        return self._without(b, self._sides[not transposed])

    def centred(self, x: Block, transposed: bool = False) -> Block:
        """A solution less its part along the null vectors: less its mean, if they are constants."""
        return self._without(x, [pair[::-1] for pair in self._sides[transposed]])

    def imbalance(
        self, parts: Sequence[Block], floor: float = 0.0, transposed: bool = False
    ) -> tuple[int, int, float] | None:
        """A piece and a column where the sum of the `parts` has no solution, and its net source.

        A net source counts if it is over 1% of the parts' size there, and over the `floor`.
        """
        for vector, _ in self._sides[not transposed]:
            # At this scale a constant vector is ±1.
            scale = np.sqrt(self._volumes)[:, None]
            sign = np.where(self.sums(abs(vector), vector) < 0, -1, 1)
            net = sign * scale * sum(self.sums(part, vector) for part in parts)
            gross = scale * sum(self.sums(abs(part), abs(vector)) for part in parts)
            for piece, column in np.argwhere(np.abs(net) > ITERATING.imbalance * gross + floor):
                return int(piece), int(column), float(net[piece, column])
        return None

    def sums(self, x: Block, weights: Block) -> np.ndarray:
        """(pieces, columns) Σ weightsᵢ xᵢ over each piece."""
        return self._backend.piece_sums(weights, x, self.pieces, self._count)

    def _without(self, x: Block, pairs: list[tuple[Block, Block]]) -> Block:
        if pairs:
            x = self._backend.scaled(x, 1.0, bits_of(x))
        for test, shape in pairs:
            x = self._backend.add_by_piece(x, shape, self.pieces, -self.sums(x, test))
        return x
