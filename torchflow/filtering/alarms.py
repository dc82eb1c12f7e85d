"""The diagnostics ``lost`` and ``collapsed``. ``docs/accuracy.md`` says how well they work."""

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
from ..statespace.observations import Frame
from ..update.marginal import picked
from .state import FilterState
from .surprise import distances

ALARMS = "lost", "collapsed"

_PROBES, _FEW = 16, 3  # particles that stand for a cloud, and values among them that are too few
_MOST_HELD = 2**20  # entries of the states that wait to be judged
_RATE, _CAP, _LIMIT = 0.15, 3.0, 1.9  # so it takes seven of the worst scores to raise the alarm


def _scores(distance: Tensor, entries: Tensor) -> Tensor:
    """Return about standard normal scores for chi-square distances (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * entries)
    return ((distance / entries) ** (1 / 3) - 1 + variance) / variance.sqrt()


def _running_mean(scores: Tensor, start: Tensor) -> Tensor:
    """Return the exponentially weighted means of ``scores (B, T)``, which skip NaN."""
    decay = (1 - _RATE) ** (~scores.isnan()).cumsum(1).double()
    return decay * (start[:, None] + (_RATE * scores.nan_to_num(0) / decay).cumsum(1))


def _distinct(values: Tensor) -> Tensor:
    """Count the values along the particles' axis of ``(..., K, d)``."""
    return 1 + values.sort(-2).values.diff(dim=-2).count_nonzero(-2)


class Alarms:
    """Gathers some steps' states, and then sets their alarms all at once."""

    def __init__(self, before: FilterState | None, inputs: Inputs) -> None:
        self.before, self.states, self.frames = before, list[FilterState](), list[Frame]()
        self.singly = any(len(inputs[slot.key]) > 1 for slot in Layout.of(example_of(inputs)).apart)

    def note(self, state: FilterState, frame: Frame) -> bool:
        """Add a step, and return whether no more can wait."""
        self.states.append(state)
        self.frames.append(frame)
        size = state.particles.numel() + 2 * _PROBES * frame.y.numel()
        return self.singly or len(self.states) * size > _MOST_HELD

    @torch.no_grad()
    def judge(self, bound: BoundModel) -> list[FilterState]:
        """Return the states that waited, with their alarms."""
        states, first = self.states, self.before or self.states[0]
        probes = _probes([first, *states])
        suspicion = self._suspicion(bound, probes.apply(lambda x: x[:, :-1].flatten(0, 1)))
        collapsed, varied = _collapse(bound, first, probes.particles[:, 1:])
        like = states[0].ess
        columns = [x.to(like).unbind(1) for x in (suspicion, suspicion > _LIMIT, collapsed)]
        for state, level, *flags in zip(states, *columns, strict=True):
            state.suspicion, state.varied = level, varied
            state.diagnostics.update(zip(ALARMS, flags, strict=True))
        self.before, self.states, self.frames = states[-1], [], []
        return states

    def _suspicion(self, bound: BoundModel, parents: Parents) -> Tensor:
        like, frames = self.states[0].ess, self.frames
        random = Random(like.dtype, like.device, private_generator(like, frames[0].step))
        found = torch.stack([distances(m, parents, frames, random) for m in bound.members])
        entries = torch.stack([frame.y for frame in frames], 1).isfinite().sum(2)
        scores = _scores(found.amin(0).view(entries.shape), entries).clamp(-_CAP, _CAP).detach()
        if self.before is None:  # the first step has no parents
            scores[:, 0] = torch.nan
        carried = self.before.suspicion if self.before else None
        return _running_mean(scores, torch.zeros_like(like) if carried is None else carried)


def _probes(states: list[FilterState]) -> Parents:
    """Return equally likely particles ``(B, T, K, ...)`` of each state."""

    def stacked(name: str) -> Any:
        parts = [getattr(state, name) for state in states]
        return None if parts[0] is None else torch.stack(parts, 1).detach().flatten(0, 1)

    weights = stacked("log_weights").exp()
    positions = (torch.arange(_PROBES, device=weights.device).double() + 0.5) / _PROBES
    cloud = Parents(stacked("particles"), stacked("modes"), stacked("roots"))
    chosen = cloud.take(invert_cdf(weights, positions))
    return chosen.apply(lambda values: values.unflatten(0, (-1, len(states))))


def _collapse(
    bound: BoundModel, first: FilterState, probes: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Return where ``(B, T)`` a state without noise has lost the many values that it began with."""
    states = noiseless_states(bound.members) if has_values(probes) else ()
    if not (states := tuple(index for index in states if index not in bound.linear)):
        return probes.new_zeros(probes.shape[:2]), None
    varied = first.varied
    if varied is None:
        varied = _distinct(first.particles.detach()) > max(_FEW, first.particles.shape[1] // 2)
    few = _distinct(picked(probes, states)) <= _FEW
    return (few & picked(varied, states)[:, None]).any(2), varied
