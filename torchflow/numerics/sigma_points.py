"""Sigma points, which stand for a standard normal vector, and a line fitted over them."""

import math

import torch
from torch import Tensor

from .tensors import identity


def sigma_points(size: int, like: Tensor, reach: float | None = None) -> tuple[Tensor, float]:
    """Return ``2 * size`` points, a pair on each axis, and the weight that each of them has.

    With any weight that is left put at the origin, their mean is zero and their covariance is the
    identity.

    Args:
        size: The length of the normal vector.
        like: A tensor with the wanted dtype and device.
        reach: The squared distance of each point from the origin. 3 matches the fourth moments. The
            default is ``size``, which is the cubature rule, and leaves no weight for the origin.
    """
    reach = reach or size
    axes = math.sqrt(reach) * identity(size, like)
    return torch.cat([axes, -axes]), 1 / (2 * reach)


def unscented_points(size: int, like: Tensor) -> Tensor:
    """Return the points ``(K, size)`` of a ``regression``, for which no weight is negative.

    The origin comes last, and only where it has weight: in fewer than three dimensions.
    """
    axes = sigma_points(size, like, max(size, 3))[0]
    return torch.cat([axes, axes.new_zeros(int(size < 3), size)])


def unscented_weights(size: int, like: Tensor) -> Tensor:
    """Return the weight of each of the ``unscented_points``."""
    side = 1 / (2 * max(size, 3))
    origin = like.new_full((int(size < 3),), 1 - 2 * size * side)
    return torch.cat([like.new_full((2 * size,), side), origin])


def regression(values: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Fit g(z) ≈ mean + slope @ z + errors @ e, for independent standard normal z and e.

    Args:
        values: Those of g at the ``unscented_points``, as the columns of ``(..., m, K)``.
        size: The length of z.
    """
    weights = unscented_weights(size, values)
    mean, (ahead, behind) = values @ weights, (values[..., :size], values[..., size : 2 * size])
    bends = torch.cat([(ahead + behind) / 2, values[..., 2 * size :]], -1) - mean[..., None]
    shares = torch.cat([2 * weights[:size], weights[2 * size :]])
    return mean, (ahead - behind) * (weights[0] / 2).sqrt(), bends * shares.sqrt()


def stretched_grid(
    count: int, scale: Tensor, below: Tensor, above: Tensor
) -> tuple[Tensor, Tensor]:
    """Return nodes ``scale * sinh(t)`` for even t, on a new first axis, and their log spacings.

    They are dense within ``scale`` of zero, and reach about so far ``below`` and ``above`` it. The
    trapezoid rule on them suits a narrow peak with long tails.
    """
    low, high = ((2 * reach / scale).log1p() for reach in (below, above))
    shares = torch.arange(count, dtype=low.dtype, device=low.device) / (count - 1)
    grown = (shares.view(-1, *[1] * low.ndim) * (low + high) - low).exp()
    spacing = scale * (grown + 1 / grown) / 2 * (low + high) / (count - 1)
    return scale * (grown - 1 / grown) / 2, spacing.log()
