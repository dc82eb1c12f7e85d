"""The moments and the evidence of an update by any log density, by quadrature about its mode.

The posterior is integrated along the axes on which the likelihood curves most, and then over each
pair of those. ``docs/method.md`` has the mathematics.
"""

from itertools import combinations

import torch
from torch import Tensor

from ..numerics.eigen import eigenvectors
from ..numerics.linalg import squared_norm, times, triangle
from ..numerics.sigma_points import stretched_grid
from ..numerics.tensors import choose, finite, identity
from ..update.batch import UpdateBatch
from ..update.density import IMPOSSIBLE, DensityUpdate
from ..update.mode import best_fraction, find_mode, gaussian_at
from ..update.whitened import direction

_NODES, _ITERATIONS = 25, 12  # on each axis; and of the search for the mode
_PRIOR_REACH, _FARTHEST = 5.0, 1000.0  # of a grid: in prior deviations, and in posterior ones
_FLATTEST = 0.25  # of a posterior's curvature, over the prior's
_MOST_PAIRED = 8  # axes
_HERMITE = -(3**0.5), 0.0, 3**0.5


def matched(problem: UpdateBatch, axes: int) -> tuple[Tensor, ...]:
    """Return the mean and a lower root of each whitened posterior, log p(y), and its skew.

    Args:
        problem: Updates whose function is a log density.
        axes: Along how many directions it may be far from a Gaussian's.
    """
    with torch.no_grad():
        start = problem.map(_first_guess, order=2)[0]
    return problem.map(_matched, find_mode(problem, _ITERATIONS, start), order=2, axes=axes)


def _first_guess(update: DensityUpdate) -> tuple[Tensor]:
    """Return the prior mean, or the likelihood's own peak if the posterior is higher there."""
    width = update.factor.abs().sum((1, 2)).clamp_min(1)[:, None]
    u = 1e-3 * direction(update.dimension, width) / width
    target, slope = update.linearise(u)
    peak = torch.linalg.solve_triangular(slope, target[..., None], upper=True)[..., 0]
    step = choose(finite(peak.sum(1)), peak - u, 0)
    return (u + best_fraction(update, u, step, [1 - 2**-10])[:, None] * step,)


def _height(update: DensityUpdate, u: Tensor) -> Tensor:
    return update.log_likelihood(u).clamp_min(IMPOSSIBLE) - squared_norm(u) / 2


def _principal(update: DensityUpdate, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Return Laplace's root of the covariance, with the most curved axes first, and its scales."""
    slope, curvature = update.expand(centre)
    kinked = 1e-6 * slope[..., None] * slope[:, None] if update.observation.kinks else 0
    basis = eigenvectors(curvature + kinked)
    rotated = basis.mT @ curvature @ basis
    values, unit = rotated.diagonal(0, 1, 2), identity(update.dimension, centre)
    rounding = 8 * torch.finfo(centre.dtype).eps * values.detach().abs().sum(1, keepdim=True)
    scales = (1 + torch.where(values.abs() > rounding, values, 0)).clamp_min(_FLATTEST).rsqrt()
    coupling = (rotated - rotated.detach()) * (1 - unit)  # between axes that curve alike
    root = (basis * scales[:, None]) @ (unit - scales[..., None] * coupling * scales[:, None] / 2)
    return root, scales


def _along(update: DensityUpdate, centre: Tensor, top: Tensor, axes: Tensor) -> list[Tensor]:
    """Return the mean, the deviation and the log mass over Laplace's, on ``axes (r, P, d)``."""

    def heights(z: Tensor) -> Tensor:
        points = (centre + z[..., None] * axes).flatten(0, 1)
        return _height(update, points).unflatten(0, z.shape[:2]) - top

    length = squared_norm(axes).sqrt()
    reach = (_PRIOR_REACH + (centre * axes).sum(2).abs() / length) / length
    scale, count = torch.full_like(reach, 2), _NODES
    if update.observation.kinks:  # a kink is sharper than its curvature says
        fall = -heights(torch.stack([scale, -scale]) / 2).amax(0)
        scale, count = 0.5 / fall.clamp_min(1), 2 * _NODES - 1
    reach = reach.clamp(_PRIOR_REACH, _FARTHEST)
    z, log_spacing = stretched_grid(count, scale, reach, reach)
    found, normal = heights(z) + log_spacing, log_spacing - z.square() / 2
    weights = found.softmax(0)
    mean = (weights * z).sum(0)
    variance = (weights * (z - mean).square()).sum(0) / (normal.softmax(0) * z.square()).sum(0)
    return [mean, (variance + 1e-12).sqrt(), found.logsumexp(0) - normal.logsumexp(0)]


def _paired(
    update: DensityUpdate, centre: Tensor, top: Tensor, steps: Tensor, z: Tensor, alone: Tensor
) -> list[Tensor]:
    """Return what two axes do together: to their means, variances, covariance and log mass.

    ``steps (2, 3, P, d)`` lead to the nodes ``z (3, 1)`` of each, where the heights are ``alone``.
    """
    points = (centre + steps[0, :, None] + steps[1]).flatten(0, 1)
    rule = torch.where(z == 0, 4.0, 1).log() + z.square() / 2
    rule = (rule[:, None] + rule).flatten(0, 1)
    at = torch.stack([z.repeat_interleave(3, 0), z.repeat(3, 1)])

    def moments(heights: Tensor) -> list[Tensor]:
        weights = (heights + rule).softmax(0)
        offsets = at - (means := (weights * at).sum(1))[:, None]
        spreads = (weights * offsets.square()).sum(1), (weights * offsets[0] * offsets[1]).sum(0)
        return [means, *spreads, (heights + rule).logsumexp(0)]

    both, apart = _height(update, points) - top, (alone[0, :, None] + alone[1]).flatten(0, 1)
    return [a - b for a, b in zip(moments(both), moments(apart), strict=True)]


def _together(
    update: DensityUpdate, centre: Tensor, top: Tensor, axes: Tensor, mean: Tensor, spread: Tensor
) -> list[Tensor]:
    """Return the shift ``(r, P)``, the root ``(P, r, r)`` and the log mass that pairs add."""
    z, count = mean.new_tensor(_HERMITE)[:, None], len(axes)
    steps = (mean[:, None] + spread[:, None] * z)[..., None] * axes[:, None]
    alone = _height(update, (centre + steps).flatten(0, 1)).unflatten(0, (count, 3)) - top
    unit, shift, wider, mass = identity(count, z), 0 * mean, 0 * mean, 0 * top
    root = unit[None]
    for i, j in combinations(range(count), 2):
        pair = [torch.stack([each[i], each[j]]) for each in (steps, alone)]
        means, variances, covariance, more = _paired(update, centre, top, pair[0], z, pair[1])
        places = torch.stack([unit[i], unit[j]], 1)
        shift, wider, mass = shift + places @ means, wider + places @ variances, mass + more
        root = root + covariance[:, None, None] / 2 * (places @ places.flip(1).mT)
    return [shift, (wider.clamp(-1, 1) / 2).exp().mT[..., None] * root, mass]


def _matched(update: DensityUpdate, u: Tensor, axes: int) -> tuple[Tensor, ...]:
    centre = gaussian_at(update, u)[0]
    centre = choose(_height(update, centre).detach() > _height(update, u).detach() - 1, centre, u)
    (root, scales), top = _principal(update, centre), _height(update, centre)
    bent = root[..., :axes].permute(2, 0, 1)
    mean, spread, masses = _along(update, centre, top, bent)
    evidence = top + masses.sum(0) + scales.log().sum(1)
    columns, skew = root[..., :axes] * spread.mT[:, None], mean.square() + spread.log().square()
    if 1 < axes <= _MOST_PAIRED:
        shift, mixing, mass = _together(update, centre, top, bent, mean, spread)
        mean, columns, evidence = mean + spread * shift, columns @ mixing, evidence + mass
    shift = centre + times(root[..., :axes], mean.mT)
    evidence = torch.where(top > IMPOSSIBLE / 2, evidence, -torch.inf)
    return (
        shift,
        triangle(torch.cat([columns, root[..., axes:]], 2)),
        evidence,
        skew.sum(0).detach(),
    )
