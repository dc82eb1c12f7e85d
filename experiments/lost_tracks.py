"""How well the diagnostic ``lost`` agrees with the truth.

Each run's error is averaged over every 10 steps in a row, and divided by what is to be expected
there: the larger of the error and the spread of a filter with many particles. A run is lost if that
ratio ever passes 5, and good if it stays under 2.5.
"""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchflow
from torchflow import BootstrapProposal, FlowProposal, UnbiasedFlowProposal

from . import labyrinth
from .common import Experiment, options, seeded
from .learning.training import read_columns
from .paper_tables import scenario

WINDOW, LOST, GOOD = 10, 5.0, 2.5
FILTERS = [
    (FlowProposal(weights="paper"), 10),
    (FlowProposal(weights="paper"), 100),
    (UnbiasedFlowProposal(8), 5),
    (UnbiasedFlowProposal(8), 200),
    (BootstrapProposal(), 100),
]


def simulated(setting: str, seed: int, steps: int, runs: int) -> tuple[Any, ...]:
    """Return a model, its true states, what a filter is given, and what the reference is."""
    model, x, y = scenario(setting, seed, steps, runs)
    return model, x, {"y": y}, {"y": y}


def recorded(path: Path, seed: int, steps: int, runs: int) -> tuple[Any, ...]:
    """Return stretches of the robot's recording. Half are given a start that is up to 2 m off."""
    y = read_columns(path, "range_1", "range_2", "range_3", "range_4")
    inputs, model = read_columns(path, "wheel_a", "wheel_b", "time"), labyrinth.model()
    inputs[:, 2] = inputs[:, 2].diff(prepend=inputs[:1, 2])
    generator, truth = seeded(seed), read_columns(path, "true_x", "true_y")
    whole = torchflow.ParticleFilter(model, BootstrapProposal(), 500)(y, inputs, generator)
    rows = (
        torch.randint(len(y) - steps, (runs,), generator=generator) + torch.arange(steps)[:, None]
    )
    start, reach = whole.mean[rows[0]], y.new_tensor([1.5, 1.5, math.pi])
    shift = (
        reach
        * (2 * torch.rand(runs, 3, generator=generator) - 1)
        * (torch.arange(runs) % 2)[:, None]
    )
    given = {"y": y[rows], "inputs": inputs[rows]}
    told, right = (torch.distributions.Normal(mean, 0.05) for mean in (start + shift, start))
    return model, truth[rows], given | {"initial": told}, given | {"initial": right}


def _windows(values: Tensor) -> Tensor:
    return values.cpu().unfold(0, min(WINDOW, len(values)), 1).mean(-1)


@torch.no_grad()
def judged(experiment: Experiment, case: Any, *arguments: Any) -> list[list[float]]:
    """Return each run's greatest ratio, and whether it was flagged."""
    model, x, given, right = case(*arguments)
    generator, size, rows = seeded(0, experiment.device), x.shape[-1], []
    many = UnbiasedFlowProposal(8), 10 if experiment.quick else 1000
    best = experiment.filter(model, *many, lookahead=True)(**right, generator=generator)
    spread = best.covariance.diagonal(0, -2, -1)[..., :size].sum(-1).sqrt()
    usual = _windows(spread).maximum(_windows((best.mean[..., :size].cpu() - x).norm(dim=-1)))
    for proposal, count in FILTERS[-1:] if experiment.quick else FILTERS:
        result = experiment.filter(model, proposal, count)(**given, generator=generator)
        ratio = _windows((result.mean[..., :size].cpu() - x).norm(dim=-1)) / usual
        rows += torch.stack([ratio.amax(0), result.lost.amax(0).cpu()], 1).tolist()
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--robot", type=Path, help="labyrinth.csv; left out if not given")
    parser.add_argument("--seed", type=int, default=1, help="the alarm was tuned on seed 0")
    arguments = parser.parse_args(argv)
    experiment, sizes = (
        Experiment("lost_tracks", arguments),
        (3, 2) if arguments.quick else (100, 40),
    )
    cases: dict[str, Any] = {name: (simulated, name) for name in ("open", "rugged", "arm", "map")}
    cases |= {"robot": (recorded, arguments.robot)} if arguments.robot else {}
    found: dict[str, list[list[float]]] = {
        name: experiment.measure(
            f"{name} {arguments.seed}", judged, experiment, *case, arguments.seed, *sizes
        )
        for name, case in cases.items()
    }
    rows = []
    for name, runs in (found | {"all": sum(found.values(), [])}).items():
        bounds = (LOST, math.inf), (GOOD, LOST), (0, GOOD)
        groups = [[flag for ratio, flag in runs if low < ratio <= high] for low, high in bounds]
        rows.append([name, *(f"{sum(group):.0f} of {len(group)}" for group in groups)])
    experiment.table("Runs that were flagged", ("Model", "Lost", "Between", "Good"), rows)


if __name__ == "__main__":
    main()
