"""What a function is given beside the state: named tensors, packed into a row for each particle.

Large tensors, such as maps and images, are kept apart. They are never copied for each particle,
and what is computed from them alone is computed once for each sequence.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.tensors import has_values

_LARGEST_PACKED = 128  # entries

Given = dict[Hashable, Tensor]  # each has the leading axes (B, N), of length 1 where shared


class Key(Enum):
    """The library's names in a ``Given``. The entries of a user's dict have strings."""

    PLAIN = "inputs that are one tensor"
    Y = "the observation, with a stand-in for each missing entry"
    SEEN = "which of its entries are not missing"
    DOF = "the degrees of freedom of its noise"
    NOISE = "a simulator's standard normal noise"
    LAW = "what sets the law of a particle's state: its parent, or a distribution's parameters"
    ANCHOR = "the point in whose tangent a state is given"
    ORIGIN = "the point in whose tangent a function's value is wanted"
    RESET = "which rows observe a fresh start"
    ENDED = "which rows lie past the end of their sequence"
    MODE = "a particle's mode"
    TWIST = "the twist of this step"
    BEFORE = "the twist of the step before"
    FIT = "this step's likelihood, in the form of a twist"


class Slot(NamedTuple):
    """One tensor of a layout. ``shared`` matters only for those that are kept apart."""

    key: Hashable
    shape: tuple[int, ...]
    dtype: torch.dtype
    shared: bool = False


def _is_large(key: Hashable, value: Tensor) -> bool:
    name = key[-1] if isinstance(key, tuple) else key
    by_sequence = isinstance(name, str) or name in (Key.Y, Key.SEEN)
    return by_sequence and math.prod(value.shape[2:]) > _LARGEST_PACKED


class Layout(NamedTuple):
    """How named tensors are packed into one row for each particle, or are kept apart."""

    packed: tuple[Slot, ...]
    apart: tuple[Slot, ...]
    by_sequence: bool

    @classmethod
    def of(cls, given: Given) -> "Layout":
        """Return the layout for tensors like these."""
        packed, apart = [], []
        for key, value in given.items():
            if _is_large(key, value):
                apart.append(Slot(key, value.shape[2:], value.dtype, value.shape[0] == 1))
            else:
                packed.append(Slot(key, value.shape[2:], value.dtype))
        return cls(tuple(packed), tuple(apart), not all(slot.shared for slot in apart))

    def pack(self, given: Given, like: Tensor) -> Tensor:
        """Return the rows ``(B, N, k)``, in the dtype of ``like``."""
        parts = [given[slot.key] for slot in self.packed]
        if self.by_sequence:
            batch = max(len(given[slot.key]) for slot in self.apart)
            parts.append(torch.arange(batch, device=like.device)[:, None])
        parts = [p if p.ndim == 3 else p.reshape(*p.shape[:2], -1) for p in parts]
        parts = [p if p.dtype == like.dtype else p.to(like.dtype) for p in parts]
        if len(parts) < 2:
            return parts[0] if parts else like.new_zeros(1, 1, 0)
        leading = torch.broadcast_shapes(*(part.shape[:2] for part in parts))
        return torch.cat([part.expand(*leading, -1) for part in parts], 2)

    def unpack(self, row: Tensor, apart: Sequence[Tensor]) -> Given:
        """Return one particle's tensors, without leading axes."""
        given, start = dict(zip([slot.key for slot in self.apart], apart, strict=True)), 0
        for key, shape, dtype, _ in self.packed:
            size = math.prod(shape)
            piece = row if size == row.shape[0] else row[start : start + size]
            piece = piece if len(shape) == 1 else piece.reshape(shape)
            given[key], start = piece if dtype == row.dtype else piece.to(dtype), start + size
        return given


def by_sequence(
    function: Callable[[Sequence[Tensor], Tensor, Tensor], Tensor],
    apart: Sequence[Tensor],
    states: Tensor,
    inputs: Tensor,
    even: bool,
) -> Tensor:
    """Return ``function(apart, states, inputs)``, applied to the rows of each sequence together.

    Unless each sequence is known to have as many rows, they are counted, and padded to that.
    """
    count = max(len(states), len(inputs))
    states, inputs = states.expand(count, -1), inputs.expand(count, -1)
    sequences, order = inputs[:, -1].detach().long().sort(stable=True)
    batch, filled = max(map(len, apart)), None
    if even or not has_values(inputs):
        grid = order.view(batch if even else 1, -1)
        apart = [tensor[: len(grid)] for tensor in apart]
    else:
        present, counts = sequences.unique_consecutive(return_counts=True)
        places, ends = torch.arange(int(counts.max()), device=order.device), counts.cumsum(0)
        filled = places < counts[:, None]
        grid = order[(places + (ends - counts)[:, None]).minimum(ends[:, None] - 1)]
        apart = [t if len(t) in (1, len(present)) else t[present] for t in apart]
    axes = [0 if len(tensor) > 1 else None for tensor in apart]
    apart = [tensor if len(tensor) > 1 else tensor[0] for tensor in apart]
    found = torch.vmap(function, (axes, 0, 0))(apart, states[grid], inputs[grid])
    return (found.flatten(0, 1) if filled is None else found[filled])[order.argsort()]
