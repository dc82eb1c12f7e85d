"""What comes after a filter's state, if nothing more is observed."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..kernels import Runner
from ..numerics.errors import require_count
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.weights import invert_cdf
from ..statespace.base_model import Model
from ..statespace.inputs import each_step, prepare_inputs
from .state import FilterState
from .state_conversion import converted

_PATHS_OF_A_GAUSSIAN = 100  # for a filter that has no particles to count


@dataclass
class Forecast:
    """The next steps. The batch axis ``[B]`` is there if the state had one.

    Attributes:
        mean: The mean of the state, shape ``(steps, [B], d)``.
        covariance: Shape ``(steps, [B], d, d)``.
        states: Equally weighted paths, shape ``(steps, [B], N, d)``.
        observations: A draw at each of ``states``, shape ``(steps, [B], N, ...)``. It is None for a
            model with ``observation_log_prob``, which cannot draw any.
    """

    mean: Tensor
    covariance: Tensor
    states: Tensor
    observations: Tensor | None


Forecast.__module__ = "torchflow"
torch.serialization.add_safe_globals([Forecast])


def simulate_on(
    model: Model,
    runner: Runner,
    state: FilterState,
    steps: int,
    inputs: Any,
    generator: torch.Generator | None,
    least: int,
) -> Forecast:
    """Draw paths of ``steps`` steps from a state: one per particle, and at ``least`` so many."""
    like, shape, steps = model.like, state.log_weights.shape, require_count("steps", steps)
    batch = shape[0] if shape[1:] else None
    with full_precision(like.device):
        inputs = prepare_inputs(inputs, steps, batch, like, state.step + 1)
        bound, random = model.bind(inputs, runner), Random.like(like, generator)
        state = converted(state, like, (*shape, bound.size), "this filter's forecasts")
        weights, count = state.log_weights.detach().exp(), shape[-1]
        count = _PATHS_OF_A_GAUSSIAN if count == 1 and state.carried is not None else count
        count = max(count, least)
        strata = torch.arange(count, device=like.device) + random.uniform(len(weights), 1).double()
        now = bound.cloud_for(state).take(invert_cdf(weights, strata / count))
        now = now.drawn(bound.space, random)
        draws = []
        for step, given in enumerate(each_step(inputs, steps), state.step + 1):
            now, y = bound.draw(now, given, step, (len(weights), count), random)
            draws.append((now.particles, y))
        bound.checks.settle()
        states, observations = (torch.stack(part) for part in zip(*draws, strict=True))
        equal = states.new_full((steps * len(weights), count), 1 / count)
        moments = bound.space.moments(states.flatten(0, 1), equal)
    parts = [*(part.unflatten(0, (steps, -1)) for part in moments), states]
    parts += [observations.unflatten(3, bound.shape)] if bound.knows_shape else []
    mean, covariance, states, *drawn = (part if batch else part[:, 0] for part in parts)
    return Forecast(mean, covariance, states, drawn[0] if drawn else None)
