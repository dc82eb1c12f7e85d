"""The observation function and its derivatives, at the states of all particles at once.

Rows are independent, so one backward pass gives a vector-Jacobian product for every row.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..inspection.user_function import UserFunction
from ..kernels.kernel import CHUNK_ENTRIES, Rows, in_chunks
from ..numerics.gradients import Linear, pullback
from ..numerics.internals import differentiating
from ..numerics.tensors import as_list, choose, finite, has_values, identity, is_at_hand

_CPU_CHUNK = 2**21  # entries; larger temporaries leave the cache, and cost a fault per page
_OVERHEAD = {"cpu": 2**13}  # entries that an operation could process in the time it takes to start


def _flat(h: UserFunction, inputs: Tensor, x: Tensor) -> Tensor:
    return h.rows(x, inputs).reshape(len(x), -1)


def _reverse(h: UserFunction, x: Tensor, inputs: Tensor) -> Linear:
    return pullback(partial(_flat, h, inputs), x)


def _forward(h: UserFunction, x: Tensor, inputs: Tensor) -> Linear:
    """Forward mode, as the transpose of the pullback. torch's own is slow, and not thread-safe."""
    y, pull = _reverse(h, x, inputs)
    return y, pullback(pull, torch.zeros_like(y))[1]


def _gradient(h: UserFunction, x: Tensor, inputs: Tensor, weights: Tensor) -> Linear:
    x = x.mT.contiguous().mT  # torch's loops then run along the rows, which are the longer axis
    return pullback(lambda x: _reverse(h, x, inputs)[1](weights.expand(len(x), -1)), x)


def _matrix(linear: Callable[..., Linear], h: UserFunction, size: int, *rows: Tensor) -> Rows:
    """Return the value, and the map applied to each of ``size`` unit vectors: ``(P, size, ...)``.

    Few rows are copied so that one pass serves all the vectors. For many, ``vmap`` batches the
    pass, or there is one for each vector: torch cannot batch every double backward.
    """
    x, count = rows[0], len(rows[0])
    seeds = identity(size, x)[:, None].expand(-1, count, -1)
    if h.traced or count * h.footprint > h.calls * _OVERHEAD.get(x.device.type, 2**19):
        value, apply = linear(h, *rows)
        if linear is _reverse and not (h.traced or h.opaque):
            return value, torch.vmap(apply, out_dims=1)(seeds)
        return value, torch.stack([apply(seed) for seed in seeds], 1)
    copies = [x.repeat(size, 1), *(r if len(r) == 1 else r.repeat(size, 1) for r in rows[1:])]
    value, apply = linear(h, *copies)
    return value[:count], apply(seeds.flatten(0, 1)).view(size, count, -1).transpose(0, 1)


def _slopes(h: UserFunction, x: Tensor, inputs: Tensor) -> Rows:
    if h.width > x.shape[1] and h.transposable:
        value, columns = _matrix(_forward, h, x.shape[1], x, inputs)
        return value, columns.mT
    return _matrix(_reverse, h, h.width, x, inputs)


def _in_parts(work: Callable[..., Rows], h: UserFunction, copies: int, *rows: Tensor) -> Rows:
    """Return ``work(h, *rows)`` for states ``(P, d)`` or ``(P, K, d)``, a chunk at a time."""
    x, count = rows[0], max([len(row) for row in rows])
    size = (_CPU_CHUNK if x.is_cpu else CHUNK_ENTRIES) // (copies * h.footprint + 1)
    x, size = x.expand(count, *x.shape[1:]), count if h.needs_all_rows(x) else size
    if x.ndim == 2:
        return in_chunks(partial(work, h), (x, *rows[1:]), max(size, 64))
    others = [row if len(row) == 1 else row.repeat_interleave(x.shape[1], 0) for row in rows[1:]]
    found = _in_parts(work, h, copies, x.flatten(0, 1), *others)
    return tuple(output.unflatten(0, x.shape[:2]) for output in found)


def _guarded(
    work: Callable[..., Rows],
    h: UserFunction,
    x: Tensor,
    inputs: Tensor,
    observed: Tensor,
    refuge: Tensor,
    *more: Tensor,
) -> Rows:
    """Return NaN or infinity where h does, and ``work`` with such points swapped for the refuge.

    Masking a NaN afterwards would leave it in the gradients. Where the host can look for free,
    the points are tried as they are first. Without gradients none is swapped, or marked.
    """
    differentiated = torch.is_grad_enabled()
    if not differentiated or (is_at_hand(x) and not h.traced):
        found = work(h, x, inputs, *more)
        if not differentiated or math.isfinite(found[0].detach().sum()):
            return x.new_zeros(len(x)), *found
    with torch.no_grad():
        trouble = torch.where(observed, _flat(h, inputs, x), 0).sum(1).detach()
    return trouble, *work(h, choose(finite(trouble), x, refuge.detach()), inputs, *more)


def values(h: UserFunction, *rows: Tensor) -> Rows:
    """Return a mark of trouble and h(x), given x, the inputs, what is observed and the refuge."""
    return _in_parts(partial(_guarded, lambda h, x, u: (_flat(h, u, x),)), h, 1, *rows)


def slopes(h: UserFunction, *rows: Tensor) -> Rows:
    """Return a mark of trouble, h(x) and the Jacobian ∂h/∂x, for the arguments of ``values``."""
    return _in_parts(partial(_guarded, _slopes), h, 1, *rows)


def _curvatures(h: UserFunction, x: Tensor, inputs: Tensor, weights: Tensor) -> Rows:
    (count, size), sums = x.shape, weights.shape[1]
    inputs = inputs if len(inputs) == 1 else inputs.repeat_interleave(sums, 0)
    rows = x.repeat_interleave(sums, 0), inputs, weights.expand(count, -1, -1).flatten(0, 1)
    return tuple(found.unflatten(0, (count, sums)) for found in _matrix(_gradient, h, size, *rows))


def curvatures(h: UserFunction, *rows: Tensor) -> Rows:
    """Return a mark of trouble, and the Hessians ``(P, K, d, d)`` of K weighted sums of h.

    The weights ``(P, K, m)`` follow the arguments of ``values``. Without them, each entry is a sum.
    """
    rows = rows if len(rows) > 4 else (*rows, identity(h.width, rows[0])[None])
    trouble, _, second = _in_parts(partial(_guarded, _curvatures), h, 2 * rows[4].shape[1], *rows)
    return trouble, second


def _expansions(h: UserFunction, x: Tensor, inputs: Tensor, _: Tensor, refuge: Tensor) -> Rows:
    """A point is in trouble too if the third derivative, which training takes, could overflow.

    So it is with a count at a rate near zero. A large multiple of the second overflows sooner.
    """
    scale = 2.0 ** (512 if x.dtype == torch.float64 else 64)
    with torch.no_grad():
        slope, second = _matrix(_gradient, h, x.shape[1], x, inputs, x.new_full((1, 1), scale))
        trouble = (0 * _flat(h, inputs, x)[:, 0] + slope.sum(1) + second.sum((1, 2))).detach()
    if not differentiating():
        return trouble, slope * (1 / scale), second * (1 / scale)
    x = choose(finite(trouble), x, refuge.detach())
    return trouble, *_matrix(_gradient, h, x.shape[1], x, inputs, x.new_ones(1, 1))


def expansions(h: UserFunction, *rows: Tensor) -> Rows:
    """Return a mark of trouble, and the gradient and Hessian of a function of one entry."""
    return _in_parts(_expansions, h, 2, *rows)


_DIFFERENTIABLE: set[int] = set()


def check_jacobian(function: UserFunction, spread: Tensor) -> None:
    """Refuse a function that changes along a direction in which autograd says it does not."""
    code = getattr(getattr(function.call, "function", None), "__code__", None)
    key, state, inputs = hash((function.signature, code)), function.state, function.row
    if key in _DIFFERENTIABLE or not has_values(state):
        return
    with torch.no_grad():
        point = state + 0.137 * spread
        shifts = torch.diag(1e-3 * spread)
        points = torch.cat([point[None], point + shifts, point - shifts])
        found = function.rows(points, inputs).reshape(len(points), -1)
        centre = found[:1]
        ahead, behind = found[1 : len(state) + 1] - centre, centre - found[len(state) + 1 :]
        jacobian = _slopes(function, point[None], inputs)[1][0]
    rounding = 16 * torch.finfo(state.dtype).eps * centre.abs()
    sloped = (ahead.abs() > rounding) & ((ahead - behind).abs() < 0.1 * ahead.abs())
    hidden = (sloped & (jacobian.T == 0)).nonzero()
    if len(hidden):
        column, row = as_list(hidden[0])
        raise ValueError(
            f"{function.name} hides from autograd how output {row} depends on state component "
            f"{column}. Remove .detach(), .data and torch.no_grad() from it."
        )
    _DIFFERENTIABLE.add(key)
