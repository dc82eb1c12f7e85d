"""The update of a vague Gaussian by a bent sensor: relinearise from many places, and merge.

One run of relinearising ends at whichever peak of the posterior is nearest, and is sure of it.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ..numerics.collectives import take
from ..numerics.linalg import (
    log_diagonal,
    nonsingular,
    side_by_side,
    solve_columns,
    squared_norm,
    triangle,
)
from ..numerics.tensors import choose, finite, identity

_STARTS, _SWEEPS = 32, 8
_REACH = 1.3  # of the starts, over the prior's spread
_WIDTH = 0.1  # of the Gaussians over which the first lines are fitted, in the prior's deviations
_LENIENCE = 3.0  # nats by which a line may promise more evidence than the sensor itself bears out


@cache
def _places(size: int) -> list[list[float]]:
    """Return evenly spread normal points, in opposite pairs."""
    shares = torch.quasirandom.SobolEngine(size, True, 0).draw(_STARTS // 2).tolist()
    points = _REACH * torch.special.ndtri(torch.tensor(shares, device="cpu").clamp(0.01, 0.99))
    return torch.cat([points, -points]).tolist()


def restarted(
    sweep: Callable[..., list[Tensor]],
    log_likelihood: Callable[[Tensor], Tensor],
    beside: Callable[[Tensor, Tensor], Tensor],
    like: Tensor,
) -> list[Tensor]:
    """Return what one ``sweep`` does, for the mixture of all the peaks that are found.

    Args:
        sweep: Given means ``(B, K, d)`` and roots of the whitened state, it fits the sensor over
            those. It returns the updated means and roots, log p(y), and other signs ``(B, K)``.
        log_likelihood: log p(y | x) at whitened states.
        beside: Turns the angles of whitened states, to lie within half a turn of another's.
        like: A whitened state ``(B, 1, d)``.
    """
    size = like.shape[2]
    found = [like.new_tensor(_places(size))[None], _WIDTH * identity(size, like)[None, None]]
    for _ in range(_SWEEPS):
        found = sweep(*found[:2])
        works = finite(found[2])
        found[:2] = choose(works, found[0], 0), choose(works, found[1], identity(size, like))
    means, roots, evidence, *signs = found
    safe = nonsingular(roots)
    heights = log_likelihood(means) - squared_norm(means) / 2 + log_diagonal(safe)
    apart = solve_columns(safe, (means[:, None] - means[:, :, None]).mT).square().sum(2)
    repeats = ((apart / -2).exp() * works[:, None]).sum(2).clamp_min(1)
    scores = torch.minimum(evidence, heights + _LENIENCE) - repeats.log()
    halves = (scores.clamp_min(-1e30).log_softmax(1) / 2).exp()
    means = beside(means, take(means, scores.argmax(1, keepdim=True)))
    mean = (halves[..., None].square() * means).sum(1, keepdim=True)
    columns = halves[..., None, None] * side_by_side(roots, (means - mean)[..., None])
    root = triangle(columns.transpose(1, 2).flatten(2))[:, None]
    signs = [(halves.square() * torch.where(works, sign, 0)).sum(1, keepdim=True) for sign in signs]
    return [mean, root, scores.logsumexp(1, keepdim=True), *signs]
