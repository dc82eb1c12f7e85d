"""A smooth density of states, made from weighted particles. ``docs/training.md`` explains it."""

import math

import torch
from torch import Tensor

from ..numerics.linalg import cholesky, log_diagonal
from ..numerics.tensors import identity
from ..numerics.weights import effective_size
from ..spaces.base import Space
from ..spaces.tangents import residual
from ..statespace.cloud import Cloud
from ..update.marginal import within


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
    share = (4 / (size + 2) / effective_size(weights)).clamp_max(1)[:, None, None] ** (
        2 / (size + 4)
    )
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
