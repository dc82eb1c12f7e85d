"""Particles on their way through pseudo-time."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchflow

from ..common import Experiment, seeded

_RANGE: dict[str, Any] = {
    "observation": torch.linalg.vector_norm,
    "prior_mean": torch.ones(2).double(),
    "prior_cov": 1.0,
    "observation_cov": 0.01,
}


def _flow(experiment: Experiment, y: Any, diffusion: float, count: int, **problem: Any) -> Any:
    proposal = torchflow.FlowProposal(
        3 if experiment.quick else 100, diffusion=diffusion, weights="paper"
    )
    return torchflow.importance_sample(
        y, proposal=proposal, num_particles=count, keep_path=True, generator=seeded(0), **problem
    )


def _draw(axes: Any, path: Tensor) -> None:
    axes.plot(path[..., 0], path[..., 1], linewidth=0.8)
    axes.plot(*path[0].mT, "o", color="grey", markersize=3)
    axes.plot(*path[-1].mT, "kx", markersize=4)


def _contours(axes: Any, log_density: Any, centre: Any, reach: float, **style: Any) -> None:
    east, north = (c + reach * torch.linspace(-1, 1, 300, dtype=torch.float64) for c in centre)
    values = torch.vmap(log_density)(torch.cartesian_prod(east, north)).view(300, 300).mT
    axes.contour(east, north, values - values.max(), [-4.5, -2, -0.5], linewidths=0.7, **style)


def _gaussian(mean: Tensor, precision: Tensor) -> Any:
    return lambda x: -(x - mean) @ precision @ (x - mean) / 2


def exact_flow(experiment: Experiment) -> Figure:
    """The exact flow of a linear model, at three diffusions, with a close-up of the posterior."""
    prior, noise = torch.tensor([[[1, 0.9], [0.9, 1]], [[0.02, 0.005], [0.005, 0.01]]]).double()
    y, precision = prior.new_tensor([1, 0]), prior.inverse() + noise.inverse()
    mean = torch.linalg.solve(precision, noise.inverse() @ y)
    figure = Figure((14, 3.6), layout="constrained")
    for axes, diffusion, close in zip(
        figure.subplots(1, 4), (0, 0.03, 0.3, 0.3), (0, 0, 0, 1), strict=True
    ):
        problem = {
            "prior_mean": 0 * y,
            "prior_cov": prior,
            "observation": lambda x: x,
            "observation_cov": noise,
        }
        _draw(axes, _flow(experiment, y, diffusion, 10, **problem).path)
        _contours(axes, _gaussian(0 * y, prior.inverse()), 0 * y, 3, colors="grey")
        _contours(axes, _gaussian(mean, precision), mean, 0.5, colors="k", linestyles="solid")
        axes.set(title=f"γ = {diffusion}" + close * ", close up")
        if close:
            axes.set(xlim=(mean[0] - 0.5, mean[0] + 0.5), ylim=(mean[1] - 0.5, mean[1] + 0.5))
    return figure


def approximate_flow(experiment: Experiment) -> Figure:
    """One particle, with the true density (black) and its own Gaussian approximation (red)."""
    mean, noise = torch.full((2,), -0.4).double(), 0.001
    problem = _RANGE | {"prior_mean": mean, "prior_cov": 0.5, "observation_cov": noise}
    sample = _flow(experiment, [1.0], 0.1, 1, prior_draws=[[0.3, -1.5]], **problem)
    figure, last = Figure((14, 3.6), layout="constrained"), len(sample.path) - 1
    for axes, step in zip(figure.subplots(1, 4), (0, last // 5, last // 2, last), strict=True):
        point, sharpness = sample.path[step, 0], sample.path_times[step, 0] / noise
        slope = point / point.norm()
        precision = 2 * torch.eye(2) + sharpness * torch.outer(slope, slope)
        centre = torch.linalg.solve(precision, 2 * mean + sharpness * slope)
        _contours(
            axes,
            lambda x, s=sharpness: -(x - mean).square().sum() - s * (1 - x.norm()) ** 2 / 2,
            mean,
            2.3,
            colors="k",
            linestyles="solid",
        )
        _contours(axes, _gaussian(centre, precision), mean, 2.3, colors="red")
        _draw(axes, sample.path[: step + 1])
        axes.set(title=f"λ = {sharpness * noise:.3g}", aspect="equal")
    return figure


def states_and_weights(experiment: Experiment) -> Figure:
    """The range example: paths, and log weights against pseudo-time."""
    sample, figure = (
        _flow(experiment, [1.5], 0, 50, **_RANGE),
        Figure((9, 3.8), layout="constrained"),
    )
    states, weights = figure.subplots(1, 2)
    _draw(states, sample.path)
    states.set(title="states", aspect="equal")
    centred = sample.path_log_weights - sample.path_log_weights.mean(1, keepdim=True)
    weights.semilogx(sample.path_times[1:], centred[1:], linewidth=0.8)
    weights.set(title="log weights, less their mean", xlabel="λ")
    return figure


def resample_move(experiment: Experiment) -> Figure:
    """Repeated flows from the same three prior draws, which resample-move chooses among."""
    figure = Figure((9, 4), layout="constrained")
    draws = torch.tensor([[1.2, 0.8], [-1.5, 1.2], [-0.6, -1.4]]).repeat(8, 1)
    for axes, diffusion in zip(figure.subplots(1, 2), (0.001, 0.1), strict=True):
        _draw(
            axes, _flow(experiment, [1.5], diffusion, len(draws), prior_draws=draws, **_RANGE).path
        )
        _contours(
            axes,
            lambda x: -(x - 1).square().sum() / 2 - 50 * (1.5 - x.norm()) ** 2,
            (0.5, 0.5),
            2.2,
            colors="grey",
        )
        axes.set(title=f"γ = {diffusion}", aspect="equal")
    return figure
