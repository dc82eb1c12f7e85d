"""Tell, without calling it, that nothing a function can reach has changed.

It knows functions, modules, tensors and plain containers. Anything else gets no fingerprint, and
the function is then examined afresh at every call.
"""

import functools
from collections.abc import Iterable, Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

_MOST_PARTS = 3000
_PLAIN = (int, float, bool, str, type(None), torch.dtype, torch.device)
_FIXED_PACKAGES = frozenset(("torch", "math", "builtins"))
_FIXED_MODULES = frozenset(("torchflow.statespace.model", "torchflow.restorable"))
_BOOKKEEPING = frozenset(("__annotations__", "__dict__", "__weakref__", "__init__"))


class Fingerprint:
    """Equal to another if both found the very same objects, with no tensor changed."""

    def __init__(self, root: object) -> None:
        self.marks: list[Any] | None = []
        self.parts: dict[int, object] = {}  # holding them keeps their ids from being reused
        pending = [root]
        while pending:
            part = pending.pop()
            if type(part) in _PLAIN:
                self.marks.append((type(part), part))
                continue
            if type(part) is MethodType:  # made anew at each access
                pending += [part.__func__, part.__self__]
                continue
            self.marks.append(id(part))
            if id(part) in self.parts:
                continue
            self.parts[id(part)] = part
            if isinstance(part, Tensor) and not part.is_inference():
                self.marks.append((part.shape, part.dtype, part.device, part._version))
            elif (inner := _inside(part)) is not None and len(self.marks) < _MOST_PARTS:
                pending += inner
            else:
                self.marks = None
                return

    def matches(self, other: "Fingerprint") -> bool:
        """Return whether the function is certain to be what it was."""
        return self.marks is not None and self.marks == other.marks


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _inside(part: Any) -> Iterable[object] | None:
    """Return what an object holds, or None if that cannot be known."""
    if isinstance(part, dict):
        return [*part, *part.values()]
    if type(part) in (tuple, list, set):
        return part
    if isinstance(part, nn.Module):
        return [type(part), *(v for v in vars(part).values() if not isinstance(v, dict | set) or v)]
    if isinstance(part, functools.partial):
        return [part.func, part.args, part.keywords]
    if not isinstance(part, ModuleType | type | FunctionType | BuiltinFunctionType):
        return None
    home = part.__name__ if isinstance(part, ModuleType) else part.__module__ or ""
    wraps = isinstance(part, FunctionType) and part.__closure__  # as vmap's result does
    if not wraps and (home.partition(".")[0] in _FIXED_PACKAGES or home in _FIXED_MODULES):
        return []
    if isinstance(part, type):
        return [*part.__bases__, *(v for k, v in vars(part).items() if k not in _BOOKKEEPING)]
    if not isinstance(part, FunctionType):
        return None
    try:
        cells = [cell.cell_contents for cell in part.__closure__ or ()]
    except ValueError:  # a variable that is not yet assigned
        return None
    used = [part.__globals__[name] for name in _names(part.__code__) if name in part.__globals__]
    return [part.__defaults__, part.__kwdefaults__, *vars(part).values(), *cells, *used]
