"""Seeded binomial draws have SciPy's law, and native code makes the very same ones."""

import pytest
import scipy.stats
import torch

from experiments.common import seeded
from torchflow.kernels.backends import Backend
from torchflow.kernels.stage import Stage
from torchflow.kernels.tracing.trace import trace
from torchflow.numerics.binomial import binomial

from ..support import NAN, tensor

SEEDS = torch.randn(100_000, dtype=torch.float64, generator=seeded(0))
LAWS = [(1, 0.3), (7, 0.9), (20, 0.5), (21, 0.48), (39, 0.25), (300, 0.8), (1e4, 2e-4), (1e9, 0.3)]
LAWS += [(2**50, rate / 2**50) for rate in (0.5, 9.9, 10, 400)]


@pytest.mark.parametrize(("trials", "chance"), LAWS)
def test_the_law(trials, chance):
    draws = binomial(tensor([trials]), tensor([chance]), SEEDS)
    exact = scipy.stats.binom(trials, chance)
    exact = scipy.stats.poisson(trials * chance) if trials == 2**50 else exact
    edges = tensor(exact.ppf([1e-3, 0.01, *torch.linspace(0.05, 0.95, 19), 0.99, 0.999])).unique()
    edges = edges[edges < trials]
    expected = tensor([0, *exact.cdf(edges), 1]).diff() * len(SEEDS)
    found = torch.bucketize(draws, edges).bincount().double()
    assert scipy.stats.chisquare(found, expected).pvalue > 1e-4


@torch.no_grad()
def test_compiled_code_draws_the_same(backend):
    odd = [(0, 0.5), (5, 0), (5, 1), (-1, 0.5), (2.5, 0.5), (5, 1.1), (5, NAN), (torch.inf, 0.5)]
    trials, chance = tensor(odd + LAWS).repeat(5000, 1).mT.contiguous()
    rows = [x[:1].clone() for x in (trials, chance, SEEDS)]
    traced = trace(lambda _: (binomial(*rows),), rows, (), 100)
    stage, executor = Stage(traced, 3, 3), Backend(backend, SEEDS.device)
    executor.build(stage.works)
    expected = binomial(trials, chance, SEEDS)
    (found,) = stage([trials, chance, SEEDS], executor)
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert expected[:3].tolist() == [0, 0, 5] and expected[3:8].isnan().all()
