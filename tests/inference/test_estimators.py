"""A batch of values gives each the likelihood that it has alone."""

import logging

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from torchflow.inference.estimators import Estimator
from torchflow.numerics.randomness import Random

from ..support import NAN, tensor, walk


class Stationary(torchflow.StateSpaceModel):
    """Its start, dynamics and noise all depend on one number."""

    def __init__(self):
        super().__init__(initial_mean=tensor([[0.0], [1.0]]), transition_cov=1.0)
        self.phi = nn.Parameter(tensor(0.5))

    def initial_cov(self):
        return 1 / (1 - self.phi**2)

    def transition(self, x, u):
        return self.phi * x + u

    def observation(self, x):
        return x

    @property
    def observation_cov(self):
        return self.phi.square()


def estimator(pf, y, inputs=None, paths=False):
    return Estimator(pf, y, inputs, None, paths, Random.like(pf.model.like, seeded(0)))


@pytest.mark.parametrize("compiled", [False, True])
@torch.no_grad()
def test_exact_likelihoods_with_inputs_batches_and_failures(compiled):
    pf = textbook(Stationary(), num_particles=1, marginalise="auto")
    y, inputs = torch.randn(2, 5, 2, 1, dtype=torch.float64, generator=seeded(1))
    y[2, 0] = NAN
    single = estimator(pf.compile() if compiled else pf, y, inputs, paths=True)
    batched = single.batched({"phi": tensor([0.5] * 5)})
    found = batched({"phi": tensor([0.9, 1.5, 0, torch.inf, -0.3])})
    expected = [single({"phi": tensor(phi)}).log_likelihood for phi in (0.9, -0.3)]
    torch.testing.assert_close(found.log_likelihood[[0, 4]], torch.stack(expected))
    assert found.log_likelihood[1:4].isnan().all() and found.paths.shape == (5, 5, 2, 1)


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)

    def forward(self, x, noise):
        return self.layer(x).tanh() + noise


@torch.no_grad()
def test_a_simulator_and_a_score_in_float32():
    model = torchflow.StateSpaceModel(
        initial=D.Uniform(torch.zeros(1), 1.0),
        transition=Net(),
        transition_noise=1,
        observation_log_prob=lambda y, x, u: -(u["gain"] * (y - x)).square(),
    )
    pf = textbook(model, torchflow.BootstrapProposal(), 50)
    single = estimator(pf, [0.0, 1, NAN, 2], {"gain": 2.0})
    values = {"transition.layer.bias": torch.tensor([[3.0]])}
    found = single.batched(values | {"transition.layer.bias": torch.zeros(1, 1)})(values)
    single.random.generator.manual_seed(0)
    expected = single({name: value[0] for name, value in values.items()})
    torch.testing.assert_close(found.log_likelihood[0], expected.log_likelihood)


@torch.no_grad()
def test_one_failure_leaves_the_others_as_they_were():
    single = estimator(textbook(walk(), torchflow.BootstrapProposal()), [0.0, 1])
    batched = single.batched({"transition_cov": tensor([1.0, 1])})
    found = []
    for other in 1.0, -1.0:
        single.random.generator.manual_seed(0)
        found.append(batched({"transition_cov": tensor([other, 2])}).log_likelihood)
    assert found[1][0].isnan() and found[0][1] == found[1][1]


def test_what_cannot_be_one_batch_is_sampled_a_chain_at_a_time(caplog):
    caplog.set_level(logging.INFO, "torchflow")
    pf = textbook(walk(observation_dof=4.0), torchflow.BootstrapProposal(), 5)
    priors = {"observation_dof": D.LogNormal(tensor(1.0), 1.0)}
    chains = torchflow.pmmh(pf, [0.0], priors, draws=9, warmup=0, chains=2, generator=seeded(0))
    assert "one at a time: the degrees of freedom" in caplog.text
    assert chains.posterior["observation_dof"].std(1).all()
