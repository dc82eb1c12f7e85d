"""``result.log_prob`` is a density, is Kalman's where it can be, and has a steady gradient."""

import math
from dataclasses import replace

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments import compare_supervised as task
from experiments.common import seeded, textbook

from ..manual import CubatureFilter
from ..support import NAN, assert_near, copies, disguised, random_linear, tensor, walk


@pytest.mark.parametrize(("count", "angles"), [(2, ()), (50, ()), (50, (0,))])
def test_it_integrates_to_one_and_has_the_clouds_mean(count, angles):
    model = walk(initial_mean=tensor([3.0]), initial_cov=0.1, angular_states=angles)
    result = textbook(model, torchflow.BootstrapProposal(), count)(
        [3.0], generator=seeded(0), keep_history=True
    )
    grid = torch.linspace(3 - math.pi, 3 + math.pi, 50_001, dtype=torch.float64)
    repeated = {
        k: getattr(result, k)[[0] * len(grid)] for k in ("mean", "particles", "log_weights")
    }
    density = replace(result, **repeated).log_prob(grid).exp()
    assert_near(torch.trapezoid(density, grid), 1, 1e-6)
    assert_near((torch.trapezoid(grid * density, grid) - result.mean).cos(), 1, 1e-9)


@pytest.mark.parametrize("kind", ["marginalised", "own filter", "particles"])
def test_against_kalman_with_batches_leading_components_and_unknown_entries(kind):
    system = random_linear(0, 3, 2)
    y = system.model().simulate(4, generator=seeded(0))[1]
    pf = {
        "marginalised": textbook(system.model(), None, 3, marginalise="auto"),
        "own filter": CubatureFilter(system.model()),
        "particles": textbook(disguised(system), torchflow.ExtendedProposal(), 20_000),
    }[kind]
    result, exact = pf(copies(y, 2), generator=seeded(0), keep_history=True), system.filter(y)
    tolerance, x = 0.15 if kind == "particles" else 1e-9, exact.mean + 0.3
    for size in 3, 2:
        law = D.MultivariateNormal(exact.mean[:, :size], exact.covariance[:, :size, :size])
        assert_near(
            result.log_prob(copies(x[:, :size], 2))[:, 1], law.log_prob(x[:, :size]), tolerance
        )
    x[:, 0], x[:, 2], x[0] = NAN, NAN, NAN
    expected = D.Normal(exact.mean[:, 1], exact.covariance[:, 1, 1].sqrt(), False).log_prob(x[:, 1])
    assert_near(result.log_prob(copies(x, 2))[:, 0], expected.nan_to_num(0), tolerance)


def test_its_gradient_points_as_the_kalman_filters_does_though_clouds_collapse():
    x, y = task.tracking(task.TRUE_Q, task.TRUE_R).simulate(20, 64, generator=seeded(0))
    noise = [torchflow.LearnableCovariance(start) for start in ([0.1] * 4, [0.03] * 3)]
    pf = textbook(task.tracking(*noise), keep_history=True, alarms=False).compile()

    def gradient(log_prob):
        return torch.cat(torch.autograd.grad(log_prob.mean(), [*pf.parameters()]))

    kalman = torchflow.GaussianFilter(pf.model, "extended")(y)
    expected = gradient(D.MultivariateNormal(kalman.mean, kalman.covariance).log_prob(x))
    for seed in range(5):
        result = pf(y, generator=seeded(seed))
        found = gradient(result.log_prob(x))
        assert result.ess.min() < 5
        assert torch.cosine_similarity(found, expected, 0) > 0.95
        assert 0.5 < found.norm() / expected.norm() < 2


def test_errors():
    pf = textbook(walk())
    with pytest.raises(ValueError, match="keep_history=True"):
        pf([0.0]).log_prob([0.0])
    with pytest.raises(ValueError, match=r"states has shape \(2, 1\), but needs \(1, 1\)"):
        pf([0.0], keep_history=True).log_prob([[0.0], [1.0]])
