"""Sigma points: a few points that stand for a standard normal vector."""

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
