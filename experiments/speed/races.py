"""Error against time on each model, and the tables that come of it."""

import itertools
import statistics
from typing import Any

import torch
from torch import Tensor
from tqdm import trange

from ..common import Experiment, error, mean_and_error
from ..paper_tables import scenario
from .entrants import GAUSSIAN, Entrant, Field

SETTINGS = "open", "rugged", "arm", "map"
MANY, FEW = 100, 20  # data sets: for the Gaussian filters and those beside them, and for the rest
BESIDE = [Entrant("unbiased 8, look-ahead", size) for size in (10, 100, 1000)]
RIVALS = [Entrant(name, 1) for name in GAUSSIAN[:3]] + [Entrant("posterior", n) for n in (3, 10)]
SIZES = {
    "smcx": (200, 2000, 20_000),
    "particles": (2000,),
    "pydpf": (2000,),
    "bootstrap": (200, 2000, 20_000),
    "Gaussian, extended": (1,),
    "Gaussian, unscented": (1,),
    "Gaussian": (1, 10, 100, 1000),
    "ensemble": (40,),
    "flow": (10, 30, 100),
    "unbiased 2": (10, 30, 100),
    "unbiased 2, look-ahead": (10, 30, 100),
}
OTHERS = [Entrant(name, size) for name, sizes in SIZES.items() for size in sizes]
LONGEST = dict.fromkeys(("rugged", "arm"), [Entrant("smcx", 200_000)])  # a quarter of an hour each


def _errors(field: Field, entrant: Entrant, x: Tensor, sets: int) -> list[float]:
    indices = trange(min(sets, x.shape[1]), desc=str(entrant), leave=False)
    return [float(error(field.run(entrant, index)[0], x[:, index])) for index in indices]


def _seconds(field: Field, entrants: list[Entrant]) -> list[float]:
    """Return median times. Filters take turns, so drift hits all alike; the first turn compiles."""
    times: list[list[float]] = [[] for _ in entrants]
    for index in range(min(8, field.y.shape[1])):
        for entrant, own in zip(entrants, times, strict=True):
            own += [field.run(entrant, index)[1]] if sum(own[1:]) < 3 else []
    return [statistics.median(own[1:]) for own in times]


class Race:
    """One model's errors, for each filter and data set, and each filter's seconds."""

    def __init__(self, experiment: Experiment, arguments: Any, setting: str) -> None:
        model, x, y = scenario(setting, 0, *((2, 2) if experiment.quick else (100, MANY)))
        others = OTHERS + LONGEST.get(setting, [])
        sets = dict.fromkeys(RIVALS + BESIDE, MANY) | dict.fromkeys(others, FEW)
        sets = {Entrant("bootstrap", 10): 2, BESIDE[0]: 2} if experiment.quick else sets
        with Field(experiment, arguments, model, y) as field:
            self.errors = {
                entrant: experiment.measure(f"{setting}/{entrant}", _errors, field, entrant, x, n)
                for entrant, n in sets.items()
            }
            times = experiment.measure(f"{setting}/seconds", _seconds, field, list(sets))
        self.setting, self.seconds = setting, dict(zip(sets, times, strict=True))
        self.common = {e: statistics.mean(errors[:FEW]) for e, errors in self.errors.items()}

    def points(self) -> list[tuple[str, float, float]]:
        """Return each filter's error on the data sets that all have, and its seconds."""
        return [(str(entrant), e, self.seconds[entrant]) for entrant, e in self.common.items()]

    def plot(self, axes: Any) -> None:
        """Draw ours in colour, and the peers in grey."""
        colours, marks = itertools.count(), itertools.cycle("*X^vsDP")
        for name in dict.fromkeys(entrant.name for entrant in self.common):
            own = [entrant for entrant in self.common if entrant.name == name]
            ours = own[0].is_ours
            style = "o-" if ours else next(marks) + "--"
            colour = f"C{next(colours)}" if ours else "0.3"
            label = f"torchflow {name}" if ours else f"JAX {name}" if name in GAUSSIAN else name
            points = [self.seconds[e] for e in own], [self.common[e] for e in own]
            axes.loglog(*points, style, label=label, color=colour)
        lowest = min(self.common.values())
        top = max(e for e in self.common.values() if e < 100 * lowest)  # the diverged are left off
        axes.set(title=self.setting, xlabel="seconds for 100 steps", ylabel="error")
        axes.set_ylim(lowest / 1.2, top * 1.2)

    def unmatched(self) -> list[str]:
        """Return the peers' points that none of ours matches in both error and time."""
        ours = [(error, self.seconds[e]) for e, error in self.common.items() if e.is_ours]
        return [
            str(e)
            for e, error in self.common.items()
            if not any(least <= error and seconds <= self.seconds[e] for least, seconds in ours)
        ]

    def against_bootstrap(self) -> list[Any]:
        """Return smcx's lowest error, our fastest filter that is as good, and how much faster."""
        theirs = [entrant for entrant in self.common if entrant.name == "smcx"] or self.common
        best = min(theirs, key=self.common.__getitem__)
        good = [e for e in self.common if e.is_ours and self.common[e] <= self.common[best]]
        row: list[Any] = [self.setting, f"{self.common[best]:.4g} ({best.size:,})"]
        if not good:
            return [*row, "none", ""]
        ours = min(good, key=self.seconds.__getitem__)
        return [*row, f"{self.common[ours]:.4g}, {ours}", self.seconds[best] / self.seconds[ours]]

    def lead(self, ours: Entrant) -> str:
        """Return the best Gaussian filter's error less ours, over the same data sets."""
        rivals = [torch.tensor(v) for e, v in self.errors.items() if e.name in GAUSSIAN]
        if not rivals:
            return ""
        best = min(rivals, key=lambda errors: float(errors.mean().nan_to_num(torch.inf)))
        return mean_and_error((best - torch.tensor(self.errors[ours])).tolist(), 2)


def against_gaussians(races: list[Race]) -> list[list[Any]]:
    """Return a row for each Gaussian filter and those beside them, and then the differences."""
    timed = next(race for race in races if race.setting == "rugged")
    rows: list[list[Any]] = [
        [str(e), *(mean_and_error(race.errors[e]) for race in races), 1000 * timed.seconds[e]]
        for e in RIVALS + BESIDE
        if e in timed.errors
    ]
    return rows + [
        [f"best Gaussian less ours ({ours.size:,})", *(race.lead(ours) for race in races), ""]
        for ours in BESIDE[:2]
        if ours in timed.errors
    ]
