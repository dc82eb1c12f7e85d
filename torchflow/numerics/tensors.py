"""Small tensor utilities that the other parts share."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def has_values(tensor: Tensor) -> bool:
    """Return False for meta and fake tensors, whose entries cannot be checked."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def finite(values: Tensor) -> Tensor:
    """Return ``values.isfinite()``, in half as many operations."""
    return values.detach().abs() < math.inf


def identity(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix with the dtype and device of ``like``."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def wrap(values: Tensor, angular: Sequence[int]) -> Tensor:
    """Wrap the listed components of the last axis into [-π, π]."""
    if not angular:
        return values
    turns = torch.zeros_like(values)
    for index in angular:
        turns[..., index] = (values.detach()[..., index] / math.tau).round()
    return torch.sub(values, turns, alpha=math.tau)


def choose(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """Return ``torch.where`` for a condition on the leading axes."""
    extra = chosen.ndim - condition.ndim
    return torch.where(condition.view(*condition.shape, *[1] * extra), chosen, other)


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Pick ``indices (B, M)`` along the particle axis of ``values (B, N, ...)``."""
    trailing = values.shape[2:]
    return values.gather(
        1, indices.view(*indices.shape, *[1] * len(trailing)).expand(-1, -1, *trailing)
    )


def pick(options: Sequence[Tensor], modes: Tensor) -> Tensor:
    """Take each entry of the leading axes from the option that ``modes`` names."""
    picked = options[0]
    for index, option in enumerate(options[1:], 1):
        picked = choose(modes == index, option, picked)
    return picked


def gradient_only(values: Tensor) -> Tensor:
    """Return zeros that carry the gradient of the finite entries of ``values``."""
    if not values.requires_grad:
        return torch.zeros_like(values)
    values = torch.where(values.isfinite(), values, 0)
    return values - values.detach()


def partial_gradients(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor | None]:
    """Return vector-Jacobian products, treating the inputs as independent of each other.

    A user's function may close over both a parameter and a tensor computed from it. Plain
    ``autograd.grad`` would count the path between the two, and the caller's graph counts it again.
    """
    pairs = [(o, c) for o, c in zip(outputs, cotangents, strict=True) if o.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    stopped: dict[int, Tensor] = {}

    def stop(index: int, gradient: Tensor) -> Tensor:
        stopped[index] = gradient
        return torch.zeros_like(gradient)

    with ExitStack() as hooks:
        for index, tensor in enumerate(inputs):
            if not tensor.is_leaf:
                hooks.enter_context(tensor.register_hook(partial(stop, index)))
        roots, seeds = zip(*pairs, strict=True)
        found = torch.autograd.grad(roots, inputs, seeds, allow_unused=True, retain_graph=True)
    return [stopped.get(index, gradient) for index, gradient in enumerate(found)]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Leave autocast, and swap inference mode for ``no_grad``, in which ``torch.func`` works."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
