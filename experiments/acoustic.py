"""Four targets and 25 acoustic sensors (Li and Coates, arXiv 1607.08799, section V-A)."""

import itertools
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import trange

import torchflow

from .common import Experiment, mean_and_error, options, seeded, timed

STARTS = [
    [12, 6, 0.001, 0.001],
    [32, 32, -0.001, -0.005],
    [20, 13, -0.1, 0.01],
    [15, 35, 0.002, 0.002],
]
PUBLISHED = [
    ("published: invertible flow (PF-PF LEDH)", 500, 0.79, "", 45, "0.9 (their machine)"),
    ("published: Bunch and Godsill's flow", 500, 0.93, "", 30, "66.8 (their machine)"),
    ("published: bootstrap", 10**6, 1.10, "", 6.3, "3.0 (their machine)"),
]
ORDERS = torch.tensor(list(itertools.permutations(range(4))))


class Microphones(torch.nn.Module):
    """Each reads the sum of 10 / (distance + 0.1) over the targets."""

    sensors: Tensor

    def __init__(self) -> None:
        super().__init__()
        axis = torch.arange(0, 41, 10, dtype=torch.float64)
        self.register_buffer("sensors", torch.cartesian_prod(axis, axis))

    def forward(self, x: Tensor) -> Tensor:
        distances = (x.view(4, 1, 4)[..., :2] - self.sensors).square().sum(-1).sqrt()
        return (10 / (distances + 0.1)).sum(0)


def drift(x: Tensor) -> Tensor:
    """Move each target at constant velocity."""
    position, velocity = x.view(4, 2, 2).unbind(1)
    return torch.stack([position + velocity, velocity], 1).flatten()


def _per_axis(block: list[list[float]]) -> Tensor:
    axis = torch.kron(torch.tensor(block, dtype=torch.float64), torch.eye(2, dtype=torch.float64))
    return torch.block_diag(*[axis] * 4)


def scenario(seed: int, steps: int = 40) -> tuple[torchflow.StateSpaceModel, Tensor, Tensor]:
    """Return the filter's model, the true states, and the observations."""
    generator, start = seeded(seed), torch.tensor(STARTS, dtype=torch.float64).flatten()
    shared: dict[str, Any] = {"transition": drift, "observation_cov": 0.01}
    noise, microphones = 0.05 * _per_axis([[1 / 3, 1 / 2], [1 / 2, 1]]), Microphones()
    world = torchflow.StateSpaceModel(  # silent, since nearly all of its tracks are thrown away
        initial_mean=drift(start),
        initial_cov=noise,
        transition_cov=noise,
        observation=lambda x: x.new_zeros(25),
        **shared,
    )
    while True:
        x, y = world.simulate(steps, 5000, generator=generator)
        inside = ((x.view(steps, -1, 4, 4)[..., :2] - 20).abs() <= 18).all((0, 2, 3)).nonzero()
        if len(inside):
            break
    variances = start.new_tensor([100, 100, 1, 1] * 4)
    while True:
        mean = start + variances.sqrt() * torch.randn(16, dtype=start.dtype, generator=generator)
        if ((mean.view(4, 4)[:, :2] - 20).abs() <= 20).all():
            break
    # The prior is of the state before the first one observed, so it is moved on by a step.
    noise, motion = _per_axis([[3, 0.1], [0.1, 0.03]]), torch.func.jacrev(drift)(start)
    prior = motion @ variances.diag() @ motion.mT + noise
    model = torchflow.StateSpaceModel(
        initial_mean=drift(mean),
        initial_cov=prior,
        transition_cov=noise,
        observation=microphones,
        **shared,
    )
    x, y = x[:, inside[0, 0]], y[:, inside[0, 0]]
    return model, x, y + torch.vmap(microphones)(x)


def _matchings(distances: Tensor) -> Tensor:
    """Return the mean of ``distances (..., 4, 4)`` under each of the 24 matchings."""
    return distances[..., torch.arange(4), ORDERS].mean(-1)


def omat(mean: Tensor, truth: Tensor) -> float:
    """Return the mean position error under the best matching of targets at each step."""
    distances = torch.cdist(mean.view(-1, 4, 4)[..., :2], truth.view(-1, 4, 4)[..., :2])
    return float(_matchings(distances).amin(-1).mean())


def aligned_mean(particles: Tensor, log_weights: Tensor) -> Tensor:
    """Return each step's mean, once every particle lists its targets in the same order.

    The sensors cannot tell targets apart, so particles disagree on which is which, and the plain
    mean puts two targets midway between their places. The heaviest particle sets the first order.
    """
    targets, weights = particles.unflatten(2, (4, 4)), log_weights.exp()[..., None, None]
    centre = targets.take_along_dim(weights.argmax(1, keepdim=True), 1)
    for _ in range(3):
        squares = (centre[..., None, :2] - targets[..., None, :, :2]).square().sum(-1)
        ordered = targets.take_along_dim(ORDERS[_matchings(squares).argmin(-1), :, None], 2)
        centre = (weights * ordered).sum(1, keepdim=True)
    return centre.flatten(1)


def flow() -> torchflow.UnbiasedFlowProposal:
    """Return the quicker proposal. All settings were chosen on seeds 1000 to 1023."""
    return torchflow.UnbiasedFlowProposal(8, scale=1.2)


def run(
    experiment: Experiment, proposal: Any, count: int, settings: dict, seed: int
) -> list[float]:
    """Return the OMAT of the mean and of the aligned mean, the ESS and the seconds per step."""
    model, x, y = scenario(seed, 2 if experiment.quick else 40)
    pf, generator = (
        experiment.filter(model, proposal, count, ess_threshold=0.5, keep_history=True, **settings),
        seeded(seed, experiment.device),
    )
    if not seed:
        pf(y[:2], generator=generator)  # compile
    result, seconds = timed(partial(pf, y, generator=generator.manual_seed(1000 + seed)))
    aligned = aligned_mean(result.particles.cpu(), result.log_weights.cpu())
    return [
        omat(result.mean.cpu(), x),
        omat(aligned, x),
        float(result.ess.mean()),
        seconds / len(y),
    ]


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("acoustic", options(__doc__).parse_args(argv))
    thorough = torchflow.UnbiasedFlowProposal(), {"marginalise": "auto", "lookahead": True}
    entrants: dict[str, tuple[Any, dict]] = {
        "unbiased 8, scale 1.2": (flow(), {}),
        "unbiased 16, marginalised, look-ahead": thorough,
    }
    count, runs = (20, 1) if experiment.quick else (500, 100)
    rows: list[Any] = []
    for name, (proposal, settings) in entrants.items():
        found = [
            experiment.measure(f"{name}/{seed}", run, experiment, proposal, count, settings, seed)
            for seed in trange(runs, desc=name, leave=False)
        ]
        for seed, values in enumerate(found):
            for label, value in zip(("omat", "aligned", "ess"), values, strict=False):
                experiment.writer.add_scalar(f"{name}/{label}", value, seed)
        plain, aligned, sizes, seconds = zip(*found, strict=True)
        errors = mean_and_error(plain), mean_and_error(aligned)
        rows.append((name, count, *errors, sum(sizes) / runs, sum(seconds) / runs))
    header = "Filter", "Particles", "OMAT of the mean, m", "Aligned", "ESS", "Seconds per step"
    experiment.table("Acoustic tracking", header, rows + PUBLISHED)


if __name__ == "__main__":
    main()
