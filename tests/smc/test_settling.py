"""What the filter chooses for the options that were left out, and that it keeps to it."""

import copy
import io
import pickle

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded
from torchflow import ParticleFilter
from torchflow.fitting.likelihood import Likelihood
from torchflow.fitting.search import coordinates_for
from torchflow.numerics.randomness import Random
from torchflow.smc.settling import TEXTBOOK

from ..support import assert_near, halfway, tensor, walk
from .first_calls import MODELS, with_data

each_kind = pytest.mark.parametrize("name", MODELS)


def options_of(pf):
    return {name: getattr(pf, name) for name in TEXTBOOK}


@each_kind
def test_the_choices_and_the_printed_call_that_repeats_them(name):
    pf, y = with_data(name, 4)
    assert "first call settles" in repr(pf)
    result, call = pf(y, generator=seeded(0)), pf.extra_repr().splitlines()[0]
    assert (pf.marginalise, pf.regularise) == MODELS[name][1:] and pf.num_particles == 30
    assert ("approximate" in repr(pf)) == bool(pf.regularise)
    pasted = eval(call, vars(torchflow) | {"model": pf.model})
    assert_near(pasted(y, generator=seeded(0)).mean, result.mean, 1e-12)
    assert options_of(pasted) == options_of(pf) and not pasted._left_out


@each_kind
def test_step_chooses_alike_and_choosing_uses_no_random_numbers(name):
    (whole, y), (online, _), state = with_data(name, 4), with_data(name), None
    before, generator = torch.get_rng_state(), seeded(0)
    first, again = (whole(y, generator=seeded(0)) for _ in range(2))
    for row in y:
        state = online.step(row, state, generator=generator)
    assert torch.equal(first.mean, again.mean) and torch.equal(before, torch.get_rng_state())
    assert_near(state.particles, first.state.particles, 1e-12)


def test_the_choices_do_not_depend_on_the_data():
    model = walk(transition_cov=lambda x, u: 0.1 * u, observation=torch.tanh)
    filters = [ParticleFilter(model) for _ in range(2)]
    for pf, scale in zip(filters, (1e-9, 10.0), strict=True):
        pf([0.1, 0.2], [scale, scale])
    assert options_of(filters[0]) == options_of(filters[1])


@pytest.mark.parametrize(
    "proposal", [torchflow.BootstrapProposal(), torchflow.LearnedProposal(halfway)], ids=type
)
def test_other_proposals_get_the_textbook_filter(proposal):
    pf = ParticleFilter(walk(), proposal)
    assert pf([0.0, 1]).state.gaussians is None and options_of(pf) == TEXTBOOK


def test_a_named_option_is_obeyed_until_it_is_left_out_again():
    pf = ParticleFilter(walk(transition_cov=0.0), torchflow.FlowProposal(), marginalise=())
    pf.ess_threshold = 0.9
    pf([0.0])
    assert (pf.marginalise, pf.regularise, pf.ess_threshold) == ((), False, 0.9)
    pf.marginalise = None
    assert_near(pf([1.0, 1.0]).mean[-1], 2 / 3, 1e-12)


def test_a_given_start_or_state_sets_the_number_of_particles():
    pf = ParticleFilter(walk(observation=torch.tanh))
    state = pf.step(0.0, initial=torch.randn(17, 1))
    assert pf.step(0.0, state).particles.shape == (17, 1)
    assert pf.step(0.0).particles.shape == (1000, 1)


def test_a_network_gets_few_particles_and_the_shared_flow():
    h = nn.Sequential(nn.Linear(1, 600), nn.Tanh(), nn.Linear(600, 1))
    pf = ParticleFilter(walk(initial_mean=torch.zeros(1), observation=h))
    pf([0.1, 0.2]).log_likelihood.backward()
    assert options_of(pf) == {**TEXTBOOK, "num_particles": 16}
    assert isinstance(pf.proposal, torchflow.SharedFlowProposal) and h[0].weight.grad.any()


def test_choices_outlast_training_and_are_saved():
    def build():
        noise = torchflow.LearnableCovariance(1e-6)
        return ParticleFilter(
            walk(transition=nn.Identity(), transition_cov=noise, observation=nn.Tanh())
        )

    pf, fresh, loaded, file = build(), build(), build(), io.BytesIO()
    pf([0.1])
    with torch.no_grad():
        for parameter in [*pf.parameters(), *fresh.parameters()]:
            parameter.zero_()
    torch.save(pf.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for each in pf, loaded, copy.deepcopy(pf), pickle.loads(pickle.dumps(pf)), fresh:
        each([0.1, 0.2])
        assert each.regularise == (each is not fresh and "linearised")


def test_it_chooses_again_when_the_model_stops_being_linear():
    bend = tensor(0.0)
    pf = ParticleFilter(walk(observation=lambda x: x + bend * x.sin()))
    assert pf([0.5]).state.gaussians
    bend += 0.5
    assert pf([0.5]).state.gaussians is None and pf.num_particles == 1000


@pytest.mark.parametrize("name", ["linearised", "shrunk"])
def test_pmmh_twisting_and_fit_choose_an_exact_filter(name, monkeypatch):
    pf, y = with_data(name, 3)
    pf(y)
    priors = {"initial_mean": D.Normal(tensor([0, 0]), 1.0)}
    options = {"draws": 1, "warmup": 0, "chains": 1, "progress": False}
    with pytest.raises(ValueError, match="regularise biases"):
        torchflow.pmmh(ParticleFilter(pf.model, regularise=pf.regularise), y, priors, **options)
    seen, bind = set(), ParticleFilter._bind

    def noting(self, *arguments, **more):
        found = bind(self, *arguments, **more)
        seen.add(self.regularise)
        return found

    monkeypatch.setattr(ParticleFilter, "_bind", noting)
    with pytest.warns(torchflow.AccuracyWarning, match="mixed"):
        torchflow.pmmh(pf, y, priors, **options)
    torchflow.twisted_log_likelihood(pf, y)
    assert seen == {False} and pf.regularise == name
    assert not Likelihood(
        pf, y, None, coordinates_for(pf.model, None), Random.like(y, None)
    ).filter.regularise


def test_what_cannot_be_regularised_is_refused():
    with pytest.raises(ValueError, match="linearised.*shrunk"):
        ParticleFilter(walk(), regularise="yes")
    with pytest.raises(ValueError, match="Leave out marginalise"):
        ParticleFilter(walk(), marginalise="auto", regularise="linearised")([0.0])
    with pytest.raises(ValueError, match="needs Gaussian dynamics"):
        ParticleFilter(walk(transition_dof=3.0), regularise="linearised")([0.0])
