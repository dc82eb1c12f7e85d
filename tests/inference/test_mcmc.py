from functools import partial

import arviz
import pytest
import torch
from torch.distributions import LogNormal, Normal, Poisson

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.grid import grid_filter
from experiments.exact.kalman import Linear

from ..support import NAN, tensor, walk

PRIORS = {"transition_cov": LogNormal(tensor(0.0), tensor(1.0))}


def test_posterior_matches_the_exact_one():
    y = tensor([[0.2], [2.1], [NAN], [-1.0], [1.5]])
    logs = torch.linspace(-3, 5, 200, dtype=torch.float64)
    heights = torch.stack([Linear.scalar(Q=v.exp(), R=0.04).filter(y).log_likelihood for v in logs])
    exact = (heights - logs**2 / 2).softmax(0)
    model = Linear.scalar(R=0.04).model(transition_cov=1.0)
    pf = textbook(model, num_particles=10).compile()
    chains = torchflow.pmmh(
        pf, y, PRIORS, draws=600, warmup=150, chains=2, generator=seeded(0), progress=False
    )
    draws, size = (
        chains.posterior["transition_cov"].log(),
        float(arviz.ess(chains.to_arviz())["transition_cov"]),
    )
    mean = exact @ logs
    spread = (exact @ (logs - mean) ** 2).sqrt()
    assert draws.shape == (2, 600) and size > 60 and model.transition_cov == 1
    assert abs(draws.mean() - mean) < 4 * spread / size**0.5
    assert abs(draws.std() / spread - 1) < 4 / (2 * size) ** 0.5
    assert 0.1 < chains.sample_stats["accepted"].double().mean() < 0.5


def test_counts_with_a_start_and_a_dict_of_inputs():
    def h(x, u):
        return Poisson((x + u["level"]).exp())

    y, start, u = tensor([2.0, 60]), Normal(tensor([0.0]), 0.5), {"level": 1.0}
    logs, grid = torch.linspace(-2, 5, 30).double(), torch.linspace(-4, 5, 200).double()
    laws = [partial(Normal, scale=(v / 2).exp()) for v in logs]
    heights = [grid_filter(grid, start, f, partial(h, u=u), y).log_likelihood for f in laws]
    mean = (torch.stack(heights) - logs**2 / 2).softmax(0) @ logs
    pf = textbook(walk(observation=h, observation_cov=None), None, 10).compile()
    options = {"inputs": u, "initial": start, "generator": seeded(0), "progress": False}
    chains = torchflow.pmmh(pf, y, PRIORS, draws=300, warmup=50, chains=1, **options)
    assert mean > 0.8 and abs(chains.posterior["transition_cov"].log().mean() - mean) < 0.35


@pytest.mark.parametrize("marginalise", [(), "auto"])
def test_paths_go_with_their_draws(marginalise):
    """The second state is the first plus noise of the variance that is drawn."""
    model = Linear.scalar().model(transition_cov=1.0)
    pf = textbook(model, torchflow.BootstrapProposal(), 3, marginalise=marginalise)
    options = {"generator": seeded(0), "progress": False, "paths": True}
    chains = torchflow.pmmh(pf, [NAN, NAN], PRIORS, draws=150, warmup=0, chains=1, **options)
    assert chains.paths.shape == (1, 150, 2, 1)
    scores = chains.paths.diff(dim=2).flatten() / chains.posterior["transition_cov"][0].sqrt()
    assert abs(scores.square().mean() - 1) < 0.5
    moved = chains.paths[0, :, 0, 0].diff() != 0
    assert torch.equal(moved, chains.sample_stats["accepted"][0, 1:])


def test_a_biased_likelihood_is_refused_or_flagged():
    pf = textbook(walk(), torchflow.FlowProposal(1, weights="paper"), 4)
    with pytest.raises(ValueError, match="biased.*Use FlowProposal"):
        torchflow.pmmh(pf, [0.0], PRIORS)
    with pytest.warns(torchflow.AccuracyWarning, match="biased"):
        torchflow.pmmh(
            pf, [0.0], PRIORS, draws=1, warmup=0, chains=1, allow_bias=True, progress=False
        )


def test_unknown_names_are_listed():
    with pytest.raises(ValueError, match="observation_cov"):
        torchflow.pmmh(
            textbook(walk(), torchflow.BootstrapProposal()),
            [0.0],
            {"R": LogNormal(0, 1)},
        )


def test_priors_go_to_the_models_device():
    D = torch.distributions
    for prior in D.Uniform(0.0, 2), D.Gamma(2.0, 1), D.Beta(2.0, 2):
        moved = torchflow.inference.mcmc._moved(prior, torch.device("meta"))
        assert type(moved) is type(prior) and moved.mean.is_meta and prior.mean.is_cpu
