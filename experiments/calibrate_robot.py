"""Learn the robot's range biases and noise from the first half of its recording, without truth."""

from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import TensorDataset

import torchflow

from . import labyrinth
from .common import textbook
from .learning.training import read_columns, rmse, train, training_options


def loss_of(pf: nn.Module, batch: Any, generator: torch.Generator) -> Any:
    """Filter the first half, from the known start. The truth is only logged."""
    y, inputs, truth = (part[0] for part in batch)
    result = pf(y, inputs, generator)
    return result, truth, -result.log_likelihood / len(y)


def main(argv: list[str] | None = None) -> tuple[float, float]:
    parser = training_options(__doc__, "robot", epochs=15)
    parser.add_argument("data", type=Path, help="labyrinth.csv")
    arguments = parser.parse_args(argv)
    y = read_columns(arguments.data, "range_1", "range_2", "range_3", "range_4")
    inputs = read_columns(arguments.data, "wheel_a", "wheel_b", "time")
    inputs[:, 2] = inputs[:, 2].diff(prepend=inputs[:1, 2])
    truth, half = read_columns(arguments.data, "true_x", "true_y"), len(y) // 2
    model = labyrinth.model(
        bias=0.0,
        transition_cov=torchflow.LearnableCovariance(labyrinth.MOTION_VARIANCES),
        observation_cov=torchflow.LearnableCovariance([0.2**2] * 4),
    )
    model.observation.bias.requires_grad_()
    pf = textbook(model, torchflow.ExtendedProposal(), 300, ess_threshold=0.5, truncate=50)

    @torch.no_grad()
    def test() -> float:
        pf.to(arguments.device)
        pf.compile("eager" if arguments.no_compile else None)
        generator = torch.Generator(arguments.device).manual_seed(arguments.seed)
        return rmse(pf(y, inputs, generator).mean[half:], truth[half:])

    before = test()
    first_half = TensorDataset(y[None, :half], inputs[None, :half], truth[None, :half])
    train(pf, first_half, loss_of, arguments, batch_size=1, rate=0.05)
    after = test()
    print("Biases:", model.observation.bias.detach().cpu().numpy().round(3))
    print("Range sd:", model.observation_cov().detach().sqrt().cpu().numpy().round(3))
    print("Motion sd:", model.transition_cov().detach().sqrt().cpu().numpy().round(4))
    print(f"Position RMSE on the second half: {before:.4f} m before, {after:.4f} m after")
    return before, after


if __name__ == "__main__":
    main()
