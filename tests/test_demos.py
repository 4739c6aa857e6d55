"""Each demo, at a small size, against a number known from analysis or from PETSc."""

import re
import runpy
import sys
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import ROOT, run_python

DEMOS = ROOT / "demos"
TIMES = {"surrogate time", "classical time"}
Demo = Callable[..., dict[str, float]]


def numbers(text):
    """The first number of each line `label: ...`, with a percentage as a fraction."""
    found = re.findall(r"^([^:\n]+): (-?[\d.]+(?:e[-+]\d+)?)(%?)", text, re.MULTILINE)
    return {label: float(value) / (100 if percent else 1) for label, value, percent in found}


@pytest.fixture
def demo(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(DEMOS / f"demo_{name}.py"), run_name="__main__")
        plt.close("all")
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


def test_heat_is_a_stock_script_but_for_attach(tmp_path: Path) -> None:
    arguments = ["--size", "12", "--steps", "20"]
    lines = (DEMOS / "demo_heat.py").read_text().splitlines()
    stock = [line for line in lines if not re.search(r"\bnps\b", line)]
    assert len(lines) - len(stock) == 2  # The import and the call.
    (tmp_path / "stock.py").write_text("\n".join(stock))
    expected = run_python(tmp_path / "stock.py", *arguments)
    found = run_python(DEMOS / "demo_heat.py", *arguments, ranks=2)
    assert (expected.returncode, found.returncode) == (0, 0), expected.stderr + found.stderr
    assert "gamg" in expected.stdout and "learned basis" in found.stdout
    for t in ("0.20", "1.00"):
        label = f"peak at t = {t}"
        assert numbers(found.stdout)[label] == pytest.approx(numbers(expected.stdout)[label], 1e-4)


def test_projection(demo: Demo) -> None:
    printed = demo("projection", "--size", 16, "--steps", 40)
    assert 1e-13 < printed["surrogate error"] < 1e-7
    assert printed["classical error"] < 1e-5
    assert printed.keys() >= TIMES


def test_thermal_stress(demo: Demo, tmp_path: Path) -> None:
    printed = demo("thermal_stress", "--size", 1)
    assert printed["heat through the base"] == pytest.approx(60, rel=1e-6)
    assert abs(printed["mean stress over its size"]) < 1e-6
    # The same mesh and materials with MUMPS, the displacement held against rigid motion.
    assert printed["peak rise in temperature"] == pytest.approx(34.617, abs=2e-3)
    assert printed["peak von Mises stress"] == pytest.approx(53.56, abs=0.02)
    assert 1 < printed["steps for the temperature"] < 12
    assert 1 < printed["steps for the displacement"] < 30
    assert plt.imread(tmp_path / "thermal-stress.png").std() > 0.1


def test_monte_carlo(demo: Demo) -> None:
    printed = demo("monte_carlo", "--size", 16, "--samples", 8)
    assert 0 < printed["surrogate error"] < 0.003
    assert printed["surrogate peak"] == pytest.approx(printed["classical peak"], rel=0.005)
    assert printed.keys() >= TIMES


def test_source_recovery(demo: Demo) -> None:
    printed = demo("source_recovery", "--size", 20, "--steps", 60)
    assert 0 < printed["surrogate error"] < 0.002
    assert max(printed["surrogate source"], printed["classical source"]) < 0.015
    assert printed.keys() >= TIMES


def test_random_conductivity(demo: Demo, tmp_path: Path) -> None:
    printed = demo("random_conductivity", "--size", 12, "--samples", 20)
    assert 0 < printed["surrogate error"] < 0.005
    # The peer's steps are chosen on one sample, so others may be a little over 0.5%.
    assert printed["classical error"] < 0.02
    # The mean over the same twenty fields, from converged solves.
    assert printed["surrogate peak"] == pytest.approx(0.4634, rel=0.002)
    assert printed["classical peak"] == pytest.approx(0.4634, rel=0.02)
    assert printed.keys() >= TIMES
    assert plt.imread(tmp_path / "random-conductivity.png").std() > 0.1


def test_power_module(demo: Demo, tmp_path: Path) -> None:
    printed = demo("power_module", "--size", 10, "--steps", 30)
    assert printed["heat to the water"] == pytest.approx(4 * 40, rel=1e-3)
    assert 0 < printed["surrogate error"] < 1e-3 * printed["steady peak"]
    assert printed["classical error"] < 4 * printed["surrogate error"]
    assert printed.keys() >= TIMES
    assert plt.imread(tmp_path / "power-module.png").std() > 0.1


def test_conductivity_recovery(demo: Demo, tmp_path: Path) -> None:
    printed = demo("conductivity_recovery", "--size", 8, "--steps", 2)
    assert printed["surrogate k"] == pytest.approx(printed["classical k"], abs=0.02)
    assert printed["surrogate k"] < 0.6
    assert printed.keys() >= TIMES
    assert plt.imread(tmp_path / "conductivity-recovery.png").std() > 0.1


def test_fit_time_loop(demo: Demo) -> None:
    printed = demo("fit_time_loop", "--size", 12, "--steps", 5)
    # The mesh's decay rate is 3% above the true one, which lowers the fitted k by as much.
    assert printed["surrogate k"] == pytest.approx(0.7, rel=0.05)
    assert printed["surrogate k"] == pytest.approx(printed["classical k"], rel=2e-3)
    assert printed.keys() >= TIMES
