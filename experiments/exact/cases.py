"""Two-dimensional updates with kinks and singularities, and their answers by quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchflow

from ..common import seeded


@dataclass(frozen=True)
class Case:
    """x ~ N(mean, I), and the scalar y = observation(x) + N(0, noise²)."""

    observation: Callable[[Tensor], Tensor]
    noise: float
    mean: tuple[float, float]
    y: float

    def exact(self, points: int = 1500) -> tuple[float, Tensor]:
        """Return the evidence and the posterior mean."""
        axis = torch.linspace(-6, 6, points, dtype=torch.float64)
        offsets = torch.cartesian_prod(axis, axis)
        x = offsets + offsets.new_tensor(self.mean)
        residual = (self.y - torch.vmap(self.observation, chunk_size=2**17)(x)) / self.noise
        density = (-(offsets.square().sum(1) + residual.flatten().square()) / 2).exp()
        density = density.nan_to_num(0)  # where the observation is undefined
        evidence = density.sum() * (axis[1] - axis[0]) ** 2 / (math.tau**1.5 * self.noise)
        return float(evidence), density @ x / density.sum()

    def sample(
        self,
        proposal: Any,
        count: int,
        repeats: int,
        seed: int = 0,
        device: Any = "cpu",
        **settings: Any,
    ) -> torchflow.ImportanceSample:
        """Return ``repeats`` independent samples of ``count`` particles."""
        return torchflow.importance_sample(
            torch.full((repeats, 1), self.y, dtype=torch.float64),
            prior_mean=torch.tensor(self.mean, dtype=torch.float64, device=device),
            prior_cov=1.0,
            observation=self.observation,
            observation_cov=self.noise**2,
            proposal=proposal,
            num_particles=count,
            generator=seeded(seed, device),
            **settings,
        )


_WEIGHTS = torch.randn(4, 8, dtype=torch.float64, generator=seeded(0))
_MAP = torch.randn(9, 9, dtype=torch.float64, generator=seeded(1))


def _hinge(x: Tensor) -> Tensor:
    return x[1] - x[0].relu()


def _network(x: Tensor) -> Tensor:
    weights = _WEIGHTS.to(x.device)
    return (x @ weights[:2] + weights[2]).relu() @ weights[3] / 2


def _bilinear(x: Tensor) -> Tensor:
    place = (x / 1.5 + 4).clamp(0, 7.999)
    corner = place.detach().floor()
    (row, column), shares = (
        corner.long()[:, None] + torch.arange(2, device=x.device),
        place - corner,
    )
    along, across = torch.stack([1 - shares, shares], 1)
    return along @ _MAP.to(x.device)[row[:, None], column] @ across


CASES = {
    "range": Case(torch.linalg.vector_norm, 0.1, (1, 1), 1.5),
    "hinge, above": Case(_hinge, 0.05, (0.1, 0), 1.5),
    "hinge, below": Case(_hinge, 0.05, (0.1, 0), -1.5),
    "parabola": Case(lambda x: x[1] - x[0] ** 2 / 2, 0.1, (0, 0), 0.5),
    "ReLU network": Case(_network, 0.1, (0, 0), float(_network(_WEIGHTS.new_tensor([0.5, -0.5])))),
    "bilinear map": Case(_bilinear, 0.1, (0, 0), float(_bilinear(_MAP.new_tensor([0.5, -0.5])))),
}
# Plain sensors, each of which folds, flattens or ends within the prior's reach.
FOLDS = {
    "near range": Case(torch.linalg.vector_norm, 0.1, (0.5, 0), 1),
    "square": Case(lambda x: x[0] ** 2, 0.1, (0.3, 0), 1),
    "sine": Case(lambda x: (2 * x[0]).sin(), 0.1, (0.2, 0), 0.5),
    "cubic": Case(lambda x: x[0] ** 3 - x[0], 0.1, (0.1, 0), 0.2),
    "root": Case(lambda x: x[0].sqrt(), 0.1, (1, 0), 0.3),
    "softplus": Case(lambda x: torch.nn.functional.softplus(x[0]), 0.1, (0, 0), 0.2),
    "ReLU": Case(lambda x: x[0].relu(), 0.1, (0, 0), 0.1),
}
