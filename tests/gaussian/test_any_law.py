"""The Gaussian filter under laws that are not Gaussian, and from priors that are vague."""

import math

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded
from experiments.exact.lattice import Lattice
from experiments.exact.ordinary import miss
from experiments.laws import LAWS, compared
from torchflow import AccuracyWarning, GaussianFilter
from torchflow.spaces import Rotation

from ..support import NAN, assert_near, random_linear, tensor, walk

NONE = {"observation_cov": None}


@pytest.mark.parametrize("name", LAWS)
def test_a_scalar_model_beside_a_grid(name):
    mean, deviation, nats = compared(name, 0, 15, "eager")
    assert mean < 0.1 and deviation < 1.06 and abs(nats) < 0.2


def test_a_gaussian_log_density_gives_the_kalman_filter_and_its_gradient():
    system, gain = random_linear(0, 3, 2), tensor(1.0).requires_grad_()
    y, H = system.model().simulate(5, generator=seeded(0))[1], system.H

    def score(y, x):
        return D.MultivariateNormal(gain * H @ x, system.R).log_prob(y)

    found = GaussianFilter(system.model(observation=None, observation_log_prob=score, **NONE))(y)
    system.H = gain * H
    assert miss(found, exact := system.filter(y)) == pytest.approx((0, 1, 0), abs=1e-6)
    assert_near(*(torch.autograd.grad(r.log_likelihood, gain)[0] for r in (found, exact)), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("start", "count"), [(1.0, 107.0), (1e6, 107.0), (100.0, 0.0)])
def test_a_count_far_from_a_vague_start(start, count, dtype):
    grid = torch.linspace(-60, 8, 200_001, dtype=torch.float64)
    weights = (count * grid - grid.exp() - grid**2 / (2 * start)).softmax(0)
    spread = (weights @ (grid - (mean := weights @ grid)) ** 2).sqrt()
    level = torch.zeros((), dtype=dtype, requires_grad=True)
    model = walk(initial_cov=start, observation=lambda x: D.Poisson((x + level).exp()), **NONE)
    found = GaussianFilter(model.to(dtype))([count])
    assert_near(torch.cat([found.mean - mean, found.covariance[0].sqrt()]) / spread, [0, 1], 0.05)
    assert_near(torch.autograd.grad(found.log_likelihood, level)[0], mean / start, 0.01)


@pytest.mark.parametrize(
    "sensor", [{"observation_dof": 3.0}, {"observation": lambda x: D.StudentT(3.0, x), **NONE}]
)
def test_an_outlier_is_ignored(sensor):
    found = GaussianFilter(walk(transition_cov=0.01, **sensor))([0.0, 0, 1000, 0])
    assert found.mean.abs().max() < 0.01


def test_one_bad_entry_does_not_discard_the_others():
    model = walk(observation=lambda x, u: D.StudentT(4.0, x.expand(4), u), **NONE)
    found = GaussianFilter(model)([[1.0, 1.02, 50, 0.98]], [[0.02]])
    assert_near(found.mean, 1, 0.002)
    assert found.covariance.sqrt() < 0.02


@pytest.mark.parametrize(
    "law",
    [
        lambda x, u: D.Normal(x[..., :1], (x[..., 1:] / 2).exp()),
        lambda x, u: D.Poisson((x[..., :1] - x[..., 1:]).exp()),
    ],
    ids=["a level and its volatility", "a count of a difference"],
)
def test_two_states_beside_a_grid(law):
    prior = tensor([0, 0]), tensor([1, 0.7]), lambda x: 0.9 * x, tensor([0.5, 0.4])
    parts = {"initial_cov": prior[1] ** 2, "transition": prior[2], "transition_cov": prior[3] ** 2}
    model = walk(initial_mean=prior[0], observation=law, **parts, **NONE)
    y = model.simulate(12, inputs=(u := torch.zeros(12, 1)), generator=seeded(0))[1]
    found = miss(GaussianFilter(model)(y, u), Lattice(*prior, law, 0.06).filter(y, u))
    assert found.mean < 0.1 and found.deviation < 1.06 and abs(found.nats) < 0.2


def test_compiled_counts_have_the_eager_values_and_the_finite_difference():
    gain, y = tensor(0.9).requires_grad_(), tensor([1, 0, NAN, 4, 2, 0, 0, 1, 3])
    sensor = {"observation": lambda x: D.Poisson((x[0] - x[1]).exp()), **NONE}
    gf = GaussianFilter(walk(initial_mean=tensor([0, 0]), transition=lambda x: gain * x, **sensor))

    def total():
        return (result := gf(y)).log_likelihood + result.mean.sum()

    with torch.no_grad():
        ends = [(gain.add_(step), total())[1] for step in (1e-5, -2e-5, 1e-5)]
    found = gf.compile() and total()
    assert_near(found, ends[2], 1e-8)
    assert_near(torch.autograd.grad(found, gain)[0], (ends[0] - ends[1]) / 2e-5, 1e-3)
    assert gf.extra_repr().endswith("as a schedule")


def test_a_compass_is_heard_after_a_long_outage():
    angles = {"angular_states": (0,), "angular_observations": (0,), "observation_cov": 0.05**2}
    gf = GaussianFilter(walk(initial_cov=0.01, transition_cov=1.0, **angles))
    found = gf([0.0] + [NAN] * 5 + [1.0])
    assert_near(torch.cat([found.mean[-1], found.covariance[-1, 0].sqrt()]), [1, 0.05], 1e-3)


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_a_robot_that_may_be_anywhere_in_a_room_finds_its_pose(backend):
    marks = tensor([[0, 0], [12, 0], [12, 7]])

    def sensors(x):
        way = marks - x[:2]
        return torch.cat([way.norm(dim=1), way[:, 1].atan2(way[:, 0]) - x[2]])

    model = torchflow.StateSpaceModel(
        initial=D.Uniform(tensor([0, 0, -math.pi]), tensor([12, 7, math.pi])),
        transition=lambda x: x,
        transition_cov=1e-3,
        observation=sensors,
        observation_cov=[0.01] * 3 + [1e-3] * 3,
        angular_states=(2,),
        angular_observations=(3, 4, 5),
    )
    x, y = model.simulate(8, 100, generator=seeded(0))
    x[:, :20] = tensor([5.3, 3.1, math.pi])  # its heading is as near to π as to -π
    y[:, :20] = sensors(x[0, 0]) + 0.02 * torch.randn(8, 20, 6, generator=seeded(1))
    found = GaussianFilter(model, alarms=False).compile(backend)(y)
    scores = (found.mean - x)[..., :2].square() / found.covariance.diagonal(0, 2, 3)[..., :2]
    assert scores.max() < 25 and found.covariance[-1].max() < 0.1**2


@pytest.mark.parametrize("variance", [1e-6, 1e-9, 1e-12, 0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_restart_keeps_the_likelihood_of_a_thin_curved_ridge(variance, dtype):
    beacons, place = tensor([[0, 10], [10, 0], [-3, -4]]), tensor([9, -7])
    model = walk(
        initial_mean=tensor([0, 0]),
        initial_cov=50.0,
        observation=lambda x: (x - beacons.to(x)).norm(dim=1),
        observation_cov=[variance, 0.01, 0.01],
    )
    y, turns = model.observation(place), torch.linspace(-math.pi, math.pi, 20_001).double()
    ring = beacons[0] + y[0] * torch.stack([turns.cos(), turns.sin()], 1)
    misses = (ring[:, None] - beacons[1:]).norm(dim=2) - y[1:]
    density = (-ring.square().sum(1) / 100 - misses.square().sum(1) / 0.02).exp() / (2 * math.pi**2)
    found = GaussianFilter(model.to(dtype), alarms=False)(y[None].to(dtype))
    assert_near(found.log_likelihood.double(), torch.trapezoid(density * y[0], turns).log(), 0.1)
    assert_near(found.mean[0].double(), place, 0.02)


@pytest.mark.parametrize("y", [-1.0, 0.9, 6.0])
def test_a_bend_that_sigma_points_cannot_see_is_restarted(y):
    model = walk(initial_cov=3.0, observation=lambda x: x**3 - 2 * x, observation_cov=1e-3)
    x = torch.linspace(-6, 6, 100_001).double()
    density = (-(x**2) / 6 - (y - model.observation(x)) ** 2 / 2e-3).exp()
    mean, found = density @ x / density.sum(), GaussianFilter(model, alarms=False)([y])
    assert_near(found.mean[0, 0], mean, 0.15)
    assert_near(found.covariance[0, 0, 0], density @ (x - mean) ** 2 / density.sum(), 0.15)


@pytest.mark.parametrize("degrees", [60, 90])
def test_an_attitude_that_starts_at_a_large_tilt_is_within_its_bands(degrees):
    model, turn = (
        torchflow.models.attitude(interval=0.01),
        tensor([0.8, 0.6, 0]).deg2rad() * degrees,
    )
    truth = Rotation().retract(tensor([0, 0, 0, 1]), turn)
    y = model.observation(torch.cat([truth, tensor([0, 0, 0, 0, -40])])).expand(10, -1)
    found = GaussianFilter(model, alarms=False)(y, torch.zeros(10, 3))
    assert Rotation().difference(found.mean[-1, :4], truth).norm().rad2deg() < 2


@pytest.mark.parametrize("components", [1, 10])
def test_the_arm_is_unreliable_and_a_nearly_linear_model_is_not(components):
    model = torchflow.models.arm()
    y = model.simulate(12, 5, generator=seeded(0))[1]
    with pytest.warns(AccuracyWarning, match="bends too far"):
        found = GaussianFilter(model, components=components)(y, generator=seeded(0))
    assert found.unreliable[4:].mean() > 0.8
    mild = walk(observation=lambda x: x + 0.1 * x.sin(), observation_cov=0.01)
    assert not GaussianFilter(mild, components=components)(y[:, 0, 0]).unreliable.any()


def test_components_split_before_the_first_update():
    model = walk(observation=torch.square, observation_cov=0.01)
    found = GaussianFilter(model, components=100, alarms=False)([1.0], generator=seeded(0))
    assert (found.state.particles.abs() - 1).abs().median() < 0.05
    assert_near(found.covariance, 1, 0.15)
