"""``resampling=`` takes a user's function."""

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook

from ..manual import multinomial
from ..support import NAN, assert_mean, copies, modular, random_linear, tensor, walk

BOOTSTRAP = torchflow.BootstrapProposal()


@pytest.mark.parametrize(
    "options", [{}, {"lookahead": True}, {"resampling_gradient": "soft"}], ids=str
)
def test_the_manuals_function_is_unbiased(options):
    system = random_linear(0)
    y = system.model().simulate(5, generator=seeded(0))[1]
    y[2] = NAN
    pf = textbook(system.model(), BOOTSTRAP, 30, resampling=multinomial, **options)
    found = pf(copies(y, 1000), generator=seeded(1)).log_likelihood
    assert_mean((found - system.filter(y).log_likelihood).exp(), 1)


@pytest.mark.parametrize("batch", [(), (1,), (3,)])
def test_it_gets_the_callers_shape_and_generator_and_is_obeyed(batch):
    calls, generator = [], seeded(0)

    def best(log_weights, source):
        calls.append((log_weights.shape, source))
        return log_weights.argmax(-1, keepdim=True).expand_as(log_weights)

    pf = textbook(walk(), BOOTSTRAP, 5, resampling=best, keep_history=True)
    result = pf(torch.zeros(2, *batch, 1), generator=generator)
    assert (result.ancestors[1] == result.log_weights[0].argmax(-1, keepdim=True)).all()
    pf(torch.zeros(2, *batch, 1))
    assert calls == [((*batch, 5), generator), ((*batch, 5), torch.default_generator)]


def test_chains_of_one_sequence_each_get_a_call():
    def alone(log_weights, generator):
        assert log_weights.shape == (5,)
        return multinomial(log_weights, generator)

    pf = textbook(walk(), BOOTSTRAP, 5, resampling=alone)
    priors = {"transition_cov": D.LogNormal(tensor(0.0), 1.0)}
    chains = torchflow.pmmh(pf, [0.0, 1], priors, draws=9, warmup=0, chains=2, generator=seeded(0))
    assert chains.posterior["transition_cov"].std(1).all()


def test_one_that_ignores_the_generator_is_repeated_exactly_by_checkpoints():
    def careless(log_weights, _):
        return torch.multinomial(log_weights.exp(), 9, True)

    found = []
    for every in None, 3:
        pf = textbook(modular(), BOOTSTRAP, 9, resampling=careless, checkpoint_every=every)
        total = pf.compile()(torch.ones(9), generator=seeded(0)).log_likelihood
        found.append(torch.autograd.grad(total, [*pf.parameters()]))
    torch.testing.assert_close(*found)
    assert "Python runs the time loop: a resampling function" in repr(pf)


@pytest.mark.parametrize(
    ("choose", "cause"),
    [
        (lambda w, g: w, r"integer tensor of shape \(50,\). It returned torch.float64"),
        (lambda w, g: w.argmax(), r"It returned torch.int64 of shape \(\)"),
        (lambda w, g: [0] * 50, "It returned a list"),
        (lambda w, g: w.argsort() + 1, "outside 0 to 49"),
        (lambda w, g: w.argsort(), "weight zero"),
    ],
)
def test_wrong_ancestors_are_refused(choose, cause):
    pf = textbook(walk(observation=torch.log), BOOTSTRAP, 50, resampling=choose)
    with pytest.raises(ValueError, match=cause):
        pf([0.0, 0.0], generator=seeded(0))
