"""The defensive mixture: some particles come from the prior, which bounds every weight."""

import math

import torch
from torch import Tensor

from ..numerics.linalg import Posterior, times

_SUREST = 0.9  # the greatest chance of staying, which bounds the weight of a particle that leaves
_BLIND = 0.2  # the part of the share that is not aimed, as a linearisation may promise too much


def prior_share(log_volume: Tensor, most: Tensor, torn: bool) -> Tensor:
    """Return the chance of a prior draw, given the log of posterior over prior volume.

    Prior draws seldom land in a narrow posterior, and make gradients noisy when they do. So
    there are none below a volume of 1/32. If the flow is known to be ``torn``, as at a kink, the
    share only shrinks. It changes in jumps, so that it has no gradient.
    """
    halvings = (log_volume / math.log(2)).floor()
    if torn:
        return most * 2 ** (halvings + 6).clamp(-10, 0)
    return most * (halvings >= -5).to(halvings.dtype)


def stay_chance(
    u: Tensor, target: Tensor, jacobian: Tensor, share: Tensor, log_odds: Tensor | None = None
) -> Tensor:
    """Return the chance that a prior draw stays at u, where the linearisation is given.

    With ``log_odds``, which are those of a perfect fit, it falls as the likelihood does.
    """
    if log_odds is None:
        return share.expand(len(u))
    residual, least = target - times(jacobian, u), _BLIND * share
    room = (residual * times(jacobian, Posterior(jacobian, residual).mean)).sum(1)
    return least + (_SUREST - least) * (log_odds - room.nan_to_num(1e20, 1e20, 0) / 2).sigmoid()


def log_chance(chance: Tensor) -> Tensor:
    """Return a log that is finite at zero, as is its gradient."""
    return torch.where(chance > 1e-30, chance.clamp_min(1e-30).log(), -1e30)


def log_mixture(log_ratio: Tensor, leaving: Tensor, staying: Tensor) -> Tensor:
    """Return the log of the mixture's density over the prior's, given that of the proposal."""
    return torch.logaddexp(leaving.log() + log_ratio, log_chance(staying))
