"""Online steps that go straight to compiled code, while the filter stays as it was last bound."""

from typing import Any

import torch
from torch import Tensor

from ..inspection.change_guard import SMALL, ChangeGuard
from ..inspection.fingerprint import Fingerprint
from ..kernels.scanning.stepper import Stepper
from ..numerics.internals import registries, transformed
from ..numerics.randomness import Random
from ..statespace.conversion import to_tensor
from ..statespace.observations import Frames, Series
from .diagnostics import means_of
from .driver import Run
from .state import FilterState
from .state_conversion import form_of, state_of, tensors_of
from .whole_step import WholeStep


def _kind(series: Series) -> list[Any]:
    given = [(key, v.shape, v.dtype) for key, v in series.inputs.items()]
    return [series.given, torch.is_grad_enabled(), *given]


class Online:
    """Keeps the compiled step of one call of ``Filter.step`` for the calls that follow."""

    def __init__(self, run: Run, whole: WholeStep, state: FilterState, guard: ChangeGuard) -> None:
        self.run, self.whole, self.bound, self.guard = run, whole, run.step.bound, guard
        self.kind, self.form, self.diagnostics = _kind(run.series), form_of(state), run.diagnostics
        self.shape = (*state.ess.shape, run.step.count)
        self.steppers: dict[tuple[bool, bool], Stepper | None] = {}

    @classmethod
    def after(cls, run: Run, state: FilterState, old: "Online | None") -> "Online | None":
        """Return what serves the calls after a run; None if a change might then go unnoticed."""
        whole, owner, functions = run.whole, run.owner, run.step.bound.functions
        if not (whole and whole.serves_online):
            return None
        if any(t.requires_grad and torch.is_grad_enabled() for t in whole.held):
            return None
        if any(tensor.device != run.series.y.device for tensor in whole.held):
            return None  # the stepper reads them where they lie
        fingerprint = Fingerprint((owner.model, run.step.without_model()))
        if fingerprint.marks is None or not all(f.reusable for f in functions):
            return None
        guard = ChangeGuard(fingerprint, vars(owner), registries(owner)[2])
        copied = [t for f in functions if f.constant for t in f.sources]
        copied += [
            t for f in functions if not all(map(Tensor.is_contiguous, f.sources)) for t in f.sources
        ]
        own = [tensor for tensor in run.step.contents().tensors if tensor.is_contiguous()]
        read_anew = {id(t) for f in functions for t in f.sources}.union(map(id, own))
        read_anew -= {*map(id, copied)}
        if any(t.numel() > SMALL and id(t) not in read_anew for t in guard.tensors):
            return None
        new = cls(run, whole, state, guard)
        if old and old.whole.key == whole.key and old.kind == new.kind and old.guard.holds():
            whole.scans = old.whole.scans | whole.scans  # for steps with and without gaps
        return new

    def step(
        self, y: Any, state: Any, inputs: Any, generator: torch.Generator | None
    ) -> FilterState | None:
        """Return the next state, or None if the filter must be bound again for it."""
        bound, like, batched = self.bound, self.run.series.y, self.run.series.batched
        plain = type(state) is FilterState and not transformed()
        if not (plain and self.guard.holds() and form_of(state) == self.form):
            return None
        y, number = to_tensor("observations", y, like), state.step + 1
        if y.shape != self.kind[0]:
            return None
        series = Series.of(y, inputs, number, True, batched)
        given = [series.y, *series.inputs.values()]
        if (
            series.blanks
            or _kind(series) != self.kind
            or any(tensor.requires_grad for tensor in given)
        ):
            return None
        frames = Frames(series.y, series.inputs, number)
        if frames.infinite[0]:
            series.require_shape(bound.shape)
        bound.admit(series)
        stepper = self._stepper(frames.gaps[0], frames.idle[0], given)
        if not (made := stepper and stepper(tensors_of(state), given, Random.like(y, generator))):
            return None
        if y.is_cpu and not batched:
            means = {name: made[name].item() for name in self.diagnostics}
        else:
            means = means_of({name: made[name] for name in self.diagnostics})
        self.run.review(means, made, number)
        return state_of(made, number, bound)

    def _stepper(self, gaps: bool, idle: bool, given: list[Tensor]) -> Stepper | None:
        if self.steppers.get((gaps, idle)) is None:
            scan = self.whole.scan_for(gaps, idle)
            held = [tensor.detach().contiguous() for tensor in self.whole.held]
            self.steppers[gaps, idle] = Stepper(scan, self.shape, given, held) if scan else None
        return self.steppers[gaps, idle]
