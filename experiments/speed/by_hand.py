"""The rival: a particle filter for the deep Markov model, as one would write it in plain torch.

It uses no ``Distribution``, makes no checks and takes no moments. The keys pass through the
proposal's first layer once for each sequence, and a Gaussian's density comes from its own noise.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from ..learning.world import WorldModel, normal_parts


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


def world_step(
    world: WorldModel, y: Tensor, state: Any, action: Tensor, reset: Tensor | None
) -> Any:
    """Return particles ``(B, N, d)``, log weights and the log-likelihood, given the last."""
    particles, log_weights, total = state
    count = log_weights.shape[1]
    picks = torch.multinomial(log_weights.detach().exp(), count, replacement=True)
    parents = particles.gather(1, picks[..., None].expand_as(particles))
    memory, latent = parents.split(world.sizes, -1)
    given = torch.cat([latent, action[:, None].expand(-1, count, -1)], -1)
    memory = world.cell(given.flatten(0, 1), memory.flatten(0, 1)).view_as(memory)
    mean, scale = normal_parts(world.prior(memory))
    if reset is not None:
        fresh = reset[:, None, None]
        memory, mean, scale = (
            x.masked_fill(fresh, start) for x, start in ((memory, 0), (mean, 0), (scale, 1))
        )
    y = y[:, None].expand(-1, count, -1)
    q = Normal(*normal_parts(world.encoder(torch.cat([memory, y], -1))), validate_args=False)
    particles = torch.cat([memory, latent := q.rsample()], -1)
    sensor = Normal(*normal_parts(world.decoder(particles)), validate_args=False)
    ratio = Normal(mean, scale, validate_args=False).log_prob(latent) - q.log_prob(latent)
    log_weights = ratio.sum(-1) + sensor.log_prob(y).sum(-1)
    gain = log_weights.logsumexp(1, keepdim=True)
    return particles, log_weights - gain, total + gain[:, 0] - math.log(count)
