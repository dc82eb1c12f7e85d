"""In a training loop, patient observers such as the alarms wait until their results are read.

A call is part of a training loop if ``backward`` went through the call before it.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch

from ..numerics.internals import transformed
from ..numerics.precision import full_precision
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import Columns
from ..observers.base import Observer
from ..observers.cloud import HISTORY, History, Moments
from ..statespace.observations import Frame
from .diagnostics import defer, defer_fields
from .driver import Run
from .result import FilterResult
from .state import FilterState
from .step import CallNotes, FilterStep, Outcome

JUDGED_EVERY = 250  # calls in a training loop, so that a lost track is still warned of
_HISTORY = History()
_SUMMARY = "ess", "log_likelihoods", "first_stage_ess"


def run_deferring_observers(
    run: Run, generator: torch.Generator | None, state: FilterState | None
) -> FilterResult:
    """Return ``run.finish(generator, state)``, whose patient observers may wait to be read."""
    notes = run.step.bound.runner.notes(CallNotes)
    patient = [observer for observer in run.observers if observer.patient]
    if any(observer.carries for observer in run.observers if not observer.patient):
        patient = [observer for observer in patient if not observer.carries]  # alarms read those
    watched = (
        run.monitor
        or run.onlooker
        or run.checkpoint_every
        or transformed()
        or not len(run.series.y)
    )
    route = (routes := run.routes()) and routes.choose()
    cheap = route and {*patient} <= {*route.compiled}
    if cheap or watched or not (patient and torch.is_grad_enabled()):
        return run.finish(generator, state)
    streak, notes.streak = notes.streak, 0
    asked = any(isinstance(observer, History) for observer in run.observers)
    if deferring := streak % JUDGED_EVERY:
        run.observers = [o for o in run.observers if o not in patient] + [_HISTORY] * (not asked)
    result = run.finish(generator, state)
    for tensor in result.log_likelihood, result.log_likelihoods, result.mean, result.log_weights:
        if tensor is not None and tensor.requires_grad:
            tensor.register_hook(lambda _: setattr(notes, "streak", streak + 1))
    if deferring:
        _defer(run, patient, result, state)
    if not asked:
        vars(result).update(dict.fromkeys(HISTORY))
    return result


def _defer(
    run: Run, patient: list[Observer], result: FilterResult, state: FilterState | None
) -> None:
    """Let a result run some observers on its history, when what they report is first read."""
    kept = {k: v for k in (*HISTORY, *_SUMMARY) if (v := getattr(result, k, None)) is not None}
    rows = {name: v if run.series.batched else v[:, None] for name, v in kept.items()}
    if moments := next((o for o in patient if isinstance(o, Moments)), None):
        compute = cache(partial(_moments, moments, rows, run.series.batched))
        defer_fields(result, ("mean", "covariance"), compute)
    judges, values = (
        [o for o in patient if o is not moments],
        {k: v.detach() for k, v in rows.items()},
    )
    judged = cache(partial(_judged, run, judges, values, state and state.detach()))
    if any("log_likelihood_error" in observer.carries for observer in judges):
        defer_fields(result, ["log_likelihood_error"], lambda: vars(judged()))
    if names := [name for observer in judges for name in observer.diagnostics]:
        assert result.state is not None
        defer(result, names, lambda: {k: judged().diagnostics[k] for k in names})
        defer(result.state, names, lambda: {k: judged().diagnostics[k][-1] for k in names})


def _moments(moments: Moments, rows: Columns, batched: bool) -> Columns:
    with full_precision(rows["ess"].device), torch.enable_grad():
        return {name: v if batched else v[:, 0] for name, v in moments(None, rows).items()}


@torch.no_grad()
def _judged(
    run: Run, judges: list[Observer], rows: Columns, state: FilterState | None
) -> FilterResult:
    """Return what some observers make of a finished run, by showing them its steps again."""
    step = _Recalled(run.step.bound, run.step.count, run.step, rows, run.series.first_step)
    again = replace(run, step=step, observers=judges, memo={})
    return again.finish(private_generator(run.series.y), state)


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
