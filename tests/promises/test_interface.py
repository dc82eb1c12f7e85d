"""Programs written against a release keep working: the interface is only ever extended."""

import importlib
import json
from dataclasses import is_dataclass
from functools import reduce

import pytest
from torch import nn

import torchflow

from ..support import RELEASES
from . import interface

RECORDS = {
    f"{release.name}: {name}": (name, entry)
    for release in RELEASES
    for name, entry in json.loads((release / "interface.json").read_text()).items()
}
NAMES = [key for key, (_, entry) in RECORDS.items() if "calls" in entry]
COMMANDS = [key for key in RECORDS if key not in NAMES]
# CHANGELOG.md says what to write in place of this value of a flag, and of these flags.
WITHDRAWN = {"drjit"}
GONE = {"python -m experiments.fit_volatility": ["--epochs", "--no-compile"]}
SETTLED_LATER = "--particles", "--proposal"  # by the command, as tests/cli checks
LEFT_OUT = {  # see CHANGELOG.md
    "torchflow.ParticleFilter": ["num_particles", "ess_threshold", "lookahead", "marginalise"],
    "torchflow.EnsembleFilter": ["num_members"],
}
INTERNAL = ("prepare",)  # docs/reference.md does not name it


def broken_calls(old, new):
    """Return the parameters through which a call that was right would now go wrong."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        if kind == "KEYWORD_ONLY":
            reachable = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            reachable = (new_place, new_kind) == (place, kind)
        if not reachable or default not in (None, new_default):
            broken.append(name)
    return broken + [n for n, (_, kind, d) in now.items() if d is None and "VAR" not in kind]


def broken_flags(old, new):
    def keeps(before, after):
        choices = set(before["choices"] or [None]) - WITHDRAWN
        return (
            after["required"] <= before["required"]
            and (after["values"], after["default"]) == (before["values"], before["default"])
            and (not after["choices"] or choices <= set(after["choices"]))
        )

    changed = [flag for flag in old if flag not in new or not keeps(old[flag], new[flag])]
    return changed + [flag for flag in new if flag not in old and new[flag]["required"]]


@pytest.fixture(scope="module")
def today():
    return interface.names() | interface.commands()


@pytest.mark.parametrize("key", NAMES)
def test_signatures_are_only_extended(key, today):
    name, entry = RECORDS[key]
    for member, parameters in entry["calls"].items():
        now = today[name]["calls"][member]
        if parameters is None:
            assert now is None, member
        elif member not in INTERNAL:
            if (name, member) == ("torchflow.EnsembleFilter", "forward"):  # it passed them on
                parameters = RECORDS[key.replace(name, "torchflow.Filter")][1]["calls"][member]
            excused = LEFT_OUT.get(name, []) if member == "__init__" else []
            assert {*broken_calls(parameters, now)} <= {*excused}, member


@pytest.mark.parametrize("key", NAMES)
def test_what_can_be_pickled_is_found_in_the_module_that_defined_it(key):
    name, entry = RECORDS[key]
    *_, last = path = name.split(".")
    value = reduce(getattr, path[1:], torchflow)
    stored = isinstance(value, type) and (issubclass(value, nn.Module) or is_dataclass(value))
    home = entry["module"] if stored and value.__module__ != "torchflow" else ".".join(path[:-1])
    assert getattr(importlib.import_module(home), last) is value


@pytest.mark.parametrize("key", COMMANDS)
def test_flags_are_only_extended(key, today):
    name, flags = RECORDS[key]
    if name.startswith("torchflow"):
        flags = {k: v | {"default": "None"} if k in SETTLED_LATER else v for k, v in flags.items()}
    assert broken_flags(flags, today[name]) == GONE.get(name, [])


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: None, []),
        (lambda a=0, b=1, c=2: None, []),
        (lambda a, d=3, b=1, *, c=2: None, ["b"]),
        (lambda a, b=5, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, d: None, ["c", "d"]),
    ],
)
def test_the_comparison_finds_broken_calls(changed, broken):
    old = interface.parameters(lambda a, b=1, *, c=2: None)
    assert broken_calls(old, interface.parameters(changed)) == broken


def test_the_comparison_finds_broken_flags():
    flag = {"required": False, "values": None, "choices": ["a", "b"], "default": "'a'"}
    assert broken_flags({"-x": flag}, {"-x": flag | {"choices": None}, "-y": flag}) == []
    for change in {"required": True}, {"choices": ["a"]}, {"default": "'b'"}, {"values": "+"}:
        assert broken_flags({"-x": flag}, {"-x": flag | change}) == ["-x"]
    assert broken_flags({"-x": flag}, {"-y": flag | {"required": True}}) == ["-x", "-y"]
