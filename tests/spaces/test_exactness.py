"""Weights, evidence and smoothing on manifolds, against quadrature that uses SciPy's rotations."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation as SciPy

import torchflow
from experiments.common import seeded, textbook
from torchflow.statespace.laws.additive import AdditiveDensity

from ..support import assert_mean, assert_near, copies, tensor
from .systems import NEAR_HALF_TURN, POSE2, ROTATION, SPHERE, flying, sighted, turning

WIDE, PRECISE = 0.5, 1e-3
START, UP = SciPy.from_quat(NEAR_HALF_TURN), tensor([0, 0, 1])
TRUTH = START * SciPy.from_rotvec([0.5, -0.6, 0.3])


def prior_density(rotations):
    """Of the start, half a radian wide, by volume. Each rotation is reached both ways round."""
    angles, density = (START.inv() * rotations).magnitude(), 0
    for angle in angles, math.tau - angles:
        gaussian = np.exp(-((angle / WIDE) ** 2) / 2) / (math.tau * WIDE**2) ** 1.5
        density = density + gaussian * (angle / 2 / np.sin(angle / 2)) ** 2
    return density


def evidence_ratios(proposal, y, expected, **sensor):
    found = torchflow.importance_sample(
        y.expand(40, -1),
        prior_mean=NEAR_HALF_TURN,
        prior_cov=WIDE**2,
        observation_cov=PRECISE**2,
        state_space=ROTATION,
        proposal=proposal,
        generator=seeded(0),
        **sensor,
    )
    return found, found.log_evidence.exp() / expected


@pytest.mark.parametrize("proposal", [None, torchflow.UnbiasedFlowProposal()], ids=repr)
def test_evidence_and_mean_given_one_precise_direction(proposal):
    """The posterior is a ring of rotations about that direction."""
    y = TRUTH.inv().apply(UP.numpy())
    ring = TRUTH * SciPy.from_rotvec(np.linspace(0, math.tau, 500, endpoint=False)[:, None] * y)
    density = prior_density(ring)
    found, ratios = evidence_ratios(
        proposal,
        tensor(y),
        math.tau * density.mean(),
        observation=lambda q: ROTATION.act(ROTATION.invert(q), UP),
        observation_space=SPHERE,
    )
    assert_mean(ratios, 1.0)
    assert ratios.std() < 0.1
    mean = ROTATION.mean(tensor(ring.as_quat()), tensor(density / density.sum()))
    assert_mean(ROTATION.difference(found.mean, mean), [0.0] * 3, 1e-3)


@pytest.mark.parametrize("proposal", [None, torchflow.LaplaceProposal()], ids=repr)
@pytest.mark.parametrize("sign", [1, -1])
def test_evidence_given_the_whole_rotation(proposal, sign):
    y, sensor = sign * tensor(TRUTH.as_quat()), {"observation": lambda q: q}
    _, ratios = evidence_ratios(
        proposal, y, prior_density(TRUTH), observation_space=ROTATION, **sensor
    )
    assert_mean(ratios, 1.0, 1e-5)
    assert ratios.std() < 0.03  # so the change of volume, which is 6%, cannot be missing


def test_evidence_of_a_flat_state_given_its_precise_direction():
    """The posterior is a ray, and the evidence is the prior's mass in a thin cone about it."""
    mean, y, lengths = (
        tensor([0.5, 1, 1]),
        tensor([0.6, 0, 0.8]),
        torch.arange(6000).double() / 1000,
    )
    squares = (lengths[:, None] * y - mean).square().sum(1) / WIDE**2
    expected = torch.trapezoid(lengths**2 * (-squares / 2).exp(), lengths)
    found = torchflow.importance_sample(
        y.expand(40, -1),
        prior_mean=mean,
        prior_cov=WIDE**2,
        observation=lambda x: x / x.norm(),
        observation_cov=PRECISE**2,
        observation_space=SPHERE,
        generator=seeded(0),
    )
    ratios = found.log_evidence.exp() * (math.tau * WIDE**2) ** 1.5 / expected
    assert_mean(ratios, 1.0)
    assert ratios.std() < 0.3


@pytest.fixture(scope="module")
def three_steps():
    """A wide walk with a blunt sensor, and its likelihood by plain Monte Carlo."""
    model = turning(
        initial_cov=WIDE**2, transition=lambda q: q, transition_cov=0.3**2, observation_cov=0.4**2
    )
    y, random, count = model.simulate(3, generator=seeded(1))[1], np.random.default_rng(0), 400_000
    states, likelihood = START, 1
    for row, spread in zip(y.numpy(), (WIDE, 0.3, 0.3), strict=True):
        states = states * SciPy.from_rotvec(spread * random.normal(size=(count, 3)))
        squares = ((states.as_matrix()[:, 1:] - row) ** 2).sum((1, 2))
        likelihood = likelihood * np.exp(-squares / 0.32) / (math.tau * 0.16) ** 3
    return model, y.flatten(1), likelihood.mean()


def learned():
    return torchflow.LearnedProposal(
        lambda prior, y: torch.distributions.Normal(prior.mean + 0.1 * y[0], 0.9 * prior.stddev)
    )


@pytest.mark.parametrize(
    "make",
    [
        torchflow.BootstrapProposal,
        torchflow.ExtendedProposal,
        torchflow.UnscentedProposal,
        torchflow.SharedFlowProposal,
        torchflow.FlowProposal,
        learned,
    ],
)
def test_every_proposal_has_the_same_likelihood(three_steps, make):
    model, y, expected = three_steps
    result = textbook(model, make(), 100)(copies(y, 60), generator=seeded(2))
    ratios = result.log_likelihood.exp() / expected
    assert_mean(ratios, 1.0, 0.01)
    assert ratios.std() < 0.5


@pytest.mark.parametrize("proposal", [torchflow.BootstrapProposal, torchflow.ExtendedProposal])
def test_marginalising_changes_no_mean(proposal):
    """The noise of the attitude is correlated with that of the velocity."""
    noise = 0.02 * (torch.eye(5) + 0.6 * torch.eye(5).roll(2, 0) + 0.6 * torch.eye(5).roll(-2, 0))
    model = flying(transition_cov=(noise + 0.005 * torch.eye(5)).double(), observation_cov=0.4**2)
    y = copies(model.simulate(3, generator=seeded(3))[1], 40).clone()
    y[1] = math.nan
    plain, exact = (
        textbook(model, proposal(), 300, marginalise=states)(y, generator=seeded(4))
        for states in ((), "auto")
    )
    assert exact.state.marginalised == (4, 5) and exact.state.roots.shape == (40, 300, 2, 2)
    assert_mean(plain.log_likelihood.exp() / exact.log_likelihood.exp().mean(), 1.0, 0.02)
    assert_mean(exact.state.space.difference(plain.mean, exact.mean), 0.0, 2e-3, dim=1)
    assert_mean(plain.covariance - exact.covariance, 0.0, 5e-3, dim=1)


def test_the_transitions_density_is_by_volume():
    parents = SciPy.random(5, 0)
    law = AdditiveDensity(
        tensor(parents.as_quat())[None], WIDE * torch.eye(3).double()[None, None], space=ROTATION
    )
    near = tensor(parents.as_quat())[None, :1]
    found = law.log_density(near, lambda values: values[:, None])[0, 0]
    angles = (parents.inv() * parents[0]).magnitude()
    expected = tensor(-((angles / WIDE) ** 2) / 2 - 2 * np.log(np.sinc(angles / math.tau)))
    assert_near(found - found[0], expected, 1e-12)


def test_a_small_gaussian_on_a_pose_is_kalmans_in_its_tangent():
    """Without motion, and with tiny errors, the tangent is a vector space."""
    scale = 1e-5
    noises = {"initial_cov": 1.0, "transition_cov": [0.5, 1, 2], "observation_cov": [3.0, 1, 0.2]}
    origin, steps = tensor([1, 2, 3.14159]), torch.randn(6, 3, generator=seeded(5)).double()
    small = {name: scale**2 * tensor(value) for name, value in noises.items()}
    curved = torchflow.GaussianFilter(sighted(POSE2, origin.tolist(), [0, 0, 0], **small))
    flat = torchflow.GaussianFilter(
        sighted(torchflow.spaces.Euclidean(3), [0] * 3, [0] * 3, **noises)
    )
    y = POSE2.retract(origin, scale * steps)
    assert_near(curved(y).log_likelihood, flat(steps).log_likelihood - 18 * math.log(scale), 1e-3)
    (mean, covariance), expected = curved.smooth_moments(y), flat.smooth_moments(steps)
    assert_near(POSE2.difference(mean, origin) / scale, expected[0], 1e-3)
    assert_near(covariance / scale**2, expected[1], 1e-3)


@pytest.mark.parametrize("space", [POSE2, torchflow.spaces.Circle()], ids=repr)
def test_an_unknown_heading_stays_unknown_while_nothing_is_seen(space):
    """Sigma points of a wide angle must not wrap, and so look narrow."""
    variances = [0.01, 0.01, 4.0][-space.size :]
    model = sighted(space, [0.0] * space.size, [0] * space.size, initial_cov=variances)
    result = torchflow.GaussianFilter(model)(torch.full((3, space.size), math.nan))
    assert_near(result.covariance[:, -1, -1], [4, 4.01, 4.02], 1e-9)
