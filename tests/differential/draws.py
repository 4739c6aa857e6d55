"""Hold every entry point to a direct solve, on random problems.

Each call must be right within its stated tolerance, or warn, or refuse with a named cause. With
tests/ on the Python path, also under mpiexec:

    python -m differential.draws --seeds 0 3000
    python -m differential.draws --seeds 1234 --verbose
"""

import argparse
import traceback
import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from differential.entries import ENTRIES
from differential.problems import COMM, SPACES, Problem

import npsolver_fenics as nps

# An error passes up to this many times the largest that rounding alone has been seen to cause.
ROUNDING_MARGIN = 10
CALLS = 3
# Kinds of problem on which a small step or a small residual can hide a large error.
HARD = {
    "stretched": (("Q1", "Q2", "volumes-quad"), {"cells": "stretched"}),
    "DG": (("DG1",), {"cells": "irregular"}),
    "reactions": (("P1", "P2", "volumes"), {"reaction": "local"}),
    "penalties": (("P1", "P2", "volumes"), {"reaction": "penalty"}),
    "conductors": (("P1", "P2", "volumes"), {"k": "bodies", "contrast": 1e6}),
    "weak-walls": (("P1", "P2", "volumes"), {"held walls": "none", "Robin": "weak"}),
}


def _in(matrix, x):
    return np.sqrt(abs(x @ (matrix @ x)))


# The size of an error e, and that of the solution u to which it is relative.
NORMS = {
    "size": lambda problem, e, u: (np.linalg.norm(e), np.linalg.norm(u)),
    "spread": lambda problem, e, u: (_in(problem.mass, e), _in(problem.mass, u - u.mean())),
    "rise": lambda problem, e, u: (_in(problem.mass, e), _in(problem.mass, u - problem.level(u))),
    "gradient": lambda problem, e, u: [_in(problem.gradient, x - x.mean()) for x in (e, u)],
}


class Outcome(NamedTuple):
    """One call of one draw.

    Attributes:
        verdict: "right"; "rounding", if it is off by no more than a plain LU may be; "warned";
            "refused"; or "WRONG".
        classical: Whether PETSc's multigrid or LU took over.
    """

    seed: int
    entry: str
    verdict: str
    classical: bool
    words: str


def judged(problem, answer):
    """The verdict on an answer that came without a warning, and its worst error in words."""
    worst = 0, "right", ""
    for name in answer.norms:
        norm, (u, excusable) = NORMS[name], answer.truth
        error, size = norm(problem, answer.found - u, u)
        floor = max(norm(problem, each, u)[0] for each in excusable)
        error, wanted = np.nan_to_num(error, nan=np.inf), answer.tolerance * size
        excused = error <= wanted + ROUNDING_MARGIN * floor
        verdict = "right" if error <= wanted else "rounding" if excused else "WRONG"
        with np.errstate(all="ignore"):
            words = f"{name} {error / size:.1e} for {answer.tolerance:g} (LU {floor / size:.0e})"
        worst = max(worst, (["right", "rounding", "WRONG"].index(verdict), verdict, words))
    return worst


def run(seed, entries=tuple(ENTRIES), spaces=tuple(SPACES), fixed=None):
    """The outcomes of one draw, which is a problem, an entry, and a change between its calls."""
    name = list(ENTRIES)[seed % len(ENTRIES)]
    rng, entry = np.random.default_rng(seed), ENTRIES[name]
    served = [each for each in spaces if SPACES[each][2] in entry.families]
    if name not in entries or not served:
        return []
    problem = Problem(str(rng.choice(served)), rng, fixed or {})
    call, outcomes = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for number in range(CALLS):
            classical, earlier = False, len(caught)
            try:
                problem.change() if number else None
                call = call or entry.start(problem)
                answers = call()
            except (ValueError, nps.ConvergenceError) as refusal:
                if not _is_named(refusal):
                    raise
                verdict, words = "refused", str(refusal)
            else:
                _, verdict, words = max(judged(problem, answer) for answer in answers)
                classical = any("took over" in answer.method for answer in answers)
                words += f"; {answers[0].steps:g} steps; {answers[0].method}"
                said = [each for each in caught[earlier:] if each.category is nps.AccuracyWarning]
                if said:
                    verdict, words = "warned", f"{words}; {said[0].message}"
            words = f"{problem.space.name}, call {number}: {words}\n    {problem.traits}"
            outcomes.append(Outcome(seed, name, verdict, classical, words))
    return outcomes


def _is_named(error):
    """Whether the package has raised the error itself, by a statement of its own."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return "npsolver_fenics" in last.filename and last.line.startswith("raise")


def table(outcomes):
    """The counts of each entry's verdicts."""
    counts, columns = defaultdict(Counter), ["right", "rounding", "warned", "refused", "WRONG"]
    for outcome in outcomes:
        for name in (outcome.entry, "all"):
            counts[name].update([outcome.verdict] + ["classical"] * outcome.classical)
    rows = [["", *columns, "classical"]]
    rows += [[name, *(counts[name][c] for c in rows[0][1:])] for name in [*ENTRIES, "all"]]
    return "\n".join(f"{name:15}" + "".join(f"{n:>10}" for n in rest) for name, *rest in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 200], help="one, or a range")
    parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--spaces", nargs="+", choices=SPACES, default=list(SPACES))
    parser.add_argument("--kind", choices=HARD, help="draw only problems of this hard kind")
    parser.add_argument("--verbose", action="store_true", help="print right answers too")
    given, outcomes = parser.parse_args(), []
    for seed in range(*given.seeds) if len(given.seeds) > 1 else given.seeds:
        for outcome in run(seed, given.entries, *HARD.get(given.kind, [given.spaces])):
            outcomes.append(outcome)
            if COMM.rank == 0 and (given.verbose or outcome.verdict == "WRONG"):
                print(seed, outcome.entry, outcome.verdict, outcome.words, flush=True)
    if COMM.rank == 0:
        print(table(outcomes))
    return any(outcome.verdict == "WRONG" for outcome in outcomes)


if __name__ == "__main__":
    raise SystemExit(main())
