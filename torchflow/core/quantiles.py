"""Quantiles of weighted particles, or of the mixture that marginalised states make."""

from typing import Any

import torch
from torch import Tensor

from ..numerics.tensors import has_values
from ..numerics.weights import running_total
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import deviations
from ..statespace.conversion import to_tensor
from ..update.marginal import picked, placed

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
