"""Measles in Consett: a simulator with fourteen draws to a step, beside a filter in NumPy."""

import math
from pathlib import Path

import numpy as np
import torch

from .common import Experiment, mean_and_error, options, seeded
from .fitting.models import RECOVERY, TOWN, Measles
from .learning.training import read_columns
from .speed.measuring import in_turns

BETA, RHO, ETA = 3.63, 0.0557, 0.613  # the best that are known


def in_numpy(cases: list[float], count: int, random: np.random.Generator) -> float:
    """Return the log-likelihood from a vectorised bootstrap filter."""
    susceptible, infected, total = np.full(count, round(ETA * TOWN)), np.ones(count, int), 0.0
    for y in cases:
        recovered = np.zeros(count)
        for _ in range(7):
            new = random.binomial(susceptible, -np.expm1(-BETA * infected / TOWN / 7))
            out = random.binomial(infected, RECOVERY)
            susceptible, infected, recovered = (
                susceptible - new,
                infected + new - out,
                recovered + out,
            )
        share = RHO * recovered / (RHO * recovered + 10)
        sums = np.cumsum((1 - share) ** 10 * share**y)
        total += math.log(sums[-1] / count) + math.log(math.comb(int(y) + 9, 9))
        kept = np.searchsorted(sums, (np.arange(count) + random.random()) / count * sums[-1])
        susceptible, infected = susceptible[kept], infected[kept]
    return total


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, help="consett.csv; a few weeks without cases if not")
    arguments = parser.parse_args(argv)
    experiment = Experiment("measles", arguments)
    y = read_columns(arguments.data, "cases") if arguments.data else torch.zeros(3, 1)
    count, runs, seconds = (50, 2, 0) if experiment.quick else (2000, 20, 10)
    pf, generator = (
        experiment.filter(Measles(BETA, RHO, ETA).requires_grad_(False), None, count),
        seeded(0, experiment.device),
    )
    random = np.random.default_rng(0)
    works = {
        "NumPy": lambda: in_numpy(y[:, 0].tolist(), count, random),
        "torchflow": lambda: float(pf(y, generator=generator).log_likelihood),
    }
    times = experiment.measure("times", in_turns, [*works.values()], seconds)
    found = experiment.measure(
        "totals", lambda: [[w() for _ in range(runs)] for w in works.values()]
    )
    rows = zip(works, [mean_and_error(totals, 5) for totals in found], times, strict=True)
    experiment.table("One pass", ("Filter", "Log-likelihood", "Seconds"), rows)


if __name__ == "__main__":
    main()
