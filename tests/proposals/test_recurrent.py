"""A cell's memory rides in the state, and straight-through categories train."""

import itertools

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded
from experiments.exact.kalman import Linear
from experiments.learning.world import WorldModel
from torchflow import Concatenated, LearnedProposal, ParticleFilter
from torchflow.core import backlog

from ..support import NAN, assert_mean, assert_near, copies, tensor

Through = D.OneHotCategoricalStraightThrough
A, NOISE = tensor([[0.5, 1], [0.2, 0.3]]), tensor([0, 0.7])
SYSTEM = Linear(
    tensor([1, 0]),
    tensor([0, 1]).diag(),
    A,
    NOISE.square().diag(),
    tensor([[1, 1]]),
    tensor([[0.3]]),
)
MODELS = {
    "additive": {"transition_cov": NOISE.square()},
    "Normal": {"transition": lambda x: D.Normal(A @ x, NOISE), "transition_cov": None},
    "scale set by the state": {
        "transition": lambda x: D.Normal(A @ x, NOISE * (x == x)),
        "transition_cov": None,
    },
}
PROPOSALS = {
    "nonsense at the memory": lambda prior, y: D.Normal(prior.mean + tensor([50, 0]), 1.0),
    "scaled from the prior": lambda prior, y: D.Normal(prior.mean + y / 4, 1.1 * prior.stddev),
    "another family": lambda prior, y: D.Laplace(prior.mean, 1.0),
}


@pytest.mark.parametrize(("model", "q"), itertools.product(MODELS, [*PROPOSALS, "shared"]))
def test_entries_without_noise_add_nothing_to_the_weight(model, q):
    proposal = LearnedProposal(PROPOSALS[q]) if q in PROPOSALS else torchflow.SharedFlowProposal()
    y = tensor([[1], [2], [NAN], [0]])
    pf = ParticleFilter(
        SYSTEM.model(**{"initial_cov": [0.0, 1]} | MODELS[model]), proposal, 50, keep_history=True
    )
    found = pf(copies(y, 200), generator=seeded(0))
    assert_mean((found.log_likelihood - SYSTEM.filter(y).log_likelihood).exp(), 1)
    paths = found.paths()
    assert_near(paths[1:, ..., 0], paths[:-1] @ A[0], 1e-12)


def test_a_joint_proposal_cannot_leave_the_memory_out():
    q = LearnedProposal(lambda prior, y: D.MultivariateNormal(prior.mean, torch.eye(2).double()))
    with pytest.raises(ValueError, match="law for each entry"):
        ParticleFilter(SYSTEM.model(initial_cov=[0.0, 1]), q)([1.0])


@pytest.fixture
def world():
    torch.manual_seed(0)
    return WorldModel(3, 2), torch.randn(10, 4, 3), torch.randn(10, 4, 2), torch.rand(10, 4) < 0.2


def test_the_cell_runs_once_a_step(world):
    (model, y, u, reset), calls = world, []
    pf = model.filter(8, alarms=False).compile("eager")
    model.cell.register_forward_hook(lambda *_: calls.append(1))
    counts = []
    for steps in 5, 5, 10:
        calls.clear()
        pf(y[:steps], u[:steps], reset=reset[:steps])
        counts.append(len(calls))
    assert counts[2] - counts[1] == 5


@pytest.mark.parametrize("batched", [True, False])
def test_compiled_steps_are_eager_ones_and_are_judged_when_read(world, batched, monkeypatch):
    (model, *data), found, judged, calls = world, [], backlog.judged, []
    monkeypatch.setattr(backlog, "judged", lambda *a: calls.append(1) or judged(*a))
    y, u, reset = data if batched else [x[:, 0] for x in data]
    for backend in "eager", None:
        pf, state, generator, row = model.filter(8).compile(backend), None, seeded(0), y[0].clone()
        for t in range(len(y)):
            state = pf.step(row.copy_(y[t]).clone(), state, u[t], generator, reset=reset[t])
            state = state.detach() if t == 4 else state
        loss = state.log_likelihood.sum() + state.mean.sum()
        slopes = torch.autograd.grad(loss, [*pf.parameters()])
        assert not calls
        found.append([state.covariance, state.variances, state.diagnostics, slopes])
    assert calls == [1] and "compiled as a tape" in pf.extra_repr()
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-3)
    later = pf(y[:2], u[:2], state=pf.step(y[0], state, u[0]))
    assert (later.state.variances >= state.variances).all()


def test_a_lost_track_is_warned_of_though_nothing_is_read(world):
    (model, y, u, _), state = world, None
    pf = model.filter(8).compile().eval()
    with pytest.warns(torchflow.AccuracyWarning, match="the track is lost"):
        for _ in range(40):
            state = pf.step(y[0] + 30, state, u[0])


def dreamer(logits, guess):
    """The memory is a running mean of two latents of three classes, and is seen through noise."""

    def transition(x):
        return Concatenated(0.5 * x[:1] + x[1:] @ torch.arange(6.0), Through(logits=logits))

    model = torchflow.StateSpaceModel(
        initial=Concatenated(torch.zeros(1), Through(logits=torch.zeros(2, 3))),
        transition=transition,
        observation=lambda x: D.Normal(x[1:] + x[0] / 50, 0.7),
    )

    def q(prior, y):
        return Concatenated(torch.ones(1), Through(logits=guess * y.view(2, 3)))

    return model, LearnedProposal(q)


def test_straight_through_categories_give_an_unbiased_likelihood():
    logits, y = tensor([[1, 0, -1], [0, 2, 0]]).float(), torch.rand(2, 6, generator=seeded(0))
    hot = torch.stack([torch.cat(pair) for pair in itertools.product(torch.eye(3), repeat=2)])
    first = D.Normal(hot, 0.7).log_prob(y[0]).sum(1).exp() / 9
    second = D.Normal(hot + (hot @ torch.arange(6.0))[:, None, None] / 50, 0.7).log_prob(y[1])
    exact = first @ (second.sum(2) + hot @ logits.log_softmax(1).flatten()).exp().sum(1)
    model, q = dreamer(logits, 1.0)
    for proposal in q, None:
        found = ParticleFilter(model, proposal, 8)(copies(y, 2000), generator=seeded(0))
        assert_mean(found.log_likelihood.exp() / exact, 1)


def test_they_train_the_prior_and_the_proposal_compiled_and_through_resets():
    truth = tensor([[2, 0, -2], [-1, -1, 1]]).float()
    y = dreamer(truth, 1.0)[0].simulate(9, 200, generator=seeded(0))[1]
    logits, guess = torch.zeros(2, 3).requires_grad_(), torch.zeros(()).requires_grad_()
    pf = ParticleFilter(*dreamer(logits, guess), 8, alarms=False).compile()
    optimiser, generator = torch.optim.Adam([logits, guess], 0.1), seeded(1)
    for _ in range(60):
        optimiser.zero_grad()
        (-pf(y, None, generator, reset=y[..., 0] > 9).log_likelihood.mean()).backward()
        optimiser.step()
    assert "compiled as a" in pf.extra_repr() and guess > 0.5
    assert_near(logits.softmax(1), truth.softmax(1), 0.12)


def test_concatenated_is_a_distribution_and_refuses_what_has_no_gradient():
    law = Concatenated(torch.ones(2), D.Normal(torch.zeros(2, 2), 2.0))
    draws = law.sample((5,))
    assert_near(law.log_prob(draws), D.Normal(0, 2).log_prob(draws[:, 2:]).sum(1), 1e-5)
    assert law.variance.tolist() == [0, 0, 4, 4, 4, 4]
    with pytest.raises(TypeError, match="StraightThrough"):
        Concatenated(D.OneHotCategorical(torch.ones(2)))
    wrong = LearnedProposal(lambda prior, y: D.Normal(prior.mean, 1.0))
    with pytest.raises(ValueError, match=r"Concatenated\(prior.parts\[0\], law\)"):
        ParticleFilter(dreamer(torch.zeros(2, 3), 1.0)[0], wrong)(torch.zeros(1, 6))
