"""Error and ESS on the range example, as the prior, the noise, the dimension and γ change."""

from typing import Any

import torch
from matplotlib.figure import Figure

import torchflow

from ..common import Experiment, seeded

_SWEEPS: dict[str, list[Any]] = {
    "prior sd": [0.03, 0.1, 0.3, 1, 3, 10],
    "noise sd": [0.001, 0.01, 0.1, 1],
    "dimension": [1, 2, 3, 5, 8],
    "γ": [0.001, 0.01, 0.1, 1, 10],
}


def _point(experiment: Experiment, method: str, name: str, value: Any) -> list[float]:
    """Return the RMSE from the true state and the mean ESS, over draws of that state."""
    s = {"prior sd": 1, "noise sd": 0.1, "dimension": 1 if name == "γ" else 2, "γ": 0} | {
        name: value
    }
    generator, runs = seeded(0), 2 if experiment.quick else 200
    mean = torch.ones(int(s["dimension"]), dtype=torch.float64)
    x = mean + s["prior sd"] * torch.randn(runs, len(mean), generator=generator)
    y = x.norm(dim=1, keepdim=True) + s["noise sd"] * torch.randn(runs, 1, generator=generator)
    proposals = {
        "prior": torchflow.BootstrapProposal(),
        "Laplace": torchflow.LaplaceProposal(2 if experiment.quick else 12),
        "flow": torchflow.FlowProposal(
            2 if experiment.quick else 50, diffusion=s["γ"], weights="paper"
        ),
    }
    sample = torchflow.importance_sample(
        y,
        prior_mean=mean,
        prior_cov=s["prior sd"] ** 2,
        observation=torch.linalg.vector_norm,
        observation_cov=s["noise sd"] ** 2,
        proposal=proposals[method],
        generator=generator,
        compiled=not experiment.quick,
    )
    return [float((sample.mean - x).square().sum(1).mean().sqrt()), float(sample.ess.mean())]


def sweeps(experiment: Experiment) -> Figure:
    """Each proposal has 100 particles."""
    figure = Figure((14, 5.6), layout="constrained")
    for (name, values), (top, bottom) in zip(_SWEEPS.items(), figure.subplots(2, 4).T, strict=True):
        values = values[:1] if experiment.quick else values
        for method in "prior", "Laplace", "flow":
            points = [
                experiment.measure(f"{name}/{v}/{method}", _point, experiment, method, name, v)
                for v in values
            ]
            for axes, series in zip((top, bottom), zip(*points, strict=True), strict=True):
                axes.plot(values, series, "o-", label=method)
                axes.set(xscale="linear" if name == "dimension" else "log")
        top.set(ylabel="RMSE", yscale="log" if name == "prior sd" else "linear")
        bottom.set(xlabel=name, ylabel="ESS", ylim=(0, 103))
    figure.axes[0].legend()
    return figure
