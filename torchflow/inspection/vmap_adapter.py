"""What ``vmap`` refuses, in forms that it takes: cells, indices, masks and validation."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import linear
from torch.overrides import TorchFunctionMode

from ..numerics.internals import CHECKS, is_validation, scales_in_validation
from .edges import EDGE_FUNCTIONS
from .literals import MAKERS, Literal


def _parts(x: Tensor, hidden: Tensor, *weights: Any) -> tuple[Tensor, Tensor]:
    (w_input, w_hidden), (b_input, b_hidden) = weights[:2], (*weights, None, None)[2:4]
    return linear(x, w_input, b_input), linear(hidden, w_hidden, b_hidden)


def _simple(activation: Callable[[Tensor], Tensor], *arguments: Any) -> Tensor:
    return activation(torch.add(*_parts(*arguments)))


def _lstm(x: Tensor, state: Sequence[Tensor], *weights: Any) -> tuple[Tensor, Tensor]:
    admit, keep, new, show = torch.add(*_parts(x, state[0], *weights)).chunk(4, -1)
    cell = keep.sigmoid() * state[1] + admit.sigmoid() * new.tanh()
    return show.sigmoid() * cell.tanh(), cell


def _gru(x: Tensor, hidden: Tensor, *weights: Any) -> Tensor:
    given, held = (part.chunk(3, -1) for part in _parts(x, hidden, *weights))
    reset, keep = ((given[k] + held[k]).sigmoid() for k in range(2))
    new = (given[2] + reset * held[2]).tanh()
    return new + keep * (hidden - new)


CELLS: dict[Any, Callable[..., Any]] = {
    torch.lstm_cell: _lstm,
    torch.gru_cell: _gru,
    torch.rnn_tanh_cell: partial(_simple, torch.tanh),
    torch.rnn_relu_cell: partial(_simple, torch.relu),
}


_REPLACED = CELLS | EDGE_FUNCTIONS


def _fills_by_mask(target: Tensor, index: Any, value: Any) -> bool:
    masked = isinstance(index, Tensor) and index.dtype == torch.bool
    return masked and index.shape == target.shape and isinstance(value, int | float)


def _takes_scalar_indices() -> bool:
    indices = torch.zeros(2, dtype=torch.long, device="cpu")
    try:
        torch.vmap(lambda index: indices[index])(indices)
    except RuntimeError:
        return False
    return True


_TAKES_SCALAR_INDICES = _takes_scalar_indices()  # older torch calls ``item`` on them


def _is_scalar_index(index: Any) -> bool:
    return isinstance(index, Tensor) and not index.ndim and index.dtype in (torch.int, torch.long)


def _indexed(table: Tensor, *indices: Any) -> Tensor | None:
    """Return ``table[indices]`` if they are scalar tensors, perhaps among numbers and slices."""
    plain = all(_is_scalar_index(index) or type(index) in (int, slice) for index in indices)
    if not (plain and any(map(_is_scalar_index, indices))):
        return None
    for axis, index in reversed(list(enumerate(indices))):
        before, scalar = (slice(None),) * axis, _is_scalar_index(index)
        table = table[*before, index[None]].squeeze(axis) if scalar else table[*before, index]
    return table


class Batchable(TorchFunctionMode):
    """While active, recurrent cells and masks work under ``vmap``, and validation only notes.

    Args:
        allow_nan: Note no condition that only says that a parameter is not NaN.

    Attributes:
        needed: Whether the function has done anything that needed adapting.
        conditions: What the distributions wanted to hold.
    """

    def __init__(self, allow_nan: bool = False) -> None:
        super().__init__()
        self.needed, self.conditions = False, list[Tensor]()
        self.allow_nan, self._not_nan = allow_nan, None

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op in CHECKS and is_validation():
            self.needed = True
            if (scales := scales_in_validation()) is not None:  # zero is a step without noise
                self.conditions.append(constraints.nonnegative.check(scales))
            elif args[0] is not self._not_nan:
                self.conditions.append(args[0])
            return True
        if self.allow_nan and op in (Tensor.__eq__, Tensor.eq) and args[0] is args[-1]:
            self._not_nan = op(*args)
            return self._not_nan
        if op is Tensor.__setitem__ and _fills_by_mask(*args):
            self.needed = True
            args[0].masked_fill_(*args[1:])
            return None
        if op is Tensor.__getitem__ and not _TAKES_SCALAR_INDICES:
            indices = args[1] if isinstance(args[1], tuple) else args[1:]
            if (found := _indexed(args[0], *indices)) is not None:
                self.needed = True
                return found
        if op in MAKERS and (literal := Literal.of(op, args, kwargs or {})):
            self.needed = True
            return literal.tensor()
        self.needed |= op in _REPLACED
        return _REPLACED.get(op, op)(*args, **(kwargs or {}))

    def marked(self, output: Tensor, seen: Tensor | None) -> Tensor:
        """Return NaN if a condition fails, unless for an unseen entry. -inf already says so."""
        if not self.conditions:
            return output
        held = [
            c | ~seen if seen is not None and c.shape == seen.shape else c for c in self.conditions
        ]
        valid = reduce(torch.logical_and, [c.all() if c.ndim else c for c in held])
        return torch.where(valid | (output == -math.inf), output, math.nan)
