"""A recurrent world model, whose memory rides in the particles."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn.functional import softplus

import torchflow


def network(inputs: int, outputs: int) -> nn.Module:
    """Return a network of one hidden layer."""
    return nn.Sequential(nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, outputs))


def normal_parts(numbers: Tensor) -> tuple[Tensor, Tensor]:
    """Return a network's outputs as means and positive scales."""
    mean, raw = numbers.chunk(2, -1)
    return mean, softplus(raw) + 1e-3


class WorldModel(nn.Module):
    """The state is a GRU's memory, and then Gaussian latents that the memory predicts."""

    def __init__(self, seen: int, actions: int, memory: int = 32, latent: int = 8) -> None:
        super().__init__()
        self.sizes = memory, latent
        self.cell, self.prior = nn.GRUCell(latent + actions, memory), network(memory, 2 * latent)
        self.encoder = network(memory + seen, 2 * latent)
        self.decoder = network(memory + latent, 2 * seen)

    def transition(self, x: Tensor, action: Tensor) -> Normal:
        memory, latent = x.split(self.sizes)
        memory = self.cell(torch.cat([latent, action]), memory)
        return self._beside(memory, self.prior(memory))

    def observation(self, x: Tensor) -> Normal:
        return Normal(*normal_parts(self.decoder(x)))

    def propose(self, prior: Normal, y: Tensor) -> Normal:
        memory = prior.mean[: self.sizes[0]]
        return self._beside(memory, self.encoder(torch.cat([memory, y])))

    def _beside(self, memory: Tensor, numbers: Tensor) -> Normal:
        """A scale of zero makes the memory deterministic."""
        mean, scale = normal_parts(numbers)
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
