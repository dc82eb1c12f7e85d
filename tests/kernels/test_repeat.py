"""Adaptive steps that one compiled call takes are those that Python takes."""

import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from torchflow.proposals.flow.adaptive import AdaptiveFlow

from ..support import walk


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
@pytest.mark.parametrize(
    ("dtype", "count", "tolerance"),
    [(torch.float64, 1, 1e-6), (torch.float64, 700, 1e-6), (torch.float32, 9, 5e-3)],
)
def test_a_network_with_rows_that_end_at_different_steps(dtype, count, tolerance, monkeypatch):
    torch.manual_seed(0)
    h = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))
    noise = torchflow.LearnableCovariance(0.05**2)
    model = walk(transition=nn.Linear(1, 1), observation=h, observation_cov=noise).to(dtype)
    pf = textbook(model, torchflow.FlowProposal(max_steps=12, weights="paper"), count)
    y = model.simulate(2, 3, generator=seeded(0))[1].requires_grad_()

    def outcome():
        result = pf(y, generator=seeded(1))
        loss = result.log_likelihood.sum() + result.mean.sum()
        return result.diagnostics, result.mean, torch.autograd.grad(loss, [y, *pf.parameters()])

    expected = outcome()
    assert expected[0]["steps"].std() > 0 and expected[0]["rejections"].any()
    monkeypatch.setattr(AdaptiveFlow, "_in_turns", None)
    pf.compile()
    torch.testing.assert_close(outcome(), expected, rtol=tolerance, atol=tolerance)
