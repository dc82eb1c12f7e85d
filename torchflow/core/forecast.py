"""What comes after a filter's state, if nothing more is observed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.randomness import Random
from ..smc.resampling import systematic
from ..statespace.bound_model import BoundModel
from ..statespace.inputs import Inputs, each_step
from .state import FilterState


@dataclass
class Forecast:
    """The next steps. The batch axis ``[B]`` is there if the state had one.

    Attributes:
        mean: Of the state, shape ``(steps, [B], d)``.
        covariance: Shape ``(steps, [B], d, d)``.
        states: Equally weighted paths, shape ``(steps, [B], N, d)``.
        observations: One of each of those states, shape ``(steps, [B], N, ...)``. It is None for a
            model with ``observation_log_prob``, which cannot draw any.
    """

    mean: Tensor
    covariance: Tensor
    states: Tensor
    observations: Tensor | None


Forecast.__module__ = "torchflow"
torch.serialization.add_safe_globals([Forecast])


def simulate_on(
    bound: BoundModel, state: FilterState, inputs: Inputs, steps: int, random: Random
) -> Forecast:
    """Draw a path from each of N equally likely particles of a batched state."""
    now = bound.cloud_for(state).take(systematic(state.log_weights.detach().exp(), random))
    now = now.drawn(random)
    shape, draws = now.particles.shape[:2], []
    for step, given in enumerate(each_step(inputs, steps), state.step + 1):
        now, y = bound.draw(now, given, step, shape, random)
        draws.append((now.particles, y))
    bound.checks.settle()
    states, observations = (torch.stack(part) for part in zip(*draws, strict=True))
    equal = states.new_full((steps * shape[0], shape[1]), 1 / shape[1])
    summary = bound.space.moments(states.flatten(0, 1), equal)
    mean, covariance = (part.unflatten(0, (steps, -1)) for part in summary)
    shaped = observations.unflatten(3, bound.shape) if bound.knows_shape else None
    return Forecast(mean, covariance, states, shaped)
