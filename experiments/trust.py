"""Whether a run knows how far it can be trusted: its alarms, and the error of its likelihood."""

from itertools import islice
from typing import Any

import torch

from torchflow import BootstrapProposal, UnbiasedFlowProposal

from .common import Experiment, options, seeded
from .exact.hard_linear import KINDS, cases
from .exact.kalman import Linear
from .paper_tables import scenario

BAD, GOOD = 10, 1  # nats


@torch.no_grad()
def sweep(seed: int, count: int, runs: int) -> list[list[Any]]:
    """Return each run's kind, miss in nats, alarms, and last deviation over the exact one."""
    rows = []
    for number, case in enumerate(cases(seed, count)):
        found = case.filter(case.y.expand(-1, runs, -1), generator=seeded(number))
        columns = [
            (found.log_likelihood - case.exact.log_likelihood).abs(),
            (found.lost + found.unreliable).amax(0),
            found.collapsed.amax(0),
            (found.covariance[-1, :, -1, -1] / case.exact.covariance[-1, -1, -1]).sqrt(),
        ]
        rows += [[case.kind, *row] for row in torch.stack(columns, 1).tolist()]
    return rows


def counted(rows: list[list[Any]]) -> list[str]:
    """Return how many bad runs warn, and how many good ones: without ``collapsed``, and with."""
    bad, good = [r for r in rows if r[1] > BAD], [r for r in rows if r[1] < GOOD]
    groups = (bad, slice(2, 4)), (good, slice(2, 3)), (good, slice(2, 4))
    return [f"{sum(any(r[alarms]) for r in group)} of {len(group)}" for group, alarms in groups]


def models(steps: int) -> dict[str, Any]:
    """Return models with data, and a filter's settings for each."""
    poisson = {"observation": lambda x: torch.distributions.Poisson(3 * x.exp())}
    walk = Linear.scalar().model()
    counts = Linear.scalar(A=0.9, Q=0.09).model(**poisson, observation_cov=None)
    scored = Linear.scalar().model(
        observation=None,
        observation_cov=None,
        observation_log_prob=lambda y, x: -50 * (y - x).square().sum(),
    )
    long, y = (walk.simulate(n, generator=seeded(0))[1] for n in (10 * steps, steps))
    tracked = {name: scenario(name, 0, steps // 2, 1) for name in ("open", "rugged", "arm")}
    flow = UnbiasedFlowProposal(8)
    return {
        "walk, bootstrap": (walk, y, BootstrapProposal(), 100, {}),
        "walk, ten times as long": (walk, long, BootstrapProposal(), 1000, {}),
        "walk, multinomial": (walk, y, None, 100, {"resampling": "multinomial"}),
        "walk, threshold 0.5": (walk, y, None, 100, {"ess_threshold": 0.5}),
        "walk, look-ahead": (walk, y, None, 100, {"lookahead": True}),
        "walk, precise, by log density": (scored, y, BootstrapProposal(), 100, {}),
        "counts": (counts, counts.simulate(steps, generator=seeded(0))[1], None, 100, {}),
    } | {
        name: (model, seen[:, 0], flow, 1000, {"marginalise": "auto"})
        for name, (model, _, seen) in tracked.items()
    }


@torch.no_grad()
def repeated(experiment: Experiment, case: Any, runs: int) -> list[Any]:
    """Return the deviation over many runs, and how the errors that they report compare with it."""
    model, y, proposal, count, settings = case
    pf = experiment.filter(model, proposal, 10 if experiment.quick else count, **settings)
    found = pf(y[:, None].expand(-1, runs, -1), generator=seeded(1, experiment.device))
    spread = found.log_likelihood.std()
    told = pf(
        y[:, None].expand(-1, -(-runs // 20), -1), generator=seeded(2, experiment.device)
    ).log_likelihood_error
    ratios = (told / spread).nanquantile(told.new_tensor([0, 0.5, 1]))
    return [count, float(spread), *ratios.tolist(), int(told.isnan().sum())]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--seed", type=int, default=2, help="the limits were tuned on others")
    arguments = parser.parse_args(argv)
    experiment, quick = Experiment("trust", arguments), arguments.quick
    sizes = (2, 2) if quick else (600, 4)
    runs = experiment.measure(f"sweep {arguments.seed}", sweep, arguments.seed, *sizes)
    rows = [[k.__name__, *counted([r for r in runs if r[0] == k.__name__])] for k in KINDS]
    header = "Kind", f"Over {BAD} nats off", "Within 1: lost or unreliable", "Within 1: any alarm"
    experiment.table("Runs that warn", header, [*rows, ["all", *counted(runs)]])
    only = [r[4] for r in runs if r[1] < GOOD and r[3] and not r[2]]
    narrow = sum(ratio < 0.5 for ratio in only)
    print(f"Of {len(only)} good runs that only collapsed, {narrow} give under half the deviation.")
    chosen = islice(models(4 if quick else 100).items(), 1 if quick else None)
    rows = [
        [name, *experiment.measure(name, repeated, experiment, case, 2 if quick else 200)]
        for name, case in chosen
    ]
    titles = "Model", "Particles", "Deviation over runs", "Least", "Median", "Greatest", "NaN"
    experiment.table("The error that 10 runs report, over the deviation of 200", titles, rows)


if __name__ == "__main__":
    main()
