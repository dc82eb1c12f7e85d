"""How good the choice of ``compare`` is, on data that it has not seen."""

from typing import Any

import torch

import torchflow

from .common import Experiment, error, options, seeded
from .paper_tables import scenario
from .speed.races import SETTINGS

_NEAR = 2.0  # a candidate is tried again if the race gave it less than this times the least error


@torch.no_grad()
def chosen(experiment: Experiment, setting: str) -> list[Any]:
    """Return the choice, its error on fresh data, and the least that a near candidate has there."""
    steps, sets, seconds = (2, 2, 0.01) if experiment.quick else (100, 48, 60)
    model, x, y = scenario(setting, 3, steps, sets)
    generator = seeded(1000, experiment.device)
    table = torchflow.compare(
        model.to(experiment.device), steps=steps, seconds=seconds, generator=generator
    )
    errors = []
    for row in table.rows:
        if row.error <= _NEAR * table.rows[0].error:
            each = row.candidate.build(model)
            means = [each(part, generator=generator).mean.cpu() for part in y.split(16, 1)]
            errors.append(float(error(torch.cat(means, 1), x).mean()))
    return [f"`{table.rows[0].code}`", errors[0], min(errors)]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--settings", nargs="+", default=SETTINGS, choices=SETTINGS)
    arguments = parser.parse_args(argv)
    experiment = Experiment("choosing", arguments)
    settings = arguments.settings[: 1 if experiment.quick else None]
    rows = [[name, *experiment.measure(name, chosen, experiment, name)] for name in settings]
    experiment.table("On fresh data", ("Model", "The choice", "Its error", "The least"), rows)


if __name__ == "__main__":
    main()
