"""The particle filter as a module."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.call import Call
from ..core.diagnostics import defer_fields
from ..core.filter import Filter
from ..core.monitoring import only_looks
from ..core.state import FilterState
from ..numerics.errors import require_count
from ..numerics.guards import require_memory
from ..numerics.randomness import private_generator
from ..proposals import Proposal
from ..proposals.choice import proposal_for, unnamed
from ..statespace.base_model import Model
from ..statespace.bound_model import BoundModel
from ..statespace.linearity import draws_nothing
from ..statespace.observations import Series
from ..statespace.particle_laws import draws_by_noise, is_plain, noisy_entries, starts_alike
from ..statespace.switching import SwitchingModel
from .particle_step import ParticleStep
from .repeats import repeat_when_unsure
from .resampling import Choose, Resampler, UserScheme
from .sampler import ImportanceSampler
from .settling import TEXTBOOK
from .settling_filter import SettlingFilter
from .smoothing import smoothed_paths
from .whole_states import with_whole_states


class ParticleFilter(SettlingFilter):
    """A batched, differentiable particle filter.

    With no proposal named, or a flow, it settles each option that is left as None at its first
    call, from the model. Printing it shows the choices, as do its attributes. Any other proposal
    gets the textbook filter: 100 particles that are resampled at every step.

    Args:
        model: The system. The filter follows its dtype and device.
        proposal: How particles take in an observation. For Gaussian noise it picks a flow.
        num_particles: Particles per sequence. If it is left out, a given state or start sets it.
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
        regularise: How constants and slow states keep many values, at the price of a likelihood
            that is approximate. With "linearised" each particle carries a Gaussian of the whole
            state, and "shrunk" spreads them after each resampling. False does neither.
        innovations: Report each observation less its prediction, and the covariance of that.
        alarms: Report ``lost``, ``collapsed`` and ``unreliable``, and warn when one is raised.
    """

    _discount = 1.0  # the resampler's; ``fit`` lowers it in its own copy

    def __init__(
        self,
        model: Model,
        proposal: Proposal | None = None,
        num_particles: int | None = None,
        *,
        resampling: str | Choose = "systematic",
        ess_threshold: float | None = None,
        resampling_gradient: str = "stop",
        lookahead: bool | None = None,
        moves: int = 0,
        annealing: int = 0,
        keep_history: bool = False,
        pareto_k: bool = False,
        truncate: int | None = None,
        checkpoint_every: int | None = None,
        marginalise: Sequence[int] | str | None = None,
        regularise: str | bool | None = None,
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
        self.resampling, self.resampling_gradient = resampling, resampling_gradient
        self.moves, self.annealing, self.pareto_k = moves, annealing, pareto_k
        values = num_particles, ess_threshold, lookahead, marginalise, regularise
        for name, value in zip(TEXTBOOK, values, strict=True):
            setattr(self, name, value)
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
        count = num_paths is not None and require_count("num_paths", num_paths)
        with torch.no_grad():
            result = self(y, inputs, generator, keep_history=True, initial=initial)
            run = prepare_run(self, y, inputs, initial=initial, quiet=True)
            count = count or result.log_weights.shape[-1]
            return smoothed_paths(run, result, count, method, generator)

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
        found = space.moments(flat, torch.full_like(flat[..., 0], 1 / flat.shape[1]))
        mean, covariance = (x.view(*paths.shape[:-2], *x.shape[1:]) for x in found)
        return mean, covariance

    def _call(self, call: Call) -> Any:
        """Show the caller whole states, and have repeats ready for the likelihood's error."""

        def shown(found: Any) -> Any:
            asked = "marginalise" not in self._left_out and self.regularise != "linearised"
            return found if asked else with_whole_states(found, self.num_particles, call.generator)

        if (monitor := call.monitor) and not only_looks(monitor):
            call = call._replace(monitor=lambda state: monitor(shown(state)))
        found = shown(super()._call(call))
        if call.online or found.state is None:
            return found
        if found.gaussians:
            defer_fields(found, ["joint_draws"], cache(partial(self._traced, found._with(), call)))
        if call.state is None:
            repeat_when_unsure(self, found, call)
        return found

    def _traced(self, result: Any, call: Call) -> dict[str, Tensor]:
        """Return a path to each of the last particles, through the Gaussians of its ancestors."""
        run, ends = prepare_run(self, *call[:2], **call.options), result.particles[-1]
        data = ends.shape[-2], "ancestral", private_generator(ends), ends
        return {"joint_draws": smoothed_paths(run, result, *data)}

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

    def _bind(
        self, y: Any, inputs: Any, history: bool, after: Any, **options: Any
    ) -> tuple[Series, ParticleStep]:
        if (type(self).start, type(self).advance) != (Filter.start, Filter.advance):
            message = (
                "ParticleFilter never calls start or advance. To write a step, subclass Filter."
            )
            warnings.warn(message, stacklevel=2)
        series, bound = self.model.prepare(y, inputs, self._runner, **options)
        plain = not self._obstacle()
        self._settle(bound, starting=series.starts, plain=plain)
        drawn = bound.linearised or len(bound.marginalised) < bound.size
        if drawn and any(model.sensor.exact for model in bound.submodels):
            raise ValueError(
                "observation_cov is singular, and no drawn particle can meet an exact reading. "
                "Give each entry some variance, unless the model is linear and all is marginalised."
            )
        traits = bound.traits(starting=series.starts)
        chosen = proposal_for(
            self.proposal, traits, bool(self.annealing or self.moves), is_plain(bound)
        )
        if chosen is not self.proposal:
            self.proposal = chosen
        short = traits.networks and is_plain(bound) and not chosen.steers and draws_by_noise(bound)
        count, copies = self._counts(bound, after, plain)
        parts = count, self._sampler(series.batched), self.lookahead
        direct = chosen.direct or short
        step = ParticleStep(bound, *parts, direct=direct, jittered=self._jittered, copies=copies)
        if direct:
            merges = bound.resets and not (self.lookahead or self._jittered)
            merges = merges and starts_alike(bound, series)
            step = replace(step, merges=merges, noisy=noisy_entries(bound))
        self._require_memory(step, series, history, traits.linear)
        if not series.first_step:  # inputs that the model ignores may be for a user's proposal
            data = replace(series, inputs={}) if chosen.is_users else series
            bound.inspect(data, chosen.needs_derivatives)
        return series, step

    def _counts(self, bound: BoundModel, after: FilterState | None, plain: bool) -> tuple[int, int]:
        """Return how many particles to carry, and how many each stands for.

        Where each would be the same Kalman filter, and no one asked to see those, one does for all.
        """
        given = after.log_weights.shape[-1] if after else bound.submodels[0].start.sizes[1]
        unseen = "marginalise" in self._left_out and plain and not self.lookahead
        if (
            unseen
            and draws_nothing(bound, starting=bound.resets or not after)
            and given in (None, 1)
        ):
            return 1, self.num_particles
        follows = given and given > 1 and "num_particles" in self._left_out
        return given if given and follows else self.num_particles, 1

    def _require_memory(
        self, step: ParticleStep, series: Series, history: bool, linear: bool
    ) -> None:
        (steps, batch, width), size = series.y.shape, step.bound.dimension
        each = step.sampler.entries(size, width, linear) + self.innovations * 4 * size * width
        each += history * 2 * steps * (size + 2 + len(step.bound.marginalised) ** 2)
        draws = 3 * (size + 1) * (1 + history * steps)
        require_memory(
            batch * (step.count * each + step.copies * draws + 2 * steps * size**2),
            series.y,
            f"{step.count * step.copies:,} particles × {batch:,} sequence(s) × {size} dimension(s)",
            "Lower num_particles or the batch size, or filter fewer steps at a time.",
        )


def require_particle_filter(candidate: Any, user: str) -> None:
    """Refuse any other kind of filter, on behalf of the function or class named ``user``."""
    if not isinstance(getattr(candidate, "proposal", None), Proposal):
        raise TypeError(f"{user} needs a ParticleFilter, not a {type(candidate).__name__}.")
