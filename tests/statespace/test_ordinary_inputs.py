"""Exact sensors, blank inputs, repeated times, low rank, large sizes, bearings and clocks."""

import warnings

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from torchflow import AccuracyWarning

from ..support import NAN, assert_mean, assert_near, copies, tensor, walk

pytestmark = pytest.mark.filterwarnings("error::torchflow.AccuracyWarning")
WAVE = 2 * (0.6 * tensor(range(40))).sin()[:, None]


def arma(R, H=((1, 1),)):
    Q = tensor([[1, 0.5], [0.5, 0.5]])
    return Linear(tensor([0, 0]), Q, tensor([[0.8, 0], [0, 0]]), Q, tensor(H), tensor(R))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("dtype", "near"), [(torch.float64, 1e-4), (torch.float32, 2e-3)])
@pytest.mark.parametrize("variance", [0.0, 1e-30])
def test_a_sensor_without_noise(variance, dtype, near, compiled):
    pf = textbook(arma([[variance]]).model(), None, 1, marginalise="auto").to(dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot resolve the noise")
        found = (pf.compile() if compiled else pf)(WAVE)
    assert_near(found.log_likelihood, -64.0961, near)
    assert_near(found.covariance, arma([[0.0]]).filter(WAVE).covariance, near)


def test_an_exact_entry_among_noisy_ones_and_gaps():
    system = arma(tensor([0.5, 0, 1]).diag().tolist(), [[1, 0], [1, 1], [0, 1]])
    y = system.model().simulate(20, generator=seeded(0))[1]
    y[3, 1], y[5, 0] = NAN, NAN
    found = textbook(system.model(), None, 1, marginalise="auto")(y)
    assert_near(found.log_likelihood, system.filter(y).log_likelihood, 1e-8)
    with pytest.raises(ValueError, match="singular.*marginalised"):
        textbook(system.model())(y)


@pytest.mark.parametrize("start", [1e6, 1e10])
def test_a_vague_start_beside_a_sharp_sensor_in_float32(start):
    system = Linear.scalar(P=start, Q=0, R=1e-6)
    found = textbook(system.model(), None, 1, marginalise="auto").float()([0.5] * 4)
    assert_near(1e6 * found.covariance, [1, 1 / 2, 1 / 3, 1 / 4], 1e-3)


def test_drawn_particles_meet_a_nearly_exact_sensor():
    found = textbook(arma([[1e-28]]).model())(copies(WAVE, 200), generator=seeded(0))
    assert_mean((found.log_likelihood + 64.0961).exp(), 1)


class TestBlankInputs:
    def filter(self, **changes):
        parts = {
            "transition_cov": 0.1,
            "observation_cov": 0.25,
            "observation": lambda x, u: x + 2 * u,
        }
        return textbook(walk(**parts | changes), None, 1, marginalise="auto")

    @pytest.mark.parametrize("compiled", [False, True])
    def test_beside_a_blank_reading(self, compiled):
        pf, y, u, state = self.filter(), [1, NAN, 2], [0.5, NAN, 1], None
        pf = pf.compile() if compiled else pf
        for reading, given in zip(y, u, strict=True):
            state = pf.step([reading], state, [given])
        assert_near(
            torch.stack([pf(y, u).log_likelihood, state.log_likelihood]), [-1.7341] * 2, 1e-4
        )

    def test_each_sensor_has_its_own_accuracy_and_the_first_row_no_interval(self):
        pf = self.filter(
            observation=lambda x: x.expand(2),
            observation_cov=lambda u: u["sd"] ** 2,
            transition_cov=lambda x, u: u["dt"],
        )
        y, sd, dt = tensor([[1, NAN], [NAN, 2]]), tensor([[1, NAN], [NAN, 0.5]]), tensor([NAN, 1])
        full = pf(y, {"sd": sd.nan_to_num(7), "dt": dt.nan_to_num(7)})
        assert_near(pf(y, {"sd": sd, "dt": dt}).log_likelihood, full.log_likelihood, 1e-12)
        with pytest.raises(ValueError, match=r"\['sd'\] has nan at step 0.*entry 0.*uses"):
            pf(y, {"sd": sd.flip(1), "dt": dt})

    @pytest.mark.parametrize("f", [lambda x, u: x + u, lambda x, u: x + (u > 1.2)])
    def test_one_that_the_transition_uses_is_refused(self, f):
        with pytest.raises(ValueError, match="inputs has nan at step 1"):
            self.filter(transition=f)([1, NAN, 2], [0.5, NAN, 1])


@pytest.mark.parametrize(
    "law",
    [
        lambda x, dt: D.Normal(x, (0.3 * dt).sqrt()),
        lambda x, dt: D.MultivariateNormal(x, scale_tril=(0.3 * dt).sqrt()[None]),
    ],
)
def test_two_readings_at_one_time(law):
    model = walk(transition=law, transition_cov=None, observation=lambda x: x)
    y, dt = tensor([0, 1, 1.4, 2]), tensor([0, 1, 0, 1])
    exact = textbook(model, None, 1, marginalise="auto")
    assert_near(exact(y, dt).log_likelihood, -5.826, 1e-3)
    paths = textbook(model, None, 2000).smooth(y, inputs=dt, generator=seeded(0))
    assert torch.equal(paths[1], paths[2])
    assert_near(paths.mean(1), exact.smooth(y, 20_000, dt, seeded(0)).mean(1), 0.08)


@pytest.mark.parametrize("size", [4, 8, 20])
@pytest.mark.parametrize("as_function", [False, True])
def test_low_rank_in_float32(size, as_function):
    roots = torch.randn(40 if as_function else 150, size, size // 2, generator=seeded(0))
    for Q in roots @ roots.mT:
        noise = (lambda x, u, Q=Q: u * Q) if as_function else Q
        model = walk(initial_mean=torch.zeros(size), initial_cov=0.0, transition_cov=noise)
        model.observation = lambda x: x[0]
        pf = textbook(model, None, 1, marginalise="auto", alarms=False)
        assert_near(pf([NAN, NAN], [1, 1] if as_function else None).covariance[1], Q, 1e-3)


def test_large_sizes_take_the_work_that_the_algebra_needs(monkeypatch):
    sizes, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda a: sizes.append(a.shape[-1]) or cholesky(a)
    )
    H = torch.randn(300, 3, dtype=torch.float64, generator=seeded(0)) / 30
    system = Linear(
        H[0], torch.eye(3).double(), *[torch.eye(3).double()] * 2, H, torch.eye(300).double()
    )
    model, y = system.model(observation=lambda x: H @ (x + 0 * x.sin())), torch.zeros(1, 300)
    found = textbook(model, torchflow.UnscentedProposal(), 1000)(y, generator=seeded(0))
    assert_near(found.log_likelihood, system.filter(y).log_likelihood, 0.02)
    assert max(sizes) <= 7
    rows, widened = [], torchflow.statespace.carried_gaussians.widened
    monkeypatch.setattr(
        "torchflow.statespace.carried_gaussians.widened",
        lambda *a: rows.append(a[0].count) or widened(*a),
    )
    wide = walk(initial_mean=torch.zeros(40).double(), observation=lambda x: x[:2])
    textbook(wide, None, 1, marginalise="auto", innovations=True)(torch.zeros(5, 2))
    assert sum(rows) == 3 * 4  # the step, the innovations and the alarm each move it on once


def test_bearings_as_a_law_wrap():
    start = {"initial_mean": tensor([3.14]), "initial_cov": 1e-3, "transition_cov": 1e-4}
    model = walk(observation=lambda x: D.VonMises(x, 1000.0), observation_cov=None, **start)
    y = model.simulate(60, generator=seeded(0))[1]
    found = textbook(model, torchflow.BootstrapProposal(), innovations=True)(y, None, seeded(0))
    assert y.min() < -3 and y.max() > 3 and not found.lost.any()
    assert_mean(found.innovation**2 / found.innovation_cov[:, 0], 1)


def test_a_clock_that_float32_cannot_hold():
    pf = textbook(walk(initial_mean=torch.zeros(1), transition=lambda x, u: x + 0 * u))
    clock = 1.7e9 + 10 * tensor(range(5))
    for given in clock, clock.long().numpy(), clock.tolist():
        with pytest.warns(AccuracyWarning, match="float32 can resolve.*offset"):
            pf(torch.zeros(5), given)
    with pytest.warns(AccuracyWarning, match="float32 can resolve"):
        pf.step([0.0], None, clock[1:2])
    pf(torch.zeros(5), clock - clock[0] + 0.1)
    pf(torch.zeros(5), clock * tensor(range(5)))
