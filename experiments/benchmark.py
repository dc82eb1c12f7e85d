"""Error against wall time, beside other libraries on the same data. Run nothing else meanwhile."""

import statistics
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure

from .common import Experiment, options, textbook, timed
from .paper_tables import scenario
from .speed.entrants import OURS, Entrant, Field
from .speed.races import SETTINGS, Race, against_gaussians

STEPS = {100: 500, 10_000: 20}  # for so many particles


def costs(experiment: Experiment, arguments: Any, count: int, steps: int) -> dict[str, float]:
    """Return microseconds per particle and step on ``rugged``: medians of runs taken in turn."""
    model, _, y = scenario("rugged", 0, steps, 1)
    names = [] if experiment.quick else ["smcx", "particles", "pydpf"]
    with Field(experiment, arguments, model, y) as field:

        def cost(entrant: Entrant) -> float:
            return field.run(entrant, 0)[1] / (entrant.size * steps) * 1e6

        def eager(name: str) -> float:
            pf = textbook(model, OURS[name][0](), count)
            return timed(partial(pf, y[:2, 0]))[1] / (count * 2) * 1e6

        runs: dict[str, Callable[[], float]] = {
            name: partial(cost, Entrant(name, count))
            for name in [*names, "bootstrap", "unbiased 8", "flow"]
        }
        rounds = [{name: run() for name, run in runs.items()} for _ in range(8 if names else 2)]
        found = {name: statistics.median(r[name] for r in rounds[1:]) for name in runs}
        found |= {f"{name}, eager": eager(name) for name in ("unbiased 8", "flow")}
        if names and steps == min(STEPS.values()):
            found["stonesoup, with 10 particles"] = cost(Entrant("stonesoup", 10))
    return found


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--python", default=sys.executable, help="for the peers; 3.12 or later")
    parser.set_defaults(threads=torch.get_num_threads())
    arguments = parser.parse_args(argv)
    experiment, figure = Experiment("benchmark", arguments), Figure((13, 8), layout="constrained")
    sizes = {10: 2} if experiment.quick else STEPS
    columns = [
        experiment.measure(f"costs/{count}", costs, experiment, arguments, count, steps)
        for count, steps in sizes.items()
    ]
    experiment.table(
        "µs per particle and step on `rugged`",
        ("Filter", *(f"{count:,} particles" for count in sizes)),
        [[name, *(column.get(name, "") for column in columns)] for name in columns[-1]],
    )
    settings = ["rugged"] if experiment.quick else SETTINGS
    races = [Race(experiment, arguments, setting) for setting in settings]
    for race, axes in zip(races, figure.subplots(2, 2).flat, strict=False):
        experiment.table(f"`{race.setting}`", ("Filter", "Error", "Seconds"), race.points())
        race.plot(axes)
    experiment.table(
        "Time to the bootstrap's lowest error",
        ("Model", "smcx's lowest error (particles)", "Our fastest that is as good", "Times faster"),
        [race.against_bootstrap() for race in races],
    )
    rows = [[race.setting, ", ".join(race.unmatched()) or "none"] for race in races]
    experiment.table("Below our curve", ("Model", "Peers"), rows)
    header = "Filter", *(f"`{setting}`" for setting in settings), "ms on `rugged`"
    experiment.table("Beside Gaussian filters", header, against_gaussians(races))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    experiment.picture("error-against-time", figure)


if __name__ == "__main__":
    main()
