"""Track a disc in a film, with a convolutional network that is trained through the filter.

The network turns every frame into a position and a variance, in one batch. The filter takes the
first as its observation and the second as an input, and gradients flow back through both. The
dynamics are learned too. ``--method`` also offers networks without a filter.
"""

import argparse
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import torchflow

from .common import seeded, textbook
from .learning.discs import PIXEL, centres, film
from .learning.training import rmse, train, training_options

STEPS, BATCH, BATCHES = 20, 8, 16  # of a film, films in a batch, and batches in an epoch


class Seen(NamedTuple):
    """Each frame's position, the variance of that, and the features behind it."""

    position: Tensor
    variance: Tensor
    features: Tensor

    def everything(self) -> Tensor:
        """Return all three, scaled for a network."""
        return torch.cat([3 * self.position, self.variance.log() / 3, self.features], -1)


class Encoder(nn.Module):
    """A map of scores, whose soft maximum is the position."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(3, 16, 4, 2, 1),
            nn.ReLU(),
            nn.Conv2d(16, 16, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 9, 3, padding=1),
        )
        self.doubt = nn.Sequential(nn.Linear(11, 32), nn.Tanh(), nn.Linear(32, 2))

    def forward(self, frames: Tensor) -> Seen:
        maps = self.layers(frames.flatten(0, 1)).flatten(2).unflatten(0, frames.shape[:2])
        scores, cells = 4 * maps[:, :, 0], centres(16, frames.device).flatten(0, 1)
        chances = scores.softmax(-1)
        position = chances @ cells
        spread = (chances @ cells.square() - position.square() + 1e-3).log()
        found = (maps[:, :, 1:] @ chances[..., None])[..., 0]
        features = torch.cat([spread / 3, scores.logsumexp(-1, True) / 10, found], -1)
        return Seen(position, (spread + self.doubt(features)).exp(), features)


class Motion(nn.Module):
    """Position and velocity, with a learned force."""

    def __init__(self) -> None:
        super().__init__()
        self.force = nn.Parameter(torch.zeros(2, 4))

    def forward(self, x: Tensor) -> Tensor:
        velocity = x[2:] + self.force @ x / 4
        return torch.cat([x[:2] + velocity, velocity])


class Filtered(nn.Module):
    """A filter whose model is linear in the velocity, which it therefore need not draw."""

    def __init__(self, proposal: Any) -> None:
        super().__init__()
        model = torchflow.StateSpaceModel(
            initial_mean=torch.zeros(4),
            initial_cov=[0.4**2] * 2 + [0.1**2] * 2,
            transition=Motion(),
            transition_cov=torchflow.LearnableCovariance(0.03**2 * torch.eye(4)),
            observation=lambda x: x[:2],
            observation_cov=lambda u: u["variance"],
        )
        self.doubt = nn.Sequential(nn.Linear(15, 32), nn.Tanh(), nn.Linear(32, 1))
        self.filter = textbook(model, proposal, 64, ess_threshold=0.5, marginalise=(2, 3))

    def forward(self, seen: Seen, generator: torch.Generator) -> Any:
        variance = seen.variance * (3 * self.doubt(seen.everything())).exp()
        return self.filter(seen.position, {"variance": variance}, generator)


class Recurrent(nn.Module):
    """An LSTM. With 6 units it has as many parameters as the filter; with 28, nine times."""

    def __init__(self, units: int) -> None:
        super().__init__()
        self.memory, self.correction = nn.LSTM(15, units), nn.Linear(units, 4)

    def forward(self, seen: Seen, _: torch.Generator) -> Any:
        recalled, trust = self.correction(self.memory(seen.everything())[0]).chunk(2, -1)
        return SimpleNamespace(mean=torch.lerp(recalled, seen.position, (trust + 2).sigmoid()))


class Tracker(nn.Module):
    """The encoder, and whatever follows it."""

    def __init__(self, head: nn.Module | None) -> None:
        super().__init__()
        self.encoder, self.head = Encoder(), head

    def forward(self, frames: Tensor, generator: torch.Generator) -> tuple[Any, Seen]:
        seen = self.encoder(frames)
        result = self.head(seen, generator) if self.head else SimpleNamespace(mean=seen.position)
        return result, seen


METHODS = {
    "flow": lambda: Filtered(torchflow.FlowProposal()),
    "bootstrap": lambda: Filtered(torchflow.BootstrapProposal()),
    "encoder": lambda: None,
    "small-lstm": lambda: Recurrent(6),
    "lstm": lambda: Recurrent(28),
}


def loss_of(network: nn.Module, batch: Any, generator: torch.Generator) -> Any:
    """The track's error, and the encoder's own, which speeds the start.

    Each batch is newly drawn here. Recorded films would come in ``batch``.
    """
    frames, truth = film(STEPS, len(batch[0]), generator)
    result, seen = network(frames, generator)
    own = ((seen.position - truth).square() / seen.variance + seen.variance.log()).mean() / 2
    return result, truth, (result.mean[..., :2] - truth).square().sum(-1).mean().log() + own


def fit(arguments: argparse.Namespace) -> nn.Module:
    """Return a trained network."""
    torch.manual_seed(arguments.seed)
    network = Tracker(METHODS[arguments.method]())
    films = TensorDataset(torch.arange(arguments.films))
    train(network, films, loss_of, arguments, BATCH, rate=0.01)
    return network


@torch.no_grad()
def held_out_error(network: nn.Module, device: str, batches: int = 8) -> float:
    """Return the RMSE in pixels, on films from a seed that training never uses."""
    generator, squares = seeded(2**40, device), 0.0
    for frames, truth in [film(STEPS, 64, generator) for _ in range(batches)]:
        squares += rmse(network(frames, generator)[0].mean, truth) ** 2
    return (squares / batches) ** 0.5 / PIXEL


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Return the script's arguments."""
    parser = training_options(__doc__, "pixels", epochs=60)
    parser.add_argument("--method", choices=METHODS, default="flow")
    parser.add_argument("--films", type=int, default=BATCH * BATCHES, help="in an epoch")
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    arguments = parse(argv)
    print(f"RMSE on new films: {held_out_error(fit(arguments), arguments.device):.3f} pixels")


if __name__ == "__main__":
    main()
