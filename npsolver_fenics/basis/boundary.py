"""How each unknown sees the boundary near it: the nearest facets, and moments of the rest."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from npsolver_fenics._support.threads import in_shares
from npsolver_fenics.basis.aggregates import Aggregates
from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.basis.partition_of_unity import PartitionOfUnity
from npsolver_fenics.kernels.jit import (
    distance,
    group_sums,
    grouped,
    grown,
    inlined,
    kernel,
    unsigned,
)

# Lengths here are in local spacings of the centres. Facets beyond the horizon are not seen.
HORIZON = 2.5
MOMENT_RADII = (1.2, HORIZON)
_PATCH_WIDTH = {2: 0.25, 3: 0.5}


@dataclass(frozen=True)
class Patches:
    """Small runs of like facets, which stand for them at a distance. A rank has those in sight.

    Attributes:
        discs: (facets, 7) centroid, normal and radius of each facet.
        facet_areas: (facets,).
        starts, members: The facets of patch p are members[starts[p]:starts[p + 1]].
        centroids: (patches, 3).
        normals: (patches, 3) mean normals.
        areas, radii, fixed: (patches,).
        spacings: (patches,) the spacing of the centres near each.
        owned: (patches,) whether the patch is on this rank.
        free_near, fixed_near: CSR starts and lists of those that each aggregate's members may see.
        numbers, total: (facets,) each facet's number among those of all ranks, and their count.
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
    free_near: tuple[np.ndarray, np.ndarray]
    fixed_near: tuple[np.ndarray, np.ndarray]
    numbers: np.ndarray
    total: int


@dataclass(frozen=True)
class BoundaryView:
    """The second axis is the kind of facet: 0 for free (Neumann, Robin), 1 for fixed (Dirichlet).

    Attributes:
        nearest: (n, 2) the nearest facet, or -1 if none is inside the horizon.
        offsets: (n, 2, 3) from the unknown to the nearest point of that facet.
        distances: (n, 2), at most the horizon.
        moments: (n, 2, radii, 7) the integrals of 1, the offset and the normal over the facets,
            under a bump of each radius.
    """

    nearest: np.ndarray
    offsets: np.ndarray
    distances: np.ndarray
    moments: np.ndarray


def find_patches(geometry: Geometry, partition: PartitionOfUnity, comm: MPI.Intracomm) -> Patches:
    """Group the facets by aggregate, kind, direction and position. Collective."""
    aggregates, facets = partition.aggregates, geometry.facets
    widest = np.zeros(len(aggregates))
    np.maximum.at(widest, aggregates.labels, partition.spacings)
    reach = HORIZON * widest + aggregates.radii
    # Facets lie outside the ball that holds an aggregate's members, by up to half a cell.
    within = aggregates.within(reach + 0.5 * widest)
    homes, counts = aggregates.labels[facets.rows], comm.allgather(len(facets.rows))
    numbers = sum(counts[: comm.rank]) + np.arange(len(homes))
    numbers, homes, centroids, normals, areas, fixed = _in_sight(
        comm,
        aggregates,
        within,
        numbers,
        homes,
        facets.centroids,
        facets.normals,
        facets.areas,
        facets.fixed,
    )
    # A disc stands for a facet: exactly in 2D, and a little too large in 3D to leave no gaps.
    radii = areas / 2 if geometry.dimension == 2 else 0.7 * np.sqrt(areas)

    width = _PATCH_WIDTH[geometry.dimension] * aggregates.spacings[homes, None]
    boxes = np.clip(np.round((centroids - aggregates.centres[homes]) / width), -15, 15) + 15
    facing = 2 * np.abs(normals).argmax(axis=1) + (normals.max(axis=1) < -normals.min(axis=1))
    keys = np.ravel_multi_index(
        (homes, fixed.astype(int), facing, *boxes.T.astype(int)),
        (len(aggregates), 2, 6, 31, 31, 31),
    )
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    count = len(first)
    weights = np.where(areas > 0, areas, 1e-6 * width[:, 0] ** (geometry.dimension - 1))[:, None]
    sums = group_sums(labels, weights * np.c_[np.ones(len(areas)), centroids, normals], count)
    middles = sums[:, 1:4] / sums[:, :1]
    extents = np.zeros(count)
    np.maximum.at(extents, labels, np.linalg.norm(centroids - middles[labels], axis=1) + radii)

    around, mine = unsigned(within), range(len(aggregates))[aggregates.mine]
    by_kind = []
    for kind in (False, True):
        chosen = np.flatnonzero(fixed[first] == kind)
        housed = np.searchsorted(homes[first][chosen], np.arange(len(aggregates) + 1))
        by_kind.append(_near(*around, housed, chosen, aggregates.centres, reach, middles, extents))
    return Patches(
        np.c_[centroids, normals, radii], weights[:, 0], *grouped(labels, count), middles,
        sums[:, 4:] / sums[:, :1], sums[:, 0], extents, fixed[first],
        aggregates.spacings[homes[first]], np.isin(homes[first], mine),
        by_kind[0], by_kind[1], numbers, sum(counts),
    )  # fmt: skip


def _in_sight(
    comm: MPI.Intracomm, aggregates: Aggregates, within: sparse.csr_array, *facets: np.ndarray
) -> list[np.ndarray]:
    """All ranks' facets whose aggregate, the second array, is `within` reach of this rank's."""
    if comm.size == 1:
        return list(facets)
    wanted, ends = np.unique(within[aggregates.mine].indices), comm.allgather(aggregates.mine.stop)
    requests = comm.alltoall(np.split(wanted, np.searchsorted(wanted, ends[:-1])))
    chosen = [np.isin(facets[1], request) for request in requests]
    return [np.concatenate(comm.alltoall([values[each] for each in chosen])) for values in facets]


def view_boundary(
    geometry: Geometry, partition: PartitionOfUnity, patches: Patches
) -> BoundaryView:
    """Measure the boundary from every owned unknown."""
    n, aggregates = len(geometry.points), partition.aggregates
    view = BoundaryView(
        np.full((n, 2), -1, np.int32),
        np.zeros((n, 2, 3), np.float32),
        np.full((n, 2), HORIZON, np.float32),
        np.zeros((n, 2, len(MOMENT_RADII), 7), np.float32),
    )
    table = np.c_[patches.centroids, patches.normals, patches.areas, patches.radii, _slabs(patches)]

    def look(share: slice) -> None:
        part = slice(share.start, share.stop + 1)
        for kind, (near_starts, near) in enumerate((patches.free_near, patches.fixed_near)):
            _look(
                geometry.points, partition.spacings, geometry.dimension,
                aggregates.starts[part], aggregates.members,
                near_starts[part], near, table, patches.starts, patches.members, patches.discs,
                kind, view.nearest, view.offsets, view.distances, view.moments,
            )  # fmt: skip

    in_shares(look, len(aggregates), 128)
    return view


def _slabs(patches: Patches) -> np.ndarray:
    """(patches, 4) the unit normal of each, and how far its discs stray from its plane."""
    axes = patches.normals / np.maximum(np.linalg.norm(patches.normals, axis=1), 1e-30)[:, None]
    homes, discs = (
        np.arange(len(axes)).repeat(np.diff(patches.starts)),
        patches.discs[patches.members],
    )
    heights = np.abs(((discs[:, :3] - patches.centroids[homes]) * axes[homes]).sum(axis=1))
    heights += discs[:, 6] * np.linalg.norm(np.cross(discs[:, 3:6], axes[homes]), axis=1)
    return np.c_[axes, np.maximum.reduceat(heights, patches.starts[:-1])]


@kernel
def _near(
    starts: np.ndarray,
    around: np.ndarray,
    housed: np.ndarray,
    patches: np.ndarray,
    centres: np.ndarray,
    reach: np.ndarray,
    middles: np.ndarray,
    extents: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Of the patches housed in the aggregates around each centre, those within its reach."""
    offsets, found = np.zeros(len(starts), np.int64), np.empty(64, np.int32)
    for aggregate in range(len(centres)):
        end = offsets[aggregate]
        found = grown(found, end + len(patches))
        for other in around[starts[aggregate] : starts[aggregate + 1]]:
            for patch in patches[housed[other] : housed[other + 1]]:
                if distance(centres, aggregate, middles, patch) < reach[aggregate] + extents[patch]:
                    found[end] = patch
                    end += 1
        offsets[aggregate + 1] = end
    return offsets, found[: offsets[-1]]


@kernel
def _look(
    points: np.ndarray,
    spacings: np.ndarray,
    dimension: int,
    aggregate_starts: np.ndarray,
    aggregate_members: np.ndarray,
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
    for aggregate in range(len(aggregate_starts) - 1):
        seen = near[near_starts[aggregate] : near_starts[aggregate + 1]]
        members = aggregate_members[aggregate_starts[aggregate] : aggregate_starts[aggregate + 1]]
        if len(seen) == 0 or len(members) == 0:
            continue
        # About a nearby origin and in its units, float32 is enough, at twice the speed. Patches
        # of no area, far away, fill the lists to a length that vectorises without remainder.
        origin, length, size = points[members[0]], spacings[members[0]], -(-len(seen) // 32) * 32
        local, gaps = np.zeros((8, size), np.float32), np.empty(size, np.float32)
        local[0] = 1e6
        for p, patch in enumerate(seen):
            for axis in range(3):
                local[axis, p] = (table[patch, axis] - origin[axis]) / length
                local[3 + axis, p] = table[patch, 3 + axis]
            local[6, p] = table[patch, 6] / length ** (dimension - 1)
            local[7, p] = table[patch, 7] / length
        for i in members:
            unit = spacings[i]
            px = np.float32((points[i, 0] - origin[0]) / length)
            py = np.float32((points[i, 1] - origin[1]) / length)
            pz = np.float32((points[i, 2] - origin[2]) / length)
            for scale, radius in enumerate(MOMENT_RADII):
                inverse = np.float32(length / (radius * unit))
                mass = mx = my = mz = nx = ny = nz = nil = np.float32(0)
                for p in range(size):
                    x, y, z = local[0, p] - px, local[1, p] - py, local[2, p] - pz
                    room = np.float32(1) - (x * x + y * y + z * z) * inverse * inverse
                    w = local[6, p] * room * room * room if room > nil else nil
                    mass, mx, my, mz = mass + w, mx + w * x, my + w * y, mz + w * z
                    nx, ny, nz = nx + w * local[3, p], ny + w * local[4, p], nz + w * local[5, p]
                norm, lever = inverse ** (dimension - 1), np.float32(4) * inverse
                sums = (mass, lever * mx, lever * my, lever * mz, nx, ny, nz)
                for column in range(7):
                    moments[i, kind, scale, column] = norm * sums[column]

            # Only a patch that may be nearer than the best facet so far needs a close look.
            for p in range(size):
                x, y, z = local[0, p] - px, local[1, p] - py, local[2, p] - pz
                gaps[p] = np.sqrt(x * x + y * y + z * z) - local[7, p]
            bound, closest, least = HORIZON * unit, 0, gaps[0]
            for p in range(len(seen)):
                if gaps[p] < least:
                    closest, least = p, gaps[p]
            for turn in range(-1, len(seen) if least * length < bound else -1):
                p = closest if turn < 0 else turn
                if gaps[p] * length >= bound or turn == closest:
                    continue
                if _squared_gap(points, i, table, seen[p]) > (bound + 1e-6 * unit) ** 2:
                    continue
                for member in range(patch_starts[seen[p]], patch_starts[seen[p] + 1]):
                    facet = patch_members[member]
                    x, y, z = _to_disc(points, i, discs, facet)
                    if x * x + y * y + z * z < bound * bound:
                        bound = np.sqrt(x * x + y * y + z * z)
                        nearest[i, kind], distances[i, kind] = facet, bound / unit
                        offsets[i, kind, 0] = x / unit
                        offsets[i, kind, 1] = y / unit
                        offsets[i, kind, 2] = z / unit


@inlined
def _squared_gap(points: np.ndarray, i: int, table: np.ndarray, p: int) -> float:
    """The squared distance from point i to the flat cylinder that holds patch p."""
    x, y, z = table[p, 0] - points[i, 0], table[p, 1] - points[i, 1], table[p, 2] - points[i, 2]
    height = abs(x * table[p, 8] + y * table[p, 9] + z * table[p, 10])
    along = np.sqrt(max(x * x + y * y + z * z - height * height, 0.0))
    return max(height - table[p, 11], 0.0) ** 2 + max(along - table[p, 7], 0.0) ** 2


@inlined
def _to_disc(points: np.ndarray, i: int, discs: np.ndarray, f: int) -> tuple[float, float, float]:
    """The vector from point i to the nearest point of disc f."""
    x, y, z = discs[f, 0] - points[i, 0], discs[f, 1] - points[i, 1], discs[f, 2] - points[i, 2]
    height = x * discs[f, 3] + y * discs[f, 4] + z * discs[f, 5]
    hx, hy, hz = height * discs[f, 3], height * discs[f, 4], height * discs[f, 5]
    along = np.sqrt((x - hx) ** 2 + (y - hy) ** 2 + (z - hz) ** 2)
    beyond = 1 - discs[f, 6] / along if along > discs[f, 6] else 0.0
    return hx + beyond * (x - hx), hy + beyond * (y - hy), hz + beyond * (z - hz)
