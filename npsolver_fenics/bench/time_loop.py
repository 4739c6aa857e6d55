"""Time the solves of a heat equation through `attach`, and through warm-started peers."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.cases import Workload
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.parts import heater
from npsolver_fenics.bench.peers import STARTS, Peer, PetscPeer, create_peer
from npsolver_fenics.bench.settings import Operator, Options, is_multigrid, settings
from npsolver_fenics.bench.solves import LEAST_ERROR
from npsolver_fenics.bench.tuning import reference_solver
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.surrogate import attach

TIME_STEPS, NEEDED, LOOSE = 30, 0.002, 1e-2
# Multigrid that needs more has stalled, as hypre does where it finds nothing to coarsen.
_MOST_STEPS, _MOST_CYCLES = 400, 25
# A peer that needs many steps is not run if it is this many times slower on the first load.
_HOPELESS = 2.5


def compare_time_loops(
    workload: Workload,
    only: Collection[str] = (),
    progress: Callable[[str], object] = lambda _: None,
    **attach_options: Any,
) -> list[Row]:
    """One row for each of three sizes of time step, on the space and conditions of a workload.

    A run is 30 steps of backward Euler from zero, under a heat source that circles in the mesh's
    box. `surrogate`, `loose` (with a tolerance of 0.01), the untrained `control`, `algebraic` and
    each of `peers` hold `set_up` (to the first answer), the mean `solve` after that, their `total`,
    the `steps` of a solve and the final field's true `error`. A Krylov peer takes its best `start`
    from earlier answers and the fewest steps that keep that error within 0.2%, and under `matched`
    the fewest that keep it within the surrogate's; `reached` says whether any did. Collective.
    """
    if not isinstance(workload.problem, LinearProblem):
        raise ValueError("a time loop needs a LinearProblem, such as gmsh-2d or gmsh-3d")
    heat = _Heat(workload.problem, workload.coefficient)
    with raise_together(heat.comm):
        device = choose_device(attach_options.get("device"))
    rows = []
    for name, dt in (("0.001 h²", 0.001 * heat.h**2), ("100 h²", 100 * heat.h**2), ("1", 1.0)):
        progress(f"a time loop with dt = {name}")
        operator = heat.restart(dt)
        peers = list(settings(operator, only, jacobi=True))
        # Direct solvers go first: their final field is the reference.
        stored = [each for each in peers if "stored" in each[0]]
        found = [
            min((heat.stored(peer, each) for each in choices), key=lambda row: row["solve"])
            for peer, choices in (stored if only else stored[:1])
        ]
        with meters.watching(device):
            control = heat.attached(attach_options | {"model": "untrained"})
            algebraic = heat.attached(attach_options | {"model": "algebraic"})
            ours = heat.attached(attach_options)
            loose = heat.attached(attach_options | {"tolerance": LOOSE})
        krylov, skipped = heat.krylov([each for each in peers if each not in stored], ours["error"])
        rows.append(
            {"step": name, "dt": dt, "time_steps": TIME_STEPS, "surrogate": ours, "loose": loose}
            | {
                "control": control,
                "algebraic": algebraic,
                "peers": krylov + found,
                "skipped": skipped,
            }
        )
    return rows


class _Heat:
    """(M + dt K) u = M (u_old + f), with u = 0 where the problem has conditions."""

    _operator: Operator

    def __init__(self, problem: LinearProblem, k: fem.Function | None) -> None:
        self._space, self._bcs = space, bcs = problem.u.function_space, problem.bcs
        self.comm, self._dimension = space.mesh.comm, space.mesh.topology.dim
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._dt = fem.Constant(space.mesh, 1.0)
        flow = (1 if k is None else k) * ufl.inner(ufl.grad(u), ufl.grad(v))
        self._a = fem.form((u * v + self._dt * flow) * ufl.dx)
        self._mass = petsc.assemble_matrix(fem.form(u * v * ufl.dx), bcs=bcs, diag=0.0)
        self._mass.assemble()
        self._x, self._b = self._mass.createVecs()
        volume = self.comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(space.mesh))))
        self.h = float((volume / self._x.getSize()) ** (1 / self._dimension))
        x = space.tabulate_dof_coordinates()[: self._x.getLocalSize(), : self._dimension]
        x = x / np.max(self.comm.allgather(x.max(axis=0, initial=0)), axis=0)
        self._sources = [
            heater(x, 0.5 + 0.25 * np.array([np.cos(angle), np.sin(angle), 0]))
            for angle in np.linspace(np.pi / 2, -np.pi / 2, TIME_STEPS)
        ]
        self._reference: PETSc.Vec | None = None

    def restart(self, dt: float) -> Operator:
        self._dt.value = dt
        A = petsc.assemble_matrix(self._a, bcs=self._bcs)
        A.assemble()
        self._operator, self._reference = Operator(A, A, A, self._dimension), None
        return self._operator

    def stored(self, name: str, options: Options) -> Row:
        peer = create_peer(name, options, self._operator)
        row = self._run(peer.solve, peer.set_up, exact=True) | {"reached": True}
        peer.destroy()
        return {"method": name, "options": options, **row, "steps": 1, "matched": row}

    def attached(self, options: dict[str, Any]) -> Row:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(self._operator.A)
        handle, set_up = meters.timed(
            self.comm, lambda: attach(ksp, self._space, bcs=self._bcs, **options)
        )
        row = self._run(ksp.solve, set_up)
        row |= {"method": handle.method, "steps": handle.iterations / handle.solves}
        ksp.destroy()
        return row

    def krylov(
        self, peers: list[tuple[str, list[Options]]], ours: float
    ) -> tuple[list[Row], list[str]]:
        """The rows of the peers that have a chance, and the names of the others."""
        if not peers:
            return [], []
        solver, b = reference_solver(self._operator), self._load(0, 0.0).copy()
        exact, iterate = b.duplicate(), b.duplicate()
        solver.solve(b, exact)
        solver.destroy()

        def error(values: np.ndarray) -> float:
            iterate.array[:] = values
            return self._distance(iterate, exact)

        def sample(name: str, options: Options) -> tuple[float, PetscPeer]:
            peer = PetscPeer(name, options, self._operator)
            errors = peer.errors_by_step(b, error, NEEDED, _most_steps(name))
            peer.take_steps(len(errors))
            seconds = meters.repeated(self.comm, lambda: peer.solve(b, iterate), 3, 0.2)
            # Whole steps overshoot: compare the times for an equal cut of the error.
            return seconds / max(-np.log(errors[-1] + 1e-16), 1e-9), peer

        best = [
            min((sample(name, options) for options in choices), key=lambda each: each[0])
            for name, choices in peers
        ]
        limit = _HOPELESS * min(cost for cost, _ in best)
        # Multigrid is within its few steps, and so is Jacobi near a mass matrix.
        skipped = [peer.name for cost, peer in best if cost > limit and peer.steps > _MOST_CYCLES]
        return [self._loosest(peer, ours) for _, peer in best if peer.name not in skipped], skipped

    def _loosest(self, peer: PetscPeer, ours: float) -> Row:
        @cache
        def run(start: str, steps: int) -> Row:
            peer.take_steps(steps)
            peer.start_warm(start=start)
            return self._run(peer.solve, peer.set_up) | {"steps": steps, "start": start}

        def within(target: float, guess: int) -> Row:
            # The start that gains most at about the right number of steps is searched.
            start = min(STARTS, key=lambda start: np.nan_to_num(run(start, guess)["error"], nan=1))
            row = run(start, fewest(lambda steps: run(start, steps)["error"], target, guess, most))
            return row | {"reached": row["error"] <= target}

        most, ours = _most_steps(peer.name), max(ours, LEAST_ERROR)
        needed = within(NEEDED, max(2 * peer.steps // 3, 1))
        guess = needed["steps"] * np.log(ours) / np.log(np.clip(needed["error"], 1e-12, 0.5))
        matched = within(ours, int(np.clip(np.nan_to_num(guess), 1, most)))
        return {"method": peer.name, "options": peer.options, **needed, "matched": matched}

    def _run(
        self, solve: Callable[[PETSc.Vec, PETSc.Vec], object], set_up: float, exact: bool = False
    ) -> Row:
        if self._reference is None and not exact:
            solver: Peer = reference_solver(self._operator)
            self._run(solver.solve, 0.0, exact=True)
            solver.destroy()
        u, times = self._x.duplicate(), []
        u.zeroEntries()
        for step in range(TIME_STEPS):
            self._load(step, u.array_r)
            times.append(meters.seconds(self.comm, lambda: solve(self._b, u)))
        if self._reference is None:
            self._reference = u
        return {
            "set_up": set_up + times[0],
            "solve": float(np.mean(times[1:])),
            "total": set_up + sum(times),
            "error": self._distance(u, self._reference),
        }

    def _load(self, step: int, old: np.ndarray | float) -> PETSc.Vec:
        self._x.array[:] = old + self._sources[step]
        self._mass.mult(self._x, self._b)
        return self._b

    def _distance(self, u: PETSc.Vec, exact: PETSc.Vec) -> float:
        difference = u - exact
        squares = [abs(each.dot(self._mass * each)) for each in (difference, exact)]
        return float(np.sqrt(squares[0] / squares[1]))


def _most_steps(name: str) -> int:
    return _MOST_CYCLES if is_multigrid(name) else _MOST_STEPS


def fewest(error: Callable[[int], float], target: float, guess: int, most: int) -> int:
    """The fewest steps, to within a tenth, whose error is at most `target`; or else `most`."""
    fails, steps = 0, guess
    while not error(steps) <= target:
        if steps >= most:
            return steps
        fails, steps = steps, min(steps + max(steps // 3, 1), most)
    while steps - fails > max(steps // 10, 1):
        trial = max((fails + steps) // 2, steps - max(steps // 4, 1))
        fails, steps = (fails, trial) if error(trial) <= target else (trial, steps)
    return steps
