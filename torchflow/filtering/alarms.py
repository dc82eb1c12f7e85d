"""The diagnostics ``lost`` and ``collapsed``. ``docs/accuracy.md`` says how well they work."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from ..importance.resampling import invert_cdf
from ..inspection.packing import Layout
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import has_values
from ..statespace.bound_model import BoundModel, Parents
from ..statespace.inputs import Inputs, example_of
from ..statespace.linearity import noiseless_states
from ..update.marginal import picked
from .result import Columns
from .state import FilterState
from .surprise import distances

ALARMS = "lost", "collapsed"

_PROBES, _FEW = 16, 3  # particles that stand for a cloud, and values among them that are too few
_RATE, _CAP, _LIMIT = 0.15, 3.0, 1.9  # so it takes seven of the worst scores to raise the alarm


_silent = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Raise no alarms, and spend no time on them."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def _scores(distance: Tensor, entries: Tensor) -> Tensor:
    """Return about standard normal scores for chi-square distances (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * entries)
    return ((distance / entries) ** (1 / 3) - 1 + variance) / variance.sqrt()


def _running_mean(scores: Tensor, start: Tensor) -> Tensor:
    """Return the exponentially weighted means of ``scores (B, T)``, which skip NaN."""
    decay = (1 - _RATE) ** (~scores.isnan()).cumsum(1).double()
    terms = _RATE * scores.nan_to_num(0) / decay
    totals = terms @ terms.new_ones(terms.shape[1:] * 2).triu()  # CUDA's cumsum is not repeatable
    return decay * (start[:, None] + totals)


def _distinct(values: Tensor) -> Tensor:
    """Count the values along the particles' axis of ``(..., K, d)``."""
    return 1 + values.sort(-2).values.diff(dim=-2).count_nonzero(-2)


def must_go_singly(inputs: Inputs) -> bool:
    """Return whether steps cannot be judged together, since a large input differs between them."""
    return any(len(inputs[slot.key]) > 1 for slot in Layout.of(example_of(inputs)).apart)


@torch.no_grad()
def judge(
    bound: BoundModel,
    before: FilterState | None,
    made: Columns,
    y: Tensor,
    inputs: Inputs,
    step: int,
) -> tuple[Columns, Tensor, Tensor | None]:
    """Return the alarms of some steps, and the next state's ``suspicion`` and ``varied``."""
    if _silent.get():
        return dict.fromkeys(ALARMS, zeros := torch.zeros_like(made["ess"])), zeros[0], None
    probes, y = _probes(before, made), y.detach()
    parents = probes.apply(lambda values: values[:, :-1].flatten(0, 1))
    random = Random(y.dtype, y.device, private_generator(y, step))
    found = torch.stack([distances(member, parents, y, inputs, random) for member in bound.members])
    entries = (y == y).sum(2).mT
    scores = _scores(found.amin(0).view(entries.shape), entries).clamp(-_CAP, _CAP).detach()
    if before is None:  # the first step has no parents
        scores[:, 0] = torch.nan
    carried = before.suspicion if before else None
    suspicion = _running_mean(scores, y.new_zeros(y.shape[1]) if carried is None else carried)
    first = (before.particles, before.varied) if before else (made["particles"][0], None)
    collapsed, varied = _collapse(bound, *first, probes.particles[:, 1:])
    flags = [flag.mT.to(y.dtype) for flag in (suspicion > _LIMIT, collapsed)]
    return dict(zip(ALARMS, flags, strict=True)), suspicion[:, -1].to(y.dtype), varied


def _probes(before: FilterState | None, made: Columns) -> Parents:
    """Return equally likely particles ``(B, 1 + T, K, ...)``: before the steps, and after each."""

    def stacked(name: str) -> Any:
        if name not in made:
            return None
        first = getattr(before, name)[None] if before else made[name][:1]
        return torch.cat([first, made[name]]).detach().flatten(0, 1)

    weights, batch = stacked("log_weights").exp(), made["ess"].shape[1]
    positions = torch.linspace(0.5, _PROBES - 0.5, _PROBES, device=weights.device) / _PROBES
    cloud = Parents(stacked("particles"), stacked("modes"), stacked("roots"))
    chosen = cloud.take(invert_cdf(weights, positions))
    return chosen.apply(lambda values: values.unflatten(0, (-1, batch)).transpose(0, 1))


def _collapse(
    bound: BoundModel, first: Tensor, varied: Tensor | None, probes: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Return where ``(B, T)`` a state without noise has lost the many values that it began with."""
    states = noiseless_states(bound.members) if has_values(probes) else ()
    if not (states := tuple(index for index in states if index not in bound.linear)):
        return probes.new_zeros(probes.shape[:2]), None
    if varied is None:
        varied = _distinct(first.detach()) > max(_FEW, first.shape[1] // 2)
    few = _distinct(picked(probes, states)) <= _FEW
    return (few & picked(varied, states)[:, None]).any(2), varied
