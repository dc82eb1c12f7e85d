"""Filters of every kind, with example data, to export."""

import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments import headings
from experiments.common import seeded
from experiments.learning.world import WorldModel
from torchflow import GaussianFilter, ParticleFilter

from ..support import NAN, random_linear, tensor, walk

BEACONS = torch.tensor([[0.0, 10.0], [10.0, 0.0]])


def ranges():
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(2),
        initial_cov=1.0,
        transition=lambda x: 0.9 * x,
        transition_cov=0.5,
        observation=lambda x: (x - BEACONS).norm(dim=1),
        observation_cov=0.01**2,
    )


def vague():
    """Return a filter, y and the true places. The first and the last update need restarts."""
    beacons = tensor([[0, 10], [10, 0], [-3, -4]])
    model = torchflow.StateSpaceModel(
        initial_mean=tensor([0, 0]),
        initial_cov=100.0,
        transition=lambda x: x,
        transition_cov=10.0,
        observation=lambda x: (x - beacons).norm(dim=1),
        observation_cov=0.01,
    )
    places = tensor([[10, 25], [10, 25], *[[NAN, NAN]] * 9, [2, -8]])
    return GaussianFilter(model), torch.vmap(model.observation)(places), places


def network(outputs):
    return nn.Sequential(
        nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, outputs)
    )


def neural(sensor=False):
    torch.manual_seed(0)
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(3),
        initial_cov=0.1,
        transition=network(3),
        transition_cov=torchflow.LearnableCovariance([0.1] * 3),
        observation=network(2) if sensor else lambda x: x[:2],
        observation_cov=0.1,
    )


def simulated(each, inputs=None):
    y = each.model.simulate(12, None, inputs, seeded(0))[1]
    y[3], y[5, : 1 + (y.shape[1] == 6) * 2] = NAN, NAN
    return each, y, inputs


def named_inputs():
    table, name = torch.linspace(0, 2, 50).double(), 'k*/ #error "\\\n'
    model = walk(transition=lambda x, u: x + table[u[name]] + u["push"].sum())
    inputs = {
        name: torch.arange(12) * 4,
        "push": torch.rand(12, 2, 2, generator=seeded(0)).double(),
    }
    return simulated(GaussianFilter(model), inputs)


def compass():
    model, turns = headings.sun_compass(12)
    model.initial_cov = 0.01
    return simulated(GaussianFilter(model), turns)


def modes():
    return torchflow.SwitchingModel([walk(), walk(transition_cov=9.0)], [[0.9, 0.1], [0.3, 0.7]])


def counts():
    parts = {"initial_mean": None, "initial_cov": None, "transition_cov": None}
    return walk(
        initial=D.Normal(tensor([30]), 0.01), transition=lambda x: D.Poisson(0.9 * x + 3), **parts
    )


def world():
    torch.manual_seed(0)
    return simulated(WorldModel(3, 2, 8, 2).filter(16), torch.randn(12, 2))


CASES = {
    "Kalman": lambda: simulated(ParticleFilter(random_linear(0, 3).model())),
    "diffuse": lambda: diffuse(),
    "extended": lambda: simulated(GaussianFilter(ranges(), "extended")),
    "posterior": lambda: simulated(GaussianFilter(ranges())),
    "counts seen": lambda: simulated(
        GaussianFilter(
            walk(transition_cov=0.1, observation=lambda x: D.Poisson(x.exp()), observation_cov=None)
        )
    ),
    "named inputs": named_inputs,
    "manifold": compass,
    "modes": lambda: simulated(GaussianFilter(modes())),
    "mixture": lambda: simulated(GaussianFilter(ranges(), components=8)),
    "network": lambda: simulated(GaussianFilter(neural(), "extended")),
    "network sensor": lambda: simulated(ParticleFilter(neural(sensor=True))),
    "plain": lambda: simulated(ParticleFilter(ranges())),
    "paper's flow": lambda: simulated(
        ParticleFilter(ranges(), torchflow.FlowProposal(weights="paper"), 32)
    ),
    "particles on a manifold": lambda: (
        ParticleFilter((c := compass())[0].model, num_particles=32),
        *c[1:],
    ),
    "particles with modes": lambda: simulated(ParticleFilter(modes(), num_particles=32)),
    "counts drawn": lambda: simulated(ParticleFilter(counts(), num_particles=64)),
    "world": world,
}


def diffuse():
    return (
        GaussianFilter(walk(initial_cov=torch.inf, observation=lambda x: x)),
        tensor([[NAN], [1], [2]]),
        None,
    )
