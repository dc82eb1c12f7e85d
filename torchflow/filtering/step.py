"""One step of the filter: choose parents, pose their updates, propose, and weight."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..importance.optimal_transport import transported
from ..importance.sampler import ImportanceSampler, predict, require_weight
from ..importance.weighted_particles import WeightedParticles, gather
from ..numerics.randomness import Random
from ..numerics.tensors import take, wrap
from ..numerics.weights import effective_size, moments
from ..proposals import BootstrapProposal
from ..statespace.bound_model import BoundModel, Parents
from ..statespace.observations import Frame
from .lookahead import lookahead_chances
from .state import FilterState


@dataclass(frozen=True)
class FilterStep:
    """The filter's settings, bound to a model. All tensors have a batch axis."""

    bound: BoundModel
    sampler: ImportanceSampler
    count: int
    lookahead: bool

    @property
    def reports(self) -> tuple[str, ...]:
        """The names of the diagnostics."""
        return self.sampler.reports + (("first_stage_ess",) if self.lookahead else ())

    def __call__(self, state: FilterState | None, frame: Frame, random: Random) -> FilterState:
        """Take in one frame. The first is an observation of the initial state."""
        parents, log_weights, ancestors, notes = self._choose_parents(state, frame, random)
        steer = not (frame.idle or isinstance(self.sampler.proposal, BootstrapProposal))
        posed = self.bound.pose(parents, frame, self.count, random, steer)
        problem, modes = posed.problem, posed.modes
        if posed.log_weights is not None:
            log_weights = log_weights + posed.log_weights
        if frame.idle:
            start = random.normal(problem.count, problem.dimension)
            weighted = self.sampler.diagnose(gather(problem, predict(problem, start), log_weights))
        else:
            weighted = self.sampler(problem, log_weights, random, frame.blank)
        require_weight(self.bound, problem, weighted, frame.step)
        if weighted.sources is not None:
            ancestors, modes = (
                x if x is None else take(x, weighted.sources) for x in (ancestors, modes)
            )
        weighted.diagnostics.update(notes)
        return self._summarise(weighted, state, frame, ancestors, modes)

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
            due = resampler.due(log_weights.exp())
            moved = transported(particles, log_weights, state.angular)
            parents = Parents(torch.where(due[..., None], moved, particles))
            return parents, torch.where(due, -math.log(self.count), log_weights), None, {}
        chances, notes = None, {}
        if self.lookahead:
            pose = partial(
                self.bound.pose, Parents(particles, state.modes), frame, self.count, random
            )
            chances = log_weights.detach() if frame.idle else lookahead_chances(log_weights, pose)
            notes = {"first_stage_ess": effective_size(chances.exp())}
        ancestors, log_weights, due = resampler(log_weights, random, chances)
        particles = take(particles, ancestors)
        if resampler.gradient == "detach":
            particles = torch.where(due[..., None], particles.detach(), particles)
        modes = None if state.modes is None else take(state.modes, ancestors)
        return Parents(particles, modes), log_weights, ancestors, notes

    def _summarise(
        self,
        weighted: WeightedParticles,
        before: FilterState | None,
        frame: Frame,
        ancestors: Tensor | None,
        modes: Tensor | None,
    ) -> FilterState:
        angular, zero = self.bound.angular_states, torch.zeros_like(weighted.ess)
        particles, gain = wrap(weighted.states, angular), weighted.log_evidence
        if frame.blank is not None:
            gain = torch.where(frame.blank, 0, gain)
        total, compensation = gain, zero
        if before is not None:  # Kahan's sum, since float32 runs may be very long
            gain = gain - before.compensation
            total = before.log_likelihood + gain
            compensation = (total - before.log_likelihood - gain).detach()
        probabilities = None
        if modes is not None:
            empty = zero.new_zeros(len(zero), self.bound.modes)
            probabilities = empty.scatter_add(1, modes, weighted.weights)
        return FilterState(
            frame.step,
            particles,
            weighted.log_weights,
            *moments(particles, weighted.weights, angular),
            ess=weighted.ess,
            log_likelihood=total,
            compensation=compensation,
            diagnostics={name: weighted.diagnostics.get(name, zero) for name in self.reports},
            ancestors=ancestors,
            modes=modes,
            mode_probabilities=probabilities,
            angular=angular,
        )
