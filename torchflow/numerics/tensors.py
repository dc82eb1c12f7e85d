"""Small tensor utilities that the other parts share."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx.node import map_aggregate

from .collectives import current
from .internals import is_fake, transformed, trees

Columns = dict[Any, Tensor]  # named tensors: those of one step, or of several along a first axis

_READ_THE_HOST = True  # tests turn it off, to take the paths that a GPU would


def tensors_in(nest: Any) -> list[Tensor]:
    """Return the tensors in nested lists, tuples and dicts."""
    leaves: list[Any] = []
    map_aggregate(nest, leaves.append)
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


def map_tensors(change: Callable[[Tensor], Any], nest: Any) -> Any:
    """Return nested lists, tuples and dicts with each tensor changed, in ``tensors_in`` order."""
    return trees.tree_map_only(Tensor, change, nest)


def map_operands(change: Callable[[Tensor], Any], arguments: Any) -> Any:
    """Do the same to an operation's arguments, far faster. Lists and dicts come back frozen."""
    return map_aggregate(arguments, lambda leaf: change(leaf) if isinstance(leaf, Tensor) else leaf)


def moved_to(device: torch.device, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return tensors on one device. A model on a GPU may hold numbers and indices on the host."""
    return [t if t.device == device else t.to(device) for t in tensors]


def span_of(shape: Sequence[int], strides: Sequence[int]) -> int:
    """Return how many entries of memory a tensor reaches over."""
    last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    return (last + 1) * all(shape)


def needing_gradients(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Return those that require a gradient, each once."""
    return list({id(tensor): tensor for tensor in tensors if tensor.requires_grad}.values())


def has_values(tensor: Tensor) -> bool:
    """Return False for meta and fake tensors, whose entries cannot be checked."""
    return not (tensor.is_meta or is_fake(tensor))


def as_list(tensor: Tensor) -> Any:
    """Return ``tensor.tolist()``, which older torch refuses inside a transform."""
    if not transformed():
        return tensor.tolist()
    return [as_list(row) for row in tensor] if tensor.ndim else tensor.item()


def is_at_hand(tensor: Tensor) -> bool:
    """Return whether reading a tensor's entries in Python waits for no device."""
    readable = tensor.is_cpu and _READ_THE_HOST and has_values(tensor)
    return readable and not (transformed() or current.recorder)


def surely(condition: Tensor) -> bool:
    """Return True if a condition holds everywhere and can be read without waiting for a device."""
    return is_at_hand(condition) and bool(condition.numpy().all())  # NumPy's is the faster


def is_all_finite(values: Tensor) -> bool:
    """Return True if values are finite and can be read without waiting for a device."""
    return is_at_hand(values) and bool(np.isfinite(values.detach().numpy()).all())


def largest_entry(values: Tensor) -> float:
    """Return a bound on the entries' sizes; not finite if one is not, or is not at hand."""
    if not (is_at_hand(values) and values.numel()):
        return math.nan
    if values.ndim == 1 and len(values) < 64:
        return sum(map(abs, values.tolist()))
    return float(np.abs(values.detach().numpy()).max())


def assumed(condition: Tensor) -> bool:
    """Return whether a step may take the short way that needs a condition to hold everywhere.

    Eager code may if it can see, without waiting for a device, that the condition holds. Compiled
    code always does, and checks as it runs: steps at which the check fails are left to Python.
    """
    if current.recorder:
        current.recorder.assume(condition)
    return bool(current.recorder) or surely(condition)


def expected(condition: Tensor) -> bool:
    """Return what ``assumed`` does, but wait for a device to tell: the long way is far longer."""
    return assumed(condition) or not has_values(condition) or bool(condition.all())


def speculate(condition: Tensor) -> bool:
    """Return whether to take a short way, as ``assumed`` does, for a condition that may often fail.

    Only a speculative replay relies on it. Once that has failed, the filter takes the long way.
    """
    speculative = current.recorder and current.recorder.speculative
    return assumed(condition) if speculative else surely(condition)


def finite(values: Tensor) -> Tensor:
    """Return ``values.isfinite()``, in half as many operations."""
    return values.detach().abs() < math.inf


def identity(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix with the dtype and device of ``like``."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def choose(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """Return ``torch.where`` for a condition on the leading axes."""
    extra = chosen.ndim - condition.ndim
    return torch.where(condition.view(*condition.shape, *[1] * extra), chosen, other)


def selected(condition: Tensor, chosen: Columns, others: Columns) -> Columns:
    """Return the ``others``, with those of the ``chosen`` that have their names where it holds."""
    return {k: choose(condition, chosen[k], v) if k in chosen else v for k, v in others.items()}


def pick(options: Sequence[Tensor], modes: Tensor) -> Tensor:
    """Take each entry of the leading axes from the option that ``modes`` names."""
    picked = options[0]
    for index, option in enumerate(options[1:], 1):
        picked = choose(modes == index, option, picked)
    return picked


def stand_in_variance(dtype: torch.dtype) -> float:
    """Return the negligible variance that stands for that of a sensor without noise."""
    return 1e-100 if dtype == torch.float64 else 1e-24
