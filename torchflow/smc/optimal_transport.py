"""Resampling by entropy-regularised optimal transport (Corenflos et al., 2021)."""

import math

import torch
from torch import Tensor

from ..numerics.guards import require_memory
from ..numerics.spaces import Space

_REGULARISATION = 0.1  # relative to a mean squared distance of 2
_ITERATIONS = 30


def transported(particles: Tensor, log_weights: Tensor, space: Space) -> Tensor:
    """Return equally weighted particles with the same mean, as a smooth function of the old."""
    batch, count, _ = particles.shape
    kept = 4 * _ITERATIONS if torch.is_grad_enabled() else 4
    advice = "Lower num_particles, or use another resampling_gradient."
    require_memory(kept * batch * count**2, particles, f"{count}² transport costs", advice)
    mean = space.mean(particles, log_weights.exp())[:, None]
    offsets = space.difference(particles, mean.detach())
    units = offsets * (offsets.var(1, correction=0, keepdim=True) + 1e-20).rsqrt()
    cost = (units.square().sum(-1, keepdim=True) - 2 * units @ units.mT) / particles.shape[-1]
    kernel = -cost / _REGULARISATION
    rows = log_weights.clamp_min(-1e4)[:, :, None]
    plan = kernel
    for _ in range(_ITERATIONS):  # Sinkhorn: fit the old weights, then the equal new ones
        plan = (plan.log_softmax(2) + rows).log_softmax(1) - math.log(count)
    moved = count * plan.exp().mT @ offsets
    return space.retract(mean, moved - moved.mean(1, keepdim=True))
