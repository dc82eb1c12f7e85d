"""The modules and parameters that a user's function reaches by name, and copies of it."""

import builtins
import copy
import dis
from collections.abc import Iterator
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import nn

Chain = tuple[str, ...]  # a variable, and the attributes that are taken of it in turn

FUNCTIONS = FunctionType, MethodType, partial
_LIBRARIES = frozenset(("torch", "torchflow", "numpy", "scipy", "math", "builtins"))
_MOST_ITEMS = 1000  # of a list or a dict that is looked through
_UNDEFINED = object()


@lru_cache(maxsize=1024)
def _chains(code: CodeType) -> tuple[tuple[str, Chain], ...]:
    """Return each use of a variable in some code, with the instruction that loads it."""
    found: list[tuple[str, Chain]] = []
    open_ended = False
    for instruction in dis.get_instructions(code):
        kind, name = instruction.opname, instruction.argval
        if open_ended and kind in ("LOAD_ATTR", "LOAD_METHOD"):
            found[-1] = found[-1][0], (*found[-1][1], name)
        elif open_ended := kind in ("LOAD_GLOBAL", "LOAD_DEREF") or "LOAD_FAST" in kind:
            found += [(kind, (each,)) for each in (name if isinstance(name, tuple) else [name])]
    for inner in code.co_consts:
        found += (
            [use for use in _chains(inner) if "FAST" not in use[0]]
            if isinstance(inner, CodeType)
            else []
        )
    return tuple(dict.fromkeys(found))


def _is_library(value: Any) -> bool:
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return str(home).partition(".")[0] in _LIBRARIES


def _content(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _UNDEFINED


def _variables(function: FunctionType, *first: Any) -> Iterator[tuple[Chain, Any]]:
    """Yield each use of what a function holds, or is given ``first``, with the variable's value."""
    code = function.__code__
    cells = map(_content, function.__closure__ or ())
    own = dict(zip(code.co_freevars, cells, strict=True)) | (function.__kwdefaults__ or {})
    arguments = code.co_varnames[: code.co_argcount]
    own |= zip(arguments[::-1], (function.__defaults__ or ())[::-1], strict=False)
    own |= zip(arguments, first, strict=False)
    for kind, chain in _chains(code):
        if kind != "LOAD_GLOBAL" and chain[0] in own:
            yield chain, own[chain[0]]
        elif kind == "LOAD_GLOBAL" and (
            chain[0] in function.__globals__ or not hasattr(builtins, chain[0])
        ):
            yield chain, function.__globals__.get(chain[0], _UNDEFINED)


class Reach:
    """Looks through closures, globals, defaults, containers and the attributes that code names.

    Attributes:
        found: The modules and parameters, each under a name made from the way to it.
        hidden: The names of those that no copy could have to itself, or that are not yet defined.
        functions: The plain functions that it went through.
    """

    def __init__(self, named: dict[str, Any]) -> None:
        self.found, self.hidden = dict[str, nn.Module | nn.Parameter](), list[str]()
        self.functions, self._seen = list[FunctionType](), dict[Any, Any]()
        for name, value in named.items():
            self._visit(value, (name,), (), True)

    def _visit(self, value: Any, way: Chain, rest: Chain, copyable: bool) -> None:
        if value is _UNDEFINED:
            self.hidden.append(way[-1])
        if (key := (id(value), rest)) in self._seen:
            return
        self._seen[key] = value
        if isinstance(value, nn.Parameter) or (isinstance(value, nn.Module) and not rest):
            self._add(value, way, copyable)
        elif isinstance(value, FUNCTIONS):
            self._function(value, way, copyable)
        elif isinstance(value, list | tuple | dict) and len(value) <= _MOST_ITEMS:
            for place, item in value.items() if isinstance(value, dict) else enumerate(value):
                if callable(item) or isinstance(item, nn.Parameter | list | tuple | dict):
                    self._visit(item, (*way, str(place)), (), copyable)
        elif rest and not (isinstance(value, ModuleType | type) and _is_library(value)):
            self._attribute(value, way, rest, copyable and not isinstance(value, ModuleType | type))
        elif callable(value) and not isinstance(value, type) and not _is_library(type(value)):
            self._function(value.__call__, way, copyable)

    def _attribute(self, value: Any, way: Chain, rest: Chain, copyable: bool) -> None:
        if isinstance(getter := getattr(type(value), rest[0], None), property):
            part = MethodType(getter.fget, value) if getter.fget else None
        else:
            part = getattr(value, rest[0], None)
        owner = way[-1] == "self"  # which may come to hold the function, so it cannot be held
        if (
            isinstance(value, nn.Module)
            and _is_library(type(value))
            and type(value) is not nn.Module
            and not owner
        ):
            self._add(value, way, copyable)
        else:
            self._visit(
                part, (*way, rest[0]), () if isinstance(part, MethodType) else rest[1:], copyable
            )

    def _function(self, function: Any, way: Chain, copyable: bool) -> None:
        first: tuple[Any, ...] = ()
        if isinstance(function, partial):
            for place, part in [
                ("function", function.func),
                *enumerate(function.args),
                *function.keywords.items(),
            ]:
                self._visit(part, (*way, str(place)), (), copyable)
            return
        if isinstance(function, MethodType):
            function, first = function.__func__, (function.__self__,)
            if isinstance(first[0], nn.Module) and _is_library(type(first[0])):
                self._add(first[0], way, copyable)
                return
        if not isinstance(function, FunctionType) or (
            _is_library(function) and not function.__closure__
        ):
            return
        self.functions += [function] * (not first)
        for chain, value in _variables(function, *first):
            shared = bool(first) and value is not first[0]  # a class's code is never copied
            self._visit(value, chain[:1], chain[1:], copyable and not shared)

    def _add(self, value: Any, way: Chain, copyable: bool) -> None:
        if way == ("self",) or any(value is known for known in self.found.values()):
            return
        if not copyable:
            self.hidden.append(".".join(way))
            return
        name = "_".join(way[way[0] == "self" :]).replace(".", "_")
        while name in self.found or hasattr(nn.Module(), name):
            name += "_"
        self.found[name] = value


def copy_functions(named: dict[str, Any], memo: dict[int, Any]) -> None:
    """Put in a ``deepcopy``'s memo a copy of each function that reaches modules, with its own."""

    pairs = []
    for old in Reach(named).functions:
        if id(old) not in memo and Reach({"value": old}).found:
            cells = tuple(CellType() for _ in old.__closure__ or ())
            memo[id(old)] = new = FunctionType(
                old.__code__, dict(old.__globals__), None, None, cells
            )
            vars(new).update(vars(old))
            pairs.append((old, new))
    for old, new in pairs:
        copies: dict[int, Any] = {}
        for chain, value in _variables(old):
            reach = Reach({})
            reach._visit(value, chain[:1], chain[1:], True)
            copies |= {id(value): copy.deepcopy(value, memo)} if reach.found else {}

        def swapped(value: Any, copies: dict[int, Any] = copies) -> Any:
            return copies.get(id(value), value)

        for cell, value in zip(
            new.__closure__ or (), map(_content, old.__closure__ or ()), strict=True
        ):
            if value is not _UNDEFINED:
                cell.cell_contents = swapped(value)
        new.__globals__.update({name: swapped(value) for name, value in old.__globals__.items()})
        new.__defaults__ = old.__defaults__ and tuple(map(swapped, old.__defaults__))
        new.__kwdefaults__ = old.__kwdefaults__ and {
            k: swapped(v) for k, v in old.__kwdefaults__.items()
        }
