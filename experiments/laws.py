"""``GaussianFilter(model)`` beside a fine grid, on scalar models whose sensors are not Gaussian."""

from typing import Any

import torch
from torch import distributions as D

from torchflow import GaussianFilter, StateSpaceModel

from .common import Experiment, options, seeded
from .exact.lattice import Lattice
from .exact.ordinary import Miss, miss, tensor

# Each law, and the deviation of the noise in x' = 0.9 x + noise.
LAWS: dict[str, tuple[Any, float]] = {
    "volatility": (lambda x, u=None: D.Normal(0 * x, (x / 2).exp()), 0.4),
    "rare counts": (lambda x, u=None: D.Poisson((x - 2).exp()), 0.3),
    "large counts": (lambda x, u=None: D.Poisson((x + 6).exp()), 0.3),
    "yes or no": (lambda x, u=None: D.Bernoulli(logits=x), 0.7),
    "Student-t": (lambda x, u=None: D.StudentT(3.0, x, 0.5), 0.5),
    "the same by `observation_dof`": (lambda x, u=None: D.StudentT(3.0, x, 0.5), 0.5),
    "Cauchy, by `observation_log_prob`": (lambda x, u=None: D.Cauchy(x, 0.5), 0.3),
    "Laplace": (lambda x, u=None: D.Laplace(x, 0.1), 0.5),
}


@torch.no_grad()
def compared(name: str, seed: int, steps: int, backend: str | None) -> Miss:
    """Return how far the filter is from the grid, on one simulated series."""
    law, noise = LAWS[name]
    prior = tensor([0.0]), tensor([1.0]), lambda x: 0.9 * x, tensor([noise])
    parts: dict[str, Any] = {"initial_mean": prior[0], "initial_cov": 1.0, "transition": prior[2]}
    parts["transition_cov"] = noise**2
    model = StateSpaceModel(**parts, observation=law)
    y = model.simulate(steps, generator=seeded(seed))[1]
    if "dof" in name:
        sensor: dict[str, Any] = {"observation_cov": 0.25, "observation_dof": 3.0}
        model = StateSpaceModel(**parts, observation=lambda x: x, **sensor)
    elif "log_prob" in name:
        model = StateSpaceModel(**parts, observation_log_prob=lambda y, x: law(x).log_prob(y))
    return miss(GaussianFilter(model).compile(backend)(y), Lattice(*prior, law, 0.01).filter(y, y))


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("laws", options(__doc__).parse_args(argv))
    runs, steps, backend = (1, 2, "eager") if experiment.quick else (10, 150, None)
    rows = []
    for name in LAWS:
        seeds = range(10, 10 + runs)
        found = [
            experiment.measure(f"{name}/{s}", compared, name, s, steps, backend) for s in seeds
        ]
        rows.append([name, *torch.tensor(found).abs().amax(0).tolist()])
    experiment.table(f"The worst of {runs} series", ("Law", *Miss._fields), rows)


if __name__ == "__main__":
    main()
