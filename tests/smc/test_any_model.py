"""Every feature of the filter, on models that are not Gaussian."""

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.grid import grid_filter

from ..support import NAN, assert_mean, copies, tensor

GAIN, START = tensor([0.8]), D.Normal(tensor([0.0]), 1)
Y, INPUTS = tensor([5.0, NAN, 1, 9]), {"level": 1.0}
GRID = torch.linspace(-8, 9, 601, dtype=torch.float64)


def normal(x, gain=GAIN):
    return D.Normal(gain * x, 0.6)


def gumbel(x, gain=GAIN):
    return D.Gumbel(gain * x, 0.6)


def student(x, gain=GAIN):
    return D.StudentT(5, gain * x, 0.6)


def simulator(x, noise, gain=GAIN):
    return gain * x + 0.36 * noise[0] + 0.48 * noise[1]


def counts(x, u=INPUTS):
    return D.Poisson((x + u["level"]).exp())


LAWS = {normal: normal, gumbel: gumbel, student: student, simulator: normal}
ALL = pytest.mark.parametrize("f", LAWS, ids=lambda f: f.__name__)


def model_of(f, gain=GAIN):
    simulated = f is simulator
    return torchflow.StateSpaceModel(
        initial=START,
        transition=(lambda x, noise: f(x, noise, gain)) if simulated else lambda x: f(x, gain),
        transition_noise=2 if simulated else None,
        observation=lambda x, u: counts(x, u),
    )


def exact(f):
    return grid_filter(GRID, START, LAWS[f], counts, Y)


def assert_right(pf, truth):
    found = pf(copies(Y[:, None], 60), INPUTS, seeded(0))
    assert_mean((found.log_likelihood - truth.log_likelihood).exp(), 1, slack=0.005)
    assert_mean(found.mean[..., 0], truth.mean, slack=0.02, dim=1)


@ALL
def test_lookahead(f):
    assert_right(textbook(model_of(f), lookahead=True), exact(f))


@pytest.mark.parametrize("f", [gumbel, simulator])
@pytest.mark.parametrize("option", ["moves", "annealing"])
def test_moves_and_annealing(f, option):
    pf = textbook(model_of(f), torchflow.UnbiasedFlowProposal(4), **{option: 1})
    assert_right(pf, exact(f))


@ALL
@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_smoothing(f, method):
    pf = textbook(model_of(f), num_particles=200)
    paths = pf.smooth(copies(Y[:, None], 30), 50, INPUTS, seeded(0), method=method)
    assert_mean(paths.mean(2)[..., 0], exact(f).smoothed_mean, slack=0.02, dim=1)


@pytest.mark.parametrize("f", [gumbel, simulator])
def test_fixed_lag_smoothing(f):
    smoother = torchflow.FixedLagSmoother(textbook(model_of(f), None, 200), 2)
    state, generator = None, seeded(0)
    for y in copies(Y[:, None], 30):
        state = smoother.step(y, state, INPUTS, generator)
    assert_mean(state.mean, exact(f).smoothed_mean[1], slack=0.02)


@ALL
def test_compiled_and_recomputed_runs_have_eager_values_and_gradients(f):
    gain, found = GAIN.clone().requires_grad_(), []
    for compiled, every in (False, None), (True, None), (False, 2):
        pf = textbook(model_of(f, gain), num_particles=20, checkpoint_every=every)
        result = (pf.compile() if compiled else pf)(copies(Y[:, None], 2), INPUTS, seeded(0))
        found.append([result.mean, torch.autograd.grad(result.log_likelihood.sum(), gain)])
    torch.testing.assert_close(found[1:], [found[0]] * 2, rtol=1e-6, atol=1e-6)


@ALL
def test_draws_follow_the_generator_and_leave_torchs_own_alone(f):
    before, pf = torch.get_rng_state(), textbook(model_of(f), lookahead=True)

    def draws(seed):
        y = pf.model.simulate(3, None, INPUTS, seeded(seed))[1]
        return pf.smooth(y, 2, INPUTS, seeded(seed))

    assert torch.equal(draws(0), draws(0)) and not torch.equal(draws(0), draws(1))
    assert torch.equal(torch.get_rng_state(), before)


def test_modes_of_different_kinds():
    """With rows alike the modes are independent, so the whole is a mixture at each step."""
    sensors = lambda x: D.Normal(x, 0.2), lambda x: D.Cauchy(0 * x, 3)
    y, chances = tensor([0.5, 7, -0.3]), tensor([0.7, 0.3])
    modes = [
        torchflow.StateSpaceModel(
            initial=START, transition=lambda x: normal(x), observation=sensors[0]
        ),
        torchflow.StateSpaceModel(
            initial=START,
            transition=lambda x, noise: simulator(x, noise),
            transition_noise=2,
            observation=sensors[1],
        ),
    ]

    class Either:
        def __init__(self, x):
            self.laws = [sensor(x) for sensor in sensors]

        def log_prob(self, value):
            return (
                torch.stack([law.log_prob(value) for law in self.laws], 1).exp() @ chances
            ).log()

    model = torchflow.SwitchingModel(modes, chances.expand(2, 2), chances)
    found = textbook(model)(copies(y[:, None], 100), generator=seeded(0))
    truth = grid_filter(GRID, START, normal, Either, y)
    assert_mean((found.log_likelihood - truth.log_likelihood).exp(), 1, slack=0.005)
    assert_mean(found.mean[..., 0], truth.mean, slack=0.02, dim=1)
    assert model.simulate(3, 2, generator=seeded(0))[1].shape == (3, 2, 1)


class Neural(torchflow.StateSpaceModel):
    def __init__(self):
        super().__init__(initial=D.Normal(torch.zeros(2), 1), transition_noise=2)
        self.drift = nn.Sequential(nn.Linear(4, 48), nn.Tanh(), nn.Linear(48, 2))
        self.rates = nn.Sequential(nn.Linear(2, 96), nn.Tanh(), nn.Linear(96, 30))

    def transition(self, x, noise):
        return x / 2 + self.drift(torch.cat([x, noise])) + noise

    def observation(self, x):
        return D.Poisson(self.rates(x).exp())


@pytest.mark.parametrize("kind", [None, torchflow.UnbiasedFlowProposal])
def test_networks_in_float32(kind):
    torch.manual_seed(0)
    model, found = Neural(), []
    y = model.simulate(3, 2)[1]
    for compiled in False, True:
        pf = textbook(model, kind and kind(2), 16, ess_threshold=0)
        total = (pf.compile() if compiled else pf)(y, generator=seeded(0)).log_likelihood.sum()
        found.append([total, *torch.autograd.grad(total, list(model.parameters()))])
    assert all(part.isfinite().all() and part.any() for part in found[0])
    torch.testing.assert_close(*found, rtol=5e-3, atol=5e-3)
