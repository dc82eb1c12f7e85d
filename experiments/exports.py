"""Filters exported to C, on real recordings: their error, their time and their size."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchflow

from . import labyrinth
from .common import Experiment, options, seeded
from .embedded import building
from .learn_attitude import learn
from .learning.training import read_columns, rmse
from .manifolds.inertial import recordings_in
from .manifolds.inertial_noise import Noise, inputs_of


def exported(
    folder: Path, each: torchflow.Filter, y: Tensor, u: Tensor, score: Callable[[Tensor], float]
) -> list[Any]:
    """Return the error in Python and from C, the microseconds of a step, and KB on a Cortex-M4."""
    torchflow.export(each, folder, y[:200], u[:200])
    building.call(folder, "make")
    text = building.as_text(y, u)
    with torch.no_grad():
        errors = [
            score(each(y, u, seeded(0)).mean.double()),
            score(building.means_from(folder, text)),
        ]
    sizes: Any = (
        [size / 1024 for size in building.on_a_cortex(folder)]
        if shutil.which(building.CROSS)
        else "--"
    )
    return [*errors, building.nanoseconds(folder, text) / 1e3, *sizes]


def attitude(experiment: Experiment, taught: Any, tested: Any) -> list[Any]:
    """Learn the noise on one recording, and export the filter of another in float32."""
    noise = Noise(tested.interval).requires_grad_(False)
    noise.log_factors.copy_(
        noise.first.new_tensor(
            experiment.measure(f"noise/{taught.name}", learn, experiment, taught)
        )
    )
    noise.first = noise.first.float()
    gf, data = noise.float().filter_for(tested).float(), (tested.readings, inputs_of(tested))
    gf.alarms = True
    return exported(experiment.folder / tested.name, gf, *(x.float() for x in data), tested.score)  # type: ignore[call-arg, arg-type]


def robot(path: Path | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the ranges, the inputs and the true places; of a short simulation, without a path."""
    if path is None:
        u = torch.tensor([0.1, 0.12, 0.13]).expand(12, 3)
        x, y = labyrinth.model().float().simulate(12, None, u, seeded(0))
        return y, u, x[:, :2]
    u = read_columns(path, "wheel_a", "wheel_b", "time")
    u[:, 2] = u[:, 2].diff(prepend=u[:1, 2])
    y = read_columns(path, *(f"range_{k}" for k in range(1, 5)))
    return y.float(), u.float(), read_columns(path, "true_x", "true_y")


def beside_the_rival(folder: Path, y: Tensor, u: Tensor) -> list[float]:
    """Return the ns of a step by hand, the export's over that, and their means' distance."""
    text, rival = building.as_text(y, u), building.HERE / "by_hand.c"
    building.call(folder, "make", "-B")
    ours = building.means_from(folder, text)
    building.call(folder, "cc", "-O2", "-I.", "-o", "example", "example.c", rival, "-lm")
    apart = rmse(ours, building.means_from(folder, text)[:, :2])
    turns = [
        [building.nanoseconds(folder, text, s) for s in (rival, Path("filter.c"))]
        for _ in range(1 + 2 * (len(y) > 99))
    ]
    hand, own = map(min, zip(*turns, strict=True))
    return [hand, own / hand if hand else math.inf, apart]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--labyrinth", type=Path, help="labyrinth.csv; else a simulation")
    parser.add_argument("--broad", type=Path, nargs=2, default=[], help="two inertial recordings")
    arguments = parser.parse_args(argv)
    experiment, (y, u, truth) = Experiment("exports", arguments), robot(arguments.labyrinth)
    filters = {
        "extended": torchflow.GaussianFilter(labyrinth.model().float(), "extended", alarms=False)
    }
    more: Any = (
        {} if experiment.quick else {"flow": torchflow.ParticleFilter(labyrinth.model().float())}
    )
    rows = [
        [
            f"Robot, {name}, m",
            *experiment.measure(
                name, exported, experiment.folder / name, each, y, u, lambda m: rmse(m, truth)
            ),
        ]
        for name, each in (filters | more).items()
    ]
    pair = recordings_in(arguments.broad, False) if arguments.broad else []
    for taught, tested in zip(pair, pair[::-1], strict=True):
        rows.append(
            [
                f"Attitude, {tested.name}, degrees",
                *experiment.measure(tested.name, attitude, experiment, taught, tested),
            ]
        )
    experiment.table(
        "Exports", ("Filter", "Python", "C", "µs a step", "Flash, KB", "RAM, KB"), rows
    )
    whole = labyrinth.model().float().simulate(len(y), None, u, seeded(0))[1]
    rows = [
        [
            name,
            *experiment.measure(
                f"rival/{name}", beside_the_rival, experiment.folder / "extended", ranges, u
            ),
        ]
        for name, ranges in [("as given", y), ("four ranges a row", whole)][: 2 - experiment.quick]
    ]
    experiment.table(
        "Beside an extended filter by hand",
        ("Rows", "By hand, ns", "Export, over that", "Apart, m"),
        rows,
    )


if __name__ == "__main__":
    main()
