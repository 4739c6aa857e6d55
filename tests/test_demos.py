"""Each demo, at a small size, against a number known from analysis or from PETSc."""

import re
import runpy
import sys

import pytest
from support import ROOT, run_python

DEMOS = ROOT / "demos"


def numbers(text):
    """The first number of each line `label: ...`, with a percentage as a fraction."""
    found = re.findall(r"^([^:\n]+): (-?[\d.]+(?:e[-+]\d+)?)(%?)", text, re.MULTILINE)
    return {label: float(value) / (100 if percent else 1) for label, value, percent in found}


@pytest.fixture
def demo(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(DEMOS)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(DEMOS / f"demo_{name}.py"), run_name="__main__")
        return numbers(capsys.readouterr().out)

    return run


def test_first_solve(demo):
    printed = demo("first_solve")
    assert printed["converged solve, largest error"] < 1e-4
    assert printed["prediction, largest error"] < 2e-3


def test_materials(demo):
    printed, loss = demo("materials"), 25 / (0.2 / 0.7 + 0.1 / 0.04 + 1 / 25)
    assert printed["heat loss, converged"] == pytest.approx(loss, abs=1e-4)
    assert printed["heat loss, predicted"] == pytest.approx(loss, rel=0.02)


def test_parallel():
    result = run_python(DEMOS / "demo_parallel.py", ranks=2)
    assert result.returncode == 0, result.stderr
    expected = {"ranks": 2, "mean": pytest.approx(0.0201685, rel=0.01), "outflow": pytest.approx(1)}
    assert numbers(result.stdout) == expected


def test_training(demo):
    printed = demo("training", 160)
    assert printed["just trained"] < printed["untrained"] / 2


def test_thermal_control(demo):
    printed = demo("thermal_control")
    assert 24.5 < printed["peak cooled"] <= 25 < printed["peak uncooled"]
    assert 0 <= printed["cost above the optimum"] < 0.05


@pytest.mark.parametrize(
    ("name", "arguments", "most"),
    [
        ("monte_carlo", (16, 8), 0.03),
        ("projection", (16, 20), 0.01),
        ("source_recovery", (20, 60), 0.01),
    ],
)
def test_a_plain_script_with_the_surrogate_added(demo, name, arguments, most):
    printed = demo(name, *arguments)
    assert 0 < printed["true error"] < most
    assert {"surrogate time", "best PETSc time"} <= printed.keys()
    if name == "source_recovery":
        assert printed["recovered source"] < 0.1
