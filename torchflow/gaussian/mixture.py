"""Several weighted Gaussians, which split as far as the observation function bends.

``docs/filters.md`` gives the rule.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import Outcome
from ..numerics.collectives import count_of, log_count, take, total
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, pick
from ..observers.history import HISTORY
from ..smc.resampling import Resampler
from ..spaces.tangents import shifted
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from .step import GaussianStep, Updated

_SHARES = ("carried",)  # of each Gaussian's covariance, to be drawn at the next step
_LEAST, _GROWTH, _MOST = 0.08, 2.5, 0.7  # of that share where h bends, by the renewal's square
_HALF_BENT = 0.1  # the misfit at which it is halved


@dataclass(frozen=True)
class MixtureStep(GaussianStep):
    """It resamples its Gaussians, and parts the copies by drawing a share of their variance.

    If the model has modes, each Gaussian is updated in every mode, and keeps one by its evidence.
    """

    per_particle, over_batch = (*HISTORY, _SHARES), False

    def start(self, frame: Frame, random: Random) -> Outcome:
        equal = frame.y.new_zeros(len(frame.y), self.count)
        return self._take_in(None, equal - log_count(equal), frame, random)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        parents, log_weights, _ = Resampler()(carried["log_weights"], random)
        means, roots, shares = (take(carried[k], parents) for k in ("particles", "roots", _SHARES))
        draws, count = random.normal(*roots.shape[:3]), count_of(log_weights)
        draws = (draws - total(draws)[:, None] / count) * (count / (count - 1)) ** 0.5
        steps = shares.sqrt()[..., None] * (roots * draws[..., None, :]).sum(-1)
        roots = (1 - shares).sqrt()[..., None, None] * roots
        means, roots = shifted(self.bound.submodels[0].manifold, means, steps, roots)
        modes = take(carried["modes"], parents) if self.bound.modes else None
        return self._take_in(Cloud(means, modes, roots), log_weights, frame, random)

    def _take_in(
        self, parents: Cloud | None, log_weights: Tensor, frame: Frame, random: Random
    ) -> Outcome:
        bound: Any = self.bound
        before: Any = parents and (parents.particles, parents.covariance_factors)
        options = [self.updated(k, before, self.count, frame) for k in range(bound.modes or 1)]
        if not bound.modes:
            return self.outcome(options[0], log_weights + options[0].gain, None, frame)
        modes, gain = bound.chosen(parents, [option.gain for option in options], random)
        found = Updated(*(pick(each, modes) for each in zip(*options, strict=True)))
        return self.outcome(found, log_weights + gain, modes, frame)

    def resume(self, state: FilterState, random: Random) -> Columns:
        shares = state.carried
        fits = isinstance(shares, Tensor) and shares.shape == state.log_weights.shape
        return super().resume(state, random) | {
            _SHARES: shares if fits else 0 * state.log_weights.exp()
        }

    def summary(self, cloud: Cloud, weights: Tensor) -> Columns:
        return self.bound.summary(cloud, weights)

    def completed(self, outcome: Outcome, found: Updated) -> Outcome:
        bent = found.misfit / (found.misfit + _HALF_BENT)
        shares = bent * (_LEAST + _GROWTH * found.renewal.square()).clamp_max(_MOST)
        shares = torch.where(shares > 1e-9, shares, 0).detach()
        return Outcome(outcome.carried | {_SHARES: shares}, outcome.report)
