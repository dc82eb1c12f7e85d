"""Users' arrays as tensors, and errors that point at a bad entry."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.errors import first_line, pass_on_memory_error
from ..numerics.tensors import as_list, has_values


def to_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    """Convert any container of real numbers to the dtype and device of ``like``."""
    if type(value) is Tensor and value.dtype == like.dtype and value.device == like.device:
        return value.clone() if value.is_inference() else value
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
        pass_on_memory_error(error)
        raise ValueError(
            f"{name} must be a rectangular array of real numbers: {first_line(error)}"
        ) from error
    value = value.to(like.device, like.dtype)
    return value.clone() if value.is_inference() else value


def refuse_entries(name: str, values: Tensor, bad: Tensor, first_step: int, advice: str) -> None:
    """Raise an error at the first bad entry of ``values (T, B, ...)``."""
    if has_values(bad) and bad.any():
        values, bad = (x.reshape(*x.shape[:2], -1) for x in (values, bad))
        step, sequence, entry = as_list(bad.nonzero()[0])
        raise ValueError(
            f"{name} has {values[step, sequence, entry].item()} at step {first_step + step}, "
            f"sequence {sequence}, entry {entry}. {advice}"
        )


def components_within(name: str, indices: tuple[int, ...], size: int) -> tuple[int, ...]:
    """Return component numbers in order and from zero, or refuse those out of range."""
    if any(not -size <= index < size for index in indices):
        raise ValueError(f"{name} is {indices}, but there are only {size} component(s).")
    return tuple(sorted({index % size for index in indices}))


def component_numbers(name: str, indices: Any) -> tuple[int, ...]:
    """Return a list of whole numbers as a tuple, or refuse anything else."""
    listed = indices.tolist() if hasattr(indices, "tolist") else indices
    if not isinstance(listed, Sequence) or any(
        isinstance(index, bool) or not isinstance(index, Integral) for index in listed
    ):
        raise ValueError(f"{name} must list component numbers, such as (2,); got {indices!r}.")
    return tuple(int(index) for index in listed)
