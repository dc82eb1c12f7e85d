"""The race between filters. Its clock is the test's own, so nothing here depends on speed."""

import itertools
import math

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded
from experiments.exact.kalman import Linear
from torchflow.choosing import race

from ..support import NAN, assert_near, tensor, walk


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Each reading of it is a tenth of a second later."""
    ticks = itertools.count()
    monkeypatch.setattr(race, "time", type("Clock", (), {"perf_counter": lambda: next(ticks) / 10}))
    monkeypatch.setattr(torchflow.Filter, "compile", lambda self: self)


def test_on_a_linear_model_the_kalman_filter_is_exact_and_calibrated():
    table = torchflow.compare(Linear.scalar().model(), steps=20, seconds=12, generator=seeded(0))
    (row,) = [row for row in table.rows if row.code == "GaussianFilter(model)"]
    deviation = Linear.scalar().filter(torch.zeros(20, 1)).covariance.sqrt().mean()
    assert abs(row.error - deviation * math.sqrt(2 / math.pi)) < 4 * row.standard_error
    assert row.unbiased and 0.86 < row.coverage < 0.94 and table.rows[0].error > 0.95 * row.error
    for each in table.rows:
        built = eval(each.code, vars(torchflow) | {"model": table.model})
        assert repr(built) == repr(each.candidate.build(table.model)) and each.code in repr(table)


def test_without_truth_predictions_are_scored_and_failures_are_rows():
    model = walk(observation=lambda x, u: D.Cauchy(x + u["bias"], 0.1), observation_cov=None)
    y = tensor([0, 0.3, 9, NAN, 0.5, 0.2, 0.1, 0.4])
    table = torchflow.compare(model, y, {"bias": 0.1}, seconds=30, generator=seeded(0))
    assert (best := table.best()).model is model and table.rows[0].checked
    assert_near(-best(y, {"bias": 0.1}, seeded(0)).log_likelihood / 8, table.rows[0].error, 0.15)
    assert "-log p(y)" in repr(table) and "heavy tails" in repr(table)


def test_with_truth_and_a_limit_on_speed():
    model = walk(transition=lambda x, u: x + u, observation=lambda x: x)
    x, y = model.simulate(10, 9, torch.ones(10, 1), seeded(0))
    table = torchflow.compare(model, y, torch.ones(10, 1), truth=x[..., 0], seconds=20)
    row = next(row for row in table.rows if row.code == "GaussianFilter(model)")
    exact = torchflow.GaussianFilter(model)(y, torch.ones(10, 1)).mean
    assert row.runs == 9 and row.error == pytest.approx(float((exact - x).abs().mean()))
    table.rows[-1].seconds_per_step = 1e-9
    assert type(table.best(seconds_per_step=1e-8)) is table.rows[-1].candidate.kind
    with pytest.raises(ValueError, match="fastest takes 1e-09"):
        table.best(seconds_per_step=1e-10)


def test_a_short_race_says_what_it_left_out():
    table = torchflow.compare(walk(), inputs=None, steps=8, seconds=2, generator=seeded(0))
    assert not table.rows[0].failure and "lack of time" in table.rows[-1].failure


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"truth": [1.0]}, "needs the observations"),
        ({"y": [1.0], "truth": [[1.0, 2.0]]}, "truth has shape"),
        ({"seconds": 0}, "positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchflow.compare(walk(), **arguments)


@pytest.mark.parametrize(("scale", "low", "high"), [(1, 0.8, 0.99), (4, 0.2, 0.5)])
def test_without_truth_calibration_is_that_of_the_predictions(scale, low, high):
    y = scale * walk().simulate(100, generator=seeded(0))[1]
    (row, *_) = torchflow.compare(walk(), y, seconds=0.1).rows
    assert low < row.coverage < high
