"""What marginalising the aircraft's velocities does to the log-likelihood, and what it costs."""

import statistics
from functools import partial
from typing import Any

import torch

import torchflow

from .common import Experiment, error, options, seeded
from .paper_tables import scenario
from .speed.measuring import in_turns

PROPOSALS: dict[str, Any] = {
    "flow": torchflow.FlowProposal,
    "unbiased": partial(torchflow.UnbiasedFlowProposal, 8),
}


@torch.no_grad()
def compare(experiment: Experiment, name: str, seed: int) -> list[float]:
    """Return, without and then with: variance, error, and the seconds of one run."""
    steps, runs = (2, 2) if experiment.quick else (50, 40)
    model, x, y = scenario("open", seed, steps, 1)
    filters = [
        experiment.filter(model, PROPOSALS[name](), 100, marginalise=m) for m in ((), "auto")
    ]
    results = [
        pf(y.expand(-1, runs, -1), generator=seeded(seed, experiment.device)) for pf in filters
    ]
    found = [float(result.log_likelihood.var()) for result in results]
    found += [float(error(result.mean.cpu(), x).mean()) for result in results]
    return found + in_turns([partial(pf, y) for pf in filters], 0 if experiment.quick else 1)


def main(argv: list[str] | None = None) -> None:
    experiment, rows = Experiment("marginalising", options(__doc__).parse_args(argv)), []
    for name in ["unbiased"] if experiment.quick else PROPOSALS:
        seeds = range(1 if experiment.quick else 5)
        runs = [experiment.measure(f"{name} {s}", compare, experiment, name, s) for s in seeds]
        medians = [statistics.median(column) for column in zip(*runs, strict=True)]
        ratios = [statistics.median(r[a] / r[b] for r in runs) for a, b in ((0, 1), (5, 4))]
        pairs = [f"{medians[k]:.3g} → {medians[k + 1]:.3g}" for k in (2, 0)]
        rows.append([name, *pairs, *ratios])
    header = "Proposal", "Error", "Variance of the log-likelihood", "Times less", "Time, as a ratio"
    experiment.table("`open`, 50 steps, 100 particles: medians over data sets", header, rows)


if __name__ == "__main__":
    main()
