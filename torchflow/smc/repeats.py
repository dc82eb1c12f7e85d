"""The error of a log-likelihood from independent repeats, where one run cannot tell it."""

import warnings
from functools import cache

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.call import Call
from ..core.diagnostics import defer_fields
from ..core.filter import Filter, with_model
from ..core.result import FilterResult
from ..core.step import CallNotes
from ..numerics.errors import AccuracyWarning, SequenceError
from ..numerics.internals import transformed
from ..numerics.randomness import private_generator
from ..numerics.tensors import has_values

_SURE = 0.25  # nats, up to which the estimate from one run's families of particles holds
_REPEATS = 24


def repeat_when_unsure(owner: Filter, result: FilterResult, call: Call) -> None:
    """Have a result repeat its run, if its ``log_likelihood_error`` is read and is in doubt.

    Families of particles die out, so one run understates a large error. A training loop, in which
    ``backward`` went through the call before, is not slowed by repeats.
    """
    total, notes = result.log_likelihood, owner._runner.notes(CallNotes)
    if transformed() or not has_values(total):
        return
    trained, notes.trained = notes.trained, False
    if total.requires_grad:
        total.register_hook(lambda _: setattr(notes, "trained", True))
        if trained:
            return
    own = result._with()

    @cache
    def error() -> dict[str, Tensor]:
        found = own.log_likelihood_error
        if (unsure := ~(found <= _SURE)).any():
            found = torch.where(unsure, _deviation(owner, call), found)
        return {"log_likelihood_error": found}

    defer_fields(result, ["log_likelihood_error"], error)


@torch.no_grad()
def _deviation(owner: Filter, call: Call) -> Tensor:
    """Return the deviation of the log-likelihood over repeats. It is infinite if one fails."""
    twin, like = with_model(owner, owner.model), owner.model.like
    generator = private_generator(like)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        run = prepare_run(twin, *call[:2], initial=call.initial, episodes=call.episodes, quiet=True)
        try:
            return torch.stack([run(generator).log_likelihood for _ in range(_REPEATS)]).std(0)
        except SequenceError:
            return like.new_full((), torch.inf)
