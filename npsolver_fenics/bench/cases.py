"""What a benchmark solves: one operator, and many sources."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics.adapters import Problem, discretise
from npsolver_fenics.bench.assembled import assign, require_cell_centred, without_means
from npsolver_fenics.bench.meshes import NODES
from npsolver_fenics.bench.parts import PARTS, UNKNOWNS, Part
from npsolver_fenics.bench.settings import Operator
from npsolver_fenics.bench.tuning import converged
from npsolver_fenics.fv import Dirichlet, PoissonProblem, boundary_geometry

BUILT_IN = {"gmsh-2d": NODES[2], "gmsh-3d": NODES[3], "square": 120_000, "cube": 107_000}
BUILT_IN |= {name: UNKNOWNS for name in PARTS if name not in BUILT_IN}
BATCH = 64
_SIDE = 2 * np.pi


@dataclass(frozen=True)
class Workload:
    """A problem, its source, and (BATCH, n) owned values that the source takes in turn.

    `coarser` gives the same `PoissonProblem` on other meshes, coarsest first. `coefficient` is the
    Function k of a `LinearProblem`, for the jobs that change it.
    """

    problem: Problem
    source: fem.Function
    sources: np.ndarray
    coarser: Callable[[], Iterable[PoissonProblem]] = tuple
    coefficient: fem.Function | None = None


def built_in(name: str, cells: int | None = None, *, sources: int = BATCH) -> Workload:
    """One of the cases of `BUILT_IN`, with about `cells` unknowns. Collective.

    "gmsh-2d" and "gmsh-3d" are P1 on an unstructured square or cube with a hole and a notch, with
    u = 0 on the hole and at x = 0, and random waves as sources. "layered-2d" and "layered-3d" are
    a block of layers, thin sheets and inclusions, with k from 0.03 to 30,000, held at y = 0.
    "beam-2d" and "beam-3d" are slender, and held at x = 0. "square" and "cube" are finite volumes
    on the paper's grids, with its random Fourier series: the square lacks its corners and has u = 0
    on five of its twelve sides, the cube on its hole.
    """
    if name not in BUILT_IN:
        raise ValueError(f"the built-in cases are {', '.join(BUILT_IN)}, not {name!r}")
    cells = BUILT_IN[name] if cells is None else cells
    if cells < 1000:
        raise ValueError(f"a built-in case needs at least 1,000 cells, not {cells}")
    if sources < 1:
        raise ValueError(f"a workload needs at least one source, not {sources}")
    if name in PARTS:
        return _unstructured(Part(name, cells), sources)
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


def varied(problem: Problem, coarser: Iterable[PoissonProblem] = ()) -> Workload:
    """A twin of a user's problem, with its source modulated by random waves. Collective.

    The source of a `LinearProblem` is the f for which ∫ f v dx is its L.
    """
    system = discretise(problem)
    space, comm, x = problem.u.function_space, system.comm, system.geometry.points
    if isinstance(problem, PoissonProblem):
        require_cell_centred(problem)
        own, k = problem.system.source, problem.system.coefficient
        source, *fields = (_function(space, each) for each in (own, k, problem.system.reaction))
        twin = PoissonProblem(
            space.mesh, source, bcs=problem.bcs, coefficient=fields[0], reaction=fields[1],
            scheme="cell-centred",
        )  # fmt: skip
    else:
        mass = system.mass.petsc()
        load = mass.createVecLeft()
        load.array[:] = system.load()
        own = converged(Operator(mass, mass, mass, system.geometry.dimension), load).array.copy()
        source, k = _function(space, own), np.ones(len(own))
        twin = _linear_problem(problem.a, source, problem.bcs)

    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    size = comm.allreduce(float((x - low).max(initial=0)), MPI.MAX) or 1.0
    # Without a source of its own, the problem gets one as strong as its boundary data.
    strength = own
    if not comm.allreduce(strength.any(), MPI.LOR):
        values = np.concatenate(comm.allgather(system.boundary_values))
        strength = k * ((np.ptp(values) if len(values) else 0) or 1.0) / size**2
    sources = _waves((x - low) / size, BATCH)
    for row in sources:
        row[:] = own + without_means(system, 0.5 * strength * row)
    return Workload(twin, source, sources, lambda: coarser)


def _unstructured(part: Part, count: int) -> Workload:
    sources = _waves(part.space.tabulate_dof_coordinates()[: len(part.points)], count)
    source = _function(part.space, sources[0])
    problem = _linear_problem(part.diffusion(), source, part.bcs)
    return Workload(problem, source, sources, coefficient=part.k)


def _waves(x: np.ndarray, count: int) -> np.ndarray:
    """(count, n) sums of four random plane waves, at (n, 3) points of about the unit cube."""
    rng, rows = np.random.default_rng(6), np.empty((count, len(x)))
    for row in rows:
        row[:] = np.sin(x @ rng.normal(0, 6, (3, 4)) + rng.uniform(0, 7, 4)).sum(axis=1)
    return rows


def _function(space: fem.FunctionSpace, owned: np.ndarray) -> fem.Function:
    function = fem.Function(space)
    assign(function, owned)
    return function


def _linear_problem(
    a: ufl.Form | fem.Form, source: fem.Function, bcs: list[fem.DirichletBC]
) -> LinearProblem:
    space = source.function_space
    return LinearProblem(
        a,
        source * ufl.TestFunction(space) * ufl.dx,
        bcs=bcs,
        u=fem.Function(space),
        petsc_options_prefix="npsolver_bench_problem_",
        petsc_options={"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-11},
    )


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
