"""A step whose target is the filtering law times a twist. ``docs/method.md`` has the weights.

Particles keep the coordinates that they were drawn in, since a twist is not periodic. The model
gets their canonical ones.
"""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..core.step import Outcome
from ..inspection.packing import Key
from ..numerics.randomness import Random
from ..proposals.gaussian import FittedProposal
from ..smc.particle_step import ParticleStep
from ..smc.weighted_particles import WeightedParticles
from ..statespace.bound_model import PreparedUpdate
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..update.marginal import Marginals, placed
from ..update.twist import Twist


@dataclass(frozen=True)
class TwistedStep(ParticleStep):
    """A particle step that is steered by a twist, which each frame brings among its inputs."""

    def prepare_update(
        self, parents: Cloud | None, frame: Frame, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        space, twist = self.bound.space, Twist.unpacked(frame.inputs[Key.TWIST])
        wrapped = parents and replace(parents, particles=space.canonical(parents.particles))
        prepared = super().prepare_update(wrapped, frame, random, steer)
        problem, mean = prepared.problem, prepared.problem.fields.mean
        if problem.push or problem.drawn:  # only a start can be, and it has no twist
            return prepared
        if space.curved:  # of the ways to write the mean, take the nearest to the twist
            nearest = twist.centre + space.difference(mean.detach(), twist.centre)
            problem = problem.with_fields(mean=mean + (nearest - mean.detach()).to(mean))
        moved, factor, gain = twist.times(problem.fields.mean, problem.fields.factor)
        twisted = problem.with_fields(mean=moved.to(mean), factor=factor.to(mean))
        gain = (gain if parents is None else gain - self._log_before(parents, frame)).to(mean)
        marginals: Any = prepared.marginals
        weighs = not prepared.needs_proposal
        return replace(
            prepared,
            problem=twisted,
            log_weights=gain if prepared.log_weights is None else gain + prepared.log_weights,
            marginals=marginals
            and _Untwisted(
                problem,
                marginals.linear,
                marginals.seen,
                marginals.exact,
                twisted if weighs else None,
            ),
        )

    def _log_before(self, parents: Cloud, frame: Frame) -> Tensor:
        """Return the log of the twist that the parents have, averaged over any marginals."""
        twist = Twist.unpacked(frame.inputs[Key.BEFORE])
        x = parents.particles
        factors = parents.covariance_factors
        if factors is None:
            return twist.log(x)
        blank = factors.new_zeros(*x.shape, factors.shape[-1])
        return twist.times(x, placed(factors, self.bound.marginalised, blank, -2))[2]

    def propose(
        self, prepared: PreparedUpdate, log_weights: Tensor, frame: Frame, random: Random
    ) -> tuple[WeightedParticles, Cloud]:
        step = self
        if frame.step and Key.FIT in frame.inputs:
            fitted = FittedProposal(frame.inputs[Key.FIT])
            step = replace(self, sampler=replace(self.sampler, proposal=fitted))
        return ParticleStep.propose(step, prepared, log_weights, frame, random)

    def outcome(self, weighted: WeightedParticles, cloud: Cloud, frame: Frame) -> Outcome:
        """Keep the drawn coordinates, and the evidence that a twist gives even a blank row."""
        carried, report = super().outcome(weighted, cloud, replace(frame, blank=None))
        return Outcome(carried | {"particles": cloud.particles}, report)


@dataclass(frozen=True)
class _Untwisted(Marginals):
    """Marginals that stay the model's own, but give the evidence of the twisted prior."""

    twisted: Any

    def __call__(self, states: Tensor, sources: Tensor | None = None) -> list[Tensor]:
        found = super().__call__(states, sources)
        if self.twisted:
            found[2] = Marginals(self.twisted, self.linear, self.seen, self.exact)(states, sources)[
                2
            ]
        return found
