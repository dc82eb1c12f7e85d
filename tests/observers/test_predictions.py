"""Each step's likelihood, innovations, forecasts and quantiles, against the Kalman filter."""

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook

from ..support import NAN, assert_mean, assert_near, copies, random_linear, tensor, walk

SYSTEM = random_linear(3)
Y = tensor([[0.5, -1], [NAN, 0.3], [NAN, NAN], [1, 2]])
EXACT = SYSTEM.filter(Y)
SETTINGS = pytest.mark.parametrize(
    ("count", "marginalise", "tolerance"),
    [(1, "auto", 1e-9), (20_000, (), 0.05), (20_000, (1,), 0.05)],
)


def filter_of(count, marginalise, **options):
    return textbook(SYSTEM.model(), None, count, marginalise=marginalise, **options)


@SETTINGS
def test_each_steps_likelihood_and_innovation(count, marginalise, tolerance):
    found = filter_of(count, marginalise, innovations=True)(Y, generator=seeded(0))
    totals = torch.stack([SYSTEM.filter(Y[: t + 1]).log_likelihood for t in range(4)])
    assert_near(found.log_likelihoods.cumsum(0), totals, tolerance)
    torch.testing.assert_close(found.log_likelihoods.sum(), found.log_likelihood)
    means = torch.cat([SYSTEM.m[None], EXACT.mean[:-1] @ SYSTEM.A.T])
    spreads = torch.cat([SYSTEM.P[None], SYSTEM.A @ EXACT.covariance[:-1] @ SYSTEM.A.T + SYSTEM.Q])
    expected = SYSTEM.H @ spreads @ SYSTEM.H.T + SYSTEM.R + 0 * (Y[:, None] + Y[..., None])
    close = {"equal_nan": True, "atol": tolerance, "rtol": 0}
    torch.testing.assert_close(found.innovation, Y - means @ SYSTEM.H.T, **close)
    torch.testing.assert_close(found.innovation_cov, expected, **close)


@SETTINGS
def test_quantiles(count, marginalise, tolerance):
    found = filter_of(count, marginalise, keep_history=True)(copies(Y, 2), generator=seeded(0))
    law = D.Normal(EXACT.mean, EXACT.covariance.diagonal(0, 1, 2).sqrt())
    expected = law.icdf(tensor([0.05, 0.5, 0.95])[:, None, None])
    bands = found.quantile([0.05, 0.5, 0.95])
    assert bands.shape == (3, 4, 2, 2)
    assert_near(bands[:, :, 1], expected, 1.5 * tolerance)
    torch.testing.assert_close(found.state.quantile(0.95), bands[2, -1])


def test_quantiles_of_an_angle_lie_about_its_mean():
    model = walk(initial_mean=tensor([3.1]), initial_cov=0.04, angular_states=(0,))
    state = textbook(model, None, 5000).step([NAN], generator=seeded(0))
    assert_near(state.quantile([0.1587, 0.8413]), [2.9, 3.3], 0.02)


@SETTINGS
def test_forecasts(count, marginalise, tolerance):
    pf, y = filter_of(count, marginalise), Y if count > 1 else copies(Y, 20_000)
    ahead = pf.forecast(pf(y, generator=seeded(0)).state, 2, generator=seeded(1))
    exact = SYSTEM.filter(torch.cat([Y, torch.full((2, 2), NAN)]))
    mean, covariance = exact.mean[4:], exact.covariance[4:]
    assert_near(ahead.mean.view(2, -1, 2)[:, 0], mean, tolerance)
    assert_near(ahead.covariance.view(2, -1, 2, 2)[:, 0], covariance, 2 * tolerance)
    states, observations = ahead.states.view(2, -1, 2), ahead.observations.view(2, -1, 2)
    assert_near(torch.cat([*states], 1).T.cov()[2:, :2], SYSTEM.A @ covariance[0], 0.08)
    assert_near(observations.mean(1), mean @ SYSTEM.H.T, 0.06)
    assert_near(observations[1].T.cov(), SYSTEM.H @ covariance[1] @ SYSTEM.H.T + SYSTEM.R, 0.12)


def test_online_values_are_those_of_the_whole_run_and_innovations_change_nothing():
    whole, state, generator = filter_of(9, ())(Y, generator=seeded(0)), None, seeded(0)
    pf = filter_of(9, (), innovations=True)
    for row in Y:
        state = pf.step(row, state, generator=generator)
    torch.testing.assert_close(state.log_likelihoods, whole.log_likelihoods[-1])
    torch.testing.assert_close(state.innovation, pf(Y, generator=seeded(0)).innovation[-1])
    assert whole.innovation is None


def counted(**changes):
    parts = {"transition_cov": None, "transition_noise": 1, "observation_cov": None}
    parts |= {"transition": lambda x, u, noise: x + u + noise / 4, "initial_cov": 1e-12}
    return walk(**parts | {"observation": lambda x: D.Poisson(9 * x.exp())} | changes)


def test_innovations_and_forecasts_of_a_simulator_with_counts():
    pf = textbook(counted(), None, 8000, innovations=True)
    found = pf([9.0, 30.0], [0.0, 1.0], seeded(0))
    rate = D.LogNormal(tensor(9.0).log() + 1, 0.25)
    assert_near(found.innovation, [0, 30 - rate.mean], 0.02)
    assert_near(
        found.innovation_cov / tensor([9, rate.mean + rate.variance]).view(2, 1, 1), [1, 1], 0.06
    )
    ahead = pf.forecast(pf([9.0], [0.0]).state, 1, inputs=[1.0], generator=seeded(0))
    assert_mean(ahead.observations[0], rate.mean)


def test_innovations_and_forecasts_of_modes():
    modes = [walk(observation=lambda x, shift=shift: x + shift) for shift in (0, 4)]
    model = torchflow.SwitchingModel(modes, [[0.5, 0.5], [0.5, 0.5]], [0.75, 0.25])
    pf = textbook(model, None, 4000, innovations=True)
    state = pf.step([3.0], generator=seeded(0))
    assert_near(torch.cat([state.innovation, state.innovation_cov[0]]), [2, 5], 1e-9)
    ahead = pf.forecast(state, 1, generator=seeded(0))
    assert_mean(ahead.observations[0] - ahead.states[0], 2)


def test_a_score_has_a_forecast_of_states_but_no_innovations():
    model = walk(
        observation=None, observation_cov=None, observation_log_prob=lambda y, x: -((y - x) ** 2)
    )
    pf = textbook(model)
    ahead = pf.forecast(pf([0.0]).state, 3)
    assert ahead.states.shape == (3, 100, 1) and ahead.observations is None
    with pytest.raises(ValueError, match="innovations need.*log_likelihoods"):
        textbook(model, innovations=True)([0.0])


def test_errors():
    pf = filter_of(3, (1,))
    result = pf(Y)
    with pytest.raises(ValueError, match="keep_history=True"):
        result.quantile(0.5)
    with pytest.raises(ValueError, match="from 0 to 1"):
        result.state.quantile([5, 95])
    with pytest.raises(TypeError, match="result.state"):
        pf.forecast(result, 2)
    with pytest.raises(ValueError, match="smooth"):
        pf(Y, keep_history=True).paths()
    with pytest.raises(ValueError, match="needs inputs"):
        textbook(counted()).forecast(textbook(walk()).step(0.0), 1)


def test_the_distance_of_a_reading_counts_only_what_was_measured():
    pf, state, before = filter_of(1, "auto", innovations=True), None, 0
    for t, row in enumerate(Y):
        state, seen = pf.step(row, state), ~row.isnan()
        gain = SYSTEM.filter(Y[: t + 1]).log_likelihood - before
        normaliser = (2 * torch.pi * state.innovation_cov[seen][:, seen]).logdet()
        assert_near(state.innovation_distance, -2 * gain - normaliser, 1e-9)
        before += gain
    with pytest.raises(ValueError, match="innovations=True"):
        _ = filter_of(1, "auto").step(Y[0]).innovation_distance


def test_a_lone_nan_is_a_whole_missing_reading_but_a_lone_number_is_refused():
    pf = filter_of(1, "auto")
    state = pf.step(Y[0])
    assert_near(pf.step(NAN, state).covariance, pf.step(Y[2], state).covariance, 1e-12)
    with pytest.raises(ValueError, match="returns 2"):
        pf.step(0.5, state)
