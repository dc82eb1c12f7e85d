"""Learn Q and R from true states: by ``result.log_prob``, and through an extended Kalman filter."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchflow

from .common import Experiment, error, mean_and_error, options, seeded

BEACONS = torch.tensor([[-20.0, -15.0], [25.0, -10.0], [0.0, 30.0]])
MOTION = torch.eye(4) + 0.5 * torch.eye(4).roll(2, 1).triu()
TRUE_Q, TRUE_R = [0.01, 0.01, 0.02, 0.02], [0.01] * 3
WRONG_Q, WRONG_R = [1.0] * 4, [3.0] * 3


def tracking(motion_cov: Any, range_cov: Any) -> torchflow.StateSpaceModel:
    """Return a target of nearly constant velocity in the plane, seen by three ranges."""
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(4),
        initial_cov=1.0,
        transition=lambda x: MOTION.to(x) @ x,
        transition_cov=motion_cov,
        observation=lambda x: (x[:2] - BEACONS.to(x)).norm(dim=1),
        observation_cov=range_cov,
    )


def _fit(loss: Callable[[Tensor, Tensor], Tensor], model: Any, data: Any, seconds: float) -> int:
    """Run Adam on batches of 8 for a given time, with a falling rate. Return how many it took."""
    x, y = data
    loss(x[:, :8], y[:, :8]).backward()  # compiling is kept out of the time
    optimiser, began, steps = torch.optim.Adam(model.parameters()), time.perf_counter(), 0
    while (share := (time.perf_counter() - began) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = 0.1 * (1 - share)
        some = slice(k := 8 * steps % x.shape[1], k + 8)
        optimiser.zero_grad()
        loss(x[:, some], y[:, some]).backward()
        optimiser.step()
        steps += 1
    return steps


def run(experiment: Experiment, name: str, seed: int) -> list[float]:
    """Return the gradients taken, and the errors of both filters on new data."""
    torch.manual_seed(seed)
    world = tracking(TRUE_Q, TRUE_R).to(experiment.device)
    steps, size = (3, 8) if experiment.quick else (25, 512)
    data, (x, y) = (
        world.simulate(steps, size, generator=seeded(k, experiment.device)) for k in (seed, 99)
    )
    noise = [torchflow.LearnableCovariance(start) for start in (WRONG_Q, WRONG_R)]
    pf = experiment.filter(tracking(*noise), None, 100, keep_history=True)

    kalman = torchflow.GaussianFilter(pf.model, "extended")
    kalman = kalman if experiment.quick else kalman.compile()
    losses = {
        "log_prob": lambda x, y: -pf(y).log_prob(x).mean(),
        "extended Kalman": lambda x, y: -kalman(y).log_prob(x).mean(),
    }
    taken = _fit(losses[name], pf.model, data, 0.05 if experiment.quick else 10)
    with torch.no_grad():
        means = pf(y, keep_history=False).mean, kalman(y).mean
        return [taken, *(float(error(mean, x).mean()) for mean in means)]


def main(argv: list[str] | None = None) -> None:
    experiment, rows = Experiment("supervised", options(__doc__).parse_args(argv)), []
    for name in "log_prob", "extended Kalman":
        seeds = range(1 if experiment.quick else 3)
        runs = [experiment.measure(f"{name}/{seed}", run, experiment, name, seed) for seed in seeds]
        rows.append([name, *map(mean_and_error, zip(*runs, strict=True))])
    header = (
        "Trained through",
        "Gradients in 10 s",
        "Error of the particle filter",
        "Of the extended Kalman filter",
    )
    experiment.table("Learning Q and R from true states", header, rows)


if __name__ == "__main__":
    main()
