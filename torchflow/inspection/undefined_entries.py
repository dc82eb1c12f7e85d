"""A function whose entries may be undefined where they are not observed.

The derivatives of the others would get 0 × NaN from them. So it is run a second time, in which each
root or log that would be NaN is taken of a half instead.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .packing import Given, Key

_NAMES = frozenset(
    "sqrt rsqrt log log2 log10 log1p xlogy asin acos arcsin arccos atanh logit pow __pow__".split()
)


class _Defined(TorchFunctionMode):
    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(op, "__name__", ""), kwargs or {}
        place = int(name == "xlogy")
        if name in _NAMES and len(args) > place and isinstance(args[place], Tensor):
            with torch.no_grad():
                bad = (op(*args, **kwargs) * 0).isnan()  # isfinite would count as a kink
            args = *args[:place], torch.where(bad, 0.5, args[place]), *args[place + 1 :]
        return op(*args, **kwargs)


def where_seen(function: Callable[[Tensor, Given], Tensor], x: Tensor, given: Given) -> Tensor:
    """Return a function's values, made safe in the entries that are not observed."""
    with torch.no_grad():
        plain = function(x, given).detach()
    with _Defined():
        mended = function(x, given)
    seen = given[Key.SEEN]
    trusted = (mended == plain) | (
        ~seen.reshape(plain.shape) if seen.numel() == plain.numel() else False
    )
    return torch.where(trusted, mended, plain)
