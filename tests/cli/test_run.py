"""Which environment ./run chooses, and when it sets up. .ci/check-packaging installs for real."""

import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import SourceFileLoader
from types import ModuleType

import pytest
from packaging.requirements import Requirement
from support import ROOT

import npsolver_fenics

# A conda client that notes its words, and makes an environment whose Python notes its own.
CLIENT = """
echo "${0##*/} $*" >>"$LOG"
[ "$1" = create ] && [ -e "$4" ] && exit 1
mkdir -p "$4/bin" "$4/etc/conda/activate.d"
echo 'export ACTIVE=yes; echo chatter' >"$4/etc/conda/activate.d/mpi.sh"
cat >"$4/bin/python" <<'END'
#!/bin/sh
echo "python $* (active: $ACTIVE)" >>"$LOG"
case "$*" in *version_info*) echo True ;; *warm_up) exit 1 ;; esac
END
chmod +x "$4/bin/python"
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Put a shell script on a PATH that has neither conda nor a GPU's driver."""
    (folder := tmp_path / "bin").mkdir()
    for name in ("bash", "cat", "chmod", "mkdir"):
        (folder / name).symlink_to(shutil.which(name))
    environment = {"PATH": str(folder), "CC": "cat", "LOG": str(tmp_path / "log")}
    monkeypatch.setattr(os, "environ", environment)

    def program(name, script):
        (folder / name).write_text(f"#!/bin/sh\n{script}")
        (folder / name).chmod(0o755)

    return program


@pytest.fixture
def run(tmp_path, program):
    """The script as a module, in a checkout of its own, on a Python without DOLFINx."""
    (tmp_path / "containers").mkdir()
    for name in ("run", "requirements.txt", "containers/environment.yml"):
        shutil.copy(ROOT / name, tmp_path / name)
    module = ModuleType("run")
    module.__file__ = str(tmp_path / "run")
    SourceFileLoader("run", module.__file__).exec_module(module)
    module.has_dolfinx, module.GMSH_LIBRARIES = lambda: False, {}
    return module


@pytest.fixture
def wheels(run):
    """Stands in for the wheels' installer, and notes whether it found its earlier work."""

    def install(venv, python):
        install.found.append(python.exists())
        time.sleep(0.05)
        if not python.exists():
            python.parent.mkdir()
            python.symlink_to(sys.executable)
        if install.interrupted:
            raise KeyboardInterrupt

    install.found, install.interrupted = [], False
    run.install_wheels = install
    return install


@pytest.fixture
def call(run, tmp_path):
    """Run the script in a process without site-packages; return it, and what it called."""

    def call(*words, **variables):
        (log := tmp_path / "log").write_text("")
        command = [sys.executable, "-S", run.__file__, *words]
        result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        return result, log.read_text().splitlines()

    return call


def test_the_order_of_choice(run, program):
    assert run.choices() == [run.WHEEL]
    program("conda", "")
    assert run.choices() == [run.CONDA, run.WHEEL]
    run.has_dolfinx = lambda: True
    assert run.choices() == [run.EXTRA]
    for name, folder in [("conda", run.CONDA), ("wheel", run.WHEEL)]:
        os.environ["NPSOLVER_BUILD"] = name
        assert run.choices() == [folder]


@pytest.mark.parametrize(
    ("client", "driver", "torch"),
    [
        ("micromamba", None, "pytorch-cpu"),
        ("mamba", "echo 'No devices found.'", "pytorch-cpu"),
        ("conda", "echo 'GPU 0: NVIDIA A100'", "pytorch-gpu"),
    ],
)
def test_conda_installs_the_official_build_once_and_activates_it(
    program, call, client, driver, torch
):
    program(client, CLIENT)
    if driver:
        program("nvidia-smi", driver)
    result, (create, *_, warm_up, command) = call("demo")
    assert create.startswith(f"{client} create") and create.endswith(f" {torch}")
    assert "--override-channels --channel conda-forge python=3.12 fenics-dolfinx=0.11" in create
    # The warm-up failed, and the command ran all the same.
    assert warm_up == "python -P -Wignore -m npsolver_fenics.surrogate.warm_up (active: yes)"
    assert command == "python -P -m npsolver_fenics demo (active: yes)"
    assert (result.returncode, result.stdout) == (0, "")
    assert call("demo")[1] == [command]


def test_the_tests_run_side_by_side_unless_the_user_says_otherwise(program, call):
    program("conda", CLIENT)
    # pytest takes the last of two values.
    assert re.search(r"pytest --numprocesses=auto .* -n 0 ", call("test", "-n", "0")[1][-1])


@pytest.mark.parametrize(
    ("version", "own"), [("0.9.0", False), ("0.10.0", True), ("0.12.0.dev0", True), ("1.0", True)]
)
def test_the_users_own_dolfinx_is_taken_unless_it_is_too_old(run, tmp_path, version, own):
    (tmp_path / "dolfinx").mkdir()
    (record := tmp_path / f"fenics_dolfinx-{version}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Version: {version}")
    script = "import runpy; print(runpy.run_path('run')['has_dolfinx']())"
    found = subprocess.check_output([sys.executable, "-S", "-c", script], cwd=tmp_path, text=True)
    assert found.strip() == str(own)


def test_a_new_list_updates_the_conda_environment(run, program, call):
    program("conda", CLIENT)
    call("demo")
    run.CONDA_PACKAGES.write_text(run.CONDA_PACKAGES.read_text() + "  - pyamg\n")
    assert any(re.match(r"conda install .* pyamg ", line) for line in call("demo")[1])


def test_a_rank_of_an_mpi_job_starts_no_warm_up(program, call):
    program("conda", CLIENT)
    result, called = call("demo", PMI_RANK="0")
    assert result.returncode == 0 and not any("warm_up" in line for line in called)


def test_if_conda_fails_the_wheel_is_used_from_then_on(run, program, wheels, capfd):
    program("micromamba", 'mkdir "$4"; exit 1')
    with ThreadPoolExecutor(3) as pool:
        results = sorted(pool.map(lambda _: run.set_up_once(), range(3)))
    assert results == [(run.WHEEL, False), (run.WHEEL, False), (run.WHEEL, True)]
    assert capfd.readouterr().err.count("micromamba failed") == 1
    assert wheels.found == [False] and not run.CONDA.exists()


def test_a_forced_build_does_not_fall_back(run, program, call):
    assert "needs micromamba, mamba or conda" in call("demo", NPSOLVER_BUILD="conda")[0].stderr
    program("conda", "exit 1")
    for build, cause in [("conda", "conda failed"), ("spack", "conda or wheel, not 'spack'")]:
        result, _ = call("demo", NPSOLVER_BUILD=build)
        assert result.returncode == 1 and cause in result.stderr
    assert not run.WHEEL.exists()


def test_the_wheel_is_announced_as_unofficial(run, monkeypatch, capfd):
    monkeypatch.setattr(run.platform, "system", lambda: "Linux")
    monkeypatch.setattr(run.platform, "machine", lambda: "x86_64")
    os.environ["PYENV_ROOT"] = str(run.ROOT)
    with pytest.raises(run.SetUpError, match="found no Python"):
        run.set_up_once()
    assert "unofficial" in capfd.readouterr().err


def test_new_pins_update_and_a_move_starts_afresh(run, wheels):
    run.set_up_once()
    run.REQUIREMENTS.write_text("torch==3\n")
    run.set_up_once()
    (run.WHEEL / run.STAMP).write_text("/elsewhere\ntorch==3\n")
    run.set_up_once()
    assert wheels.found == [False, True, False]


def test_an_interrupted_set_up_starts_afresh(run, wheels):
    wheels.interrupted = True
    with pytest.raises(KeyboardInterrupt):
        run.set_up_once()
    wheels.interrupted = False
    run.set_up_once()
    run.set_up_once()
    assert wheels.found == [False, False]


def test_what_the_system_lacks_is_named_before_anything_is_made(run):
    os.environ["CC"] = "absent-cc"
    run.GMSH_LIBRARIES["libabsent.so.1"] = "libabsent1"
    with pytest.raises(run.SetUpError, match=r"(?s)absent-cc.*libabsent.so.1.*install.*libabsent1"):
        run.set_up_once()
    assert not run.WHEEL.exists()
    assert run.missing_from_system(run.CONDA) == {}


def test_the_lists_of_dependencies_agree(run):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    pins = dict(re.findall(r"^(\S+)==(\S+)$", run.REQUIREMENTS.read_text(), re.MULTILINE))
    pinned = [extras[name] for name in ("dolfinx", "test", "lint", "docs")]
    for needed in map(Requirement, sum(pinned, project["dependencies"])):
        assert pins[needed.name] in needed.specifier
    assert sorted(extras["lint"] + extras["docs"]) == run.TOOLS

    conda = run.CONDA_PACKAGES.read_text()
    for needed in map(Requirement, project["dependencies"] + extras["test"] + extras["bench"]):
        assert re.search(rf"{needed.name}(-base)?{needed.specifier}\n", conda)
    names = {Requirement(needed).name for needed in project["dependencies"]}
    assert names - {"numpy"} == set(run.MODULES) - {"gmsh"}
    for_tests = {run.DISTRIBUTIONS.get(name, name) for name in run.TEST_MODULES}
    assert for_tests == {Requirement(needed).name for needed in extras["test"]}


def test_the_version_numbers_agree():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert npsolver_fenics.__version__ == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
