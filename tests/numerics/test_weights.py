"""Summaries of weights."""

import torch

import torchflow
from experiments.common import seeded

from ..support import assert_near


def test_pareto_k_agrees_with_arviz():
    import arviz

    log_weights = torch.randn(3, 2000, dtype=torch.float64, generator=seeded(0)) * torch.tensor(
        [[0.3], [1], [3]]
    )
    assert_near(torchflow.pareto_k(log_weights), arviz.psislw(log_weights.numpy())[1], 1e-3)
    assert torchflow.pareto_k(torch.zeros(100)) == -torch.inf
