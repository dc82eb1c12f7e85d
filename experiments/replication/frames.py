"""Single frames of the tracking and arm models."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchflow

from ..common import Experiment, seeded
from ..paper_tables import scenario


def _frame(setting: str, proposal: Any, count: int, **settings: Any) -> tuple[Any, Tensor]:
    """Update at the third step, from the true state before it."""
    model, x, y = scenario(setting, 0, 3, 1)
    sample = torchflow.importance_sample(
        y[2, 0],
        prior_mean=model.transition(x[1, 0]),
        prior_cov=model.transition_cov,
        observation=model.observation,
        observation_cov=model.observation_cov,
        angular_observations=model.angular_observations,
        proposal=proposal,
        num_particles=count,
        generator=seeded(1),
        **settings,
    )
    return sample, x[2, 0]


def terrain(experiment: Experiment) -> Figure:
    """One random terrain, with a `rugged` flight over it."""
    model, x, _ = scenario("rugged", 0, 100, 1)
    axis, figure = (
        torch.linspace(-300, 300, 200, dtype=torch.float64),
        Figure((5.6, 4.4), layout="constrained"),
    )
    heights = torch.vmap(model.observation.terrain)(torch.cartesian_prod(axis, axis)).view(200, 200)
    axes = figure.subplots()
    figure.colorbar(axes.contourf(axis, axis, heights.mT, 15, cmap="gist_earth"), label="height")
    axes.plot(*x[:, 0, :2].mT, color="red", linewidth=0.8)
    axes.set(aspect="equal")
    return figure


def resampling(experiment: Experiment) -> Figure:
    """Horizontal positions before (grey) and after (blue) resampling, at about equal cost."""
    figure = Figure((12, 4), layout="constrained")
    entrants = {
        "prior": (torchflow.BootstrapProposal(), 5000),
        "Laplace": (torchflow.LaplaceProposal(), 150),
        "flow": (torchflow.FlowProposal(weights="paper"), 100),
    }
    for axes, (name, (proposal, count)) in zip(
        figure.subplots(1, 3, sharex=True, sharey=True), entrants.items(), strict=True
    ):
        sample, truth = _frame("rugged", proposal, count)
        kept = torch.multinomial(
            sample.log_weights.exp(), count, True, generator=seeded(2)
        ).unique()
        axes.plot(*sample.particles[:, :2].mT, ".", color="silver", markersize=4)
        axes.plot(*sample.particles[kept, :2].mT, "o", markersize=4)
        axes.plot(*truth[:2], "r*", markersize=12)
        axes.set(title=f"{name}: {len(kept)} of {count} survive")
    return figure


def single_frames(experiment: Experiment) -> Figure:
    """The flow of the aircraft's position, at two diffusions, and of the arm's shoulder."""
    figure = Figure((13, 4.4), layout="constrained")
    for index, (setting, diffusion) in enumerate((("rugged", 0), ("rugged", 0.3), ("arm", 0)), 1):
        proposal = torchflow.FlowProposal(
            2 if experiment.quick else None, diffusion=diffusion, weights="paper"
        )
        sample, truth = _frame(setting, proposal, 30, keep_path=True)
        axes = figure.add_subplot(1, 3, index, projection="3d")
        for path in sample.path.unbind(1):
            axes.plot(*path[:, :3].mT, linewidth=0.7)
        axes.plot(*sample.path[0, :, :3].mT, "o", color="grey", markersize=3)
        axes.plot(*sample.path[-1, :, :3].mT, "kx", markersize=4)
        axes.plot(*truth[:3, None], "r*", markersize=12)
        axes.set(title=f"{setting}, γ = {diffusion}")
    return figure
