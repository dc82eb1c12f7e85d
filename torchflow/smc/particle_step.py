"""One step of the particle filter: choose parents, prepare their updates, propose, and weight."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import FilterStep, Outcome
from ..numerics.collectives import log_count, numbering, take
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, choose, finite
from ..numerics.weights import effective_size
from ..observers.alarms import particle_cure
from ..observers.base import Observer
from ..observers.cloud import HISTORY, Moments
from ..proposals.flow.base import Flow
from ..spaces.flat import EUCLIDEAN
from ..statespace.bound_model import PreparedUpdate
from ..statespace.cloud import Cloud
from ..statespace.linearity import draws_nothing
from ..statespace.observations import Frame
from ..update.batch import Sample
from ..update.marginal import Components, picked, placed
from ..update.whitened import Update
from .direct import draw_directly
from .likelihood_error import LOG_CHANCES, LeastVariance, LikelihoodError
from .lookahead import lookahead_chances
from .resampling import in_strata, transported
from .sampler import ImportanceSampler, predict, require_weight
from .weighted_particles import WeightedParticles, gather, settle

_FLOW_WORK = 4  # over that of a proposal which linearises once
_REGROWTH = (
    0.15  # of a kernel, that resampling gives back to Gaussians which splitting has narrowed
)


@dataclass(frozen=True)
class ParticleStep(FilterStep):
    """It carries a weighted cloud of ``count`` particles for each sequence.

    Attributes:
        sampler: The proposal and the resampler, with any moves or annealing.
        lookahead: Whether parents are chosen by how well they explain the next observation.
        direct: Whether the proposal works on the model's own distributions. The step then does no
            more than a loop written by hand would, so it is the one for networks.
        jittered: The components that are spread out again after resampling, by a shrunk kernel.
            If there are any, and particles are linearised Gaussians, those are widened instead.
        copies: How many particles each one stands for: more than 1 if all would be the same.
        noisy: For a direct proposal, the entries that get noise, if it is known that others do not.
        merges: Whether a reset only swaps a sequence's prior for the start, which is of its family.
    """

    sampler: ImportanceSampler
    lookahead: bool
    direct: bool = field(default=False, kw_only=True)
    jittered: Components = field(default=(), kw_only=True)
    copies: int = field(default=1, kw_only=True)
    noisy: Components = field(default=(), kw_only=True)
    merges: bool = field(default=False, kw_only=True)

    per_particle = *HISTORY, LOG_CHANCES, "founders", "influences"

    def start(self, frame: Frame, random: Random) -> Outcome:
        equal = frame.y.new_zeros(len(frame.y), self.count)
        equal = equal - log_count(equal)
        report = {"first_stage_ess": effective_size(equal.exp())} if self.lookahead else {}
        if not self.sampler.resampler.mixes:
            report["ancestors"] = numbering(equal).expand_as(equal)
        return self._take_in(None, equal, report, frame, random)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        cloud, log_weights = self.bound.cloud(carried), carried["log_weights"]
        resampler, chances, report = self.sampler.resampler, None, dict[Any, Tensor]()
        if self.lookahead:
            prepare = partial(self.prepare_update, cloud, frame, random)
            chances = (
                log_weights.detach() if frame.idle else lookahead_chances(log_weights, prepare)
            )
            report["first_stage_ess"] = effective_size(chances.exp())
            report[LOG_CHANCES] = chances
        if resampler.mixes:
            due = resampler.due((log_weights if chances is None else chances).exp())
            moved, fresh = transported(cloud, log_weights, chances, self.bound.space)
            parents, log_weights = cloud.unless(due, moved), torch.where(due, fresh, log_weights)
        else:
            report["ancestors"], fresh, resampled = resampler(log_weights, random, chances)
            parents = cloud.take(report["ancestors"])
            if self.jittered:
                spread = self._spread(cloud, log_weights, report["ancestors"], random)
                parents = spread if resampled is None else parents.unless(resampled, spread)
            log_weights = fresh
            if resampler.gradient == "detach":
                cut = parents.apply(Tensor.detach)
                parents = cut if resampled is None else parents.unless(resampled, cut)
        if frame.reset is not None:
            log_weights = torch.where(frame.reset[:, None], -log_count(log_weights), log_weights)
        return self._take_in(parents, log_weights, report, frame, random)

    def restart(self, carried: Columns, reset: Tensor, frame: Frame, random: Random) -> Outcome:
        """A fresh particle's ancestor is a draw from the last episode, so that paths go on back."""
        if self.merges:
            outcome = self.advance(carried, replace(frame, reset=reset), random)
        else:
            outcome = super().restart(carried, reset, frame, random)
        resampled = self.merges and self.sampler.resampler.threshold == 1
        if "ancestors" in outcome.report and not resampled:
            drawn = in_strata(
                carried["log_weights"].detach().exp(), reset.new_ones(len(reset), 1) / 2
            )
            outcome.report["ancestors"] = choose(reset, drawn, outcome.report["ancestors"])
        return outcome

    def _spread(self, cloud: Cloud, log_weights: Tensor, chosen: Tensor, random: Random) -> Cloud:
        """Return the chosen particles, with wider Gaussians or with ``jittered`` components."""
        if self.bound.linearised:
            return cloud.as_kernels(log_weights.exp(), self.bound.space, _REGROWTH).take(chosen)
        slow = Cloud(picked(cloud.particles, self.jittered))
        slow = slow.as_kernels(log_weights.exp(), EUCLIDEAN).take(chosen).drawn(EUCLIDEAN, random)
        parents = cloud.take(chosen)
        return replace(parents, particles=placed(slow.particles, self.jittered, parents.particles))

    def resume(self, state: FilterState, random: Random) -> Columns:
        bound, cloud = self.bound, self.bound.cloud_for(state)
        if bound.linearised and cloud.marginalised != bound.marginalised:
            weights = state.log_weights.exp()
            cloud = cloud.drawn(bound.space, random).as_kernels(weights, bound.space)
        cloud = cloud.marginalising(bound.marginalised, bound.space, random)
        return cloud.named() | {"log_weights": state.log_weights}

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return self.sampler.reports + ("first_stage_ess",) * self.lookahead

    def review(self, means: dict[str, float]) -> None:
        self.sampler.proposal.review({name: mean / self.count for name, mean in means.items()})

    @property
    def entries(self) -> int:
        if self.sampler.proposal.steers or self.bound.marginalised:
            return super().entries * (_FLOW_WORK if isinstance(self.sampler.proposal, Flow) else 1)
        return self.count * (self.bound.dimension + math.prod(self.bound.shape))

    @property
    def is_kalman(self) -> bool:
        return self.count == 1 < self.copies and not self.sampler.pareto_k

    def kalman_report(self, zeros: Tensor) -> Columns:
        own = {"ess": zeros + self.copies, "ancestors": zeros.long()[..., None]}
        return own | dict.fromkeys(self.diagnostics, zeros)

    @property
    def replayable(self) -> bool:
        return self.direct or self.sampler.proposal.is_users  # the others do better as kernels

    @property
    def error_observers(self) -> list[Observer]:
        sampler, bound = self.sampler, self.bound
        if sampler.moves or sampler.annealing or sampler.resampler.mixes:
            return [LeastVariance()]
        return [LikelihoodError(sampler.resampler, draws_nothing(bound), self.lookahead)]

    @property
    def cure(self) -> str:
        traits, proposal = self.bound.traits(starting=False), self.sampler.proposal
        steerable = traits.differentiable and not traits.drawn
        found = ["name no proposal"] * (steerable and not proposal.steers)
        if traits.drawn and not traits.discrete:
            found.append("write the dynamics with transition_noise")
        blind = traits.squares and not (self.lookahead or self.bound.linearised)
        found += ["pass lookahead=True"] * (steerable and blind)
        return particle_cure(self.bound, found)

    def obstacle(self, batch: int) -> str | None:
        on_cpu = self.bound.tensors[0].is_cpu  # only there does a flow take its rows in parts
        return self.sampler.obstacle(batch * self.count * on_cpu)

    def weigh(
        self, parents: Cloud | None, log_weights: Tensor, frame: Frame, random: Random
    ) -> tuple[WeightedParticles, Cloud]:
        """Return new weighted particles, given parents with ``log_weights (B, N)`` and a frame."""
        if self.direct and self._has_distributions(parents):
            data = parents, log_weights, frame, random
            weighted, cloud = draw_directly(self.bound, self.sampler.proposal, *data, self.noisy)
            density = any(model.sensor.kind is not Update for model in self.bound.submodels)
            require_weight(self.bound, density, weighted.log_evidence, frame.step)
            return self.sampler.diagnose(weighted), cloud
        steer = self.sampler.proposal.steers and not frame.idle
        prepared = self.prepare_update(parents, frame, random, steer)
        if prepared.log_weights is not None:
            log_weights = log_weights + prepared.log_weights
        weighted, cloud = self.propose(prepared, log_weights, frame, random)
        require_weight(
            self.bound, prepared.problem.kind is not Update, weighted.log_evidence, frame.step
        )
        return weighted, cloud

    def _has_distributions(self, parents: Cloud | None) -> bool:
        """Return whether there is something for a direct proposal to draw, and a law of it."""
        starts = [] if parents else [model.start for model in self.bound.submodels]
        if len(self.bound.marginalised) == self.bound.size:
            return False
        noiseless = self.sampler.proposal.needs_noise and any(start.drawn for start in starts)
        return not noiseless and all(start.has_distribution for start in starts)

    def summary(self, cloud: Cloud, weights: Tensor) -> Columns:
        """Return the moments to report of a cloud with normalised ``weights (B, N)``."""
        return {} if self.observers else self.bound.summary(cloud, weights)

    @property
    def observers(self) -> list[Observer]:
        """Many steps share the moments' operations if they are many, or the step's are few."""
        later = (self.direct or not self.bound.space.flat) and not self.bound.modes
        return [Moments(self.bound)] * later

    def prepare_update(
        self, parents: Cloud | None, frame: Frame, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        """Return each particle's prior and likelihood. The first step has no parents."""
        return self.bound.prepare_update(parents, frame, self.count, random, steer)

    def propose(
        self, prepared: PreparedUpdate, log_weights: Tensor, frame: Frame, random: Random
    ) -> tuple[WeightedParticles, Cloud]:
        """Draw and weight new particles, on top of their parents' ``log_weights (B, N)``."""
        problem = prepared.problem
        if prepared.needs_proposal and not frame.idle:
            exact_flow = isinstance(self.sampler.proposal, Flow) and self.sampler.proposal.unbiased
            problem = self.bound.reduced(problem) if exact_flow else problem
            weighted = self.sampler(problem, log_weights, random, frame.blank)
            return weighted, prepared.cloud(weighted.states, weighted.sources)[0]
        sample = predict(problem, random.normal(problem.count, problem.dimension))
        pushed = problem.push and prepared.marginals
        states = settle(problem, sample)[0] if pushed else sample.states.unflatten(0, problem.shape)
        cloud, evidence = prepared.cloud(states)
        if evidence is not None:
            sample = Sample(sample.states, evidence.flatten())
        weighted = self.sampler.diagnose(gather(problem, sample, log_weights))
        if evidence is None:
            return weighted, replace(cloud, particles=weighted.states)
        particles = choose(finite(evidence), cloud.particles, weighted.states)
        return replace(weighted, states=particles), replace(cloud, particles=particles)

    def outcome(self, weighted: WeightedParticles, cloud: Cloud, frame: Frame) -> Outcome:
        """Return the weighted cloud to carry, and its moments, ESS and evidence to report."""
        cloud = replace(cloud, particles=self.bound.space.canonical(cloud.particles))
        gain = weighted.log_evidence
        report = self.summary(cloud, weighted.weights) | {"ess": weighted.ess * self.copies}
        report["log_likelihoods"] = (
            gain if frame.blank is None else torch.where(frame.blank, 0, gain)
        )
        return Outcome(cloud.named() | {"log_weights": weighted.log_weights}, report)

    def _take_in(
        self,
        parents: Cloud | None,
        log_weights: Tensor,
        notes: Columns,
        frame: Frame,
        random: Random,
    ) -> Outcome:
        """Update weighted parents by an observation. ``notes`` report how they were chosen."""
        weighted, cloud = self.weigh(parents, log_weights, frame, random)
        if weighted.sources is not None and "ancestors" in notes:
            notes["ancestors"] = take(notes["ancestors"], weighted.sources)
        carried, report = self.outcome(weighted, cloud, frame)
        zero = torch.zeros_like(weighted.ess)
        counts = {name: weighted.diagnostics.get(name, zero) for name in self.diagnostics}
        return Outcome(carried, report | counts | notes)
