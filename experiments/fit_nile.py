"""Fit the two variances of the Nile's local-level model by gradient ascent on the likelihood."""

from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import TensorDataset

import torchflow

from .common import textbook
from .exact.kalman import Linear
from .learning.training import read_columns, train, training_options


def loss_of(pf: nn.Module, batch: Any, generator: torch.Generator) -> Any:
    """There is no true level, so the RMSE that is logged is from the observations."""
    y = batch[0].transpose(0, 1)
    result = pf(y, generator=generator)
    return result, y, -result.log_likelihood.mean()


def main(argv: list[str] | None = None) -> float:
    parser = training_options(__doc__, "nile", epochs=60)
    parser.add_argument("data", type=Path, help="a CSV file with the column `volume`")
    arguments = parser.parse_args(argv)
    y = read_columns(arguments.data, "volume")
    model = torchflow.StateSpaceModel(
        initial_mean=[0.0],
        initial_cov=1e7,
        transition=nn.Identity(),
        transition_cov=torchflow.LearnableCovariance(100_000.0),
        observation=nn.Identity(),
        observation_cov=torchflow.LearnableCovariance(100.0),
    ).double()
    pf = textbook(model, num_particles=1000, ess_threshold=0.5)
    copies = TensorDataset(y.expand(4, -1, -1))  # independent runs, whose gradients are averaged
    train(pf, copies, loss_of, arguments, batch_size=4, rate=0.3)
    q, r = model.transition_cov().item(), model.observation_cov().item()
    exact = float(Linear.scalar(P=1e7, Q=q, R=r).filter(y).log_likelihood)
    print(f"Level variance {q:.0f}, observation variance {r:.0f}, exact log-likelihood {exact:.3f}")
    return exact


if __name__ == "__main__":
    main()
