"""The diagnostics ``lost`` and ``collapsed``. ``docs/accuracy.md`` says how well they work."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..core.result import Columns
from ..core.state import FilterState
from ..inspection.packing import Layout
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import has_values
from ..smc.resampling import invert_cdf
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import Cloud
from ..statespace.inputs import Inputs, example_of
from ..statespace.linearity import noiseless_states
from ..update.marginal import picked
from .predictive_distance import distances

ALARMS = "lost", "collapsed"

_PROBES, _FEW = 16, 3  # particles that stand for a cloud, and values among them that are too few
_RATE, _CAP, _LIMIT = 0.15, 3.0, 1.9  # so it takes seven of the worst scores to raise the alarm
_LIGHT = 2500
_CLOUD = "particles", "log_weights", "modes", "roots"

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
    """Count the values along the particles' axis of ``(..., N, d)``."""
    return 1 + values.sort(-2).values.diff(dim=-2).count_nonzero(-2)


def _are_few(values: Tensor) -> Tensor:
    """Return where the probes ``(..., K)`` have few values."""
    repeated = (values[..., None] == values[..., None, :]).tril(-1).any(-1)
    return (~repeated).sum(-1) <= _FEW


def must_go_singly(inputs: Inputs) -> bool:
    """Return whether steps cannot be judged together, since a large input differs between them."""
    return any(len(inputs[slot.key]) > 1 for slot in Layout.of(example_of(inputs)).apart)


def listening() -> bool:
    """Return whether alarms are wanted."""
    return not _silent.get()


class Alarms:
    """Judges the steps of a bound model.

    Attributes:
        still: The components that no noise reaches, and that are not marginalised.
        light: Whether judging a step takes few enough operations to be compiled with it.
    """

    def __init__(self, bound: BoundModel) -> None:
        self.bound, size, width = bound, bound.dimension, math.prod(bound.shape)
        self.light = len(bound.submodels) * (_PROBES + 2 * size) * (size + width**2) <= _LIGHT

    @cached_property
    def still(self) -> tuple[int, ...]:
        bound = self.bound
        states = noiseless_states(bound.submodels) if has_values(bound.tensors[0]) else ()
        return tuple(index for index in states if index not in bound.marginalised)

    @torch.no_grad()
    def __call__(
        self, before: FilterState | None, made: Columns, y: Tensor, inputs: Inputs, step: int
    ) -> Columns:
        """Return the alarms of some steps, with each one's ``suspicion`` and ``varied``."""
        zeros = torch.zeros_like(made["ess"])
        found = dict.fromkeys((*ALARMS, "suspicion"), zeros)
        if not listening():
            return found
        if before or len(y) > 1:
            suspicion = self._suspicion(before, made, y.detach(), inputs, step).mT
            found |= {"lost": (suspicion > _LIMIT).to(zeros), "suspicion": suspicion.to(zeros)}
        if self.still:
            if (varied := before.varied if before else None) is None:
                first = before.particles if before else made["particles"][0]
                varied = _distinct(first.detach()) > max(_FEW, first.shape[1] // 2)
            few = _are_few(picked(_probes(made).particles, self.still).mT).transpose(0, 1)
            found["collapsed"] = (few & picked(varied, self.still)).any(2).to(zeros)
            found["varied"] = varied.expand(len(y), -1, -1)
        return found

    def _suspicion(
        self, before: FilterState | None, made: Columns, y: Tensor, inputs: Inputs, step: int
    ) -> Tensor:
        clouds = {
            k: torch.cat([getattr(before, k)[None] if before else made[k][:1], made[k][:-1]])
            for k in _CLOUD
            if k in made
        }
        parents = _probes(clouds).apply(lambda values: values.flatten(0, 1))
        random = Random(y.dtype, y.device, private_generator(y, step))
        found = torch.stack(
            [distances(m, parents, y, inputs, random) for m in self.bound.submodels]
        )
        entries = (y == y).sum(2).mT
        scores = _scores(found.amin(0).view(entries.shape), entries).clamp(-_CAP, _CAP).detach()
        if before is None:  # the first step has no parents
            scores[:, 0] = torch.nan
        carried = before.suspicion if before else None
        return _running_mean(scores, y.new_zeros(y.shape[1]) if carried is None else carried)


def _probes(clouds: Columns) -> Cloud:
    """Return equally likely particles ``(B, T, K, ...)`` of weighted ones ``(T, B, N, ...)``."""
    flat: Any = {k: clouds[k].detach().flatten(0, 1) if k in clouds else None for k in _CLOUD}
    weights, batch = flat.pop("log_weights").exp(), clouds["log_weights"].shape[1]
    positions = torch.linspace(0.5, _PROBES - 0.5, _PROBES, device=weights.device) / _PROBES
    chosen = Cloud.of(flat, ()).take(invert_cdf(weights, positions[None]))
    return chosen.apply(lambda values: values.unflatten(0, (-1, batch)).transpose(0, 1))
