"""A map from ranges alone: a robot finds four beacons, and its own path among them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from torch import Tensor

from torchflow import Filter, GaussianFilter, ParticleFilter, StateSpaceModel

from .common import Experiment, mean_and_error, options, seeded, timed

_STRIDE, _ODOMETRY, _RANGE = 0.3, (0.02, 0.005), 0.6  # metres, and radians
_UNKNOWN, _PLACED = 50.0, 3.0  # the deviation of a beacon's place: at first, and once trilaterated
_FIRST_LOOP = 300  # steps, whose ranges place the rival's beacons


def _moved(x: Tensor, u: Tensor) -> Tensor:
    ahead = u[0] * torch.stack([x[2].cos(), x[2].sin()])
    return torch.cat([x[:2] + ahead, x[2:3] + u[1], x[3:]])


def _added(x: Tensor, u: Tensor) -> Tensor:
    zero = 0 * x[2]
    along = _ODOMETRY[0] * torch.stack([x[2].cos(), x[2].sin(), *[zero] * 9])
    turn = torch.stack([zero, zero, zero + _ODOMETRY[1], *[zero] * 8])
    return along[:, None] * along + turn[:, None] * turn


def model(beacons: Tensor, deviation: float) -> StateSpaceModel:
    """Return the model whose state is the pose, and then four beacons that lie about these."""
    return StateSpaceModel(
        initial_mean=torch.cat([beacons.new_zeros(3), beacons.flatten()]),
        initial_cov=[0.0] * 3 + [deviation**2] * 8,
        transition=_moved,
        transition_cov=_added,
        observation=lambda x: (x[3:].view(4, 2) - x[:2]).norm(dim=1),
        observation_cov=_RANGE**2,
    )


def drive(seed: int, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the true states, the ranges and the odometry, on loops about 30 m across."""
    generator, t = seeded(seed), torch.arange(steps, dtype=torch.float64)
    beacons = t.new_tensor([-20, -5]) + 40 * torch.rand(4, 2, generator=generator)
    odometry = torch.stack([0 * t + _STRIDE, 0.02 + 0.012 * (t / 37).sin()], 1)
    x, y = model(beacons, 0).simulate(steps, inputs=odometry, generator=generator)
    return x, y.where(t[:, None] % 8 == 2 * torch.arange(4), math.nan), odometry


def trilaterated(y: Tensor, odometry: Tensor) -> Tensor:
    """Return the places that best fit the first loop's ranges, along the odometry's path."""
    poses = [y.new_zeros(3)]
    for u in odometry[1:_FIRST_LOOP]:
        poses.append(_moved(poses[-1], u))
    path, places = torch.stack(poses)[:, :2], []
    for ranges in y[:_FIRST_LOOP].mT:
        at, seen = path[~ranges.isnan()], ranges[~ranges.isnan()]

        def misfit(place: Any, at: Tensor = at, seen: Tensor = seen) -> Any:
            return ((torch.as_tensor(place) - at).norm(dim=1) - seen).numpy()

        fits = [least_squares(misfit, [a, b]) for a in (-30, 30) for b in (-30, 30)]
        places.append(torch.as_tensor(min(fits, key=lambda fit: fit.cost).x))
    return torch.stack(places)


def aligned_error(path: Tensor, truth: Tensor) -> float:
    """Return the root mean square distance between two paths, after the best rigid alignment."""
    a, b = (torch.nn.functional.pad(each - each.mean(0), (0, 1)).numpy() for each in (path, truth))
    return Rotation.align_vectors(a, b)[1] / math.sqrt(len(a))


def _unknown(y: Tensor) -> StateSpaceModel:
    return model(y.new_zeros(4, 2), _UNKNOWN)


FILTERS: dict[str, Callable[[Tensor, Tensor], Filter]] = {
    "`ParticleFilter(model)`": lambda y, u: ParticleFilter(_unknown(y)),
    "`GaussianFilter(model)`": lambda y, u: GaussianFilter(_unknown(y)),
    "Extended, from trilaterated beacons": lambda y, u: GaussianFilter(
        model(trilaterated(y, u), _PLACED), "extended"
    ),
}


@torch.no_grad()
def run(name: str, seed: int, steps: int) -> list[float]:
    """Return the path's error, the share of true states within the 90% bands, and the seconds."""
    x, y, odometry = drive(seed, steps)
    found, seconds = timed(lambda: FILTERS[name](y, odometry)(y, odometry, seeded(seed)))
    inside = (found.mean - x).square() <= 1.645**2 * found.covariance.diagonal(0, 1, 2)
    return [aligned_error(found.mean[:, :2], x[:, :2]), float(inside.double().mean()), seconds]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--seed", type=int, default=100, help="the first; others were for tuning")
    arguments = parser.parse_args(argv)
    experiment = Experiment("mapping", arguments)
    drives, steps = (1, 8) if experiment.quick else (6, 2000)
    rows = []
    for name in FILTERS:
        seeds = range(arguments.seed, arguments.seed + drives)
        runs = [experiment.measure(f"{name}/{seed}", run, name, seed, steps) for seed in seeds]
        rows.append([name, *map(mean_and_error, zip(*runs, strict=True))])
    experiment.table("A map from ranges", ("Filter", "Error, m", "In 90% bands", "Seconds"), rows)


if __name__ == "__main__":
    main()
