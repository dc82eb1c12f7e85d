"""The log-likelihood from a filter that pilot runs have twisted towards the later data."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.driver import Progress, Run
from ..core.result import FilterResult
from ..core.step import Outcome
from ..inspection.packing import Key
from ..numerics.errors import require_count
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..observers.cloud import History, Moments
from ..observers.innovations import Innovations
from ..proposals import LaplaceProposal
from ..proposals.gaussian import FittedProposal
from ..smc.particle_filter import ParticleFilter
from ..smc.particle_step import ParticleStep
from ..smc.weighted_particles import WeightedParticles
from ..statespace.bound_model import PreparedUpdate
from ..statespace.cloud import Cloud
from ..statespace.inputs import Inputs
from ..statespace.observations import Frame
from ..update.marginal import Marginals, placed
from ..update.twist import Twist
from ..update.whitened import Update
from .twist_fitting import Fit, Gaussians, fit_twists

REFINEMENTS = 2
_FIRST_SWEEPS, _SWEEPS = 4, 2
_MARGIN = 1.5  # by which a twisted run's log-likelihood may fall short of a steady plain one's
_EXACT = 1e-4  # the roughness below which a twist is kept, however lucky the plain pilot was
_UNTRIED = 0.2  # the first run's share of the estimate. A bad twist all but wastes it.


@dataclass(frozen=True)
class TwistedStep(ParticleStep):
    """A particle step that is steered by a twist, which each frame brings among its inputs.

    Its target is the filtering law times the twist; ``docs/method.md`` has the weights. Particles
    keep the coordinates that they were drawn in, since a twist is not periodic. The model gets
    their canonical ones.
    """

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


def _moments(run: Progress, like: Tensor) -> Gaussians:
    return Gaussians.of(run[1]["mean"], run[1]["covariance"], like.dtype)


def _total(run: Progress) -> Tensor:
    return run[0].carried["log_likelihood"]


def _pooled(runs: list[Progress], shares: Tensor, paths: bool, random: Random) -> Progress:
    """Mix the likelihoods by ``shares (B, K)``. Paths are of a run that is drawn by its part."""
    totals = torch.stack([*map(_total, runs)], 1) + shares.log()
    last, columns = runs[-1]
    if paths:
        drawn = random.categorical(totals.detach())
        sequences = torch.arange(len(drawn), device=drawn.device)
        columns = {
            name: torch.stack([each[name] for _, each in runs], 1)[:, drawn, sequences]
            for name in columns
        }
    return last._replace(carried=last.carried | {"log_likelihood": totals.logsumexp(1)}), columns


@dataclass(kw_only=True)
class TwistedRun(Run):
    """A run that is made of others. Only its likelihood and ancestral paths keep their meaning.

    Attributes:
        pilot: A run with look-ahead, to which the first twist is fitted.
        twisted: A run whose step takes its twist from the inputs.
        refinements: How often the twist is fitted.
    """

    pilot: Run
    twisted: Run
    refinements: int

    def loop(self, carried: Columns | None, y: Tensor, inputs: Inputs, random: Random) -> Progress:
        with torch.no_grad():
            pilot = self.pilot.loop(None, y, inputs, random)
        runs: list[Progress] = []
        trusted = whole = y.new_ones(y.shape[1])
        shares = [_UNTRIED * whole]
        about = start = _moments(pilot, y)
        for _ in range(self.refinements):
            if runs:  # a share may depend only on the runs before its own
                shares.append(trusted * (1 - _UNTRIED) / self.refinements)
                about = _moments(runs[-1], y)
            with torch.no_grad():
                sweeps = _SWEEPS if runs else _FIRST_SWEEPS
                fit = fit_twists(self.step.bound.submodels[0], y, inputs, about, start, sweeps)
            runs.append(self.twisted.loop(None, y, inputs | self._given(fit, whole, y), random))
            trusted = trusted * self._is_sound(runs[-1], pilot)
        runs.append(self.twisted.loop(None, y, inputs | self._given(fit, trusted, y), random))
        shares.append(whole - sum(shares))
        paths = any(isinstance(observer, History) for observer in self.observers)
        last, columns = _pooled(runs, torch.stack(shares, 1), paths, random)
        if paths:
            columns["particles"] = self.step.bound.space.canonical(columns["particles"])
        return last, columns

    def _is_sound(self, run: Progress, pilot: Progress) -> Tensor:
        """Judge each sequence's twist. One that misses evidence gives low estimates."""
        near = _total(pilot) - _total(run) < _MARGIN + 2 * self._roughness(pilot[1]["ess"])
        stages = [self._roughness(run[1][k]) for k in ("ess", "first_stage_ess") if k in run[1]]
        return near | (sum(stages) < _EXACT)

    def _roughness(self, ess: Tensor) -> Tensor:
        """Return the log-likelihood's variance, as far as each step's ``ess (T, B)`` shows it."""
        return (1 / ess - 1 / self.step.count).sum(0)

    def _given(self, fit: Fit, power: Tensor, like: Tensor) -> Inputs:
        """Return the inputs that tell a twisted step its twist, raised to a ``power (B,)``."""
        step: Any = self.step
        twists = fit.later.to_the(power.double()).packed()
        given: Inputs = {Key.TWIST: twists, Key.BEFORE: twists.roll(1, 0)}
        laplace = isinstance(step.sampler.proposal, LaplaceProposal)
        if laplace and step.bound.sensor.kind is not Update:  # its heavy tails would cost more
            given[Key.FIT] = fit.own.packed()
        return {key: value.detach().to(like)[:, :, None] for key, value in given.items()}


def obstacle_to_twisting(run: Run) -> str | None:
    """Return why a particle filter's run cannot be twisted, if it cannot."""
    step: Any = run.step
    bound, proposal = step.bound, step.sampler.proposal
    if proposal.direct and proposal.named:
        return (
            f"{type(proposal).__name__} cannot be twisted, so it gives the plain estimate. "
            "Name no proposal, or use LaplaceProposal."
        )
    if bound.modes or bound.dynamics.push or bound.dynamics.drawn or not bound.space.flat:
        return (
            "This model cannot be twisted, so it gets the plain estimate. Twisting needs dynamics "
            "that add Gaussian or Student-t noise, with no modes and no manifold."
        )
    return None


def twisted(run: Run, refinements: int = REFINEMENTS) -> Run:
    """Return a particle filter's run twisted, or as it is where that is impossible or needless."""
    step: Any = run.step
    bound, proposal = step.bound, step.sampler.proposal
    if obstacle := obstacle_to_twisting(run):
        proposal.warn_once(obstacle)
        return run
    exact = len(bound.marginalised) == bound.dimension and bound.start.is_gaussian
    if exact or not refinements or len(run.series.y) < 2:
        return run
    sampler = replace(step.sampler, proposal=LaplaceProposal()) if proposal.direct else step.sampler
    step = ParticleStep(bound, step.count, sampler, step.lookahead)  # it has whitened updates
    watching = [o for o in run.observers if not isinstance(o, Innovations | Moments)]
    run = replace(run, step=step, observers=watching)
    pilot = replace(run, step=replace(step, lookahead=True), observers=[])
    steered = replace(run, step=TwistedStep(**vars(step)))
    return TwistedRun(**vars(run), pilot=pilot, twisted=steered, refinements=refinements)


@torch.compiler.disable
def twisted_run(
    pf: ParticleFilter,
    y: Any,
    inputs: Any,
    generator: torch.Generator | None,
    refinements: int = REFINEMENTS,
    keep_history: bool = False,
) -> FilterResult:
    """Return a result whose likelihood is the twisted one."""
    run = prepare_run(pf._exact(), y, inputs, history=keep_history)
    return twisted(run, refinements)(generator)


def twisted_log_likelihood(
    pf: ParticleFilter,
    y: Any,
    inputs: Any = None,
    generator: torch.Generator | None = None,
    *,
    refinements: int = REFINEMENTS,
) -> Tensor:
    """Return an estimate ``([B])`` of the log-likelihood that varies far less than the filter's.

    The likelihood of the later data is fitted to one run, and steers the next. The steered runs
    are mixed. The likelihood is unbiased if the filter's own is. Gradients hold the fits fixed.

    Args:
        pf: The filter, whose model, proposal and settings are used.
        y: The observations, shape ``(T, [B], m)``, with NaN where missing.
        inputs: The model's inputs, shape ``(T, [B], k)``, or a dict of them.
        generator: The source of noise.
        refinements: How often the twist is fitted. Each takes one more run.
    """
    if not isinstance(pf, ParticleFilter):
        raise TypeError(f"pf must be a ParticleFilter, not a {type(pf).__name__}.")
    require_count("refinements", refinements, 0)
    return twisted_run(pf, y, inputs, generator, refinements).log_likelihood
