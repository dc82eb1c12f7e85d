"""Starts with no idea of the heading, or a wrong one: who finds the truth, and who is honest."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy.stats import chi2
from torch import Tensor

import torchflow
from torchflow import EnsembleFilter, GaussianFilter, StateSpaceModel, spaces

from .common import Experiment, options, seeded, textbook, timed

ROTATION, POSE2, POSE3 = spaces.Rotation(), spaces.Pose2(), spaces.Pose3()
_DIRECTION = spaces.Sphere(3)
_FOUND = math.radians(5)
_UNKNOWN = [0.05**2, 0.05**2, math.pi**2]  # level, and turned any way


def _numbers(*values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _in_body(q: Tensor, *vector: float) -> Tensor:
    return ROTATION.act(ROTATION.invert(q), torch.tensor(vector, dtype=q.dtype, device=q.device))


def sun_compass(steps: int) -> tuple[StateSpaceModel, Tensor]:
    """A body that turns, and sees gravity to 0.02 rad and the sun's direction to 0.001."""
    model = StateSpaceModel(
        initial_mean=_numbers(0, 0, 0, 1),
        initial_cov=_UNKNOWN,
        transition=lambda q, u: ROTATION.retract(q, u),
        transition_cov=0.005**2,
        observation=lambda q: torch.cat([_in_body(q, 0, 0, 1), _in_body(q, 0.8, 0, 0.6)]),
        observation_cov=[0.02**2] * 2 + [0.001**2] * 2,
        state_space=ROTATION,
        observation_space=spaces.Product(_DIRECTION, _DIRECTION),
    )
    return model, 0.05 * (torch.arange(steps)[:, None] * _numbers(0.3, 0.2, 0.1)).cos()


def one_beacon(steps: int) -> tuple[StateSpaceModel, Tensor]:
    """A vehicle from a known place, with odometry, gravity, and a range that is good to 1 cm.

    Until its path bends, two headings explain the ranges equally well.
    """

    def observation(x: Tensor) -> Tensor:
        distance = ((x[0] - 20) ** 2 + x[1] ** 2 + (x[2] - 3) ** 2).sqrt()
        return torch.cat([_in_body(x[3:], 0, 0, 1), distance[None]])

    model = StateSpaceModel(
        initial_mean=_numbers(0, 0, 0, 0, 0, 0, 1),
        initial_cov=[0.05**2] * 3 + _UNKNOWN,
        transition=lambda x, u: POSE3.retract(x, u),
        transition_cov=[0.02**2] * 3 + [0.005**2] * 3,
        observation=observation,
        observation_cov=[0.02**2] * 2 + [0.01**2],
        state_space=POSE3,
        observation_space=spaces.Product(_DIRECTION, spaces.Euclidean(1)),
    )
    odometry = torch.zeros(steps, 6, dtype=torch.float64)
    odometry[:, 0], odometry[10:, 5] = 1, 0.15
    return model, odometry


def _particles(count: int, proposal: Any = None) -> Callable[[Any], torchflow.Filter]:
    return lambda model: textbook(model, proposal and proposal(), count, ess_threshold=0.5)


SCENES = {"A precise direction": (sun_compass, 20), "A precise range": (one_beacon, 40)}
FILTERS: dict[str, Callable[[Any], torchflow.Filter]] = {
    "Extended": partial(GaussianFilter, method="extended"),
    "Unscented": partial(GaussianFilter, method="unscented"),
    "Posterior": GaussianFilter,
    "Posterior, 30 components": partial(GaussianFilter, components=30),
    "Ensemble, 100": partial(EnsembleFilter, num_members=100),
    "Bootstrap, 1,000": _particles(1000, torchflow.BootstrapProposal),
    "Bootstrap, 10,000": _particles(10_000, torchflow.BootstrapProposal),
    "Extended proposal, 1,000": _particles(1000, torchflow.ExtendedProposal),
    "Flow, 100": _particles(100),
    "Flow, 1,000": _particles(1000),
    "Unbiased flow and look-ahead, 1,000": lambda model: textbook(
        model, torchflow.UnbiasedFlowProposal(8), 1000, lookahead=True
    ),
}


def _run(experiment: Experiment, built: Any, y: Tensor, inputs: Tensor) -> tuple[Any, float]:
    """Return a result and the milliseconds for each run, once the code is compiled."""
    built = built.to(experiment.device)
    if not experiment.quick:
        built.compile()(y[:10, :2], inputs[:10, None])
    result, seconds = timed(lambda: built(y, inputs[:, None], seeded(1, experiment.device)))
    return result, 1e3 * seconds / y.shape[1]


def _inside(errors: Tensor, covariance: Tensor) -> Tensor:
    """Return where errors lie in a covariance's 95% ellipsoid. A singular one holds none."""
    squares = (errors * torch.linalg.solve_ex(covariance, errors).result).sum(-1)
    return (squares >= 0) & (squares < chi2.ppf(0.95, errors.shape[-1]))


@torch.no_grad()
def unknown_heading(experiment: Experiment, scene: str, name: str) -> list[float]:
    """Return a row of the table: shares of runs in per cent, and the time."""
    make, steps = SCENES[scene]
    (model, inputs), runs = make(2 if experiment.quick else steps), 2 if experiment.quick else 100
    states, y = model.simulate(len(inputs), runs, inputs[:, None], seeded(0))
    result, time = _run(experiment, FILTERS[name](model), y, inputs)
    errors = model.state_space.difference(states, result.mean.cpu())
    found, inside = errors[..., -3:].norm(dim=-1) < _FOUND, _inside(errors, result.covariance.cpu())
    shares = found[0], found[-1], inside[-1], inside
    return [*(100 * float(share.double().mean()) for share in shares), time]


def car(on_poses: bool, heading: float, spread: float) -> StateSpaceModel:
    """A car from a known place, with odometry and a position that is good to 1 m."""
    named: Any = {"state_space": POSE2} if on_poses else {"angular_states": [2]}
    return StateSpaceModel(
        initial_mean=_numbers(0, 0, heading),
        initial_cov=[0, 0, spread**2],
        transition=lambda x, u: POSE2.retract(x, u),
        transition_cov=[0.01**2, 0.01**2, 0.002**2],
        observation=lambda x: x[:2],
        observation_cov=1.0,
        **named,
    )


CARS: dict[str, tuple[bool, Any]] = {
    "Extended, on (x, y, heading)": (False, partial(GaussianFilter, method="extended")),
    "Posterior, on (x, y, heading)": (False, GaussianFilter),
    "Extended, on Pose2": (True, partial(GaussianFilter, method="extended")),
    "Posterior, on Pose2": (True, GaussianFilter),
    "Flow, 1,000, on Pose2": (True, _particles(1000)),
}


@torch.no_grad()
def wrong_heading(experiment: Experiment, degrees: int, name: str) -> list[float]:
    """Return the RMS errors in metres and degrees over the last half lap, and the honest share."""
    (on_poses, make), angle = CARS[name], math.radians(degrees)
    steps, runs = (2, 2) if experiment.quick else (40, 100)
    inputs = _numbers(2, 0, math.tau / 40).expand(steps, 3)  # one lap of a circle
    states, y = car(True, angle, 0).simulate(steps, runs, inputs[:, None], seeded(0))
    result, _ = _run(experiment, make(car(on_poses, 0, angle)), y, inputs)
    states, mean, covariance = (
        x[steps // 2 :].cpu() for x in (states, result.mean, result.covariance)
    )
    errors = result.state.space.difference(states, mean)
    metres = (states - mean)[..., :2].square().sum(2).mean().sqrt()
    inside = _inside(errors, covariance).double().mean()
    return [float(metres), math.degrees(errors[..., 2].square().mean().sqrt()), 100 * float(inside)]


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("headings", options(__doc__).parse_args(argv))
    header = ["Filter", "Found at once", "Found at the end", "Honest at the end", "Honest", "ms"]
    for scene in SCENES:
        rows = [
            [name, *experiment.measure(f"{scene} {name}", unknown_heading, experiment, scene, name)]
            for name in list(FILTERS)[:: 8 if experiment.quick else 1]
        ]
        experiment.table(f"{scene}: per cent of runs", header, rows)
    rows = [
        [
            f"{degrees}°",
            name,
            *experiment.measure(f"{degrees} {name}", wrong_heading, experiment, degrees, name),
        ]
        for degrees in ((90,) if experiment.quick else (1, 45, 90, 135))
        for name in list(CARS)[:: 2 if experiment.quick else 1]
    ]
    header = ["First heading off by", "Filter", "Metres", "Degrees", "Honest, %"]
    experiment.table("A car with a wrong first heading", header, rows)


if __name__ == "__main__":
    main()
