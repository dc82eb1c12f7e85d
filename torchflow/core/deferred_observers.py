"""In a training loop, patient observers such as the alarms wait until their results are read.

A call is part of a training loop if ``backward`` went through the call before it.
"""

from dataclasses import replace
from functools import cache, partial

import torch

from ..inspection.packing import Key
from ..numerics.internals import saves_by_hooks, transformed
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, is_at_hand
from ..observers.base import Observer
from ..observers.cloud import HISTORY, History, Moments
from .diagnostics import defer, defer_fields, means_of
from .driver import Run
from .endings import at_their_ends
from .result import FilterResult
from .state import FilterState
from .step import CallNotes, Outcome, joined

JUDGED_EVERY = 250  # calls in a training loop, so that a lost track is still warned of
_HISTORY = History()
RECALLED = *HISTORY, "ess", "log_likelihoods", "first_stage_ess"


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
        or saves_by_hooks()  # a checkpoint runs the call again, and it must do the same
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
    kept = {k: v for k in RECALLED if (v := getattr(result, k, None)) is not None}
    rows = {name: v if run.series.batched else v[:, None] for name, v in kept.items()}
    if moments := next((o for o in patient if isinstance(o, Moments)), None):
        compute = cache(partial(_moments, moments, rows, run.series.batched))
        defer_fields(result, ("mean", "covariance"), compute)
    judges, values = (
        [o for o in patient if o is not moments],
        {k: v.detach() for k, v in rows.items()},
    )
    again = cache(partial(judged, run, judges, values, state and state.detach()))
    if any("log_likelihood_error" in observer.carries for observer in judges):
        defer_fields(result, ["log_likelihood_error"], lambda: again()[0])
    if names := [name for observer in judges for name in observer.diagnostics]:
        assert result.state is not None
        defer(result, names, lambda: {k: again()[1][k] for k in names})
        defer(result.state, names, lambda: {k: again()[0][k] for k in names})


def _moments(moments: Moments, rows: Columns, batched: bool) -> Columns:
    with full_precision(rows["ess"].device), torch.enable_grad():
        return {name: v if batched else v[:, 0] for name, v in moments(None, rows).items()}


@torch.no_grad()
def judged(
    run: Run, judges: list[Observer], rows: Columns, state: FilterState | None, waits: bool = False
) -> tuple[Columns, Columns]:
    """Show observers the ``rows`` of a finished run. Return their last step's values, and all.

    Their warnings need the host to read the device, which it does only if it ``waits``.
    """
    series, again = run.series, replace(run, observers=judges, monitor=None, onlooker=None)
    with full_precision(series.y.device):
        carried, start, parts = again.carried_by(state, Random.private(series.y)), 0, []
        while start < len(series.y):
            stop = start + again.stretch(carried, series.frames, False)
            made = {name: column[start:stop] for name, column in rows.items()}
            cloud = {name: made.pop(name) for name in HISTORY if name in made}
            (carried, report), kept = again.observe(
                judges, carried, Outcome(cloud, made), series.frames, start
            )
            parts.append(kept)
            start = stop
        columns = joined(parts)
        if Key.ENDED in series.marks:
            report, columns = at_their_ends(report, columns, series.marks[Key.ENDED], {})
    if waits or is_at_hand(series.y):
        for judge in judges:
            judge.review(
                means_of({k: columns[k] for k in judge.diagnostics}), columns, series.first_step
            )
    last = (carried or {}) | report
    if series.batched:
        return last, columns
    return {k: v[0] for k, v in last.items()}, {k: v[:, 0] for k, v in columns.items()}
