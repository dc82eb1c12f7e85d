import pytest
import torch
from torch.distributions import Normal, StudentT

from experiments.common import seeded, textbook

from ..support import NAN, assert_mean, assert_near, copies, tensor, walk

X = torch.linspace(-60, 60, 120_001, dtype=torch.float64)


def check(result, log_density, slack=1e-9):
    density = log_density.exp()
    ratios = result.log_likelihood.exp() / torch.trapezoid(density, X)
    assert ratios.std() < 0.3
    assert_mean(ratios, 1, slack)
    assert_mean(ratios * result.mean[-1, :, 0], density @ X / density.sum(), slack)


@pytest.mark.parametrize("y", [0.5, 6.0, 30.0])
def test_observation_noise_matches_quadrature(proposal, y):
    model = walk(
        observation=lambda x: (x + 0.3 * x.sin()).repeat(2),
        observation_cov=0.09,
        observation_dof=3.0,
    )
    result = textbook(model, proposal, 400)(copies(tensor([[NAN, y]]), 20), generator=seeded(0))
    noise = StudentT(3, X + 0.3 * X.sin(), 0.3).log_prob(tensor(y))
    # Adaptive steps bias the paper's weights by about 1%; see docs/method.md.
    check(result, Normal(0, 1).log_prob(X) + noise, 1e-9 if proposal.unbiased else 0.01)


@pytest.mark.parametrize("y", [0.5, 6.0, 30.0])
@pytest.mark.parametrize("dof", [None, 4.0])
def test_transition_noise_matches_quadrature(y, dof):
    model = walk(initial_cov=0.0, observation_cov=0.09, transition_dof=3.0, observation_dof=dof)
    pf = textbook(model, num_particles=400, lookahead=True)
    noise = StudentT(dof, X, 0.3) if dof else Normal(X, 0.3)
    check(
        pf(copies(tensor([[NAN], [y]]), 20), generator=seeded(0)),
        StudentT(3).log_prob(X) + noise.log_prob(tensor(y)),
    )


def test_gradient_reaches_the_degrees_of_freedom():
    dof = tensor(3.0).requires_grad_()
    exact = (Normal(0, 1).log_prob(X) + StudentT(dof, X, 1).log_prob(tensor(6.0))).logsumexp(0)
    found = textbook(walk(observation_dof=dof), num_particles=5000)([6.0], generator=seeded(0))
    assert_near(
        *(torch.autograd.grad(total, dof)[0] for total in (found.log_likelihood, exact)), 0.04
    )


def test_simulated_noise_has_students_tail():
    x, y = walk(observation_dof=3.0).simulate(1, 40_000, generator=seeded(0))
    assert_mean(((y - x).abs() > 3.18245).double().flatten(), 0.05)


def test_smoothing_uses_the_heavy_tailed_density():
    model = walk(
        transition_dof=3.0, transition_cov=0.25, observation_cov=1e-4, observation=lambda x: x
    )
    paths = textbook(model, num_particles=500).smooth(
        copies(tensor([[NAN], [4.0]]), 20), generator=seeded(0)
    )
    posterior = (Normal(0, 1).log_prob(X) + StudentT(3, X, 0.5).log_prob(tensor(4.0))).softmax(0)
    assert_mean(paths[0].mean(1), posterior @ X, slack=0.02)
