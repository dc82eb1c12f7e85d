"""``fit`` from poor starts on three recordings, and how often its intervals cover the truth."""

import statistics
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import trange

import torchflow
from torchflow import Fit, GaussianFilter, ParticleFilter

from .common import Experiment, options, seeded, timed
from .fit_volatility import exact
from .fitting.models import AUTOREGRESSION, EPIDEMIC, Counts, Measles, Returns, local_level
from .learning.training import read_columns

TRUTH = {"phi": 0.8, "sigma": 0.4, "mu": 1.0}


def _fit(
    each: torchflow.Filter, y: Tensor, seed: int, constraints: Any = None
) -> tuple[Fit, float]:
    generator = seeded(seed)
    return timed(
        lambda: torchflow.fit(each, y, constraints=constraints, generator=generator, progress=False)
    )


def _worst(found: dict[str, Tensor], *wanted: float) -> float:
    """Return the largest relative error."""
    return max(abs(float(x) / y - 1) for x, y in zip(found.values(), wanted, strict=True))


def nile(_: Experiment, y: Tensor, seed: int) -> list[Any]:
    """Start each variance anywhere from 0.01 to 10^10, and compare with the exact answer."""
    start = 10 ** (12 * torch.rand(2, generator=seeded(seed)) - 2)
    fitted, seconds = _fit(GaussianFilter(local_level(*start.tolist())), y, seed)
    errors = _worst(fitted.estimates, 1468.5, 15099.7), _worst(fitted.standard_errors, 1280.2, 3146)
    return [fitted.log_likelihood, max(errors), fitted.converged, seconds]


def gbpusd(_: Experiment, y: Tensor, seed: int) -> list[Any]:
    """Score the estimates by a filter on a grid, whose own standard errors are the ones given."""
    fitted, seconds = _fit(ParticleFilter(model := Returns(0.5, 1.0, 1.0)), y, seed, AUTOREGRESSION)
    error = _worst(fitted.standard_errors, 0.0123, 0.0368, 0.218)
    return [float(exact(model, y).log_likelihood), error, fitted.converged, seconds]


def consett(experiment: Experiment, y: Tensor, seed: int) -> list[Any]:
    """Score the estimates by ten runs of 20,000 particles. The first seed also draws a profile."""
    fitted, seconds = _fit(ParticleFilter(model := Measles(15.0, 0.5, 0.06)), y, seed, EPIDEMIC)
    with torch.no_grad():
        judge = ParticleFilter(model, num_particles=20_000, ess_threshold=1, alarms=False).compile()
        runs = judge(y[:, None].expand(-1, 10, -1), generator=seeded(99)).log_likelihood
    if not seed:
        print(fitted, "Profile of beta:", fitted.interval("beta", method="profile"), sep="\n")
        experiment.picture("consett", fitted.plot())
    return [float(runs.exp().mean().log()), None, fitted.converged, seconds]


def covered(steps: int, seed: int) -> list[bool]:
    """Fit simulated counts. Return whether each interval holds the truth, and if it converged."""
    y = Counts(**TRUTH).simulate(steps, generator=seeded(10_000 + seed))[1]
    fitted, _ = _fit(ParticleFilter(Counts(0.3, 1.0, 0.0)), y, seed, AUTOREGRESSION)
    ends = {name: fitted.interval(name) for name in TRUTH}
    return [
        *(bool(low <= TRUTH[name] <= high) for name, (low, high) in ends.items()),
        fitted.converged,
    ]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the recordings")
    parser.add_argument("--sets", type=int, default=200, help="simulated ones, for the coverage")
    arguments = parser.parse_args(argv)
    experiment, rows = Experiment("recovery", arguments), list[Any]()
    cases = {nile: "volume", gbpusd: "return", consett: "cases"} if arguments.data else {}
    for case, column in cases.items():
        name = case.__name__
        y = read_columns(arguments.data / name / f"{name}.csv", column)
        found = [experiment.measure(f"{name}/{n}", case, experiment, y, n) for n in range(5)]
        totals, errors, converged, seconds = zip(*found, strict=True)
        span, error = f"{min(totals):.3f} to {max(totals):.3f}", errors[0] and f"{max(errors):.3%}"
        rows.append(
            [name, span, error or "", sum(converged), statistics.median(seconds), max(seconds)]
        )
    if experiment.quick:
        y = local_level(1468.5, 15099.7).simulate(20, generator=seeded(0))[1]
        rows.append(["made up", *nile(experiment, y, 0), ""])
    header = "Data", "Log-likelihood", "Largest error", "Converged", "Median seconds", "Most"
    experiment.table("Five seeds", header, rows)
    if arguments.sets and not experiment.quick:
        sets = [experiment.measure(f"counts/{n}", covered, 200, n) for n in trange(arguments.sets)]
        shares = torch.tensor(sets).double().mean(0)
        cells = [f"{share:.1%}" for share in (*shares[:3], shares[:3].mean(), shares[3])]
        experiment.table("Coverage of 95% intervals", (*TRUTH, "Pooled", "Converged"), [cells])


if __name__ == "__main__":
    main()
