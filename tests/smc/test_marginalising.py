"""Marginalised states, against the Kalman filter."""

import itertools

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear

from ..support import NAN, assert_mean, assert_near, copies, random_linear, tensor, walk

TREND = Linear(
    tensor([0.0, 0]),
    1e6 * torch.eye(2).double(),
    tensor([[1, 1], [0, 1.0]]),
    tensor([0.1, 0.01]).diag(),
    tensor([[1.0, 0]]),
    tensor([[1.0]]),
)


def gappy(system, steps=4):
    y = system.model().simulate(steps, generator=seeded(0))[1]
    y[1, 0], y[2] = NAN, NAN
    return y


def assert_exact(found, exact, **tolerances):
    for name in "mean", "covariance", "log_likelihood":
        torch.testing.assert_close(
            getattr(found, name).double(), getattr(exact, name), **tolerances
        )


def test_a_linear_model_is_kalmans_with_one_particle(build):
    system = random_linear(0, 3, 2)
    system.A.requires_grad_(), system.Q.requires_grad_()
    y, pf = gappy(system), build(system.model(), 1, marginalise="auto")
    found, exact = pf(y), system.filter(y)
    assert_exact(found, exact)
    slopes = [torch.autograd.grad(r.log_likelihood, [system.A, system.Q]) for r in (found, exact)]
    torch.testing.assert_close(*[(A, Q + Q.T) for A, Q in slopes])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_vague_start(dtype):
    y = torch.arange(0, 60, 2.0)[:, None]
    found = textbook(TREND.model().to(dtype), marginalise="auto")(y)
    assert_exact(found, TREND.filter(y), rtol=1e-3, atol=1e-3)
    assert_near(found.log_likelihood, -50.6, 0.05)
    assert_near(found.mean[-1, 0], 58, 0.01)


def partly_linear(system):
    """The same system, in which only the last two of three states look linear."""

    def hide(x):
        return torch.cat([x[:1] + 1e-30 * x[:1].sin(), x[1:]])

    return system.model(
        transition=lambda x: system.A @ hide(x), observation=lambda x: system.H @ hide(x)
    )


def assert_unbiased(pf, system):
    y = gappy(system)
    found, exact = pf(copies(y, 100), generator=seeded(0)), system.filter(y)
    assert_mean((found.log_likelihood - exact.log_likelihood).exp(), 1, slack=0.005)
    assert_mean(found.mean, exact.mean, slack=0.02, dim=1)
    assert_mean(found.covariance, exact.covariance, slack=0.04, dim=1)
    return found


def test_some_states_with_every_proposal(proposal):
    system = random_linear(1, 3, 2)
    pf = textbook(partly_linear(system), proposal, 60, marginalise="auto")
    assert assert_unbiased(pf, system).state.marginalised == (1, 2)


@pytest.mark.parametrize(
    "options",
    [
        {"marginalise": (1,)},
        {"lookahead": True},
        {"moves": 1},
        {"annealing": 1},
        {"ess_threshold": 0.3},
    ],
    ids=str,
)
def test_options(options):
    system, flow = random_linear(1, 3, 2), torchflow.UnbiasedFlowProposal(2)
    options = {"marginalise": (1, 2)} | options
    assert_unbiased(textbook(partly_linear(system), flow, 60, **options), system)


@pytest.mark.parametrize("method", ["exact", "mcmc", "ancestral"])
def test_smoothing(method):
    system = random_linear(1, 3, 2)
    y, pf = gappy(system), textbook(partly_linear(system), marginalise="auto")
    paths, exact = (
        pf.smooth(copies(y, 60), 30, generator=seeded(0), method=method),
        system.smooth(y),
    )
    assert_mean(paths.mean(2), exact.mean, slack=0.02, dim=1)
    offsets = paths - exact.mean[:, None, None]
    assert_mean(offsets.mT @ offsets / 30, exact.covariance, slack=0.03, dim=1)


def test_steps_and_the_fixed_lag_smoother():
    system = random_linear(2)
    y, pf = gappy(system), textbook(system.model(), None, 2000, marginalise="auto")
    smoother, state, generator = torchflow.FixedLagSmoother(pf, 2), None, seeded(0)
    for row in y:
        state = smoother.step(row, state, generator=generator)
    torch.testing.assert_close(state.window[-1].mean, system.filter(y).mean[-1])
    assert_mean(state.paths[0], system.smooth(y).mean[1])


@pytest.mark.parametrize(("first", "second"), [((), (0, 1)), ((0, 1), ()), ((0,), (1,))])
def test_a_state_passes_between_filters_that_marginalise_differently(first, second):
    system = random_linear(2)
    y, generator = copies(gappy(system), 100), seeded(0)
    one, other = (textbook(system.model(), marginalise=m) for m in (first, second))
    found = other(y[2:], None, generator, state=one(y[:2], None, generator).state)
    assert_mean(found.mean[-1], system.filter(y[:, 0]).mean[-1], slack=0.01)


def test_modes_against_the_sum_over_their_paths():
    noises, chain = (0.1, 4.0), tensor([[0.8, 0.2], [0.4, 0.6]])
    y, terms = tensor([[0.1], [2.5], [2.6]]), []
    for path in itertools.product(range(2), repeat=3):
        steps = tensor([1.0, *(noises[mode] for mode in path[1:])]).cumsum(0)
        joint = D.MultivariateNormal(0 * steps, torch.minimum(steps, steps[:, None]) + torch.eye(3))
        terms.append(joint.log_prob(y[:, 0]).exp() * chain[path[:2]] * chain[path[1:]] / 2)
    modes = [walk(observation=lambda x: x, transition_cov=noise) for noise in noises]
    pf = textbook(torchflow.SwitchingModel(modes, chain), None, 20, marginalise=(0,))
    found = pf(copies(y, 200), generator=seeded(0))
    assert_mean(found.log_likelihood.exp() / sum(terms), 1)
    assert found.log_likelihood.std() < 0.1
    assert pf.smooth(y, 5).isfinite().all()


def test_counts_whose_trend_is_marginalised():
    model = torchflow.StateSpaceModel(
        initial=D.Normal(tensor([2.0, 0]), 0.3),
        transition=lambda x: D.Normal(TREND.A @ x, 0.1),
        observation=lambda x: D.Poisson(x[0].exp()),
    )
    y = copies(tensor([[8.0], [12], [19], [33]]), 60)
    plain, found = (textbook(model, marginalise=m)(y, generator=seeded(0)) for m in ((), "auto"))
    assert found.state.marginalised == (1,)
    assert_mean(found.mean - plain.mean, 0, slack=0.003, dim=1)
    assert found.log_likelihood.var() < plain.log_likelihood.var()


class Neural(nn.Module):
    """A network of the first two states, times the last two."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 96), nn.Tanh(), nn.Linear(96, 12))

    def forward(self, x):
        parts = self.net(x[:2]).view(4, 3)
        return parts[:, 0] + parts[:, 1:] @ x[2:]


def test_networks_in_float32_compiled_and_recomputed():
    torch.manual_seed(0)
    parts = {"initial_mean": torch.zeros(4), "transition": Neural(), "observation": Neural()}
    model, found = walk(**parts), []
    y = model.simulate(3, 2)[1]
    for compiled, every in (False, None), (True, None), (False, 2):
        options = {"marginalise": "auto", "checkpoint_every": every, "ess_threshold": 0}
        pf = textbook(model, torchflow.ExtendedProposal(), 10, **options)
        result = (pf.compile() if compiled else pf)(y, generator=seeded(0))
        total = result.log_likelihood.sum() + result.covariance.sum()
        found.append([total, *torch.autograd.grad(total, list(model.parameters()))])
    assert result.state.marginalised == (2, 3)
    torch.testing.assert_close(found[1:], [found[0]] * 2, rtol=2e-3, atol=2e-3)


def filled(x):
    out = torch.zeros_like(x)
    out[0], out[1] = x[1], x[0].exp()
    return out


def chosen(marginalise, **parts):
    pf = textbook(
        walk(initial_mean=tensor([1.0, 1]), **{"observation": lambda x: x} | parts),
        torchflow.BootstrapProposal(),
        2,
        marginalise=marginalise,
    )
    inputs = [[0.0]] if "transition_cov" in parts or "transition" in parts else None
    return pf([[0.0, 0]], inputs).state.marginalised


@pytest.mark.filterwarnings("ignore:inputs were given")
@pytest.mark.parametrize(
    ("parts", "expected", "named"),
    [
        ({"transition": lambda x: x * x.flip(0)}, (1,), "transition is not linear"),
        ({"transition": lambda x, u: x + u * x[0].sin()}, (1,), "transition is not linear"),
        ({"transition": lambda x: x / x[1]}, (0,), "transition is not linear"),
        ({"transition": filled}, (1,), "transition is not linear"),
        ({"observation": lambda x: x.clamp(-1e9, 1e9)}, (), "observation is not linear"),
        ({"observation": lambda x: x + (TREND.H @ x).tanh()}, (1,), "observation is not linear"),
        ({"observation": lambda x: torch.where(x[1] > 9, x, -x)}, (0,), "observation is not"),
        ({"transition_cov": lambda x: x[0].exp()}, (1,), "noise of transition_cov"),
        ({"observation_cov": lambda x, u: x[1].exp()}, (0,), "its noise depends"),
        ({"angular_states": (1,)}, (0,), "angle"),
        ({"angular_observations": (0,)}, (1,), "observation"),
        ({"transition_dof": 3.0}, (), "transition's noise"),
    ],
)
def test_what_can_be_marginalised(parts, expected, named):
    assert chosen("auto", **parts) == expected
    with pytest.raises(ValueError, match=rf"\(0, 1\) cannot be marginalised.*{named}"):
        chosen((0, 1), **parts)


def test_a_zero_that_changes_is_noticed():
    weights = tensor([1.0, 0])
    parts = {"observation": lambda x: x + (weights @ x).tanh()}
    assert chosen("auto", **parts) == (1,)
    weights[1] = 1
    assert chosen("auto", **parts) == ()


@pytest.mark.parametrize("setting", ["all", (2,), 1, [0.5]])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match="marginalise"):
        chosen(setting)


def test_the_tracking_models_velocities_are_found():
    model = torchflow.models.tracking()
    state = textbook(model, torchflow.ExtendedProposal(), marginalise="auto").step(
        model.simulate(1)[1][0]
    )
    assert state.marginalised == (3, 4, 5) and state.roots.shape == (100, 3, 3)
