"""Time the surrogate and its peers on many sources with one matrix, in one run."""

import gc
import math
import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import torch
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.adapters import Problem
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.assembled import Assembled, assign
from npsolver_fenics.bench.cases import Workload, varied
from npsolver_fenics.bench.coarser import CoarserMesh
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.peers import Peer, PetscPeer, create_peer
from npsolver_fenics.bench.settings import AGGRESSIVE, Options, is_wanted, settings
from npsolver_fenics.bench.solves import best_of, matched_solve, our_solve
from npsolver_fenics.bench.tuning import MOST_STEPS, reference_solver
from npsolver_fenics.errors import AccuracyWarning
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.surrogate import Surrogate

RTOL = 1e-8
_JUDGED = 4
# A setting that converges this many times more slowly than an earlier one is tried no further.
_HOPELESS = 1.5


def compare(
    workload: Workload | Problem,
    only: Collection[str] = (),
    progress: Callable[[str], object] = lambda _: None,
    *,
    warm: bool = False,
    controls: bool = True,
    **surrogate_options: Any,
) -> list[Row]:
    """One row for the surrogate, then one for each peer whose name has a word of `only`, if given.

    A `PoissonProblem` or a `LinearProblem` stands for the workload that `varied` makes of it.

    Times are wall seconds: `set_up` to the first answer, `solve` for one new source, `batch` for
    each source of a batch, `converged` for a solve to `RTOL`, or None if that fails. The
    surrogate's `solve` is a call in float64 and its `batch` in float32; it also has
    `solve_float32`, `batch_float64` and `predict`.
    `error` is the mean true error, and a peer takes the fewest steps that make its own no larger
    than the surrogate's; `control_error` is the untrained control's. `break_even` is the number of
    solves after which the surrogate has cost less than the peer, or None for never, and
    `latest_break_even` the largest over all of the peer's settings. hypre's `plain_set_up` is the
    one without aggressive coarsening.

    The surrogate's `algebraic` holds its own figures for the algebraic basis. For a
    `LinearProblem`, both have under `by_options` those of a solve by `options(V, rtol=1e-5)` from
    the assembled matrix, and a peer's `at_equal_error` is its shortest time to that true error.

    `warm` says that this process has loaded the kernels already, so that no set-up is repeated
    for their sake. Without `controls`, only the algebraic `by_options` is measured. Collective.
    """
    run = _Run(workload if isinstance(workload, Workload) else varied(workload))
    with raise_together(run.comm):
        device = choose_device(surrogate_options.get("device"))
    progress("surrogate")
    with meters.watching(device):
        ours = run.surrogate(surrogate_options, device, warm)
        ours["algebraic"] = {}
        if controls:
            progress("the controls")
            algebraic = surrogate_options | {"model": "algebraic"}
            ours["algebraic"] = run.surrogate(algebraic, device, warm)
            ours["control_error"] = run.untrained_error(surrogate_options, device)
    ours |= run.by_options(surrogate_options.get("model"), warm)
    ours["algebraic"] |= run.by_options("algebraic", warm)
    rows = [ours]

    def judged(row: Row) -> Row:
        saving, debt = row["solve"] - ours["solve"], ours["set_up"] - row["set_up"]
        solves = 1 + max(math.ceil(debt / saving), 0) if saving > 0 else None
        return row | {"reached": row["error"] <= ours["error"], "break_even": solves}

    for name, choices in settings(run.system.operator, only):
        progress(name)
        tried: list[Row] = []
        for options in choices:
            limit = _HOPELESS * (_least(tried, "converged") or np.inf)
            tried.append(run.peer(name, options, ours, limit))
        whole = [judged(row) for row in tried if "solve" in row]
        best = best_of(whole)
        fair = [row for row in whole if row["reached"]] or [best]
        best["batch"] = min(row["batch"] for row in fair)
        counts = [row["break_even"] for row in fair]
        best["latest_break_even"] = None if None in counts else max(counts)
        best["fastest_set_up"] = _least(whole, "set_up")
        best["fastest_converged"] = _least(tried, "converged")
        if "at_equal_error" in best:
            best["at_equal_error"] = best_of(row["at_equal_error"] for row in whole)
        if choices[0].get(AGGRESSIVE) == 0:
            best["plain_set_up"] = tried[0]["set_up"]
        rows.append({"method": name, **best})
    if is_wanted("coarser mesh", only) and run.comm.size == 1:
        rows += map(judged, run.coarser_mesh(ours["error"], progress))
    return rows


def _least(rows: list[Row], key: str) -> float | None:
    return min((row[key] for row in rows if row[key] is not None), default=None)


class _Run:
    def __init__(self, workload: Workload) -> None:
        self._workload, problem = workload, workload.problem
        self._sources = np.ascontiguousarray(workload.sources, float)
        self._named = None if isinstance(problem, PoissonProblem) else workload.source
        self.system = system = Assembled(problem, self._named)
        self.comm, owned = system.comm, workload.source.function_space.dofmap.index_map.size_local
        with raise_together(self.comm):
            if self._sources.shape[1:] != (owned,) or len(self._sources) < 2:
                raise ValueError(
                    f"sources must be at least 2 rows of the source's {owned} owned values, "
                    f"not of shape {self._sources.shape}"
                )
        judged = self._sources[:_JUDGED]
        if isinstance(problem, PoissonProblem):
            self._references = [problem.solve_for(source) for source in judged]
        else:
            solver = reference_solver(system.operator)
            self._references = [system.solve(solver, source).copy() for source in judged]
            solver.destroy()
        self._select(0)

    def surrogate(self, options: dict[str, Any], device: torch.device, warm: bool) -> Row:
        problem, built = self._workload.problem, list[Surrogate]()
        options = {"source": self._named} | options
        double = torch.from_numpy(self._sources).to(device)
        single = double.float()

        def build() -> None:
            built[:] = [Surrogate(problem, **options)]
            built[0](double[0])

        def clear() -> None:
            built.clear()
            gc.collect()

        def for_new_source(call: Callable[[], object], most: int) -> float:
            def measure(number: int) -> float:
                self._select(number + 1)
                return meters.seconds(self.comm, call)

            call()
            return meters.typical(measure, most, 0.3)

        # The first use in a process also loads, or compiles, the kernels.
        first_use = None if warm else meters.seconds(self.comm, build)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            row = meters.set_up(self.comm, build, clear, 0.5)
            fast = built.pop()
            row |= {"first_use": first_use or row["set_up"], "modes": fast.modes}
            row["error"] = self._mean_error(lambda number: fast(double[number]).cpu().numpy())
            row["answered_by"] = fast.method
            alone = self._error(0, fast(double[0]).cpu().numpy())
            together = self._error(0, fast(single)[0].cpu().double().numpy())
            # Each kind of call has kernels of its own to load.
            for sources in (single[0], double[: 1 if warm else None]):
                fast(sources)
            row |= {
                "solve": self._each_source(lambda number: fast(double[number])),
                "solve_float32": self._each_source(lambda number: fast(single[number])),
                "batch": self._block(lambda: fast(single), 7),
                "batch_float64": self._block(lambda: fast(double), 7),
                "batch_error_over_single": together / alone if alone else 1.0,
                "predict": for_new_source(fast.predict, 9),
                "converged": for_new_source(lambda: fast.solve(RTOL), 9),
                "steps_to_converge": fast.iterations,
            }
        self._select(0)
        return {"method": "surrogate", **row}

    def by_options(self, model: Any, warm: bool) -> Row:
        if self._named is None:
            return {}
        A, space = self.system.operator.A, self._workload.problem.u.function_space
        error = partial(self._error, 0)
        return {"by_options": our_solve(A, space, self._first_load(), error, model, warm)}

    def untrained_error(self, options: dict[str, Any], device: torch.device) -> float:
        options = {"source": self._named} | options | {"model": "untrained"}
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            fast = Surrogate(self._workload.problem, **options)
            answers = fast(torch.from_numpy(self._sources[:_JUDGED]).to(device)).cpu().numpy()
        return self._mean_error(answers.__getitem__)

    def peer(self, name: str, options: Options, ours: Row, limit: float) -> Row:
        """The figures of one setting; only the first few if it needs over `limit` to converge."""
        system, built = self.system, list[Peer]()

        def clear() -> None:
            while built:
                built.pop().destroy()

        def build() -> None:
            built.append(create_peer(name, options, system.operator))

        def solve(number: int) -> np.ndarray:
            return system.solve(built[0], self._sources[number])

        row: Row = meters.set_up(self.comm, build, clear) | {"options": options}
        (peer,) = built
        if isinstance(peer, PetscPeer):
            peer.converge(RTOL)
        row |= {"converged": self._each_source(solve, 5), "steps_to_converge": peer.its}
        converges = not isinstance(peer, PetscPeer) or peer.ksp.is_converged
        if peer.direct:
            # PETSc's Krylov methods solve a block one column at a time.
            block = self._block(lambda: system.solve_block(peer, self._sources), 3)
            row |= {"solve": row["converged"], "batch": min(row["converged"], block)}
            row["error"] = self._error(0, solve(0))
        elif isinstance(peer, PetscPeer) and row["converged"] <= limit:
            if "by_options" in ours:
                error, target = partial(self._error, 0), ours["by_options"]["error"]
                row["at_equal_error"] = matched_solve(peer, self._first_load(), error, target)
            curve = self._mean_curve(peer, ours["error"])
            reached = np.flatnonzero(curve <= ours["error"])
            peer.take_steps(int(reached[0]) + 1 if len(reached) else len(curve))
            row |= {"steps": peer.steps, "error_by_step": curve.tolist()}
            row["error"] = self._mean_error(solve)
            row["solve"] = row["batch"] = self._each_source(solve)
        if not converges:
            row["converged"] = None
        row["set_up"] += row.get("solve", 0)
        clear()
        return row

    def coarser_mesh(self, target: float, progress: Callable[[str], object]) -> list[Row]:
        """The coarsest mesh that reaches the error or, if none does, the finest."""
        rows = []
        for problem in self._workload.coarser():
            name = f"coarser mesh ({len(problem.system.volumes):,} cells)"
            progress(name)
            rows = [{"method": name, **self._coarser(problem), "converged": None}]
            if rows[0]["error"] <= target:
                break
        return rows

    def _coarser(self, problem: PoissonProblem) -> Row:
        fine, built = self._workload.problem.system, list[CoarserMesh]()
        row = meters.set_up(
            self.comm, lambda: built.append(CoarserMesh(fine, problem)), built.clear
        )

        def solve(number: int) -> np.ndarray:
            return built[0].solve(self._sources[number])

        row |= {"error": self._mean_error(solve), "solve": self._each_source(solve)}
        block = self._block(lambda: built[0].solve_block(self._sources), 3)
        return row | {"batch": min(row["solve"], block), "set_up": row["set_up"] + row["solve"]}

    def _mean_curve(self, peer: PetscPeer, target: float) -> np.ndarray:
        curves = [
            peer.errors_by_step(
                self.system.load(source), partial(self._error, number), target / 4, MOST_STEPS
            )
            for number, source in enumerate(self._sources[:_JUDGED])
        ]
        longest = max(map(len, curves))
        return np.mean([each + each[-1:] * (longest - len(each)) for each in curves], axis=0)

    def _first_load(self) -> PETSc.Vec:
        return self.system.load(self._sources[0]).copy()

    def _each_source(self, solve: Callable[[int], object], most: int = 24) -> float:
        count = len(self._sources)
        return meters.typical(
            lambda number: meters.seconds(self.comm, partial(solve, number % count)), most, 0.2
        )

    def _block(self, call: Callable[[], object], most: int) -> float:
        return meters.repeated(self.comm, call, most, 0.5) / len(self._sources)

    def _select(self, number: int) -> None:
        assign(self._workload.source, self._sources[number % len(self._sources)])

    def _error(self, number: int, u: np.ndarray) -> float:
        return self.system.error(u, self._references[number])

    def _mean_error(self, solve: Callable[[int], np.ndarray]) -> float:
        return float(np.mean([self._error(n, solve(n)) for n in range(len(self._references))]))
