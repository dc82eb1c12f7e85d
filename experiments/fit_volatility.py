"""Fit a stochastic volatility model to daily returns, by one call of ``fit``."""

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.utils.tensorboard import SummaryWriter

import torchflow

from .common import seeded
from .exact.grid import Exact, grid_filter
from .learning.training import read_columns


class Volatility(torchflow.StateSpaceModel):
    """The log variance of a return is an autoregression, which starts from its stationary law."""

    def __init__(self, persistence: float, spread: float, level: float) -> None:
        super().__init__()
        self.pull = nn.Parameter(torch.tensor(persistence).atanh())
        self.log_spread = nn.Parameter(torch.tensor(spread).log())
        self.level = nn.Parameter(torch.tensor(level))

    def initial(self) -> Normal:
        return Normal(self.level, self.log_spread.exp() * self.pull.cosh())

    def transition(self, x: Tensor) -> Normal:
        return Normal(self.level + self.pull.tanh() * (x - self.level), self.log_spread.exp())

    def observation(self, x: Tensor) -> Normal:
        return Normal(0, (x / 2).exp())


def exact(model: Any, y: Tensor, gradients: bool = False) -> Exact:
    """Return the grid's answer for a model with one state, such as this."""
    grid = torch.linspace(-14, 8, 551, dtype=y.dtype, device=y.device)
    with torch.set_grad_enabled(gradients):
        return grid_filter(grid, model.initial(), model.transition, model.observation, y[:, 0])


def main(argv: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results", "volatility"))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("data", type=Path, help="a CSV file with the column `return`")
    arguments = parser.parse_args(argv)
    y, model = read_columns(arguments.data, "return"), Volatility(0.5, 1.0, 1.0).double()
    print(f"Exact log-likelihood at the start: {exact(model, y).log_likelihood:.3f}")
    pf, generator = (
        torchflow.ParticleFilter(model).to(arguments.device),
        seeded(arguments.seed, arguments.device),
    )
    with SummaryWriter(arguments.out) as writer:
        print(torchflow.fit(pf, y, generator=generator, writer=writer))
    reached = float(exact(model.cpu(), y).log_likelihood)
    print(
        f"Persistence {model.pull.tanh():.4f}, spread {model.log_spread.exp():.4f}, "
        f"level {model.level.item():.3f}, exact log-likelihood {reached:.3f}"
    )
    return reached


if __name__ == "__main__":
    main()
