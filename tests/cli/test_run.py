"""When ./run sets up. What it installs is tried by every fresh clone."""

import re
import shutil
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import SourceFileLoader
from types import ModuleType

import pytest
from packaging.requirements import Requirement
from support import ROOT


@pytest.fixture
def run(tmp_path):
    """The script as a module, in a checkout of its own."""
    for name in ("run", "requirements.txt"):
        shutil.copy(ROOT / name, tmp_path)
    module = ModuleType("run")
    module.__file__ = str(tmp_path / "run")
    SourceFileLoader("run", module.__file__).exec_module(module)
    return module


@pytest.fixture
def set_up(run):
    """Set up with an installer that notes whether it found its earlier work."""

    def install(venv, python):
        set_up.found.append(python.exists())
        time.sleep(0.05)
        if not python.exists():
            python.parent.mkdir()
            python.symlink_to(sys.executable)
        if set_up.interrupted:
            raise KeyboardInterrupt

    def set_up(place="here"):
        run.set_up_once(run.OWN, place, install)

    set_up.found, set_up.interrupted = [], False
    return set_up


def test_calls_that_start_together_set_up_once(set_up):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(set_up, ["here"] * 4))
    assert set_up.found == [False]


def test_new_pins_update_and_a_move_starts_afresh(run, set_up):
    set_up()
    run.REQUIREMENTS.write_text("torch==3\n")
    set_up()
    set_up("elsewhere")
    assert set_up.found == [False, True, False]


def test_an_interrupted_set_up_starts_afresh(set_up):
    set_up.interrupted = True
    with pytest.raises(KeyboardInterrupt):
        set_up()
    set_up.interrupted = False
    set_up()
    set_up()
    assert set_up.found == [False, False]


def test_what_the_system_lacks_is_named_before_anything_is_made(run, set_up, monkeypatch):
    monkeypatch.setenv("CC", "absent-cc")
    run.GMSH_LIBRARIES["libabsent.so.1"] = "libabsent1"
    run.has_dolfinx = lambda: False
    with pytest.raises(SystemExit, match=r"(?s)absent-cc.*libabsent.so.1.*install.*libabsent1"):
        set_up()
    assert not run.OWN.exists()


def test_the_lists_of_dependencies_agree_and_each_is_used(run):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(re.findall(r"^(\S+)==(\S+)$", run.REQUIREMENTS.read_text(), re.MULTILINE))
    extras = [project["optional-dependencies"][name] for name in ("dolfinx", "test", "lint")]
    for needed in map(Requirement, sum(extras, project["dependencies"])):
        assert pins[needed.name] in needed.specifier

    source = "".join(file.read_text() for file in (ROOT / "npsolver_fenics").rglob("*.py"))
    conda = (ROOT / "containers" / "environment.yml").read_text()
    for needed in map(Requirement, project["dependencies"]):
        assert re.search(rf"(import|from) {needed.name}\b", source)
        assert re.search(rf"{needed.name}(-base)?{needed.specifier}\n", conda)
        assert needed.name in [*run.MODULES, "numpy"]
