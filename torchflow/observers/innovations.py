"""An observation less its prediction, and the covariance of that."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.state import FilterState
from ..numerics.collectives import in_python
from ..numerics.randomness import Random
from ..numerics.tensors import identity
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..statespace.prediction import PredictedObservation, next_states, noise_size, outlook_of

NO_PREDICTION = (
    "innovations need a predicted observation, which observation_log_prob does not give. "
    "Pass an observation= that returns a Distribution, or read log_likelihoods."
)


def innovation_of(
    bound: BoundModel, before: FilterState | None, frame: Frame, count: int, random: Random
) -> tuple[Tensor, Tensor]:
    """Integrate over each particle's prior by cubature, which is exact for a linear sensor."""
    in_python("innovations")
    y, seen = frame.y, ~frame.y.isnan()
    parents = None if before is None else Cloud.of(vars(before), before.marginalised)
    log_weights = bound.log_chances(parents, (len(y), count))
    log_weights = log_weights + (0 if before is None else before.log_weights[..., None])
    outlooks, weights = [], []
    for submodel, chances in zip(bound.submodels, log_weights.exp().unbind(-1), strict=True):
        outlooks.append(outlook := _outlook(submodel, parents, frame, count, random))
        points = outlook.mean.shape[1] // count
        alive = (outlook.alive | ~seen[:, None]).all(2)
        weights.append(chances.repeat_interleave(points, 1) * alive / points)
    total = torch.cat(weights, 1).sum(1, keepdim=True)
    known = seen & (total > 0)
    weights = [part / total.clamp_min(1e-30) for part in weights]
    space, means = bound.submodels[0].observation_space, torch.cat([o.mean for o in outlooks], 1)
    mean, covariance = space.moments(means, torch.cat(weights, 1))
    for outlook, part in zip(outlooks, weights, strict=True):
        share = part.sum(1, keepdim=True)
        noise = outlook.noise(part / share.clamp_min(1e-30))
        covariance = covariance + share[..., None] * (
            noise.diag_embed() if noise.ndim == 2 else noise
        )
    innovation = space.difference(torch.where(seen, y, 0), mean)
    both = known[:, :, None] & known[:, None]
    return torch.where(known, innovation, math.nan), torch.where(both, covariance, math.nan)


def _outlook(
    submodel: Any, parents: Cloud | None, frame: Frame, count: int, random: Random
) -> PredictedObservation:
    size, batch = noise_size(submodel, parents), len(frame.y)
    axes = math.sqrt(size) * identity(size, frame.y)
    if parents is None and submodel.start.sizes[1]:  # the caller's own particles
        noise = axes.new_zeros(batch, count, size)
    else:
        noise = torch.cat([axes, -axes]).repeat(batch, count, 1)
    parents = parents and parents.apply(lambda values: values.repeat_interleave(2 * size, 1))
    states, alive = next_states(submodel, parents, noise, frame.inputs, frame.step, random)
    if outlook := outlook_of(submodel, states, alive, frame.inputs, frame.step):
        return outlook
    draws = submodel.sensor.draw(states, frame.inputs, frame.step, random)
    alive = draws.isfinite() if alive is None else alive[..., None]
    return PredictedObservation(draws, draws.new_zeros(1, 1, draws.shape[2]), alive)
