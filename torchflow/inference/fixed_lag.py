"""Smoothing online, a fixed number of steps behind the filter."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.state import FilterState
from ..inspection.packing import Key
from ..numerics.errors import require_choice, require_count
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..restorable import Restorable
from ..smc.particle_filter import ParticleFilter, require_particle_filter
from ..smc.smoothing import backward_paths


@dataclass
class FixedLagState:
    """The smoother after one step. It is stored and loaded as a ``FilterState`` is.

    Attributes:
        step: The step that ``mean`` and ``covariance`` describe: ``lag`` behind, or 0 at first.
        mean: Shape ``([B], d)``.
        covariance: Shape ``([B], d, d)``.
        paths: Equally weighted, from ``step`` to now, shape ``(L, [B], N, d)``.
        window: The filter's states over the same steps.
        inputs: The inputs of those steps, as a tensor or a dict.
    """

    step: int
    mean: Tensor
    covariance: Tensor
    paths: Tensor
    window: list[FilterState]
    inputs: Any


FixedLagState.__module__ = "torchflow"
torch.serialization.add_safe_globals([FixedLagState])


class FixedLagSmoother(Restorable):
    """Runs a filter, and simulates backwards over its last ``lag`` steps. It has no gradients.

    Args:
        particle_filter: The filter.
        lag: How many later observations each estimate waits for.
        method: "exact" backward simulation costs N² per step, and "mcmc" costs N.
    """

    def __init__(self, particle_filter: ParticleFilter, lag: int, *, method: str = "mcmc") -> None:
        super().__init__()
        require_particle_filter(particle_filter, "FixedLagSmoother")
        require_choice("method", method, ("exact", "mcmc"))
        self.filter, self.lag, self.method = particle_filter, require_count("lag", lag, 0), method

    def step(
        self,
        y: Any,
        state: FixedLagState | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
        *,
        initial: Any = None,
    ) -> FixedLagState:
        """Take in one observation ``([B], m)``, and return the estimate of ``lag`` steps ago."""
        with full_precision(self.filter.model.like.device), torch.no_grad():
            earlier = state.window if state else []
            before = earlier[-1] if earlier else None
            newest = self.filter.step(y, before, inputs, generator, initial=initial)
            count = newest.log_weights.shape[-1]
            options: dict[str, Any] = {"online": True, "quiet": True}
            run = prepare_run(
                self.filter, y, inputs, after=newest.as_carried(), initial=initial, **options
            )
            series, bound = run.series, run.step.bound
            window = [*earlier, newest][-self.lag - 1 :]
            given = {key: value[:, :, 0] for key, value in series.inputs.items()}
            if state:
                old = state.inputs if isinstance(state.inputs, dict) else {Key.PLAIN: state.inputs}
                given = {k: torch.cat([old[k], v])[-len(window) :] for k, v in given.items()}
            own = [each.as_carried() for each in window]
            batched = [s if series.batched else s.apply(lambda x: x[None]) for s in own]
            steps = {key: value[:, :, None] for key, value in given.items()}
            random = Random.like(series.y, generator)
            paths = backward_paths(bound, batched, steps, count, self.method, random)
            equal = torch.full_like(paths[0, ..., 0], 1 / count)
            mean, covariance = bound.space.moments(paths[0], equal)
        if not series.batched:
            mean, covariance, paths = mean[0], covariance[0], paths[:, 0]
        stored = given.get(Key.PLAIN, given or mean.new_zeros(len(window), 1, 0))
        return FixedLagState(window[0].step, mean, covariance, paths, window, stored)
