import json
import shlex
from types import SimpleNamespace

import pytest

from npsolver_fenics.cli import main

# The unit square in 512 triangles: halves a and b, and a heater that lies across both.
SQUARE = """
For i In {0:4}
  Point(i + 1) = {i / 4, 0, 0}; Point(i + 11) = {i / 4, 1, 0};
  Line(i + 21) = {i + 1, i + 11}; Transfinite Curve{i + 21} = 17;
EndFor
For i In {1:4}
  Line(i) = {i, i + 1}; Line(i + 10) = {i + 10, i + 11}; Transfinite Curve{i, i + 10} = 5;
  Curve Loop(i) = {i, i + 21, -(i + 10), -(i + 20)};
  Plane Surface(i) = {i}; Transfinite Surface{i};
EndFor
Physical Surface("a", 1) = {1, 2};
Physical Surface("b", 2) = {3, 4};
Physical Surface("heater", 3) = {2, 3};
Physical Curve("left", 4) = {21};
Physical Curve("right side", 5) = {25};
Physical Curve("middle", 6) = {23};
Printf("gmsh has something to say");
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, which holds square.geo."""
    (tmp_path / "square.geo").write_text(SQUARE)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def npsolver(folder, capfd):
    """Run a command line in this process."""

    def run(line):
        status = main(shlex.split(line))
        out, err = capfd.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def report(npsolver):
    """Run a command line with --json, and return the object."""

    def run(line):
        result = npsolver(f"{line} --json")
        assert result.status == 0, result.err
        return json.loads(result.out)

    return run
