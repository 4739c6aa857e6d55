"""What a benchmark solves: one operator, and many sources."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from npsolver_fenics.fv import Dirichlet, PoissonProblem, boundary_geometry

BUILT_IN = {"square": 120_000, "cube": 107_000}
BATCH = 64
_SIDE = 2 * np.pi


@dataclass(frozen=True)
class Workload:
    """A problem, its DG0 source, and (BATCH, n) values that the source takes in turn.

    `coarser` gives the same problem on other meshes, coarsest first.
    """

    problem: PoissonProblem
    source: fem.Function
    sources: np.ndarray
    coarser: Callable[[], Iterable[PoissonProblem]] = tuple


def built_in(name: str, cells: int | None = None, *, sources: int = BATCH) -> Workload:
    """The paper's square without its corners, or its cube with a hole, on about `cells` cells.

    The square has u = 0 on five of its twelve sides, the cube on the hole. Sources are the paper's
    random Fourier series. Collective.
    """
    if name not in BUILT_IN:
        raise ValueError(f"the built-in cases are {', '.join(BUILT_IN)}, not {name!r}")
    cells = BUILT_IN[name] if cells is None else cells
    if cells < 1000:
        raise ValueError(f"a built-in case needs at least 1,000 cells, not {cells}")
    # The square's cuts lie on twelfths of its side, so that coarser grids keep its shape.
    across = (
        12 * round((cells / 0.77) ** 0.5 / 12)
        if name == "square"
        else round((cells / 0.967) ** (1 / 3))
    )
    problem, source = _on_grid(name, across)
    dimension = problem.system.mesh.topology.dim
    boxes = (problem.system.centroids[:, :dimension] * (across / _SIDE)).astype(int)
    waves = np.exp(1j * np.outer(np.arange(-5, 5), (np.arange(across) + 0.5) * _SIDE / across))
    rng, rows = np.random.default_rng(6), np.empty((sources, len(boxes)))
    for row in rows:
        series = rng.normal(size=(*[10] * dimension, 2)) @ [1, 1j]
        for _ in range(dimension):
            series = np.tensordot(series, waves, (0, 0))
        row[:] = ((series.real - series.real.mean()) / np.abs(series.real).max())[tuple(boxes.T)]

    def coarser() -> Iterable[PoissonProblem]:
        step = 12 if name == "square" else 2
        sizes = {step * round(across / factor / step) for factor in (6, 4, 3, 2, 1.5, 1.25)}
        return (_on_grid(name, size)[0] for size in sorted(sizes) if 8 < size < across)

    return Workload(problem, source, rows, coarser)


def varied(problem: PoissonProblem, coarser: Iterable[PoissonProblem] = ()) -> Workload:
    """A user's problem, with its source modulated by random waves. Collective."""
    system = problem.system
    k, c, source = (fem.Function(problem.u.function_space) for _ in range(3))
    for function, values in (
        (k, system.coefficient),
        (c, system.reaction),
        (source, system.source),
    ):
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
    twin = PoissonProblem(system.mesh, source, bcs=problem.bcs, coefficient=k, reaction=c)

    x, comm = system.centroids, system.comm
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    size = comm.allreduce(float((x - low).max(initial=0)), MPI.MAX) or 1.0
    # Without a source of its own, the problem gets one as strong as its boundary data.
    strength = system.source
    if not comm.allreduce(strength.any(), MPI.LOR):
        swing = np.ptp(np.concatenate(comm.allgather(system.boundary.values))) or 1.0
        strength = system.coefficient * swing / size**2
    rng, sources = np.random.default_rng(6), np.empty((BATCH, len(x)))
    for row in sources:
        waves = np.sin((x - low) @ rng.normal(0, 6 / size, (3, 4)) + rng.uniform(0, 7, 4))
        row[:] = system.source + system.remove_means(0.5 * strength * waves.sum(axis=1))
    return Workload(twin, source, sources, lambda: coarser)


def _on_grid(name: str, across: int) -> tuple[PoissonProblem, fem.Function]:
    dimension, kinds = (2 if name == "square" else 3), dolfinx.mesh.CellType
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    kind = kinds.quadrilateral if dimension == 2 else kinds.hexahedron
    box = create(
        MPI.COMM_WORLD, [np.zeros(dimension), np.full(dimension, _SIDE)], [across] * dimension, kind
    )
    index_map = box.topology.index_map(dimension)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(box, dimension, cells).T * (12 / _SIDE)
    if dimension == 2:
        cut = (x < 3) & (y < 4) | (x > 10) & (y < 3) | (x < 2) & (y > 9) | (x > 9) & (y > 9)
    else:
        cut = np.hypot(x - 5.1, y - 6.7) < 1.23
    mesh = dolfinx.mesh.create_submesh(box, dimension, cells[~cut])[0]

    def held(points: np.ndarray) -> np.ndarray:
        x, y, _ = np.round(points * (12 / _SIDE), 9)
        if dimension == 3:
            return np.hypot(x - 5.1, y - 6.7) < 3.5
        return (x == 0) | (y == 12) | (x == 10) | (x == 3) | ((y == 9) & (x >= 9))

    walls = boundary_geometry(mesh)
    sideways = np.abs(walls.normals[:, 2]) < 0.5
    source = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    condition = Dirichlet(walls.facets[held(walls.centroids.T) & sideways], 0.0)
    return PoissonProblem(mesh, source, bcs=[condition]), source
