"""The rival: a particle filter for the deep Markov model, as one would write it in plain torch.

It uses no ``Distribution``, makes no checks and takes no moments. The keys pass through the
proposal's first layer once for each sequence, and a Gaussian's density comes from its own noise.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus


def log_likelihood(model: Any, correction: Any, y: Tensor, count: int) -> Tensor:
    """Return each sequence's estimate, given keys ``y (T, B, 88)``. No gradient passes resampling.

    Without a ``correction`` it is the bootstrap filter.
    """
    shape = y.shape[1], count, len(model.initial_mean)
    mean, scale, total = y.new_zeros(shape), y.new_ones(shape), y.new_zeros(y.shape[1])
    for t, keys in enumerate(y[:, :, None]):
        noise = torch.randn_like(mean)
        if correction is None:
            x, log_ratio = mean + scale * noise, 0
        else:
            centre, width = correction.parameters_at(mean, scale, keys)
            x = centre + width * noise
            squares = noise.square() - ((x - mean) / scale).square()
            log_ratio = (squares / 2 + (width / scale).log()).sum(2)
        logits = model.observation.network(x)
        misses = binary_cross_entropy_with_logits(logits, keys.expand_as(logits), reduction="none")
        log_weights = log_ratio - misses.sum(2)
        total = total + log_weights.logsumexp(1)
        if t + 1 < len(y):
            ancestors = torch.multinomial(log_weights.detach().softmax(1), count, replacement=True)
            parents = x.detach().gather(1, ancestors[..., None].expand(shape))
            mean, raw = model.transition.network(parents).chunk(2, -1)
            scale = softplus(raw.contiguous()) + 1e-3  # on a slice it would take twice as long
    return total - len(y) * math.log(count)
