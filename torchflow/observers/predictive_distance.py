"""How far observations lie from their predictions, roughly, and for many steps at once.

Each step's prediction is a Gaussian, fitted to where a few of its parents and a few directions of
its noise lead. It owes nothing to the proposal, so a low ESS alone is no surprise.
"""

import math

import torch
from torch import Tensor

from ..inspection.packing import Given
from ..numerics.linalg import Posterior, cholesky
from ..numerics.randomness import Random
from ..numerics.sigma_points import sigma_points
from ..spaces.tangents import residual
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.inputs import Inputs
from ..statespace.laws.base import Moments
from ..statespace.prediction import noise_size, predict_observations
from ..update.whitened import read

_REACH = 3  # of the sigma points


def _spread_out(inputs: Inputs, points: int) -> Given:
    """Return the inputs for each point of each step, with the steps along the particles' axis."""
    return {
        key: v[0] if len(v) == 1 else v[:, :, 0].transpose(0, 1).repeat_interleave(points, 1)
        for key, v in inputs.items()
    }


def _predicted(
    submodel: BoundStateSpaceModel, probes: Cloud, y: Tensor, inputs: Inputs, random: Random
) -> Moments | None:
    """Predict ``(B T, K + 2k)`` observations: from each probe, and from the first with noise."""
    (steps, batch), (rows, count) = y.shape[:2], probes.particles.shape[:2]
    axes, _ = sigma_points(size := noise_size(submodel, probes), probes.particles, _REACH)
    noise, points = torch.cat([axes.new_zeros(count, size), axes]), count + 2 * size

    def spread(values: Tensor) -> Tensor:
        copies = values[:, :1].expand(-1, 2 * size, *values.shape[2:])
        return torch.cat([values, copies], 1).view(batch, -1, *values.shape[2:])

    noise, given = noise.repeat(steps, 1).expand(batch, -1, -1), _spread_out(inputs, points)
    leaders = probes.apply(lambda values: values[:, 0].unflatten(0, (batch, -1)))
    parents = Cloud(spread(probes.particles))
    predicted = predict_observations(submodel, parents, noise, given, 0, random, leaders=leaders)
    if predicted is None:
        return None
    return Moments._make(
        x
        if x.shape[:2] == (1, 1)
        else x.expand(batch, noise.shape[1], *x.shape[2:]).reshape(rows, points, *x.shape[2:])
        for x in predicted
    )


def distances(
    submodel: BoundStateSpaceModel, probes: Cloud, y: Tensor, inputs: Inputs, random: Random
) -> Tensor:
    """Return squared Mahalanobis distances ``(B T,)``, given equally likely parents ``(B T, K)``.

    They are NaN where there is nothing to go by.
    """
    predicted = _predicted(submodel, probes, y, inputs, random)
    y = y.transpose(0, 1).flatten(0, 1).double()
    if predicted is None:
        return torch.full_like(y[:, 0], math.nan)
    space, count = submodel.observation_space, probes.particles.shape[1]
    alive, first = (predicted.defined | y.isnan()[:, None]).all(2), predicted.mean[:, :1].double()
    offsets = space.difference(predicted.mean.double(), first) * alive[..., None]
    weights = alive / alive.sum(1, keepdim=True)
    count = offsets.shape[1] if submodel.dynamics.drawn else count
    shares = weights[:, :count, None] / weights[:, :count, None].sum(1, keepdim=True)
    centre = (shares * offsets[:, :count]).sum(1, keepdim=True)
    spreads = (
        shares.sqrt() * (offsets[:, :count] - centre),
        offsets[:, count:] / (2 * _REACH) ** 0.5,
    )
    noise = predicted.noise(weights).double()
    miss = residual(space, y, space.retract(first, centre)[:, 0])
    reading = read(miss, noise.sqrt() if noise.ndim == 2 else cholesky(noise))
    columns = reading.whitened(torch.cat([reading.y[:, None], *spreads], 1).mT)
    fit = Posterior(columns[..., 1:], columns[..., 0])
    found = 2 * (fit.log_volume() - fit.log_evidence())
    for dof in submodel.observation.dof, submodel.dynamics.dof:
        found = found if dof is None else dof * (found / dof).log1p()  # about Gaussian again
    return torch.where(alive[:, 0], found, math.nan)
