"""Nothing that a release offered may vanish, move or change its default. Additions are free."""

import dataclasses
import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
from released import interface

from npsolver_fenics import cli, training

RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}
HOMES = {
    name: package
    for release in RELEASES.values()
    for package, names in release["exports"].items()
    for name in names
}
# Defaults that are spelt anew and keep their meaning, as {function: {released: present}}.
RESPELT = {
    # None still meets 1e-5, and the KSP's own tolerances besides.
    "attach": {"tolerance=1e-05": "tolerance=None"},
}


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


def find(dotted):
    names = dotted.split(".")
    return reduce(getattr, names, import_module(HOMES[names[0]]))


def broken_promises(old, new):
    """The parameters through which a call that fits `old` could fail or change under `new`."""

    def parsed(words):
        """name: (place, or None if it has none; whether its name may be used; default)."""
        found, place = {}, 0
        for number, word in enumerate(words):
            name, _, default = word.partition("=")
            if name not in ("*", "/"):
                found[name] = (
                    None if name[:2] == "**" else place,
                    "/" not in words[number:],
                    default,
                )
            if place is not None:
                place = None if name[0] == "*" else place + (name != "/")
        return found

    old, new = parsed(old), parsed(new)
    broken = [name for name in new if name not in old and not new[name][2] and name[0] != "*"]
    for name, (place, named, default) in old.items():
        now = new.get(name)
        if not now or place not in (None, now[0]) or named > now[1] or default not in ("", now[2]):
            broken.append(name)
    return broken


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a=0 b=1 e=3 * d=4 c=2", []),
        ("a b=1 c=2 **more", []),
        ("a e=3 b=1 * c=2", ["b"]),
        ("a * b=1 c=2", ["b"]),
        ("a / b=1 * c=2", ["a"]),
        ("a b=1 * c=3", ["c"]),
        ("a b=1 * d", ["d", "c"]),
    ],
)
def test_the_comparison_tells_additions_from_changes(new, broken):
    assert broken_promises(["a", "b=1", "*", "c=2"], new.split()) == broken


def test_names_stay_exported(released):
    for package, names in released["exports"].items():
        module = import_module(package)
        assert set(names) <= set(module.__all__), package
        assert [name for name in names if getattr(module, name) is not find(name)] == []


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("training.cases", ["Case", "paper_cases"]),
        ("training.control", ["Cooling", "optimise_cooling"]),
        ("training.evaluation", ["evaluate"]),
    ],
)
def test_names_stay_in_the_modules_that_defined_them(module, names):
    old = import_module(f"npsolver_fenics.{module}")
    assert [getattr(old, name) for name in names] == [find(name) for name in names]


def test_calls_keep_their_meaning(released):
    broken = {}
    for name, words in released["signatures"].items():
        as_released = {new: old for old, new in RESPELT.get(name, {}).items()}
        present = [as_released.get(word, word) for word in interface.parameters(find(name))]
        broken[name] = broken_promises(words, present)
    assert {name: words for name, words in broken.items() if words} == {}


@pytest.mark.filterwarnings("ignore::npsolver_fenics.AccuracyWarning")
def test_attributes_stay(released):
    instances, missing = interface.instances(), []
    for name, attributes in released["attributes"].items():
        thing = instances.get(name, find(name))
        present = set(thing if isinstance(thing, dict) else dir(thing))
        if dataclasses.is_dataclass(thing):
            present |= {field.name for field in dataclasses.fields(thing)}
        missing += [f"{name}.{each}" for each in attributes if each not in present]
    assert missing == []


def test_commands_keep_their_options(released):
    offered = {command: interface.options(command) for command in cli.COMMANDS}
    for key, old in released["options"].items():
        command, word = key.split(maxsplit=1)
        new = offered[command][word]
        assert all(new[part] == old[part] for part in ("action", "values", "default")), key
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"]) > set(), key
    for command, options in offered.items():
        for word in (word for word, option in options.items() if option["required"]):
            assert released["options"][f"{command} {word}"]["required"]


def test_presets_keep_their_settings(released):
    for name, settings in released["presets"].items():
        assert settings.items() <= training.PRESETS[name].settings().items(), name
