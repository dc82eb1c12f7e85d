"""One quadratic for each sequence's log-likelihood, from differences of the model's functions.

``docs/method.md`` has the mathematics. The network is only evaluated, never differentiated.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.eigen import absolute
from ..numerics.gradients import pullback
from ..numerics.tensors import identity
from ..statespace.particle_laws import ParticleLaws

_FRACTIONS = 5  # of a Gauss-Newton step that are tried: 0, 1/8, 1/4, 1/2 and 1


class Quadratic(NamedTuple):
    """log p(y | x) ≈ constant + slopeᵀ δ - δᵀ curvature δ / 2, for the offset δ from ``centre``."""

    centre: Tensor  # (B, d)
    slope: Tensor  # (B, d)
    curvature: Tensor  # (B, d, d), positive semidefinite


def _flat(parameters: list[Tensor]) -> Tensor:
    parts = [part.reshape(*part.shape[:2], -1) for part in parameters]
    return torch.cat(parts, 2) if parts[1:] else parts[0]


def _linearised(laws: ParticleLaws, centre: Tensor, shifts: Tensor) -> Quadratic:
    """Return the Gauss-Newton quadratic at ``centre``, from it and a point along each axis."""
    points = centre[:, None] + shifts
    parameters_at, score = laws.observation()
    entrywise = laws.is_entrywise
    if laws.bound.sensor.has_parameters:
        parameters = parameters_at(points)[0]
        values = _flat([part.to(points) for part in parameters])

        def log_likelihood(values: Tensor) -> Tensor:
            pieces = (
                values.split([math.prod(part.shape[2:]) for part in parameters], 2)
                if parameters[1:]
                else [values]
            )
            return score([x.reshape(p.shape) for x, p in zip(pieces, parameters, strict=True)])
    else:  # a bare score, whose only parameters are the state itself
        values = points

        def log_likelihood(values: Tensor) -> Tensor:
            return score(parameters_at(values)[0])

    found, pull = pullback(log_likelihood, values)
    slopes = pull(torch.ones_like(found)).nan_to_num(0, 0, 0)
    moved = (values[:, 1:] - values[:, :1]).nan_to_num(0, 0, 0)
    turned = slopes[:, :1] - slopes[:, 1:]
    steps = (points[:, 1:] - points[:, :1]).diagonal(0, 1, 2)  # as rounding has left them
    per_step = steps.reciprocal().nan_to_num(0, 0, 0)[..., None]
    jacobian = moved * per_step
    if entrywise:
        bends = ((moved * turned).sum(1) / moved.square().sum(1)).nan_to_num(0, 0, 0).abs()
        curvature = (jacobian * bends[:, None]) @ jacobian.mT
    else:
        curvature = jacobian @ (turned * per_step).mT
        curvature = absolute((curvature + curvature.mT) / 2)
    return Quadratic(centre, (jacobian * slopes[:, :1]).sum(2), curvature)


@torch.no_grad()
def fitted_quadratic(laws: ParticleLaws, mean: Tensor, covariance: Tensor, steps: int) -> Quadratic:
    """Return the log-likelihood's quadratic near the posterior's mode, for a Gaussian prior.

    Args:
        laws: The step, for points that are merely tried.
        mean: The predicted cloud's mean, shape ``(B, d)``.
        covariance: Its covariance, which may be singular.
        steps: How often to linearise. A damped Gauss-Newton step lies between two of those.
    """
    unit, reach = identity(mean.shape[1], mean), torch.finfo(mean.dtype).eps ** 0.25
    axes = torch.cat([unit[:1] * 0, unit])
    shifts = axes * (reach * covariance.diagonal(0, 1, 2).clamp_min(0).sqrt())[:, None]
    powers = torch.arange(_FRACTIONS, dtype=mean.dtype, device=mean.device)
    fractions = (2 ** (powers + 1 - _FRACTIONS) * (powers > 0))[:, None]
    fit = _linearised(laws, mean, shifts)
    pull = offset = torch.zeros_like(mean)[:, None]  # the offset from the mean is pull @ covariance
    parameters_at, score = laws.observation()
    for _ in range(steps - 1):
        target = fit.slope[:, None] + offset @ fit.curvature
        whole = torch.linalg.solve_ex(unit + fit.curvature @ covariance, target.mT).result.mT
        pulls = pull + fractions * (whole.nan_to_num(0, 0, 0) - pull)
        offsets = pulls @ covariance
        heights = score(parameters_at(mean[:, None] + offsets)[0]) - (pulls * offsets).sum(2) / 2
        best = heights.nan_to_num(-math.inf, -math.inf).argmax(1)[:, None, None].expand_as(pull)
        pull, offset = pulls.gather(1, best), offsets.gather(1, best)
        fit = _linearised(laws, mean + offset[:, 0], shifts)
    return Quadratic(*(part.detach().nan_to_num(0, 0, 0) for part in fit))
