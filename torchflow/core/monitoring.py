"""A monitor's turn between two steps, in which it may retune the model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ..inspection.fingerprint import Fingerprint
from ..numerics.internals import registries, version_of
from ..statespace.bound_model import BoundModel
from .state import FilterState

Monitor = Callable[[FilterState], None]


def _marks(model: nn.Module) -> tuple[Any, Fingerprint]:
    """Return what tells of a change: to what its modules hold, or to what its functions reach."""
    held = [
        (name, id(value), version_of(value) if _is_counted(value) else 0)
        for module in model.modules()
        for part in (vars(module), *registries(module))
        for name, value in part.items()
    ]
    return held, Fingerprint(model)


def _is_counted(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and not value.is_inference()


def changes_model(
    monitor: Monitor, state: FilterState, model: nn.Module, bound: BoundModel
) -> bool:
    """Show a monitor a state, and return whether it changed the model meanwhile."""

    def versions() -> list[int]:
        return [version_of(t) for f in bound.functions for t in f.sources if _is_counted(t)]

    (held, then), before = _marks(model), versions()
    monitor(state)
    holds, now = _marks(model)
    if then.marks is None:  # it reaches objects that cannot be looked into, so ask its functions
        return held != holds or before != versions() or any(f.is_stale() for f in bound.functions)
    return held != holds or not now.matches(then)
