"""Awkward models, for every proposal, eager and compiled."""

import math

import pytest
import scipy.special
import torch
from torch import nn

import torchflow
from experiments.common import seeded, textbook

from ..support import assert_mean, assert_near, disguise, tensor, walk


def test_failed_particles_get_no_weight_and_are_counted(build, proposal):
    gain = tensor(1.0).requires_grad_()
    model = walk(initial_mean=tensor([1.0]), observation=lambda x: gain * x.log())
    with pytest.warns(torchflow.AccuracyWarning, match="weight zero"):
        result = build(model, 2000, keep_history=True)([-1.0], generator=seeded(0))
    assert result.failed == result.log_weights.isinf().sum() > 0
    assert (result.particles[result.log_weights.isfinite()] > 0).all()
    assert torch.autograd.grad(result.log_likelihood + result.mean.sum(), gain)[0].isfinite()
    x = torch.linspace(1e-6, 8, 100_000)
    evidence = torch.trapezoid((-((x - 1) ** 2 + (1 + x.log()) ** 2) / 2).exp(), x) / math.tau
    if proposal.unbiased:
        assert_near(result.log_likelihood, evidence.log(), 0.15)


def test_failure_of_all_particles_is_located(build):
    pf = build(
        walk(initial_mean=tensor([9.0]), transition=lambda x, u: x + u, observation=torch.log), 20
    )
    with pytest.raises(ValueError, match="step 1, sequence 1: every particle"):
        pf(torch.full((3, 2, 1), 2.0), tensor([[0, 0], [0, -99], [0, 0]])[..., None])


def test_a_failing_transition_loses_only_its_particles(proposal):
    with pytest.warns(torchflow.AccuracyWarning, match="weight zero"):
        result = textbook(walk(transition=torch.sqrt), proposal)([0, 0], generator=seeded(0))
    assert 25 < result.failed[1] < 75 and result.mean.isfinite().all()


def test_singular_noise_is_exact(build):
    model = walk(
        initial_mean=tensor([3, 0]),
        initial_cov=0.0,
        transition_cov=[[0, 0], [0, 1]],
        observation=lambda x: disguise(x).sum(),
    )
    result = build(model, keep_history=True)([3, 4], generator=seeded(0))
    assert (result.particles[..., 0] == 3).all() and (result.particles[0, :, 1] == 0).all()
    assert_near(result.mean[1, 1], 0.5, 0.06)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("observation_cov", [[1, 1], [1, 1]], "singular"),
        ("observation_cov", 0.0, "singular"),
        ("observation_cov", [1, 1, 1], r"shape \(3,\)"),
        ("observation_cov", lambda u: -torch.ones(2), "positive definite"),
        ("transition_cov", [[1, 0.5], [0, 1]], "not symmetric"),
        ("transition_cov", [[1, 2], [2, 1]], "eigenvalue of -1"),
        ("transition_cov", [[0, 1], [1, 1]], "eigenvalue"),
        ("transition_cov", torch.eye(3), r"shape \(3, 3\)"),
        ("initial_cov", [1, math.nan], "not finite"),
    ],
)
def test_invalid_covariances_are_named(proposal, name, value, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        textbook(walk(initial_mean=tensor([0, 0]), **{name: value}), proposal, 5)([[0, 0]])


def test_learned_covariances_stay_valid(proposal):
    learned = {
        name: torchflow.LearnableCovariance(1.0) for name in ("transition_cov", "observation_cov")
    }
    pf = textbook(walk(observation=nn.Identity(), **learned).float(), proposal, 20).compile()
    optimiser, generator = torch.optim.Adam(pf.parameters(), 0.1), seeded(0)
    for _ in range(20):
        optimiser.zero_grad()
        (-pf(torch.zeros(20), generator=generator).log_likelihood).backward()
        optimiser.step()
    assert all(0 < covariance() < 1 for covariance in learned.values())


@pytest.mark.parametrize("extreme", [-1e30, -50, 50, 1e30])
def test_no_parameter_values_break_a_learnable_matrix(extreme):
    start = torch.tensor([[2.0, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 4]])
    covariance = torchflow.LearnableCovariance(start)
    assert_near(covariance(), start, 1e-4)
    for parameter in covariance.parameters():
        parameter.data.fill_(extreme)
    model = walk(initial_mean=torch.zeros(3), observation_cov=covariance)
    assert textbook(model, torchflow.BootstrapProposal())([[0, 0, 0]]).mean.isfinite().all()


def test_float32_hessians_of_a_linear_layer(build):
    torch.manual_seed(0)
    layer = nn.Linear(1, 1)
    model = walk(
        initial_mean=torch.zeros(1), observation=lambda x: layer((0.3 * x[0])[None]).tanh()
    )
    result = build(model, 20)([0.1], generator=seeded(0))
    assert result.mean.dtype == torch.float32 and result.ess > 15


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("observation", [disguise, lambda x: 2 * x])
def test_inference_mode(build, mode, observation):
    pf = build(walk(observation=observation), 20)
    outside = pf.step([1.0], pf.step([0.0], generator=seeded(0)), generator=seeded(1))
    with mode():
        pf = build(walk(observation=observation), 20)
        inside = pf.step(
            torch.ones(1), pf.step(torch.zeros(1), generator=seeded(0)), generator=seeded(1)
        )
    assert torch.equal(inside.particles, outside.particles) and inside.ess == outside.ess


@pytest.mark.parametrize("observation", [disguise, nn.Identity()])
def test_equal_eigenvalues(build, observation):
    s = tensor(1.0).requires_grad_()
    model = walk(initial_mean=tensor([0, 0]), initial_cov=s * torch.eye(2), observation=observation)
    assert_near(
        torch.autograd.grad(build(model)([[0, 0]], generator=seeded(0)).log_likelihood, s)[0],
        -0.5,
        0.04,
    )


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
def test_singular_point(build):
    pf = build(walk(initial_mean=tensor([0, 0]), observation=torch.linalg.vector_norm), 500)
    evidence = (
        math.exp(-0.5)
        / math.sqrt(math.tau)
        * (0.5 + math.sqrt(math.pi) / 4 * scipy.special.erfcx(-0.5))
    )
    assert_mean(pf(torch.ones(1, 20, 1), generator=seeded(0)).log_likelihood.exp(), evidence)
