"""What a compiled call costs beside its steps, and ``step`` beside an extended filter in NumPy."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchflow

from .common import Experiment, options, seeded, textbook, timed
from .speed.measuring import in_turns

MOTION = torch.eye(4, dtype=torch.float64) + torch.full((2,), 0.1, dtype=torch.float64).diag(2)
PUSHES = 0.01 * torch.eye(4, dtype=torch.float64) + 0.001
NOISE = torch.tensor([0.1, 0.001], dtype=torch.float64)
START = torch.tensor([30.0, 20.0, 1.0, 0.5], dtype=torch.float64)

FILTERS: dict[str, Callable[..., torchflow.Filter]] = {
    "GaussianFilter": torchflow.GaussianFilter,
    "ParticleFilter": partial(textbook, num_particles=8),
}
SHORT, LONG = 8, 40  # steps


def radar(learned: bool = False) -> torchflow.StateSpaceModel:
    """Return a target of nearly constant velocity, seen by its range and bearing."""
    noise: Any = torchflow.LearnableCovariance if learned else torch.as_tensor
    return torchflow.StateSpaceModel(
        initial_mean=START,
        initial_cov=1.0,
        transition=lambda x: MOTION @ x,
        transition_cov=noise(PUSHES),
        observation=lambda x: torch.stack([torch.hypot(x[0], x[1]), torch.atan2(x[1], x[0])]),
        observation_cov=noise(NOISE),
    )


def by_hand(rows: list[np.ndarray]) -> np.ndarray:
    """Return the last mean of the textbook's extended Kalman filter. It keeps no likelihood."""
    motion, pushes, noise = MOTION.numpy(), PUSHES.numpy(), np.diag(NOISE.numpy())
    mean, covariance = START.numpy(), np.eye(4)
    for step, row in enumerate(rows):
        if step:
            mean, covariance = motion @ mean, motion @ covariance @ motion.T + pushes
        east, north = mean[:2]
        far = np.hypot(east, north)
        slope = np.array([[east / far, north / far, 0, 0], [-north / far**2, east / far**2, 0, 0]])
        innovation, across = row - np.array([far, np.arctan2(north, east)]), covariance @ slope.T
        gain = across @ np.linalg.inv(slope @ across + noise)
        mean, covariance = mean + gain @ innovation, covariance - gain @ across.T
    return mean


def _online(gf: torchflow.Filter, rows: list[Tensor]) -> Tensor:
    state = gf.step(rows[0])
    for row in rows[1:]:
        state = gf.step(row, state)
    return state.mean


def beside_numpy(experiment: Experiment) -> list[float]:
    """Return microseconds for our step and for NumPy's, and their ratio; and for our second."""
    y = radar().simulate(3 if experiment.quick else 100, generator=seeded(0))[1]
    gf = torchflow.GaussianFilter(radar(), "extended", innovations=True)
    gf.compile("eager" if experiment.quick else None)
    second = timed(partial(gf.step, y[1], gf.step(y[0])))[1]
    works: Any = [partial(_online, gf, list(y)), partial(by_hand, list(y.numpy()))]
    np.testing.assert_allclose(works[0](), works[1](), rtol=1e-9)
    ours, theirs = (1e6 * least / len(y) for least in in_turns(works, 5 * (not experiment.quick)))
    return [ours, theirs, ours / theirs, 1e6 * second]


def fixed_cost(experiment: Experiment, name: str, learned: bool, gradients: bool) -> float:
    """Return the milliseconds of a call of no steps, from the line through two lengths' medians."""
    y = radar().simulate(LONG, generator=seeded(0))[1]
    pf = FILTERS[name](radar(learned)).compile("eager" if experiment.quick else None)
    optimiser = torch.optim.SGD(pf.parameters(), 1e-9) if learned else None
    for parameter in pf.parameters():
        parameter.grad = torch.ones_like(parameter)

    def seconds(data: Tensor) -> float:
        if optimiser:
            optimiser.step()
        with torch.set_grad_enabled(gradients):
            return timed(partial(pf, data))[1]

    lengths = (y[:1], y[:2]) if experiment.quick else (y[:SHORT], y)
    turns = [[*map(seconds, lengths)] for _ in range(1 if experiment.quick else 500)]
    short, long = map(median, zip(*turns, strict=True))
    return 1e3 * (short - SHORT * (long - short) / (LONG - SHORT))


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("overheads", options(__doc__).parse_args(argv))
    cases = (False, False), (True, False), (True, True)
    rows = [
        [
            name,
            *(experiment.measure(f"{name}/{c}", fixed_cost, experiment, name, *c) for c in cases),
        ]
        for name in FILTERS
    ]
    header = "Filter", "Fixed model", "After an optimiser's step", "The same, with gradients"
    experiment.table("ms for a call, beside its steps", header, rows)
    header = "Ours", "NumPy", "Ratio", "Our second step"
    found = experiment.measure("step", beside_numpy, experiment)
    experiment.table("µs for a step with innovations", header, [found])


if __name__ == "__main__":
    main()
