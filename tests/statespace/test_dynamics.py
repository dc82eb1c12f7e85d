"""Dynamics with any law, and simulators, against a grid or an exact sum."""

from functools import partial

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.grid import grid_filter

from ..support import assert_mean, assert_near, copies, tensor, walk

Y = tensor([1.0, 1.6, 0.7])
GRID = torch.linspace(-7, 8, 401, dtype=torch.float64)
KINDS = {
    "default": lambda: None,
    "bootstrap": torchflow.BootstrapProposal,
    "laplace": lambda: torchflow.LaplaceProposal(4),
    "unbiased": lambda: torchflow.UnbiasedFlowProposal(3),
}


def seen(x):
    return D.Normal(x, 0.5)


def gumbel(x, u):
    return D.Gumbel(u["gain"] * x, 0.6)


def volatile(x, u):
    return D.Normal(u["gain"] * x, (x / 4).tanh() + 1.1)


def student(x, u):
    return D.StudentT(4, u["gain"] * x, 0.5)


def two_ways(x, u):
    gain = u["gain"]
    sides = D.Normal(torch.stack([gain * x, -x], -1), 0.5)
    return D.MixtureSameFamily(D.Categorical(logits=torch.stack([gain, 0 * gain])), sides)


def filtered(model, proposal=None):
    return textbook(model, proposal)(Y, generator=seeded(0))


def moving(f, **changes):
    return walk(**{"transition": f, "transition_cov": None, "observation_cov": 0.25} | changes)


def assert_unbiased(
    model, f, proposal=None, h=lambda x, u: seen(x), y=2 * Y, start=None, grid=GRID
):
    """Compare the likelihood and its gradient with the grid's. Each run has a gain of its own."""
    runs = 3000 if isinstance(proposal, torchflow.BootstrapProposal) else 400
    gain, gains = (torch.full(shape, 0.8).double().requires_grad_() for shape in ((), (1, runs)))
    first, u = start(gain) if start else D.Normal(tensor(0.0), 1), {"gain": gain}
    expected = grid_filter(grid, first, partial(f, u=u), partial(h, u=u), y).log_likelihood
    pf = textbook(model, proposal, 25)
    found = pf(
        copies(y[:, None], runs), {"gain": gains}, seeded(0), initial=start and start(gains.T)
    )
    ratios = (found.log_likelihood - expected.detach()).exp()
    slopes, slope = torch.autograd.grad(ratios.sum() + expected, [gains, gain])
    assert_mean(ratios, 1, slack=0.005)
    assert_mean(slopes[0], slope, slack=0.005)
    assert slopes.std() / runs**0.5 < abs(slope) / 6, "too noisy to tell"


@pytest.mark.parametrize(
    ("law", "kind"),
    [(gumbel, kind) for kind in KINDS]
    + [(law, "default") for law in (volatile, student, two_ways)],
)
def test_likelihood_and_gradient_with_a_distribution(law, kind):
    assert_unbiased(moving(law), law, KINDS[kind]())


@pytest.mark.parametrize("kind", KINDS)
def test_likelihood_and_gradient_with_a_simulator(kind):
    def substeps(x, u, noise):
        for kick in noise:
            x = u["gain"] * x + kick / 2
        return x

    def whole(x, u):
        return D.Normal(u["gain"] ** 2 * x, (u["gain"] ** 2 + 1).sqrt() / 2)

    assert_unbiased(moving(substeps, transition_noise=2), whole, KINDS[kind]())


@pytest.mark.parametrize("kind", ["default", "bootstrap", "unbiased"])
def test_likelihood_and_gradient_with_counts(kind):
    def h(x, u):
        return D.Poisson((u["gain"] * x).exp())

    model = moving(volatile, observation=h, observation_cov=None)
    assert_unbiased(model, volatile, KINDS[kind](), h, tensor([2.0, 4, 9, 14]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_anchors_at_which_a_rate_all_but_vanishes_leave_the_gradient_finite(dtype):
    gain = torch.tensor(3.0, dtype=dtype, requires_grad=True)
    model = walk(observation=lambda x: D.Poisson((gain * x).exp()), observation_cov=None).to(dtype)
    pf = textbook(model, torchflow.UnbiasedFlowProposal(3, scale=10), 5000)
    assert torch.autograd.grad(pf([2.0], generator=seeded(0)).log_likelihood, gain)[0].isfinite()


def test_discrete_states_have_score_function_gradients():
    def births(x, u):
        return D.Poisson(u["gain"] * x + 0.1)

    whole = torch.arange(30, dtype=torch.float64)
    assert_unbiased(moving(births), births, start=lambda gain: D.Poisson(3 * gain), grid=whole, y=Y)


def test_steering_a_simulator_keeps_the_particles_of_a_precise_sensor():
    def growth(x, noise):
        return x * (0.3 * noise).exp()

    model = walk(
        initial_mean=tensor([1.0]),
        transition=growth,
        transition_cov=None,
        transition_noise=1,
        observation_cov=1e-6,
    )
    found = filtered(model)
    assert filtered(model, torchflow.FlowProposal(weights="paper")).ess.min() > 80
    assert found.ess.min() > 60
    assert_near(found.mean, Y, 1e-3)
    assert filtered(model, torchflow.BootstrapProposal()).ess.max() < 3


def test_simulation_has_the_law_and_follows_the_generator():
    model, before = moving(lambda x: student(x, {"gain": 0.5})), torch.get_rng_state()
    x, y = model.simulate(2, 20_000, generator=seeded(0))
    filtered(model)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(model.simulate(2, 20_000, generator=seeded(0))[1], y)
    assert_near(((x[1] - x[0] / 2) / 0.5).quantile(0.95), 2.132, 0.08)


def test_a_named_proposal_says_when_it_cannot_steer():
    with pytest.warns(torchflow.AccuracyWarning, match="no icdf.*transition_noise"):
        filtered(moving(lambda x: D.StudentT(4, x)), torchflow.FlowProposal())
    with pytest.raises(ValueError, match="no derivative. Use BootstrapProposal"):
        filtered(moving(lambda x: D.Poisson(x.abs())), torchflow.FlowProposal())


def test_particles_whose_law_is_invalid_fail_and_are_counted():
    with pytest.warns(torchflow.AccuracyWarning, match="weight zero"):
        found = filtered(moving(lambda x: D.Gamma(4, x - 0.5)))
    assert found.failed[1] > 0 and found.mean.isfinite().all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"transition": seen, "transition_cov": 1.0}, "Remove transition_cov"),
        ({"transition": lambda x: x}, "Pass transition_cov or transition_noise"),
        ({"transition": lambda x: x, "transition_noise": 1}, "argument named `noise`"),
        ({"transition": lambda x: seen(x.expand(2))}, r"shape \(2,\), but the state"),
        ({"transition": lambda x: x + torch.randn(1), "transition_cov": 1.0}, "transition_noise"),
        ({"transition": lambda x: D.Gamma(1, -x.exp())}, "step 1.*does not allow"),
    ],
)
def test_errors_name_the_remedy(parts, message):
    with pytest.raises(ValueError, match=f"(?i){message}"):
        filtered(walk(**{"transition_cov": None} | parts))
