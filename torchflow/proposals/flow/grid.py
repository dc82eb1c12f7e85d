"""Where in pseudo-time the fixed steps fall."""

import torch
from torch import Tensor

from ...update.batch import UpdateBatch
from ...update.whitened import Update, direction


def probes(update: Update, *distances: float) -> Tensor:
    """Return points ``(K, 1, d)`` at these distances from the mean, on no axis or diagonal."""
    away = direction(update.dimension, update.origin)
    return torch.stack([update.origin + distance * away for distance in distances])


def survey(update: Update) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's ``information``, and the linearisation c, J at its prior mean."""
    points = probes(update, 0, 1)
    targets, jacobians = update.linearise(points)
    steepness = update.steepness(points, targets, jacobians)
    return steepness.mean(0).clamp_min(1e-3), targets[0], jacobians[0]


def _information(update: Update) -> tuple[Tensor]:
    return survey(update)[:1]


def information(problem: UpdateBatch) -> Tensor:
    """Return how far each row's observation outweighs its prior: tr J Jᵀ, near the prior mean."""
    return problem.map(_information)[0]


def geometric_grid(
    information: Tensor, steps: int, begin: Tensor | None = None, end: Tensor | None = None
) -> Tensor:
    """Return pseudo-times at which the posterior narrows by equal factors.

    Args:
        information: How far the observation outweighs the prior, shape ``(P,)``.
        steps: Number of intervals.
        begin: The first time; 0 by default.
        end: The last time; 1 by default.

    Returns:
        Times of shape ``(steps + 1, P)``.
    """
    begin = torch.zeros_like(information) if begin is None else begin
    end = torch.ones_like(information) if end is None else end
    shares = torch.arange(1, steps, dtype=begin.dtype, device=begin.device)[:, None] / steps
    return torch.cat([begin[None], time_at(shares, information, begin, end), end[None]])


def time_at(share: Tensor, information: Tensor, begin: Tensor, end: Tensor) -> Tensor:
    """Return the pseudo-time at a share of the way, as the log of the posterior's width goes."""
    low, high = (begin * information).log1p(), (end * information).log1p()
    return torch.where(share >= 1, end, torch.lerp(low, high, share).expm1() / information)
