"""The surrogate under the real mpiexec."""

from pathlib import Path

import pytest
from support import run_python


@pytest.mark.parametrize("ranks", [2, 3])
def test_as_accurate_as_on_one_rank(ranks):
    result = run_python("-m", "mpi4py", Path(__file__).with_name("on_ranks.py"), ranks=ranks)
    assert result.returncode == 0, result.stderr
    assert "all ranks agree" in result.stdout
