"""A forecast's moments and densities of y, beside the exact ones."""

import io
import math

import pytest
import torch
from torch import distributions as D
from torch.utils import _pytree as trees

import torchflow
from experiments.common import seeded
from torchflow import BootstrapProposal, EnsembleFilter, GaussianFilter, ParticleFilter

from ..support import NAN, assert_near, disguised, random_linear, tensor, walk

SYSTEM = random_linear(0)
Y = SYSTEM.model().simulate(7, 2, generator=seeded(0))[1]
Y[5, 0, 1] = NAN


def exact_scores(y):
    rows = [torch.cat([y[:4], NAN * y[4:t], y[t : t + 1]]) for t in range(4, 7)]
    return torch.stack(
        [SYSTEM.filter(r).log_likelihood - SYSTEM.filter(y[:4]).log_likelihood for r in rows]
    )


@pytest.mark.parametrize(
    ("build", "tolerance"),
    [
        (lambda: GaussianFilter(SYSTEM.model()), 1e-9),
        (lambda: ParticleFilter(SYSTEM.model()), 1e-9),
        (lambda: ParticleFilter(disguised(SYSTEM), marginalise=(), num_particles=20_000), 0.08),
        (lambda: EnsembleFilter(SYSTEM.model()), 0.08),
    ],
)
@pytest.mark.parametrize("batched", [True, False])
def test_beside_the_kalman_filter(build, tolerance, batched):
    each, y = build().compile("eager"), Y if batched else Y[:, 0]
    count = 3 if tolerance < 1e-3 else 20_000
    ahead = each.forecast(each(y[:4], None, seeded(0)).state, 3, None, seeded(1), count)
    exact, first = (
        SYSTEM.filter(torch.cat([Y[:4, 0], NAN * Y[4:, 0]])),
        (slice(None), *[0] * batched),
    )
    assert ahead.observations.shape == (3, *y.shape[1:-1], count, 2)
    assert_near(ahead.observation_mean[first], exact.mean[4:] @ SYSTEM.H.mT, tolerance)
    spread = SYSTEM.H @ exact.covariance[4:] @ SYSTEM.H.mT + SYSTEM.R
    assert_near(ahead.observation_cov[first], spread, tolerance)
    assert_near(ahead.log_prob(y[4:])[first], exact_scores(Y[:, 0]), tolerance)
    with pytest.raises(ValueError, match="this forecast needs"):
        ahead.log_prob(y)


def test_gradients_follow_the_weights_as_well_as_the_draws():
    found = []
    for build in GaussianFilter, lambda model: ParticleFilter(model, BootstrapProposal(), 200_000):
        noise, gain = tensor(0.5).requires_grad_(), tensor(0.8).requires_grad_()
        each = build(walk(transition=lambda x, a=gain: a * x, observation_cov=noise)).compile(
            "eager"
        )
        ahead = each.forecast(each([2.0], None, seeded(0)).state, 2, None, seeded(1))
        parts = ahead.observation_mean, ahead.observation_cov, ahead.log_prob([1.0, 0])
        slopes = [
            torch.autograd.grad(part.sum(), [noise, gain], retain_graph=True) for part in parts
        ]
        found.append(tensor(slopes))
        assert ahead.observations.requires_grad
    assert_near(found[1], found[0], 0.15)


def test_counts_heavy_tails_modes_and_a_bare_density():
    def ahead(model):
        pf = ParticleFilter(model, BootstrapProposal(), 50_000)
        return pf.forecast(pf([NAN], None, seeded(0)).state, 1, None, seeded(1))

    small = {"initial_cov": 0.1, "transition_cov": 0.1, "observation_cov": None}
    counts = ahead(walk(observation=lambda x: D.Poisson(x.exp()), **small))
    assert_near(counts.observation_mean, math.exp(0.1), 0.01)
    assert_near(counts.observation_cov, math.exp(0.1) + math.exp(0.4) - math.exp(0.2), 0.02)
    assert_near(ahead(walk(observation_dof=4.0)).observation_cov, 4, 0.05)
    assert ahead(walk(observation_dof=2.0)).observation_cov.isinf()
    chance = tensor(0.3).requires_grad_()
    chain = torch.stack([1 - chance, chance]).expand(2, 2)
    modes = ahead(torchflow.SwitchingModel([walk(), walk(observation=lambda x: x + 10)], chain))
    assert_near(modes.observation_mean, 3, 0.1)
    assert_near(torch.autograd.grad(modes.observation_mean.sum(), chance)[0], 10, 0.3)
    density = {"observation_log_prob": lambda y, x: D.Normal(x, 1).log_prob(y).sum()}
    bare = ahead(walk(observation=None, observation_cov=None, **density))
    assert bare.observation_mean is bare.observation_cov is None
    assert_near(bare.log_prob([1.0]), D.Normal(0, 3**0.5).log_prob(tensor(1)), 0.02)


def test_inputs_reach_the_moments_and_the_density():
    model = walk(transition=lambda x, u: x + u, observation=lambda x, u: u * x)
    u, y = tensor([[2], [3]]), tensor([[5], [14]])
    for each in GaussianFilter(model), ParticleFilter(model, BootstrapProposal(), 50_000):
        ahead = each.forecast(each([NAN], [1.0], seeded(0)).state, 2, u, seeded(1))
        exact = D.Normal(tensor([4, 15]), tensor([9, 28]).sqrt())
        assert_near(ahead.observation_mean, exact.mean, 0.1)
        assert_near(ahead.log_prob(y), exact.log_prob(y[:, 0]), 0.03)


def test_a_stored_forecast_keeps_its_moments_and_a_gaussian_one_its_density():
    gf, pf = (
        GaussianFilter(SYSTEM.model()),
        ParticleFilter(disguised(SYSTEM), marginalise=(), num_particles=8),
    )
    made = [each.forecast(each(Y[:4]).state, 3) for each in (gf, pf)]
    torch.save(made, file := io.BytesIO())
    exact, drawn = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert torch.equal(trees.tree_map(torch.clone, exact).log_prob(Y[4:]), made[0].log_prob(Y[4:]))
    assert torch.equal(drawn.observation_cov, made[1].observation_cov)
    with pytest.raises(ValueError, match="needs the filter"):
        drawn.log_prob(Y[4:])
