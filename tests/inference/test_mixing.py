import pytest
import torch
from torch.distributions import Normal

import torchflow
from experiments.common import seeded
from torchflow.inference.mixing import mixing_of

from ..fitting.test_exact import MEAN, Y, fit, independent
from ..support import tensor, walk


@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.9, 0.0), (0.5, 1.0)])
def test_rhat_and_effective_draws_agree_with_arviz(memory, apart):
    arviz, draws = pytest.importorskip("arviz"), torch.randn(4, 600, generator=seeded(0)).double()
    for t in range(1, 600):
        draws[:, t] += memory * draws[:, t - 1]
    draws[0] += apart
    rhat, count = mixing_of(draws[..., None])
    assert rhat == pytest.approx(arviz.rhat(draws.numpy(), method="z_scale"), 1e-3)
    assert count == pytest.approx(arviz.ess(draws.numpy()), 0.1)


@pytest.mark.filterwarnings("error::torchflow.AccuracyWarning")
def test_chains_of_a_gaussian_filter_mix_from_a_fit_and_warn_without():
    model, priors = independent(start=500.0, observation_cov=4.0), {"p": Normal(tensor(0.0), 1e4)}
    gf, options = torchflow.GaussianFilter(model).compile(), {"warmup": 0, "progress": False}
    with pytest.warns(torchflow.AccuracyWarning, match=r"not mixed in p \(R-hat"):
        torchflow.pmmh(gf, Y, priors, draws=20, generator=seeded(0), **options)
    fitted = fit(independent(observation_cov=4.0))
    chains = torchflow.pmmh(gf, Y, priors, draws=300, start=fitted, generator=seeded(0), **options)
    assert chains.posterior["p"].mean() == pytest.approx(MEAN, abs=0.07) and model.p == 500
    assert chains.posterior["p"].std() == pytest.approx(0.1**0.5, 0.15)


def test_a_gaussian_filter_is_refused_where_it_is_not_exact():
    gf = torchflow.GaussianFilter(walk(observation=torch.sin))
    with pytest.raises(ValueError, match="exact only on a linear"):
        torchflow.pmmh(gf, Y, {"transition_cov": torch.distributions.LogNormal(0.0, 1.0)})
