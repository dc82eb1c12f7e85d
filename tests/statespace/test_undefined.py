"""An entry that is not observed may be undefined."""

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook

from ..support import NAN, assert_near, tensor, walk

pytestmark = pytest.mark.filterwarnings("error::torchflow.AccuracyWarning")
GAIN = tensor(1.0).requires_grad_()


def rooted(x):
    return torch.cat([GAIN * x, GAIN * x.sqrt()])


def run(model, y, proposal=None, compiled=False):
    pf = textbook(model, proposal, 100)
    found = (pf.compile() if compiled else pf)(y, generator=seeded(0))
    return found, torch.autograd.grad(found.log_likelihood.sum(), GAIN)[0]


@pytest.mark.parametrize("compiled", [False, True])
def test_the_other_entries_still_steer(compiled):
    found, slope = run(walk(observation=rooted, observation_cov=1e-4), [[-1, NAN]], None, compiled)
    assert_near(found.mean, -1, 0.004)
    assert_near(found.ess, 100, 0.1)
    assert_near(found.log_likelihood, -1.419, 0.002)
    assert_near(slope, 0, 0.01)


@pytest.mark.parametrize(
    "sensor",
    [
        {"observation": lambda x: D.Normal(rooted(x), 0.1)},
        {"observation": lambda x: D.Poisson(GAIN * torch.cat([(-x).exp(), x]))},
        {"observation": lambda x: D.Laplace(torch.cat([GAIN * x, x**1.5]), 0.5)},
        {"observation": None, "observation_log_prob": lambda y, x: -((y - rooted(x)) ** 2)},
    ],
)
def test_no_particle_fails_for_it_with_any_sensor(sensor):
    parts = {
        "transition": lambda x, noise: x + noise,
        "transition_cov": None,
        "transition_noise": 1,
    }
    model = walk(initial_mean=tensor([-3.0]), observation_cov=None, **parts, **sensor)
    found, slope = run(model, [[1, NAN], [0, NAN]], torchflow.UnbiasedFlowProposal(2))
    assert not found.failed.any() and slope.isfinite() and slope != 0


def test_where_it_is_seen_it_still_counts():
    with pytest.warns(torchflow.AccuracyWarning, match="weight zero"):
        found, slope = run(walk(observation=rooted), [[NAN, 1]], torchflow.BootstrapProposal())
    assert 30 < found.failed < 70 and slope.isfinite()
