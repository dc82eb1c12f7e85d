"""A recurrent world model, as a filter's model and as a step written by hand."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn.functional import softplus

import torchflow


def _network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, outputs))


def _normal(numbers: Tensor) -> tuple[Tensor, Tensor]:
    mean, raw = numbers.chunk(2, -1)
    return mean, softplus(raw) + 1e-3


class WorldModel(nn.Module):
    """The state is a GRU's memory, and then Gaussian latents that the memory predicts."""

    def __init__(self, seen: int, actions: int, memory: int = 32, latent: int = 8) -> None:
        super().__init__()
        self.sizes = memory, latent
        self.cell, self.prior = nn.GRUCell(latent + actions, memory), _network(memory, 2 * latent)
        self.encoder = _network(memory + seen, 2 * latent)
        self.decoder = _network(memory + latent, 2 * seen)

    def transition(self, x: Tensor, action: Tensor) -> Normal:
        memory, latent = x.split(self.sizes)
        memory = self.cell(torch.cat([latent, action]), memory)
        return self._beside(memory, self.prior(memory))

    def observation(self, x: Tensor) -> Normal:
        return Normal(*_normal(self.decoder(x)))

    def propose(self, prior: Normal, y: Tensor) -> Normal:
        memory = prior.mean[: self.sizes[0]]
        return self._beside(memory, self.encoder(torch.cat([memory, y])))

    def _beside(self, memory: Tensor, numbers: Tensor) -> Normal:
        """A scale of zero makes the memory deterministic."""
        mean, scale = _normal(numbers)
        return Normal(torch.cat([memory, mean]), torch.cat([torch.zeros_like(memory), scale]))

    def filter(self, count: int, learned: bool = True, **options: Any) -> torchflow.ParticleFilter:
        """Return a particle filter of this model, which starts with an empty memory."""
        model = torchflow.StateSpaceModel(
            initial_mean=torch.zeros(sum(self.sizes)),
            initial_cov=[0.0] * self.sizes[0] + [1.0] * self.sizes[1],
            transition=self.transition,
            observation=self.observation,
        )
        proposal = torchflow.LearnedProposal(self.propose) if learned else None
        return torchflow.ParticleFilter(model, proposal, count, **options)

    def step_by_hand(self, y: Tensor, action: Tensor, state: Any, reset: Tensor | None) -> Any:
        """Return particles ``(B, N, d)``, log weights and the log-likelihood, given the last."""
        particles, log_weights, total = state
        count = log_weights.shape[1]
        picks = torch.multinomial(log_weights.detach().exp(), count, replacement=True)
        parents = particles.gather(1, picks[..., None].expand_as(particles))
        memory, latent = parents.split(self.sizes, -1)
        given = torch.cat([latent, action[:, None].expand(-1, count, -1)], -1)
        memory = self.cell(given.flatten(0, 1), memory.flatten(0, 1)).view_as(memory)
        mean, scale = _normal(self.prior(memory))
        if reset is not None:
            fresh = reset[:, None, None]
            memory, mean, scale = (
                x.masked_fill(fresh, start) for x, start in ((memory, 0), (mean, 0), (scale, 1))
            )
        y = y[:, None].expand(-1, count, -1)
        q = Normal(*_normal(self.encoder(torch.cat([memory, y], -1))), validate_args=False)
        particles = torch.cat([memory, latent := q.rsample()], -1)
        sensor = Normal(*_normal(self.decoder(particles)), validate_args=False)
        ratio = Normal(mean, scale, validate_args=False).log_prob(latent) - q.log_prob(latent)
        log_weights = ratio.sum(-1) + sensor.log_prob(y).sum(-1)
        gain = log_weights.logsumexp(1, keepdim=True)
        return particles, log_weights - gain, total + gain[:, 0] - math.log(count)
