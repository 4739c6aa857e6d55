"""The solver under the real mpiexec."""

import os
from pathlib import Path

import pytest
from support import run_python

SCRIPT = Path(__file__).with_name("on_ranks.py")


def check(ranks, *arguments, timeout=300):
    # Under `-m mpi4py` a failure on one rank ends them all.
    result = run_python("-m", "mpi4py", SCRIPT, *arguments, ranks=ranks, timeout=timeout)
    assert result.returncode == 0, result.stderr
    assert result.stdout.strip() == f"passed on {ranks}"


@pytest.mark.parametrize("ranks, checks", [(1, "answers"), (2, "ramps"), (3, "answers")])
def test_answers_and_errors_are_those_of_one_rank(ranks, checks):
    check(ranks, checks)


def test_ranks_without_cells():
    check(2, "lone_corner", timeout=100)


@pytest.mark.parametrize("ranks, count", [(1, 60), (2, 8)])
def test_dropped_problems_free_their_memory_and_communicators(ranks, count):
    count = int(os.environ.get("NPSOLVER_TEST_REPEATS", count))  # 3000 for a soak test
    check(ranks, "lifetimes", count, timeout=300 + count)
