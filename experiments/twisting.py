"""What twisting does to the log-likelihood's variance and to its gradient, pilots included."""

import statistics
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchflow

from .common import Experiment, options, seeded
from .fit_volatility import Volatility, exact
from .learning.training import read_columns
from .paper_tables import scenario
from .recordings import ESTIMATORS, MU, PHI, SIGMA, thalamus
from .speed.measuring import in_turns


@torch.no_grad()
def spreads(experiment: Experiment, pf: Any, y: Tensor, runs: int, seed: int) -> list[float]:
    """Return, plain and then twisted: the variances, the means, and the seconds of one run."""
    generator, copies = seeded(seed, experiment.device), y.expand(-1, runs, -1)
    found = [estimate(pf, copies, None, generator) for estimate in ESTIMATORS]
    seconds = in_turns([partial(estimate, pf, y, None, generator) for estimate in ESTIMATORS], 0)
    return [float(x.var()) for x in found] + [float(x.mean()) for x in found] + seconds


def tracking(experiment: Experiment, setting: str, seed: int) -> list[float]:
    """Compare with look-ahead on one data set."""
    steps, runs, count = (3, 2, 10) if experiment.quick else (50, 24, 100)
    model, _, y = scenario(setting, seed, steps, 1)
    pf = experiment.filter(model, torchflow.UnbiasedFlowProposal(8), count, lookahead=True)
    return spreads(experiment, pf, y, runs, seed)


def gradient_errors(experiment: Experiment, y: Tensor) -> list[list[Any]]:
    """Return the RMS error of gradients off the optimum. The plain filter gets as much time."""
    model = Volatility(PHI - 0.02, 1.5 * SIGMA, MU + 0.3).double().to(experiment.device)
    generator, repeats = seeded(0, experiment.device), 2 if experiment.quick else 20

    def slope(total: Tensor) -> Tensor:
        return torch.stack(torch.autograd.grad(total, list(model.parameters()))).cpu()

    def gradient(twist: bool, count: int) -> Any:
        pf = experiment.filter(model, None, count)
        return lambda: slope(ESTIMATORS[twist](pf, y, None, generator))

    truth, entrants = (
        slope(exact(model, y, gradients=True).log_likelihood),
        [(True, 128), (False, 128)],
    )
    seconds = in_turns([gradient(*entrant) for entrant in entrants], 0)
    while seconds[-1] < seconds[0] and not experiment.quick:
        entrants.append((False, 2 * entrants[-1][1]))
        seconds += in_turns([gradient(*entrants[-1])], 0)
    rows = []
    for (twist, count), spent in zip(entrants, seconds, strict=True):
        errors = torch.stack([gradient(twist, count)() for _ in range(repeats)]) - truth
        error = float(errors.square().sum(1).mean().sqrt() / truth.norm())
        rows.append(["twisted" if twist else "plain", count, spent, error])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    for name in "thalamus", "gbpusd":
        parser.add_argument(f"--{name}", type=Path, help="its CSV file; left out if not given")
    arguments = parser.parse_args(argv)
    experiment, rows = Experiment("twisting", arguments), []
    for setting in ["open"] if experiment.quick else ["open", "rugged", "arm"]:
        seeds = range(1 if experiment.quick else 10)
        runs = [
            experiment.measure(f"{setting} {s}", tracking, experiment, setting, s) for s in seeds
        ]
        each = [(r[0], r[1], r[1] / r[0], r[5] / r[4], r[1] * r[5] / (r[0] * r[4])) for r in runs]
        rows.append([setting, *map(statistics.median, zip(*each, strict=True))])
    header = "Model", "Look-ahead", "Twisted", "Ratio", "Of the times", "Of their products"
    experiment.table("Variance of the log-likelihood: medians over data sets", header, rows)
    if arguments.thalamus:
        y = read_columns(arguments.thalamus, "active")[: 5 if experiment.quick else None, None]
        pf = experiment.filter(thalamus(), None, 128)
        r = experiment.measure("thalamus", spreads, experiment, pf, y, 100, 0)
        names = enumerate(["plain", "twisted"])
        rows = [[name, f"{r[2 + k]:.3f}", r[k] ** 0.5, r[4 + k]] for k, name in names]
        experiment.table("`thalamus`", ("Estimate", "Mean", "Standard deviation", "Seconds"), rows)
    if arguments.gbpusd:
        y = read_columns(arguments.gbpusd, "return")[: 5 if experiment.quick else None]
        rows = experiment.measure("gbpusd", gradient_errors, experiment, y)
        experiment.table("`gbpusd`", ("Estimate", "Particles", "Seconds", "Relative error"), rows)


if __name__ == "__main__":
    main()
