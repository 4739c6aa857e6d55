"""The basis for several materials: the algebraic one, corrected on its own supports.

Smoothed aggregates reproduce constants but not linear fields, so their Galerkin solution is about
a tenth too small. Between materials a solution is linear not in the coordinates, but in harmonic
coordinates (Owhadi and Zhang, 2007), which a few dozen smoothing steps give well enough. A formula
changes each row as little as it can to reproduce those. The network then adds its own amounts of
twenty further corrections. All of them keep the row's sum.
"""

import numpy as np
from scipy import sparse

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.basis.algebraic import SmoothedAggregates
from npsolver_fenics.basis.inference import TOKEN_SAMPLE, Network
from npsolver_fenics.kernels import corrections
from npsolver_fenics.kernels.charts import chart_links, chart_step, link_squares
from npsolver_fenics.kernels.corrections import CANDIDATES, FEATURES
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.parameters import SIZES
from npsolver_fenics.multilevel.smoother import chebyshev_weights

# Stored weights depend on these. The second and third charts each take so many more smoothing
# steps for every sweep that the basis has had.
_CHART_STEPS = (3, 4)
# A row is at a wall if its weights miss a sum of 1 by about this much.
_AT_WALL = 0.01
# The boundary stream reads the first so many features of the rows at walls.
_WALL_FEATURES = 24


def corrected_weights(
    smoothed: SmoothedAggregates,
    rows: LocalRows,
    points: np.ndarray,
    dimension: int,
    model: Network | None,
) -> sparse.csr_array:
    """This rank's rows of the basis, for the matrix `rows` and its (n, 3) points. Collective.

    With no model they are those of the formula, which is what a network with zero output gives.
    """
    if model is not None and model.dimension != dimension:
        raise ValueError(f"these weights are for {model.dimension}D, and the mesh is {dimension}D")
    correction = Correction(smoothed, rows, points)
    if model is None:
        return correction.formula
    comm, n, basis = rows.comm, len(points), correction.formula
    correction.prepare()
    sample = np.arange(0, n, max(comm.allreduce(n) // TOKEN_SAMPLE, 1))
    features = correction.describe(sample)[1]
    walls = features[correction.at_wall[sample], :_WALL_FEATURES]
    outputs = model.conditioned(features, walls, lambda sums: summed(comm, sums))

    def correct(first: int) -> None:
        last = min(first + model.piece, n)
        candidates, features = correction.describe(np.arange(first, last))
        starts, amounts = unsigned(basis)[0][first : last + 1], outputs(features).copy()
        corrections.add_candidates(starts, candidates, amounts, basis.data)

    in_parallel(correct, range(0, n, model.piece), model.on_host and n >= SIZES.threaded)
    return basis


class Correction:
    """The formula's basis for one matrix, and what a network may add to it.

    Construction and `prepare` are collective.

    Attributes:
        formula: (n, modes) this rank's rows, on the pattern of the algebraic basis.
        at_wall: (n,) the rows near a Dirichlet or Robin wall, or with much reaction.
    """

    def __init__(self, smoothed: SmoothedAggregates, rows: LocalRows, points: np.ndarray) -> None:
        self._smoothed, self._rows, plain = smoothed, rows, smoothed.weights
        self._lengths, self._labels = np.diff(plain.indptr), smoothed.local_labels
        local = smoothed.local.matrix
        self._plain = *unsigned(local), plain.data, int(self._lengths.max(initial=1))
        sums = local @ np.ones(local.shape[1])
        self.at_wall = np.abs(1 - sums) > _AT_WALL
        self._levels = np.log(smoothed.sizes)
        self._charts, self._squares = self._smoothed_charts(points, sums)
        self._centres = np.stack([self._means(chart) for chart in self._charts])
        values = corrections.fitted(*self._plain, self._charts[2], self._centres[2], self._squares)
        self.formula = sparse.csr_array(
            (values, plain.indices.copy(), plain.indptr.copy()), plain.shape
        )

    def prepare(self) -> None:
        """Find what only `describe` needs."""
        smoothed, matrix = self._smoothed, self._rows.matrix
        known = self._rows.with_ghost_rows(self.formula)
        self._relaxed = corrections.relaxations(
            *unsigned(matrix), matrix.data, smoothed.sizes, np.zeros(known.shape[1]),
            *unsigned(known), known.data,
        )  # fmt: skip
        counts = np.bincount(self._labels[self._labels >= 0], minlength=smoothed.count)
        counts = smoothed.local.with_ghosts(counts)
        self._of_modes = np.c_[self._means(self._levels[:, None]), np.log(np.maximum(counts, 1))]
        # These tell the discretisation: the links of a row, its diagonal's share, and the sweeps.
        self._of_rows = np.c_[
            self._levels,
            self._squares,
            np.log(np.maximum(np.diff(matrix.indptr), 1) / 10),
            8 * matrix.diagonal() / smoothed.sizes - 3.5,
            np.full(len(self._levels), np.log(min(smoothed.sweeps, 8) / 3)),
        ]

    def describe(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (entries, CANDIDATES) corrections and (rows, FEATURES) features of some rows."""
        candidates = np.empty((self._lengths[chosen].sum(), CANDIDATES), np.float32)
        features = np.empty((len(chosen), FEATURES), np.float32)
        corrections.describe(
            chosen, *self._plain, self._relaxed, self._charts, self._centres, self._of_rows,
            self._of_modes, self._labels, candidates, features,
        )  # fmt: skip
        return candidates, features

    def _smoothed_charts(
        self, points: np.ndarray, sums: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(3, n, 4) positions and levels, ever smoother, and the (n,) mean squares of the links."""
        smoothed, rows, n = self._smoothed, self._rows, len(points)
        included, graph = smoothed.labels >= 0, unsigned(rows.matrix)
        plain, charts = np.empty((n, 4)), np.empty((3, n, 4))
        plain[:, :3], plain[:, 3] = points, self._levels

        def smooth(chart: np.ndarray, links: tuple[np.ndarray, ...], steps: int) -> np.ndarray:
            now = rows.with_ghosts(chart)
            other = now.copy()
            for momentum, weight in chebyshev_weights(steps * smoothed.sweeps):
                chart_step(*graph, *links, momentum, weight, now, other)
                now, other = other, now
                if rows.halo is not None:
                    rows.halo.fill(now)
            return now[:n]

        # The first chart is S x / S 1, so that the modes, which vanish at a wall, can reproduce the
        # distance from it. S 1 can pass through zero there, hence the damped division.
        values, kept = rows.matrix.data, np.repeat(1.0 * included, 4).reshape(n, 4)
        links = chart_links(*graph, values, 1 / smoothed.sizes, np.ones(rows.matrix.shape[1]))
        images, ones = smooth(plain * kept, links, 1), smooth(kept, links, 1)
        images -= ones * plain
        images *= ones / (ones**2 + 0.003)
        np.add(plain, images, out=charts[0])
        # Further steps bend it between materials, and leave it as it is near walls.
        factors = included * np.exp(-np.abs(1 - sums) / _AT_WALL).round(6) / smoothed.sizes
        links = (
            chart_links(*graph, values, factors, rows.with_ghosts(1.0 * included))[0],
            np.zeros(n),
        )
        for number, steps in enumerate(_CHART_STEPS):
            charts[number + 1] = smooth(charts[number].copy(), links, steps)
        return charts, link_squares(*graph, rows.with_ghosts(plain))

    def _means(self, values: np.ndarray) -> np.ndarray:
        """The means of (n, c) values, weighted by row size, over the aggregates that rows meet."""
        smoothed, labels = self._smoothed, self._labels + 1
        mass, *sums = (
            np.bincount(labels, smoothed.sizes * each, smoothed.count + 1)[1:]
            for each in (1, *values.T)
        )
        return smoothed.local.with_ghosts(np.stack(sums, 1) / np.maximum(mass, 1e-300)[:, None])
