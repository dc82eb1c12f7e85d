"""Online, the observers of a tape wait until what they report is read: they cost several steps.

A state then holds the steps that they have yet to see, as far back as memory allows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.tensors import Columns
from ..observers.base import Observer
from ..statespace.observations import Series
from .deferred_observers import RECALLED, judged
from .diagnostics import defer, defer_fields
from .driver import Run
from .state import BACKLOG, FilterState
from .step import CallNotes

_MOST_STEPS, _MOST_ENTRIES = 256, 2**22
_GLANCE = 12  # steps, which are enough to tell that a track is lost
_FIRST_GLANCE, GLANCE_EVERY = 32, 1000  # calls


class _Waiting(NamedTuple):
    """A step's state without what its observers add, and its data as a series has them."""

    state: FilterState
    data: Columns


class _Verdict:
    """What the judges make of the last of some ``steps``. It is worked out once, when called."""

    def __init__(self, backlog: "Backlog", steps: tuple[_Waiting, ...]) -> None:
        self.backlog, self.steps, self.found = backlog, steps, Columns()

    def __call__(self) -> Columns:
        self.found = self.found or self.backlog.judged(self.steps)
        return self.found

    def diagnostics(self) -> Columns:
        return {name: self()[name] for name in self.backlog.diagnostics}


class Backlog:
    """Leaves the ``judges`` of a run, which are observers that carry something, for later."""

    def __init__(self, run: Run, judges: list[Observer]) -> None:
        nothing: dict[str, Any] = dict.fromkeys(("series", "rebind", "monitor", "onlooker"))
        self.run, self.judges = replace(run, **nothing), judges
        self.like = replace(run.series, y=run.series.y[:0].detach(), inputs={}, blanks={}, marks={})
        self.marks, self.notes = [*run.series.marks], run.step.bound.runner.notes(CallNotes)
        self.carried = [name for judge in judges for name in judge.carries]
        self.diagnostics = [name for judge in judges for name in judge.diagnostics]

    def add(self, before: FilterState, state: FilterState, y: Tensor, inputs: Columns) -> None:
        """Give the state that follows another what the judges are to report, when it is read."""
        data = {key: value.detach().clone() for key, value in (inputs | {None: y}).items()}
        most = max(_GLANCE, min(_MOST_STEPS, _MOST_ENTRIES // state.particles.numel()))
        steps = (*self._up_to(before)[-most:], _Waiting(_bare(state), data))
        vars(state)[BACKLOG] = verdict = _Verdict(self, steps)
        defer_fields(state, self.carried, verdict)
        if self.diagnostics:
            defer(state, self.diagnostics, verdict.diagnostics)
            self.notes.unjudged += 1
            if self.notes.unjudged % GLANCE_EVERY == _FIRST_GLANCE:  # so that warnings still come
                self.judged(steps[-_GLANCE - 1 :])

    def _up_to(self, state: FilterState) -> tuple[_Waiting, ...]:
        verdict = vars(state).get(BACKLOG)
        if verdict and verdict.backlog is self and not verdict.found:
            return verdict.steps
        known = {name: getattr(state, name) for name in self.carried}
        return (_Waiting(_bare(state, **known), {}),)

    def judged(self, steps: tuple[_Waiting, ...]) -> Columns:
        """Return what the judges make of the last of some steps, going on from the first."""
        (first, *states), batched = [step.state for step in steps], self.like.batched
        names = [name for name in RECALLED if getattr(states[0], name, None) is not None]
        rows = {name: torch.stack([getattr(each, name) for each in states]) for name in names}
        rows = rows if batched else {name: column[:, None] for name, column in rows.items()}
        data: dict[Any, Tensor] = {
            k: torch.cat([s.data[k] for s in steps[1:]]) for k in steps[-1].data
        }
        y, marks = (
            data.pop(None).view(len(states), *self.like.y.shape[1:]),
            {k: data.pop(k) for k in self.marks},
        )
        series: Series = replace(
            self.like, y=y, inputs=data, marks=marks, first_step=first.step + 1
        )
        last = judged(replace(self.run, series=series), self.judges, rows, first, True)[0]
        return {name: last[name] for name in self.carried + self.diagnostics}


def _bare(state: FilterState, **known: Any) -> FilterState:
    """Return a state's cloud, cut from the graph, with nothing deferred."""
    named = _BLANK | {k: v for k, v in vars(state).items() if k in _BLANK} | known
    named["diagnostics"] = named["diagnostics"] or {}
    if state.log_likelihood.requires_grad:
        named |= {k: v.detach() for k, v in named.items() if isinstance(v, Tensor)}
    return FilterState._of(named)


_BLANK = dict.fromkeys(FilterState.__dataclass_fields__)
