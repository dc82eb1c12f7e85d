"""Learn an unknown terrain as a neural network, from flights of unequal length and no truth.

An aircraft has noisy odometry, a rough position fix, and precise sensors of the ground's height
and magnetism. On several processes:

    torchrun --standalone --nproc-per-node 2 -m experiments.learn_terrain
"""

import math
import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import torchflow

from .common import seeded, textbook
from .learning.training import rmse, train, training_options

FIX_NOISE, GROUND_NOISE = 0.3, 0.05


class Hills(nn.Module):
    """The true height and magnetism."""

    def forward(self, x: Tensor) -> Tensor:
        height = (1.5 * x[0]).sin() + 0.5 * (x[0] - x[1]).cos()
        return torch.stack([height, (1.2 * x[1]).sin() * (0.7 * x[0]).cos()])


class Sensors(nn.Module):
    """The position, and the terrain there."""

    def __init__(self, terrain: nn.Module) -> None:
        super().__init__()
        self.terrain = terrain

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([x, self.terrain(x)])


class Noise(nn.Module):
    """The sensors' variances. The ground's are learned, and fall as the terrain improves."""

    def __init__(self) -> None:
        super().__init__()
        self.ground = torchflow.LearnableCovariance([0.5**2] * 2)

    def forward(self, u: Tensor) -> Tensor:
        return torch.cat([torch.full_like(u, FIX_NOISE**2), self.ground()])


def aircraft(terrain: nn.Module, noise: Any) -> torchflow.StateSpaceModel:
    """Return the model. The inputs are the commanded displacements."""
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(2),
        initial_cov=0.7**2,
        transition=lambda x, u: 0.9 * x + u,
        transition_cov=0.1**2,
        observation=Sensors(terrain),
        observation_cov=noise,
    )


def flights(world: torchflow.StateSpaceModel, count: int, seed: int) -> Any:
    """Return a list of (observations, inputs, states), each of 10 to 30 steps."""
    generator = seeded(seed)
    inputs = 0.3 * torch.randn(30, count, 2, generator=generator)
    x, y = world.simulate(30, count, inputs, generator)
    lengths = torch.randint(10, 31, (count,), generator=generator).tolist()
    return [(y[:n, i], inputs[:n, i], x[:n, i]) for i, n in enumerate(lengths)]


def pad(batch: list[tuple[Tensor, ...]]) -> list[Tensor]:
    """Stack flights, time first. NaN marks observations as missing; inputs must stay finite."""
    parts = zip(zip(*batch, strict=True), (math.nan, 0.0, math.nan), strict=True)
    return [pad_sequence(list(part), padding_value=value) for part, value in parts]


def loss_of(pf: nn.Module, batch: Any, generator: torch.Generator) -> Any:
    """The loss is the negative log-likelihood. The truth is only logged."""
    y, inputs, truth = batch
    result = pf(y, inputs, generator)
    return result, truth, -result.log_likelihood.mean() / len(y)


def main(argv: list[str] | None = None) -> None:
    parser = training_options(__doc__, "terrain", epochs=16)
    parser.add_argument("--flights", type=int, default=512)
    arguments = parser.parse_args(argv)
    world = aircraft(Hills(), [FIX_NOISE**2] * 2 + [GROUND_NOISE**2] * 2)
    torch.manual_seed(arguments.seed)
    model = aircraft(nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 2)), Noise())
    pf = textbook(model, torchflow.UnbiasedFlowProposal(2), 32)
    train(pf, flights(world, arguments.flights, 1), loss_of, arguments, 16, 0.04, pad)
    if os.environ.get("RANK", "0") != "0":
        return
    y, inputs, truth = pad(flights(world, arguments.flights // 2, 2))
    blind = y.index_fill(2, torch.tensor([2, 3]), math.nan)
    for name, candidate, data in (
        ("true terrain", world, y),
        ("learned terrain", model, y),
        ("no terrain", world, blind),
    ):
        test = textbook(candidate, torchflow.UnbiasedFlowProposal(4), 200).to(arguments.device)
        with torch.no_grad():
            mean = test(data, inputs, seeded(3, arguments.device)).mean
        print(f"RMSE on new flights, {name}: {rmse(mean, truth):.4f}")


if __name__ == "__main__":
    main()
