"""Time the readings of sensors: for a new k with their gradient, and for very many sources."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import torch
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from scipy import sparse

from npsolver_fenics.bench import meters
from npsolver_fenics.bench.fields import random_fields
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.parts import UNKNOWNS, Part, heater
from npsolver_fenics.bench.peers import Peer, PetscPeer, create_peer
from npsolver_fenics.bench.settings import Operator, settings
from npsolver_fenics.bench.solves import LEAST_ERROR, best_of, matched_solve
from npsolver_fenics.bench.tuning import reference_solver
from npsolver_fenics.surrogate import Surrogate

LOADS, SENSORS = 16, 64
MANY_SOURCES, FEW_SENSORS = 1024, 4
_CHUNK = 64
# A setting that is this many times slower than the best on one load does not get the others.
_HOPELESS = 1.3


def compare_sensors(
    case: str,
    unknowns: int = UNKNOWNS,
    only: Collection[str] = (),
    progress: Callable[[str], object] = lambda _: None,
    *,
    model: Any = None,
) -> list[Row]:
    """Two rows, each with the `surrogate`, the `algebraic` control and `peers`. It uses one rank.

    In the first, `solve` is the time for the readings of 16 loads at 64 sensors for a new smooth k,
    and for the gradient in k of a weighted sum of them. A peer is handed the matrix, sets up again
    and does 16 solves and 16 adjoint ones; the gradient's assembly is not charged to it. `error`
    is the largest relative error of the first load's readings, and `gradient_error` the Euclidean
    one of that load's gradient.

    In the second, `solve` is the time for 1,024 sources at 4 sensors after `set_up`, which holds
    the adjoint solves. A peer does one for each sensor, and then a dense product.
    """
    part = Part(case, unknowns)
    if part.mesh.comm.size > 1:
        raise ValueError("the job with sensors runs on one rank only")
    run, rows = _Run(part, only), []
    for task, ours, theirs in (
        ("many sources", run.many_sources, run.adjoint_rows),
        ("new k", run.new_k, run.block_solves),
    ):
        progress(f"sensors with {task}")
        row = {"task": task, "unknowns": part.unknowns, "algebraic": ours("algebraic")}
        row["surrogate"] = ours(model)
        rows.append(row | {"peers": theirs(row["surrogate"])})
    return rows[::-1]


class _Run:
    def __init__(self, part: Part, only: Collection[str]) -> None:
        self._part, self._only, self._comm, space = part, only, part.mesh.comm, part.space
        self._source, self._u, self._adjoint = (fem.Function(space) for _ in range(3))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._problem = LinearProblem(
            part.diffusion(),
            self._source * v * ufl.dx,
            bcs=part.bcs,
            petsc_options_prefix="npsolver_bench_sensors_",
        )
        each = ufl.TestFunction(part.k.function_space)
        slopes = ufl.inner(ufl.grad(self._u), ufl.grad(self._adjoint))
        self._sensitivity = fem.form(-each * slopes * ufl.dx)
        rng, free = np.random.default_rng(6), np.ones(part.unknowns)
        part.bcs[0].set(free)
        centres = part.points[rng.choice(np.flatnonzero(free), _CHUNK)]
        self._sources = np.array([heater(part.points, centre) for centre in centres])
        self._sensors = sparse.eye_array(len(free), format="csr")[
            rng.choice(np.flatnonzero(free), SENSORS, replace=False)
        ]
        mass = fem.assemble_matrix(fem.form(u * v * ufl.dx)).to_scipy()
        self._mass = sparse.diags_array(free) @ mass
        self._weights = rng.normal(size=(LOADS, SENSORS))
        self._own = part.k.x.array.copy()
        cells = part.k.function_space.tabulate_dof_coordinates()[:, : part.dimension]
        self._fields = self._own * random_fields("smooth", cells, 2)
        A = self._problem.A
        self._operator = Operator(A, A, A, part.dimension)
        self._x, self._b = A.createVecs()
        self._find_references()

    def _find_references(self) -> None:
        self._assemble(self._own)
        solver = reference_solver(self._operator)
        rows = solver.solve_block(self._sensors[:FEW_SENSORS].toarray())
        self._few = self._sources @ (rows @ self._mass).T
        self._assemble(self._fields[1])
        self._loads = (self._mass @ self._sources[:LOADS].T).T
        self._pulls = self._weights @ self._sensors
        self._exact, adjoint = solver.solve_block(np.array([self._loads[0], self._pulls[0]]))
        self._gradient = self._gradient_of(self._exact, adjoint)
        self._assemble(self._own)
        solver.destroy()

    def many_sources(self, model: Any) -> Row:
        sources = torch.from_numpy(self._sources)

        def build() -> tuple[Surrogate, Any]:
            fast = Surrogate(self._problem, model, source=self._source)
            readings = fast.observe(self._sensors[:FEW_SENSORS])
            readings(sources[:1])
            return fast, readings

        (fast, readings), set_up = meters.timed(self._comm, build)
        error = _largest_error(readings(sources).numpy(), self._few)
        solve = self._all_chunks(partial(readings, sources))
        return {"method": fast.method, "set_up": set_up, "solve": solve, "error": error}

    def adjoint_rows(self, ours: Row) -> list[Row]:
        def error(values: np.ndarray, sensor: int) -> float:
            return _largest_error(self._sources @ (values @ self._mass), self._few[:, sensor])

        def tried(peer: Peer) -> Row:
            rows = []
            for sensor in range(FEW_SENSORS):
                self._b.array[:] = self._sensors[[sensor]].toarray()
                judge = partial(error, sensor=sensor)
                rows.append(matched_solve(peer, self._b, judge, ours["error"]))
            peer.destroy()
            return {
                "method": peer.name,
                "options": peer.options,
                "set_up": peer.set_up + sum(row["solve"] for row in rows),
                "solve": solve,
                "error": max(row["error"] for row in rows),
                "reached": all(row["reached"] for row in rows),
            }

        dense = self._sources[:FEW_SENSORS].copy()
        solve = self._all_chunks(lambda: self._sources @ dense.T)
        # No factorisation pays for four solves on a large mesh.
        peers = settings(self._operator, self._only or ["hypre", "GAMG"])
        return [
            best_of((tried(create_peer(name, each, self._operator)) for each in choices), "set_up")
            for name, choices in peers
        ]

    def new_k(self, model: Any) -> Row:
        sources, weights = torch.from_numpy(self._sources[:LOADS]), torch.from_numpy(self._weights)

        def build() -> tuple[Surrogate, Any]:
            fast = Surrogate(self._problem, model, source=self._source, coefficient=self._part.k)
            return fast, fast.observe(self._sensors)

        def differentiate(field: np.ndarray, loads: int = LOADS) -> tuple[np.ndarray, np.ndarray]:
            K = torch.tensor(field, requires_grad=True)
            Y = readings(sources, coefficients=K)
            (gradient,) = torch.autograd.grad((Y * weights)[:loads].sum(), K)
            return Y.detach().numpy(), gradient.numpy()

        (fast, readings), set_up = meters.timed(self._comm, build)
        # The judged call comes first, and so bears whatever is done only once.
        (Y, gradient), first = meters.timed(self._comm, partial(differentiate, self._fields[1], 1))
        differentiate(self._fields[0])
        return {
            "method": fast.method,
            "set_up": set_up + first,
            "solve": meters.seconds(self._comm, partial(differentiate, self._fields[1])),
            "error": _largest_error(Y[0], self._sensors @ self._exact),
            "gradient_error": _distance(gradient, self._gradient),
        }

    def block_solves(self, ours: Row) -> list[Row]:
        self._assemble(self._fields[0])
        peers = [
            create_peer(name, options, self._operator)
            for name, choices in settings(self._operator, self._only, changing=True)
            for options in choices
        ]
        for peer in peers:
            if not peer.direct:
                peer.renewal()  # The first change costs GAMG more than later ones do.
        self._assemble(self._fields[1])
        self._b.array[:] = self._loads[0]

        def error(values: np.ndarray) -> float:
            return _largest_error(self._sensors @ values, self._sensors @ self._exact)

        def sampled(peer: Peer) -> Row:
            row: Row = {"method": peer.name, "options": peer.options, "set_up": peer.set_up}
            row["renewal"] = meters.seconds(self._comm, peer.update)
            row |= matched_solve(peer, self._b, error, ours["error"])
            return row | {"solve": row["renewal"] + 2 * LOADS * row["solve"], "peer": peer}

        rows = [sampled(peer) for peer in peers]
        limit = _HOPELESS * best_of(rows)["solve"]
        # A factorisation gains from blocks, which one load does not show.
        rows = [self._finished(r, ours) for r in rows if r["peer"].direct or r["solve"] <= limit]
        for peer in peers:
            peer.destroy()
        names = dict.fromkeys(row["method"] for row in rows)
        return [best_of(row for row in rows if row["method"] == name) for name in names]

    def _finished(self, row: Row, ours: Row) -> Row:
        """The row with the time of all solves; the adjoint ones match our gradient's error."""
        peer, target = row.pop("peer"), max(ours["gradient_error"], LEAST_ERROR)
        fields, forward = meters.timed(self._comm, partial(peer.solve_block, self._loads))

        def error(adjoint: np.ndarray) -> float:
            return _distance(self._gradient_of(self._exact, adjoint), self._gradient)

        if isinstance(peer, PetscPeer) and not peer.direct:
            self._x.array[:] = self._pulls[0]
            peer.take_steps(len(peer.errors_by_step(self._x, error, target, 4 * peer.steps + 10)))
        adjoints, backward = meters.timed(self._comm, partial(peer.solve_block, self._pulls))
        found = _distance(self._gradient_of(fields[0], adjoints[0]), self._gradient)
        return row | {"solve": row["renewal"] + forward + backward, "gradient_error": found}

    def _all_chunks(self, call: Callable[[], object]) -> float:
        return meters.seconds(self._comm, lambda: [call() for _ in range(MANY_SOURCES // _CHUNK)])

    def _gradient_of(self, u: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        self._u.x.array[:], self._adjoint.x.array[:] = u, adjoint
        return fem.assemble_vector(self._sensitivity).array

    def _assemble(self, k: np.ndarray) -> None:
        self._part.k.x.array[:], A = k, self._problem.A
        A.zeroEntries()
        petsc.assemble_matrix(A, self._problem.a, bcs=self._part.bcs)
        A.assemble(PETSc.Mat.AssemblyType.FINAL)


def _largest_error(readings: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(readings / exact - 1).max())


def _distance(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))
