"""What torch has no public interface for: the state of its transforms, hooks and storages."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

CHECKS = frozenset((torch._is_all_true, Tensor.__bool__))


def is_validation() -> bool:
    """Return whether one of ``CHECKS`` is how a distribution is validating an argument."""
    frame: Any = sys._getframe(2)
    while frame.f_code.co_name == "__torch_function__":
        frame = frame.f_back
    home, name = frame.f_globals.get("__name__", ""), frame.f_code.co_name
    return home.startswith("torch.distributions.") and name in ("__init__", "_validate_sample")


def transformed() -> bool:
    """Return whether the caller is inside a ``torch.func`` transform or forward-mode AD."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def untransformed() -> AbstractContextManager[Any]:
    """Return a context in which new tensors are plain, even inside a ``torch.func`` transform."""
    return torch._C._DisableFuncTorch()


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
