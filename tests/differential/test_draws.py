"""A quick set of the draws, and a check that the judge can tell a wrong answer."""

from collections import Counter

import numpy as np
import pytest
from differential.draws import HARD, judged, run, table
from differential.entries import ENTRIES, solution
from differential.problems import Problem

# Each space costs a compilation, so the quick set has few.
QUICK = ("P1", "volumes", "vector")


def test_every_entry_is_right_or_says_so_and_seldom_has_to():
    outcomes = [each for seed in range(4 * len(ENTRIES)) for each in run(seed, spaces=QUICK)]
    assert not [each for each in outcomes if each.verdict == "WRONG"]
    # These bounds are about twice the shares that many draws give, or more.
    counts, report = Counter(each.verdict for each in outcomes), table(outcomes)
    assert counts["warned"] + counts["refused"] < 0.12 * len(outcomes), report
    assert counts["rounding"] < 0.15 * len(outcomes), report
    assert sum(each.classical for each in outcomes) < 0.25 * len(outcomes), report
    right = Counter(each.entry for each in outcomes if each.verdict == "right")
    assert min(right[name] for name in ENTRIES) >= 6, report


@pytest.mark.parametrize("kind", HARD)
def test_attach_on_each_hard_kind(kind):
    (spaces, fixed), seeds = HARD[kind], range(0, 2 * len(ENTRIES), len(ENTRIES))
    verdicts = [each.verdict for seed in seeds for each in run(seed, ["attach"], spaces[:1], fixed)]
    assert "WRONG" not in verdicts and verdicts.count("right") >= 3


@pytest.mark.parametrize("seed", [1177, 1657, 6151])
def test_a_basis_is_not_trusted_once_a_robin_wall_or_a_reaction_has_gone(seed):
    assert {each.verdict for each in run(seed)} == {"right"}


def test_a_lucky_trial_of_the_smoother_does_not_end_a_solve_early():
    assert {each.verdict for each in run(1272)} == {"right"}


@pytest.mark.parametrize("seed", [20721, 21007, 22822, 41566])
def test_a_row_of_k_does_not_stop_while_a_slow_error_is_hidden(seed):
    assert {each.verdict for each in run(seed)} == {"right"}


def test_a_prediction_that_misses_a_weakly_held_level_says_so():
    assert {each.verdict for each in run(31390)} == {"right", "warned"}


def test_steps_that_all_but_stall_go_on_from_the_true_residual():
    assert {each.verdict for each in run(40224)} == {"right"}


def test_the_gradient_holds_on_stretched_cells_under_a_strong_reaction():
    assert {each.verdict for each in run(6894)} == {"right"}


@pytest.mark.parametrize("seed", [56, 496, 1805, 7063])
def test_options_make_up_for_a_preconditioned_residual_that_understates_the_error(seed):
    assert {each.verdict for each in run(seed)} == {"right"}


@pytest.mark.parametrize("seed", [1515, 2087])
def test_a_level_that_rounding_shifts_is_judged_beside_the_variation(seed):
    verdicts = {each.verdict for each in run(seed)}
    assert "warned" in verdicts and verdicts <= {"warned", "right"}


@pytest.mark.parametrize("norm", ["size", "spread", "rise", "gradient"])
def test_the_judge_finds_an_error_just_over_the_tolerance(norm):
    fixed = {"k": "uniform", "reaction": "none", "held walls": "all", "offset": 0.0}
    problem = Problem("P1", np.random.default_rng(0), fixed)
    direct, b = problem.direct()
    u = direct.solve(b).u
    centre = {"size": 0, "rise": problem.level(u)}.get(norm, u.mean())
    for share, verdict in [(0.9e-6, "right"), (1.1e-6, "WRONG"), (np.nan, "WRONG")]:
        answer = solution(problem, u + share * (u - centre), 1e-6, [norm], "")
        assert judged(problem, answer)[1] == verdict
