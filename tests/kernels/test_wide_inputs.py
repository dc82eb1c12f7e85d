"""A function that is given many inputs becomes part of the compiled step's own program."""

import torch
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from torchflow.kernels.scanning.recorder import Recorder

from ..support import tensor, walk


def test_values_and_gradients_are_those_of_eager_torch(monkeypatch):
    weights, answers, asked = (
        nn.Parameter(torch.linspace(-1, 1, 40).double()),
        [],
        Recorder.are_mostly_shared,
    )
    monkeypatch.setattr(
        Recorder, "are_mostly_shared", lambda *a: answers.append(asked(*a)) or answers[-1]
    )
    model = walk(
        initial_mean=tensor([0.5]),
        transition=lambda x, u, noise: x.tanh() * (u @ weights / 9).exp() + u[0] * noise,
        transition_cov=None,
        transition_noise=1,
    )
    data = torch.randn(10, 3, 41, dtype=torch.float64, generator=seeded(0))
    y, u, found = data[..., :1], data[..., 1:].clone().requires_grad_(), []
    pf = textbook(model, torchflow.BootstrapProposal(), 20, alarms=False)
    for backend in "eager", None:
        result = pf.compile(backend)(y, u, seeded(1))
        found.append([result.mean, *torch.autograd.grad(result.log_likelihood.sum(), [weights, u])])
    assert any(answers) and pf.extra_repr().endswith("as a schedule")
    torch.testing.assert_close(*found)
