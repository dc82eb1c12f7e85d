"""Resampling by entropy-regularised optimal transport (Corenflos et al., 2021)."""

import math

import torch
from torch import Tensor

from ..numerics.gradients import gradient_only
from ..numerics.guards import require_memory
from ..spaces.base import Space
from ..statespace.cloud import Cloud

_REGULARISATION = 0.1  # relative to a mean squared distance of 2
_ITERATIONS = 30


def transported(
    cloud: Cloud, log_weights: Tensor, log_chances: Tensor | None, space: Space
) -> tuple[Cloud, Tensor]:
    """Return a cloud with the same mean, and its log weights, as smooth functions of the old.

    A plan shares out the old particles among N equal places, and each place gets the average of
    its share.

    Args:
        cloud: The old particles.
        log_weights: Their normalised log weights, shape ``(B, N)``.
        log_chances: If given, the plan shares out these instead, as look-ahead wants. Each place
            then has the weight that its share had, where otherwise the new weights are equal.
        space: The space that the particles are in.
    """
    batch, count = log_weights.shape
    kept = 4 * _ITERATIONS if torch.is_grad_enabled() else 4
    advice = "Lower num_particles, or use another resampling_gradient."
    require_memory(kept * batch * count**2, log_weights, f"{count}² transport costs", advice)
    mean = space.mean(cloud.particles, log_weights.exp())[:, None]
    offsets = space.difference(cloud.particles, mean)
    units = offsets * (offsets.var(1, correction=0, keepdim=True) + 1e-20).rsqrt()
    cost = (units.square().sum(-1, keepdim=True) - 2 * units @ units.mT) / units.shape[2]
    rows = weights = log_weights.clamp_min(-1e4)[:, :, None]
    if log_chances is not None:
        rows = (log_chances.clamp_min(-1e4)[:, :, None] + gradient_only(weights)).log_softmax(1)
    plan = -cost / _REGULARISATION
    for _ in range(_ITERATIONS):  # Sinkhorn: fit the old weights, then the equal new ones
        plan = (plan.log_softmax(2) + rows).log_softmax(1) - math.log(count)
    masses = plan + (weights - rows)
    shares, log_weights = masses.softmax(1).mT, masses.logsumexp(1).log_softmax(1)
    moved = shares @ offsets
    particles = space.retract(mean, moved - log_weights.exp()[:, None] @ moved)
    return cloud.blended(shares, particles), log_weights
