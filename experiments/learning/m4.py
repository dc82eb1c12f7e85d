"""The hourly series of the M4 competition (Makridakis et al., 2020), and their score."""

import csv
import math
from pathlib import Path

import torch
from torch import Tensor

from ..common import seeded

HORIZON, SHORTEST = 48, 700  # hours
LEVELS = torch.arange(1, 10) / 10


def read_series(folder: Path) -> tuple[Tensor, Tensor]:
    """Return the last 700 hours of each series in ``train.csv``, and the 48 in ``test.csv``."""

    def read(name: str, hours: int) -> Tensor:
        _, *rows = csv.reader((folder / name).read_text(encoding="utf-8").splitlines())
        return torch.tensor([[float(cell) for cell in row[1:] if cell][-hours:] for row in rows]).mT

    return read("train.csv", SHORTEST), read("test.csv", HORIZON)


def invented_series(count: int = 4) -> tuple[Tensor, Tensor]:
    """Return the same for series with a daily wave and noise."""
    noise = torch.randn(SHORTEST + HORIZON, count, generator=seeded(0))
    day = (math.tau * torch.arange(len(noise))[:, None] / 24 + noise[0]).sin()
    series = (3 + noise[1] + 0.3 * day + 0.05 * noise).exp()
    return series[:SHORTEST], series[SHORTEST:]


def quantile_loss(quantiles: Tensor, y: Tensor) -> Tensor:
    """Return twice the pinball loss at each y, as a mean over its quantiles ``(..., 9)``."""
    misses, levels = y[..., None] - quantiles, LEVELS.to(y)
    return 2 * torch.maximum(levels * misses, (levels - 1) * misses).mean(-1)
