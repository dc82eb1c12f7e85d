"""Iterated filtering (IF2; Ionides et al., 2015), which needs no gradients and no good start.

Each particle has its own parameters, which take a small random step at every observation.
Resampling then moves the swarm uphill, and one pass begins with the swarm that the last one left.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.step import TOTALS, Outcome
from ..inference.coordinates import Coordinates
from ..numerics.collectives import take
from ..numerics.errors import AccuracyWarning
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..proposals import BootstrapProposal
from ..smc.particle_step import ParticleStep
from ..smc.resampling import Resampler
from ..smc.sampler import ImportanceSampler
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.inputs import during
from ..statespace.observations import Frame, Frames
from .likelihood import Likelihood
from .objective import Objective
from .probing import by_tensor, widths_at

_SWARM, _JITTER = "swarm", "jitter of the swarm"
_PASSES = 8  # at least, at each heat, between looks at the likelihood itself
_STAGES = 60
HOT, COLD = (32.0, 5.0), (5.0, 1.5)  # how far a pass wanders, in steps that cost half a nat
_COOLING = 0.7


@dataclass(frozen=True)
class SwarmStep(ParticleStep):
    """A step for a model that reads its values from the inputs. It carries their points."""

    bound: BoundStateSpaceModel
    coordinates: Coordinates

    per_particle: ClassVar[Any] = *ParticleStep.per_particle, _SWARM

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        ancestors, log_weights, _ = self.sampler.resampler(carried["log_weights"], random, None)
        swarm = take(carried[_SWARM], ancestors)
        swarm = swarm + frame.inputs[_JITTER] * random.normal(*swarm.shape)
        return self.moved(
            self.bound.cloud(carried).take(ancestors), swarm, log_weights, frame, random
        )

    def moved(
        self,
        parents: Cloud | None,
        swarm: Tensor,
        log_weights: Tensor,
        frame: Frame,
        random: Random,
    ) -> Outcome:
        """Take in an observation, with each particle at its point of ``swarm (B, N, k)``."""
        own = replace(frame, inputs=frame.inputs | self.coordinates.decode(swarm))
        carried, report = self._take_in(parents, log_weights, {}, own, random)
        return Outcome(carried | {_SWARM: swarm}, report)

    def without_model(self) -> Any:
        return type(self), self.sampler, self.coordinates.parts

    def summary(self, cloud: Cloud, weights: Tensor) -> Columns:
        return {}


class Swarms:
    """A swarm for each start. Each sequence moves a copy, and their moves are pooled."""

    def __init__(self, likelihood: Likelihood, points: Tensor) -> None:
        assert likelihood.batched
        self.likelihood, self.spread = likelihood, likelihood.batched.spread
        run = likelihood.batched.prepare(len(points))
        plain: Any = run.step
        proposal = BootstrapProposal() if plain.sampler.proposal.direct else plain.sampler.proposal
        sampler = ImportanceSampler(proposal, Resampler("systematic", 0.5, "detach"), 0, 0, False)
        self.step = SwarmStep(plain.bound, plain.count, sampler, False, likelihood.coordinates)
        self.run = replace(
            run, step=self.step, observers=[], series=replace(run.series, first_step=1)
        )
        self.first_only = run.series.y.new_tensor(likelihood.first_only).bool()

    @torch.no_grad()
    def passes(self, points: Tensor, reach: Tensor) -> Tensor:
        """Return the centres after some passes, in each of which a point wanders by ``reach``."""
        y, random = self.run.series.y, self.likelihood.estimator.random
        reach, swarm = (
            x.to(y).repeat_interleave(self.spread.batch, 0)[:, None] for x in (reach, points)
        )
        jitter = reach.masked_fill(self.first_only, 0) / math.sqrt(len(y))
        kick = torch.where(self.first_only, reach, jitter)
        swarm = swarm + reach * random.normal(len(swarm), self.step.count, points.shape[1])
        centres = []
        for _ in range(passes := max(_PASSES, points.shape[1])):
            swarm = self._pass(swarm + kick * random.normal(*swarm.shape), jitter, random)
            own = swarm.mean(1).unflatten(0, (len(points), -1))
            swarm = swarm + (own.mean(1, keepdim=True) - own).flatten(0, 1)[:, None]
            centres.append(own.mean(1))
        self.likelihood.runs += passes * len(points)
        return torch.stack(centres[passes // 2 :]).mean(0).to(points)

    def _pass(self, swarm: Tensor, jitter: Tensor, random: Random) -> Tensor:
        step, y = self.step, self.run.series.y
        inputs = self.run.series.inputs | {_JITTER: jitter[None]}
        with full_precision(y.device), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            step.bound.checks.pending.clear()
            if self.spread.start:
                step.bound.start = self.spread.start(step.coordinates.decode(swarm))
            equal = torch.full_like(swarm[..., 0], -math.log(step.count))
            carried = step.moved(None, swarm, equal, Frames(y, inputs, 0)[0], random).carried
            carried |= dict.fromkeys(TOTALS, 0 * equal[:, 0])
            carried = self.run.loop(carried, y[1:], during(inputs, 1, len(y)), random)[0].carried
            always = Resampler("systematic", 1.0, "detach")
            return take(carried[_SWARM], always(carried["log_weights"], random, None)[0])


def iterate(
    likelihood: Likelihood,
    objective: Objective,
    points: Tensor,
    furthest: Tensor,
    heats: tuple[float, float],
) -> Tensor:
    """Return the best points that it finds. A swarm cools after each stage without a gain.

    Args:
        likelihood: Runs the filter.
        objective: Its log-likelihood.
        points: The starts, shape ``(S, k)``.
        furthest: How far each coordinate may wander in one pass.
        heats: ``HOT`` or ``COLD``.
    """
    (first, last), widths = heats, widths_at(objective, points)
    swarms, best = Swarms(likelihood, points), points
    heat, highest = torch.full_like(points[:, 0], first), objective.averaged(points, 4)
    for _ in range(_STAGES):
        grown = furthest.maximum(by_tensor(likelihood.coordinates, points.abs(), torch.amin) / 20)
        limit = torch.where(objective.widest.isfinite(), furthest, grown)
        steps = objective.per_half_nat(widths).minimum(limit / (HOT[0] / 2))
        try:
            points = swarms.passes(points, (heat[:, None] * steps).minimum(limit))
        except ValueError:  # no particle of some swarm survived
            points, furthest = best, furthest * _COOLING
        tried = objective(points.expand(4, -1, -1))
        found, noise = tried.mean(0), tried.std(0).nan_to_num(0, 0, 0)
        heat = torch.where(found > highest + 0.3 + noise / 2, heat, heat * _COOLING)
        kept = found > highest - noise / 2
        best, highest = torch.where(kept[:, None], points, best), torch.where(kept, found, highest)
        points = torch.where(found.isfinite()[:, None], points, best)
        objective.note(best[highest.argmax()], float(highest.max()))
        if heat.max() < last:
            break
        if kept.any():
            objective = replace(objective, noise=float(noise[kept].median()) or objective.noise)
            widths = widths_at(objective, best, widths, 1 + (points.shape[1] < _PASSES))
    return best
