"""A linear update is exact."""

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook

from ..support import assert_near, disguised, random_linear, tensor


@pytest.mark.parametrize("make", [lambda system: system.model(), disguised])
def test_a_linear_update_has_equal_weights_and_the_exact_evidence(make):
    system, y = random_linear(2, 3, 2), tensor([[0.3, -1.0]])
    for proposal in torchflow.FlowProposal(), torchflow.FlowProposal(5):
        result = textbook(make(system), proposal, 50)(y, generator=seeded(0))
        assert_near(result.ess, 50, 1e-8)
        assert_near(result.log_likelihood, system.filter(y).log_likelihood, 1e-9)


def test_a_linear_observation_takes_one_step_and_a_blank_one_none():
    y = torch.tensor([[0.0, 1.0], [torch.nan, torch.nan]])
    assert textbook(random_linear(0).model())(y).steps.tolist() == [1, 0]
