"""The network's inputs. Lengths are in local spacings of the centres, so that one network
serves every size of domain, mesh and basis. Shipped weights depend on every number here.
"""

import numpy as np
import torch

from npsolver_fenics._support.threads import in_shares
from npsolver_fenics.basis.boundary import HORIZON, BoundaryView, Patches
from npsolver_fenics.basis.partition_of_unity import PartitionOfUnity
from npsolver_fenics.kernels.jit import kernel
from npsolver_fenics.nn.galerkin import SCALARS, VECTORS, GalerkinInputs

# A finer mesh is described as if it had this many unknowns in an aggregate, where training ends.
_FINEST = 150


def features_of(
    partition: PartitionOfUnity, patches: Patches, view: BoundaryView, dimension: int
) -> GalerkinInputs:
    """Features of this rank's unknowns and boundary patches."""
    counts = np.minimum(partition.aggregates.counts, _FINEST)
    cell_sizes = partition.weights @ (counts ** (-1 / dimension)).astype(np.float32)
    n = len(cell_sizes)
    scalars, vectors = np.zeros((n, SCALARS), np.float32), np.empty((VECTORS, 3, n), np.float32)

    def describe(share: slice) -> None:
        _point_features(
            share.start, share.stop, view.nearest, view.offsets, view.distances, view.moments,
            patches.discs, partition.drift, partition.remedy, partition.spread, cell_sizes,
            scalars, vectors,
        )  # fmt: skip

    in_shares(describe, n)
    flatness = np.linalg.norm(patches.normals, axis=1)
    tokens = np.c_[patches.fixed, ~patches.fixed, flatness, patches.radii / patches.spacings]
    return GalerkinInputs(
        torch.from_numpy(scalars),
        torch.from_numpy(vectors).permute(2, 0, 1),
        torch.from_numpy(tokens[patches.owned]).float(),
    )


@kernel
def _point_features(
    first: int, last: int,
    nearest: np.ndarray, offsets: np.ndarray, distances: np.ndarray, moments: np.ndarray,
    discs: np.ndarray, drift: np.ndarray, remedy: np.ndarray, spread: np.ndarray,
    cell_sizes: np.ndarray, scalars: np.ndarray, vectors: np.ndarray,
) -> None:  # fmt: skip
    v = np.empty((VECTORS, 3), np.float32)
    for i in range(np.uint64(first), np.uint64(last)):
        cell = cell_sizes[i]
        for kind in range(2):
            d, facet = distances[i, kind], nearest[i, kind]
            closeness = (1 - d / HORIZON) ** 2
            if facet >= 0:
                scalars[i, 4 * kind] = closeness
                scalars[i, 4 * kind + 1] = closeness * np.exp(-2 * d)
                scalars[i, 4 * kind + 2] = closeness * cell / (cell + d)
                scalars[i, 4 * kind + 3] = 0.4 * np.log((HORIZON + 0.2 * cell) / (d + 0.2 * cell))
            for axis in range(3):
                # On the facet itself the offset vanishes, and the normal gives the direction.
                normal = discs[facet, 3 + axis] if facet >= 0 else 0.0
                v[kind, axis] = closeness * (offsets[i, kind, axis] + 1e-3 * normal) / (d + 1e-3)
                for scale in range(2):
                    v[4 + 4 * kind + 2 * scale, axis] = moments[i, kind, scale, 1 + axis]
                    v[5 + 4 * kind + 2 * scale, axis] = moments[i, kind, scale, 4 + axis]
            for scale in range(2):
                scalars[i, 8 + 2 * kind + scale] = moments[i, kind, scale, 0]
        for axis in range(3):
            v[2, axis], v[3, axis] = 2 * drift[i, axis], remedy[i, axis]
        free, fixed = distances[i, 0], distances[i, 1]
        scalars[i, 12] = scalars[i, 4] * (free - fixed) / (free + fixed + 0.1 * cell)
        scalars[i, 13] = 3 * (spread[i] - 0.9)
        scalars[i, 14] = 3 * cell

        column = 15
        for a in range(VECTORS):
            for axis in range(3):
                vectors[a, axis, i] = v[a, axis]
            # Each vector's product with itself, both directions to the boundary and the remedy.
            for b in (0, 1, 3):
                if b < a or (b == 3 and a == 2):
                    scalars[i, column] = v[a, 0] * v[b, 0] + v[a, 1] * v[b, 1] + v[a, 2] * v[b, 2]
                    column += 1
            scalars[i, column] = v[a, 0] ** 2 + v[a, 1] ** 2 + v[a, 2] ** 2
            column += 1
