"""The defensive mixture: some particles come from the prior, which bounds every weight."""

import math

import torch
from torch import Tensor

from ..update.whitened import Update


def prior_share(update: Update, log_volume: Tensor, most: Tensor | float) -> Tensor:
    """Return the chance of a prior draw, given the log of posterior over prior volume.

    Prior draws seldom land in a narrow posterior, and make gradients noisy when they do. So a
    smooth model has none below a volume of 1/32. With kinks, where tails are heaviest, the share
    only shrinks. It changes in jumps, so that it has no gradient.
    """
    halvings = (log_volume.detach().nan_to_num(0) / math.log(2)).floor()
    if update.observation.kinks:
        return most * 2 ** (halvings + 6).clamp(-10, 0)
    return most * (halvings >= -5).to(halvings.dtype)


def log_mixture(log_ratio: Tensor, share: Tensor) -> Tensor:
    """Return the log of the mixture's density over the prior's, given that of the proposal."""
    log_share = torch.where(share > 0, share.clamp_min(1e-30).log(), -1e30)
    return torch.logaddexp((-share).log1p() + log_ratio, log_share)
