"""An observation less its prediction, and the covariance of that."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.state import FilterState
from ..numerics.collectives import in_python
from ..numerics.randomness import Random
from ..numerics.sigma_points import sigma_points
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..statespace.prediction import noise_size, predict_observations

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
    predictions, weights = [], []
    for submodel, chances in zip(bound.submodels, log_weights.exp().unbind(-1), strict=True):
        predictions.append(predicted := _predicted(submodel, parents, frame, count, random))
        points = predicted.mean.shape[1] // count
        alive = (predicted.alive | ~seen[:, None]).all(2)
        weights.append(chances.repeat_interleave(points, 1) * alive / points)
    total = torch.cat(weights, 1).sum(1, keepdim=True)
    known = seen & (total > 0)
    weights = [part / total.clamp_min(1e-30) for part in weights]
    space, means = bound.submodels[0].observation_space, torch.cat([p.mean for p in predictions], 1)
    mean, covariance = space.moments(means, torch.cat(weights, 1))
    for predicted, part in zip(predictions, weights, strict=True):
        share = part.sum(1, keepdim=True)
        noise = predicted.noise(part / share.clamp_min(1e-30))
        covariance = covariance + share[..., None] * (
            noise.diag_embed() if noise.ndim == 2 else noise
        )
    innovation = space.difference(torch.where(seen, y, 0), mean)
    both = known[:, :, None] & known[:, None]
    return torch.where(known, innovation, math.nan), torch.where(both, covariance, math.nan)


def _predicted(
    submodel: Any, parents: Cloud | None, frame: Frame, count: int, random: Random
) -> Any:
    size, batch = noise_size(submodel, parents), len(frame.y)
    noise = sigma_points(size, frame.y)[0].repeat(batch, count, 1)
    if parents is None and submodel.start.sizes[1]:  # the caller's own particles have no noise
        noise = noise.new_zeros(batch, count, size)
    parents = parents and parents.apply(lambda values: values.repeat_interleave(2 * size, 1))
    return predict_observations(submodel, parents, noise, frame.inputs, frame.step, random, True)
