"""Tell, without calling it, that nothing a function can reach has changed.

It knows functions, modules, tensors and plain containers. Anything else gets no fingerprint, and
the function is then examined afresh at every call.
"""

import dis
import functools
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import is_dataclass
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from ..numerics.internals import GLOBAL_HOOKS, storage_of, version_of
from ..spaces.base import Space

_MOST_PARTS = 3000
PLAIN = (int, float, bool, str, type(None), torch.dtype, torch.device)
_FIXED_PACKAGES = frozenset(("torch", "torchflow", "math", "builtins"))
_UNKNOWABLE = frozenset("globals eval exec open input __import__".split())
_EMPTY_AT_FIRST = frozenset(k for k, v in vars(nn.Module()).items() if isinstance(v, dict | set))
_BOOKKEEPING = frozenset(("__annotations__", "__dict__", "__weakref__", "__init__"))


class Fingerprint:
    """A record of all the objects that a function or module can reach, to compare with later."""

    def __init__(self, root: object) -> None:
        self.marks: list[Any] | None = []
        self.versions: list[int] = []  # of the floating-point tensors
        self.parts: dict[int, object] = {}  # holding them keeps their ids from being reused
        pending = [root, *GLOBAL_HOOKS, torch.get_default_dtype()]
        while pending:
            part = pending.pop()
            if type(part) in PLAIN:
                self.marks.append(repr(part) if part == 0 else (type(part), part))  # -0.0 too
                continue
            if type(part) is MethodType:  # made anew at each access
                pending += [part.__func__, part.__self__]
                continue
            self.marks.append(id(part))
            if id(part) in self.parts:
                continue
            self.parts[id(part)] = part
            if (
                isinstance(part, Tensor)
                and part.layout is torch.strided
                and not part.is_inference()
            ):
                layout = part.shape, part.stride(), part.dtype, part.device, storage_of(part)
                self.marks.append((*layout, part.requires_grad))
                (self.versions if part.is_floating_point() else self.marks).append(version_of(part))
                pending += vars(part).values()
            elif (inner := inside(part)) is not None and len(self.marks) < _MOST_PARTS:
                pending += inner
            else:
                self.marks = None
                return

    def matches(self, other: "Fingerprint", values: bool = True) -> bool:
        """Return whether nothing differs from ``other``. Without ``values``, floats may differ."""
        same = self.marks is not None and self.marks == other.marks
        return same and (not values or self.versions == other.versions)


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> frozenset[str]:
    """Return the names that code looks up outside itself. An import counts as ``__import__``."""
    names = set()
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME"):
            names.add("__import__" if instruction.opname == "IMPORT_NAME" else instruction.argval)
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return frozenset(names.union(*inner))


def inside(part: Any) -> Iterable[object] | None:
    """Return what an object holds, or None if that cannot be known."""
    if isinstance(part, CodeType):
        return []
    if type(part) is OrderedDict:
        return [*part, *part.values(), *vars(part).values()]
    if type(part) is dict:
        return [*part, *part.values()]
    if type(part) in (tuple, list, set):
        return part
    if isinstance(part, nn.Module):
        notes = getattr(type(part), "_bookkeeping", ())  # attributes that decide no result
        held = [
            v for k, v in vars(part).items() if k not in notes and (k not in _EMPTY_AT_FIRST or v)
        ]
        return [type(part), *held]
    own = is_dataclass(part) and type(part).__module__.startswith("torchflow.")
    if own or isinstance(part, Space):
        return [type(part), *vars(part).values()]
    if isinstance(part, property):
        return [part.fget]
    if isinstance(part, staticmethod | classmethod):
        return [part.__func__]
    if isinstance(part, functools.partial):
        return [part.func, part.args, part.keywords]
    if not isinstance(part, ModuleType | type | FunctionType | BuiltinFunctionType):
        return None
    home = part.__name__ if isinstance(part, ModuleType) else part.__module__ or ""
    wraps = isinstance(part, FunctionType) and part.__closure__  # as vmap's result does
    if not wraps and home.partition(".")[0] in _FIXED_PACKAGES:
        return []
    if isinstance(part, type):
        return [*part.__bases__, *(v for k, v in vars(part).items() if k not in _BOOKKEEPING)]
    if not isinstance(part, FunctionType):
        return None
    try:
        cells = [cell.cell_contents for cell in part.__closure__ or ()]
    except ValueError:  # a variable that is not yet assigned
        return None
    if (names := _names(part.__code__)) & _UNKNOWABLE:
        return None
    used = [part.__globals__[name] for name in names if name in part.__globals__]
    its = part.__code__, part.__defaults__, part.__kwdefaults__, *vars(part).values()
    return [*its, *cells, *used]
