"""The log-likelihood from a filter that pilot runs have twisted towards the later data."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.driver import TimeLoop
from ..core.result import Columns, FilterResult
from ..core.state import FilterState
from ..inspection.packing import Key
from ..numerics.errors import require_count
from ..numerics.randomness import Random
from ..proposals import LaplaceProposal
from ..smc.particle_filter import ParticleFilter
from ..statespace.inputs import Inputs
from ..update.whitened import Update
from .twist_fitting import Fit, Gaussians, fit_twists
from .twisted_step import TwistedStep

REFINEMENTS = 2
_FIRST_SWEEPS, _SWEEPS = 4, 2
_MARGIN = 1.5  # by which a twisted run's log-likelihood may fall short of a steady plain one's
_EXACT = 1e-4  # the roughness below which a twist is kept, however lucky the plain pilot was
_UNTRIED = 0.2  # the first run's share of the estimate. A bad twist all but wastes it.

Run = tuple[FilterState, Columns]


def _moments(run: Run, like: Tensor) -> Gaussians:
    return Gaussians.of(run[1]["mean"], run[1]["covariance"], like.dtype)


def _pooled(runs: list[Run], shares: Tensor, paths: bool, random: Random) -> Run:
    """Mix the likelihoods by ``shares (B, K)``. Paths are of a run that is drawn by its part."""
    totals = torch.stack([last.log_likelihood for last, _ in runs], 1) + shares.log()
    last, columns = runs[-1]
    if paths:
        drawn = random.categorical(totals.detach())
        sequences = torch.arange(len(drawn), device=drawn.device)
        columns = {
            name: torch.stack([each[name] for _, each in runs], 1)[:, drawn, sequences]
            for name in columns
        }
    return replace(last, log_likelihood=totals.logsumexp(1)), columns


class TwistedLoop:
    """Stands in for a time loop. Only the likelihood and the ancestral paths keep their meaning."""

    def __init__(self, loop: TimeLoop, refinements: int) -> None:
        self.loop, self.refinements, self.filter_step = loop, refinements, loop.filter_step
        step = replace(loop.filter_step, innovations=False)
        self.bound: Any = step.bound
        looking = replace(step, lookahead=step.sampler.resampler.gradient != "transport")
        self.pilot = replace(loop, filter_step=looking, keep_history=False)
        settings = {f.name: getattr(step, f.name) for f in fields(step)}
        self.twisted = replace(loop, filter_step=TwistedStep(**settings))

    def __call__(self, state: FilterState | None, y: Tensor, inputs: Inputs, random: Random) -> Run:
        if len(y) < 2:
            return self.loop(state, y, inputs, random)
        with torch.no_grad():
            pilot = self.pilot(None, y, inputs, random)
        runs: list[Run] = []
        trusted = whole = y.new_ones(y.shape[1])
        shares = [_UNTRIED * whole]
        about = start = _moments(pilot, y)
        for _ in range(self.refinements):
            if runs:  # a share may depend only on the runs before its own
                shares.append(trusted * (1 - _UNTRIED) / self.refinements)
                about = _moments(runs[-1], y)
            with torch.no_grad():
                sweeps = _SWEEPS if runs else _FIRST_SWEEPS
                fit = fit_twists(self.bound, y, inputs, about, start, sweeps)
            runs.append(self.twisted(state, y, inputs | self._given(fit, whole, y), random))
            trusted = trusted * self._is_sound(runs[-1], pilot)
        runs.append(self.twisted(state, y, inputs | self._given(fit, trusted, y), random))
        shares.append(whole - sum(shares))
        last, columns = _pooled(runs, torch.stack(shares, 1), self.loop.keep_history, random)
        if "particles" in columns:
            columns["particles"] = self.bound.space.canonical(columns["particles"])
        return last, columns

    def _is_sound(self, run: Run, pilot: Run) -> Tensor:
        """Judge each sequence's twist. One that misses evidence gives low estimates."""
        last, columns = run
        shortfall = pilot[0].log_likelihood - last.log_likelihood
        near = shortfall < _MARGIN + 2 * self._roughness(pilot[1])
        stages = [self._roughness(columns, k) for k in ("ess", "first_stage_ess") if k in columns]
        return near | (sum(stages) < _EXACT)

    def _roughness(self, columns: Columns, name: str = "ess") -> Tensor:
        """Return the log-likelihood's variance, as far as each step's own weights show it."""
        return (1 / columns[name] - 1 / self.filter_step.count).sum(0)

    def _given(self, fit: Fit, power: Tensor, like: Tensor) -> Inputs:
        twists = fit.later.to_the(power.double()).packed()
        given: Inputs = {Key.TWIST: twists, Key.BEFORE: twists.roll(1, 0)}
        laplace = isinstance(self.filter_step.sampler.proposal, LaplaceProposal)
        if laplace and self.bound.sensor.kind is not Update:  # its heavy tails would cost more
            given[Key.FIT] = fit.own.packed()
        return {key: value.detach().to(like)[:, :, None] for key, value in given.items()}


def twisted(loop: TimeLoop, refinements: int = REFINEMENTS) -> TimeLoop | TwistedLoop:
    """Return a loop that twists, or the same one where that is impossible or needless."""
    bound: Any = loop.filter_step.bound
    if bound.modes or bound.dynamics.push or bound.dynamics.drawn:
        loop.filter_step.sampler.proposal.warn_once(
            "This model cannot be twisted, so it gets the plain estimate. Twisting needs dynamics "
            "that add Gaussian or Student-t noise, and no modes."
        )
        return loop
    exact = len(bound.marginalised) == bound.dimension and not (
        bound.start.push or bound.start.drawn
    )
    return loop if exact or not refinements else TwistedLoop(loop, refinements)


def twisted_run(
    pf: ParticleFilter,
    y: Any,
    inputs: Any,
    generator: torch.Generator | None,
    refinements: int = REFINEMENTS,
    keep_history: bool = False,
    initial: Any = None,
) -> FilterResult:
    """Return a result whose likelihood is the twisted one."""
    around = partial(twisted, refinements=refinements)
    return pf._filter(y, inputs, generator, None, None, initial, keep_history, False, around=around)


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
        y: The observations, as for the filter.
        inputs: As for the filter.
        generator: The source of noise.
        refinements: How often the twist is fitted. Each takes one more run.
    """
    if not isinstance(pf, ParticleFilter):
        raise TypeError(f"pf must be a ParticleFilter, not a {type(pf).__name__}.")
    require_count("refinements", refinements, 0)
    return twisted_run(pf, y, inputs, generator, refinements).log_likelihood
