"""Several weighted Gaussians: components that split where h bends, or one for each mode.

``docs/filters.md`` gives the rule.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import Outcome
from ..numerics.collectives import count_of, log_count, take, total
from ..numerics.linalg import triangle
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, pick
from ..observers.alarms import STRAIN
from ..observers.cloud import HISTORY
from ..smc.resampling import Resampler
from ..spaces.tangents import carried_to, shifted
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..update.density import IMPOSSIBLE
from .step import GaussianStep, Updated

_SHARES = ("carried",)  # of each Gaussian's covariance, to be drawn at the next step
_LEAST, _GROWTH, _MOST = 0.08, 2.5, 0.7  # of that share where h bends, by the renewal's square
_NARROWED = 3  # a mixture errs at so much less strain, since its components are narrow
_HALF_BENT = 0.1  # the misfit at which it is halved


def _shares(found: Updated) -> Tensor:
    """Return the share of each Gaussian's covariance that is to be drawn."""
    bent = torch.maximum(
        found.misfit / (found.misfit + _HALF_BENT), (found.strain > 1).to(found.gain)
    )
    shares = bent * (_LEAST + _GROWTH * found.renewal.square()).clamp_max(_MOST)
    return torch.where(shares > 1e-9, shares, 0).detach()


@dataclass(frozen=True)
class MixtureStep(GaussianStep):
    """It resamples its Gaussians, and parts the copies by drawing a share of their variance.

    If the model has modes, each Gaussian is updated in every mode, and keeps one by its evidence.
    """

    per_particle, over_batch = (*HISTORY, _SHARES), False

    def start(self, frame: Frame, random: Random) -> Outcome:
        equal = frame.y.new_zeros(len(frame.y), self.count)
        log_weights = equal - log_count(equal)
        if self.bound.modes:
            return self._take_in(None, log_weights, frame, random)
        start = self.bound.submodels[0].start.as_gaussian(len(frame.y))
        means, roots = (x.expand(*equal.shape, *x.shape[2:]) for x in start)
        trial = self.corrected(0, means, roots, equal, equal + 1, frame)  # shows how far to split
        means, roots = self._parted(means, roots, _shares(trial), random)
        found = self.corrected(0, means, triangle(roots), equal, equal, frame)
        return self.outcome(found, log_weights + found.gain, None, frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        parents, log_weights, _ = Resampler()(carried["log_weights"], random)
        means, roots, shares = (take(carried[k], parents) for k in ("particles", "roots", _SHARES))
        means, roots = self._parted(means, roots, shares, random)
        modes = take(carried["modes"], parents) if self.bound.modes else None
        return self._take_in(Cloud(means, modes, roots), log_weights, frame, random)

    def _parted(
        self, means: Tensor, roots: Tensor, shares: Tensor, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Return narrower Gaussians, about draws of a share of each one's covariance."""
        draws, count = random.normal(*roots.shape[:3]), count_of(shares)
        draws = (draws - total(draws)[:, None] / count) * (count / (count - 1)) ** 0.5
        steps = shares.sqrt()[..., None] * (roots * draws[..., None, :]).sum(-1)
        roots = (1 - shares).sqrt()[..., None, None] * roots
        return shifted(self.bound.submodels[0].manifold, means, steps, roots)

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
        report = {k: v * _NARROWED if k == STRAIN else v for k, v in outcome.report.items()}
        return Outcome(outcome.carried | {_SHARES: _shares(found)}, report)


@dataclass(frozen=True)
class InteractingStep(GaussianStep):
    """The interacting multiple model filter (Blom and Bar-Shalom, 1988).

    Each mode starts from one Gaussian that has the moments of all the ways into that mode.
    """

    def start(self, frame: Frame, random: Random) -> Outcome:
        chances = self.bound.log_chances(None, (len(frame.y), 1))[:, 0]
        return self._take_in([None] * self.count, chances, frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        cloud, log_weights = self.bound.cloud(carried), carried["log_weights"]
        ways = log_weights[..., None] + self.bound.log_chances(cloud, log_weights.shape)  # type: ignore[arg-type]
        ways = ways.clamp_min(IMPOSSIBLE)  # a mode that cannot be reached keeps finite moments
        mixed = [self._merged(cloud, shares) for shares in ways.log_softmax(1).unbind(2)]
        return self._take_in(mixed, ways.logsumexp(1), frame)

    def summary(self, cloud: Cloud, weights: Tensor) -> Columns:
        return self.bound.summary(cloud, weights)

    def _merged(self, cloud: Cloud, log_shares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean ``(B, 1, d)`` and a root of the covariance of a mixture."""
        space, means, roots = self.bound.space, cloud.particles, cloud.covariance_factors
        assert roots is not None
        mean = space.mean(means, log_shares.exp())[:, None]
        parts = carried_to(space, mean, means, roots), space.difference(means, mean)[..., None]
        columns = (log_shares / 2).exp()[..., None, None] * torch.cat(parts, 3)
        return mean, triangle(columns.transpose(1, 2).flatten(2))[:, None]

    def _take_in(
        self, before: list[tuple[Tensor, Tensor]] | list[None], chances: Tensor, frame: Frame
    ) -> Outcome:
        each = [self.updated(mode, own, 1, frame) for mode, own in enumerate(before)]
        found = Updated(*(torch.cat(parts, 1) for parts in zip(*each, strict=True)))
        modes = torch.arange(self.count, device=chances.device).expand_as(chances)
        return self.outcome(found, chances + found.gain, modes, frame)
