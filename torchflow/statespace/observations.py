"""A user's observations with their inputs: checked, given a batch axis, and split into steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Given
from ..numerics.tensors import has_values
from .conversion import refuse_entries
from .inputs import Inputs, each_step, prepare_inputs


@dataclass(frozen=True)
class Frame:
    """One step's data, with what the host knows about its missing entries.

    Attributes:
        step: Its index in the whole run.
        y: Shape ``(B, m)``.
        inputs: The step's own.
        gaps: Whether any entry is missing.
        blank: Which sequences observe nothing; None if all observe something.
        idle: Whether no sequence observes anything.
    """

    step: int
    y: Tensor
    inputs: Given
    gaps: bool = False
    blank: Tensor | None = None
    idle: bool = False


def frames(y: Tensor, inputs: Inputs, first_step: int) -> Iterator[Frame]:
    """Split ``y (T, B, m)`` into steps, with a single host synchronisation."""
    missing = y.isnan()
    blank = missing.all(2)
    flags = torch.stack([missing.any((1, 2)), blank.any(1), blank.all(1)], 1)
    known = flags.tolist() if has_values(flags) else [(True, True, False)] * len(y)
    steps = zip(y, each_step(inputs, len(y)), known, strict=True)
    for t, (row, given, (gaps, some, idle)) in enumerate(steps):
        yield Frame(first_step + t, row, given, gaps, blank[t] if some else None, idle)


@dataclass(frozen=True)
class Series:
    """Observations ``(T, B, m)`` and inputs.

    Attributes:
        given: The shape that the observations came in.
        row: The part of it that is one observation's; ``(1,)`` for a number.
        online: Whether they came as one step, without a time axis.
    """

    y: Tensor
    inputs: Inputs
    given: tuple[int, ...]
    row: tuple[int, ...]
    batched: bool
    online: bool
    first_step: int

    @classmethod
    def of(cls, y: Tensor, inputs: Any, first_step: int, online: bool, batched: bool) -> "Series":
        """Read ``y`` with or without a batch axis, and the inputs to match."""
        given, y = tuple(y.shape), y[None] if online else y
        if not y.ndim or 0 in y.shape[1:]:
            time = "" if online else "time, "
            raise ValueError(
                f"observations has shape {given}. Pass shape ({time}m) or ({time}batch, m)."
            )
        y = y if batched else y[:, None]
        row, batch = tuple(y.shape[2:]) or (1,), y.shape[1] if batched else None
        inputs = prepare_inputs(inputs, len(y), batch, y, first_step, online)
        flat = y if y.ndim == 3 else y.reshape(*y.shape[:2], math.prod(row))
        return cls(flat, inputs, given, row, batched, online, first_step)

    def require_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse observations that are infinite, or not of the model's shape, flattened or not."""
        y, width = self.y, math.prod(shape)
        if self.row not in (shape, (width,)) and self.given != (0,):
            sizes = ", ".join(map(str, shape))
            alone = f"{shape}" if self.online else f"(time, {sizes})"
            raise ValueError(
                f"observations has shape {self.given}, so {y.shape[-1]} column(s), but the model's "
                f"observation function returns {width}. Pass shape {alone} or "
                f"({'' if self.online else 'time, '}batch, {sizes}), "
                "with NaN for entries that were not measured."
            )
        advice = f"Mark missing entries with NaN, and keep the rest within the range of {y.dtype}."
        refuse_entries("observations", y, y.isinf(), self.first_step, advice)
