"""One step of the filter: choose parents, prepare their updates, propose, and weight."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..core.state import FilterState
from ..numerics.collectives import in_python, take, total
from ..numerics.randomness import Random
from ..numerics.tensors import choose
from ..numerics.weights import effective_size
from ..observers.alarms import Alarms
from ..observers.innovations import innovation_of
from ..proposals import BootstrapProposal
from ..statespace.bound_model import BoundModel, Parents, PreparedUpdate
from ..statespace.observations import Frame
from ..update.marginal import within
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
        weighted, roots = self._propose(prepared, log_weights, frame, steer, random)
        require_weight(self.bound, prepared.problem, weighted, frame.step)
        modes = prepared.modes
        if weighted.sources is not None:
            ancestors, modes = (
                x if x is None else take(x, weighted.sources) for x in (ancestors, modes)
            )
        weighted.diagnostics.update(notes)
        after = self._summarise(weighted, state, frame, ancestors, modes, roots)
        if self.innovations:
            found = innovation_of(self.bound, state, frame, self.count, random)
            after.innovation, after.innovation_cov = found
        return after

    def _prepare_update(
        self, parents: Parents | None, frame: Frame, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        return self.bound.prepare_update(parents, frame, self.count, random, steer)

    def _propose(
        self, prepared: PreparedUpdate, carried: Tensor, frame: Frame, steer: bool, random: Random
    ) -> tuple[WeightedParticles, Tensor | None]:
        """Return the weighted particles, and the roots of any marginals."""
        problem, marginals, linear = prepared.problem, prepared.marginals, self.bound.marginalised
        if frame.idle or (marginals and not (steer and len(linear) < self.bound.dimension)):
            sample, roots = predict(problem, random.normal(problem.count, problem.dimension)), None
            if marginals:  # the drawn components come from their prior, so this is their weight
                states, roots, evidence = marginals(sample.states.unflatten(0, problem.shape))
                sample = Sample(states.flatten(0, 1), evidence.flatten())
            return self.sampler.diagnose(gather(problem, sample, carried)), roots
        weighted = self.sampler(problem, carried, random, frame.blank)
        if marginals:
            states, roots, _ = marginals(weighted.states, weighted.sources)
            return replace(weighted, states=states), roots
        size = len(linear)  # a start that is not Gaussian has been drawn whole
        return weighted, carried.new_zeros(*problem.shape, size, size) if linear else None

    def _choose_parents(
        self, state: FilterState | None, frame: Frame, random: Random
    ) -> tuple[Parents | None, Tensor, Tensor | None, dict[str, Tensor]]:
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
            parents = Parents(torch.where(due[..., None], moved, particles))
            return parents, torch.where(due, -math.log(self.count), log_weights), None, {}
        chances, notes = None, {}
        if self.lookahead:
            prepare_update = partial(self._prepare_update, Parents.of(state), frame, random)
            chances = (
                log_weights.detach()
                if frame.idle
                else lookahead_chances(log_weights, prepare_update)
            )
            notes = {"first_stage_ess": effective_size(chances.exp())}
        ancestors, log_weights, due = resampler(log_weights, random, chances)
        parents = Parents.of(state).take(ancestors)
        if resampler.gradient == "detach":
            parents = parents.apply(lambda values: choose(due, values.detach(), values))
        return parents, log_weights, ancestors, notes

    def _summarise(
        self,
        weighted: WeightedParticles,
        before: FilterState | None,
        frame: Frame,
        ancestors: Tensor | None,
        modes: Tensor | None,
        roots: Tensor | None,
    ) -> FilterState:
        space, zero = self.bound.space, torch.zeros_like(weighted.ess)
        particles, gain = space.canonical(weighted.states), weighted.log_evidence
        if frame.blank is not None:
            gain = torch.where(frame.blank, 0, gain)
        so_far, compensation = gain, zero
        if before is not None:  # Kahan's sum, since float32 runs may be very long
            added = gain - before.compensation
            so_far = before.log_likelihood + added
            compensation = (so_far - before.log_likelihood - added).detach()
        mean, covariance = space.moments(particles, weighted.weights)
        if roots is not None:
            inner = total(weighted.weights[..., None, None] * (roots @ roots.mT))
            covariance = covariance + within(inner, self.bound.marginalised, self.bound.dimension)
        probabilities = None
        if modes is not None:
            each = modes[..., None] == torch.arange(self.bound.modes, device=modes.device)
            probabilities = total(weighted.weights[..., None] * each)
        return FilterState(
            frame.step,
            particles,
            weighted.log_weights,
            mean,
            covariance,
            ess=weighted.ess,
            log_likelihood=so_far,
            compensation=compensation,
            diagnostics={name: weighted.diagnostics.get(name, zero) for name in self.reports},
            ancestors=ancestors,
            modes=modes,
            mode_probabilities=probabilities,
            angular=space.curved,
            log_likelihoods=gain,
            marginalised=self.bound.marginalised,
            roots=roots,
        )
