"""A small model for each kind of filter that the plain call may settle on."""

import torch
from torch import nn

import torchflow

from ..support import tensor, walk


def _pair(transition, noise, observation):
    parts = {"transition": transition, "transition_cov": noise, "observation": observation}
    reading = torchflow.LearnableCovariance(0.1)
    return walk(initial_mean=tensor([0.5, 0.2]), observation_cov=reading, **parts).double()


def _trend(x):
    return torch.stack([x[0] + x[1], x[1]])


def _first(x):
    return x[0]


def _bent_first(x):
    return x[0] + 0.3 * x[0].sin()


def _bent_both(x):
    return x + 0.3 * x.flip(0).sin()


def _set_by_second(x, u=None):
    return torch.stack([x[1].exp(), 0 * x[1]])


# Each with the marginalise and the regularise that it is to get.
MODELS = {
    "kalman": (lambda: _pair(_trend, [0.1, 0.01], _first), (0, 1), False),
    "partly": (lambda: _pair(_trend, [0.1, 0.0], _bent_first), (1,), False),
    "drawn": (lambda: _pair(nn.Identity(), 0.5, _bent_both), (), False),
    "linearised": (lambda: _pair(nn.Identity(), 0.0, _bent_both), (), "linearised"),
    "shrunk": (lambda: _pair(nn.Identity(), _set_by_second, _first), (0,), "shrunk"),
}


def with_data(name, steps=9, batch=None, count=30, **options):
    """Return a filter with few particles that settles all else, and observations."""
    model = MODELS[name][0]()
    y = model.simulate(steps, batch, torch.zeros(steps, 1), torch.Generator().manual_seed(3))[1]
    return torchflow.ParticleFilter(model, None, count, **options), y
