"""``LearnedProposal`` is exactly weighted, and its network gets one gradient on every route."""

import logging

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from torchflow import LearnedProposal

from ..support import NAN, assert_mean, assert_near, copies, random_linear, tensor, walk


def wider(prior, y):
    return D.Normal(prior.mean + 0.2 * y.sum(), 1.2 * prior.stddev)


def evidence(model, q, y, count=20, runs=2000, **options):
    pf = textbook(model, LearnedProposal(q), count, alarms=False, **options)
    return pf(copies(y, runs), generator=seeded(0)).log_likelihood


@pytest.mark.parametrize("options", [{}, {"lookahead": True}, {"ess_threshold": 0.5}], ids=str)
def test_it_is_unbiased_with_full_covariances_and_gaps(options):
    system = random_linear(0)
    y = system.model().simulate(5, generator=seeded(0))[1]
    y[1, 0], y[3] = NAN, NAN
    found = evidence(system.model(), wider, y, **options)
    assert_mean((found - system.filter(y).log_likelihood).exp(), 1)


def test_the_optimal_proposal_gives_equal_weights():
    def optimal(prior, y):
        variance = 1 / (1 / prior.variance + 1)
        return D.Normal(variance * (prior.loc / prior.variance + y), variance.sqrt())

    state = textbook(walk(), LearnedProposal(optimal)).step(0.7)
    assert_near(state.log_likelihood, Linear.scalar().filter(tensor([[0.7]])).log_likelihood, 1e-12)
    assert_near(state.ess, 100, 1e-9)


NO_COV = {"transition_cov": None}
NO_START = {"initial_mean": None, "initial_cov": None}
WALKS = {
    "simulator": {"transition": lambda x, noise: x + noise, "transition_noise": 1} | NO_COV,
    "distribution": {"transition": lambda x: D.Independent(D.Normal(x, 1.0), 1)} | NO_COV,
    "scalar start": {"initial": D.Normal(tensor(0.0), 1.0)} | NO_START,
    "varying noise": {
        "transition_cov": lambda x: 1 + 0 * x,
        "observation_cov": lambda x, u: 1 + 0 * x.sin(),
    },
    "score": {
        "observation": None,
        "observation_cov": None,
        "observation_log_prob": lambda y, x: D.Normal(x, 1.0).log_prob(y),
    },
}
LAWS = {
    "normal": wider,
    "student": lambda prior, y: D.StudentT(5.0, prior.mean + 0.2 * y, prior.stddev),
    "laplace": lambda prior, y: D.Laplace(prior.mean + 0.2 * y, prior.stddev),
}


@pytest.mark.parametrize(
    ("form", "law"),
    [*((form, "normal") for form in WALKS), ("simulator", "student"), ("distribution", "laplace")],
)
def test_any_form_of_the_model_and_of_the_proposal(form, law):
    y = tensor([[0.5], [NAN], [1.5]])
    found = evidence(walk(**WALKS[form]), LAWS[law], y)
    assert_mean((found - Linear.scalar().filter(y).log_likelihood).exp(), 1)


@pytest.mark.parametrize(
    ("changes", "law"),
    [
        ({"observation_dof": 3.0}, lambda x: D.StudentT(3.0, x, 1.0)),
        (
            {"observation": lambda x: D.Poisson(x.exp()), "observation_cov": None},
            lambda x: D.Poisson(x.exp()),
        ),
        (
            {"observation": lambda x: D.Uniform(x - 1, x + 1), "observation_cov": None},
            lambda x: D.Uniform(x - 1, x + 1, False),
        ),
    ],
)
def test_any_observation_law_against_quadrature(changes, law):
    x = torch.linspace(-9, 9, 180_001, dtype=torch.float64)
    exact = torch.trapezoid(
        (D.Normal(0.0, 1.0).log_prob(x) + law(x).log_prob(tensor(2.0))).exp(), x
    )
    assert_mean(evidence(walk(**changes), wider, tensor([[2.0]]), 100, 500).exp() / exact, 1)


def test_a_positive_state_with_a_proposal_that_strays_below_zero():
    model = walk(
        initial=D.Gamma(tensor([3.0]), 2.0),
        transition=lambda x: D.Gamma(3.0, 3 / x),
        **NO_START,
        **NO_COV,
    )
    y = tensor([[1.0], [2.0]])
    plain = textbook(model, None, 100_000)(y, generator=seeded(1)).log_likelihood
    with pytest.warns(torchflow.AccuracyWarning, match="weight zero"):  # such a parent has no law
        found = evidence(
            model,
            lambda prior, y: D.StudentT(3.0, prior.mean, prior.stddev),
            y,
            50,
            ess_threshold=0,
        )
    assert_mean((found - plain).exp(), 1, slack=0.01)


def test_what_q_is_given():
    calls = []

    def q(prior, y, seen, u, parent):
        calls.append([type(prior), prior.batch_shape, y.shape, seen.dtype])
        return D.Normal(torch.stack([y[0] + 10 * seen[0] + u["hint"], parent[1] + 1]), 1e-9)

    model = walk(
        initial_mean=tensor([0.0, 5]), observation=lambda x: x, initial_cov=1e4, transition_cov=1e4
    )
    pf = textbook(model, LearnedProposal(q), 3)
    assert_near(pf([[2.0, 0], [NAN, 0]], {"hint": [0.5, 0.25]}).mean, [[12.5, 6], [0.25, 7]], 1e-6)
    assert calls == [[D.Normal, (2,), (2,), torch.bool]] * 2


class Encoded(nn.Module):
    """A backward GRU over the whole sequence, whose output reaches q as an input."""

    def __init__(self, width, **options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.GRU(2, 3)
        self.head = nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 1))
        self.q = Shift(self.head)
        model = walk(
            initial_mean=torch.zeros(1), transition=nn.Linear(1, 1), observation=nn.Linear(1, 2)
        )
        self.pf = textbook(model, LearnedProposal(self.q), 6, **options)

    def forward(self, y):
        later = self.encoder(y.nan_to_num(0).flip(0))[0].flip(0)
        return self.pf(y, later, seeded(0)).log_likelihood.sum()


class Shift(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, prior, y, u, seen):
        return D.Normal(
            prior.loc + self.head(torch.cat([y.sum()[None] / seen.sum(), u])), prior.scale
        )


def unequal():
    y = torch.arange(60.0).view(10, 3, 2).sin()
    y[7:, 0], y[9:], y[2, 1, 0] = NAN, NAN, NAN
    return y


@pytest.mark.parametrize("width", [2, 4000], ids=["fused", "replayed"])
@pytest.mark.parametrize("options", [{}, {"checkpoint_every": 4}], ids=str)
def test_an_encoder_and_q_get_the_same_gradients_compiled_and_checkpointed(width, options, caplog):
    caplog.set_level(logging.INFO, "torchflow")
    plain, other = Encoded(width), Encoded(width, **options)
    expected = torch.autograd.grad(plain(unequal()), [*plain.parameters()])
    assert all(gradient.isfinite().all() and gradient.any() for gradient in expected)
    assert "proposal.q.head.0.weight" in plain.pf.state_dict()
    for _ in range(2):
        found = torch.autograd.grad(other(unequal()), [*other.parameters()])
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)
        other.pf.compile()
    assert "time loop" not in caplog.text


def test_the_gradient_is_that_of_finite_differences():
    module = Encoded(2, ess_threshold=0).double()
    bias, y = module.head[2].bias, unequal().double()
    (found,) = torch.autograd.grad(module(y), bias)
    bias.data += 1e-6
    above = module(y)
    bias.data -= 2e-6
    assert_near(found, (above - module(y)) / 2e-6, 1e-6)


def test_the_same_gradient_under_ddp(tmp_path):
    plain, other = Encoded(4000), Encoded(4000)
    expected = torch.autograd.grad(plain(unequal()), [*plain.parameters()])
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        other.pf.compile()
        wrapped = nn.parallel.DistributedDataParallel(other)
        for _ in range(2):
            wrapped.zero_grad()
            wrapped(unequal()).backward()
        del wrapped  # as the group's last owner it would free that under the GIL, and may hang
    finally:
        torch.distributed.destroy_process_group()
    torch.testing.assert_close(
        [p.grad for p in other.parameters()], [*expected], rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("compiled", [False, True])
def test_particles_at_which_q_or_the_model_fails_leave_no_nan_in_gradients(compiled):
    gain = tensor(1.0).requires_grad_()
    model = walk(
        initial_mean=tensor([2.0]),
        observation=lambda x: gain * x.sqrt(),
        transition=lambda x: gain * (x - 0.5).sqrt() + 1,
    )
    q = LearnedProposal(lambda prior, y, parent: D.Normal(gain * prior.loc, (parent - 1).sqrt()))
    pf = textbook(model, q, 50)
    with pytest.warns(torchflow.AccuracyWarning, match="weight zero"):
        result = (pf.compile() if compiled else pf)(torch.ones(9), generator=seeded(0))
    assert result.failed.all() and result.covariance.isfinite().all()
    assert torch.autograd.grad(result.log_likelihood + result.mean.sum(), gain)[0].isfinite()


@pytest.mark.parametrize(
    ("changes", "q", "cause"),
    [
        (
            {},
            lambda prior, y: prior.mean,
            r"must return a .*Distribution of shape \(2,\).* not a Tensor",
        ),
        (
            {},
            lambda prior, y: D.Normal(y.expand(3), 1),
            r"shape \(3,\), but needs the prior's shape \(2,\)",
        ),
        ({}, lambda prior, y: D.Normal(prior.loc * prior.loc[0].item(), 1), "cannot be batched"),
        ({}, lambda prior, y, u: D.Normal(prior.loc + u, 1), "takes u, but no inputs were given"),
        ({}, lambda prior, y, state: prior, r"may take u, parent, seen, but not \['state'\]"),
        ({}, 3, "must be a module or function"),
        (
            {"transition_cov": [[1.0, 1], [1, 1]]},
            wider,
            "At step 1.*covariance is singular.*transition_noise",
        ),
    ],
)
def test_errors_say_what_was_expected(changes, q, cause):
    model = walk(initial_mean=tensor([0.0, 0]), observation=lambda x: x[:1], **changes)
    with pytest.raises((TypeError, ValueError), match=cause):
        textbook(model, LearnedProposal(q))([0.0, 1.0])


def test_twisting_warns():
    with pytest.warns(torchflow.AccuracyWarning, match="LearnedProposal cannot be twisted"):
        torchflow.twisted_log_likelihood(textbook(walk(), LearnedProposal(wider)), [0.0, 1])
