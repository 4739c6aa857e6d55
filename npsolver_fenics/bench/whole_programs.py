"""Time whole programs with our solver and with the best tuned peer, at equal final error."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.parts import UNKNOWNS, Part
from npsolver_fenics.bench.peers import LAST_ANSWER, STARTS, create_peer
from npsolver_fenics.bench.program_run import operator_of, run, run_in_new_process
from npsolver_fenics.bench.programs import PROGRAMS
from npsolver_fenics.bench.settings import Options, is_krylov, settings
from npsolver_fenics.bench.solves import LEAST_ERROR, best_of, matched_solve
from npsolver_fenics.bench.tuning import reference_settings, reference_solver

# Errors within this factor count as equal: it is about half a step of multigrid.
EQUAL = 3.0
# A direct solver that would take this many times our time is not run to the end, unless it wins.
_PATIENCE = 2.5
# A Krylov method that is this many times slower than the best on one solve gets no pilot.
_HOPELESS = 1.5
_TIGHTEST, _REFERENCE, _LOOSEST = 1e-12, 1e-10, 0.1
# The keys of a row that say which solver it is of.
_OF_OURS, _OF_PEERS = ("model", "device"), ("method", "options", "rtol", "start", "lagged")


def compare_program(
    name: str,
    case: str,
    unknowns: int = UNKNOWNS,
    only: Collection[str] = (),
    progress: Callable[[str], object] = lambda _: None,
    *,
    model: Any = None,
    device: Any = None,
    rounds: int = 1,
) -> Row:
    """The figures of one of `PROGRAMS` on a built-in case, with each solver in a new process.

    `surrogate`, `algebraic` and each of `peers` hold the seconds from the choice of solver to the
    last answer (`whole`), those of them in the `solver`, the peak `memory`, the mean `steps` of a
    solve and the final field's `error`. The peers are the direct solvers and the best Krylov
    method, whose tolerance makes its error `EQUAL` to ours. A direct solver that is far behind is
    `projected` from its first steps, and has no error. With more `rounds`, ours and the best peer
    run so many times, in turn, and their times are medians.
    """
    if name not in PROGRAMS:
        raise ValueError(f"the programs are {', '.join(PROGRAMS)}, not {name!r}")
    if MPI.COMM_WORLD.size > 1:
        raise ValueError("whole programs start processes of their own: run them without mpiexec")
    contest, fresh = _Contest(name, case, unknowns, only), partial(run_in_new_process, name, case)
    rows = {}
    for key, basis in (("algebraic", "algebraic"), ("surrogate", model)):
        progress(f"the program {name}: {key}")
        rows[key] = fresh(unknowns, {"model": basis, "device": device})
    limit, peers = _PATIENCE * rows["surrogate"]["whole"], []
    for choice in contest.direct():
        progress(f"the program {name}: {choice['method']}")
        peers.append(fresh(unknowns, choice, limit) | {"reached": True})
        limit = min(limit, peers[-1]["whole"])
    progress(f"the program {name}: Krylov methods")
    contest.find_reference(peers)
    peers += contest.krylov(rows["surrogate"], partial(fresh, unknowns))
    if peers and (best := best_of(peers, "whole"))["projected"]:
        best |= fresh(unknowns, {key: best[key] for key in ("method", "options")})
    repeat_in_turn([*rows.values(), *([best] if peers else [])], partial(fresh, unknowns), rounds)
    for row in (*rows.values(), *peers):
        row["error"] = None if row["projected"] else contest.error(row)
        del row["fields"]
    size = {"unknowns": contest.program.part.unknowns, "program_steps": contest.program.steps}
    return {"program": name, **size, **rows, "peers": peers}


def repeat_in_turn(rows: list[Row], fresh: Callable[[Row], Row], rounds: int) -> None:
    """Replace the rows' times by medians. In turns, a machine's slow spells hit all alike."""
    choices = [
        {key: row[key] for key in (_OF_PEERS if "options" in row else _OF_OURS) if key in row}
        for row in rows
    ]
    later = [[fresh(choice) for choice in choices] for _ in range(rounds - 1)]
    for row, *others in zip(rows, *later, strict=True):
        for key in ("whole", "solver"):
            row[key] = float(np.median([each[key] for each in (row, *others)]))


class _Contest:
    """Tunes the peers in this process, on the first steps of the program."""

    def __init__(self, name: str, case: str, unknowns: int, only: Collection[str]) -> None:
        self.program = program = PROGRAMS[name](Part(case, unknowns))
        self._operator = operator_of(program)
        # The last system of the pilot is the sample, on which settings are ranked.
        self._solves, steps = 0, program.run(self._exactly)
        for _ in range(program.pilot if program.changing else 1):
            next(steps)
        self._solves *= program.steps // program.pilot if program.changing else program.steps
        peers = settings(self._operator, only, changing=program.changing, jacobi=True)
        self._peers = [(name, choices, is_krylov(name)) for name, choices in peers]

    def direct(self) -> list[Row]:
        """The best setting of each direct solver, MUMPS always among them."""
        found = {name: choices for name, choices, krylov in self._peers if not krylov}
        found |= dict(settings(self._operator, ["MUMPS"], changing=self.program.changing))
        return [
            {"method": name, "options": choices[0]}
            if len(choices) == 1
            else self._ranked(name, choices, 0)[1]
            for name, choices in found.items()
        ]

    def find_reference(self, direct: list[Row]) -> None:
        """Take a direct solver's fields as exact if one ran to the end, or else converge far."""
        finished = [row for row in direct if not row["projected"]]
        if not finished:
            name, options = reference_settings(self._operator)
            choice = {"method": name, "options": options, "rtol": _REFERENCE}
            finished = [run(self.program, choice | self._variants()[0])]
        self._reference = finished[0]["fields"]

    def error(self, row: Row, at: int = -1) -> float:
        """The relative Euclidean error of the last field, or with `at=0` of the pilot's."""
        exact = self._reference[at]
        return float(np.linalg.norm(row["fields"][at] - exact) / np.linalg.norm(exact))

    def krylov(self, ours: Row, fresh: Callable[[Row], Row]) -> list[Row]:
        """The whole run of the best Krylov method, if there is one."""
        target, final = (max(self.error(ours, at), LEAST_ERROR) for at in (0, -1))
        ranked = [self._ranked(*peer[:2], target) for peer in self._peers if peer[2]]
        if not ranked:
            return []
        ranked.sort(key=lambda each: each[0])
        finalists = [choice for cost, choice in ranked if cost <= _HOPELESS * ranked[0][0]]

        def pilot(choice: Row) -> Row:
            return run(self.program, choice, self.program.pilot)

        def tuned(choice: Row) -> Row:
            first, *others = self._variants()
            row = self._matched(pilot, choice | first, target, 0)
            # They all stop at the same residual, so their errors are alike.
            rows = [row, *(pilot(_choice_of(row) | variant) for variant in others)]
            return min(rows, key=lambda each: each["solver"]) | {"reached": row["reached"]}

        best = best_of(map(tuned, finalists), "solver")
        return [self._matched(fresh, _choice_of(best), final, -1)]

    def _matched(self, attempt: Callable[[Row], Row], choice: Row, target: float, at: int) -> Row:
        """The fastest of up to three attempts that reach the error, as `rtol` closes in on it."""
        rows: list[Row] = []
        while len(rows) < 3:
            rows.append(attempt(choice))
            ratio = max(self.error(rows[-1], at), 1e-16) / target
            rows[-1]["reached"] = ratio <= EQUAL
            rtol = float(np.clip(choice["rtol"] / ratio, _TIGHTEST, _LOOSEST))
            if 1 / EQUAL <= ratio <= EQUAL or rtol == choice["rtol"]:
                break
            choice = choice | {"rtol": rtol}
        return max(rows, key=lambda row: (row["reached"], row["rtol"]))

    def _variants(self) -> list[Row]:
        """The ways in which a Krylov method may gain from the solves before."""
        program = self.program
        if program.changing:
            # Newton's corrections are not alike, but one design's field is like the next's.
            start = LAST_ANSWER if program.symmetric else None
            return [{"start": start, "lagged": lagged} for lagged in (False, True)]
        starts = list(STARTS) if program.steps > 1 else [None]
        return [{"start": start, "lagged": False} for start in starts]

    def _ranked(self, name: str, choices: list[Options], target: float) -> tuple[float, Row]:
        """The time that a peer would take for all solves, and its best choice on the sample."""
        b, exact = self._sample
        x = b.duplicate()

        def error(values: np.ndarray) -> float:
            return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))

        def tried(options: Options) -> tuple[float, Row]:
            peer = create_peer(name, options, self._operator)
            row = matched_solve(peer, b, error, target)
            choice: Row = {"method": name, "options": options}
            if not peer.direct:
                peer.solve(b, x)
                choice["rtol"] = min(1.5 * (self.program.A * x - b).norm() / b.norm(), _LOOSEST)
            each = row["solve"] + (peer.renewal() if self.program.changing else 0)
            peer.destroy()
            return peer.set_up + self._solves * each if row["reached"] else np.inf, choice

        return min(map(tried, choices), key=lambda each: each[0])

    def _exactly(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        solver = reference_solver(self._operator)
        solver.solve(b, x)
        solver.destroy()
        self._sample, self._solves = (b.copy(), x.array_r.copy()), self._solves + 1


def _choice_of(row: Row) -> Row:
    return {key: row[key] for key in _OF_PEERS}
