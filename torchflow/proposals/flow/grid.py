"""Where in pseudo-time the fixed steps fall."""

import torch
from torch import Tensor

from ...numerics.linalg import squared_norm
from ...update.batch import UpdateBatch
from ...update.whitened import Update


def probes(update: Update, *distances: float) -> Tensor:
    """Return points ``(K, 1, d)`` at these distances from the mean, on no axis or diagonal."""
    u = update.origin
    direction = torch.arange(1, u.shape[1] + 1, dtype=u.dtype, device=u.device).mul(2.4).sin()
    direction = direction / squared_norm(direction).sqrt()
    return torch.stack([u + distance * direction for distance in distances])


def information_of(jacobians: Tensor) -> Tensor:
    """Return s̄, given J at ``probes(update, 0, 1)``."""
    return jacobians.square().sum((2, 3)).mean(0).clamp_min(1e-3)


def _information(update: Update) -> tuple[Tensor]:
    return (information_of(update.linearise(probes(update, 0, 1))[1]),)


def information(problem: UpdateBatch) -> Tensor:
    """Return s̄ = tr S for each row: at the prior mean and, as h may be flat there, beside it."""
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
    low, high = (begin * information).log1p(), (end * information).log1p()
    shares = torch.arange(1, steps, dtype=low.dtype, device=low.device)[:, None] / steps
    return torch.cat([begin[None], torch.lerp(low, high, shares).expm1() / information, end[None]])
