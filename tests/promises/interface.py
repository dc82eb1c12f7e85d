"""Describe the public interface as plain data, so that two releases can be compared."""

import argparse
import importlib
import inspect
from pathlib import Path
from unittest import mock

import experiments
import torchflow
from torchflow.cli import main


def _default(value):
    return repr(str(value) if isinstance(value, Path) else value)


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _default(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(cls):
    """Return the parameters of each public method that torchflow defines; None for a value."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchflow")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    found = {name: getattr(cls, name) for name in sorted(names)}
    if not issubclass(cls, Warning):
        found["__init__"] = cls.__init__
    return {k: parameters(v) if inspect.isroutine(v) else None for k, v in found.items()}


def _home(value):
    """Return the module that defines a name. Stored classes claim the package as their own."""
    if value.__module__ != "torchflow":
        return value.__module__
    return value.__init__.__globals__["__name__"]


def names():
    """Return each public name's module, and the parameters of whatever can be called."""
    described = {}
    for package in torchflow, torchflow.models:
        for name in package.__all__:
            value = getattr(package, name)
            if inspect.ismodule(value):
                continue
            described[f"{package.__name__}.{name}"] = {
                "module": _home(value),
                "calls": _members(value) if inspect.isclass(value) else {"": parameters(value)},
            }
    return described


class _Caught(Exception):
    pass


def _parser_of(entry_point):
    def catch(parser, *_):
        raise _Caught(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", catch):
        try:
            entry_point([])
        except _Caught as caught:
            return caught.args[0]
    raise AssertionError(f"{entry_point.__module__} parses no arguments")


def _flags(parser):
    positional = [action for action in parser._actions if not action.option_strings]
    return {
        flag: {
            "required": action.required,
            "values": action.nargs,
            "choices": action.choices and sorted(action.choices),
            "default": None if flag in ("--python", "--threads") else _default(action.default),
        }
        for action in parser._actions
        for flag in action.option_strings or [f"argument {positional.index(action)}"]
    }


def commands():
    """Return the flags of each subcommand and experiment. Defaults of the machine are left out."""
    (group,) = _parser_of(main)._subparsers._group_actions
    parsers = {f"torchflow {name}": parser for name, parser in group.choices.items()}
    for path in sorted(Path(experiments.__file__).parent.glob("*.py")):
        module = importlib.import_module(f"experiments.{path.stem}")
        if hasattr(module, "main"):
            parsers[f"python -m {module.__name__}"] = _parser_of(module.main)
    return {name: _flags(parser) for name, parser in parsers.items()}
