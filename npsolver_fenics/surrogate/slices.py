"""The slice weights: a smooth partition of unity with one compact bump for each cluster.

With r = (x − centre_j) / spacing_j, the bump of cluster j is

    w_j(x) = volume_j / spacing_j^d · (1 − |r|²/R²)₊³ · exp(tilt(x) · (r, r⊗r)),

and the slices are w_j / Σ w. The network supplies the tilt; the supports do not depend on it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from npsolver_fenics.surrogate._jit import grown, kernel, unsigned
from npsolver_fenics.surrogate.cloud import PointCloud
from npsolver_fenics.surrogate.clusters import Clusters

# R. Wider bumps approximate better and cost R^d.
SUPPORT = 1.9
# Keeps the exponential clear of overflow and of denormal numbers.
LARGEST_TILT = 15.0


@dataclass(frozen=True)
class Slices:
    """The slices before the network has tilted them.

    Attributes:
        weights: (n, m), each row summing to one.
        spacings: (n,) the local distance between centres, the unit of every feature.
        drift: (n, 3) Σ w r, by how much the slices fail to reproduce the position.
        remedy: (n, 3) Newton's first step towards the tilt that cancels the drift.
        spread: (n,) Σ w |r|².
    """

    clusters: Clusters
    weights: sparse.csr_array
    spacings: np.ndarray
    drift: np.ndarray
    remedy: np.ndarray
    spread: np.ndarray

    def tilted(self, points: np.ndarray, gain: np.ndarray, tilt: np.ndarray) -> sparse.csr_array:
        """The (n, m) basis: the slices under an (n, 9) tilt, times an (n,) gain."""
        plain, clusters = self.weights, self.clusters
        values = _tilt(
            *unsigned(plain), plain.data, points,
            clusters.centres, 1 / clusters.spacings, gain, tilt,
        )  # fmt: skip
        return sparse.csr_array((values, plain.indices, plain.indptr), shape=plain.shape)


def plain_slices(cloud: PointCloud, clusters: Clusters) -> Slices:
    """Evaluate the untilted slices at the owned unknowns."""
    candidates = clusters.within(SUPPORT * clusters.spacings).T.tocsr()
    heights = clusters.volumes / clusters.spacings**cloud.dimension
    starts, columns, values, moments = _bumps(
        cloud.points, clusters.labels, *unsigned(candidates),
        clusters.centres, 1 / clusters.spacings, heights, SUPPORT,
    )  # fmt: skip
    weights = sparse.csr_array((values, columns, starts), (len(cloud.points), len(clusters)))
    spacings = weights @ clusters.spacings
    return Slices(clusters, weights, spacings, moments[:, :3], moments[:, 3:6], moments[:, 6])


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
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n = len(points)
    starts, moments = np.zeros(n + 1, np.int32), np.empty((n, 7), np.float32)
    columns, values = np.empty(32 * n, np.int32), np.empty(32 * n, np.float32)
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
    return starts, columns[: starts[n]], values[: starts[n]], moments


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
) -> np.ndarray:
    values = np.empty(len(plain))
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
    return values
