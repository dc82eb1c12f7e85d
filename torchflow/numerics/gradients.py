"""Help for code that computes its own gradients."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .internals import derivative_depth, hooks_suspended, is_batched, saving_plainly, transformed
from .tensors import identity

Linear = tuple[Tensor, Callable[[Tensor], Tensor]]  # a value, and a linear map at that point


def pullback(function: Callable[[Tensor], Tensor], x: Tensor) -> Linear:
    """Return ``torch.func.vjp``. Outside a transform, plain autograd does it in half the time."""
    if transformed():
        value, back = torch.func.vjp(function, x)[:2]
        return value, lambda seed: back(seed)[0]
    attached = torch.is_grad_enabled()
    with torch.enable_grad(), saving_plainly():  # or each pull would run a checkpoint again
        x = x.view_as(x) if attached and x.requires_grad else x.detach().requires_grad_()
        y = function(x)

    def pull(seed: Tensor) -> Tensor:
        if not y.requires_grad:
            return torch.zeros_like(x)
        graph = torch.is_grad_enabled()
        (found,) = torch.autograd.grad(y, x, seed, True, graph, allow_unused=True)
        return torch.zeros_like(x) if found is None else found

    return y if attached else y.detach(), pull


def gradient_only(values: Tensor) -> Tensor:
    """Return zeros that carry the gradient of the finite entries of ``values``."""
    if not (values.requires_grad or transformed()):
        return torch.zeros_like(values)
    values = torch.where(values.isfinite(), values, 0)
    return values - values.detach()


def partial_gradients(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    create_graph: bool = False,
) -> list[Tensor | None]:
    """Return vector-Jacobian products, treating the inputs as independent of each other.

    A user's function may close over both a parameter and a tensor computed from it. Plain
    ``autograd.grad`` would count the path between the two, and the caller's graph counts it again.
    Their hooks, too, are for the caller's graph to run.
    """
    pairs = [(o, c) for o, c in zip(outputs, cotangents, strict=True) if o.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    stopped: dict[int, Tensor] = {}

    def stop(index: int, gradient: Tensor) -> Tensor:
        stopped[index] = gradient
        return torch.zeros_like(inputs[index])

    with hooks_suspended(inputs), ExitStack() as hooks:
        for index, tensor in enumerate(inputs):
            if not tensor.is_leaf:
                hooks.enter_context(tensor.register_hook(partial(stop, index)))
        roots, seeds = zip(*pairs, strict=True)
        found = torch.autograd.grad(roots, inputs, seeds, True, create_graph, allow_unused=True)
    return [stopped.get(index, gradient) for index, gradient in enumerate(found)]


def are_zero(seeds: Sequence[Tensor | None]) -> bool:
    """Return whether a ``backward`` has nothing to do. Only one that builds a graph looks."""
    given = [seed for seed in seeds if seed is not None]
    if not (given and torch.is_grad_enabled()):
        return not given
    return not any(seed.requires_grad or is_batched(seed) or seed.any() for seed in given)


def first_order_only(
    gradients: Sequence[Tensor | None], causes: Sequence[Tensor | None], message: str
) -> Sequence[Tensor | None]:
    """Return what a ``backward`` found from ``causes``, so that differentiating it is an error."""
    if not torch.is_grad_enabled():
        return gradients
    return [g if g is None else _Refusal.apply(message, g, *causes) for g in gradients]


def refuse_second_derivatives(result: Tensor, message: str) -> None:
    """Raise an error if a result whose first derivative alone is right is differentiated twice."""

    def refuse(_: Tensor | None) -> None:
        if torch.is_grad_enabled():
            raise RuntimeError(message)

    if derivative_depth() > 1:
        raise RuntimeError(message)
    if result.requires_grad and not transformed():
        result.register_hook(refuse)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, gradient: Tensor, *_: Tensor | None) -> Tensor:
        ctx.message = message
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise RuntimeError(ctx.message)


def jacobians(function: Callable[[Tensor], Tensor], x: Tensor, width: int, *held: Tensor) -> Tensor:
    """Return the Jacobians ``(..., width, n)`` of a function that treats each vector alike."""
    x = x.expand(width, *torch.broadcast_shapes(*(t.shape[:-1] for t in (x, *held))), -1)
    wanted = transformed() or any(tensor.requires_grad for tensor in (x, *held))
    with torch.set_grad_enabled(wanted and torch.is_grad_enabled()):
        value, pull = pullback(function, x)
        seeds = identity(width, value).view(width, *[1] * (x.ndim - 2), width)
        return pull(seeds.expand_as(value)).movedim(0, -2)
