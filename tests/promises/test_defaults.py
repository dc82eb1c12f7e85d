"""A pickle from before an option existed gets the option's default."""

import pickle

import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded

from ..support import walk


def plain_filter(proposal):
    model = walk(transition=nn.Identity(), observation=nn.Tanh())
    return torchflow.ParticleFilter(model, proposal, 8)


@pytest.mark.parametrize(
    ("proposal", "part", "option"),
    [
        (torchflow.BootstrapProposal, "filter", "resampling"),
        (torchflow.BootstrapProposal, "filter", "checkpoint_every"),
        (torchflow.BootstrapProposal, "filter.model", "transition_dof"),
        (torchflow.BootstrapProposal, "filter.model", "angular_states"),
        (torchflow.BootstrapProposal, "", "method"),
        (torchflow.FlowProposal, "filter.proposal", "max_steps"),
        (torchflow.UnbiasedFlowProposal, "filter.proposal", "aimed"),
        (torchflow.LaplaceProposal, "filter.proposal", "iterations"),
    ],
)
def test_a_missing_option_gets_its_default(proposal, part, option):
    smoother = torchflow.FixedLagSmoother(plain_filter(proposal()), 1)
    expected = smoother.step(0.5, generator=seeded(0)).mean
    default = vars(smoother.get_submodule(part)).pop(option)
    loaded = pickle.loads(pickle.dumps(smoother))
    assert getattr(loaded.get_submodule(part), option) == default
    assert torch.equal(loaded.step(0.5, generator=seeded(0)).mean, expected)


class Sensor(torchflow.StateSpaceModel):
    def __init__(self, gain=2.0):
        super().__init__(initial_mean=[0.0], initial_cov=1, transition_cov=1, observation_cov=gain)

    def transition(self, x):
        return x

    def observation(self, x):
        return x.sin()


def test_a_subclass_keeps_its_methods_and_gains_only_empty_options():
    model = Sensor()
    loaded = pickle.loads(pickle.dumps(model))
    assert all(vars(loaded)[name] is None for name in vars(loaded).keys() - vars(model).keys())
    assert loaded.simulate(2)[1].shape == (2, 1)
