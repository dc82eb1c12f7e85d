"""The observer behind ``innovations=True``."""

import math
from typing import Any

import torch
from torch import Tensor

from ..numerics.randomness import Random
from ..numerics.sigma_points import sigma_points
from ..numerics.tensors import Columns, choose
from ..spaces.tangents import known_axes, residual
from ..statespace.bound_model import BoundModel
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import PARTS, Cloud
from ..statespace.episodes import MARKS
from ..statespace.inputs import Inputs, each_step
from ..statespace.observations import Frame
from ..statespace.prediction import mixture_moments, noise_size, predict_observations
from .base import Observer

UNBOUNDED = ("unbounded",)  # the key of what is positive where y had an infinite variance
_MOST_COMPILED = 10_000  # rough operations per step, beyond which they are left to torch


class Innovations(Observer):
    """Reports each observation less its prediction, and the covariance of that difference.

    Args:
        bound: The model.
        one_gaussian: Whether each sequence carries a single Gaussian, and so only a few points.
    """

    def __init__(self, bound: BoundModel, one_gaussian: bool) -> None:
        if not bound.knows_shape:
            raise ValueError(
                "innovations need a predicted observation, which observation_log_prob does not "
                "give. Pass an observation= that returns a Distribution, or read log_likelihoods."
            )
        self.bound, model = bound, bound.submodels[0]
        additive = bool(model.dynamics.noise) and not (model.sensor.scores or bound.modes)
        each = (
            sum(f.work for f in bound.functions) + (bound.dimension + math.prod(bound.shape)) ** 2
        )
        self.compilable = one_gaussian and additive and 2 * bound.dimension * each < _MOST_COMPILED

    def __call__(
        self, before: Columns | None, made: Columns, y: Tensor, inputs: Inputs, step: int
    ) -> Columns:
        clouds = {k: made[k].unbind() for k in (*PARTS, "log_weights") if k in made}
        count, found = made["log_weights"].shape[2], []
        for t, given in enumerate(each_step(inputs, len(y))):
            data = Frame(step + t, y[t], given), count, Random.private(y, step + t)
            reset, ended = (given[key][:, 0] if key in given else None for key in MARKS)
            with self.bound.checks.excusing(reset), self.bound.checks.excusing(ended):
                found.append(_innovation(self.bound, before, *data))
            if before and reset is not None:
                with self.bound.checks.excusing(~reset):
                    pairs = zip(_innovation(self.bound, None, *data), found[-1], strict=True)
                found[-1] = tuple(choose(reset, *pair) for pair in pairs)
            before = {name: rows[t] for name, rows in clouds.items()}
        innovation, covariance = (torch.stack(part) for part in zip(*found, strict=True))
        if UNBOUNDED in made:
            covariance = choose(made[UNBOUNDED] == 0, covariance, math.nan)
        return {"innovation": innovation, "innovation_cov": covariance}


def _innovation(
    bound: BoundModel, before: Columns | None, frame: Frame, count: int, random: Random
) -> tuple[Tensor, ...]:
    """Integrate over each particle's prior by cubature, which is exact for a linear sensor."""
    y, seen = frame.y, ~frame.y.isnan()
    parents, log_weights = bound.parents(before) if before else (None, y.new_zeros(len(y), count))
    count = log_weights.shape[1]
    log_weights = log_weights[..., None] + bound.log_chances(parents, (len(y), count))
    predictions, weights = [], []
    for submodel, chances in zip(bound.submodels, log_weights.exp().unbind(-1), strict=True):
        predictions.append(predicted := _predicted(submodel, parents, frame, count, random))
        points = predicted.mean.shape[1] // count
        alive = (predicted.defined | ~seen[:, None]).all(2)
        weights.append(chances.repeat_interleave(points, 1) * alive / points)
    total = torch.cat(weights, 1).sum(1, keepdim=True)
    weights = [part / total.clamp_min(1e-30) for part in weights]
    mean, covariance = mixture_moments(space := bound.observation_space, predictions, weights)
    innovation, known = residual(space, y, mean), known_axes(space, seen) & (total > 0)
    both = known[:, :, None] & known[:, None]
    return torch.where(known, innovation, math.nan), torch.where(both, covariance, math.nan)


def _predicted(
    submodel: BoundStateSpaceModel, parents: Cloud | None, frame: Frame, count: int, random: Random
) -> Any:
    size, batch = noise_size(submodel, parents), len(frame.y)
    noise = sigma_points(size, frame.y)[0].repeat(batch, count, 1)
    if parents is None and submodel.start.sizes[1]:  # the caller's own particles have no noise
        noise = noise.new_zeros(batch, count, size)
    points = parents and Cloud(parents.particles.repeat_interleave(2 * size, 1))
    data = frame.inputs, frame.step, random
    return predict_observations(submodel, points, noise, *data, or_draw=True, leaders=parents)
