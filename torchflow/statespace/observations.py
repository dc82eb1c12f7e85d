"""A user's observations with their inputs: checked, given a batch axis, and split into steps."""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Given
from ..numerics.tensors import as_list, has_values, is_all_finite
from .conversion import refuse_entries
from .inputs import Inputs, during, each_step, prepare_inputs


@dataclass(frozen=True)
class Frame:
    """One step's data, with what the host knows about its missing entries.

    Attributes:
        step: The step's index in the whole run.
        y: Shape ``(B, m)``.
        inputs: The step's inputs, each with the leading axes ``(B or 1, 1)``.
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


class Frames:
    """Splits ``y (T, B, m)`` into steps, with a single host synchronisation."""

    def __init__(self, y: Tensor, inputs: Inputs, first_step: int) -> None:
        self.y, self.inputs, self.first_step = y, inputs, first_step
        known: list[Any] = [[on] * y.shape[0] for on in (True, True, False, False)]
        if is_all_finite(y):
            known = known[2:] * 2
        elif has_values(y):
            flags = (
                y.isnan().any((1, 2)),
                self.blank.any(1),
                self.blank.all(1),
                y.isinf().any((1, 2)),
            )
            known = as_list(torch.stack(flags))
        self.gaps, self.some_blank, self.idle, self.infinite = known

    @cached_property
    def blank(self) -> Tensor:
        """Which sequences observe nothing at each step."""
        return self.y.isnan().all(2)

    @cached_property
    def _rows(self) -> list[tuple[Tensor, Given]]:
        return list(zip(self.y, each_step(self.inputs, len(self.y)), strict=True))

    def __getitem__(self, t: int) -> Frame:
        blank = self.blank[t] if self.some_blank[t] else None
        row = self._rows[t] if t else self._row(0)  # often the only one that Python takes
        return Frame(self.first_step + t, *row, self.gaps[t], blank, self.idle[t])

    def _row(self, t: int) -> tuple[Tensor, Given]:
        return self.y[t], each_step(during(self.inputs, t, t + 1), 1)[0]

    def end_of_stretch(self, start: int) -> int:
        """Return where the steps from this one on stop being all idle, or all not."""
        with suppress(ValueError):
            return self.idle.index(not self.idle[start], start)
        return len(self.idle)

    def stretches(self, first_alone: bool) -> list[tuple[int, int]]:
        """Return where each stretch of steps starts and stops. The first may be one to itself."""
        ends = [0, 1] if first_alone and self.idle else [0]
        while ends[-1] < len(self.idle):
            ends.append(self.end_of_stretch(ends[-1]))
        return list(pairwise(ends))

    @property
    def pattern(self) -> Hashable:
        """What the choice of compiled code depends on, in where entries are missing."""
        return tuple([(b, self.idle[a], any(self.gaps[a:b])) for a, b in self.stretches(True)])

    def between(self, start: int, stop: int) -> tuple[Tensor, Inputs]:
        """Return some steps' observations and inputs."""
        if stop - start == len(self.idle):
            return self.y, self.inputs
        return self.y[start:stop], during(self.inputs, start, stop)

    def kind(self, start: int, stop: int) -> Frame:
        """Return a stretch's first frame, with ``gaps`` set if any of them has one."""
        gaps = any(self.gaps[start:stop])
        return Frame(self.first_step + start, *self._row(start), gaps, None, self.idle[start])


@dataclass(frozen=True)
class Series:
    """Observations ``(T, B, m)`` and inputs.

    Attributes:
        given: The shape that the observations came in.
        row: The part of that shape that is one observation's; ``(1,)`` for a number.
        online: Whether they came as one step, without a time axis.
        blanks: For each input that had NaN, where it had. It has a stand-in there.
    """

    y: Tensor
    inputs: Inputs
    given: tuple[int, ...]
    row: tuple[int, ...]
    batched: bool
    online: bool
    first_step: int
    blanks: Inputs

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
        blanks: Inputs = {}
        inputs = prepare_inputs(inputs, len(y), batch, y, first_step, online, blanks)
        flat = y if y.ndim == 3 else y.reshape(*y.shape[:2], math.prod(row))
        return cls(flat, inputs, given, row, batched, online, first_step, blanks)

    @cached_property
    def frames(self) -> Frames:
        """Its steps, with where their entries are missing."""
        return Frames(self.y, self.inputs, self.first_step)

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
        if not any(self.frames.infinite):
            return
        advice = f"Mark missing entries with NaN, and keep the rest within the range of {y.dtype}."
        refuse_entries("observations", y, y.isinf(), self.first_step, advice)
