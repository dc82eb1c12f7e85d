"""The evidence at kinks and singularities against quadrature, and the unbiased flow's settings."""

import math
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

import torchflow

from .common import Experiment, options, timed
from .exact.cases import CASES, Case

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
    runs = [timed(partial(sample, count, 5, seed=2, pareto_k=True)) for _ in range(3)]
    large, seconds = min(runs, key=lambda run: run[1])
    ratios = (large.log_weights + large.log_evidence[:, None]).exp() * count / exact
    return {
        "ratio": float(ratios.mean()),
        "error": float(ratios.std()) / math.sqrt(ratios.numel()),
        "small": float(small.ess.mean()),
        "large": 100 * float(large.ess.mean()) / count,
        "k": float(large.pareto_k.median()),
        "cost": float(ratios.var()) * seconds / ratios.numel() * 1e6,
    }


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("evidence", options(__doc__).parse_args(argv))
    cases = dict(list(CASES.items())[: 1 if experiment.quick else None])
    proposals = {
        "flow": torchflow.FlowProposal(),
        "unbiased, 4 steps": torchflow.UnbiasedFlowProposal(4),
        "aimed, 4 steps": torchflow.UnbiasedFlowProposal(4, aimed=True),
        "aimed, 16 steps": torchflow.UnbiasedFlowProposal(16, aimed=True),
    }
    rows = []
    for name, case in tqdm(cases.items(), leave=False):
        for label, proposal in proposals.items():
            r = experiment.measure(f"{name}/{label}", run, experiment, case, proposal)
            ratio = f"{r['ratio']:.4f} ± {r['error']:.4f}"
            rows.append(
                [
                    name,
                    label,
                    ratio,
                    f"{r['small']:.0f}%",
                    f"{r['large']:.0f}%",
                    f"{r['k']:.2f}".replace("nan", "ties"),
                ]
            )
    experiment.table(
        "Evidence",
        ("Case", "Proposal", "Estimate / truth", "ESS of 100", "ESS of 100,000", "Pareto k"),
        rows,
    )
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
