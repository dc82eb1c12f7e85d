"""One step of the filter: choose parents, prepare their updates, propose, and weight."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..core.state import FilterState
from ..numerics.collectives import in_python, take
from ..numerics.randomness import Random
from ..numerics.tensors import choose
from ..numerics.weights import effective_size
from ..observers.alarms import Alarms
from ..observers.innovations import innovation_of
from ..proposals import BootstrapProposal
from ..statespace.bound_model import BoundModel, PreparedUpdate
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..update.sample import Sample
from .lookahead import lookahead_chances
from .optimal_transport import transported
from .sampler import ImportanceSampler, predict, require_weight
from .weighted_particles import WeightedParticles, gather


@dataclass(frozen=True)
class FilterStep:
    """The filter's settings, bound to a model. All tensors have a batch axis."""

    bound: BoundModel
    sampler: ImportanceSampler
    count: int
    lookahead: bool
    innovations: bool

    @property
    def reports(self) -> tuple[str, ...]:
        """The names of the diagnostics."""
        return self.sampler.reports + (("first_stage_ess",) if self.lookahead else ())

    @cached_property
    def alarms(self) -> Alarms:
        """What judges the steps."""
        return Alarms(self.bound)

    def __call__(self, state: FilterState | None, frame: Frame, random: Random) -> FilterState:
        """Take in one frame. The first is an observation of the initial state."""
        parents, log_weights, ancestors, notes = self._choose_parents(state, frame, random)
        steer = not (frame.idle or isinstance(self.sampler.proposal, BootstrapProposal))
        prepared = self._prepare_update(parents, frame, random, steer)
        if prepared.log_weights is not None:
            log_weights = log_weights + prepared.log_weights
        weighted, cloud = self._propose(prepared, log_weights, frame, random)
        require_weight(self.bound, prepared.problem, weighted, frame.step)
        if weighted.sources is not None and ancestors is not None:
            ancestors = take(ancestors, weighted.sources)
        weighted.diagnostics.update(notes)
        after = self._summarise(weighted, state, frame, ancestors, cloud)
        if self.innovations:
            found = innovation_of(self.bound, state, frame, self.count, random)
            after.innovation, after.innovation_cov = found
        return after

    def _prepare_update(
        self, parents: Cloud | None, frame: Frame, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        return self.bound.prepare_update(parents, frame, self.count, random, steer)

    def _propose(
        self, prepared: PreparedUpdate, carried: Tensor, frame: Frame, random: Random
    ) -> tuple[WeightedParticles, Cloud]:
        """Return the weighted particles, and the cloud that they make."""
        problem = prepared.problem
        if prepared.needs_proposal and not frame.idle:
            weighted = self.sampler(problem, carried, random, frame.blank)
            return weighted, prepared.cloud(weighted.states, weighted.sources)[0]
        sample = predict(problem, random.normal(problem.count, problem.dimension))
        cloud, evidence = prepared.cloud(sample.states.unflatten(0, problem.shape))
        if evidence is not None:
            sample = Sample(cloud.particles.flatten(0, 1), evidence.flatten())
        weighted = self.sampler.diagnose(gather(problem, sample, carried))
        return weighted, replace(cloud, particles=weighted.states)

    def _choose_parents(
        self, state: FilterState | None, frame: Frame, random: Random
    ) -> tuple[Cloud | None, Tensor, Tensor | None, dict[str, Tensor]]:
        """Return the parents, their log weights, their indices, and diagnostics."""
        resampler, shape = self.sampler.resampler, (len(frame.y), self.count)
        mixing = resampler.gradient == "transport"
        if state is None:
            equal = frame.y.new_full(shape, -math.log(self.count))
            themselves = torch.arange(self.count, device=equal.device).expand(shape)
            notes = {"first_stage_ess": effective_size(equal.exp())} if self.lookahead else {}
            return None, equal, None if mixing else themselves, notes
        particles, log_weights = state.particles, state.log_weights
        if mixing:
            in_python("transport resampling")
            due = resampler.due(log_weights.exp())
            moved = transported(particles, log_weights, self.bound.space)
            parents = Cloud(torch.where(due[..., None], moved, particles))
            return parents, torch.where(due, -math.log(self.count), log_weights), None, {}
        chances, notes = None, {}
        if self.lookahead:
            prepare_update = partial(
                self._prepare_update, Cloud.of(vars(state), state.marginalised), frame, random
            )
            chances = (
                log_weights.detach()
                if frame.idle
                else lookahead_chances(log_weights, prepare_update)
            )
            notes = {"first_stage_ess": effective_size(chances.exp())}
        ancestors, log_weights, due = resampler(log_weights, random, chances)
        parents = Cloud.of(vars(state), state.marginalised).take(ancestors)
        if resampler.gradient == "detach":
            parents = parents.apply(lambda values: choose(due, values.detach(), values))
        return parents, log_weights, ancestors, notes

    def _summarise(
        self,
        weighted: WeightedParticles,
        before: FilterState | None,
        frame: Frame,
        ancestors: Tensor | None,
        cloud: Cloud,
    ) -> FilterState:
        space, zero = self.bound.space, torch.zeros_like(weighted.ess)
        cloud, gain = (
            replace(cloud, particles=space.canonical(cloud.particles)),
            weighted.log_evidence,
        )
        if frame.blank is not None:
            gain = torch.where(frame.blank, 0, gain)
        so_far, compensation = gain, zero
        if before is not None:  # Kahan's sum, since float32 runs may be very long
            added = gain - before.compensation
            so_far = before.log_likelihood + added
            compensation = (so_far - before.log_likelihood - added).detach()
        made: dict[str, Any] = cloud.named() | self.bound.summary(cloud, weighted.weights)
        return FilterState(
            frame.step,
            log_weights=weighted.log_weights,
            ess=weighted.ess,
            log_likelihood=so_far,
            compensation=compensation,
            diagnostics={name: weighted.diagnostics.get(name, zero) for name in self.reports},
            ancestors=ancestors,
            angular=space.curved,
            log_likelihoods=gain,
            marginalised=self.bound.marginalised,
            **made,
        )
