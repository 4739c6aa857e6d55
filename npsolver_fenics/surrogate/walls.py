"""How each unknown sees the walls near it: the nearest facets, and moments of the rest."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from npsolver_fenics.surrogate._jit import group_sums, grouped, kernel
from npsolver_fenics.surrogate.cloud import PointCloud
from npsolver_fenics.surrogate.rows import joined
from npsolver_fenics.surrogate.slices import Slices

# Lengths here are in local spacings of the centres. Walls beyond the horizon are not seen.
HORIZON = 2.5
MOMENT_RADII = (1.2, HORIZON)
_PATCH_WIDTH = {2: 0.25, 3: 0.5}


@dataclass(frozen=True)
class Patches:
    """Small runs of like facets, which stand for them at a distance. Known on every rank.

    Attributes:
        discs: (facets, 7) centroid, normal and radius of the facets of all ranks.
        facet_areas: (facets,).
        starts, members: The facets of patch p are members[starts[p]:starts[p + 1]].
        centroids: (patches, 3).
        normals: (patches, 3) mean normals.
        areas, radii, fixed: (patches,).
        spacings: (patches,) the spacing of the centres near each.
        owned: (patches,) whether the patch is on this rank.
        free_near, fixed_near: (m, patches) those of each kind that a cluster's members may see.
    """

    discs: np.ndarray
    facet_areas: np.ndarray
    starts: np.ndarray
    members: np.ndarray
    centroids: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    radii: np.ndarray
    fixed: np.ndarray
    spacings: np.ndarray
    owned: np.ndarray
    free_near: sparse.csr_array
    fixed_near: sparse.csr_array


@dataclass(frozen=True)
class WallView:
    """The second axis is the kind of wall: 0 for free (Neumann, Robin), 1 for fixed (Dirichlet).

    Attributes:
        nearest: (n, 2) the nearest facet, or -1 if none is inside the horizon.
        offsets: (n, 2, 3) from the unknown to the nearest point of that facet.
        distances: (n, 2), at most the horizon.
        moments: (n, 2, radii, 7) the integrals of 1, the offset and the normal over the walls,
            under a bump of each radius.
    """

    nearest: np.ndarray
    offsets: np.ndarray
    distances: np.ndarray
    moments: np.ndarray


def find_patches(cloud: PointCloud, slices: Slices, comm: MPI.Comm) -> Patches:
    """Group the facets by cluster, kind, direction and position. Collective."""
    clusters, walls = slices.clusters, cloud.walls
    ranks = joined(comm, np.full(len(walls.rows), comm.rank))
    homes = joined(comm, clusters.labels[walls.rows])
    centroids, normals, areas, fixed = (
        joined(comm, values)
        for values in (walls.centroids, walls.normals, walls.areas, walls.fixed)
    )
    # A disc stands for a facet: exactly in 2D, and a little too large in 3D to leave no gaps.
    radii = areas / 2 if cloud.dimension == 2 else 0.7 * np.sqrt(areas)

    width = _PATCH_WIDTH[cloud.dimension] * clusters.spacings[homes, None]
    boxes = np.clip(np.round((centroids - clusters.centres[homes]) / width), -15, 15) + 15
    facing = 2 * np.abs(normals).argmax(axis=1) + (normals.max(axis=1) < -normals.min(axis=1))
    keys = np.ravel_multi_index(
        (homes, fixed.astype(int), facing, *boxes.T.astype(int)), (len(clusters), 2, 6, 31, 31, 31)
    )
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    count = len(first)
    weights = np.where(areas > 0, areas, 1e-6 * width[:, 0] ** (cloud.dimension - 1))[:, None]
    sums = group_sums(labels, weights * np.c_[np.ones(len(areas)), centroids, normals], count)
    middles = sums[:, 1:4] / sums[:, :1]
    extents = np.zeros(count)
    np.maximum.at(extents, labels, np.linalg.norm(centroids - middles[labels], axis=1) + radii)

    widest = np.zeros(len(clusters))
    np.maximum.at(widest, clusters.labels, slices.spacings)
    reach = HORIZON * widest + clusters.radii
    housed = sparse.csr_array(
        (np.ones(count, bool), (homes[first], np.arange(count))), (len(clusters), count)
    )
    # Facets lie outside the ball that holds a cluster's members, by up to half a cell.
    near = (clusters.within(reach + 0.5 * widest) @ housed).tocoo()
    apart = np.linalg.norm(clusters.centres[near.row] - middles[near.col], axis=1)
    close = apart < reach[near.row] + extents[near.col]
    by_kind = [
        sparse.csr_array((near.data[kept], (near.row[kept], near.col[kept])), near.shape)
        for kept in (close & ~fixed[first][near.col], close & fixed[first][near.col])
    ]
    return Patches(
        np.c_[centroids, normals, radii], weights[:, 0], *grouped(labels, count), middles,
        sums[:, 4:] / sums[:, :1], sums[:, 0], extents, fixed[first],
        clusters.spacings[homes[first]], ranks[first] == comm.rank, *by_kind,
    )  # fmt: skip


def view_walls(cloud: PointCloud, slices: Slices, patches: Patches) -> WallView:
    """Measure the walls from every owned unknown."""
    n, clusters = len(cloud.points), slices.clusters
    view = WallView(
        np.full((n, 2), -1, np.int32),
        np.zeros((n, 2, 3), np.float32),
        np.full((n, 2), HORIZON, np.float32),
        np.zeros((n, 2, len(MOMENT_RADII), 7), np.float32),
    )
    table = np.c_[patches.centroids, patches.normals, patches.areas, patches.radii]
    for kind, near in enumerate((patches.free_near, patches.fixed_near)):
        _look(
            cloud.points, slices.spacings, cloud.dimension, clusters.starts, clusters.members,
            near.indptr, near.indices, table, patches.starts, patches.members, patches.discs,
            kind, view.nearest, view.offsets, view.distances, view.moments,
        )  # fmt: skip
    return view


@kernel
def _look(
    points: np.ndarray,
    spacings: np.ndarray,
    dimension: int,
    cluster_starts: np.ndarray,
    cluster_members: np.ndarray,
    near_starts: np.ndarray,
    near: np.ndarray,
    table: np.ndarray,
    patch_starts: np.ndarray,
    patch_members: np.ndarray,
    discs: np.ndarray,
    kind: int,
    nearest: np.ndarray,
    offsets: np.ndarray,
    distances: np.ndarray,
    moments: np.ndarray,
) -> None:
    for cluster in range(len(cluster_starts) - 1):
        seen = near[near_starts[cluster] : near_starts[cluster + 1]]
        if len(seen) == 0:
            continue
        local, gaps = np.empty((8, len(seen))), np.empty(len(seen))
        for p in range(len(seen)):
            for column in range(8):
                local[column, p] = table[seen[p], column]
        for i in cluster_members[cluster_starts[cluster] : cluster_starts[cluster + 1]]:
            px, py, pz, unit = points[i, 0], points[i, 1], points[i, 2], spacings[i]
            for scale, radius in enumerate(MOMENT_RADII):
                inverse = 1 / (radius * unit)
                mass = mx = my = mz = nx = ny = nz = 0.0
                for p in range(len(seen)):
                    x, y, z = local[0, p] - px, local[1, p] - py, local[2, p] - pz
                    w = local[6, p] * max(1 - (x * x + y * y + z * z) * inverse**2, 0.0) ** 3
                    mass, mx, my, mz = mass + w, mx + w * x, my + w * y, mz + w * z
                    nx, ny, nz = nx + w * local[3, p], ny + w * local[4, p], nz + w * local[5, p]
                norm = inverse ** (dimension - 1)
                sums = (mass, 4 * inverse * mx, 4 * inverse * my, 4 * inverse * mz, nx, ny, nz)
                for column in range(7):
                    moments[i, kind, scale, column] = norm * sums[column]

            # Only a patch that may be nearer than the far side of every other needs a close look.
            bound = HORIZON * unit
            for p in range(len(seen)):
                x, y, z = local[0, p] - px, local[1, p] - py, local[2, p] - pz
                gaps[p] = np.sqrt(x * x + y * y + z * z) - local[7, p]
            closest = np.argmin(gaps)
            for turn in range(-1, len(seen)):
                p = closest if turn < 0 else turn
                if gaps[p] >= bound or turn == closest:
                    continue
                for facet in patch_members[patch_starts[seen[p]] : patch_starts[seen[p] + 1]]:
                    x, y, z = _to_disc(points, i, discs, facet)
                    if x * x + y * y + z * z < bound * bound:
                        bound = np.sqrt(x * x + y * y + z * z)
                        nearest[i, kind], distances[i, kind] = facet, bound / unit
                        offsets[i, kind, 0] = x / unit
                        offsets[i, kind, 1] = y / unit
                        offsets[i, kind, 2] = z / unit


@kernel
def _to_disc(points: np.ndarray, i: int, discs: np.ndarray, f: int) -> tuple[float, float, float]:
    """The vector from point i to the nearest point of disc f."""
    x, y, z = discs[f, 0] - points[i, 0], discs[f, 1] - points[i, 1], discs[f, 2] - points[i, 2]
    height = x * discs[f, 3] + y * discs[f, 4] + z * discs[f, 5]
    hx, hy, hz = height * discs[f, 3], height * discs[f, 4], height * discs[f, 5]
    along = np.sqrt((x - hx) ** 2 + (y - hy) ** 2 + (z - hz) ** 2)
    beyond = 1 - discs[f, 6] / along if along > discs[f, 6] else 0.0
    return hx + beyond * (x - hx), hy + beyond * (y - hy), hz + beyond * (z - hz)
