"""Gradient error and training progress per second: flow, bootstrap and pydpf, loose to sharp."""

import json
import math
import subprocess
import sys
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import torchflow

from .common import Experiment, options, seeded
from .peers.environments import ROOT, command
from .peers.fitting import fit, gradients, squash, swing

TRUE, START = (0.9, math.log(0.5)), (0.4, 0.0)
NOISES = 1.0, 0.1, 0.01


def model_of(theta: Tensor, noise: float) -> torchflow.StateSpaceModel:
    """Return the scalar model with parameters ``theta``."""
    return torchflow.StateSpaceModel(
        initial_mean=theta.new_zeros(1),
        initial_cov=1.0,
        transition=lambda x: swing(x, theta),
        transition_cov=lambda x: (2 * theta[1]).exp(),
        observation=squash,
        observation_cov=noise**2,
    )


def exact_loss(theta: Tensor, y: Tensor, noise: float) -> Tensor:
    """Return the mean negative log-likelihood of ``y (T, B, 1)``, by a filter on fine grids."""
    centre = y.clone()
    for _ in range(60):  # solve squash(centre) = y
        centre = y - 0.5 * centre.sin()
    grids = centre + min(12 * noise, 6) * torch.linspace(-1, 1, 161, dtype=y.dtype)
    cell = (grids[0, 0, 1] - grids[0, 0, 0]).log()
    sensed = torch.distributions.Normal(squash(grids), noise).log_prob(y) + cell
    joint = torch.distributions.Normal(0, 1).log_prob(grids[0]) + sensed[0]
    for before, after, gain in zip(grids, grids[1:], sensed[1:], strict=False):
        moved = torch.distributions.Normal(swing(before, theta)[:, None], theta[1].exp())
        joint = (moved.log_prob(after[..., None]) + joint[:, None]).logsumexp(-1) + gain
    return -joint.logsumexp(-1).mean()


def run(
    experiment: Experiment, name: str, y: Tensor, noise: float, arguments: Any
) -> dict[str, Any]:
    """Return gradients at the start, and a timed training run."""
    repeats, seconds, count = (
        (2, 0.1, 10) if experiment.quick else (20, 8.0, 100 if name == "flow" else 1000)
    )
    if name == "pydpf":
        task = {
            "y": y.tolist(),
            "noise": noise,
            "start": START,
            "particles": count,
            "repeats": repeats,
            "seconds": seconds,
        }
        script = command(name, arguments.out, arguments.python)
        return json.loads(
            subprocess.check_output(script, input=json.dumps(task), text=True, cwd=ROOT)
        )
    theta = nn.Parameter(torch.tensor(START, dtype=y.dtype, device=experiment.device))
    proposal = torchflow.FlowProposal() if name == "flow" else torchflow.BootstrapProposal()
    pf, generator = (
        experiment.filter(model_of(theta, noise), proposal, count),
        seeded(0, experiment.device),
    )

    def loss() -> Tensor:
        return -pf(y, generator=generator).log_likelihood.mean()

    return {**gradients(loss, theta, repeats), "trace": fit(loss, theta, seconds)}


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--python", default=sys.executable, help="for pydpf; 3.12 or later")
    arguments = parser.parse_args(argv)
    experiment, figure = Experiment("gradients", arguments), Figure((12, 3.6), layout="constrained")
    rows = []
    for noise, axes in zip(
        tqdm(NOISES, leave=False), figure.subplots(1, 3, sharey=True), strict=True
    ):
        world = model_of(torch.tensor(TRUE, dtype=torch.float64), noise)
        _, y = world.simulate(*((3, 2) if experiment.quick else (30, 8)), generator=seeded(0))
        theta = y.new_tensor(START).requires_grad_()
        (exact,) = torch.autograd.grad(exact_loss(theta, y, noise), theta)
        search = torch.optim.LBFGS([theta], line_search_fn="strong_wolfe")

        def descend(theta: Tensor = theta, y: Tensor = y, noise: float = noise) -> Tensor:
            loss = exact_loss(theta, y, noise)
            (theta.grad,) = torch.autograd.grad(loss, theta)
            return loss.detach()

        search.step(descend)
        for name in ("flow", "bootstrap", "pydpf")[: 2 if experiment.quick else 3]:
            found = experiment.measure(
                f"{name}/{noise}", run, experiment, name, y, noise, arguments
            )
            miss = (y.new_tensor(found["gradients"]) - exact).square().sum(
                1
            ).mean().sqrt() / exact.norm()
            trace = y.new_tensor(found["trace"])
            shortfall = float(exact_loss(trace[-1, 1:], y, noise) - descend())
            rows.append([noise, name, float(miss), 1 / found["seconds"], shortfall])
            axes.semilogy(trace[:, 0], (trace[:, 1:] - theta.detach()).norm(dim=1), label=name)
        axes.set(title=f"observation sd {noise}", xlabel="seconds")
    figure.axes[0].set(ylabel="distance from the best parameters")
    figure.axes[0].legend()
    header = (
        "Observation sd",
        "Filter",
        "Relative error of a gradient",
        "Gradients per second",
        "Log-likelihood short of the best, after 8 s",
    )
    experiment.table("Gradients", header, rows)
    experiment.picture("training-progress", figure)


if __name__ == "__main__":
    main()
