"""In a training loop, alarms wait until they are read. Most calls then pay nothing for them.

A call is part of a training loop if ``backward`` went through the call before it.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch

from ..numerics.internals import transformed
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import Columns
from ..observers.alarms import Alarms
from ..observers.history import HISTORY, History
from ..statespace.observations import Frame
from .diagnostics import defer
from .driver import Run
from .monitoring import Monitor
from .result import FilterResult
from .state import FilterState
from .step import FilterStep, Outcome

JUDGED_EVERY = 250  # calls in a training loop, so that a lost track is still warned of
_STREAK = "calls in a row that were differentiated"
_SUMMARY = "mean", "covariance", "ess", "log_likelihoods"


def run_deferring_alarms(
    run: Run, generator: torch.Generator | None, state: FilterState | None, monitor: Monitor | None
) -> FilterResult:
    """Return ``run(generator, state, monitor)``, whose alarms may wait for their first read."""
    memo = run.step.bound.runner.memo
    alarms = next((o for o in run.observers if isinstance(o, Alarms)), None)
    watched = monitor or run.checkpoint_every or transformed() or not len(run.series.y)
    if alarms is None or watched or not torch.is_grad_enabled():
        return run(generator, state, monitor)
    streak = memo.pop(_STREAK, 0)
    result = (
        _deferred(run, alarms, generator, state) if streak % JUDGED_EVERY else run(generator, state)
    )
    if run.whole and not run.whole.obstacle and alarms in run.whole.compiled:
        return result  # compiled into the step, they are cheap
    for tensor in result.log_likelihood, result.log_likelihoods, result.mean, result.log_weights:
        if tensor is not None and tensor.requires_grad:
            tensor.register_hook(lambda _: memo.update({_STREAK: streak + 1}))
    return result


def _deferred(
    run: Run, alarms: Alarms, generator: torch.Generator | None, state: FilterState | None
) -> FilterResult:
    """Run with the history in place of the alarms, and let the result judge that when asked."""
    asked = any(isinstance(observer, History) for observer in run.observers)
    run.observers = [o for o in run.observers if o is not alarms] + [History()] * (not asked)
    result = run(generator, state)
    kept = {k: v.detach() for k in (*HISTORY, *_SUMMARY) if (v := getattr(result, k)) is not None}
    if not asked:
        vars(result).update(dict.fromkeys(HISTORY))
    judged = cache(partial(_judged, run, alarms, kept, state and state.detach()))
    assert result.state is not None
    defer(result, alarms.diagnostics, judged)
    defer(result.state, alarms.diagnostics, lambda: {k: v[-1] for k, v in judged().items()})
    return result


@torch.no_grad()
def _judged(run: Run, alarms: Alarms, kept: Columns, state: FilterState | None) -> Columns:
    """Return the alarms of a finished run, by showing them its steps again."""
    rows = {name: v if run.series.batched else v[:, None] for name, v in kept.items()}
    step = _Recalled(run.step.bound, run.step.count, run.step, rows, run.series.first_step)
    again = replace(run, step=step, observers=[alarms], whole=None)
    return again(private_generator(run.series.y), state).diagnostics


@dataclass(frozen=True)
class _Recalled(FilterStep):
    """A step that does nothing but hand out what the ``original`` one has made."""

    original: FilterStep
    rows: Columns
    first_step: int

    compilable = False

    def start(self, frame: Frame, random: Random) -> Outcome:
        row = {name: column[frame.step - self.first_step] for name, column in self.rows.items()}
        return Outcome({name: row.pop(name) for name in HISTORY if name in row}, row)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        return self.start(frame, random)

    def resume(self, state: FilterState, random: Random) -> Any:
        return self.original.resume(state, random)
