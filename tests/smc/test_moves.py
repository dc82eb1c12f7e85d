"""Resample-move and annealing leave the target as it is."""

import pytest

import torchflow
from experiments.exact.cases import CASES

from ..support import assert_mean


@pytest.mark.parametrize(
    "proposal",
    [torchflow.FlowProposal(8, diffusion=0.3), torchflow.UnbiasedFlowProposal(4)],
    ids=repr,
)
def test_moves_leave_the_posterior_unchanged_and_renew_particles(proposal):
    sample = CASES["parabola"].sample(proposal, 1000, 30, moves=4, compiled=True)
    assert_mean(sample.mean, CASES["parabola"].exact(600)[1], slack=0.005)
    assert 0.1 < sample.acceptance.mean() < 0.95
    assert len(sample.particles[0].unique(dim=0)) > 1.2 * sample.ess[0]


@pytest.mark.parametrize("name", ["range", "hinge, below"])
def test_annealing_keeps_the_evidence_unbiased(name):
    sample = CASES[name].sample(
        torchflow.UnbiasedFlowProposal(8), 50, 2000, annealing=3, compiled=True
    )
    assert sample.resamples.mean() > 0.1
    assert_mean(sample.log_evidence.exp() / CASES[name].exact(1000)[0], 1)
