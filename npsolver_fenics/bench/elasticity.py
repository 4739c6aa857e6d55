"""Time a solve of linear elasticity, chosen by `options`, beside multigrid and direct solvers."""

from collections.abc import Callable, Collection
from itertools import combinations
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from npsolver_fenics.bench import meters
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.parts import UNKNOWNS, Part
from npsolver_fenics.bench.peers import Peer, create_peer
from npsolver_fenics.bench.settings import Operator, Options, settings
from npsolver_fenics.bench.solves import best_of, matched_solve, our_solve
from npsolver_fenics.bench.tuning import converged

_POISSON_RATIO = 0.3


def compare_elasticity(
    case: str,
    unknowns: int = UNKNOWNS,
    only: Collection[str] = (),
    progress: Callable[[str], object] = lambda _: None,
    *,
    model: Any = None,
    warm: bool = False,
) -> list[Row]:
    """One row for `options(V, rtol=1e-5)`, then one for each peer, on a part under its weight.

    Each has `set_up` (from the matrix to the first answer), its peak `memory`, the time and `steps`
    of one more `solve`, and the true `error` in energy. A Krylov peer takes the fewest steps that
    match our error; `fastest_set_up` is the least over its settings. Only the peers are given the
    rigid-body modes. `warm` says that this process has loaded the kernels already. Collective.
    """
    part = Part(case, unknowns, vector=True)
    A, b = under_its_weight(part)
    given = A.copy()
    given.setNearNullSpace(rigid_body_modes(part.space))
    operator = Operator(given, given, given, part.dimension)
    progress("the reference for elasticity")
    exact, difference = converged(operator, b, 1e-9), b.duplicate()

    def error(values: np.ndarray) -> float:
        difference.array[:] = values - exact.array_r
        return float(np.sqrt(abs(difference.dot(A * difference) / exact.dot(b))))

    def tried(name: str, options: Options) -> Row:
        built = list[Peer]()
        row = meters.set_up(
            part.mesh.comm, lambda: built.append(create_peer(name, options, operator)), built.clear
        )
        row |= matched_solve(built[0], b, error, ours["error"])
        built[0].destroy()
        return row | {"method": name, "options": options, "set_up": row["set_up"] + row["solve"]}

    progress("elasticity by options")
    ours = our_solve(A, part.space, b, error, model, warm)
    rows = [ours | {"unknowns": part.unknowns}]
    for name, choices in settings(operator, only):
        progress(name)
        trials = [tried(name, options) for options in choices]
        rows.append(best_of(trials) | {"fastest_set_up": best_of(trials, "set_up")["set_up"]})
    return rows


def under_its_weight(part: Part) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The matrix and the load for Young's modulus k and a unit weight along −y. Collective."""
    u, v, nu = ufl.TrialFunction(part.space), ufl.TestFunction(part.space), _POISSON_RATIO
    strain = ufl.sym(ufl.grad(u))
    dilation = nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(part.dimension)
    a = fem.form(part.k / (1 + nu) * ufl.inner(strain + dilation, ufl.grad(v)) * ufl.dx)
    A = petsc.assemble_matrix(a, bcs=part.bcs)
    A.assemble()
    b = petsc.assemble_vector(fem.form(-v[1] * ufl.dx))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, part.bcs)
    return A, b


def rigid_body_modes(space: fem.FunctionSpace) -> PETSc.NullSpace:
    """The translations and rotations of a vector space, made orthonormal. Collective."""
    x, dimension = space.tabulate_dof_coordinates(), space.dofmap.index_map_bs
    planes = list(combinations(range(dimension), 2))
    modes = [fem.Function(space).x for _ in range(dimension + len(planes))]
    values = [mode.array.reshape(-1, dimension) for mode in modes]
    for axis in range(dimension):
        values[axis][:, axis] = 1
    for rotation, (i, j) in zip(values[dimension:], planes, strict=True):
        rotation[:, i], rotation[:, j] = -x[:, j], x[:, i]
    dolfinx.la.orthonormalize(modes)
    return PETSc.NullSpace().create(vectors=[mode.petsc_vec.copy() for mode in modes])
