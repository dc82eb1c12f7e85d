"""Linear models of any size, and the batched Kalman filter that one would write by hand."""

import math
from typing import Any

import torch
from torch import Tensor

import torchflow

from ..common import seeded

KINDS = "shared", "for each series", "seasonal"


def matrices(kind: str, size: int, batch: int, width: int = 2) -> dict[str, Tensor]:
    """Return A, H and the noises' variances, led by B or 1. Those to be learned need gradients."""
    generator, count = seeded(size), 1 if kind == "shared" else batch
    A = 0.9 * torch.linalg.qr(torch.randn(count, size, size, generator=generator)).Q
    found = {
        "A": torch.eye(size).roll(1, 0)[None]
        if kind == "seasonal"
        else A.contiguous().requires_grad_(),
        "H": torch.randn(count, width, size, generator=generator).div(size**0.5).requires_grad_(),
    }
    return found | {
        k: torch.full((count, n), 0.1).requires_grad_() for k, n in (("q", size), ("r", width))
    }


def model_of(size: int) -> torchflow.StateSpaceModel:
    """Return the model that reads such matrices from its inputs."""
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(size),
        initial_cov=1.0,
        transition=lambda x, u: u["A"] @ x,
        transition_cov=lambda x, u: u["q"],
        observation=lambda x, u: u["H"] @ x,
        observation_cov=lambda u: u["r"],
    )


def by_hand(y: Tensor, given: dict[str, Any]) -> Tensor:
    """Return the log-likelihoods of ``y (T, B, m)``. Shared matrices give one covariance."""
    A, H, Q, R = given["A"], given["H"], given["q"].diag_embed(), given["r"].diag_embed()
    mean, P = y.new_zeros(y.shape[1], A.shape[1], 1), torch.eye(A.shape[1], device=y.device)[None]
    total: Any = 0
    for t, row in enumerate(y):
        if t:
            mean, P = A @ mean, A @ P @ A.mT + Q
        root = torch.linalg.cholesky((HP := H @ P) @ H.mT + R)
        gain = torch.linalg.solve_triangular(root, HP, upper=False)
        scores = torch.linalg.solve_triangular(root, row[..., None] - H @ mean, upper=False)
        mean, P = mean + gain.mT @ scores, P - gain.mT @ gain
        total = total - scores.square().sum((1, 2)) / 2 - root.diagonal(0, 1, 2).log().sum(1)
    return total - y[:, 0].numel() * math.log(math.tau) / 2
