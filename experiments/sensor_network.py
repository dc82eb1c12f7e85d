"""A linear model in 64 dimensions (Li and Coates, arXiv 1607.08799, section V-B)."""

import torch
from tqdm import tqdm

import torchflow

from .common import Experiment, mean_and_error, options, seeded, textbook
from .exact.kalman import Linear

NOISES = 2.0, 1.0, 0.5
PUBLISHED = [
    ("published: Kalman filter", "0.49", "0.18", "0.07"),
    ("published: their flow, 200 particles", "0.61", "0.25", "0.10"),
    ("published: their flow, 10,000 particles", "0.53", "0.22", "0.09"),
]


def coupling(side: int) -> torch.Tensor:
    """Return the covariance of the noise at the sites of a square grid."""
    axis = torch.arange(side, dtype=torch.float64)
    sites = torch.cartesian_prod(axis, axis)
    return 3 * (-torch.cdist(sites, sites).square() / 20).exp() + 0.01 * torch.eye(side**2).double()


def network(noise: float) -> Linear:
    """Return the model. The state starts at 0, and the first one observed is a step later."""
    spread, unit = coupling(8), torch.eye(64, dtype=torch.float64)
    return Linear(unit.new_zeros(64), spread, 0.9 * unit, spread, unit, noise**2 * unit)


def run(experiment: Experiment, name: str, noise: float) -> list[float]:
    """Return each run's mean squared error per coordinate."""
    system = network(noise)
    x, y = system.model().simulate(10, 2 if experiment.quick else 100, generator=seeded(0))
    if name == "Kalman filter":
        mean = torchflow.GaussianFilter(system.model())(y).mean
    else:
        proposal = (
            torchflow.BootstrapProposal() if "bootstrap" in name else torchflow.FlowProposal()
        )
        pf = textbook(system.model(), proposal, 200, lookahead="look-ahead" in name)
        mean = pf.to(experiment.device)(y, generator=seeded(1, experiment.device)).mean.cpu()
    errors = (mean - x).square().mean((0, 2))
    experiment.writer.add_scalar(f"{name}/rmse", errors.mean().sqrt(), NOISES.index(noise))
    return errors.tolist()


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("sensor-network", options(__doc__).parse_args(argv))
    names = (
        "Kalman filter",
        "flow, 200 particles",
        "the same with look-ahead",
        "bootstrap, 200 particles",
    )
    rows = [
        (
            name,
            *(
                mean_and_error(experiment.measure(f"{name}/{s}", run, experiment, name, s))
                for s in NOISES
            ),
        )
        for name in tqdm(names, leave=False)
    ]
    experiment.table(
        "Mean squared error in 64 dimensions",
        ("Filter", *(f"σ = {s:g}" for s in NOISES)),
        rows + PUBLISHED,
    )


if __name__ == "__main__":
    main()
