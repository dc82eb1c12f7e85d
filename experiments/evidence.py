"""The evidence at kinks and folds against quadrature, and the unbiased flow's settings."""

import math
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

import torchflow

from .common import Experiment, options, timed
from .exact.cases import CASES, FOLDS, Case

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "aimed": {"aimed": True},
    "no defensive mixture": {"defensive": 0},
    "defensive 0.1": {"defensive": 0.1},
    "scale 0.2": {"scale": 0.2},
    "scale 1": {"scale": 1},
    "decay 0.25": {"decay": 0.25},
}


def run(experiment: Experiment, case: Case, proposal: Any) -> dict[str, float]:
    """Measure one proposal by 1,000 samples of 100 particles and 5 of 100,000."""
    exact, _ = case.exact(200 if experiment.quick else 2500)
    sample = partial(case.sample, proposal, device=experiment.device, compiled=not experiment.quick)
    count = 100 if experiment.quick else 100_000
    small = sample(100, count // 100 + 1, seed=1)
    sample(100, 5, seed=0)
    runs = [timed(partial(sample, count, 5, seed=2)) for _ in range(3)]
    large, seconds = min(runs, key=lambda run: run[1])
    ratios = (large.log_weights + large.log_evidence[:, None]).exp() * count / exact
    return {
        "ratio": float(ratios.mean()),
        "error": float(ratios.std()) / math.sqrt(ratios.numel()),
        "small": float(small.ess.mean()),
        "cost": float(ratios.var()) * seconds / ratios.numel() * 1e6,
    }


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("evidence", options(__doc__).parse_args(argv))
    cases = dict(list(CASES.items())[: 1 if experiment.quick else None])
    proposals = {
        "The paper's weights": torchflow.FlowProposal(weights="paper"),
        "Exact": torchflow.FlowProposal(),
        "Exact, 4 steps": torchflow.FlowProposal(4),
    }
    rows: list[Any] = []
    for name, case in tqdm((cases if experiment.quick else CASES | FOLDS).items(), leave=False):
        found = [
            experiment.measure(f"{name}/{label}", run, experiment, case, proposal)
            for label, proposal in proposals.items()
        ]
        rows.append(
            [name, *(f"{r['ratio']:.3f} ± {r['error']:.3f} ({r['small']:.0f}%)" for r in found)]
        )
    experiment.table("Evidence over the truth, and the ESS of 100", ("Case", *proposals), rows)
    rows = []
    for label, settings in tqdm(VARIANTS.items(), leave=False):
        proposal = torchflow.UnbiasedFlowProposal(4, **settings)
        costs = [
            experiment.measure(f"{n}/variant {label}", run, experiment, c, proposal)["cost"]
            for n, c in cases.items()
        ]
        rows.append([label, *costs, float(torch.tensor(costs).log().mean().exp())])
    experiment.table(
        "Relative variance × microseconds per particle, at 4 steps",
        ("Setting", *cases, "Geometric mean"),
        rows,
    )


if __name__ == "__main__":
    main()
