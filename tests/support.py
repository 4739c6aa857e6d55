"""Helpers that several test files share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"


def shared_file(name):
    """A file of the public test data, which lives beside the checkout and may be absent."""
    path = SHARED_DATA / name
    if not path.exists():
        stop = pytest.fail if os.environ.get("NPSOLVER_REQUIRE_SHARED") else pytest.skip
        stop(f"{path} is absent")
    return path


def run_python(*arguments, ranks=None, cwd=None, timeout=300):
    """Run Python in a fresh process, under the real mpiexec if `ranks` is given."""
    command = [sys.executable, *map(str, arguments)]
    if ranks is not None:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=search), "-n", str(ranks), *command]
    paths = [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout
    )
