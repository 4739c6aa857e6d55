"""The sizes of a field by which errors are judged. No offset and no penalty adds to them."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from npsolver_fenics.linalg.rows import LocalRows, anywhere, joined
from npsolver_fenics.multilevel.backend import Backend, Block, Operator, on_host
from npsolver_fenics.multilevel.parameters import EPSILON, ITERATING, ROUNDING
from npsolver_fenics.multilevel.system import LinearSystem

# The median of so many rows lies between the quartiles of all, but for one time in 10,000.
_SAMPLES = 64


class Norms:
    """The norms for one matrix A, over its free rows. All calls are collective.

    Attributes:
        constrained: The index of the constrained rows of a block.
        free: The column that holds 1 on the other rows.
        count: The number of those on all ranks.
        stretch: How many times steeper an error can be than its roughness shows. See `stretch_of`.
    """

    def __init__(
        self, backend: Backend, system: LinearSystem, A: Operator, stretch: float = 1.0
    ) -> None:
        self._backend, self._A, self.stretch, free = backend, A, stretch, ~system.constrained
        self.constrained, self.free = (
            backend.indices(system.constrained),
            backend.column(1.0 * free),
        )
        self.count = backend.comm.allreduce(int(free.sum()))
        sampled = np.zeros(len(free), bool)
        rows, share = np.flatnonzero(free), _SAMPLES * free.sum() // max(self.count, 1) + 1
        sampled[np.random.default_rng(0).choice(rows, min(share, len(rows)), replace=False)] = True
        self._sample = backend.indices(sampled)
        # A boundary term does not show in the sum of a row whose shape function has no positive
        # integral, as at the vertices of P2. Such a row has one if a neighbour has.
        hiding = system.weights <= ROUNDING.row * EPSILON * system.weights.max(initial=0)
        self._hiding = (
            backend.column(1.0 * hiding) if anywhere(backend.comm, hiding.any()) else None
        )

    def with_operator(self, A: Operator) -> Self:
        """The norms for another matrix with the same constrained rows. Not collective."""
        other = copy.copy(self)
        other._A = A
        for name in ("row_sums", "reaction_share", "_plain"):
            other.__dict__.pop(name, None)
        return other

    @cached_property
    def row_sums(self) -> Block:
        """A times 1 on the free rows, for reading only."""
        return self._A.apply(self.free)

    @cached_property
    def reaction_share(self) -> float:
        """Σⱼ aᵢⱼ / Σⱼ |aᵢⱼ| in the median row: 0 for diffusion, and 1 for a mass matrix."""
        shares = on_host(self.row_sums[self._sample] * abs(self._A.scale[self._sample]))
        shares = joined(self._backend.comm, shares[:, 0])
        return float(np.median(shares)) if len(shares) else 1.0

    def mean(self, x: Block) -> np.ndarray:
        """The mean of each column."""
        return self._backend.weighted_sums(self.free, x) / max(self.count, 1)

    def size(self, x: Block, y: Block | None = None) -> np.ndarray:
        """The Euclidean norm of each column of x, or of x − y."""
        return np.sqrt(self._backend.squares(self.free, x, y))

    def spread(self, x: Block) -> np.ndarray:
        """The Euclidean norm of each column less its mean."""
        return np.sqrt(self._backend.squares(self.free, x, level=self.mean(x)))

    def variation(self, x: Block) -> np.ndarray:
        """The energy of each column without boundary terms: for diffusion, ∫ k |∇x|²."""
        return self.link_squares(x)[0]

    def link_squares(self, x: Block) -> tuple[np.ndarray, np.ndarray]:
        """The `variation` of each column, and its roughness, Σ (xᵢ − xⱼ)² over the links.

        The variation is Σ −aᵢⱼ (xᵢ − xⱼ)² over the links, plus the typical reaction's energy for x
        less its mean. Rows with a boundary term or a penalty are left out of it, since their large
        links of both signs do not cancel. The roughness is the gradient's norm as if k were
        uniform.
        """
        energy, roughness = self._A.link_squares(x, self._plain)
        if (share := abs(self.reaction_share)) > ROUNDING.row * EPSILON:
            weights = self._plain * self._A.diagonal
            return abs(energy) + share * self._backend.squares(
                weights, x, level=self.mean(x)
            ), roughness
        return abs(energy), roughness

    def representable(self, x: Block) -> np.ndarray:
        """The variation of noise that is as large as x itself in every row."""
        return self._backend.squares(self._plain * self._A.diagonal, x)

    @cached_property
    def _plain(self) -> Block:
        """The column that holds 1 on the free rows with no boundary term and no penalty."""
        most = 2 * abs(self.reaction_share) + ITERATING.boundary_term
        plain = self.free * (abs(self.row_sums) <= most * self._A.diagonal)
        if self._hiding is None:
            return plain
        return plain * (self._hiding * self._A.apply(self.free - plain) == 0)


def stretch_of(rows: LocalRows, points: np.ndarray) -> float:
    """How stretched the cells are, from the links of a few rows at (n, 3) `points`. Collective.

    The longest link of a row is up to 3 times its shortest on round cells, which counts as 1.
    """
    starts, columns, stretch = rows.matrix.indptr, rows.matrix.indices, 1.0
    for i in range(0, rows.size, rows.size // _SAMPLES + 1):
        linked = columns[starts[i] : starts[i + 1]]
        lengths = np.linalg.norm(points[linked[linked < rows.size]] - points[i], axis=1)
        # Discontinuous elements and components have several unknowns at one point.
        lengths = lengths[lengths > np.sqrt(EPSILON) * lengths.max(initial=0)]
        stretch = max(stretch, lengths.max(initial=0) / (3 * lengths.min(initial=np.inf)))
    return max(rows.comm.allgather(stretch))
