"""Counts on a large grid, with skewed heavy tails (Li and Coates, arXiv 1607.08799, V-C)."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Poisson

import torchflow
from torchflow import EnsembleFilter, ParticleFilter, SharedFlowProposal

from .common import Experiment, mean_and_error, options, seeded
from .sensor_network import coupling

SIDES = 12, 20
FILTERS: dict[str, Callable[[torchflow.StateSpaceModel], torchflow.Filter]] = {
    "ensemble, 200 members": lambda model: EnsembleFilter(model, 200),
    "ensemble, 1,000 members": lambda model: EnsembleFilter(model, 1000),
    "shared flow, 200 particles": lambda model: ParticleFilter(model, SharedFlowProposal(), 200),
}
PUBLISHED = [
    ("published: extended Kalman", "2.5", "3.4"),
    ("published: their weighted flow, 200 particles", "0.95", "1.04"),
    ("published: their weighted shared flow, 10,000", "0.82", "0.89"),
    ("published: sequential Hamiltonian Monte Carlo, 200", "0.83", "0.73"),
    ("published: their shared flow without weights, 200", "0.69", "0.60"),
]


def grid(side: int) -> torchflow.StateSpaceModel:
    """Return the model. Its first state is 0, and is not observed."""
    root = torch.linalg.cholesky(coupling(side))

    def move(x: Tensor, noise: Tensor) -> Tensor:
        chi_square = noise[0] ** 2 - 2 * torch.special.log_ndtr(noise[1:4]).sum()  # of 7 degrees
        w = 7 / chi_square
        return 0.9 * x + 0.3 * w + w.sqrt() * (root.to(x) @ noise[4:])

    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros_like(root[0]),
        initial_cov=0.0,
        transition=move,
        transition_noise=4 + side**2,
        observation=lambda x: Poisson((x / 3).exp()),
    )


@torch.no_grad()
def errors(experiment: Experiment, name: str, side: int, seed: int = 0) -> list[float]:
    """Return each trial's mean squared error per coordinate."""
    model, device = grid(side), experiment.device
    x, y = model.simulate(*((3, 2) if experiment.quick else (11, 100)), generator=seeded(seed))
    y[0], each, generator = torch.nan, FILTERS[name](model).to(device), seeded(1, device)
    mean = torch.cat([each(part, generator=generator).mean.cpu() for part in y.split(2, 1)], 1)
    return (mean - x)[1:].square().mean((0, 2)).tolist()


def main(argv: list[str] | None = None) -> None:
    experiment, rows = Experiment("grid-counts", options(__doc__).parse_args(argv)), []
    for name in FILTERS:
        sides = (2, 3) if experiment.quick else SIDES
        found = [experiment.measure(f"{name}/{n}", errors, experiment, name, n) for n in sides]
        rows.append((name, *map(mean_and_error, found)))
    header = "Filter", *(f"{side**2} states" for side in SIDES)
    experiment.table("Mean squared error", header, rows + PUBLISHED)


if __name__ == "__main__":
    main()
