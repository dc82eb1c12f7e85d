"""Binding a filter to its data: its step and its observers, as a run."""

from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

from ..numerics.internals import saving_plainly, transformed, vmapped
from ..numerics.precision import full_precision
from ..numerics.tensors import tensors_in
from ..observers.alarms import Alarms
from ..observers.base import Observer
from ..observers.cloud import History
from ..observers.innovations import Innovations
from ..statespace.episodes import WHOLE, Episodes
from ..statespace.holder import Holder
from ..statespace.observations import Series
from ..statespace.swapping import is_swapping
from .driver import Run
from .routes import FEWEST_STEPS
from .state import FilterState
from .step import CallNotes, FilterStep

if TYPE_CHECKING:
    from .filter import Filter


def prepare_run(
    owner: "Filter",
    y: Any,
    inputs: Any,
    *,
    after: FilterState | None = None,
    initial: Any = None,
    episodes: Episodes = WHOLE,
    online: bool = False,
    history: bool = False,
    quiet: bool = False,
) -> Run:
    """Bind a filter to its data. Every way of running a filter begins here.

    Args:
        owner: The filter.
        y: The observations, as the user gave them.
        inputs: The inputs, as the user gave them.
        after: The state that the run is to go on from; None if it begins at the model's start.
        initial: Overrides the model's start.
        episodes: Where sequences are reset, and where they end.
        online: Whether the data are those of one step, without a time axis.
        history: Whether the result is to have every step's particles.
        quiet: Leave out alarms, innovations and the likelihood's error, whatever the settings.
    """
    if transformed():
        _refuse_vmap(owner, y, inputs)
    first_step = 0 if after is None else after.step + 1
    options = {"online": online, "initial": initial, "episodes": episodes}
    _adopt(owner)
    with full_precision(owner.model.like.device), saving_plainly():
        series, step = owner._bind(y, inputs, history, after, first_step=first_step, **options)
        long = online or len(series.y) >= FEWEST_STEPS
        observers: list[Observer] = [*step.observers, *[History()] * history]
        observers += [] if quiet else step.error_observers
        if owner.innovations and not quiet:
            observers.append(Innovations(step.bound, step.over_batch))
        if owner.alarms and not quiet:
            warned = _warned(owner, step, series)
            observers.append(
                Alarms(step.bound, warned, long, lambda: step.cure, step.reports_distance)
            )
    for model in step.bound.submodels:
        model.cache.sealed = True
    again = partial(
        prepare_run, owner, y, inputs, after=after, history=history, quiet=quiet, **options
    )
    return Run(owner, step, series, observers, owner.truncate, owner.checkpoint_every, long, again)


def _adopt(owner: "Filter") -> None:
    """Hold the modules that functions reach now, and refuse a swap that they would not see."""
    for holder in [part for part in owner.modules() if isinstance(part, Holder)]:
        holder.adopt()
        if (names := holder.swapped()) and not is_swapping():
            raise ValueError(
                f"{', '.join(names)} was replaced, as by functional_call, but a function still "
                "reads the first from its closure. Keep it in an nn.Module, and close over that."
            )


def _refuse_vmap(owner: "Filter", y: Any, inputs: Any) -> None:
    """Say what to do in place of ``vmap``, which allows of no checks on data or parameters."""
    if any(map(vmapped, tensors_in([y, inputs]))):
        raise ValueError(
            "torch.vmap cannot run a filter over its data, and need not: pass the sequences as a "
            "batch, of shape (time, batch, m). For each sequence's own gradient, apply "
            "torch.func.jacrev to the result's log_likelihood, which has an entry for each."
        )
    if any(map(vmapped, chain(owner.parameters(), owner.buffers()))):
        raise ValueError(
            "torch.vmap cannot run a filter over its parameters. For an ensemble, loop over the "
            "members: they share their compiled code. Or give each sequence of a batch its own "
            "parameters, as a dict of inputs of shape (1, batch, ...) that the model reads from u."
        )


def _warned(owner: "Filter", step: FilterStep, series: Series) -> set[str]:
    """Return the alarms not to warn of again: each run gets a warning once, as does a training."""
    warned = owner._runner.notes(CallNotes).warned
    if warned and not series.first_step:
        read = chain(step.bound.tensors, owner.parameters(), [series.y], series.inputs.values())
        if not any(tensor.requires_grad for tensor in read):
            warned.clear()
    return warned
