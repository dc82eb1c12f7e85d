"""Observations with any law, against a grid."""

import math
import warnings

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.grid import grid_filter

from ..support import NAN, assert_mean, assert_near, copies, tensor, walk

GRID = torch.linspace(-8, 8, 1601, dtype=torch.float64)


def sensing(h, **changes):
    return walk(observation=h, observation_cov=None, **changes)


def exact(h, y):
    return grid_filter(GRID, D.Normal(tensor(0.0), 1), lambda x: D.Normal(x, 1), h, tensor(y))


def run(model, y, proposal=None, count=20_000, **more):
    return textbook(model, proposal, count)(y, generator=seeded(0), **more)


SHARP = {
    "Poisson": (lambda x: D.Poisson((x + 5).exp()), 400),
    "Poisson, far above its prior": (lambda x: D.Poisson(x.exp()), 300),
    "binomial": (lambda x: D.Binomial(5000, logits=x), 4000),
    "negative binomial": (lambda x: D.NegativeBinomial(500, logits=x), 1500),
    "volatility": (lambda x: D.Normal(0, (x / 2).exp()), 12),
    "volatility in the mean": (lambda x: D.Normal(0.3 * x, (x / 2).exp()), 8),
    "geometric": (lambda x: D.Geometric(logits=x), 30),
    "gamma": (lambda x: D.Gamma(400, x.exp()), 100),
    "beta": (lambda x: D.Beta(300 * x.sigmoid(), 300 * (-x).sigmoid()), 0.8),
    "log-normal": (lambda x: D.LogNormal(x, 0.02), 4),
    "von Mises": (lambda x: D.VonMises(x / 4, 900), 0.3),
}


@pytest.mark.parametrize("name", SHARP)
def test_the_default_is_efficient_on_a_sharp_update(name):
    h, y = SHARP[name]
    found, truth = run(sensing(h), [y]), exact(h, [y])
    assert found.ess > 0.8 * 20_000
    assert_near(found.log_likelihood, truth.log_likelihood, 0.01)
    assert_near(found.mean, truth.mean, 0.03 * truth.variance.sqrt().item())
    assert sensing(h).simulate(3, 2, generator=seeded(0))[1].shape == (3, 2, 1)


def test_the_default_is_efficient_on_80_neurons():
    tuning = torch.randn(80, 6, dtype=torch.float64, generator=seeded(0)) / 2
    model = sensing(lambda x: D.Poisson((tuning @ x + 1).exp()), initial_mean=tensor([0.0] * 6))
    y = model.simulate(1, generator=seeded(1))[1]
    found = run(model, y, count=5000)
    wide = D.MultivariateNormal(found.mean[0], 1.5 * found.covariance[0])
    x = wide.loc + torch.randn(10**5, 6, generator=seeded(2)).double() @ wide.scale_tril.T
    joint = D.Poisson((x @ tuning.T + 1).exp()).log_prob(y).sum(1) + D.Normal(0, 1).log_prob(x).sum(
        1
    )
    assert found.ess > 0.8 * 5000
    assert_near(found.log_likelihood, (joint - wide.log_prob(x)).logsumexp(0) - math.log(1e5), 0.01)


def clutter(x):
    parts = D.Normal(torch.stack([x, 0 * x], -1), tensor([0.3, 5.0]))
    return D.MixtureSameFamily(D.Categorical(tensor([0.8, 0.2])), parts)


AWKWARD = {
    "counts": (lambda x: D.Poisson(x.exp()), [3, NAN, 0]),
    "clutter": (clutter, [0.5, 7, 1]),
    "Laplace noise": (lambda x: D.Laplace(x, 0.5), [1, -1, 0]),
    "a support that moves": (lambda x: D.Uniform(x - 2, x + 2, validate_args=False), [1, 2, 0]),
    "classes": (lambda x: D.Categorical(logits=torch.stack([x, -x, 0 * x], -1)), [0, 2, 1]),
    "a spread that grows": (lambda x: D.Normal(x.sin(), (x / 4).exp()), [1, 3, 0]),
}


@pytest.mark.parametrize("kind", ["BootstrapProposal", "LaplaceProposal", "UnbiasedFlowProposal"])
@pytest.mark.parametrize("name", AWKWARD)
def test_each_proposal_is_properly_weighted(name, kind):
    h, y = AWKWARD[name]
    proposal = getattr(torchflow, kind)(*[3] * (kind != "BootstrapProposal"))
    found, truth = run(sensing(h), copies(tensor(y)[:, None], 100), proposal, 100), exact(h, y)
    assert_mean((found.log_likelihood - truth.log_likelihood).exp(), 1, slack=0.01)
    assert_mean(found.mean[..., 0], truth.mean, slack=0.02, dim=1)
    assert sensing(h).simulate(3, 2, generator=seeded(0))[1].shape == (3, 2, 1)


@pytest.mark.parametrize(
    "sensor",
    [
        {"observation_cov": lambda x, u: (0.1 * x) ** 2},
        {"observation": lambda x: D.Normal(x, 0.1 * x), "observation_cov": None},
    ],
)
def test_noise_that_depends_on_the_state(sensor):
    model = walk(initial_mean=tensor([10.0]), transition=lambda x, u: x + u, **sensor)
    found = run(model, [12.0], inputs=[0.5])
    assert_near(found.mean, 10.975, 0.02)
    assert_near(found.covariance, 0.457, 0.02)
    with pytest.warns(torchflow.AccuracyWarning, match="depends on the state.*LaplaceProposal"):
        run(model, [12.0], torchflow.FlowProposal(weights="paper"), 10, inputs=[0.5])


def test_a_covariance_of_one_argument_is_refused_if_its_name_misleads():
    model = walk(initial_mean=tensor([10.0]), observation_cov=lambda x: (0.1 * x) ** 2)
    with pytest.raises(ValueError, match=r"get the inputs.*\(x, u\)"):
        run(model, [12.0], count=5, inputs=[0.5])
    with pytest.raises(ValueError, match=r"get the state.*\(x, u\)"):
        run(walk(transition_cov=lambda u: 1 + u**2), [1.0], count=5)


def test_a_gaussian_distribution_is_the_same_model_as_a_covariance(proposal):
    R, y = tensor([[0.5, 0.2], [0.2, 0.3]]), tensor([[1.0, 0.5], [NAN, 0.2], [0.3, -1]])

    def mean(x):
        return torch.cat([x, x.sin()])

    plain = run(walk(observation=mean, observation_cov=R), y, proposal, 30)
    found = run(sensing(lambda x: D.MultivariateNormal(mean(x), R)), y, proposal, 30)
    torch.testing.assert_close(found.mean, plain.mean)
    torch.testing.assert_close(found.log_likelihood, plain.log_likelihood)


@pytest.mark.parametrize(
    "sensor",
    [
        {"observation": lambda x: D.Poisson(x.exp().expand(2, 2))},
        {"observation": lambda x: D.Independent(D.Poisson(x.exp().expand(2, 2)), 2)},
        {"observation": None, "observation_log_prob": lambda y, x: D.Poisson(x.exp()).log_prob(y)},
    ],
)
def test_independent_entries_are_missing_one_by_one(sensor):
    y = torch.full((2, 1, 2, 2), NAN)
    y[0, 0, 1, 0], y[1, 0, 0, 1] = 4, 0
    found = run(walk(observation_cov=None, **sensor), y)
    truth = exact(lambda x: D.Poisson(x.exp()), [4, 0])
    assert_near(found.log_likelihood, truth.log_likelihood, 0.02)
    assert_near(found.mean, truth.mean, 0.02)


@pytest.mark.parametrize("batch", [None, 3])
def test_images(batch):
    pattern = torch.randn(12, 14, dtype=torch.float64, generator=seeded(0))
    image = walk(observation=lambda x: (pattern * x).tanh(), observation_cov=pattern**2 + 1)
    flat = walk(
        observation=lambda x: (pattern * x).tanh().flatten(),
        observation_cov=pattern.flatten() ** 2 + 1,
    )
    y = image.simulate(2, batch, generator=seeded(0))[1]
    assert y.shape == ((2, 12, 14) if batch is None else (2, 3, 12, 14))
    y[1, ..., 3:5, :] = NAN
    found, expected = run(image, y, count=10), run(flat, y.flatten(-2), count=10)
    torch.testing.assert_close(found.mean, expected.mean)
    step = textbook(image, num_particles=10).step(y[0], generator=seeded(0))
    torch.testing.assert_close(step.mean, expected.mean[0])


def test_an_encoder_sees_each_frame_once_for_all_its_particles():
    seen = []

    def score(y, x):
        code = y.mean()
        seen.append(code)
        return -(x - code).square().sum() / 2

    frames = tensor([1.0, -2.0]).view(1, 2, 1, 1).expand(1, 2, 12, 12)
    found = run(sensing(None, observation_log_prob=score), frames, count=4000)
    assert_near(found.mean, [0.5, -1], 0.04)
    assert torch._C._functorch.get_unwrapped(seen[-1]).numel() == 2


def counts(x):
    return D.Poisson(x.exp())


def shares(x):
    return D.Dirichlet(torch.cat([x.exp(), x.exp() + 1]))


@pytest.mark.parametrize(
    ("parts", "y", "message"),
    [
        ({"observation": counts}, [1, -1], "step 1.*support of Poisson.*NaN"),
        ({"observation": counts}, [1, 2, 2.5], "step 2.*support of Poisson"),
        ({"observation": lambda x: D.Gamma(2, x.exp())}, [-3], "step 0.*support of Gamma"),
        ({"observation": shares}, [[0.5, 0.5], [NAN, 0.2]], "step 1.*joint.*whole row"),
        ({"observation_log_prob": lambda y, x: -(y - x).square().sum()}, [[NAN, 1]], "whole row"),
        ({"observation_log_prob": lambda y, x: counts(x).log_prob(y)}, [1, -1], "step 1.*support"),
        ({"observation_log_prob": lambda y, x: counts(x)}, [1], "Pass it as observation="),
        ({"observation": counts, "observation_cov": 1.0}, [1], "Remove observation_cov"),
        ({"observation": counts, "observation_dof": 3.0}, [1], "Remove observation_dof"),
        ({"observation": lambda x: x}, [1], "Pass observation_cov, or return a Distribution"),
        ({"observation": counts, "observation_log_prob": counts}, [1], "takes the place of"),
    ],
)
def test_errors_name_the_cause_and_the_remedy(parts, y, message):
    with (
        pytest.raises(ValueError, match=f"(?i){message}"),
        warnings.catch_warnings(action="ignore"),
    ):
        run(walk(**{"observation": None, "observation_cov": None} | parts), y, count=10)


@pytest.mark.parametrize(
    "kind",
    [
        torchflow.FlowProposal(weights="paper"),
        torchflow.ExtendedProposal(),
        torchflow.UnscentedProposal(),
    ],
    ids=repr,
)
def test_a_proposal_that_cannot_serve_lists_those_that_can(kind):
    with pytest.raises(ValueError, match="UnbiasedFlowProposal or BootstrapProposal or Laplace"):
        run(sensing(counts), [1], kind)


def test_a_score_cannot_be_simulated():
    with pytest.raises(ValueError, match="returns a Distribution"):
        sensing(None, observation_log_prob=lambda y, x: -x * x).simulate(2)
