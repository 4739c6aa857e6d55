"""A smooth partition of unity (Shepard, 1968), with one compact bump for each aggregate.

With r = (x − centre_j) / spacing_j, the bump of aggregate j is

    w_j(x) = volume_j / spacing_j^d · (1 − |r|²/R²)₊³ · exp(tilt(x) · (r, r⊗r)),

and the partition is w_j / Σ w. The network supplies the tilt; the supports do not depend on it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from npsolver_fenics._support.threads import in_shares
from npsolver_fenics.basis.aggregates import Aggregates
from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.kernels.jit import grown, kernel, unsigned

# R. Wider bumps approximate better and cost R^d.
SUPPORT = 1.9
# Keeps the exponential clear of overflow and of denormal numbers.
LARGEST_TILT = 15.0


@dataclass(frozen=True)
class PartitionOfUnity:
    """The partition before the network has tilted it.

    Attributes:
        weights: (n, m), each row summing to one.
        spacings: (n,) the local distance between centres, the unit of every feature.
        drift: (n, 3) Σ w r, by how much the partition fail to reproduce the position.
        remedy: (n, 3) Newton's first step towards the tilt that cancels the drift.
        spread: (n,) Σ w |r|².
    """

    aggregates: Aggregates
    weights: sparse.csr_array
    spacings: np.ndarray
    drift: np.ndarray
    remedy: np.ndarray
    spread: np.ndarray

    def tilted(self, points: np.ndarray, gain: np.ndarray, tilt: np.ndarray) -> sparse.csr_array:
        """The (n, m) basis: the partition under an (n, 9) tilt, times an (n,) gain."""
        plain, aggregates = self.weights, self.aggregates
        (starts, columns), values = unsigned(plain), np.empty(plain.nnz)

        def fill(share: slice) -> None:
            _tilt(
                starts[share.start : share.stop + 1], columns, plain.data, points[share],
                aggregates.centres, 1 / aggregates.spacings, gain[share], tilt[share], values,
            )  # fmt: skip

        in_shares(fill, len(points))
        return sparse.csr_array((values, plain.indices, plain.indptr), shape=plain.shape)


def partition_of_unity(geometry: Geometry, aggregates: Aggregates) -> PartitionOfUnity:
    """Evaluate the untilted partition at the owned unknowns."""
    candidates = aggregates.within(SUPPORT * aggregates.spacings).T.tocsr()
    heights = aggregates.volumes / aggregates.spacings**geometry.dimension
    moments = np.empty((len(geometry.points), 7), np.float32)

    def rows(share: slice) -> sparse.csr_array:
        # NumPy asks for huge pages, and numba does not.
        count = share.stop - share.start
        entries = _bumps(
            geometry.points[share], aggregates.labels[share], *unsigned(candidates),
            aggregates.centres, 1 / aggregates.spacings, heights, SUPPORT, moments[share],
            np.empty(32 * count, np.int32), np.empty(32 * count, np.float32),
        )  # fmt: skip
        return sparse.csr_array(entries, (count, len(aggregates)))

    parts = in_shares(rows, len(moments))
    weights = sparse.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
    spacings = weights @ aggregates.spacings
    return PartitionOfUnity(
        aggregates, weights, spacings, moments[:, :3], moments[:, 3:6], moments[:, 6]
    )


@kernel
def _bumps(
    points: np.ndarray,
    labels: np.ndarray,
    candidate_starts: np.ndarray,
    candidates: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    heights: np.ndarray,
    support: float,
    moments: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(points)
    starts = np.zeros(n + 1, np.int32)
    for i in range(n):
        first, last = candidate_starts[labels[i]], candidate_starts[labels[i] + 1]
        end = starts[i]
        if end + last - first > len(columns):
            columns, values = grown(columns, end + last - first), grown(values, end + last - first)
        for candidate in range(first, last):
            j = candidates[candidate]
            x = points[i, 0] - centres[j, 0]
            y = points[i, 1] - centres[j, 1]
            z = points[i, 2] - centres[j, 2]
            room = 1 - (x * x + y * y + z * z) * (scales[j] / support) ** 2
            columns[end], values[end] = j, heights[j] * room**3
            end += room > 0.02
        starts[i + 1] = end
        total = 0.0
        for entry in range(starts[i], end):
            total += values[entry]
        mx = my = mz = xx = yy = zz = xy = xz = yz = 0.0
        for entry in range(starts[i], end):
            j, w = columns[entry], values[entry] / total
            values[entry] = w
            x = (points[i, 0] - centres[j, 0]) * scales[j]
            y = (points[i, 1] - centres[j, 1]) * scales[j]
            z = (points[i, 2] - centres[j, 2]) * scales[j]
            mx, my, mz = mx + w * x, my + w * y, mz + w * z
            xx, yy, zz = xx + w * x * x, yy + w * y * y, zz + w * z * z
            xy, xz, yz = xy + w * x * y, xz + w * x * z, yz + w * y * z
        moments[i, 0], moments[i, 1], moments[i, 2], moments[i, 6] = mx, my, mz, xx + yy + zz
        # Solve (covariance + ridge) remedy = drift; the ridge covers centres in a line or plane.
        ridge = 0.1
        xx, yy, zz = xx - mx * mx + ridge, yy - my * my + ridge, zz - mz * mz + ridge
        xy, xz, yz = xy - mx * my, xz - mx * mz, yz - my * mz
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        determinant = xx * a + xy * b + xz * c
        moments[i, 3] = (a * mx + b * my + c * mz) / determinant
        moments[i, 4] = (b * mx + d * my + e * mz) / determinant
        moments[i, 5] = (c * mx + e * my + f * mz) / determinant
    return values[: starts[n]], columns[: starts[n]], starts


@kernel
def _tilt(
    starts: np.ndarray,
    columns: np.ndarray,
    plain: np.ndarray,
    points: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    gain: np.ndarray,
    tilt: np.ndarray,
    values: np.ndarray,
) -> None:
    for i in range(len(points)):
        total = 0.0
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            x = (points[i, 0] - centres[j, 0]) * scales[j]
            y = (points[i, 1] - centres[j, 1]) * scales[j]
            z = (points[i, 2] - centres[j, 2]) * scales[j]
            exponent = (
                x * (tilt[i, 0] + x * tilt[i, 3] + y * tilt[i, 6] + z * tilt[i, 7])
                + y * (tilt[i, 1] + y * tilt[i, 4] + z * tilt[i, 8])
                + z * (tilt[i, 2] + z * tilt[i, 5])
            )
            exponent = min(max(exponent, -LARGEST_TILT), LARGEST_TILT)
            values[entry] = plain[entry] * np.exp(np.float32(exponent))
            total += values[entry]
        for entry in range(starts[i], starts[i + 1]):
            values[entry] *= gain[i] / total
