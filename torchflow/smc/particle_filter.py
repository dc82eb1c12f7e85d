"""The particle filter as a module."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.filter import Filter, prepare_run
from ..core.result import FilterResult
from ..numerics.errors import require_choice, require_count
from ..numerics.guards import require_memory
from ..proposals import Proposal
from ..proposals.choice import proposal_for, unnamed
from ..statespace.conversion import component_numbers
from ..statespace.model import Model
from ..statespace.observations import Series
from ..statespace.particle_laws import is_plain
from ..statespace.switching import SwitchingModel
from .particle_step import ParticleStep
from .resampling import Choose, Resampler, UserScheme
from .sampler import ImportanceSampler
from .smoothing import smoothed_paths


class ParticleFilter(Filter):
    """A batched, differentiable particle filter.

    Args:
        model: The system. The filter follows its dtype and device.
        proposal: How particles take in an observation. By default the one that suits the model,
            which is ``FlowProposal()`` for Gaussian noise. After a call, the attribute shows it.
        num_particles: Particles per sequence.
        resampling: "systematic", "stratified", "multinomial" or "residual"; or a function
            ``choose(log_weights, generator)`` that returns ancestors, both of shape ``([B], N)``.
            It must pick each particle N times its weight on average.
        ess_threshold: Resample when the ESS is below this share of the particles: 1 is always.
        resampling_gradient: "stop", "detach", "soft" or "transport".
        lookahead: Choose ancestors by how well they explain the next observation.
        moves: Resample-move attempts per particle and step.
        annealing: Stops within each flow, at which particles may be resampled.
        keep_history: Keep every step's particles, weights and ancestors in the result.
        pareto_k: Report the tail index of the weights.
        truncate: Cut gradients through the particles after this many steps.
        checkpoint_every: Keep no graph, and recompute this many steps at a time in ``backward``.
        marginalise: Components in which the model is linear given the others, or "auto" to find
            them. Each particle then carries their exact Gaussian in place of a draw.
        innovations: Report each observation less its prediction, and the covariance of that.
        alarms: Report ``lost``, ``collapsed`` and ``unreliable``, and warn when one is raised.
    """

    _discount = 1.0  # the resampler's; ``fit`` lowers it in its own copy

    def __init__(
        self,
        model: Model,
        proposal: Proposal | None = None,
        num_particles: int = 100,
        *,
        resampling: str | Choose = "systematic",
        ess_threshold: float = 1.0,
        resampling_gradient: str = "stop",
        lookahead: bool = False,
        moves: int = 0,
        annealing: int = 0,
        keep_history: bool = False,
        pareto_k: bool = False,
        truncate: int | None = None,
        checkpoint_every: int | None = None,
        marginalise: Sequence[int] | str = (),
        innovations: bool = False,
        alarms: bool = True,
    ) -> None:
        super().__init__(
            model,
            keep_history=keep_history,
            truncate=truncate,
            checkpoint_every=checkpoint_every,
            innovations=innovations,
            alarms=alarms,
        )
        self.proposal = unnamed() if proposal is None else proposal
        self.num_particles = require_count("num_particles", num_particles)
        self.resampling, self.ess_threshold = resampling, ess_threshold
        self.resampling_gradient, self.lookahead = resampling_gradient, lookahead
        self.moves, self.annealing, self.pareto_k = moves, annealing, pareto_k
        self.marginalise = marginalise
        self._sampler()

    @torch.compiler.disable
    def smooth(
        self,
        y: Any,
        num_paths: int | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
        *,
        method: str = "exact",
        initial: Any = None,
    ) -> Tensor:
        """Draw equally weighted paths ``(T, [B], M, d)`` given all of ``y``, without gradients.

        Args:
            y: The observations, shape ``(T, [B], m)``, with NaN where missing.
            num_paths: The number M of paths; that of the particles by default.
            inputs: The model's inputs, shape ``(T, [B], k)``, or a dict of them.
            generator: The source of noise.
            method: "exact" backward simulation costs N M per step, and "mcmc" costs N + M.
                "ancestral" only follows the particles' own ancestors.
            initial: Overrides the model's start: a ``Distribution``, or particles ``([B], N, d)``.
        """
        count = self.num_particles if num_paths is None else require_count("num_paths", num_paths)
        with torch.no_grad():
            result = self(y, inputs, generator, keep_history=True, initial=initial)
            return self._paths(result, y, inputs, generator, initial, count, method)

    def smooth_moments(
        self, y: Any, inputs: Any = None, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return each state's mean ``(T, [B], d)`` and covariance given all of ``y``.

        They are those of the paths that ``smooth`` draws, and so have no gradients.
        """
        paths = self.smooth(y, None, inputs, generator)
        space, flat = (
            prepare_run(self, y, inputs, quiet=True).step.bound.space,
            paths.flatten(0, -3),
        )
        found = space.moments(flat, torch.full_like(flat[..., 0], 1 / self.num_particles))
        mean, covariance = (x.view(*paths.shape[:-2], *x.shape[1:]) for x in found)
        return mean, covariance

    def _paths(
        self,
        result: FilterResult,
        y: Any,
        inputs: Any,
        generator: torch.Generator | None,
        initial: Any,
        count: int,
        method: str,
    ) -> Tensor:
        run = prepare_run(self, y, inputs, initial=initial, quiet=True)
        return smoothed_paths(run, result, count, method, generator)

    def extra_repr(self) -> str:
        return ", ".join(
            filter(None, [f"num_particles={self.num_particles}", super().extra_repr()])
        )

    @property
    def _is_users(self) -> bool:
        return self.proposal.is_users

    def _obstacle(self) -> str | None:
        return self._sampler().obstacle()

    def _sampler(self, batched: bool = True) -> ImportanceSampler:
        scheme = (
            UserScheme(self.resampling, batched) if callable(self.resampling) else self.resampling
        )
        resampler = Resampler(scheme, self.ess_threshold, self.resampling_gradient, self._discount)
        if resampler.mixes and isinstance(self.model, SwitchingModel):
            raise ValueError(
                "Transport resampling averages particles, and modes have no average: they need "
                "ancestors. Use another resampling_gradient."
            )
        return ImportanceSampler(
            self.proposal, resampler, self.moves, self.annealing, self.pareto_k
        )

    def _marginalised(self) -> tuple[int, ...] | str:
        if isinstance(self.marginalise, str):
            require_choice("marginalise", self.marginalise, ("auto",))
            return self.marginalise
        return component_numbers(
            "marginalise", () if self.marginalise is None else self.marginalise
        )

    def _bind(
        self, y: Any, inputs: Any, history: bool, **options: Any
    ) -> tuple[Series, ParticleStep]:
        if (type(self).start, type(self).advance) != (Filter.start, Filter.advance):
            message = (
                "ParticleFilter never calls start or advance. To write a step, subclass Filter."
            )
            warnings.warn(message, stacklevel=2)
        options["marginalise"] = self._marginalised()
        series, bound = self.model.prepare(y, inputs, self._runner, **options)
        if len(bound.marginalised) < bound.size and any(m.sensor.exact for m in bound.submodels):
            raise ValueError(
                "observation_cov is singular, and no drawn particle can meet an exact reading. "
                "Pass marginalise='auto' if the model is linear, or give each entry some variance."
            )
        traits = bound.traits(starting=not series.first_step)
        chosen = proposal_for(self.proposal, traits, bool(self.annealing), is_plain(bound))
        if chosen is not self.proposal:
            self.proposal = chosen
        short = traits.networks and is_plain(bound) and not (chosen.steers or traits.drawn)
        parts = self.num_particles, self._sampler(series.batched), self.lookahead
        step = ParticleStep(bound, *parts, direct=chosen.direct or short)
        self._require_memory(step, series, history, traits.linear)
        if not series.first_step:  # inputs that the model ignores may be for a user's proposal
            data = replace(series, inputs={}) if chosen.is_users else series
            bound.inspect(data, chosen.needs_derivatives)
        return series, step

    def _require_memory(
        self, step: ParticleStep, series: Series, history: bool, linear: bool
    ) -> None:
        (steps, batch, width), size = series.y.shape, step.bound.dimension
        each = step.sampler.entries(size, width, linear) + self.innovations * 4 * size * width
        each += history * 2 * steps * (size + 2 + len(step.bound.marginalised) ** 2)
        require_memory(
            batch * (step.count * each + 2 * steps * size**2),
            series.y,
            f"{step.count:,} particles × {batch:,} sequence(s) × {size} dimension(s)",
            "Lower num_particles or the batch size, or filter fewer steps at a time.",
        )


def require_particle_filter(candidate: Any, user: str) -> None:
    """Refuse any other kind of filter, on behalf of the function or class named ``user``."""
    if not isinstance(getattr(candidate, "proposal", None), Proposal):
        raise TypeError(f"{user} needs a ParticleFilter, not a {type(candidate).__name__}.")
