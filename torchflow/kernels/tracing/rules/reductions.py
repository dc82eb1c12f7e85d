"""Rules that combine the entries along some axes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from operator import add, and_, gt, lt, mul, or_
from typing import Any

import numpy as np
import torch

from ..program import Unsupported
from ..values import Values
from .elementwise import absolute, maximum, minimum

Pairwise = Callable[[Values, Values], Values]


def _layers(x: Values, dim: Any) -> list[Values]:
    """Split along the axes to reduce, and keep them with length 1."""
    if not x.ids.size:
        raise Unsupported("it reduces an empty tensor")
    rank = len(x.shape)
    axes = range(rank) if dim in (None, []) or not rank else sorted(np.atleast_1d(dim) % rank)
    kept = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    return list(map(x.like, np.moveaxis(x.ids, axes, range(len(axes))).reshape(-1, *kept)))


def fold(pairwise: Pairwise, x: Values, dim: Any = None, *_: Any, **__: Any) -> Values:
    """Reduce along some axes. The tracer shapes the result, so ``keepdim`` is ignored."""
    return reduce(pairwise, _layers(x, dim))


def total(x: Values, dim: Any = None, *_: Any, **__: Any) -> Values:
    """Add up along some axes, starting from a positive zero as torch does."""
    return reduce(add, _layers(x, dim), x.lift(0))


def _mean(x: Values, dim: Any = None, *_: Any, **__: Any) -> Values:
    summed = total(x, dim)
    return summed / (x.ids.size // summed.ids.size)


def _cumsum(x: Values, dim: int, **_: Any) -> Values:
    sums = list(accumulate(_layers(x, dim), initial=x.lift(0)))[1:]
    return x.like(np.concatenate([np.atleast_1d(layer.ids) for layer in sums], dim))


def _best(beats: Pairwise, x: Values, dim: Any = None, *_: Any) -> tuple[Values, Values]:
    """Return the extreme value and its first place. NaN beats everything."""
    best, *rivals = _layers(x, dim)
    place = Values(x.program, np.zeros(best.shape), torch.int64)
    for position, rival in enumerate(rivals, 1):
        wins = (beats(rival, best) | rival.isnan()) & ~best.isnan()
        best, place = wins.where(rival, best), wins.where(position, place)
    return best, place


def _extreme(beats: Pairwise, x: Values, *dim: Any) -> Any:
    return _best(beats, x, *dim) if dim else _best(beats, x)[0]


def _norm(x: Values, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> Values:
    if order not in (1, 2):
        raise Unsupported(f"it takes a norm of order {order}")
    if len(_layers(x, dim)) == 1 or order == 1:
        return total(absolute(x), dim)
    return total(x * x, dim).sqrt()


def _logsumexp(x: Values, dim: Any, *_: Any) -> Values:
    peak = fold(maximum, x, dim)
    peak = absolute(peak).eq(math.inf).where(0, peak)
    return total((x - peak).exp(), dim).log() + peak


def _softmax(x: Values, dim: int, _: bool) -> Values:
    weights = (x - fold(maximum, x, dim)).exp()
    return weights * (1 / total(weights, dim))


def _log_softmax(x: Values, dim: int, _: bool) -> Values:
    shifted = x - fold(maximum, x, dim)
    return shifted - total(shifted.exp(), dim).log()


def _cross(a: Values, b: Values, dim: int = -1) -> Values:
    (a1, a2), (b1, b2) = ([x.moved(np.roll, -k, dim) for k in (1, 2)] for x in (a, b))
    if not (a.program.exact and a.dtype.is_floating_point):
        return a1 * b2 - a2 * b1
    return a1.apply("fma", b2, -(a2 * b1))  # as torch does, so the first product cannot overflow


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": total,
    "mean": _mean,
    "cumsum": _cumsum,
    "prod": partial(fold, mul),
    "amax": partial(fold, maximum),
    "amin": partial(fold, minimum),
    "any": partial(fold, or_),
    "all": partial(fold, and_),
    "max": partial(_extreme, gt),
    "min": partial(_extreme, lt),
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_softmax_backward_data": lambda g, y, dim, _: y * (g - total(g * y, dim)),
    "_log_softmax": _log_softmax,
    "_log_softmax_backward_data": lambda g, y, dim, _: g - y.exp() * total(g, dim),
}

# These compute in their operand's dtype, not in that of their result.
SEARCHES: dict[str, Callable[..., Values]] = {
    "argmax": lambda *arguments: _best(gt, *arguments)[1],
    "argmin": lambda *arguments: _best(lt, *arguments)[1],
}
