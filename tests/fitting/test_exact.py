"""Fits of likelihoods without noise, against formulas."""

import copy
import math

import pytest
import scipy.stats
import torch
from scipy.optimize import brentq
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import constraints
from torch.utils.tensorboard import SummaryWriter

import torchflow
from experiments.common import seeded
from experiments.fitting.models import local_level, parameter
from experiments.learning.training import read_columns
from torchflow import AccuracyWarning, GaussianFilter

from ..support import NAN, tensor, walk

pytestmark = pytest.mark.filterwarnings("error::torchflow.AccuracyWarning")
Y = 3 + 2 * torch.randn(40, 1, dtype=torch.float64, generator=seeded(0))
MEAN, VARIANCE = float(Y.mean()), float(Y.var(correction=0))


def fit(model, y=Y, **options):
    return torchflow.fit(GaussianFilter(model), y, progress=False, generator=seeded(0), **options)


def independent(level=lambda p: p, start=0.0, **changes):
    """Independent normal data. A closure holds the mean."""
    p = parameter(start)
    parts = {"initial_cov": 0.0, "transition_cov": 0.0, "observation_cov": parameter(1.0)}
    model = walk(observation=lambda x: x + level(p), **parts | changes)
    model.p = p
    return model


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_mean_and_variance_in_any_units(unit):
    fitted = fit(model := independent(), Y * unit)
    wanted = {"p": MEAN * unit, "observation_cov": VARIANCE * unit**2}
    errors = {"p": unit * (VARIANCE / 40) ** 0.5, "observation_cov": unit**2 * VARIANCE / 20**0.5}
    assert {k: float(v) for k, v in fitted.estimates.items()} == pytest.approx(wanted, 1e-4, 0)
    assert {k: float(v) for k, v in fitted.standard_errors.items()} == pytest.approx(
        errors, 1e-3, 0
    )
    total = -20 * (math.log(2 * math.pi * VARIANCE * unit**2) + 1)
    assert (fitted.log_likelihood, fitted.aic) == pytest.approx((total, 4 - 2 * total))
    assert fitted.converged and model.p == fitted.estimates["p"] and model.p.grad is None


def test_intervals_table_and_plot():
    fitted, reach = fit(independent()), 1.959964 * (VARIANCE / 40) ** 0.5
    assert [*map(float, fitted.interval("p"))] == pytest.approx([MEAN - reach, MEAN + reach], 1e-4)

    def fall(ratio):
        return 40 * (math.log(ratio) + 1 / ratio - 1) - 1.644854**2

    ends = [VARIANCE * brentq(fall, *bracket) for bracket in ((0.1, 1), (1, 10))]
    found = fitted.interval("observation_cov", 0.9, "profile")
    assert [*map(float, found)] == pytest.approx(ends, 1e-3)
    assert f"{MEAN:.4f}"[:-1] in str(fitted) and "Converged       yes" in str(fitted)
    assert [axes.get_xlabel() for axes in torchflow.plot(fitted).axes][-1] == "observation_cov"
    with pytest.raises(ValueError, match="copy of a Fit"):
        copy.deepcopy(fitted).interval("p", method="profile")
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted.interval("p", 95)


@pytest.mark.parametrize("start", [(1.0, 1.0), (1e-8, 1e12)])
def test_the_nile(nile, start):
    fitted = fit(local_level(*start), read_columns(nile, "volume"), starts=2)
    found = [*fitted.estimates.values(), *fitted.standard_errors.values()]
    assert [*map(float, found)] == pytest.approx([1468.5, 15099.7, 1280.2, 3146.0], 1e-3)
    assert fitted.log_likelihood == pytest.approx(-641.5855783, abs=1e-5)


def test_batches_gaps_frozen_parameters_buffers_and_a_particle_filter():
    model, y = independent(observation_cov=1.0), Y.view(10, 4, 1).clone()
    model.p.requires_grad_(False)
    y[2:, 1] = NAN
    pf = torchflow.ParticleFilter(model)
    with torch.no_grad():
        fitted = torchflow.fit(pf, y, constraints={"observation_cov": "positive"}, progress=False)
    assert [*fitted.estimates] == ["observation_cov"] and fitted.observations == 32
    assert float(model.observation_cov) == pytest.approx(float(y.square().nanmean()), 1e-5)
    assert not model.observation_cov.requires_grad and not fitted.log_likelihood_error


@pytest.mark.parametrize("learnable", [False, True])
def test_a_covariance_matrix(learnable):
    eye, y = torch.eye(2, dtype=torch.float64), Y.view(20, 2) @ tensor([[1.0, 0.5], [0, 1]])
    noise = torchflow.LearnableCovariance(eye) if learnable else nn.Parameter(eye)
    model = walk(
        initial_mean=0 * eye[0],
        initial_cov=0.0,
        transition_cov=0.0,
        observation=lambda x: x,
        observation_cov=noise,
    )
    fitted, wanted = fit(model, y), y.T @ y / 20
    torch.testing.assert_close(
        (noise() if learnable else noise).detach(), wanted, rtol=1e-4, atol=0
    )
    assert fitted.aic + 2 * fitted.log_likelihood == pytest.approx(6)
    if not learnable:
        errors = ((wanted**2 + wanted.diag().outer(wanted.diag())) / 20).sqrt()
        torch.testing.assert_close(
            fitted.standard_errors["observation_cov"], errors, rtol=1e-3, atol=0
        )


def test_a_maximum_on_a_boundary():
    with pytest.warns(AccuracyWarning, match="boundary of p,"):
        fitted = fit(independent(start=0.5), constraints={"p": (0, 1)})
    assert fitted.estimates["p"] > 0.999 and fitted.standard_errors["p"].isnan()
    assert fitted.standard_errors["observation_cov"].isfinite()
    low, high = fitted.interval("p", method="profile")
    squares = VARIANCE + (MEAN - 1) ** 2
    assert high == pytest.approx(1)
    assert low == pytest.approx(
        MEAN - (squares * math.exp(3.84146 / 40) - VARIANCE) ** 0.5, abs=1e-3
    )


@pytest.mark.parametrize("level", [torch.sum, torch.prod])
def test_a_flat_ridge(level):
    with pytest.warns(AccuracyWarning, match=r"flat ridge, in p\[0\], p\[1\]:"):
        fitted = fit(independent(level, [1.0, 0.5]))
    assert fitted.standard_errors["p"].isnan().all()
    assert level(fitted.estimates["p"]) == pytest.approx(MEAN, 1e-4)
    assert fitted.standard_errors["observation_cov"] == pytest.approx(VARIANCE / 20**0.5, 1e-3)


def test_a_parameter_that_nothing_reads():
    model = independent()
    model.unused = parameter(1.0)
    with pytest.warns(AccuracyWarning, match="in unused:"):
        fitted = fit(model)
    assert fitted.estimates["p"] == pytest.approx(MEAN, 1e-4)


def test_starts_that_disagree():
    with pytest.warns(AccuracyWarning, match="starts disagree about p:"):
        fitted = fit(independent(torch.square, 0.3), starts=8)
    assert fitted.estimates["p"] ** 2 == pytest.approx(MEAN, 1e-4)


def test_it_steps_back_from_where_the_model_fails():
    fitted = fit(
        independent(observation_cov=parameter(900.0)), constraints={"observation_cov": "real"}
    )
    assert fitted.converged and fitted.estimates["observation_cov"] == pytest.approx(VARIANCE, 1e-4)


def test_converged_can_fail():
    with pytest.warns(AccuracyWarning) as caught:  # the likelihood rises to a cliff
        fitted = fit(independent(lambda p: p + 0 * (1 - p).sqrt()))
    assert not fitted.converged and "fails right beside the estimate of p" in str(caught[0].message)


def test_what_cannot_be_one_batch_is_fitted_a_point_at_a_time():
    fitted = fit(independent(observation_cov=1.0, observation_dof=parameter(8.0)))
    dof, location, _ = scipy.stats.t.fit(Y.flatten(), fscale=1)
    assert fitted.estimates["observation_dof"] == pytest.approx(dof, 1e-3)
    alone = scipy.stats.t.logpdf(Y.flatten(), dof, location).sum()
    assert fitted.log_likelihood == pytest.approx(alone, abs=1e-3)


def test_tensorboard_and_ctrl_c(tmp_path):
    class Impatient(SummaryWriter):
        calls = 0

        def add_scalar(self, *arguments):
            self.calls += 1
            if self.calls == 12:
                raise KeyboardInterrupt
            super().add_scalar(*arguments)

    with Impatient(tmp_path) as writer, pytest.warns(AccuracyWarning, match="interrupted"):
        fitted = fit(model := independent(), writer=writer)
    logged = [
        e.value for e in EventAccumulator(str(tmp_path)).Reload().Scalars("fit/log_likelihood")
    ]
    assert fitted.log_likelihood == pytest.approx(max(logged), 1e-6) and max(logged) > logged[0]
    assert not fitted.converged and model.p == fitted.estimates["p"]
    assert fitted.standard_errors["p"].isnan()


def test_a_network_in_float32_with_inputs():
    layer, u = nn.Linear(2, 1), torch.randn(200, 2, generator=seeded(1))
    y = u @ torch.tensor([[1.0], [-2.0]]) + 0.5 + torch.randn(200, 1, generator=seeded(2))
    model = walk(initial_cov=0.0, transition_cov=0.0, observation=lambda x, u: x + layer(u)).float()
    model.layer = layer
    fitted, terms = fit(model, y, inputs=u), torch.cat([u, torch.ones(200, 1)], 1)
    found = torch.cat([value.flatten() for value in fitted.estimates.values()])
    torch.testing.assert_close(
        found, torch.linalg.lstsq(terms, y).solution[:, 0], atol=3e-3, rtol=0
    )
    torch.testing.assert_close(fitted.covariance, (terms.T @ terms).inverse(), atol=2e-5, rtol=0)
    assert fitted.converged


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"q": "positive"}, r"names \['q'\]"),
        ({"p": "positive"}, "p must start inside"),
        ({"p": (1, 2)}, "p must start inside"),
        ({"p": (1, -1)}, "Give 'positive'"),
        ({"p": constraints.nonnegative_integer}, "cannot map onto"),
    ],
)
def test_bad_constraints(given, message):
    with pytest.raises(ValueError, match=message):
        fit(independent(), constraints=given)


def test_bad_calls():
    for model, y, message in [
        (walk(), Y, "nothing to fit"),
        (independent(), Y * NAN, "no observations"),
        (independent(torch.sum, [0.0] * 300), Y, "up to 200"),
        (independent(), Y.view(20, 2), "2 column"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(model, y)
    with pytest.raises(TypeError, match="needs a filter"):
        torchflow.fit(independent(), Y)


def test_the_filter_warns_of_a_model_that_does_not_explain_the_data():
    with pytest.warns(AccuracyWarning, match="lost"):
        fit(independent(observation_cov=1e-3))
