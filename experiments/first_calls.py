"""``ParticleFilter(model)(y)`` on generated models, beside their exact filters."""

import statistics
from typing import Any

import torch

from torchflow import FlowProposal, ParticleFilter

from .common import Experiment, options, seeded, textbook
from .exact.ordinary import KINDS, Miss, case, miss
from .speed.measuring import in_turns

_TIMED = 22  # cases, whose calls are also timed


def _textbook(model: Any) -> ParticleFilter:
    """Return the textbook filter of 100 particles, with the paper's flow where one serves."""
    gaussian = model.observation_cov is not None
    return textbook(model, FlowProposal(weights="paper") if gaussian else None)


@torch.no_grad()
def judged(seed: int, steps: int, backend: str | None) -> list[Any]:
    """Return a case's kind, how far the plain call misses, and whether it raises an alarm."""
    drawn = case(seed, steps)
    found = ParticleFilter(drawn.model).compile(backend)(drawn.y, drawn.inputs, seeded(seed + 1))
    alarm = bool((found.lost + found.collapsed + found.unreliable).any())
    return [drawn.kind, miss(found, drawn.exact()), alarm]


@torch.no_grad()
def seconds(seed: int) -> list[float]:
    """Return the time of a compiled call: the plain one's, and the textbook filter's."""
    drawn = case(seed)
    filters = [make(drawn.model).compile() for make in (ParticleFilter, _textbook)]
    return in_turns([lambda pf=pf: pf(drawn.y, drawn.inputs) for pf in filters], 0.3)  # type: ignore[misc]


def _row(name: str, runs: list[Any]) -> list[Any]:
    right, wrong = ([r[2] for r in runs if Miss(*r[1]).right == ok] for ok in (True, False))
    misses = [statistics.median(abs(r[1][k]) for r in runs) for k in range(3)]
    counts = (len(right), len(runs)), (sum(wrong), len(wrong)), (sum(right), len(right))
    return [name, *(f"{some} of {every}" for some, every in counts), *misses]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--seed", type=int, default=1100, help="the first; others were for tuning")
    arguments = parser.parse_args(argv)
    experiment = Experiment("first-calls", arguments)
    count, steps, backend = (2, 3, "eager") if experiment.quick else (30 * len(KINDS), 100, None)
    seeds = range(arguments.seed, arguments.seed + count)
    runs = [experiment.measure(str(seed), judged, seed, steps, backend) for seed in seeds]
    kinds = dict.fromkeys(run[0] for run in runs)
    rows = [_row(kind, [run for run in runs if run[0] == kind]) for kind in kinds]
    header = "Kind", "Right", "Wrong, with an alarm", "Right, with an alarm", *Miss._fields
    experiment.table("Plain calls, and their median misses", header, [*rows, _row("all", runs)])
    if not experiment.quick:
        times = [experiment.measure(f"time {seed}", seconds, seed) for seed in seeds[:_TIMED]]
        ratios = sorted(plain / other for plain, other in times)
        row = [1e3 * statistics.median(plain for plain, _ in times), statistics.median(ratios)]
        titles = "Median, ms", "Median over the textbook's", "Greatest"
        experiment.table("A compiled call", titles, [[*row, ratios[-1]]])


if __name__ == "__main__":
    main()
