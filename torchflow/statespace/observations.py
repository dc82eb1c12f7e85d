"""Users' observations and inputs, turned into checked tensors with a batch axis."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.errors import first_line
from ..numerics.tensors import has_values


def to_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    """Convert any container of real numbers to the dtype and device of ``like``."""
    try:
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            value = torch.stack([to_tensor(name, item, like) for item in value])
        elif not isinstance(value, Tensor):
            if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas, and its own NA
                value = np.where(value.isna(), np.nan, value.to_numpy())
            array = np.ma.asarray(value)
            if array.dtype.kind in "cmM":
                raise TypeError(f"it holds {array.dtype} values")
            value = torch.from_numpy(np.ma.filled(array.astype(float), np.nan).copy())
        if value.is_complex():
            raise TypeError(f"it holds {value.dtype} values")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers: {first_line(error)}"
        ) from error
    value = value.to(like.device, like.dtype)
    return value.clone() if value.is_inference() else value


def refuse_entries(name: str, values: Tensor, bad: Tensor, first_step: int, advice: str) -> None:
    """Raise an error at the first bad entry of ``values (T, B, size)``."""
    if has_values(bad) and bad.any():
        step, sequence, entry = bad.nonzero()[0].tolist()
        raise ValueError(
            f"{name} has {values[step, sequence, entry].item()} at step {first_step + step}, "
            f"sequence {sequence}, entry {entry}. {advice}"
        )


def prepare_inputs(
    inputs: Any, steps: int, batch: int | None, like: Tensor, first_step: int = 0
) -> Tensor:
    """Return inputs of shape ``(T, B, k)``, or ``(T, 1, k)`` if shared. None gives k = 0."""
    if inputs is None:
        return like.new_zeros(steps, 1, 0)
    inputs = to_tensor("inputs", inputs, like)
    if inputs.shape[:-1] not in ((steps,), (steps, batch)) and inputs.shape != (steps,):
        batched = "" if batch is None else f" or ({steps}, {batch}, k)"
        raise ValueError(
            f"inputs has shape {tuple(inputs.shape)}, but needs one row per step: "
            f"shape ({steps}, k){batched}."
        )
    while inputs.ndim < 3:
        inputs = inputs[:, None]
    refuse_entries("inputs", inputs, ~inputs.isfinite(), first_step, "Inputs must be finite.")
    return inputs


@dataclass(frozen=True)
class Frame:
    """One step's data, with what the host knows about its missing entries.

    Attributes:
        step: Its index in the whole run.
        y: Shape ``(B, m)``.
        inputs: Shape ``(B, k)``, or ``(1, k)`` if shared.
        gaps: Whether any entry is missing.
        blank: Which sequences observe nothing; None if all observe something.
        idle: Whether no sequence observes anything.
    """

    step: int
    y: Tensor
    inputs: Tensor
    gaps: bool = False
    blank: Tensor | None = None
    idle: bool = False


def frames(y: Tensor, inputs: Tensor, first_step: int) -> Iterator[Frame]:
    """Split ``y (T, B, m)`` into steps, with a single host synchronisation."""
    missing = y.isnan()
    blank = missing.all(2)
    flags = torch.stack([missing.any((1, 2)), blank.any(1), blank.all(1)], 1)
    known = flags.tolist() if has_values(flags) else [(True, True, False)] * len(y)
    for t, (row, given, (gaps, some, idle)) in enumerate(zip(y, inputs, known, strict=True)):
        yield Frame(first_step + t, row, given, gaps, blank[t] if some else None, idle)


@dataclass(frozen=True)
class Series:
    """Observations ``(T, B, m)`` and inputs, and the shape that the observations came in."""

    y: Tensor
    inputs: Tensor
    given: tuple[int, ...]
    batched: bool
    online: bool

    @classmethod
    def of(cls, y: Any, inputs: Any, like: Tensor, first_step: int, online: bool) -> "Series":
        """Check and convert. ``online`` data is one step, without a time axis."""
        y = to_tensor("observations", y, like)
        given = tuple(y.shape)
        if online:
            y = y[None]
            inputs = None if inputs is None else to_tensor("inputs", inputs, like)[None]
        if not 1 <= y.ndim <= 3 or 0 in y.shape[1:]:
            time = "" if online else "time, "
            raise ValueError(
                f"observations has shape {given}. Pass shape ({time}m) or ({time}batch, m)."
            )
        batched = y.ndim == 3
        while y.ndim < 3:
            y = y[:, None]
        advice = f"Mark missing entries with NaN, and keep the rest within the range of {y.dtype}."
        refuse_entries("observations", y, y.isinf(), first_step, advice)
        inputs = prepare_inputs(inputs, len(y), y.shape[1] if batched else None, like, first_step)
        return cls(y, inputs, given, batched, online)

    def require_width(self, width: int) -> None:
        """Refuse observations of another size than the model's."""
        if self.y.shape[-1] != width and self.given != (0,):
            shapes = (
                "({0},) or (batch, {0})" if self.online else "(time, {0}) or (time, batch, {0})"
            )
            raise ValueError(
                f"observations has shape {self.given}, so {self.y.shape[-1]} column(s), but the "
                f"model's observation function returns {width}. Pass shape {shapes.format(width)}, "
                "with NaN for entries that were not measured."
            )
