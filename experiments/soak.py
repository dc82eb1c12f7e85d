"""100,000 online steps in float32, with outliers and gaps: no NaN, and flat memory."""

import math
from typing import Any

import psutil
import torch
from tqdm import trange

import torchflow

from .common import Experiment, options, seeded


def observe(x: torch.Tensor) -> torch.Tensor:
    """A precise sensor with a bend in it."""
    return x + 0.5 * x.flip(0).sin()


@torch.no_grad()
def run(experiment: Experiment) -> list[Any]:
    """Return the steps, the faulty ones, the median error and the memory at two points."""
    steps, generator = 30 if experiment.quick else 100_000, seeded(0)
    model = torchflow.StateSpaceModel(
        initial_mean=torch.zeros(2),
        initial_cov=1.0,
        transition=lambda x: 0.95 * x,
        transition_cov=0.3**2,
        observation=observe,
        observation_cov=0.01**2,
    )
    x, y = model.simulate(steps, generator=generator)
    chance = torch.rand(2, steps, 2, generator=generator)
    y = torch.where(chance[0] < 0.005, 1000 * torch.randn(steps, 2, generator=generator), y)
    y[(chance[1] < 0.1) | (torch.arange(steps)[:, None] % 5000 >= 4800)] = math.nan
    pf, generator = (
        experiment.filter(model, torchflow.FlowProposal(steps=4, weights="paper"), 100),
        seeded(1, experiment.device),
    )
    state, faults, errors, memory = None, 0, torch.zeros(steps), []
    for t in trange(steps, leave=False):
        state = pf.step(y[t], state, generator=generator)
        parts = state.particles, state.covariance, state.ess, state.log_likelihood
        faults += not all(part.isfinite().all() for part in parts)
        errors[t] = (state.mean.cpu() - x[t]).norm()
        if (t + 1) % (steps // 10) == 0:
            memory.append(psutil.Process().memory_info().rss / 2**20)
            experiment.writer.add_scalar("soak/memory_mib", memory[-1], t)
            experiment.writer.add_scalar("soak/ess", state.ess, t)
    return [steps, faults, float(errors.median()), memory[0], memory[-1]]


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("soak", options(__doc__).parse_args(argv))
    row = experiment.measure("soak", run, experiment)
    experiment.table(
        "Soak",
        ("Steps", "Steps with NaN", "Median error", "MiB after a tenth", "MiB at the end"),
        [row],
    )
    if row[1] or row[4] > 1.05 * row[3]:
        raise SystemExit("The run had NaN, or its memory grew by more than 5%.")


if __name__ == "__main__":
    main()
