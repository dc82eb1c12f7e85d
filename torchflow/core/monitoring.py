"""A monitor's turn between two steps, in which it may retune the model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ..inspection.fingerprint import Fingerprint
from ..numerics.internals import registries, version_of
from ..smc.particle_step import FilterStep
from .state import FilterState
from .state_conversion import as_given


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


class Monitored:
    """Shows the monitor a state, and returns the step for the model as it then is."""

    def __init__(
        self,
        monitor: Callable[[FilterState], None],
        pf: Any,
        filter_step: FilterStep,
        prepare: Callable[[], tuple[Any, FilterStep]],
        batched: bool,
    ) -> None:
        self.monitor, self.pf, self.filter_step = monitor, pf, filter_step
        self.prepare, self.batched = prepare, batched
        self.recomputed = pf.checkpoint_every and torch.is_grad_enabled()

    def __call__(self, state: FilterState) -> FilterStep:
        held, then = _marks(self.pf.model)
        self.monitor(as_given(state, self.batched))
        holds, now = _marks(self.pf.model)
        if held != holds or not (then.marks is None or now.matches(then)):
            linear, self.filter_step = self.filter_step.bound.marginalised, self.prepare()[1]
            if self.recomputed or linear != self.filter_step.bound.marginalised:
                raise ValueError(
                    f"At step {state.step} the monitor changed the model, which checkpoint_every "
                    "or marginalise cannot follow. Call pf.step in a loop, and change it there."
                )
        return self.filter_step
