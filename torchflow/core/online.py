"""Online steps that go straight to compiled code, while the filter stays as it was last bound."""

from typing import Any

import torch
from torch import Tensor

from ..inspection.change_guard import SMALL, ChangeGuard
from ..inspection.fingerprint import Fingerprint
from ..kernels.scanning.stepper import Stepper
from ..numerics.internals import registries, transformed
from ..numerics.randomness import Random
from ..observers.alarm_warnings import warn_of
from ..observers.alarms import ALARMS, listening
from ..statespace.conversion import to_tensor
from ..statespace.observations import Frames, Series
from .result import state_of
from .state import FilterState
from .whole_step import WholeStep


def _kind(series: Series) -> list[Any]:
    given = [(key, v.shape, v.dtype) for key, v in series.inputs.items()]
    return [series.given, torch.is_grad_enabled(), listening(), *given]


class Online:
    """Keeps the whole step of one call of ``step`` for those that follow."""

    def __init__(self, pf: Any, whole: WholeStep, series: Series, guard: ChangeGuard) -> None:
        self.whole, self.bound, self.guard = whole, whole.filter_step.bound, guard
        self.like, self.batched, self.kind = pf.model.like, series.batched, _kind(series)
        self.shape = (*series.y.shape[1:2] * series.batched, pf.num_particles)
        self.steppers: dict[tuple[bool, bool], Stepper | None] = {}

    @classmethod
    def after(
        cls, pf: Any, whole: WholeStep | None, series: Series, old: "Online | None"
    ) -> "Online | None":
        """Return None unless any change to what the step was made from would be noticed."""
        if not (whole and whole.scans) or whole.hopeless or not whole.filter_step.alarms.light:
            return None
        if any(t.requires_grad and torch.is_grad_enabled() for t in whole.held):
            return None
        functions = [f for m in whole.filter_step.bound.submodels for f in m.cache.functions]
        if not all(f.reusable for f in functions):
            return None
        if (fingerprint := Fingerprint(pf.model)).marks is None:
            return None
        guard = ChangeGuard(fingerprint, vars(pf), registries(pf)[2], vars(pf.proposal))
        copied = [
            f for f in functions if f.constant or not all(map(Tensor.is_contiguous, f.sources))
        ]
        read_anew = {id(tensor) for f in functions for tensor in f.sources}
        read_anew -= {id(tensor) for f in copied for tensor in f.sources}
        if any(t.numel() > SMALL and id(t) not in read_anew for t in guard.tensors):
            return None
        new = cls(pf, whole, series, guard)
        if old and old.whole.key == whole.key and old.kind == new.kind and old.guard.holds():
            whole.scans = old.whole.scans | whole.scans  # for steps with and without gaps
        return new

    def step(
        self, pf: Any, y: Any, state: Any, inputs: Any, generator: torch.Generator | None
    ) -> FilterState | None:
        """Return the next state, or None if the filter must be bound again for it."""
        bound, plain = self.bound, type(state) is FilterState and not transformed()
        if not (plain and self.guard.holds() and state.marginalised == bound.marginalised):
            return None
        if (state.modes is not None) != bool(bound.modes):
            return None
        y, number = to_tensor("observations", y, self.like), state.step + 1
        if y.shape != self.kind[0]:
            return None
        series = Series.of(y, inputs, number, True, self.batched)
        given = [series.y, *series.inputs.values()]
        if _kind(series) != self.kind or any(tensor.requires_grad for tensor in given):
            return None
        series.require_shape(bound.shape)
        bound.admit(series)
        frames = Frames(series.y, series.inputs, number)
        stepper = self._stepper(frames.gaps[0], frames.idle[0], given)
        if not (made := stepper and stepper(state, given, Random.like(y, generator))):
            return None
        after = state_of(made, number, bound)
        self._review(pf, after)
        return after

    def _stepper(self, gaps: bool, idle: bool, given: list[Tensor]) -> Stepper | None:
        if self.steppers.get((gaps, idle)) is None:
            scan = self.whole.judging_scan(gaps, idle)
            held = [tensor.detach().contiguous() for tensor in self.whole.held]
            self.steppers[gaps, idle] = Stepper(scan, self.shape, given, held) if scan else None
        return self.steppers[gaps, idle]

    def _review(self, pf: Any, state: FilterState) -> None:
        counts = state.diagnostics
        means = {k: (v.mean() if self.batched else v).item() for k, v in counts.items()}
        pf.proposal.review({name: mean / self.shape[-1] for name, mean in means.items()})
        if any(means[name] and name not in pf._alarmed for name in ALARMS):
            columns = {name: counts[name].view(1, -1) for name in ALARMS}
            pf._alarmed = warn_of(self.bound, columns, state.step, pf._alarmed)
