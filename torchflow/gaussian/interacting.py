"""The interacting multiple model filter (Blom and Bar-Shalom, 1988): a Gaussian for each mode."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.step import Outcome
from ..numerics.linalg import triangle
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..spaces.tangents import carried_to
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..update.density import IMPOSSIBLE
from .step import GaussianStep, Updated


@dataclass(frozen=True)
class InteractingStep(GaussianStep):
    """Each mode starts from one Gaussian that has the moments of all the ways into that mode."""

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
