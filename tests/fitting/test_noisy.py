"""Fits by particle filters, against a grid and against formulas."""

import pytest
import torch
from torch.distributions import Poisson

import torchflow
from experiments.common import seeded
from experiments.fit_volatility import exact
from experiments.fitting.models import AUTOREGRESSION, Counts, parameter
from torchflow.fitting.objective import Objective
from torchflow.fitting.surface import Surface
from torchflow.numerics.randomness import Random
from torchflow.smc.resampling import Resampler

from ..support import NAN, tensor, walk


def test_counts_by_twisted_gradients():
    y, model = Counts(0.7, 0.5, 1.0).simulate(60, generator=seeded(0))[1], Counts(0.1, 1.5, -1.0)
    pf = torchflow.ParticleFilter(model)
    fitted = torchflow.fit(pf, y, constraints=AUTOREGRESSION, generator=seeded(0), progress=False)
    parameters, total = [*model.parameters()], exact(model, y, gradients=True).log_likelihood
    slope = torch.stack(torch.autograd.grad(total, parameters, create_graph=True))
    rows = [torch.stack(torch.autograd.grad(s, parameters, retain_graph=True)) for s in slope]
    covariance = -torch.stack(rows).inverse()
    assert fitted.converged and "twisted" in fitted.methods[0] and pf.num_particles == 1000
    assert slope @ covariance @ slope / 2 < 0.03
    assert abs(fitted.log_likelihood - total) < 4 * fitted.log_likelihood_error < 0.3
    torch.testing.assert_close(
        fitted.covariance.diag().sqrt(), covariance.diag().sqrt(), rtol=0.15, atol=0
    )


def test_discrete_dynamics_and_a_rounded_start_by_iterated_filtering():
    """Each state is a fresh count, of which a noisy count is seen: the likelihood is a sum."""
    rate, first = parameter(60.0), parameter(3.0)
    model = torchflow.StateSpaceModel(
        initial=lambda: Poisson(first.round()[None]),
        transition=lambda x: Poisson(rate + 0 * x),
        observation=lambda x: Poisson(x + 1),
    )
    model.rate, model.first = rate, first
    y = torch.cat([tensor([200.0]), torch.arange(20) % 7 + 6])
    given = dict.fromkeys(("rate", "first"), "positive")
    pf = torchflow.ParticleFilter(model)
    fitted = torchflow.fit(pf, y, constraints=given, generator=seeded(0), progress=False)

    def total(mean, seen):
        states = torch.arange(400.0, dtype=torch.float64)[:, None]
        return (
            (Poisson(mean).log_prob(states) + Poisson(states + 1).log_prob(seen)).logsumexp(0).sum()
        )

    best = max(total(m, y[1:]) for m in torch.linspace(6, 10, 81)) + total(tensor(199.0), y[:1])
    assert fitted.methods[0] == "iterated filtering" and fitted.converged
    assert total(rate, y[1:]) + total(first.round(), y[:1]) > best - 0.15
    assert fitted.standard_errors["first"] == pytest.approx(20, rel=0.3)


@pytest.mark.parametrize("bias", [0.0, 30.0])
def test_a_noisy_quadratic_is_climbed_by_values_if_its_gradients_are_wrong(bias):
    information, generator = tensor([[4.0, 1.5], [1.5, 1.0]]), seeded(0)

    def evaluate(points, _):
        noise = 0.2 * torch.randn(len(points), 3, dtype=torch.float64, generator=generator)
        slopes = -points @ information
        return (slopes * points).sum(1) / 2 + noise[:, 0], slopes + noise[:, 1:] + bias

    widest = tensor([torch.inf] * 2)
    objective = Objective(evaluate, widest, 0.2, 0.0, True, generator, lambda *_: None)
    surface = Surface(objective, tensor([3.0, 4.0]), torch.eye(2, dtype=torch.float64))
    peak = surface.climb(0.1)
    assert peak.settled and surface.smooth == (not bias)
    assert peak.point @ information @ peak.point / 2 < 0.03
    torch.testing.assert_close(peak.informations.mean(0), information, rtol=0.3, atol=0)


def test_a_simulator_on_a_batch_with_gaps_from_several_starts():
    def model(gain, **dynamics):
        built = walk(observation=lambda x: x, **dynamics)
        built.gain = gain
        return built

    one, other = parameter(0.1), parameter(0.1)
    linear = model(one, transition=lambda x: one * x)
    simulator = model(
        other,
        transition=lambda x, noise: other * x + noise.sinh().asinh(),  # not seen to be Gaussian
        transition_cov=None,
        transition_noise=1,
    )
    y = walk().simulate(12, 3, generator=seeded(0))[1]
    y[4, 1] = NAN
    wanted = torchflow.fit(torchflow.GaussianFilter(linear), y, progress=False)
    pf = torchflow.ParticleFilter(simulator, torchflow.BootstrapProposal())
    fitted, error = (
        torchflow.fit(pf, y, starts=2, generator=seeded(0), progress=False),
        wanted.standard_errors["gain"],
    )
    assert fitted.methods == ["iterated filtering", "Adam", "local quadratics"]
    assert fitted.converged and not fitted.warnings and abs(one - other) < error / 4
    assert fitted.standard_errors["gain"] == pytest.approx(float(error), rel=0.2)


def test_a_discount_scales_the_gradient_of_resampled_weights_alone():
    log_weights, found = tensor([[0.1, 0.2, 0.7]]).log().requires_grad_(), []
    for discount in 1.0, 0.9:
        fresh = Resampler(discount=discount)(log_weights, Random.like(log_weights, seeded(0)))[1]
        found.append((fresh, torch.autograd.grad(fresh.sum(), log_weights)[0] / discount))
    torch.testing.assert_close(*found)
    assert found[0][1].sum() == pytest.approx(3)
