"""Keep a model's literal tensors on its GPU, so that they are not sent there at every step.

``x.new_tensor([1, 2])`` makes one, and so does the 0.5 in ``Normal(x, 0.5)``.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.internals import dispatch_mode

MAKERS = frozenset([torch.tensor, torch.as_tensor, Tensor.new_tensor])


class Literal(NamedTuple):
    """Python's numbers as a tensor. The ``text`` tells apart equal ones, such as 1 and 1.0."""

    numbers: Any
    text: str
    dtype: torch.dtype | None
    device: torch.device

    @classmethod
    def of(cls, op: Any, args: Any, kwargs: dict[str, Any]) -> "Literal | None":
        """Return what a call of one of the ``MAKERS`` asks for, if it is a literal on a GPU."""
        if op is Tensor.new_tensor:
            kwargs, args = {"dtype": args[0].dtype, "device": args[0].device} | kwargs, args[1:]
        device = torch.device(kwargs.get("device") or "cpu")
        if len(args) != 1 or device.type in ("cpu", "meta") or kwargs.keys() - {"dtype", "device"}:
            return None
        if device.index is None:  # plain "cuda" may mean another card at the next call
            return None
        if (numbers := _frozen(args[0])) is None:
            return None
        return cls(numbers, repr((numbers, torch.get_default_dtype())), kwargs.get("dtype"), device)

    def tensor(self) -> Tensor:
        """Return a new tensor. Whatever is recording torch's operations sees it made as usual."""
        return _made.__wrapped__(self) if dispatch_mode() else _made(self).clone()


def _frozen(data: Any) -> Any:
    """Return nested lists of numbers as tuples; None if there is anything else in them."""
    if not isinstance(data, list | tuple):
        return data if isinstance(data, int | float) else None
    return None if None in (parts := tuple(map(_frozen, data))) else parts


@lru_cache(256)
def _made(literal: Literal) -> Tensor:
    made = torch.tensor(literal.numbers, dtype=literal.dtype, device=literal.device)
    return made if dispatch_mode() else torch.func.debug_unwrap(made)  # it outlives any transform
