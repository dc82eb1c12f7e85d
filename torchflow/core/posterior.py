"""Quantiles and a smooth density of states, from weighted particles and their Gaussians.

``docs/training.md`` explains the density.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import cholesky, log_diagonal
from ..numerics.tensors import has_values, identity
from ..numerics.weights import running_total
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import deviations, residual
from ..statespace.cloud import Cloud, kernel_share
from ..statespace.conversion import to_tensor
from ..update.marginal import picked, placed, within

_HALVINGS = 60


def quantiles(q: Any, cloud: Any, space: Space, linear: tuple[int, ...]) -> Tensor:
    """Return each component's quantiles ``(*q, ..., d)``, for a state or a result's history."""
    levels = to_tensor("q", q, cloud.mean)
    if levels.ndim > 1 or (has_values(levels) and not ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(f"q must be a number from 0 to 1, or a list of them; got {q}.")
    particles, weights = cloud.particles, cloud.log_weights.detach().double().exp()[..., None]
    particles = space.aligned(particles, cloud.mean[..., None, :])
    values, order = particles.mT.sort()
    totals = running_total(weights.mT.expand_as(order).gather(-1, order)).contiguous()
    wanted = levels.reshape(-1).double().clamp_min(1e-300) * totals[..., -1:]
    found = values.gather(-1, torch.searchsorted(totals, wanted)).movedim(-1, 0)
    if linear:
        own = (
            space if len(linear) == particles.shape[-1] else EUCLIDEAN
        )  # or they are plain numbers
        parts = picked(particles, linear), deviations(own, particles, cloud.roots), weights
        mixed = torch.stack([_of_mixture(level, *parts) for level in levels.reshape(-1)])
        found = placed(mixed, linear, found)
    return found if levels.ndim else found[0]


def _of_mixture(level: Tensor, means: Tensor, spreads: Tensor, weights: Tensor) -> Tensor:
    """Return a quantile of a mixture of Gaussians, by bisection, with its gradient."""
    spreads = spreads.clamp_min(torch.finfo(means.dtype).tiny ** 0.5)
    with torch.no_grad():
        low, high = (means - 9 * spreads).amin(-2, True), (means + 9 * spreads).amax(-2, True)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            below = (weights * torch.special.ndtr((middle - means) / spreads)).sum(-2, True)
            low = torch.where(below < level, middle, low)
            high = torch.where(below < level, high, middle)
        scores = (high - means) / spreads
        shares = (weights.log() - spreads.log() - scores.square() / 2).softmax(-2).nan_to_num(0)
    moving = (shares.to(means) * (means + scores * spreads)).sum(-2)
    return high[..., 0, :] + (moving - moving.detach())


def kernel_log_density(states: Tensor, cloud: Cloud, log_weights: Tensor, space: Space) -> Tensor:
    """Return the log density ``(R,)`` of each row of ``states (R, n)`` under its own cloud.

    Each particle is the centre of a Gaussian kernel. The kernels' width comes from the cloud
    without its weights, which stays wide when a few particles hold all the weight.

    Args:
        states: The leading n components; those that are NaN are integrated out.
        cloud: Particles of shape ``(R, N, d)``.
        log_weights: Normalised, shape ``(R, N)``.
        space: The space that the states are in.
    """
    weights, count = log_weights.exp(), log_weights.shape[1]
    mean, equal = space.mean(cloud.particles, weights)[:, None], log_weights.isfinite().to(weights)
    spread = space.moments(cloud.particles, equal / equal.sum(1, keepdim=True))[1]
    if count <= 2 * (size := spread.shape[-1]):  # too few to tell correlations
        spread = spread.diagonal(0, 1, 2).diag_embed()
    share = kernel_share(weights, size)[:, None, None]
    kernels = (share * spread)[:, None]
    if cloud.covariance_factors is not None:
        kernels = kernels + within(cloud.covariances(space, mean), cloud.axes(space), size)
    centres = (1 - share).sqrt() * space.difference(
        cloud.particles, mean
    )  # so no variance is added
    step = residual(space, states[:, None], mean)
    step = torch.where(known := step == step, step, 0)
    offsets = step - centres
    scale = mean.detach().abs() if space.flat else mean.detach().abs().amax(2, keepdim=True)
    rounding = torch.finfo(weights.dtype).eps
    floor = 100 * rounding * kernels.diagonal(0, 2, 3) + (rounding * (scale + rounding)) ** 2
    both = known[..., None] & known[..., None, :]
    root = cholesky(torch.where(both, kernels + floor.diag_embed(), identity(size, weights)))
    inverse = torch.linalg.solve_triangular(root, identity(size, root), upper=False)
    squares = torch.einsum("rnij,rnj->rni", inverse, torch.where(known, offsets, 0)).square().sum(2)
    logs = log_weights - log_diagonal(root) - squares / 2 - space.log_volume(mean, step)
    return logs.logsumexp(1) - known.sum((1, 2), dtype=logs.dtype) * math.log(math.tau) / 2
