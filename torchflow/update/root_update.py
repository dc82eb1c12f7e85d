"""The Kalman update of a whitened Gaussian, on a root of its covariance.

The prior is u ~ N(0, I), and the reading is r = J u plus standard normal noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import BLOCK, log_diagonal, side_by_side, solve_columns, times, triangle
from ..numerics.tensors import choose, identity


class Narrowed(NamedTuple):
    """The posterior of u, and how likely the reading was.

    Attributes:
        shift: The mean, shape ``(P, k)``.
        root: The lower root of the covariance.
        log_volume: The log determinant of a root of the covariance that was predicted for r.
        distance: The squared distance of r, by that covariance.
    """

    shift: Tensor
    root: Tensor
    log_volume: Tensor
    distance: Tensor


def information_update(slope: Tensor, residual: Tensor) -> Narrowed:
    """Update by the information form, which costs little for a wide sensor."""
    size = slope.shape[-1]
    columns = side_by_side(slope.flip(-1), residual[..., None])  # so that the inverse is lower
    factor = triangle(side_by_side(identity(size + 1, slope)[:, :size], columns.mT))
    precision, (pull, misfit) = factor[..., :size, :size], factor[..., size, :].split(size, -1)
    root = solve_columns(precision, identity(size, slope)).mT
    shift, distance = times(root, pull).flip(-1), misfit[..., 0].square()
    return Narrowed(shift, root.flip(-2, -1), log_diagonal(precision), distance)


def _with_entry(before: Narrowed, slope: Tensor, residual: Tensor) -> Narrowed:
    """Take in one entry of the reading, by Carlson's (1973) update of a lower root.

    With f the slope in the root's own noise, the root is multiplied by the lower root of
    I - f fᵀ / (1 + |f|²). That is made of sums of squares, so no sensor is too sharp for it.
    """
    f = (slope[..., None] * before.root).sum(1)
    sizes = (slope.detach().abs()[..., None] * before.root.detach().abs()).sum(1)
    rounding = 8 * torch.finfo(f.dtype).eps * sizes
    f = f - torch.where(f.abs() < rounding, f.detach(), 0)  # as when a sharp reading is repeated
    size = f.shape[1]
    tails = (1 + (f * f) @ f.new_ones(size, size + 1).tril()).sqrt()
    inverse = 1 / tails
    below = f[..., None] * (f * inverse[:, :-1] * inverse[:, 1:])[:, None]
    narrowing = (tails[:, 1:] * inverse[:, :-1]).diag_embed() - below.tril(-1)
    score = (residual - (slope * before.shift).sum(1)) * inverse[:, 0]
    return Narrowed(
        before.shift + (before.root * f[:, None]).sum(2) * (score * inverse[:, 0])[:, None],
        before.root @ narrowing,
        before.log_volume + tails[:, 0].log(),
        before.distance + score * score,
    )


def kalman_update(
    slope: Tensor, residual: Tensor, exact: bool, seen: Tensor | None = None
) -> Narrowed:
    """Return the posterior of u.

    Args:
        slope: J, shape ``(P, m, k)``.
        residual: r, shape ``(P, m)``.
        exact: Whether the sensor has an entry without noise, so that J is enormous.
        seen: False for any entries whose J and r are zero. Exported code then skips them.
    """
    width, size = slope.shape[1:]
    if not exact and (width > 2 * size or width + size > BLOCK):
        return information_update(slope, residual)
    zero = slope.new_zeros(1)
    found = Narrowed(slope.new_zeros(1, size), identity(size, slope)[None], zero, zero)
    for k in range(width):
        new = _with_entry(found, slope[:, k], residual[:, k])
        found = new if seen is None else Narrowed(*map(choose, [seen[:, k]] * 4, new, found))
    return found
