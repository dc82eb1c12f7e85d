"""Inertial recordings with their true attitude, and copies of them that are disturbed."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchflow
from torchflow import spaces

from ..common import seeded

ROTATION = spaces.Rotation()
AT_REST = 100  # rows at the start of each recording


@dataclass(frozen=True)
class Recording:
    """Rates ``(T, 3)``, the other six readings, true quaternions, and the rows to score."""

    name: str
    interval: float
    rates: Tensor
    readings: Tensor
    truth: Tensor
    scored: Tensor

    @classmethod
    def read(cls, path: Path) -> "Recording":
        """Read the columns time, gyro_*, acc_*, mag_*, true_* and moving."""
        table = np.genfromtxt(path, delimiter=",", names=True)

        def columns(*names: str, axes: str = "xyz") -> Tensor:
            return torch.tensor(np.stack([table[f"{n}_{a}"] for n in names for a in axes], 1))

        truth, interval = columns("true", axes="xyzw"), float(np.median(np.diff(table["time"])))
        scored = torch.tensor(table["moving"] > 0) & truth.isfinite().all(1)
        return cls(path.stem, interval, columns("gyro"), columns("acc", "mag"), truth, scored)

    @classmethod
    def simulated(cls, seed: int, rows: int = 12) -> "Recording":
        """Return a short stand-in, for a quick run."""
        rates = torch.randn(rows, 3, dtype=torch.float64, generator=seeded(seed)) / 10
        model = torchflow.models.attitude([0, 0, 9.8, 0, 15, -42], interval=0.035)
        model.observation_cov = 0.1**2
        states, readings = model.simulate(rows, None, rates, seeded(seed))
        return cls(f"simulated {seed}", 0.035, rates, readings, states[:, :4], rates[:, 0] < 9)

    def model(self) -> torchflow.StateSpaceModel:
        """Return the attitude model, started by the first rows."""
        return torchflow.models.attitude(self.readings[:AT_REST], interval=self.interval)

    def errors(self, attitudes: Tensor) -> Tensor:
        """Return the rotation vectors from estimates ``(T, 4 or more)`` to the scored truths."""
        return ROTATION.difference(self.truth[self.scored], attitudes[self.scored, :4])

    def score(self, attitudes: Tensor) -> float:
        """Return the root mean square of the angle to the truth, in degrees."""
        return math.degrees(self.errors(attitudes.detach().cpu()).square().sum(1).mean().sqrt())

    def shaken(self) -> "Recording":
        """Return a copy in which the moving sensor is also carried to and fro, at about 2 m/s²."""
        draws = torch.rand(2, 8, 3, dtype=torch.float64, generator=seeded(0))
        phases = math.tau * (self._seconds()[:, None, None] * (0.2 + draws[0]) + draws[1])
        return self._with("shaken", phases.sin().sum(1), 0)

    def near_a_magnet(self) -> "Recording":
        """Return a copy in which, for a quarter of each 40 s, 15 µT are added to the field."""
        turns = self._seconds() / 40
        draws = torch.randn(int(turns[-1]) + 1, 3, dtype=torch.float64, generator=seeded(0))
        fields = 15 * torch.nn.functional.normalize(draws)[turns.long()]
        return self._with("near a magnet", fields * (turns % 1 > 0.75)[:, None], 3)

    def _seconds(self) -> Tensor:
        return self.interval * torch.arange(len(self.rates), dtype=torch.float64)

    def _with(self, what: str, vectors: Tensor, column: int) -> "Recording":
        """Add vectors of the world's frame to three readings, in the scored rows."""
        readings, rows = self.readings.clone(), self.scored
        added = ROTATION.act(ROTATION.invert(self.truth[rows]), vectors[rows])
        readings[rows, column : column + 3] += added
        return replace(self, name=f"{self.name}, {what}", readings=readings)


def recordings_in(paths: list[Path], quick: bool) -> list[Recording]:
    """Return the recordings that a command names, or stand-ins for a quick run that names none."""
    if not paths and not quick:
        raise SystemExit("Name the recordings' CSV files. docs/experiments.md has their columns.")
    return list(map(Recording.read, paths)) or [Recording.simulated(seed) for seed in (0, 1)]
