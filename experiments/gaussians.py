"""The Gaussian filters' error and calibration, and their time beside dynamax's and torch-kf's."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from torchflow import GaussianFilter

from .common import Experiment, error, mean_and_error, options, seeded, timed
from .exact.kalman import Linear
from .paper_tables import scenario
from .peers.environments import command, start
from .speed.entrants import Entrant, Field
from .speed.races import SETTINGS

FILTERS = [
    ("extended", 1),
    ("unscented", 1),
    ("posterior", 1),
    ("posterior", 10),
    ("posterior", 100),
]


@torch.no_grad()
def accuracy(experiment: Experiment, setting: str, method: str, components: int) -> list[Any]:
    """Return each data set's error, and the share of true components in their 90% intervals."""
    model, x, y = scenario(setting, 0, *((2, 2) if experiment.quick else (100, 100)))
    gf = GaussianFilter(model, method, components=components).to(experiment.device)
    found = (gf if experiment.quick else gf.compile())(y, generator=seeded(0, experiment.device))
    mean, variances = found.mean.cpu(), found.covariance.cpu().diagonal(0, 2, 3)
    return [
        error(mean, x).tolist(),
        float(((mean - x) ** 2 < 1.6449**2 * variances).float().mean()),
    ]


def _least(gf: GaussianFilter, y: torch.Tensor, theirs: Callable[[], Any]) -> list[float]:
    """Return our least microseconds for a step and a peer's, in turns. Their means must agree."""
    turns = [(timed(lambda: gf(y)), theirs()) for _ in range(12)]
    (result, _), (means, _) = turns[0]
    ours = result.mean if result.mean.ndim == 2 else result.mean[:, 0]
    torch.testing.assert_close(ours[:3], means[:3], rtol=1e-5, atol=1e-5)
    return [1e6 * min(turn[k][1] for turn in turns) / len(y) for k in range(2)]


def beside_dynamax(experiment: Experiment, arguments: Any, method: str, steps: int) -> list[float]:
    """Time one sequence of ``rugged``. With six states our sigma points are the cubature rule's."""
    model, _, y = scenario("rugged", 0, steps, 1)
    peer = Entrant(
        "cubature" if method == "unscented" else method, 3 if method == "posterior" else 1
    )
    with Field(experiment, arguments, model, y) as field:
        return _least(GaussianFilter(model, method).compile(), y[:, 0], lambda: field.run(peer, 0))


def beside_torch_kf(experiment: Experiment, arguments: Any) -> list[float]:
    """Time 1,000 sequences of nearly constant velocity in the plane."""
    eye = torch.eye(4, dtype=torch.float64)
    system = Linear(eye[0], eye, eye + eye[0].new_ones(2).diag(2), eye / 10, eye[:2], eye[:2, :2])
    y, problem = (
        system.model().simulate(100, 1000, generator=seeded(0))[1],
        experiment.folder / "linear.npz",
    )
    np.savez(problem, y=y.numpy(), **{name: value.numpy() for name, value in vars(system).items()})
    with ExitStack() as stack:
        program = command("torch_kf", arguments.out, arguments.python)
        run = start(stack, [*program, str(problem.resolve())])
        return _least(GaussianFilter(system.model()).compile(), y, lambda: run(1, 0))


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--python", default=sys.executable, help="for the peers")
    arguments = parser.parse_args(argv)
    experiment, rows, errors = Experiment("gaussians", arguments), list[Any](), []
    for each in FILTERS:
        found = [
            experiment.measure(f"{s}/{each}", accuracy, experiment, s, *each) for s in SETTINGS
        ]
        rows.append([*each, *(f"{mean_and_error(e)} ({inside:.0%})" for e, inside in found)])
        errors.append(torch.tensor([e for e, _ in found]))
    for name, k in ("ten less one", 3), ("a hundred less ten", 4):
        rows.append(
            [name, "", *(mean_and_error(e, 2) for e in (errors[k] - errors[k - 1]).tolist())]
        )
    experiment.table("Error, and truth in the 90% band", ("Method", "Components", *SETTINGS), rows)
    if experiment.quick:
        return
    races: dict[str, Any] = {
        f"{method}, {steps:,} steps": (beside_dynamax, experiment, arguments, method, steps)
        for steps in (100, 2000)
        for method, _ in FILTERS[:3]
    } | {"Kalman, 1,000 sequences": (beside_torch_kf, experiment, arguments)}
    times = {name: experiment.measure(name, *race) for name, race in races.items()}
    rows = [[name, ours, theirs, ours / theirs] for name, (ours, theirs) in times.items()]
    experiment.table("µs for a step", ("Filter", "Ours", "The peer's", "Ratio"), rows)


if __name__ == "__main__":
    main()
