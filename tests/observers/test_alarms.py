"""The diagnostics ``lost`` and ``collapsed``, and their warnings."""

import warnings

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear

from ..smc.test_marginalising import TREND
from ..support import NAN, assert_near, copies, tensor, walk

pytestmark = pytest.mark.filterwarnings("error::torchflow.AccuracyWarning")
RAMP = torch.arange(0, 60, 2.0)[:, None]


def test_a_vague_start_that_loses_the_track_says_so():
    pf = textbook(TREND.model())
    message = r"At step \d+, sequence \d+, as in \d+ other.*lost.*marginalise='auto'"
    with pytest.warns(torchflow.AccuracyWarning, match=message) as caught:
        found = pf(copies(RAMP, 40), generator=seeded(0))
    flagged = found.lost.amax(0) > 0
    assert len(caught) == 1 and found.lost.shape == (30, 40)
    assert flagged[found.log_likelihood < -200].all() and flagged.sum() >= 20
    assert not flagged[found.log_likelihood > -60].any()


def test_a_constant_that_collapses_says_so():
    F, Q = tensor([[0.8, 1], [0, 1]]), tensor([0.09, 0]).diag()
    system = Linear(tensor([0.0, 0]), torch.eye(2).double(), F, Q, TREND.H, tensor([[0.01]]))
    y = system.model().simulate(300, generator=seeded(0))[1]
    with pytest.warns(torchflow.AccuracyWarning, match=r"step \d+.*\(1,\).*collapsed.*marginalise"):
        found = textbook(system.model())(y, generator=seeded(0))
    assert found.collapsed[0] == 0 and found.collapsed[-1] == 1
    found = textbook(system.model(), marginalise=(1,))(y, generator=seeded(0))
    exact = system.filter(y)
    assert_near(found.mean[-1], exact.mean[-1], 0.03)
    assert_near(found.covariance[-1, 1, 1].sqrt(), exact.covariance[-1, 1, 1].sqrt(), 0.001)


def test_a_constant_in_a_simulator_that_is_not_linear_gets_another_cure():
    def f(x, noise):
        return torch.stack([x[1].tanh() * x[0] + noise[0], x[1]])

    parts = {"transition_cov": None, "transition_noise": 1, "observation": lambda x: x[0]}
    model = walk(initial_mean=tensor([0.0, 0]), transition=f, **parts)
    with pytest.warns(torchflow.AccuracyWarning, match="collapsed.*regularise='shrunk'"):
        textbook(model, torchflow.BootstrapProposal(), 20)(torch.zeros(80))
    cured = textbook(model, torchflow.BootstrapProposal(), 20, regularise="shrunk")
    assert not cured(torch.zeros(80)).collapsed.any()


@pytest.mark.parametrize(
    "parts",
    [
        {"initial_cov": [1.0, 0], "transition": lambda x: x + 1},
        {"transition": lambda x: TREND.A.T @ x},
    ],
    ids=["known from the start", "moved by another's noise"],
)
def test_other_states_without_noise_raise_no_alarm(parts):
    sensor = {"observation": lambda x: x[0], "observation_cov": 1e-6}
    model = walk(initial_mean=tensor([0.0, 0]), transition_cov=[1.0, 0], **sensor, **parts)
    y = model.simulate(30, generator=seeded(0))[1]
    with pytest.warns(torchflow.AccuracyWarning, match="too few lines"):  # so sharp a sensor
        pf = textbook(model, torchflow.BootstrapProposal())
        assert not pf(y, generator=seeded(0)).collapsed.any()


SENSORS = {
    "Gaussian": {},
    "Student-t": {"observation_dof": 2.0},
    "counts": {"observation": lambda x: D.Poisson(x.exp() + 9), "observation_cov": None},
}


@pytest.mark.parametrize("name", SENSORS)
def test_an_outlier_is_no_lost_track_but_a_run_of_them_is(name):
    model = walk(transition=lambda x: x / 2, transition_cov=0.01, **SENSORS[name])
    warnings.filterwarnings("ignore", ".*too few lines")  # an outlier does spoil the likelihood
    pf = textbook(model, torchflow.BootstrapProposal())
    y = model.simulate(70, 20, generator=seeded(0))[1]
    y[20], y[30:40] = 1000, NAN
    assert not pf(y, generator=seeded(0)).lost.any()
    y[25:, 7] = 1000
    with pytest.warns(
        torchflow.AccuracyWarning, match="At step (29|3.), sequence 7, the track is lost"
    ):
        found = pf(y, generator=seeded(0)).lost
    assert found[35:, 7].all() and found.sum() == found[:, 7].sum()


def test_online_steps_have_the_same_alarms_and_one_warning():
    pf, y = (
        textbook(walk(transition_cov=1e-4), torchflow.BootstrapProposal()),
        9 * RAMP,
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        whole, state, generator, flags = pf(y, generator=seeded(0)), None, seeded(0), []
        for row in y:
            flags.append((state := pf.step(row, state, generator=generator)).lost)
    assert torch.equal(torch.stack(flags), whole.lost) and whole.lost.any()
    lost = [str(warning.message) for warning in caught if "is lost" in str(warning.message)]
    assert len(lost) == 2 and lost[0].partition("From")[0] == lost[1].partition("From")[0]


def test_an_untrained_network_is_warned_of_once():
    model = walk(observation=nn.Sequential(nn.Linear(1, 1), nn.Tanh()).double())
    pf = textbook(model, torchflow.BootstrapProposal(), checkpoint_every=4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for shift in range(3):
            (result := pf(RAMP[shift : shift + 12] + 9)).log_likelihood.backward()
    assert len(caught) == 1 and result.lost[-1] == 1
