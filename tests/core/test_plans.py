"""A filter is bound once for data of one shape, and still follows all that changes."""

import threading

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from torchflow.core import automatic
from torchflow.core.step import FilterStep
from torchflow.kernels import runner

from ..support import NAN, tensor, walk

pytestmark = pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
Y = torch.arange(9.0, dtype=torch.float64).sin()[:, None].expand(-1, 2)


@pytest.fixture
def bindings(monkeypatch):
    models, prepare = [], torchflow.StateSpaceModel.prepare
    for kind in torchflow.StateSpaceModel, torchflow.SwitchingModel:
        monkeypatch.setattr(
            kind, "prepare", lambda *a, **k: models.append(a[0]) or prepare(*a, **k)
        )
    return models


class Softmax(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(tensor([[1.0, 0], [0, 2]]))

    def forward(self):
        return self.logits.softmax(1)


class Computed(torchflow.StateSpaceModel):
    """Its noise and its dynamics are worked out from a parameter whenever they are read."""

    def __init__(self):
        super().__init__(initial_mean=tensor([0.0, 0]), initial_cov=1.0, observation_cov=1.0)
        self.rate = nn.Parameter(tensor(0.3))

    @property
    def transition_cov(self):
        return self.rate.exp()

    def transition(self, x):
        return x

    def observation(self, x):
        return x.sin()


class Remade(Computed):
    @property
    def transition(self):
        gain = self.rate.tanh()
        return lambda x: gain * x


def pair(**changes):
    return walk(**{"initial_mean": tensor([0.0, 0])} | changes).double()


def covariance(values):
    return torchflow.LearnableCovariance(tensor(values))


def start(law):
    return pair(initial=law, initial_mean=None, initial_cov=None)


MODELS = {
    "covariances": lambda: pair(
        initial_mean=nn.Parameter(tensor([0.1, 0])),
        initial_cov=covariance(2.0),
        transition_cov=covariance([[1.0, 0.1], [0.1, 0.5]]),
        observation_cov=covariance([0.5, 1]),
    ),
    "a start": lambda: start(D.Normal(nn.Parameter(tensor([0.1, 0])), tensor([1.0, 2]))),
    "a pushed start": lambda: start(D.Laplace(nn.Parameter(tensor([0.1, 0])), tensor([1.0, 2]))),
    "degrees of freedom": lambda: pair(observation_dof=nn.Parameter(tensor(5.0))),
    "a chain": lambda: torchflow.SwitchingModel([pair(), pair(transition_cov=4.0)], Softmax()),
    "a property": Computed,
    "a function that is made anew": Remade,
}


def build(model):
    return textbook(model, torchflow.BootstrapProposal(), 20)


def outcome(pf, y=Y):
    result = pf(y, generator=seeded(0))
    loss = result.log_likelihood + result.mean.sin().sum() + result.state.mean.sum()
    slopes = torch.autograd.grad(loss, [*pf.parameters()]) if loss.requires_grad else ()
    return result.mean, result.log_likelihood, slopes


@pytest.mark.parametrize("gradients", [True, False])
@pytest.mark.parametrize("backend", ["eager", None])
@pytest.mark.parametrize("name", MODELS)
def test_training_is_followed_without_binding_again(name, backend, gradients, bindings):
    pf, found = build(MODELS[name]()).compile(backend), []
    for _ in range(3):
        with torch.set_grad_enabled(gradients):
            found.append(outcome(pf))
            torch.testing.assert_close(found[-1], outcome(build(pf.model)))
        for parameter in pf.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
    assert found[0][1] != found[1][1] != found[2][1]
    assert len(bindings) == 3 + (3 if name.endswith("anew") else 1)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", [build, torchflow.GaussianFilter])
def test_a_seed_repeats_to_the_last_digit_and_python_takes_no_step(kind, gaps, monkeypatch):
    pf, y = kind(MODELS["covariances"]()).compile(), Y.clone()
    if gaps:
        y[0, 0], y[3], y[5, 1] = NAN, NAN, NAN
    first = outcome(pf, y)
    torch.testing.assert_close(first, outcome(kind(pf.model), y))
    monkeypatch.setattr(FilterStep, "__call__", None)
    for each in pf, kind(pf.model).compile():
        torch.testing.assert_close(outcome(each, y), first, rtol=0, atol=0)


@pytest.mark.parametrize("backend", ["eager", None])
def test_a_parameter_that_leaves_its_range_gets_the_usual_error(backend):
    noise = nn.Parameter(tensor([1.0, 1]))
    pf = build(pair(transition_cov=noise)).compile(backend)
    pf(Y)
    noise.data[0] = 0  # which is allowed, but has another form
    torch.testing.assert_close(outcome(pf), outcome(build(pf.model)))
    noise.data[0] = -1
    with pytest.raises(ValueError, match="transition_cov is not positive semidefinite"):
        pf(Y)


def test_data_are_checked_at_every_call():
    pf = build(pair().float()).compile()
    pf(Y)
    with pytest.raises(ValueError, match="inf at step 2"):
        pf(Y.index_fill(0, torch.tensor([2]), torch.inf))
    with pytest.warns(torchflow.AccuracyWarning, match="cannot resolve the noise"):
        pf(Y + 1e8)


@pytest.mark.parametrize("backend", [None, "itself"])
def test_two_calls_before_their_gradients(backend, monkeypatch):
    monkeypatch.setattr(automatic, "WORTH_COMPILING", 0)
    found = []
    for way in "eager", backend:
        pf = build(MODELS["covariances"]())
        pf, leaves = pf if way == "itself" else pf.compile(way), [*pf.parameters()]
        first, second = (pf(Y * k, generator=seeded(k)).log_likelihood for k in (1, 2))
        found.append([torch.autograd.grad(second, leaves)])
        found[-1].append(torch.autograd.grad(first, leaves, create_graph=backend == "itself"))
    torch.testing.assert_close(*found)


def test_results_share_no_memory_with_later_ones_or_with_their_state():
    gf = torchflow.GaussianFilter(pair()).compile()
    result, expected = gf(Y), gf(Y)
    gf(2 * Y).mean.zero_()
    torch.testing.assert_close(result.mean, expected.mean)
    result.mean.zero_()
    torch.testing.assert_close(vars(result.state), vars(expected.state))


def test_the_first_step_builds_all_that_the_second_needs(bindings, monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})
    gf = torchflow.GaussianFilter(pair(), "extended", innovations=True).compile()
    state, built = gf.step(Y[0]), len(runner._cache)
    state = gf.step(Y[1], state)
    assert len(runner._cache) == built and len(bindings) == 1
    torch.testing.assert_close(state.mean, gf.compile("eager")(Y[:2]).mean[1])


def test_threads_share_a_filter():
    pf, found = build(pair()).compile(), {}
    expected = {k: pf(Y * k, generator=seeded(k)).mean for k in range(4)}

    def work(k):
        for _ in range(20):
            found[k] = pf(Y * k, generator=seeded(k)).mean

    threads = [threading.Thread(target=work, args=(k,)) for k in expected]
    for act in threading.Thread.start, threading.Thread.join:
        [*map(act, threads)]
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_print_names_the_route_and_the_reason():
    network = nn.Sequential(nn.Linear(2, 900), nn.Tanh(), nn.Linear(900, 2))
    cases = {
        "compiled as a schedule": (pair(), Y),
        "compiled as a tape, since torch evaluates observation": (pair(observation=network), Y),
        "the time loop: a call of fewer than 8 steps": (pair(), Y[:3]),
        "Python takes the first step: a distribution that can only be drawn from": (
            start(D.Gamma(tensor([1.0, 2]), 1.0)),
            Y,
        ),
    }
    for words, (model, y) in cases.items():
        assert (pf := build(model).compile()).extra_repr().endswith("compiled at the next call")
        pf(y)
        assert pf.extra_repr().endswith(words)
