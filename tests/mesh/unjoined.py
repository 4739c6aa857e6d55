"""Meshes whose parts touch or overlap, and honest ones that only look so, as (points, cells)."""

from itertools import permutations, product

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from npsolver_fenics.mesh._tagged import cell_partitioner

SHAPES = {
    2: "interval",
    3: "triangle",
    4: "tetrahedron",
    -4: "quadrilateral",
    -8: "hexahedron",
}


def box(low, high, n, simplices=True):
    """A box of n cells along each axis. The third item is the cells' shape."""
    dim, n = len(low), np.broadcast_to(n, len(low))
    axes = [np.linspace(*ends, count + 1) for *ends, count in zip(low, high, n, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape(n + 1)
    steps = np.array(numbers.strides) // numbers.itemsize
    if simplices:
        offsets = [np.cumsum([0, *order]) for order in permutations(steps)]
    else:
        offsets = [[steps @ bits[::-1] for bits in product((0, 1), repeat=dim)]]
    cells = np.vstack([numbers[dim * (slice(-1),)].reshape(-1, 1) + row for row in offsets])
    return points, cells, SHAPES[cells.shape[1] * (1 if simplices else -1)]


def together(*parts, merge=None):
    """The parts in one mesh. Coincident nodes become one where `merge(x)` holds."""
    starts = np.cumsum([0, *(len(part[0]) for part in parts)])
    points = np.vstack([part[0] for part in parts])
    cells = np.vstack([part[1] + start for part, start in zip(parts, starts, strict=False)])
    if merge is not None:
        keys = np.column_stack([points.round(9), np.arange(len(points)) * ~merge(points.T)])
        _, first, number = np.unique(keys + 0.0, axis=0, return_index=True, return_inverse=True)
        points, cells = points[first], number.ravel()[cells]
    return points, cells, parts[0][2]


def mapped(part, function):
    return np.column_stack(function(*part[0].T)), *part[1:]


def polar(r, angle):
    return r * np.cos(angle), r * np.sin(angle)


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


def halves(dim, left, right, gap=0.0, simplices=True, merge=None):
    """The unit square or cube, cut at x = 0.5 and meshed with two sizes."""
    low, high = [0] * (dim - 1), [1] * (dim - 1)
    return together(
        box([0, *low], [0.5, *high], left, simplices),
        box([0.5 + gap, *low], [1, *high], right, simplices),
        merge=merge,
    )


def rings(inner, outer, gap=0.0, merge=None):
    """Two quarter rings that meet at r = 2, with so many cells along the arc."""
    parts = box([1, 0], [2, np.pi / 2], [2, inner]), box([2 + gap, 0], [3, np.pi / 2], [2, outer])
    return together(*(mapped(part, polar) for part in parts), merge=merge)


def one_cell_refined():
    """The middle cell of 3 by 3 is cut in four, and its neighbours are not."""
    points, cells, shape = box([0, 0], [3, 3], 3, simplices=False)
    frame = points, np.delete(cells, 4, axis=0), shape
    return together(frame, box([1, 1], [2, 2], 2, simplices=False), merge=everywhere)


def crossed_bars(lift, simplices=True):
    """Two bars 0.02 thick, which cross far from the centres and corners of their facets."""
    return together(
        box([0, 0, 0], [2, 0.02, 0.02], 1, simplices),
        box([0.43, -0.3, lift], [0.45, 1.7, lift + 0.02], 1, simplices),
    )


def jittered(part, size):
    return part[0] + size * np.random.default_rng(0).normal(size=part[0].shape), *part[1:]


SQUARE, CUBE = box([0, 0], [1, 1], 4), box([0, 0, 0], [1, 1, 1], 2)
RING = mapped(box([1, 0], [2, 2 * np.pi], [2, 12]), polar)
SEAM = r"from \(0.5, 0\) to \(0.5, 1\)"
FAULTS = {
    "hanging": (halves(2, 2, 4), f"hanging nodes.*on 6 boundary facets {SEAM}"),
    "hanging, merged": (halves(2, 2, 4, merge=everywhere), f"hanging nodes.*{SEAM}"),
    "three to one": (halves(2, 1, 3, merge=everywhere), f"hanging nodes.*{SEAM}"),
    "not nested": (halves(2, 3, 7), f"hanging nodes.*{SEAM}"),
    "hanging in one piece": (one_cell_refined(), r"hanging nodes.*from \(1, 1\) to \(2, 2\)"),
    "hanging tetrahedra": (halves(3, 2, 3), r"hanging.*from \(0.5, 0, 0\) to \(0.5, 1, 1\)"),
    "hanging hexahedra": (halves(3, 1, 2, simplices=False, merge=everywhere), "hanging"),
    "other diagonals": (
        together(CUBE, mapped(CUBE, lambda x, y, z: (x + 1, 1 - y, z)), merge=everywhere),
        "hanging",
    ),
    "unmerged": (halves(2, 4, 4), f"coincide at 5 places.*{SEAM}"),
    "unmerged but for the ends": (halves(2, 4, 4, merge=lambda x: x[1] % 1 == 0), "coincide"),
    "unmerged and rounded": (jittered(halves(2, 4, 4), 3e-8), "coincide"),
    "unmerged hexahedra": (halves(3, 2, 2, simplices=False), "coincide at 9 places"),
    "unmerged intervals": (together(box([0], [1], 3), box([1], [2], 2)), r"coincide.*at \(1\)"),
    "ring left open": (RING, r"coincide at 3 places.*from \(1, 0\) to \(2, 0\)"),
    "curved": (rings(5, 7), "without being joined"),
    "curved, met at nodes": (rings(4, 8), "hanging"),
    "curved, merged": (rings(4, 8, merge=everywhere), "hanging"),
    "chip on a board": (
        together(CUBE, box([0.1, 0.3, 1], [0.11, 0.31, 1.01], 1)),
        r"hanging.*from \(0.1, 0.3, 1\) to \(0.11, 0.31, 1\)",
    ),
    "offset": (together(box([0, 0], [1, 1], 1), box([1, 0.8], [2, 1.8], 1)), "hanging"),
    "far away and small": (
        mapped(halves(2, 2, 3), lambda x, y: (5e5 + x + 0.3 * y, 6.1e6 + y)),
        r"hanging.*from \(500000.5, 6100000\)",
    ),
    "tiny": (mapped(halves(2, 2, 3), lambda x, y: (1e-9 * x, 1e-9 * y)), r"hanging.*5e-10"),
    "folded sheet": (
        mapped(halves(2, 2, 3), lambda x, y: (np.minimum(x, 0.5), y, np.maximum(x, 0.5))),
        "hanging",
    ),
    "patch on top": (
        together(SQUARE, box([0.3, 0.4], [0.35, 0.45], 2)),
        r"overlap.*from \(0.3, 0.4\) to \(0.35, 0.45\)",
    ),
    "flush overlap": (together(SQUARE, box([0.5, 0], [1.5, 1], 4)), "overlap"),
    "shallow overlap": (halves(2, 4, 4, gap=-0.005), "overlap"),
    "corner in a part": (together(SQUARE, box([0.9, 0.9], [2, 2], 1)), "overlap"),
    "the same part twice": (together(CUBE, CUBE), "overlap"),
    "box in a box": (together(CUBE, box([0.2, 0.2, 0.2], [0.3, 0.3, 0.3], 1)), "overlap"),
    "crossed strips": (
        together(box([0, 0], [2, 0.01], 1), box([0.63, -0.7], [0.64, 1.3], 1)),
        "overlap",
    ),
    "crossed bars": (crossed_bars(0.0), "overlap"),
    "bar laid across a bar": (crossed_bars(0.02), "hanging"),
    "crossed bars of hexahedra": (crossed_bars(0.005, simplices=False), "overlap"),
    "spiral": (mapped(box([1, 0], [2, 7], [2, 14]), polar), "overlap"),
}
HONEST = {
    "merged": halves(2, 4, 4, merge=everywhere),
    "apart": together(SQUARE, box([2, 0], [3, 1], 3)),
    "narrow gap": halves(2, 2, 5, gap=1e-6),
    "narrow gap in 3D": halves(3, 1, 2, gap=1e-6),
    "narrow gap between single cells": halves(2, 1, 1, gap=1e-3, simplices=False),
    "narrow curved gap": rings(8, 8, gap=1e-5),
    "slit": halves(2, 4, 4, merge=lambda x: x[1] > 0.4),
    "inner slit": halves(2, 8, 8, merge=lambda x: abs(x[1] - 0.5) > 0.2),
    "slit in 3D": halves(3, 3, 3, merge=lambda x: x[2] > 0.5),
    "slit in hexahedra": halves(3, 3, 3, simplices=False, merge=lambda x: x[2] > 0.5),
    "corner to corner": together(SQUARE, box([1, 1], [2, 2], 3)),
    "corner on a side": together(
        box([0, 0], [1, 1], 1), mapped(SQUARE, lambda x, y: (1 + x + y, 0.5 + x - y))
    ),
    "edge on a face": together(
        box([0, 0, 0], [1, 1, 1], 1, False),
        mapped(box([0, 0, 0], [1, 1, 1], 2, False), lambda x, y, z: (1 + x + y, 0.5 + x - y, z)),
    ),
    "edge to edge": together(CUBE, box([1, 1, 0], [2, 2, 1], 2), merge=everywhere),
    "bar above a bar": crossed_bars(0.02001),
    "part in a hole": together(together(RING, merge=everywhere), box([-0.5, -0.5], [0.5, 0.5], 2)),
    "parallel sheets": together(
        *(mapped(SQUARE, lambda x, y, z=z: (x, y, z + x)) for z in (0, 1e-5))
    ),
    "foil": box([0, 0, 0], [1, 1, 1e-9], [3, 3, 2]),
    "slivers": mapped(box([0, 0], [1, 1], [2, 30]), lambda x, y: (x + 40 * y, x + 40.01 * y)),
    "warped hexahedra": jittered(box([0, 0, 0], [1, 1, 1], 3, simplices=False), 0.04),
    "warped sheet": jittered(mapped(box([0, 0], [1, 1], 4, False), lambda x, y: (x, y, x)), 0.02),
    "one triangle": (np.eye(3)[:, :2], np.array([[0, 1, 2]]), "triangle"),
    "intervals": box([0], [1], 4),
}


def build(points, cells, shape, comm=MPI.COMM_SELF, ghosts=dolfinx.mesh.GhostMode.none):
    """A DOLFINx mesh, made as a user would."""
    element = basix.ufl.element("Lagrange", shape, 1, shape=points.shape[1:])
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = cell_partitioner(ghosts) if comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, cells[mine], element, points[mine], partitioner)
