"""Resets and lengths give what filtering each episode alone does."""

import pytest
import torch
from torch import distributions as D
from torch.utils import _pytree as trees

import torchflow
from experiments.common import seeded
from torchflow import BootstrapProposal, EnsembleFilter, GaussianFilter, ParticleFilter

from ..support import NAN, assert_mean, assert_near, disguised, halfway, random_linear, tensor, walk

SYSTEM = random_linear(0)
Y = SYSTEM.model().simulate(9, 3, generator=seeded(0))[1]
RESET = torch.zeros(9, 3, dtype=torch.bool)
RESET[[0, 3, 4, 6], [0, 1, 1, 2]] = True
EPISODES = {0: [(0, 9)], 1: [(0, 3), (3, 4), (4, 9)], 2: [(0, 6), (6, 9)]}
LENGTHS = [9, 4, 1]


def learned(count, **options):
    q = torchflow.LearnedProposal(lambda prior, y: D.Normal(prior.mean + y / 10, 1.0))
    return ParticleFilter(SYSTEM.model(), q, count, **options)


EXACT = {
    "Gaussian": lambda: GaussianFilter(SYSTEM.model(), innovations=True),
    "plain": lambda: ParticleFilter(SYSTEM.model()),
    "ensemble": lambda: EnsembleFilter(SYSTEM.model()),
}
DRAWN = {
    "flow": lambda count: ParticleFilter(disguised(SYSTEM), marginalise=(), num_particles=count),
    "bootstrap": lambda count: ParticleFilter(SYSTEM.model(), BootstrapProposal(), count),
    "learned": learned,
}


@pytest.mark.parametrize(
    ("name", "backend"), [(name, "eager") for name in EXACT] + [("Gaussian", "native")]
)
def test_exact_filters_start_afresh_and_stop_at_their_ends(name, backend):
    each = EXACT[name]().compile(backend)
    found, state = each(Y, reset=RESET), None
    assert backend == "eager" or each.extra_repr().endswith("compiled as a schedule")
    for b, episodes in EPISODES.items():
        exact = [SYSTEM.filter(Y[start:stop, b]) for start, stop in episodes]
        assert_near(found.mean[:, b], torch.cat([part.mean for part in exact]), 1e-7)
        assert_near(found.log_likelihood[b], sum(part.log_likelihood for part in exact), 1e-7)
    for row, reset in zip(Y, RESET, strict=True):
        state = each.step(row, state, reset=reset)
    assert_near(state.log_likelihood, found.log_likelihood, 1e-7)
    padded = Y.clone()
    padded[4:, 1], padded[1:, 2] = torch.inf, 1e30
    found = each(padded.requires_grad_(), lengths=LENGTHS)
    (slopes,) = torch.autograd.grad(found.log_likelihood.sum() + found.mean.sum(), padded)
    for b, length in enumerate(LENGTHS):
        exact = SYSTEM.filter(Y[:length, b])
        assert_near(found.log_likelihood[b], exact.log_likelihood, 1e-7)
        assert_near(found.state.covariance[b], exact.covariance[-1], 1e-7)
        assert_near(found.mean[-1, b], exact.mean[-1], 1e-7)
        assert slopes[:length, b].all() and not slopes[length:, b].any()
        later = each.step(Y[0, 0], found.state[b])
        assert_near(later.mean, SYSTEM.filter(torch.cat([Y[:length, b], Y[:1, 0]])).mean[-1], 1e-7)


def test_innovations_at_a_reset_are_those_of_a_first_row():
    each = EXACT["Gaussian"]()
    assert_near(each(Y, reset=RESET).innovation_cov[6:, 2], each(Y[6:, 2]).innovation_cov, 1e-9)


@pytest.mark.parametrize("name", DRAWN)
def test_particles_are_unbiased_through_resets_and_ends(name):
    y, reset = Y[:6, 1:2].expand(-1, 300, -1), RESET[:6, 1:2].expand(-1, 300)
    found = DRAWN[name](30)(y, None, seeded(0), reset=reset, lengths=[5] * 300)
    exact = sum(SYSTEM.filter(Y[a:b, 1]).log_likelihood for a, b in [(0, 3), (3, 4), (4, 5)])
    assert_mean((found.log_likelihood - exact).exp(), 1)
    assert_mean(found.state.mean, SYSTEM.filter(Y[4:5, 1]).mean[0], slack=0.03)


@pytest.mark.parametrize(("name", "backend"), [("bootstrap", "native"), ("bootstrap", "cuda")])
def test_marks_stay_inside_the_compiled_loop(name, backend):
    found, marks = [], {"reset": RESET, "lengths": [9, 7, 2]}
    for each in DRAWN[name](16).compile("eager"), DRAWN[name](16).compile(backend):
        result = each(y := Y.clone().requires_grad_(), None, seeded(0), **marks)
        slopes = torch.autograd.grad(result.log_likelihood.sum(), y)
        found.append([result.mean, result.state.particles, result.state.variances, slopes])
    assert each.extra_repr().endswith("compiled as a schedule")
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", DRAWN)
def test_a_reset_leaves_the_other_sequences_as_they_were_online_too(name):
    each, state, generator = DRAWN[name](16).compile("eager"), None, seeded(0)
    whole = each(Y, None, seeded(0), reset=RESET)
    assert_near(whole.mean[:, 0], each(Y, None, seeded(0)).mean[:, 0], 1e-9)
    for row, reset in zip(Y, RESET, strict=True):
        state = each.step(row, state, None, generator, reset=reset)
    assert_near(state.mean, whole.state.mean, 1e-9)


@pytest.mark.parametrize("build", [GaussianFilter, lambda m: ParticleFilter(m, num_particles=50)])
def test_a_fresh_start_far_from_the_last_state_raises_no_alarm_and_reads_no_input(build):
    model = walk(transition=lambda x, u: x + u.log(), observation_cov=0.01)
    y = (torch.arange(40.0) % 4 * 50).view(40, 1)
    reset = y[:, 0] == 0
    found = build(model)(y, torch.where(reset, NAN, tensor(50.0).exp()), reset=reset)
    assert (found.mean - y).abs().max() < 0.2 and not found.lost.any()


def test_a_reset_takes_the_calls_own_start_and_a_sequence_may_have_no_rows():
    gf = GaussianFilter(walk(observation=lambda x: x))
    state = gf(tensor([[[1], [2]]])).state
    start = D.Normal(tensor([[10], [20]]), 1.0)
    found = gf.step(tensor([[NAN], [NAN]]), state, initial=start, reset=[False, True])
    assert_near(found.mean, [0.5, 20], 1e-12)
    seen = []
    later = gf(torch.ones(2, 2, 1), None, None, seen.append, state=state, lengths=[0, 1])
    for each in later.state, seen[-1]:
        assert_near(each.covariance, [0.5, 0.6], 1e-12)


def test_modes_and_a_diffuse_start_begin_again():
    modes = [walk(), walk(transition_cov=9.0)]
    switching = torchflow.SwitchingModel(modes, [[0.9, 0.1], [0.3, 0.7]])
    y, reset = tensor([[0], [5], [1], [2]]), [False, False, True, False]
    for model in switching, walk(initial_cov=torch.inf, observation=lambda x: x):
        gf = GaussianFilter(model)
        assert_near(gf(y, reset=reset).log_likelihoods[2:], gf(y[2:]).log_likelihoods, 1e-12)


@pytest.mark.parametrize("proposal", [None, torchflow.LearnedProposal(halfway)])
def test_paths_through_a_reset_are_each_episodes_own(proposal):
    pf = ParticleFilter(walk(observation=lambda x: x), proposal, 20_000, ess_threshold=0.01)
    marks = {"reset": [False, True, False], "lengths": 2}
    found = pf(tensor([[2], [-2], [9]]), None, seeded(0), keep_history=True, **marks)
    assert_near(found.log_weights[-1].exp() @ found.paths()[..., 0].mT, [1, -1, -1], 0.1)


@pytest.mark.parametrize(
    ("marks", "words"),
    [
        ({"reset": RESET.mT}, r"shape \(3, 9\), but needs \(9, 3\)"),
        ({"reset": RESET / 2}, "0.5, but may hold only True and False"),
        ({"lengths": [9, 9]}, r"needs \(3,\)"),
        ({"lengths": [9, 10, 1]}, "10, but may hold only whole numbers from 0 to 9"),
        ({"lengths": RESET[0]}, "truth values"),
    ],
)
def test_bad_marks_are_refused(marks, words):
    with pytest.raises(ValueError, match=words):
        EXACT["plain"]()(Y, **marks)


@pytest.mark.parametrize("build", [*EXACT.values(), lambda: learned(8)])
def test_states_and_results_are_pytrees(build):
    each = build()
    result = each(Y, keep_history=True)
    state, earlier = result.state, each(Y[:4]).state
    assert all(isinstance(leaf, torch.Tensor) for leaf in trees.tree_leaves(result))
    assert torch.equal(trees.tree_map(torch.clone, result).state.mean, state.mean)
    joined = trees.tree_map(lambda a, b: torch.cat([a, b]), state[:1], earlier[[2, 1]])
    assert torch.equal(joined.mean, torch.cat([state.mean[:1], earlier.mean[[2, 1]]]))
    again = trees.tree_map(torch.clone, state).to(torch.float32).to("cpu", torch.float64)
    assert_near(*(each.step(Y[0], s, None, seeded(0)).mean for s in (again, state)), 1e-5)
    assert state[tensor([1, 0, 1]).bool()].mean.shape == (2, 2)
    with pytest.raises(IndexError, match="batch axis"):
        state[0][0]
