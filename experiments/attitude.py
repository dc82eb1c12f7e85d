"""The attitude model on inertial recordings: each filter's error, and the time beside NumPy's."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchflow
from torchflow import EnsembleFilter, GaussianFilter, ParticleFilter

from .common import Experiment, options, seeded
from .manifolds import by_hand
from .manifolds.inertial import Recording, recordings_in
from .speed.measuring import in_turns

BY_HAND = {"extended": by_hand.error_state, "posterior": by_hand.posterior}
FILTERS: dict[str, Callable[[Recording], torchflow.Filter]] = {
    'GaussianFilter(method="extended")': lambda r: GaussianFilter(r.model(), "extended"),
    "GaussianFilter()": lambda r: GaussianFilter(r.model()),
    "GaussianFilter(), in float32": lambda r: GaussianFilter(r.model().float()),
    "GaussianFilter(), without at_rest": lambda r: GaussianFilter(
        torchflow.models.attitude(interval=r.interval)
    ),
    "EnsembleFilter()": lambda r: EnsembleFilter(r.model()),
    "ParticleFilter()": lambda r: ParticleFilter(r.model()),
}


def _ready(experiment: Experiment, built: torchflow.Filter) -> torchflow.Filter:
    return (
        built.to(experiment.device) if experiment.quick else built.to(experiment.device).compile()
    )


@torch.no_grad()
def error(experiment: Experiment, name: str, recording: Recording) -> float:
    """Return a filter's error in degrees."""
    found = _ready(experiment, FILTERS[name](recording))(
        recording.readings, recording.rates, seeded(0, experiment.device)
    )
    return recording.score(found.mean.double())


@torch.no_grad()
def race(experiment: Experiment, method: str, recording: Recording) -> list[float]:
    """Return the least microseconds for a row: ours, and those of the same filter in NumPy."""
    gf = _ready(experiment, GaussianFilter(recording.model(), method))
    works: list[Any] = [partial(gf, recording.readings, recording.rates)]
    works.append(partial(BY_HAND[method], recording))
    return [1e6 * x / len(recording.rates) for x in in_turns(works, 0 if experiment.quick else 15)]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("data", type=Path, nargs="*", help="CSV files of recordings")
    arguments = parser.parse_args(argv)
    experiment = Experiment("attitude", arguments)
    recordings = recordings_in(arguments.data, arguments.quick)
    rows: list[list[Any]] = [
        ["Error-state filter in NumPy"]
        + [r.score(torch.tensor(by_hand.error_state(r))) for r in recordings]
    ]
    for name in list(FILTERS)[: 1 if experiment.quick else None]:
        errors = [
            experiment.measure(f"{name} {r.name}", error, experiment, name, r) for r in recordings
        ]
        rows.append([f"`{name}`", *errors])
    experiment.table("Degrees from the truth", ["Filter", *(r.name for r in recordings)], rows)
    times = {
        m: experiment.measure(f"time {m}", race, experiment, m, recordings[0]) for m in BY_HAND
    }
    rows = [[method, ours, theirs, ours / theirs] for method, (ours, theirs) in times.items()]
    experiment.table("Microseconds for a row", ["Method", "Ours", "NumPy", "Ratio"], rows)


if __name__ == "__main__":
    main()
