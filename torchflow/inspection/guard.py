"""Record all that an object can reach, and tell later, without calling it, that none has changed.

It knows functions, modules, tensors and plain containers. Whatever holds anything else cannot be
guarded, and is examined afresh at every call.
"""

import dis
import functools
import math
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import is_dataclass
from itertools import chain
from operator import attrgetter, getitem, is_
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..numerics.internals import GLOBAL_HOOKS, version_of
from ..numerics.tensors import has_values, span_of
from ..spaces.base import Space
from .family import Family

SMALL = 2**14  # entries of a tensor that ``Bytes`` compares
MOST_PARTS = 5000  # beyond which a guard costs more than it saves

_PLAIN = (int, float, bool, str, type(None), torch.dtype, torch.device)
_HOLDERS = Tensor, nn.Module, list, tuple, dict
_FIXED_PACKAGES = frozenset(("torch", "torchflow", "math", "builtins"))
_UNKNOWABLE = frozenset("globals eval exec open input __import__".split())
_EMPTY_AT_FIRST = frozenset(k for k, v in vars(nn.Module()).items() if isinstance(v, dict | set))
_BOOKKEEPING = frozenset(("__annotations__", "__dict__", "__weakref__", "__init__"))
_DEFINITION = attrgetter("__code__", "__defaults__", "__kwdefaults__")
_CONTENT, _FORM = attrgetter("cell_contents"), attrgetter("requires_grad", "dtype", "shape")


class Guard:
    """Looks through attributes, containers, closures and the globals that functions name.

    Args:
        root: The object.
        left_out: Parts of it that are not to be looked into.
        most: How many parts to look at before giving up.

    Attributes:
        tensors: Those that it found, in an order that follows from ``structure``.
        structure: Equal for two objects that differ at most in the values of those tensors.
        names: The attributes and globals that its functions mention.
        unknown: The type of a part that cannot be described, which makes ``structure`` worthless.
        sound: Whether ``holds`` can ever be true.
    """

    def __init__(self, root: object, *left_out: object, most: float = math.inf) -> None:
        self.tensors, self.names = list[Tensor](), set[str]()
        self.unknown: type | None = None
        self._views: list[Any] = []  # live views of containers
        self._functions: list[FunctionType] = []
        marks: list[Hashable] = []
        seen = {id(part): (k, part) for k, part in enumerate(left_out)}  # holding keeps ids unique
        pending: list[Any] = [*GLOBAL_HOOKS, root]
        while pending and len(marks) < most:
            part = pending.pop()
            if type(part) in _PLAIN:
                marks.append(repr(part))
            elif type(part) is MethodType:  # made anew at each access
                pending += part.__func__, part.__self__
            elif id(part) in seen:
                marks.append(seen[id(part)][0])
            else:
                seen[id(part)] = len(seen), part
                marks.append(self._describe(part, pending))
        self.structure = tuple(marks)
        self.sound = not (pending or self.unknown) and all(map(_is_ordinary, self.tensors))
        if self.sound:
            self._remember()

    def _describe(self, part: Any, pending: list[Any]) -> Any:
        """Return a mark for one object, and add what it holds to ``pending``."""
        if isinstance(part, Tensor):
            self.tensors.append(part)
            pending += vars(part).values()
            self._views.append(vars(part).values())
            return part.shape, part.dtype, part.requires_grad
        if isinstance(part, CodeType):
            self.names.update(part.co_names, [x for x in part.co_consts if isinstance(x, str)])
            pending += [x for x in part.co_consts if isinstance(x, CodeType)]
        if (inner := _inside(part)) is None:
            self.unknown = self.unknown or type(part)
            held = part if isinstance(part, list | tuple | dict) else getattr(part, "__dict__", {})
            values = held.values() if hasattr(held, "values") else held
            pending += [value for value in values if isinstance(value, _HOLDERS)]
            return None
        pending += (inner := list(inner))
        self._watch(part, inner)
        if isinstance(part, nn.Module):
            return tuple(vars(part)), len(inner)
        return (type(part), len(inner)) if inner or isinstance(part, (*_HOLDERS, set)) else part

    def _watch(self, part: Any, inner: list[Any]) -> None:
        """Note where a change to an object would show."""
        if isinstance(part, dict):
            self._views += part.keys(), part.values(), getattr(part, "__dict__", {}).values()
        elif isinstance(part, list | set):
            self._views.append(part)
        elif inner and hasattr(part, "__dict__"):
            own = vars(part).values()
            hooks = [v for k, v in vars(part).items() if k in _EMPTY_AT_FIRST and not v]
            self._views += own, *hooks
            self._functions += [part] * isinstance(part, FunctionType)

    def _remember(self) -> None:
        self._empty = [view for view in self._views if not view]
        self._views = [view for view in self._views if view]
        self._cells = [cell for f in self._functions for cell in f.__closure__ or ()]
        pairs = [(f.__globals__, name) for f in self._functions for name in _globals_of(f)]
        self._homes, self._named = [home for home, _ in pairs], [name for _, name in pairs]
        self._placed = [tensor for tensor in self.tensors if has_values(tensor)]
        self._pinned = [tensor.detach() for tensor in self._placed]  # so no address is used again
        self._indices = [tensor for tensor in self.tensors if not tensor.is_floating_point()]
        self._objects, self._marks = self._objects_now(), self._marks_now()

    def _objects_now(self) -> list[object]:
        cells, named = map(_CONTENT, self._cells), map(getitem, self._homes, self._named)
        return [*chain(*self._views, *map(_DEFINITION, self._functions), cells, named)]

    def _marks_now(self) -> list[Any]:
        forms, versions = map(_FORM, self.tensors), map(version_of, self._indices)
        places = *map(Tensor.data_ptr, self._placed), *map(Tensor.stride, self._placed)
        return [torch.get_default_dtype(), *map(len, self._views), *forms, *versions, *places]

    def holds(self) -> bool:
        """Return whether nothing has changed but, at most, the entries of real-valued tensors."""
        if not self.sound or any(self._empty) or self._marks_now() != self._marks:
            return False
        try:
            now = self._objects_now()
        except (KeyError, ValueError):  # a variable has been deleted
            return False
        return all(map(is_, now, self._objects)) or all(map(_is_same, now, self._objects))

    def versions(self) -> list[int]:
        """Return numbers that change whenever torch writes to one of the tensors."""
        return [version_of(tensor) for tensor in self.tensors if not tensor.is_inference()]


class Bytes:
    """Calling it returns what shows any change to some tensors' entries.

    A write through ``.data`` or NumPy leaves no mark, so small tensors are compared in full.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.large = [tensor for tensor in tensors if tensor.numel() > SMALL]
        small = [_memory_of(t) for t in tensors if 0 < t.numel() <= SMALL and has_values(t)]
        self.arrays = [view.numpy() for view in small if view.is_cpu]
        devices = {view.device for view in small if not view.is_cpu}
        self.remote = [[view for view in small if view.device == device] for device in devices]

    def __call__(self) -> list[Any]:
        found = [*map(np.ndarray.tobytes, self.arrays), *map(version_of, self.large)]
        for views in self.remote:  # one transfer for each device
            found.append(torch.cat(views).cpu().numpy().tobytes())
        return found


def _memory_of(tensor: Tensor) -> Tensor:
    span = span_of(tensor.shape, tensor.stride())
    return tensor.detach().as_strided((span,), (1,)).view(torch.uint8)


def _is_ordinary(tensor: Tensor) -> bool:
    plain = tensor.layout is torch.strided and not tensor.is_inference()
    return plain and torch.func.debug_unwrap(tensor) is tensor


def _is_same(new: object, old: object) -> bool:
    return new is old or (type(new) is type(old) and type(new) in _PLAIN and repr(new) == repr(old))


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> frozenset[str]:
    """Return the names that code looks up outside itself. An import counts as ``__import__``."""
    names = set()
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME"):
            names.add("__import__" if instruction.opname == "IMPORT_NAME" else instruction.argval)
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return frozenset(names.union(*inner))


def _inside(part: Any) -> Iterable[object] | None:
    """Return what an object holds, or None if that cannot be known."""
    if isinstance(part, CodeType):
        return []
    if type(part) is OrderedDict:
        return [*part, *part.values(), *vars(part).values()]
    if type(part) is dict:
        return [*part, *part.values()]
    if type(part) in (tuple, list, set):
        return part
    if isinstance(part, Family):
        return [part.description, *part.modules]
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
    if _names(part.__code__) & _UNKNOWABLE:
        return None
    used = [part.__globals__[name] for name in _globals_of(part)]
    return [*_DEFINITION(part), *vars(part).values(), *cells, *used]


def _globals_of(function: FunctionType) -> list[str]:
    return sorted(_names(function.__code__) & function.__globals__.keys())
