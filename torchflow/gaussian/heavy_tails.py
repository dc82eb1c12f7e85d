"""The update of a Gaussian by a linear sensor with Student-t noise.

That noise is Gaussian with a precision w ~ Gamma(ν/2, ν/2). So the posterior is a mixture of Kalman
updates, whose moments are found by quadrature over log w.
"""

import math

import torch
from torch import Tensor

from ..numerics.linalg import side_by_side, squared_norm, times, triangle
from ..numerics.sigma_points import stretched_grid
from ..numerics.tensors import identity
from ..update.root_update import information_update

_NODES, _SHIFT = 21, 6


def _log_peak(a: Tensor) -> Tensor:
    """Return a log a - a - log Γ(a) by Stirling's series, whose derivative compiles."""
    b, rising = a + _SHIFT, sum(((a + k) / (a + _SHIFT)).log() for k in range(_SHIFT))
    series = (1 / 12 - (1 / 360 - 1 / (1260 * b * b)) / (b * b)) / b
    return (b / math.tau).log() / 2 + _SHIFT - a * (_SHIFT / a).log1p() + rising - series


def student_update(
    slope: Tensor, residual: Tensor, size: int, count: Tensor, dof: Tensor
) -> tuple[Tensor, ...]:
    """Return what ``kalman_update`` does, for u ~ N(0, I) and whitened Student-t noise.

    Args:
        slope: Of the residual in u, and then in any errors of the line; shape ``(P, m, k)``.
        residual: Shape ``(P, m)``.
        size: The length of u.
        count: How many entries were observed.
        dof: ν.
    """
    width, unit = slope.shape[1], identity(slope.shape[2], slope)[:size]
    joint = triangle(torch.cat([slope, unit.expand(len(slope), -1, -1)], 1))
    signal, half = joint[:, :width, :width], dof / 2  # the residual is signal @ z, plus noise

    peak = _log_peak(half)

    def given(t: Tensor) -> tuple[Tensor, ...]:
        """Return z's mean and root, the distance, and log p(y, t), for log precisions (K, P)."""
        scale = (t / 2).exp()[..., None]
        mean, root, log_volume, distance = information_update(
            scale[..., None] * signal, scale * residual
        )
        prior = half * (t - t.exp() + 1) + peak
        return mean, root, distance, prior + count * t / 2 - log_volume - distance / 2

    with torch.no_grad():  # the noise explains the surprise, or the whole residual
        distance = given(torch.zeros_like(signal[None, :, 0, 0]))[2][0]
        squares = torch.stack(torch.broadcast_tensors(distance, squared_norm(residual)))
        guesses = ((dof + count) / (dof + squares)).log()
        heights, usual = given(guesses)[3], half.rsqrt()
        centre = torch.where(heights[0] >= heights[1], guesses[0], guesses[1])
        below = centre - guesses[1] + 6 * usual + 8 / half
        above = guesses[0].clamp_min(0) - centre + 4 * usual
        t, log_spacing = stretched_grid(_NODES, 2 * (half + count / 2).rsqrt(), below, above)
    means, roots, _, heights = given((centre + t).detach())
    heights = heights + log_spacing.detach()
    shares = (heights.log_softmax(0) / 2).exp()[..., None]
    mean = (shares.square() * means).sum(0)
    columns = shares[..., None] * side_by_side(roots, (means - mean)[..., None])
    spread = triangle(columns.permute(1, 2, 0, 3).flatten(2))
    gain, distance = joint[:, width:, :width], (dof * (distance / dof).log1p()).detach()
    root = triangle(side_by_side(gain @ spread, joint[:, width:, width:]))
    return times(gain, mean), root, -heights.logsumexp(0) - distance / 2, distance
