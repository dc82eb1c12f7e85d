"""Several weighted Gaussians, which split as far as the observation function bends.

``docs/filters.md`` gives the rule, and measures it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import Outcome
from ..numerics.collectives import count_of, take, total
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..observers.history import HISTORY
from ..smc.resampling import Resampler
from ..spaces.tangents import shifted
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from .step import GaussianStep

_SHARES = ("carried",)  # of each Gaussian's covariance, to be drawn at the next step
_LEAST, _GROWTH, _MOST = 0.08, 2.5, 0.7  # of that share where h bends, by the renewal's square
_HALF_BENT = 0.1  # the misfit at which it is halved


@dataclass(frozen=True)
class MixtureStep(GaussianStep):
    """It resamples its Gaussians, and parts the copies by drawing a share of their variance."""

    per_particle, over_batch = (*HISTORY, _SHARES), False

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        parents, log_weights, _ = Resampler()(carried["log_weights"], random)
        means, roots, shares = (take(carried[k], parents) for k in ("particles", "roots", _SHARES))
        draws, count = random.normal(*roots.shape[:3]), count_of(log_weights)
        draws = (draws - total(draws)[:, None] / count) * (count / (count - 1)) ** 0.5
        steps = shares.sqrt()[..., None] * (roots * draws[..., None, :]).sum(-1)
        roots = (1 - shares).sqrt()[..., None, None] * roots
        means, roots = shifted(self.bound.manifold, means, steps, roots)
        parted = {"particles": means, "roots": roots, "log_weights": log_weights}
        return super().advance(parted, frame, random)

    def resume(self, state: FilterState, random: Random) -> Columns:
        shares = state.carried
        fits = isinstance(shares, Tensor) and shares.shape == state.log_weights.shape
        return super().resume(state, random) | {
            _SHARES: shares if fits else 0 * state.log_weights.exp()
        }

    def summary(self, cloud: Cloud, weights: Tensor) -> Columns:
        return self.bound.summary(cloud, weights)

    def completed(self, outcome: Outcome, misfit: Tensor, renewal: Tensor) -> Outcome:
        bent = misfit / (misfit + _HALF_BENT)
        shares = bent * (_LEAST + _GROWTH * renewal.square()).clamp_max(_MOST)
        shares = torch.where(shares > 1e-9, shares, 0).detach()
        return Outcome(outcome.carried | {_SHARES: shares}, outcome.report)
