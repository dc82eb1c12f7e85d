"""The log-likelihood from a filter that pilot runs have twisted towards the later data."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..filtering.particle_filter import ParticleFilter
from ..filtering.result import Columns, FilterResult
from ..filtering.state import FilterState
from ..filtering.time_loop import TimeLoop
from ..filtering.twisted_step import TwistedStep
from ..inspection.packing import Key
from ..numerics.errors import require_count
from ..numerics.randomness import Random
from ..numerics.tensors import wrap
from ..proposals import LaplaceProposal
from ..statespace.inputs import Inputs
from ..update.whitened import Update
from .twist_fitting import Fit, Gaussians, fit_twists

REFINEMENTS = 2
_FIRST_SWEEPS, _SWEEPS = 4, 2
_MARGIN = 1.5  # by which a twisted pilot's log-likelihood may fall short of a steady plain one's
_WEAK = 1 / 8  # the power of a twist that falls shorter, but not by eight times as much
_EXACT = 1e-4  # the roughness below which a twist is kept, however lucky the plain pilot was


class TwistedLoop:
    """Stands in for a time loop. Only the likelihood and the ancestral paths keep their meaning."""

    def __init__(self, loop: TimeLoop, refinements: int) -> None:
        self.loop, self.refinements, self.filter_step = loop, refinements, loop.filter_step
        step, pilot = loop.filter_step, replace(loop, keep_history=False)
        self.bound: Any = step.bound
        settings: dict[str, Any] = {f.name: getattr(step, f.name) for f in fields(step)}
        settings["innovations"] = False
        ahead = step.sampler.resampler.gradient != "transport"
        self.plain = replace(pilot, filter_step=replace(step, lookahead=ahead, innovations=False))
        self.pilot, self.final = (
            replace(each, filter_step=TwistedStep(**settings)) for each in (pilot, loop)
        )

    def __call__(
        self, state: FilterState | None, y: Tensor, inputs: Inputs, random: Random
    ) -> tuple[FilterState, Columns]:
        if len(y) < 2:
            return self.loop(state, y, inputs, random)
        last, columns = self.final(state, y, inputs | self._twists(y, inputs, random), random)
        if "particles" in columns:
            columns["particles"] = wrap(columns["particles"], self.bound.angular_states)
        return last, columns

    @torch.no_grad()
    def _twists(self, y: Tensor, inputs: Inputs, random: Random) -> Inputs:
        """A twist that misses evidence gives low estimates, and is weakened for it."""
        plain, columns = self.plain(None, y, inputs, random)
        about = start = Gaussians.of(columns["mean"], columns["covariance"], y.dtype)
        margin, lowest = _MARGIN + 2 * self._roughness(columns), plain.log_likelihood
        whole = torch.ones_like(lowest, dtype=torch.float64)
        for sweeps in [_FIRST_SWEEPS] + [_SWEEPS] * (self.refinements - 1):
            fit = fit_twists(self.bound, y, inputs, about, start, sweeps)
            last, columns = self.pilot(None, y, inputs | self._given(fit, whole, y), random)
            about = Gaussians.of(columns["mean"], columns["covariance"], y.dtype)
            lowest = torch.minimum(lowest, last.log_likelihood)
        shortfall = (plain.log_likelihood - lowest) / margin
        stages = [self._roughness(columns, k) for k in ("ess", "first_stage_ess") if k in columns]
        trusted = (shortfall < 1) | (sum(stages) < _EXACT)
        weak = _WEAK * whole * (shortfall < 1 / _WEAK)
        return self._given(fit, torch.where(trusted, whole, weak), y)

    def _roughness(self, columns: Columns, name: str = "ess") -> Tensor:
        """Return the log-likelihood's variance, as far as each step's own weights show it."""
        return (1 / columns[name] - 1 / self.filter_step.count).sum(0)

    def _given(self, fit: Fit, power: Tensor, like: Tensor) -> Inputs:
        twists = fit.later.to_the(power).packed()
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
    exact = len(bound.linear) == bound.dimension and not (bound.start.push or bound.start.drawn)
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
    """Return the last run's result."""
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

    Pilot runs fit the likelihood of the later data at each step, and a last run steers by it. The
    likelihood is unbiased if the filter's own is. Gradients hold that fit fixed.

    Args:
        pf: The filter, whose model, proposal and settings are used.
        y: The observations, as for the filter.
        inputs: As for the filter.
        generator: The source of noise.
        refinements: How often the twist is fitted and tried. Each takes one more run.
    """
    if not isinstance(pf, ParticleFilter):
        raise TypeError(f"pf must be a ParticleFilter, not a {type(pf).__name__}.")
    require_count("refinements", refinements, 0)
    return twisted_run(pf, y, inputs, generator, refinements).log_likelihood
