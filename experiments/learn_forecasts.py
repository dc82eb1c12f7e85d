"""Forecast the hourly series of the M4 competition, with a state-space model for each series.

The log of a series is a sum of drifting parts: a level, two that fade, and the waves of the day and
of the week. A network looks at the series' spectrum, and says how large each part is, how fast it
drifts and how fast it fades. It is trained through the Kalman filter on the forecasts' own score.
"""

import argparse
import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import torchflow

from .learning.m4 import HORIZON, LEVELS, invented_series, quantile_loss, read_series
from .learning.training import train, training_options

WEEK, SEEN = 168, 336  # hours, and those that the network sees
ORIGINS, BATCH = 3, 24  # forecasts from each window in training, and windows in a batch
FADING = 0.0, 3.0, 9.0  # at first, the logits of what an hour leaves of the three plain parts


class Forecaster(nn.Module):
    """A network that gives a Gaussian filter its inputs.

    Args:
        weekly: The most cycles that a wave makes in a week, unless it is one of the day's.
    """

    cycles: Tensor

    def __init__(self, weekly: int = 24, width: int = 64) -> None:
        super().__init__()
        cycles = [k for k in range(1, 78) if k <= weekly or k % 7 == 0]
        self.register_buffer("cycles", torch.tensor(cycles), persistent=False)
        parts = len(FADING) + len(cycles)
        self.identity = nn.Parameter(0.1 * torch.randn(parts, width))
        self.whole, self.own = nn.Linear(10, width), nn.Linear(3, width)
        self.head = nn.Sequential(
            nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 4)
        )
        nn.init.zeros_(self.head[-1].weight)  # type: ignore[arg-type]
        model = torchflow.StateSpaceModel(
            initial_mean=torch.zeros(parts + len(cycles)),
            initial_cov=1.0,
            transition=lambda x, u: u["kept"] * x,
            transition_cov=lambda x, u: u["drift"],
            observation=lambda x, u: (u["size"] * u["waves"]) @ x,
            observation_cov=lambda u: u["noise"],
        )
        self.filter = torchflow.GaussianFilter(model)

    def forward(self, logs: Tensor, origins: int = 1, first: int | None = None) -> Any:
        """Return the last filter's result, and quantiles ``(origins, 48, B, 9)`` of the series.

        Args:
            logs: The series' logs, shape ``(T, B)``.
            origins: How many forecasts to make, 48 hours apart.
            first: How many hours come before the first; all of them by default.
        """
        first = first or len(logs)
        seen = logs[first - SEEN : first]
        centre, scale = seen.mean(0), seen.std(0) + 1e-3
        y, inputs = (
            ((logs - centre) / scale)[..., None],
            self.inputs((seen - centre) / scale, scale),
        )
        waves, quantiles = self.waves(first + origins * HORIZON)[:, None], []
        result = self.filter(y[:first], inputs | {"waves": waves[:first]})
        for now in range(first, first + origins * HORIZON, HORIZON):
            later = inputs | {"waves": waves[now : now + HORIZON]}
            ahead = self.filter.forecast(result.state, HORIZON, later, num_samples=1)
            spread = ahead.observation_cov[..., 0].sqrt() * torch.special.ndtri(LEVELS.to(y))
            quantiles.append(
                (centre[:, None] + scale[:, None] * (ahead.observation_mean + spread)).exp()
            )
            if len(quantiles) < origins:
                result = self.filter(y[now : now + HORIZON], later, state=result.state)
        return result, torch.stack(quantiles)

    def waves(self, hours: int) -> Tensor:
        """Return what each state adds to the series at each hour, for a size of 1."""
        turns = torch.arange(hours, device=self.cycles.device)[:, None] * self.cycles % WEEK
        angles = math.tau * turns / WEEK
        return torch.cat([angles.new_ones(hours, len(FADING)), angles.cos(), angles.sin()], 1)

    def inputs(self, seen: Tensor, scale: Tensor) -> dict[str, Tensor]:
        """Return each series' own model, given its last two weeks in standard units."""
        power = (torch.fft.rfft(seen.mT).abs().square() * 2 / SEEN**2 + 1e-7).log()
        bins = torch.cat([self.cycles.new_tensor([60, 8, 2]), 2 * self.cycles])
        own = torch.stack(
            [power[:, bins + k] for k in (0, -1, 1)], 2
        )  # a wave, and what is beside it
        changes = [seen[lag:] - seen[:-lag] for lag in (1, 24, WEEK)]
        changes += [x.diff(dim=0) for x in changes] + [x[-HORIZON:] for x in changes]
        rough = torch.stack([x.abs().mean(0) + 1e-3 for x in changes] + [scale], 1).log()
        hidden = self.identity + self.own(own / 4 + 2) + self.whole(rough / 2 + 1)[:, None]
        size, drift, kept, noise = self.head(hidden).unbind(2)
        fading = torch.cat([seen.new_tensor(FADING), seen.new_full(self.cycles.shape, 7.0)])
        kept = (fading + 3 * kept).sigmoid()
        parts = {"size": (own.logsumexp(2) / 2 + size).exp(), "kept": kept}
        parts["drift"] = (1 - kept.square() + 1e-4) * (3 * drift).exp()
        inputs = {k: torch.cat([v, v[:, len(FADING) :]], 1)[None] for k, v in parts.items()}
        return inputs | {
            "noise": 2e-4 + (2 * rough[None, :, 3:4] + 3 * noise[None, :, :1] - 2).exp()
        }


@torch.no_grad()
def score(network: Forecaster, past: Tensor, future: Tensor) -> float:
    """Return the competition's mean quantile loss, for the 48 hours that follow the past."""
    quantiles = torch.cat([network(part.log())[1][0] for part in past.split(64, 1)], 1)
    return float(quantile_loss(quantiles, future).sum() / future.sum())


def fit(arguments: argparse.Namespace, series: Tensor) -> Forecaster:
    """Train on all but the last 48 hours of some series ``(T, B)``, which are for validation."""
    torch.manual_seed(arguments.seed)
    network, past, sizes = Forecaster(arguments.weekly), series[:-HORIZON], series.mean(0)
    hours = torch.arange(SEEN + ORIGINS * HORIZON, device=past.device)

    # Large series make most of the score, so they are shown more often. But they are few and alike:
    # with their full weight, the network would learn their weather by heart.
    repeats = (sizes / sizes.median()).pow(arguments.emphasis).ceil()
    numbers = torch.arange(len(sizes)).repeat_interleave(repeats.long().cpu())

    def loss_of(module: nn.Module, batch: Any, generator: torch.Generator) -> Any:
        chosen, latest = batch[0].to(past.device), len(past) - len(hours)
        starts = torch.randint(latest + 1, chosen.shape, generator=generator, device=past.device)
        windows = past[hours[:, None] + starts, chosen]
        result, quantiles = module(windows.log(), ORIGINS, SEEN)
        losses = quantile_loss(quantiles.flatten(0, 1), windows[SEEN:]) / windows.std(0)
        fitted = result.log_likelihood.mean() / len(hours)
        return result, None, 5 * losses.mean() - arguments.likelihood * fitted

    def validate() -> dict[str, float]:
        return {"score": score(network, past, series[-HORIZON:])}

    train(
        network,
        TensorDataset(numbers),
        loss_of,
        arguments,
        BATCH,
        arguments.rate,
        betas=(0.9, 0.99),
        validate=validate,
    )
    return network


def main(argv: list[str] | None = None) -> None:
    parser = training_options(__doc__, "forecasts", epochs=20)
    parser.add_argument(
        "data", type=Path, nargs="?", help="has train.csv and test.csv; else invented series"
    )
    parser.add_argument("--rate", type=float, default=5e-3)
    parser.add_argument("--weekly", type=int, default=24, help="waves of the week")
    parser.add_argument("--emphasis", type=float, default=0.25, help="on large series, as a power")
    parser.add_argument("--likelihood", type=float, default=1.0, help="its weight in the loss")
    parser.add_argument(
        "--test", action="store_true", help="score test.csv too, once settings are chosen"
    )
    arguments = parser.parse_args(argv)
    found = read_series(arguments.data) if arguments.data else invented_series()
    (series, future), began = [part.to(arguments.device) for part in found], time.perf_counter()
    network = fit(arguments, series)
    print(f"Trained in {(time.perf_counter() - began) / 60:.1f} minutes")
    print(f"Validation score: {score(network, series[:-HORIZON], series[-HORIZON:]):.4f}")
    if arguments.test:
        print(f"Test score: {score(network, series, future):.4f}")


if __name__ == "__main__":
    main()
