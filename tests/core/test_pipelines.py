"""What a filter does under ``vmap`` and with dropout, and that the advice it gives works."""

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, jacrev, stack_module_state, vmap

from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear

from ..support import assert_near, copies, tensor, walk

Y = torch.arange(12.0).double().view(4, 3, 1).sin()


def exact(transition):
    model = walk(transition=transition, observation=lambda x: x).double()
    return textbook(model, num_particles=1, marginalise="auto")


def total(pf, parameters, y):
    return functional_call(pf, parameters, (y,)).log_likelihood


def test_gradients_for_each_sequence():
    pf = exact(nn.Linear(1, 1, bias=False))
    parameters = dict(pf.named_parameters())
    with pytest.raises(ValueError, match="cannot run a filter over its data.*jacrev"):
        vmap(grad(lambda p, y: total(pf, p, y)), (None, 1))(parameters, Y)
    (found,) = jacrev(lambda p: total(pf, p, Y))(parameters).values()
    gain = pf.model.transition.weight
    expected = [
        torch.autograd.grad(Linear.scalar(A=gain).filter(y).log_likelihood, gain)[0]
        for y in Y.unbind(1)
    ]
    assert_near(found, torch.stack(expected), 1e-10)


def test_an_ensemble():
    members = [exact(nn.Linear(1, 1, bias=False)) for _ in range(3)]
    parameters, y = stack_module_state(members)[0], Y[:, 0]
    with pytest.raises(ValueError, match="cannot run a filter over its parameters.*dict of inputs"):
        vmap(lambda p: total(members[0], p, y))(parameters)
    inputs = {"gain": parameters["model.transition.weight"][None]}
    found = exact(lambda x, u: u["gain"] @ x)(copies(y, 3), inputs).log_likelihood
    torch.testing.assert_close(found, torch.stack([pf(y).log_likelihood for pf in members]))


def test_dropout_in_the_dynamics():
    for transition in nn.Dropout(0.5), lambda x: nn.functional.dropout(x, 0.5):
        with pytest.raises(ValueError, match="draw its masks yourself, pass them as inputs"):
            exact(transition)(Y)
    masks = tensor([[[0.0], [2.0], [2.0]]])
    found = exact(lambda x, u: u["mask"] * x)(Y, {"mask": masks}, seeded(0)).log_likelihood
    expected = [Linear.scalar(A=masks[0, k]).filter(Y[:, k]).log_likelihood for k in range(3)]
    assert_near(found, torch.stack(expected), 1e-10)
