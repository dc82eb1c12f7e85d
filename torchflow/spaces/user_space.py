"""A user's own space, completed from its ``retract`` and ``difference``."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..numerics.errors import first_line, pass_on_memory_error
from ..numerics.user_code import users_code
from .base import Space, alike


def _for_each(function: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """Apply a function of two vectors under leading axes that broadcast."""
    leading = torch.broadcast_shapes(a.shape[:-1], b.shape[:-1])
    a, b = (x.expand(*leading, -1).reshape(-1, x.shape[-1]) for x in alike(a, b))
    with users_code():
        found = torch.vmap(function)(a, b)
    return found.reshape(*leading, found.shape[-1])


@dataclass(frozen=True, repr=False)
class UserSpace(Space):
    """Any object with ``retract`` and ``difference``. They may be written for one point.

    Attributes:
        original: The user's object; None in a state that was stored without it.
        identity: Which object it is, and its settings. Compiled code is kept under them.
    """

    original: Any = field(compare=False)
    size: Any
    dimension: Any
    identity: Any = None

    _iterations = 8  # it starts from a single point

    def __repr__(self) -> str:
        return type(self.original).__name__ if self.original is not None else "a user's space"

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        return _for_each(self._method("retract"), self._point(point), self._tangent(tangent))

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return _for_each(self._method("difference"), self._point(a), self._point(b))

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        slope = self.transport(point, tangent, self.retract(point, tangent))
        return torch.linalg.slogdet(slope).logabsdet

    def sized_by(self, point: Tensor) -> "UserSpace":
        """Return the space with the sizes that it shows at one point."""
        try:
            step = self.original.difference(point, point)
            back = self.original.retract(point, step) if step.ndim == 1 else None
        except (RuntimeError, IndexError, AttributeError, TypeError) as error:
            pass_on_memory_error(error)
            raise ValueError(
                f"{self} fails on a point of {len(point)} number(s): {first_line(error)}"
            ) from error
        if back is None or back.shape != point.shape:
            raise ValueError(
                f"For one point, {self}.difference must return a vector and retract a point of "
                f"shape {tuple(point.shape)}. They return shapes {tuple(step.shape)} and "
                f"{None if back is None else tuple(back.shape)}."
            )
        held = getattr(self.original, "__dict__", {}).values()
        identity = id(self.original), repr([x for x in held if isinstance(x, int | float | str)])
        return replace(self, size=len(point), dimension=len(step), identity=identity)

    def _method(self, name: str) -> Callable[[Tensor, Tensor], Tensor]:
        if self.original is None:
            raise ValueError(
                "A stored state does not keep a space that you wrote. Its model does: pass the "
                "state to the filter, and use the state that comes back."
            )
        return getattr(self.original, name)


def as_space(name: str, value: Any) -> Space:
    """Return one of the library's spaces as it is, and a user's completed. Refuse anything else."""
    if isinstance(value, type) or not all(
        callable(getattr(value, method, None)) for method in ("retract", "difference")
    ):
        raise TypeError(
            f"{name} must be a space such as spaces.Rotation(), or an object with the methods "
            f"retract and difference; got {value!r}."
        )
    if type(value).__module__.startswith("torchflow.spaces"):
        return value
    size = getattr(value, "size", None)
    return UserSpace(value, size if isinstance(size, int) else None, None)
