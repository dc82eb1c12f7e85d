"""The update of a vague Gaussian by a bent sensor: relinearise from many places, and merge.

One run of relinearising ends at whichever peak of the posterior is nearest, and is sure of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from ..kernels.kernel import Rows
from ..numerics.collectives import numbering
from ..numerics.linalg import (
    log_diagonal,
    nonsingular,
    side_by_side,
    solve_columns,
    squared_norm,
    triangle,
)
from ..numerics.loops import if_needed
from ..numerics.tensors import choose, finite, identity
from ..update.density import IMPOSSIBLE
from .linearisation import Target

_STARTS, _SWEEPS = 32, 8  # the starts are merged in pairs, so they are a power of two
_REACH = 1.3  # of the starts, over the prior's spread
_WIDTH = 0.1  # of the Gaussians over which the first lines are fitted, in the prior's deviations
_LENIENCE = 3.0  # nats by which a line may promise more evidence than the sensor itself bears out


@cache
def _places(size: int) -> list[list[float]]:
    """Return evenly spread normal points, in opposite pairs."""
    shares = torch.quasirandom.SobolEngine(size, True, 0).draw(_STARTS // 2).tolist()
    points = _REACH * torch.special.ndtri(torch.tensor(shares, device="cpu").clamp(0.01, 0.99))
    return torch.cat([points, -points]).tolist()


def _usable(
    _: Target,
    before: Tensor,
    step: Tensor,
    mean: Tensor,
    root: Tensor,
    evidence: Tensor,
    *signs: Tensor,
) -> Rows:
    """Return a sweep's results, or the prior's if it has failed. The first sign is 1 if settled."""
    works, rounding = finite(evidence), 64 * torch.finfo(mean.dtype).eps
    settled = (step < 1) | (squared_norm(mean - before) < rounding**2 * (1 + squared_norm(mean)))
    gaussian = choose(works, mean, 0), choose(works, root, identity(mean.shape[1], mean))
    signs = settled.to(mean.dtype), *signs
    return *gaussian, choose(works, evidence, IMPOSSIBLE), *[choose(works, x, 0) for x in signs]


def _score(
    _: Target,
    mean: Tensor,
    root: Tensor,
    evidence: Tensor,
    likelihood: Tensor,
    settled: Tensor,
    *others: Tensor,
    exact: bool,
) -> Rows:
    """Return a Gaussian's log weight, and what of its evidence that leaves out but should count.

    A line may promise evidence that the ``likelihood`` at its mean does not bear out. If the sweeps
    have settled, that may only be because the peak is a thin, curved ridge, which the mean is just
    off. The shortfall then counts for little in the weight, and for nothing in the evidence.
    The ``others`` are the means and the evidence of all the Gaussians.
    """
    safe = nonsingular(root)
    height = likelihood - squared_norm(mean) / 2 + log_diagonal(safe)
    shortfall = (evidence - height - _LENIENCE).clamp(0, -IMPOSSIBLE / 4)
    slight = torch.minimum(shortfall, (0 if exact else 2) * shortfall.log1p())
    apart = solve_columns(safe, (others[0] - mean[:, None]).mT).square().sum(1)
    repeats = ((apart / -2).exp() * (others[1] > IMPOSSIBLE)).sum(1).clamp_min(1)
    return evidence - torch.where(settled > 0, slight, shortfall) - repeats.log(), settled * slight


def _merged(_: Target, means: Tensor, roots: Tensor, scores: Tensor, *signs: Tensor) -> Rows:
    """Return one Gaussian with the moments and the log weight of two, and their mean signs."""
    halves = (scores.log_softmax(1) / 2).exp()
    shares, apart = halves.square(), halves[:, :1] * halves[:, 1:] * (means[:, 0] - means[:, 1])
    root = triangle(side_by_side(*(halves[..., None, None] * roots).unbind(1), apart[..., None]))
    mean, signs = (shares[..., None] * means).sum(1), tuple((shares * x).sum(1) for x in signs)
    return mean, root, scores.logsumexp(1), *signs


@dataclass(frozen=True)
class Restarts:
    """The update of one Gaussian from many places. Its states are whitened by the prior.

    Attributes:
        sweep: Given means ``(B, K, d)`` and roots, it fits the sensor over those. It returns the
            updated means and roots, log p(y), other signs ``(B, K)``, and last how far they moved.
        log_likelihood: log p(y | x) at some states.
        beside: Turns the angles of some states, to lie within half a turn of another's.
        each: Applies a function to each of the K Gaussians. Exported code does so in a loop.
        exact: Whether the sensor has an entry without noise, so that no mean bears a line out.
    """

    sweep: Callable[..., list[Tensor]]
    log_likelihood: Callable[[Tensor], Tensor]
    beside: Callable[[Tensor, Tensor], Tensor]
    each: Callable[..., list[Tensor]]
    exact: bool

    def __call__(self, needed: Tensor, own: list[Tensor]) -> list[Tensor]:
        """Return a sweep's ``own`` results; or where ``needed``, those of the peaks' mixture."""
        batch, _, size = (like := own[0]).shape
        places, root = like.new_tensor(_places(size))[None], identity(size, like)[None, None]
        starts = places, _WIDTH * root, *own[2:], own[2]  # the sweeps read only the first two
        ends = [x.expand(batch, _STARTS, *x.shape[2:]) for x in starts]

        def swept(*before: Tensor) -> list[Tensor]:
            found = self.sweep(*before[:2])
            return self.each(_usable, before[0], found[-1], *found[: len(own)])

        def merged(*rows: Tensor) -> list[Tensor]:
            return [choose(needed, *pair) for pair in zip(self._mixture(*ends), rows, strict=True)]

        ends = if_needed(needed, _SWEEPS, swept, ends)
        return if_needed(needed, 1, merged, own)

    def _mixture(
        self, means: Tensor, roots: Tensor, evidence: Tensor, settled: Tensor, *signs: Tensor
    ) -> list[Tensor]:
        likelihoods, others = self.log_likelihood(means), (means[:, None], evidence[:, None])
        fields = means, roots, evidence, likelihoods, settled, *others
        scores, forgiven = self.each(_score, *fields, exact=self.exact)
        best = numbering(scores) == scores.argmax(1, keepdim=True)
        means = self.beside(means, choose(best, means, 0).sum(1, keepdim=True))
        found = [means, roots, scores, *signs, forgiven]
        while found[0].shape[1] > 1:
            found = self.each(_merged, *(x.unflatten(1, (-1, 2)) for x in found))
        found[2] = torch.where(found[2] > IMPOSSIBLE / 2, found[2] + found[-1], -torch.inf)
        return found[:-1]
