"""The Kalman update for readings without noise, and for states of infinite variance.

A state is x = mean + S u + D δ, for standard normal u and a δ whose prior is flat. Each entry of
the reading is taken out of the rows that follow it: by its part in δ if it has one, and else by its
part in u and the noise. That is the exact diffuse filter, on roots of covariances.

An entry whose slope in δ is zero may still have a derivative there. Its log density is then linear
in δ to first order. That *tilt* is carried as one more row, and counts once δ is settled.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import squared_norm, times
from ..numerics.tensors import choose, identity, stand_in_variance
from .whitened import Update


class Conditioned(NamedTuple):
    """The rows of x, then of u and of δ, given a reading.

    Attributes:
        shift: What is added to their means, shape ``(P, n)``.
        root: A root of their finite covariance, ``(P, n, m + d)``.
        diffuse: Their slopes in the δ that is still free, ``(P, n + 1, q)``. The last is the tilt.
        evidence: The log density of the reading; -inf if it contradicts what is known exactly.
        distance: The squared distance of its entries that had a finite variance.
        pull: The slope of ``shift`` in the prior mean, ``(P, n, d)``, if that was asked for.
        score: That of ``evidence``, ``(P, d)``.
    """

    shift: Tensor
    root: Tensor
    diffuse: Tensor
    evidence: Tensor
    distance: Tensor
    pull: Tensor
    score: Tensor


def _lengths(rows: Tensor) -> Tensor:
    return squared_norm(rows.detach()).sqrt()


def _cleared(values: Tensor, sizes: Tensor) -> Tensor:
    """Return values with zeros where they are rounding, beside the ``sizes`` that cancelled.

    There is a size for each entry, or one for each whole row.
    """
    own = values.detach().abs() if sizes.ndim == values.ndim else _lengths(values)
    lost = own < torch.finfo(values.dtype).eps ** (2 / 3) * sizes.detach()
    return values - choose(lost, values.detach(), 0)


def product(matrix: Tensor, rows: Tensor) -> Tensor:
    """Return ``matrix @ rows``, in which an entry that cancels is exactly zero."""
    return _cleared(matrix @ rows, matrix.abs() @ rows.abs())


def _pivot(row: Tensor) -> Tensor:
    """Return a one at the first of the greatest entries of each row, and zeros elsewhere."""
    greatest = (row.abs() == row.detach().abs().amax(1, keepdim=True)).to(row)
    return greatest * (greatest.cumsum(1) == 1)


def exactly(update: Update, root: Tensor, diffuse: Tensor, slopes: bool = False) -> Conditioned:
    """Update Gaussians about the prior means by a linear sensor, given S, and D over its tilt."""
    fields, (residual, slope) = update.fields, update.linearise(update.origin, whitened=False)
    whitener = fields.whitener.detach()
    scales = whitener if whitener.ndim == 2 else whitener.diagonal(0, 1, 2)
    exact = scales > stand_in_variance(scales.dtype) ** -0.5 / 2
    units = torch.where(exact, scales, 1)  # exact entries go back to their own units
    residual, slope = residual / units, slope / units[..., None]
    count, (width, size), free = (
        max(map(len, (slope, root, diffuse))),
        slope.shape[1:],
        diffuse.shape[2],
    )

    def stacked(*blocks: Tensor) -> Tensor:
        return torch.cat([block.expand(count, -1, -1) for block in blocks], 1)

    own, (diffuse, tilt) = identity(root.shape[2] + free, root), diffuse.split(size, 1)
    noisy = stacked((~exact).to(root).diag_embed(), root.new_zeros(size + len(own) + 1, width))
    sensed = _cleared(slope @ root, exact * times(slope.abs(), _lengths(root)))
    finite = stacked(sensed, root, own[:, : root.shape[2]], torch.zeros_like(root[:, :1]))
    finite = torch.cat([noisy, finite], 2)
    flat = stacked(product(slope, diffuse), diffuse, own[:, root.shape[2] :], tilt)
    misses = stacked(residual[:, None], -slope.mT[:, : size * slopes]).mT
    shift = root.new_zeros(count, finite.shape[1], misses.shape[2])
    sizes = fields.y.abs() + times(slope.abs(), fields.mean.abs()) + _lengths(sensed)
    evidence = fields.log_constant - units.log().sum(1)
    products = torch.zeros_like(shift[:, 0])
    for j in range(width):
        miss, a, b = misses[:, j] - shift[:, 0], flat[:, 0], finite[:, 0]
        vague, known = _lengths(a) > 0, (_lengths(a) == 0) & (_lengths(b) == 0)
        toward = a * _pivot(a)  # one direction of δ is settled, and its column becomes zero
        square = torch.where(vague, squared_norm(toward), torch.where(known, 1, squared_norm(b)))
        flat, finite, shift = flat[:, 1:], finite[:, 1:], shift[:, 1:]
        gain = choose(vague, (flat * toward[:, None]).sum(2), (finite * b[:, None]).sum(2))
        gain = choose(known, 0 * gain, gain / square[:, None])
        flat = _cleared(flat - gain[..., None] * a[:, None], flat.abs())
        sharp = torch.where(exact[:, j, None], _lengths(finite), 0)
        finite = _cleared(finite - gain[..., None] * b[:, None], sharp)
        shift = shift + gain[..., None] * miss[:, None]
        weight = torch.where(vague | known, 0, miss[:, 0] / square)[:, None]
        flat = torch.cat([flat[:, :-1], flat[:, -1:] + (weight * a)[:, None]], 1)
        products = products + weight * miss
        agrees = miss[:, 0].abs() <= torch.finfo(miss.dtype).eps ** 0.5 * sizes[:, j]
        repeated = torch.where(agrees, torch.full_like(square, math.log(math.tau) / 2), -math.inf)
        evidence = evidence + torch.where(known, repeated, -square.log() / 2)
    works, distance = update.residual(update.origin)[1], products[:, 0]
    evidence = torch.where(works, evidence + shift[:, -1, 0] - distance / 2, -math.inf)
    tilted = shift[:, :-1, 0] + times(finite[:, :-1], finite[:, -1])
    rest = evidence, distance, shift[:, :-1, 1:], -products[:, 1:]
    return Conditioned(tilted, finite[:, :-1], flat, *rest)
