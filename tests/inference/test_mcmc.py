import arviz
import pytest
import torch
from torch.distributions import LogNormal

import torchflow
from experiments.common import seeded
from experiments.kalman import Linear

from ..support import NAN, tensor, walk

PRIORS = {"transition_cov": LogNormal(tensor(0.0), tensor(1.0))}


def test_posterior_matches_the_exact_one():
    y = tensor([[0.2], [2.1], [NAN], [-1.0], [1.5]])
    logs = torch.linspace(-3, 5, 200, dtype=torch.float64)
    heights = torch.stack([Linear.scalar(Q=v.exp(), R=0.04).filter(y).log_likelihood for v in logs])
    exact = (heights - logs**2 / 2).softmax(0)
    model = Linear.scalar(R=0.04).model(transition_cov=1.0)
    pf = torchflow.ParticleFilter(model, num_particles=10).compile()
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


def test_a_biased_likelihood_is_refused_or_flagged():
    pf = torchflow.ParticleFilter(walk(), torchflow.FlowProposal(1), 4)
    with pytest.raises(ValueError, match="biased.*UnbiasedFlowProposal"):
        torchflow.pmmh(pf, [0.0], PRIORS)
    with pytest.warns(torchflow.AccuracyWarning, match="biased"):
        torchflow.pmmh(
            pf, [0.0], PRIORS, draws=1, warmup=0, chains=1, allow_bias=True, progress=False
        )


def test_unknown_names_are_listed():
    with pytest.raises(ValueError, match="observation_cov"):
        torchflow.pmmh(
            torchflow.ParticleFilter(walk(), torchflow.BootstrapProposal()),
            [0.0],
            {"R": LogNormal(0, 1)},
        )
