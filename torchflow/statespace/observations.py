"""A user's observations with their inputs: checked, given a batch axis, and split into steps."""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..inspection.arguments import Callee
from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.tensors import as_list, has_values, is_all_finite
from ..update.whitened import direction
from .conversion import refuse_entries
from .episodes import Episodes
from .inputs import Inputs, during, each_step, name_of, prepare_inputs

_USED = "The model uses that input there, so it must be a number."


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
        reset: Which sequences observe a fresh start, for a step that takes both kinds at once.
    """

    step: int
    y: Tensor
    inputs: Given
    gaps: bool = False
    blank: Tensor | None = None
    idle: bool = False
    reset: Tensor | None = None

    def hiding(self, sequences: Tensor) -> "Frame":
        """Return the frame in which some ``sequences (B,)`` observe nothing."""
        blank = sequences if self.blank is None else sequences | self.blank
        return replace(
            self, y=torch.where(sequences[:, None], math.nan, self.y), gaps=True, blank=blank
        )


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
        marks: The rows that are reset, and those past their sequence's end, where y is NaN.
    """

    y: Tensor
    inputs: Inputs
    given: tuple[int, ...]
    row: tuple[int, ...]
    batched: bool
    online: bool
    first_step: int
    blanks: Inputs
    marks: Inputs

    @classmethod
    def of(
        cls,
        y: Tensor,
        inputs: Any,
        first_step: int,
        online: bool,
        batched: bool,
        episodes: Episodes,
    ) -> "Series":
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
        flat = y if y.ndim == 3 else y.reshape(*y.shape[:2], math.prod(row))
        marks = episodes.marks(flat, batched, online)
        if (ended := marks.get(Key.ENDED)) is not None:
            flat = torch.where(ended, math.nan, flat)
        inputs = prepare_inputs(inputs, len(y), batch, y, first_step, online, blanks, ended)
        return cls(flat, inputs, given, row, batched, online, first_step, blanks, marks)

    @property
    def marked(self) -> Inputs:
        """All that the steps are given beside y: the inputs and the marks."""
        return self.inputs | self.marks

    @property
    def starts(self) -> bool:
        """Whether any row may observe the model's start."""
        return not self.first_step or Key.RESET in self.marks

    @cached_property
    def frames(self) -> Frames:
        """Its steps, with where their entries are missing."""
        return Frames(self.y, self.marked, self.first_step)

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


def _values(function: UserFunction, inputs: Inputs, places: Tensor) -> Tensor:
    """Return a function's values ``(K, states, width)`` at K places (step, sequence)."""
    given = function.first | {
        key: v[places[0] % len(v), places[1] % v.shape[1]] for key, v in inputs.items()
    }
    count, state = places.shape[1], function.state
    rows = function.layout.pack(given, state).expand(count, 1, -1)[:, 0]
    points = [state + k * direction(len(state), state) for k in (0.1, -3, 3)]
    found = [function.rows(x.expand(count, -1), rows).reshape(count, -1) for x in points]
    return torch.stack(found, 1).nan_to_num(math.pi)


def _counts(function: UserFunction, seen: Tensor) -> Tensor:
    """Return which of a sensor's values ``(K, width)`` count, given the ``seen`` entries."""
    sizes = (
        [math.prod(k[1]) for k in function.family.kinds] if function.family else [function.width]
    )
    pairs = (seen[:, :, None] & seen[:, None]).flatten(1) if function.name.endswith("cov") else seen
    masks = {pairs.shape[1]: pairs, seen.shape[1]: seen}
    return torch.cat([masks.get(n, seen.any(1, True).expand(-1, n)) for n in sizes], 1)


@torch.no_grad()
def refuse_used_blanks(bound: Any, series: Series) -> None:
    """Raise an error at the first blank input whose stand-in would matter.

    An input may be blank where nothing uses it, as an accuracy is beside a missing reading.
    """
    functions = [f for f in bound.functions if f.takes_inputs and isinstance(f.call, Callee)]
    moves = torch.ones_like(series.y[..., 0], dtype=torch.bool)
    moves[:1] = series.first_step > 0  # a start follows no transition
    for mark in series.marks.values():
        moves = moves & ~mark[..., 0]
    for key, blank in series.blanks.items():
        blank = blank.expand(*series.y.shape[:2], *blank.shape[2:]).reshape(*series.y.shape[:2], -1)
        value, used = series.inputs[key], torch.zeros_like(blank)
        for entry in blank.any((0, 1)).nonzero()[:, 0].tolist():
            places = blank[..., entry].nonzero().mT
            other = value.reshape(*value.shape[:2], -1).clone()
            other[..., entry] = 1.37 * other[..., entry] + 0.41
            changed = series.inputs | {key: other.view_as(value)}
            matters = places.new_full(places.shape[1:], not functions, dtype=torch.bool)
            for f in functions:
                if f.apart:  # too large to try at each place
                    matters |= True
                    continue
                differs = (_values(f, series.inputs, places) != _values(f, changed, places)).any(1)
                if f.name.startswith("observation"):
                    matters |= (differs & _counts(f, ~series.y[*places].isnan())).any(1)
                else:
                    matters |= differs.any(1) & moves[*places]
            used[*places, entry] = matters
        shown = torch.full_like(used, math.nan, dtype=value.dtype)
        refuse_entries(name_of(key), shown, used, series.first_step, _USED)
