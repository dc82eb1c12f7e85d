"""What torch has no public interface for: the state of its transforms, hooks and storages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd import forward_ad


def transformed() -> bool:
    """Return whether the caller is inside a ``torch.func`` transform or forward-mode AD."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def differentiating() -> bool:
    """Return whether derivatives may be taken of what is computed now, in either mode."""
    return torch.is_grad_enabled() or forward_ad._current_level >= 0


def derivative_depth() -> int:
    """Count the derivative transforms, such as ``grad`` and ``jvp``, that the caller is inside."""
    kinds = [level.key().name for level in torch._C._functorch.get_interpreter_stack() or ()]
    return kinds.count("Grad") + (kinds.count("Jvp") or forward_ad._current_level >= 0)


def storage_of(tensor: Tensor) -> int:
    """Return a number that a tensor shares with its views, and with no other living tensor."""
    return torch.func.debug_unwrap(tensor).untyped_storage()._cdata


@contextmanager
def hooks_suspended(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Keep the tensors' hooks and retained gradients from seeing a backward pass."""
    hooks = [(t._backward_hooks, dict(t._backward_hooks)) for t in tensors if t._backward_hooks]
    retained = [(t, t.grad) for t in tensors if t.retains_grad]
    for registered, _ in hooks:
        registered.clear()
    for tensor, _ in retained:
        tensor.grad = None
    try:
        yield
    finally:
        for registered, saved in hooks:
            registered.update(saved)
        for tensor, gradient in retained:
            tensor.grad = gradient
