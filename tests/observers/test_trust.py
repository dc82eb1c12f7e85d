"""A run whose likelihood is far off says so, and a sound one reports its Monte Carlo error."""

import warnings

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments import trust
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from torchflow import AccuracyWarning, BootstrapProposal

from ..support import NAN, assert_near, copies, tensor, walk

EYE, T = torch.eye(2).double(), tensor(range(95))
LAG = Linear(
    EYE[0] * 0, EYE, tensor([[1, 0], [1, 0]]), tensor([1, 0]).diag(), EYE[1:], tensor([[1e-4]])
)
LAG_Y = 3 * (0.6 * T[:40, None]).sin()
DRIFT = 0.01 * tensor([[1 / 3, 1 / 2], [1 / 2, 1]])
OUTAGE = Linear(EYE[0] * 0, EYE / 100, EYE.flip(0).triu() + EYE, DRIFT, EYE[:1], tensor([[0.0025]]))
OUTAGE_Y = torch.where((T >= 10) & (T < 70), NAN, 0.004 * (T - 10).clamp_min(0) ** 2)[:, None]


@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.parametrize(
    ("system", "y", "exact", "step"), [(LAG, LAG_Y, -67.635, 4), (OUTAGE, OUTAGE_Y, 31.17, 71)]
)
def test_the_worst_cases_warn_of_the_step_and_of_a_cure_that_works(
    system, y, exact, step, lookahead
):
    pf = textbook(system.model(), lookahead=lookahead)
    with pytest.warns(AccuracyWarning, match=r"At step \d+.*Pass marginalise='auto'"):
        found = pf(copies(y, 20), generator=seeded(0))
    off = (found.log_likelihood - exact).abs() > 10
    assert off.sum() >= 5 and found.unreliable[step:].amax(0).all()
    assert found.state.log_likelihood_error[off].isnan().all()
    assert (found.covariance.diagonal(0, 2, 3) >= 0).all()
    with warnings.catch_warnings(action="error"):
        cured = textbook(system.model(), num_particles=1, marginalise="auto")(y)
    assert_near(cured.log_likelihood, exact, 0.005)
    assert cured.log_likelihood_error == 0


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
def test_a_fixed_lag_smoother_has_no_negative_variance():
    smoother, state = torchflow.FixedLagSmoother(textbook(LAG.model()), 3), None
    for row in copies(LAG_Y, 20):
        state = smoother.step(row, state, generator=seeded(0))
        assert (state.covariance.diagonal(0, -2, -1) >= 0).all()


SCORED = {"observation": None, "observation_cov": None}
CURES = {
    "Move each reading": (
        LAG.model(observation_log_prob=lambda y, x: D.Normal(x[1], 0.01).log_prob(y), **SCORED),
        {},
    ),
    "Name no proposal, pass lookahead=True or use more": (
        walk(observation_cov=1e-8, transition=torch.sin),
        {"proposal": BootstrapProposal()},
    ),
    r"\. Use more particles\.": (
        walk(
            transition=lambda x: D.Poisson(x.abs() + 1), transition_cov=None, observation_cov=1e-3
        ),
        {"num_particles": 10},
    ),
}


@pytest.mark.parametrize("cure", CURES)
def test_the_cure_is_the_one_for_the_model(cure):
    model, options = CURES[cure]
    with pytest.warns(AccuracyWarning, match=cure):
        textbook(model, **options)(LAG_Y.abs().round(), generator=seeded(0))


@pytest.mark.parametrize(
    "options", [{"moves": 1}, {"annealing": 1}, {"resampling_gradient": "transport"}], ids=str
)
def test_without_families_there_is_still_an_alarm_but_one_run_has_no_error(options):
    pf = textbook(LAG.model(), torchflow.UnbiasedFlowProposal(2), 30, **options)
    with pytest.warns(AccuracyWarning):
        assert pf(LAG_Y, generator=seeded(0)).unreliable[-1] == 1
    pf.model = walk()
    found = pf(LAG_Y[:8], generator=seeded(0))
    assert found.state.log_likelihood_error.isnan() and not found.unreliable.any()


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
def test_a_short_sweep():
    rows = trust.sweep(2, 40, 8)
    (caught, bad), (false, good), _ = (map(int, n.split(" of ")) for n in trust.counted(rows))
    assert bad > 40 and good > 100
    assert caught >= 0.9 * bad and false <= 0.06 * good  # runs of one model go together


@pytest.mark.parametrize(
    "options",
    [
        {"proposal": BootstrapProposal()},
        {"proposal": BootstrapProposal(), "resampling_gradient": "soft", "alarms": False},
        {"resampling": "multinomial"},
        {"ess_threshold": 0.5},
        {"ess_threshold": 0.0, "num_particles": 1000},
        {"lookahead": True},
    ],
    ids=str,
)
def test_the_error_is_the_deviation_of_repeated_runs(options):
    model = Linear.scalar(A=0.9, Q=0.3).model()
    y = model.simulate(10 if options.get("ess_threshold") == 0 else 60, generator=seeded(0))[1]
    found = textbook(model, **options)(copies(y, 300), generator=seeded(0))
    ratios = found.state.log_likelihood_error / found.log_likelihood.std()
    assert 0.8 < ratios.median() < 1.25 and ((ratios > 1 / 1.5) & (ratios < 1.5)).sum() > 240


def test_the_error_is_the_same_online_compiled_and_in_training():
    torch.manual_seed(0)
    pf = textbook(walk(observation=nn.Linear(1, 1).double()), BootstrapProposal(), 50)
    y, state, generator = LAG_Y[:12] / 3, None, seeded(0)
    first = pf(y, generator=seeded(0))
    first.log_likelihood.backward()
    waiting = pf(y, generator=seeded(0))
    assert "log_likelihood_error" not in vars(waiting) and first.log_likelihood_error > 0
    with torch.no_grad():
        compiled = pf.compile()(y, generator=seeded(0))
        for row in y:
            state = pf.step(row, state, generator=generator)
    for other in waiting, compiled.state, state:
        assert_near(other.log_likelihood_error, first.state.log_likelihood_error, 1e-9)


def test_few_particles_cannot_tell():
    assert textbook(walk(), num_particles=1)(torch.zeros(5)).state.log_likelihood_error.isnan()
