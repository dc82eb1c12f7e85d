"""The tensors that an object can reach, and a description of everything else in it."""

from collections.abc import Hashable
from types import CodeType, MethodType
from typing import Any

from torch import Tensor, nn

from .fingerprint import PLAIN, inside

_HOLDERS = Tensor, nn.Module, list, tuple, dict


class Contents:
    """Looks through attributes, containers, closures and the globals that functions name.

    Args:
        root: The object.
        left_out: Parts of it that are not to be looked into.

    Attributes:
        tensors: Those that it found, in an order that follows from ``structure``.
        structure: Equal for two objects that differ at most in the values of those tensors.
        names: The attributes and globals that its functions mention.
        unknown: The type of a part that cannot be described, which makes ``structure`` worthless.
    """

    def __init__(self, root: object, *left_out: object) -> None:
        self.tensors: list[Tensor] = []
        self.names: set[str] = set()
        self.unknown: type | None = None
        marks: list[Hashable] = []
        seen = {id(part): (k, part) for k, part in enumerate(left_out)}  # holding keeps ids unique
        pending: list[Any] = [root]
        while pending:
            part = pending.pop()
            if type(part) in PLAIN:
                marks.append(repr(part))
            elif type(part) is MethodType:
                pending += part.__func__, part.__self__
            elif id(part) in seen:
                marks.append(seen[id(part)][0])
            else:
                seen[id(part)] = len(seen), part
                marks.append(self._describe(part, pending))
        self.structure = tuple(marks)

    def _describe(self, part: Any, pending: list[Any]) -> Any:
        """Return a mark for one object, and add what it holds to ``pending``."""
        if isinstance(part, Tensor):
            self.tensors += [part] * bool(part.numel())
            return part.shape, part.dtype, part.requires_grad
        if isinstance(part, CodeType):
            self.names.update(part.co_names, [x for x in part.co_consts if isinstance(x, str)])
            pending += [x for x in part.co_consts if isinstance(x, CodeType)]
        if (inner := inside(part)) is None:
            self.unknown = self.unknown or type(part)
            held = part if isinstance(part, list | tuple) else getattr(part, "__dict__", {})
            held = part if isinstance(part, dict) else held
            values = held.values() if hasattr(held, "values") else held
            pending += [value for value in values if isinstance(value, _HOLDERS)]
            return None
        pending += (inner := list(inner))
        if isinstance(part, nn.Module):
            return tuple(vars(part)), len(inner)
        return (type(part), len(inner)) if inner or isinstance(part, _HOLDERS + (set,)) else part
