"""Time the surrogate and its peers on many sources with one matrix, in one run."""

import gc
import math
import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import torch

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.adapters import Problem
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.assembled import Assembled, assign
from npsolver_fenics.bench.cases import Workload, varied
from npsolver_fenics.bench.coarser import CoarserMesh
from npsolver_fenics.bench.peers import PetscPeer, create_peer
from npsolver_fenics.bench.settings import Options, is_wanted, settings
from npsolver_fenics.bench.tuning import MOST_STEPS, reference_solver
from npsolver_fenics.errors import AccuracyWarning
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.surrogate import Surrogate

Row = dict[str, Any]
RTOL = 1e-8
_JUDGED = 4


def compare(
    workload: Workload | Problem,
    only: Collection[str] = (),
    progress: Callable[[str], object] = lambda _: None,
    **surrogate_options: Any,
) -> list[Row]:
    """One row for the surrogate, then one for each peer whose name has a word of `only`, if given.

    A `PoissonProblem` or a `LinearProblem` stands for the workload that `varied` makes of it.

    Times are wall seconds: `set_up` to the first answer, `solve` for one new source, `batch` for
    each source of a batch, `converged` for a solve to `RTOL`. The surrogate's `solve` is a call in
    float64 and its `batch` in float32; it also has `solve_float32`, `batch_float64` and `predict`.
    `error` is the mean true error, and a peer takes the fewest steps that make its own no larger
    than the surrogate's; `control_error` is the untrained control's. `break_even` is the number of
    solves after which the surrogate has cost less than the peer, or None for never, and
    `latest_break_even` the largest over all of the peer's settings. Collective.
    """
    run = _Run(workload if isinstance(workload, Workload) else varied(workload))
    with raise_together(run.comm):
        device = choose_device(surrogate_options.get("device"))
    progress("surrogate")
    with meters.watching(device):
        ours = run.surrogate(surrogate_options, device)
    rows = [ours]

    def judged(row: Row) -> Row:
        saving, debt = row["solve"] - ours["solve"], ours["set_up"] - row["set_up"]
        solves = 1 + max(math.ceil(debt / saving), 0) if saving > 0 else None
        return row | {"reached": row["error"] <= ours["error"], "break_even": solves}

    for name, choices in settings(run.system.operator, only):
        progress(name)
        tried = [judged(run.peer(name, options, ours["error"])) for options in choices]
        best = min(tried, key=lambda row: (not row["reached"], row["solve"]))
        fair = [row for row in tried if row["reached"]] or [best]
        best["batch"] = min(row["batch"] for row in fair)
        counts = [row["break_even"] for row in fair]
        best["latest_break_even"] = None if None in counts else max(counts)
        for key in ("set_up", "converged"):
            best[f"fastest_{key}"] = min(row[key] for row in tried)
        rows.append({"method": name, **best})
    if is_wanted("coarser mesh", only) and run.comm.size == 1:
        rows += map(judged, run.coarser_mesh(ours["error"], progress))
    return rows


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

    def surrogate(self, options: dict[str, Any], device: torch.device) -> Row:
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

        def error_of(fast: Surrogate) -> float:
            return self._mean_error(lambda number: fast(double[number]).cpu().numpy())

        def for_new_source(call: Callable[[], object], most: int) -> float:
            def measure(number: int) -> float:
                self._select(number + 1)
                return meters.seconds(self.comm, call)

            call()
            return meters.typical(measure, most)

        # The first use in a process also loads, or compiles, the kernels.
        first_use = meters.seconds(self.comm, build)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            row = {"first_use": first_use, **self._set_up(build, clear, 4.0)}
            fast = built.pop()
            row |= {"error": error_of(fast), "modes": fast.modes}
            alone = self._error(0, fast(double[0]).cpu().numpy())
            together = self._error(0, fast(single)[0].cpu().double().numpy())
            # Each kind of call has kernels of its own to load.
            for sources in (single[0], double):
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
            options["model"] = "untrained"
            row["control_error"] = error_of(Surrogate(problem, **options))
        return {"method": "surrogate", **row}

    def peer(self, name: str, options: Options, target: float) -> Row:
        system, built = self.system, list[Any]()

        def clear() -> None:
            while built:
                built.pop().destroy()

        row = self._set_up(lambda: built.append(create_peer(name, options, system.operator)), clear)
        (peer,) = built

        def solve(number: int) -> np.ndarray:
            return system.solve(peer, self._sources[number])

        if not peer.direct:
            curve = self._mean_curve(peer, target)
            reached = np.flatnonzero(curve <= target)
            peer.take_steps(int(reached[0]) + 1 if len(reached) else len(curve))
            row |= {"steps": peer.steps, "error_by_step": curve.tolist()}
        row |= {"options": options, "error": self._mean_error(solve)}
        row["solve"] = row["batch"] = row["converged"] = self._each_source(solve)
        row["set_up"] += row["solve"]
        row["steps_to_converge"] = 1
        # PETSc's Krylov methods solve a block one column at a time.
        if peer.direct:
            block = self._block(lambda: system.solve_block(peer, self._sources), 3)
            row["batch"] = min(row["solve"], block)
        else:
            peer.converge(RTOL)
            row["converged"] = self._each_source(solve, 5)
            row["steps_to_converge"] = peer.ksp.getIterationNumber()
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
        row = self._set_up(lambda: built.append(CoarserMesh(fine, problem)), built.clear)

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

    def _set_up(
        self, build: Callable[[], object], clear: Callable[[], object], budget: float = 0.7
    ) -> Row:
        times: list[float] = []
        clear()
        memory = meters.peak_memory(
            self.comm, lambda: times.append(meters.seconds(self.comm, build))
        )
        while len(times) < 3 and sum(times) < budget:
            clear()
            times.append(meters.seconds(self.comm, build))
        return {"set_up": sorted(times)[(len(times) - 1) // 2], "memory": memory}

    def _each_source(self, solve: Callable[[int], object], most: int = 24) -> float:
        count = len(self._sources)
        return meters.typical(
            lambda number: meters.seconds(self.comm, partial(solve, number % count)), most, 0.7
        )

    def _block(self, call: Callable[[], object], most: int) -> float:
        return meters.repeated(self.comm, call, most, 2.5) / len(self._sources)

    def _select(self, number: int) -> None:
        assign(self._workload.source, self._sources[number % len(self._sources)])

    def _error(self, number: int, u: np.ndarray) -> float:
        return self.system.error(u, self._references[number])

    def _mean_error(self, solve: Callable[[int], np.ndarray]) -> float:
        return float(np.mean([self._error(n, solve(n)) for n in range(len(self._references))]))
