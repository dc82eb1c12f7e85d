"""Bach's chorales, with a deep Markov model and a variational RNN, and their proposals."""

import json
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Normal
from torch.nn.functional import softplus

import torchflow

KEYS, _LOWEST = 88, 21  # a piano, from this MIDI note up


def read_chorales(path: Path) -> dict[str, list[Tensor]]:
    """Return the pieces of "train", "valid" and "test", each of shape ``(steps, 88)``."""

    def keys(piece: list[list[int]]) -> Tensor:
        roll = torch.zeros(len(piece), KEYS)
        for row, notes in zip(roll, piece, strict=True):
            row[[int(note) - _LOWEST for note in notes]] = 1
        return roll

    return {part: [*map(keys, pieces)] for part, pieces in json.loads(path.read_text()).items()}


def invented_chorales() -> dict[str, list[Tensor]]:
    """Return a few pieces of four random keys a step, for runs that have no recording."""
    generator = torch.Generator().manual_seed(0)
    notes = torch.randint(20, 60, (3, 8, 26, 4), generator=generator)
    rolls = torch.zeros(3, 8, 26, KEYS).scatter(3, notes, 1)
    return {
        part: list(pieces) for part, pieces in zip(("train", "valid", "test"), rolls, strict=True)
    }


def layers(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Return a network with one hidden layer."""
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


class Dynamics(nn.Module):
    """A Gaussian whose mean and scale are a network of the state before."""

    def __init__(self, states: int, width: int) -> None:
        super().__init__()
        self.network = layers(states, width, 2 * states)

    def parameters_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the scale, for states along the last axis."""
        mean, raw = self.network(x).chunk(2, -1)
        return mean, softplus(raw) + 1e-3

    def forward(self, x: Tensor) -> Distribution:
        return Normal(*self.parameters_at(x))


class Keys(nn.Module):
    """Independent keys, whose logits are a network of the state."""

    def __init__(self, states: int, width: int) -> None:
        super().__init__()
        self.network = layers(states, width, KEYS)
        nn.init.constant_(self.network[2].bias, -3.0)  # type: ignore[arg-type]  # few keys sound

    def forward(self, x: Tensor) -> Distribution:
        return Bernoulli(logits=self.network(x))


class Correction(nn.Module):
    """A proposal that shifts and scales the prior, by a network of its mean and of the keys."""

    def __init__(self, states: int, width: int) -> None:
        super().__init__()
        self.of_mean, self.of_keys = nn.Linear(states, width), nn.Linear(KEYS, width, bias=False)
        self.head = nn.Linear(width, 2 * states)

    def parameters_at(self, mean: Tensor, scale: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the proposal's mean and scale, given the prior's."""
        shift, raw = self.head((self.of_mean(mean) + self.of_keys(y)).relu()).chunk(2, -1)
        return mean + shift, scale * raw.sigmoid() * 1.5

    def forward(self, prior: Normal, y: Tensor) -> Distribution:
        return Normal(*self.parameters_at(prior.loc, prior.scale, y))


def deep_markov_model(states: int = 16, width: int = 64) -> torchflow.StateSpaceModel:
    """Return the model of Krishnan, Shalit and Sontag (2017), with plain networks."""
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(states),
        initial_cov=1.0,
        transition=Dynamics(states, width),
        observation=Keys(states, width),
    )


class VariationalRNN(nn.Module):
    """The dynamics of Chung et al. (2015). The state is a GRU's memory, and then a latent vector.

    The memory takes in the last latent vector and, as the input ``u``, the last keys. It has no
    noise of its own, so the model is written with ``transition_noise``.
    """

    def __init__(self, states: int, width: int) -> None:
        super().__init__()
        self.sizes, self.cell = [width, states], nn.GRUCell(states + KEYS, width)
        self.latent = nn.Linear(width, 2 * states)

    def memory(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the memory that follows a state."""
        memory, latent = x.split(self.sizes)
        return self.cell(torch.cat([latent, u]), memory)

    def forward(self, x: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        mean, raw = self.latent(memory := self.memory(x, u)).chunk(2)
        return torch.cat([memory, mean + (softplus(raw) + 1e-3) * noise])


class NoiseProposal(nn.Module):
    """A proposal for a variational RNN's noise, from its new memory and the keys."""

    def __init__(self, dynamics: VariationalRNN) -> None:
        super().__init__()
        (width, states), self.dynamics = dynamics.sizes, dynamics
        self.of_memory = nn.Linear(width, 2 * width)
        self.of_keys = nn.Linear(KEYS, 2 * width, bias=False)
        self.head = nn.Linear(2 * width, 2 * states)

    def forward(self, prior: Normal, y: Tensor, parent: Tensor, u: Tensor) -> Distribution:
        hidden = self.of_memory(self.dynamics.memory(parent, u)) + self.of_keys(y)
        shift, raw = self.head(hidden.relu()).chunk(2)
        return Normal(shift, raw.sigmoid() * 1.5)


def variational_rnn(states: int, width: int) -> torchflow.StateSpaceModel:
    """Return the model. It starts at zero, so its data begin with a row that observes nothing."""
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(width + states),
        initial_cov=0.0,
        transition=VariationalRNN(states, width),
        transition_noise=states,
        observation=Keys(width + states, 2 * width),
    )
