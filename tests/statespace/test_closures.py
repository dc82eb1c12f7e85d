"""Modules that a model's functions close over are its own."""

import copy
import functools
import types

import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchflow
from experiments.common import seeded
from experiments.learning.world import WorldModel
from torchflow import GaussianFilter, ParticleFilter

from ..support import STORED, assert_near

Y = torch.randn(9, 2, 1, generator=seeded(0))
NET = nn.Linear(1, 1)


def model_of(transition, **changes):
    parts = {
        "initial_mean": [0.0],
        "initial_cov": 1.0,
        "transition_cov": 1.0,
        "observation_cov": 1.0,
    }
    return torchflow.StateSpaceModel(
        transition=transition, observation=torch.tanh, **parts | changes
    )


def through_a_global(x):
    return NET(x)


class Outer(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net
        self.filter = GaussianFilter(model_of(lambda x: self.move(x)))

    def move(self, x):
        return self.net(x)


def ways(net):
    held, settings = {"nets": [net]}, types.SimpleNamespace(net=net)
    weight, bias = net.weight, net.bias
    return {
        "closure": lambda x: net(x),
        "default": lambda x, net=net: net(x),
        "attributes": lambda x: net.weight @ x + net.bias,
        "parameters": lambda x: weight @ x + bias,
        "containers": lambda x: held["nets"][0](x),
        "object": lambda x: settings.net(x),
        "partial": functools.partial(lambda net, x: net(x), net),
        "method": Outer(net).move,
        "comprehension": lambda x: sum(net(part) for part in [x]),
        "global": lambda x: through_a_global(x),
    }


@pytest.mark.parametrize("way", ways(NET))
def test_parameters_copies_and_conversions_see_them(way):
    net = NET if way == "global" else nn.Linear(1, 1)
    gf = GaussianFilter(model_of(ways(net)[way]))
    assert {*gf.parameters()} == {*net.parameters()}
    before, twin = gf(Y).log_likelihood, copy.deepcopy(gf).double()
    assert net.weight.dtype == torch.float32
    twin(Y).log_likelihood.sum().backward()
    assert all(p.grad is not None for p in twin.parameters()) and net.weight.grad is None
    torch.optim.SGD(twin.parameters(), 0.1).step()
    assert torch.equal(gf(Y).log_likelihood, before)
    again = copy.deepcopy(gf)
    again.load_state_dict(twin.state_dict())
    assert_near(again(Y).log_likelihood, twin(Y).log_likelihood.detach(), 1e-4)


def test_a_module_may_hold_the_filter_whose_functions_it_gives():
    outer = Outer(nn.Linear(1, 1))
    twin = copy.deepcopy(outer).double()
    twin.filter(Y).log_likelihood.sum().backward()
    assert twin.net.weight.grad is not None and outer.net.weight.grad is None
    world = WorldModel(1, 1)
    assert {*world.filter(4).parameters()} == {*world.parameters()}


def test_what_cannot_be_seen_is_said_at_once_and_what_is_rebound_is_followed():
    library = types.ModuleType("networks")
    library.net = nn.Linear(1, 1)
    with pytest.warns(UserWarning, match=r"transition uses library\.net\."):
        model_of(lambda x: library.net(x))
    with pytest.warns(UserWarning, match="transition uses later.*Define it first"):
        gf = GaussianFilter(model_of(lambda x: later(x)))
    for _ in range(2):
        later = nn.Linear(1, 1)
        gf(Y)
        assert {*gf.parameters()} == {*later.parameters()}


@pytest.mark.parametrize("way", ["closure", "parameters"])
def test_functional_call_reaches_a_module_and_refuses_a_bare_parameter(way):
    gf = GaussianFilter(model_of(ways(nn.Linear(1, 1))[way]))
    zeros = {name: torch.zeros_like(p) for name, p in gf.named_parameters()}
    gf(Y)
    if way == "closure":
        expected = GaussianFilter(model_of(lambda x: 0 * x))(Y).mean
        assert_near(torch.func.functional_call(gf, zeros, Y).mean, expected, 1e-6)
    else:
        with pytest.raises(ValueError, match="Keep it in an nn.Module"):
            torch.func.functional_call(gf, zeros, Y)


def test_checkpoints_of_both_formats_load():
    net = nn.Linear(1, 1)
    gf, weight = GaussianFilter(model_of(lambda x: net(x))), net.weight.item()
    gf.load_state_dict(GaussianFilter(model_of(torch.sin, transition_cov=2.0)).state_dict())
    assert gf.model.transition_cov == 2 and net.weight == weight
    gf.load_state_dict(torch.load(STORED / "checkpoint-2.pt", weights_only=True))
    assert net.weight == 0.5


def learned(model):
    head = nn.Linear(1, 1)
    return ParticleFilter(model, torchflow.LearnedProposal(lambda p, y: D.Normal(head(y), 1.0)), 8)


@pytest.mark.parametrize("backend", ["", "eager", "native"])
@pytest.mark.parametrize("build", [GaussianFilter, ParticleFilter, learned])
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_works_from_the_first_call(build, backend, reentrant):
    noise = torchflow.LearnableCovariance(0.5)
    each = build(model_of(nn.Linear(1, 1), transition_cov=noise))
    each, found, runs = each.compile(backend) if backend else each, [], []

    def loss(y):
        runs.append(y)
        return each(y).log_likelihood.sum()

    for work in *[functools.partial(checkpoint, loss, use_reentrant=reentrant)] * 2, loss:
        torch.manual_seed(0)
        each.zero_grad()
        work(Y.clone().requires_grad_()).backward()
        found.append([p.grad for p in each.parameters()])
    torch.testing.assert_close(found[:2], [found[2]] * 2, atol=1e-4, rtol=1e-3)
    assert len(runs) <= 5  # a checkpoint runs its function twice
