"""A user's own distribution is written for one state, and torch's may hold tensors of any rank."""

import warnings

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook
from torchflow import BootstrapProposal

from ..support import NAN, assert_mean, assert_near, copies, tensor, walk


class Thinned(D.Distribution):
    arg_constraints = {}

    def __init__(self, x):
        super().__init__(event_shape=x.shape)
        self.x = x

    def sample(self, sample_shape=()):
        return D.Binomial(self.x, 1 - self.x.sum() / 1000).sample()


class Bare(D.Distribution):
    def __init__(self, x):
        self.known = {"counts": x, "chance": 1 - x.sum() / 1000}

    def sample(self):
        a, b, c = D.Binomial(self.known["counts"], self.known["chance"]).sample()
        return torch.stack([a, b, c + D.Normal(0.0, 1.0).sample()])


class Branching(Thinned):
    def sample(self, sample_shape=()):
        return super().sample() if self.x.sum() > 0 else self.x


def population(law, **changes):
    parts = {"initial_mean": tensor([50, 30, 20]), "initial_cov": 0.0, "transition_cov": None}
    return walk(transition=law, observation=lambda x: x[0], **parts | changes)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("law", [Thinned, Bare, Branching])
def test_a_sampler_for_one_state_gives_the_right_mean_from_the_generator(law, compiled):
    pf, before = textbook(population(law), num_particles=500), torch.get_rng_state()
    with warnings.catch_warnings(record=True, action="always") as caught:
        runs = [(pf.compile() if compiled else pf)([NAN] * 2, generator=seeded(0)) for _ in "ab"]
    assert_mean(runs[0].state.particles, [45, 27, 18])
    assert torch.equal(runs[0].mean, runs[1].mean) and torch.equal(before, torch.get_rng_state())
    assert all("one particle at a time" in str(warning.message) for warning in caught)
    assert bool(caught) == (law is Branching)


def test_such_a_sampler_starts_simulates_and_forecasts():
    start = {"initial": Thinned(tensor([50, 30, 20])), "initial_mean": None, "initial_cov": None}
    model = population(Thinned, **start)
    assert_mean(model.simulate(1, 500, generator=seeded(0))[0][0], [45, 27, 18])
    state = textbook(model, num_particles=500).step(NAN, generator=seeded(0))
    ahead = textbook(model).forecast(state, 1, generator=seeded(1))
    assert_mean(ahead.states[0], tensor([45, 27, 18]) * (1 - 0.0901))


def test_a_draw_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="Bare.sample returns 3 number.*state has 4"):
        model = population(lambda x: Bare(x[:3]), initial_mean=tensor([5, 3, 2, 1]))
        textbook(model)([NAN, NAN])


def test_without_a_density_backward_says_what_it_leaves_out():
    noise = tensor(1.0).requires_grad_()
    result = textbook(population(Thinned, observation_cov=noise))([50, 45])
    with pytest.warns(torchflow.AccuracyWarning, match="neither rsample nor log_prob"):
        result.log_likelihood.backward()


def copula(x):
    to_margins = [
        D.CumulativeDistributionTransform(D.Normal(tensor(0.0), tensor(1.0))),
        D.CumulativeDistributionTransform(D.Exponential(tensor(0.5))).inv,
    ]
    joint = D.MultivariateNormal(x.tanh().expand(3), 0.5 + torch.eye(3).double() / 2)
    return D.TransformedDistribution(joint, to_margins)


def low_rank(x):
    parts = torch.stack([x.expand(3), -x.expand(3)]), tensor([[1], [0.5], [0]]), tensor([1, 1, 2])
    return D.MixtureSameFamily(
        D.Categorical(tensor([0.3, 0.7])), D.LowRankMultivariateNormal(*parts)
    )


def relaxed(x):
    return D.RelaxedOneHotCategorical(tensor(0.7), logits=torch.cat([x, -x, 0 * x]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("law", [copula, low_rank, relaxed])
def test_laws_with_tensors_of_lower_rank(law):
    torch.manual_seed(0)
    known = {"initial_mean": tensor([0.4]), "initial_cov": 0.0, "observation_cov": None}
    member, model = law(tensor([0.4])), walk(observation=law, **known)
    y, truth = model.simulate(1, 2000, generator=seeded(0))[1], member.sample((50_000,)).mean(0)
    assert_mean(y[0], truth, slack=0.03)
    found = textbook(model, BootstrapProposal())(y[:, :5])
    assert_near(found.log_likelihood, member.log_prob(y[0, :5]), 1e-9)
    start = {"initial_mean": tensor([0.4] * 3), "initial_cov": 0.0, "transition_cov": None}
    moving = walk(transition=lambda x: law(x[:1]), observation=lambda x: x[0], **start)
    pf = textbook(moving, BootstrapProposal(), 700)
    assert_mean(pf(copies(tensor([[NAN]] * 2), 3)).state.particles.flatten(0, 1), truth, slack=0.03)
    assert pf.smooth([0.4, 0.5, 0.3], 5).isfinite().all()


class Week(D.Distribution):
    def __init__(self, x):
        self.x = x

    def sample(self):
        kept = self.x
        for _ in range(3):
            kept = D.Binomial(kept, 0.7).sample() + D.Poisson(kept.sum() / 20).sample()
        return kept + D.Bernoulli(0.25 + 0 * kept).sample()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sampler_of_counts_compiles_whole_and_draws_what_eager_does(backend, dtype):
    model, y = population(Week, observation_cov=100.0).to(dtype), tensor([NAN] * 2 + [30] * 8)
    eager, compiled = textbook(model, None, 500), textbook(model, None, 500)
    runs = [
        pf(y, generator=seeded(0), keep_history=True) for pf in (eager, compiled.compile(backend))
    ]
    assert torch.equal(runs[0].particles[:3], runs[1].particles[:3])
    assert_near(runs[1].log_likelihood, runs[0].log_likelihood, 1e-9 if dtype.itemsize > 4 else 0.3)
    growth = 0.7 * torch.eye(3).double() + 0.05
    assert_mean(runs[1].particles[1], growth.matrix_power(3) @ tensor([50, 30, 20]) + 0.25)
    assert compiled.extra_repr().endswith("as a schedule")
