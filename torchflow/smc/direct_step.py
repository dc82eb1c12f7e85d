"""The particle filter's step for proposals that work on the model's own distributions."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics.collectives import total
from ..numerics.randomness import Random
from ..numerics.tensors import assumed, choose, finite
from ..numerics.weights import effective_size, normalise
from ..observers.base import Observer
from ..observers.moments import Moments
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..statespace.particle_laws import ParticleLaws
from ..update.whitened import Update
from .particle_step import ParticleStep
from .sampler import require_weight
from .weighted_particles import WeightedParticles


@dataclass(frozen=True)
class DirectStep(ParticleStep):
    """A particle step that goes from parents to weights through ``ParticleLaws``.

    It does no more than a loop written by hand would, so it is the step for networks.
    """

    bound: BoundStateSpaceModel

    replayable = True

    @property
    def observers(self) -> list[Observer]:
        return [Moments(self.bound)]

    def weigh(
        self, parents: Cloud | None, log_weights: Tensor, frame: Frame, random: Random
    ) -> tuple[WeightedParticles, Cloud]:
        proposal: Any = self.sampler.proposal
        start = self.bound.start
        if parents is None and start.drawn and (start.law is None or proposal.needs_noise):
            return super().weigh(parents, log_weights, frame, random)
        laws = ParticleLaws(self.bound, parents.particles if parents else None, frame, self.count)
        if frame.idle:
            (states, log_ratio), combined = laws.predicted(laws.prior(), random), log_weights
        else:
            states, log_ratio = proposal.draw(laws, log_weights, random)
            combined = log_weights + laws.log_likelihood(states)
        combined = combined if log_ratio is None else combined + log_ratio
        failed = combined.new_zeros(len(combined))
        alive = finite(combined.detach() + states.detach().sum(2))
        alive = alive if laws.alive is None else alive & laws.alive
        if not (usual := assumed(alive)):
            combined = torch.where(alive, combined, -math.inf)
            failed = total(~alive, dtype=failed.dtype)
            spare = self.bound.dynamics.f.state if self.bound.chart else states.detach()
            states = choose(alive, states, spare.nan_to_num(0, 0, 0))
        log_weights, evidence, weights = normalise(combined, all_finite=usual)
        require_weight(self.bound, self.bound.sensor.kind is not Update, evidence, frame.step)
        ess = effective_size(weights)
        weighted = WeightedParticles(
            states, log_weights, weights, evidence, ess, {"failed": failed}
        )
        return self.sampler.diagnose(weighted), Cloud(states)
