"""Functions of torch whose derivatives fail at the edge of their domain, in forms that do not."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .packing import Given, Key

_FAR = 5.0  # standard deviations, beyond which the normal tail is a continued fraction
_NAMES = frozenset(
    "sqrt rsqrt log log2 log10 log1p xlogy asin acos arcsin arccos atanh logit pow __pow__".split()
)


def xlogy(x: Any, y: Any) -> Tensor:
    """Return x log y. Where y is 0, as a count's rate may be, its derivative is 0 and not NaN."""
    if not isinstance(y, Tensor):
        return torch.special.xlogy(x, y)
    found = torch.xlogy(x, torch.where(zero := y == 0, 1, y))
    fixed = x.detach() if isinstance(x, Tensor) else x
    return torch.where(zero & (x != 0), fixed * -math.inf, found)


def log_ndtr(x: Tensor) -> Tensor:
    """Return the log of the normal distribution function, with derivatives that hold far out.

    torch's own has no rule for ``vmap``, and its higher derivatives cancel to noise in the tail.
    """
    far = x < -_FAR
    z, near = torch.where(far, -x, _FAR), torch.where(far, 0, x) * math.sqrt(0.5)
    fraction = z
    for k in range(24, 0, -1):  # Laplace's, for the density over the tail's mass
        fraction = z + k / fraction
    tail = -(z * z + math.log(math.tau)) / 2 - fraction.log()
    upper = near > 0
    above = (torch.where(upper, near, 0).erfc() / -2).log1p()
    return torch.where(far, tail, torch.where(upper, above, ((-near).erfc() / 2).log()))


EDGE_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    torch.xlogy: xlogy,
    Tensor.xlogy: xlogy,
    torch.special.xlogy: xlogy,
    torch.special.log_ndtr: log_ndtr,
}


class AtEdges(TorchFunctionMode):
    """While active, the functions of this module take the place of torch's."""

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return op(*args, **kwargs) if kwargs else EDGE_FUNCTIONS.get(op, op)(*args)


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
    """Return a function's values, made safe in the entries that are not observed.

    Those may be undefined, and the derivatives of the others would get 0 × NaN from them. So it is
    run a second time, in which each root or log that would be NaN is taken of a half instead.
    """
    with torch.no_grad():
        plain = function(x, given).detach()
    with _Defined():
        mended = function(x, given)
    seen = given[Key.SEEN]
    trusted = (mended == plain) | (
        ~seen.reshape(plain.shape) if seen.numel() == plain.numel() else False
    )
    return torch.where(trusted, mended, plain)
