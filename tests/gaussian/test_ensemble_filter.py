"""The ensemble filter: Kalman's update of its own members' moments, local or not."""

import pytest
import scipy.sparse
import torch
from torch import distributions as D

import torchflow
from experiments import lorenz
from experiments.common import seeded
from torchflow import EnsembleFilter
from torchflow.spaces import flat

from ..statespace.test_simulators import Thinned, population
from ..support import NAN, assert_near, random_linear, tensor, walk

MEMBERS = torch.randn(6, 4, dtype=torch.float64, generator=seeded(0))


@pytest.mark.parametrize("width", [2, 9])
def test_an_update_is_kalmans_for_inflated_moments_but_widens_no_state(width):
    system, y = random_linear(0, 4, width), torch.ones(1, width).double()
    system.m, system.P = MEMBERS.mean(0), 1.21 * MEMBERS.mT.cov()
    found = EnsembleFilter(system.model(), 6, inflation=1.1)(y, initial=MEMBERS)
    exact = system.filter(y)
    kept = (MEMBERS.var(0) / exact.covariance[0].diagonal()).clamp_max(1).sqrt()
    exact.covariance = kept[:, None] * exact.covariance * kept
    for name, expected in vars(exact).items():
        assert_near(getattr(found, name), expected, 1e-10)


@pytest.mark.parametrize("form", [torch.Tensor.to_sparse, scipy.sparse.csr_array, torch.clone])
def test_a_taper_divides_each_observations_precision(form):
    taper, y = tensor([[1, 0], [0.5, 0.25], [0, 0], [0, 1]]), tensor([[1, -1]])
    system = random_linear(0, 4, 2)
    system.m, system.P, system.R = MEMBERS.mean(0), MEMBERS.mT.cov(), torch.eye(2).double()
    found = EnsembleFilter(system.model(), 6, inflation=1, taper=form(taper))(y, initial=MEMBERS)
    for k, row in enumerate(taper):
        system.R = (1 / row.clamp_min(1e-14)).diag()
        exact = system.filter(y)
        assert_near(found.mean[0, k], exact.mean[0, k], 1e-9)
        assert_near(found.covariance[0, k, k], exact.covariance[0, k, k], 1e-9)


@pytest.mark.parametrize("taper", [None, [[1.0, 0.5], [0.0, 1.0]]])
def test_the_gradient_is_the_finite_difference(taper):
    def total(gain):
        model = walk(initial_mean=tensor([0, 1]), transition=lambda x: gain * x.flip(0).sin())
        found = EnsembleFilter(model, 5, taper=taper)(MEMBERS[:3, :2], generator=seeded(0))
        return found.log_likelihood + found.mean.sum()

    assert torch.autograd.gradcheck(total, tensor(0.8).requires_grad_())


@pytest.mark.parametrize(("size", "members", "local"), [(40, 40, False), (60, 12, True)])
def test_lorenz_96(size, members, local):
    errors, _ = lorenz.scores(size, members, local, 250, 2, torch.device("cpu"))
    assert max(errors) < 0.25


def test_a_large_covariance_waits_until_it_is_read(monkeypatch):
    formed, scatter = [], flat.scatter
    monkeypatch.setattr(flat, "scatter", lambda *a: formed.append(1) or scatter(*a))
    ef, y = EnsembleFilter(lorenz.model(50), 5), torch.zeros(3, 50)
    result = ef(y)
    state = torchflow.FilterState.from_state_dict(ef.step(y[0], result.state).state_dict())
    assert "computed when read" in repr(result) and not formed and result.particles is None
    assert_near(result.covariance[-1], result.state.particles.mT.cov(), 1e-12)
    assert_near(state.covariance, state.particles.mT.cov(), 1e-12)


def test_it_serves_a_sampler_and_counts():
    model = population(Thinned, observation_cov=None)
    model.observation = lambda x: D.Poisson(100 * x[0])
    found = EnsembleFilter(model, 2000)([NAN, 4300], generator=seeded(0))
    assert_near(found.mean[1], [43.2, 27, 18], 0.2)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"num_members": 1}, {}, "at least 2"),
        ({"inflation": 0}, {}, "a factor"),
        ({"taper": [[2.0]]}, {}, "from 0 to 1"),
        ({"taper": torch.ones(2, 2)}, {}, r"needs \(d, m\), which is \(1, 1\)"),
        ({}, {"observation_cov": 0.0}, "GaussianFilter"),
        ({}, {"observation_dof": 3.0}, "heavy tails.*GaussianFilter"),
        ({}, {"observation": lambda x: D.StudentT(3, x), "observation_cov": None}, "heavy tails"),
        (
            {},
            {"observation": lambda x: 0 * x, "observation_cov": lambda x, u: x.exp()},
            "never move",
        ),
        ({}, {"initial_cov": torch.inf}, "variance of inf"),
        ({}, {"observation": torch.sqrt}, "At step 0.*ParticleFilter"),
    ],
)
def test_refusals(options, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EnsembleFilter(walk(**changes), **options)([1.0])


@pytest.mark.parametrize("count", [3.0, 300.0, 30_000.0])
@pytest.mark.parametrize("taper", [None, [[1.0]]])
def test_a_count_far_from_its_prediction_is_not_overshot(count, taper):
    model = torchflow.StateSpaceModel(
        initial=D.Normal(tensor([0.0]), 2.0),
        transition=lambda x: D.Normal(x, 1.0),
        observation=lambda x: D.Poisson(x.exp()),
    )
    grid = torch.linspace(-5, 12, 20_000, dtype=torch.float64)
    exact = (count * grid - grid.exp() - grid**2 / 8).softmax(0) @ grid
    result = EnsembleFilter(model, 500, taper=taper)([[count]], generator=seeded(0))
    assert abs(result.mean[0] - exact) < 0.5  # a quarter of the prior's deviation


@pytest.mark.parametrize("size", [3, 45])
def test_by_default_it_is_the_kalman_filter_on_a_linear_model(size):
    system = random_linear(1, size, 2)
    y = system.model().simulate(6, generator=seeded(0))[1]
    y[2, 0], y[3] = NAN, NAN
    found = EnsembleFilter(system.model())(y)
    for name, expected in vars(system.filter(y)).items():
        assert_near(getattr(found, name), expected, 1e-6)


def test_a_taper_of_ones_leaves_the_likelihood_as_it_is():
    model = (system := random_linear(0, 4, 3)).model(observation_cov=tensor([0.5, 1, 2]))
    system.R, y = tensor([0.5, 1, 2]).diag(), model.simulate(12, generator=seeded(0))[1]
    y[3, 1] = NAN
    found = EnsembleFilter(model, taper=torch.ones(4, 3))(y)
    assert_near(found.log_likelihood, system.filter(y).log_likelihood, 1e-6)


@pytest.mark.parametrize("options", [{}, {"inflation": 1.05, "taper": [[1.0], [0.0]]}])
def test_it_keeps_the_spread_of_a_state_that_nothing_observes(options):
    model = walk(initial_mean=tensor([0, 0]), transition_cov=[1.0, 0], observation=lambda x: x[0])
    found = EnsembleFilter(model, **options).compile("eager")(torch.zeros(100).double())
    assert_near(found.covariance[-1, 1, 1], 1, 1e-6)


def test_twin_sensors_of_a_vague_state_in_float32():
    model = walk(initial_cov=1e6, observation=lambda x: x.expand(2), observation_cov=0.01).float()
    found = EnsembleFilter(model)([[5.1, 4.9]])
    assert_near(torch.cat([found.mean, found.covariance[0].sqrt()]), [5, 0.005**0.5], 1e-3)


def test_the_likelihood_of_rare_counts_is_the_laws_own():
    model = walk(
        transition=lambda x: 0.9 * x,
        transition_cov=0.1,
        observation=lambda x: D.Poisson((x - 2).exp()),
        observation_cov=None,
    )
    y = model.simulate(60, generator=seeded(0))[1]
    found = EnsembleFilter(model, 200).compile("eager")(y, generator=seeded(0))
    assert_near(found.log_likelihood, torchflow.GaussianFilter(model)(y).log_likelihood, 1)


def test_without_history_a_large_covariance_is_of_a_second_run_that_must_agree():
    model, y = lorenz.model(50), torch.zeros(3, 50)
    ef = EnsembleFilter(model, 5)
    kept, first, second = (ef(y, generator=seeded(0), keep_history=k) for k in (True, False, False))
    assert torch.equal(first.covariance, kept.covariance)
    model.observation_cov = 9.0
    with pytest.raises(ValueError, match="keep_history=True"):
        second.covariance  # noqa: B018


def test_too_many_members_and_smoothing_are_refused():
    with pytest.raises(MemoryError, match="Lower num_members"):
        EnsembleFilter(walk(), 10**11)([0.0])
    with pytest.raises(ValueError, match="taper, or name num_members"):
        EnsembleFilter(lorenz.model(600))(torch.zeros(1, 600))
    with pytest.raises(TypeError, match="no smoother"):
        EnsembleFilter(walk()).smooth([0.0])
