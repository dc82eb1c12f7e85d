"""A user's inputs, one tensor or a dict of them, checked and split into steps."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..numerics.errors import AccuracyWarning
from ..numerics.tensors import has_values, is_all_finite
from .conversion import refuse_entries, to_tensor
from .episodes import held

Inputs = Given  # each has the leading axes (T, B, 1), of length 1 where shared


def name_of(key: Any) -> str:
    """Return what error messages call an entry of the inputs."""
    return "inputs" if key is Key.PLAIN else f"inputs[{key!r}]"


def prepare_inputs(
    inputs: Any,
    steps: int,
    batch: int | None,
    like: Tensor,
    first_step: int = 0,
    online: bool = False,
    blanks: Inputs | None = None,
    ended: Tensor | None = None,
) -> Inputs:
    """Check a user's inputs, and give each the axes ``(T, B, 1)``. ``online`` ones lack T.

    Given a dict for ``blanks``, NaN gets a stand-in, and the dict a mask of where it was. Rows
    that have ``ended`` are not read.
    """
    if inputs is None:
        return {}
    entries: Inputs = {}
    plain = not isinstance(inputs, Mapping)
    for key, value in ({Key.PLAIN: inputs} if plain else inputs).items():
        if not (plain or isinstance(key, str)):
            raise ValueError(f"inputs has the key {key!r}. Name each entry with a string.")
        name, narrowed = (
            name_of(key),
            like.dtype not in (torch.float64, getattr(value, "dtype", None)),
        )
        kind = like.new_empty((), dtype=torch.float64) if narrowed else like
        entry = (to_tensor if plain else _converted)(name, value, kind)
        if plain:
            entry = _plain(entry[None] if online else entry, steps, batch)
        else:
            entry = _entry(name, entry, steps, batch, online)
        if ended is not None and len(entry) > 1:
            entry = held(entry, ended)
        if entry.is_floating_point():
            entry = _narrowed(name, entry, like.dtype) if narrowed else entry
            entry = _finite(key, entry, first_step, blanks)
        else:
            bad = entry.long().abs() > 2 / torch.finfo(like.dtype).eps
            advice = f"{like.dtype} cannot hold so large a whole number. Subtract an offset."
            refuse_entries(name, entry, bad, first_step, advice)
        if not plain or entry.shape[2]:
            entries[key] = entry[:, :, None]
    return entries


def _finite(key: Any, entry: Tensor, first_step: int, blanks: Inputs | None) -> Tensor:
    """Refuse inputs that are not finite, or fill each blank with its column's greatest number."""
    if is_all_finite(entry) or not has_values(entry) or entry.isfinite().all():
        return entry
    bad = ~entry.isfinite() if blanks is None else entry.isinf()
    refuse_entries(name_of(key), entry, bad, first_step, "Inputs must be finite.")
    assert blanks is not None
    blanks[key] = blank = entry.isnan()
    greatest = entry.detach().nan_to_num(-math.inf).amax((0, 1)).nan_to_num(neginf=1)
    return torch.where(blank, greatest, entry)


def _narrowed(name: str, entry: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert inputs, and warn if a column's steps are lost in rounding, as a clock's may be."""
    narrow = entry.to(dtype)
    lost = (narrow - entry).detach()
    if len(entry) > 1:
        steps = entry.detach().diff(dim=0).abs()
        real = steps > 1e-9 * entry.detach()[1:].abs().clamp_max(1e3)
        coarse = 2 * (real & (lost.diff(dim=0).abs() > steps / 4)).sum(0) > real.sum(0)
    else:
        coarse = (lost.abs() >= 1) & narrow.isfinite()
    if has_values(entry) and coarse.any():
        warnings.warn(
            f"{name} changes by less than {dtype} can resolve at its size. Subtract an offset, "
            "such as a clock's first reading, or use float64 (.double()).",
            AccuracyWarning,
            stacklevel=2,
        )
    return narrow


def _plain(inputs: Tensor, steps: int, batch: int | None) -> Tensor:
    if inputs.shape[:-1] not in (
        (steps,),
        (steps, batch),
        (steps, batch and 1),
    ) and inputs.shape != (steps,):
        batched = "" if batch is None else f" or ({steps}, {batch}, k)"
        raise ValueError(
            f"inputs has shape {tuple(inputs.shape)}, but needs one row per step: "
            f"shape ({steps}, k){batched}. For other shapes, pass a dict of tensors."
        )
    if inputs.ndim == 2 and inputs.shape[1] == batch != 1:
        raise ValueError(
            f"inputs of shape {tuple(inputs.shape)} may be {batch} inputs that all sequences "
            f"share, or one for each. For the first, pass shape ({steps}, 1, {batch}); for the "
            f"second, ({steps}, {batch}, 1)."
        )
    while inputs.ndim < 3:
        inputs = inputs[:, None]
    return inputs


def _converted(name: str, value: Any, like: Tensor) -> Tensor:
    """Return an input as a tensor. Integers and truth values stay so, as they may be indices."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biu" and not np.ma.is_masked(value):
        value = torch.from_numpy(np.array(value))
    whole = isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex())
    return to_tensor(name, value, like.new_empty((), dtype=value.dtype) if whole else like)


def _entry(name: str, value: Tensor, steps: int, batch: int | None, online: bool) -> Tensor:
    axes = [("steps", steps)] * (not online) + [("sequences", batch)] * (batch is not None)
    for axis, (kind, length) in enumerate(axes):
        if value.ndim and (axis >= value.ndim or value.shape[axis] not in (1, length)):
            shape = ", ".join(f"{length} or 1" for _, length in axes)
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but there are {length} {kind}. "
                f"Pass shape ({shape}, ...), with 1 where they share the value."
            )
    value = value if value.ndim else value.view([1] * len(axes))
    value = value[None] if online else value
    return value[:, None] if batch is None else value


def during(inputs: Inputs, start: int, stop: int) -> Inputs:
    """Return the inputs of some steps."""
    return {key: v if len(v) == 1 else v[start:stop] for key, v in inputs.items()}


def each_step(inputs: Inputs, steps: int) -> list[Given]:
    """Return what is given at each step."""
    columns = {key: v.unbind() * (steps if len(v) == 1 else 1) for key, v in inputs.items()}
    return [{key: column[t] for key, column in columns.items()} for t in range(steps)]


def example_of(inputs: Inputs) -> Given:
    """Return the first step's inputs, or ones if there are no steps."""
    return {key: v.detach()[0] if len(v) else v.new_ones(v.shape[1:]) for key, v in inputs.items()}
