"""What every filter does, whatever it carries."""

import io
from unittest import mock

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from experiments.launches import Operations
from torchflow import EnsembleFilter, GaussianFilter
from torchflow.numerics import tensors
from torchflow.observers import alarms

from ..support import NAN, assert_near, disguise, disguised, random_linear, tensor, walk

FILTERS = {  # each with how near it comes to Kalman's answers, and the size of a quick one
    "extended": (lambda m, **o: GaussianFilter(m, "extended", **o), 1e-9),
    "unscented": (lambda m, **o: GaussianFilter(m, "unscented", **o), 1e-9),
    "posterior": (GaussianFilter, 1e-9),
    "mixture": (lambda m, **o: GaussianFilter(m, components=5, **o), 1e-9),
    "ensemble": (lambda m, **o: EnsembleFilter(m, 4000, **o), 0.15),
    "particles": (lambda m, **o: textbook(m, torchflow.ExtendedProposal(), 4000, **o), 0.15),
}


@pytest.fixture(params=FILTERS)
def kind(request):
    return FILTERS[request.param]


def small(kind, model, members=12, **options):
    built = kind[0](model, **options)
    built.num_members, built.num_particles = members, 12
    return built


def curved(gain):
    return walk(
        initial_mean=tensor([0.3, -0.2]),
        transition=lambda x, u: gain * x.flip(0).sin() + u,
        transition_cov=0.2,
        observation=lambda x: torch.stack([x[0] + 0.3 * x[1] ** 2, gain * x[1]]),
        observation_cov=0.1,
    )


def data(steps=9):
    y = torch.randn(steps, 3, 2, dtype=torch.float64, generator=seeded(0))
    y[2, 1, 0], y[3, 2], y[5:6] = NAN, NAN, NAN
    return y, y.nan_to_num(0)[..., :1].cos()


@pytest.mark.parametrize("width", [1, 3])
def test_a_linear_model_with_gaps_in_a_batch(kind, width):
    (build, near), system = kind, random_linear(1, 2, width)
    y = system.model().simulate(6, 2, generator=seeded(0))[1]
    y[1, 0, 0], y[2, 1], y[4] = NAN, NAN, NAN
    model = disguised(system, transition=lambda x: disguise(system.A @ x))
    found = build(model, keep_history=True)(y, generator=seeded(0))
    for b in range(2):
        exact = system.filter(y[:, b])
        assert_near(found.mean[:, b], exact.mean, near)
        assert_near(found.covariance[:, b], exact.covariance, 2 * near)
        assert_near(found.log_likelihood[b], exact.log_likelihood, 2 * near)
        deviations = exact.covariance.diagonal(0, 1, 2).sqrt()
        assert_near(found.quantile(0.8413447460685)[:, b], exact.mean + deviations, 1.5 * near)
        density = D.MultivariateNormal(exact.mean, exact.covariance).log_prob(exact.mean + 0.3)
        assert_near(found.log_prob(found.mean.detach() + 0.3)[:, b], density, 2 * near)


def test_innovations_and_forecasts(kind):
    (build, near), system = kind, Linear.scalar(A=0.9, Q=0.3)
    filtered, y = build(system.model(), innovations=True), tensor([[1], [0.5], [2], [NAN], [NAN]])
    found, exact = filtered(y[:3], generator=seeded(0)), system.filter(y)
    assert_near(found.innovation[1:], y[1:3] - 0.9 * exact.mean[:2], near)
    assert_near(found.innovation_cov[1:], 0.81 * exact.covariance[:2] + 1.3, near)
    ahead = filtered.forecast(found.state, 2, generator=seeded(0))
    assert_near(ahead.mean, exact.mean[3:], near)
    assert_near(ahead.covariance, exact.covariance[3:], near)
    assert ahead.observations.shape[1] >= 100


def test_angles(kind):
    angles = {"angular_states": (0,), "angular_observations": (0,), "transition_cov": 0.01}
    model = walk(initial_mean=tensor([3.1]), initial_cov=0.01, observation_cov=0.01, **angles)
    exact = Linear.scalar(3.1, 0.01, 1, 0.01, 1, 0.01).filter(tensor([[3.25], [3.3]]))
    found = kind[0](model)(tensor([3.25, 3.3]) - 2 * torch.pi, generator=seeded(0))
    assert_near(found.mean, exact.mean - 2 * torch.pi, kind[1] / 10 + 1e-9)


def test_steps_and_stored_states_go_on_as_one_run(kind):
    filtered, (y, u) = small(kind, curved(0.8)), data()
    whole, generator, state = filtered(y, u, seeded(0)), seeded(0), None
    for row, given in zip(y, u, strict=True):
        torch.save(filtered.step(row, state, given, generator), file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert_near(state.covariance, whole.covariance[-1], 1e-12)
    assert_near(state.log_likelihood, whole.log_likelihood, 1e-12)
    assert state.particles.shape[:2] == state.log_weights.shape
    assert filtered(y[:0], u[:0]).mean.shape == (0, 3, 2)


@pytest.mark.parametrize("way", ["checkpoints", "native", "cuda"])
def test_each_way_to_run_gives_the_same_values_and_gradients(kind, way):
    gain, (y, u), found = tensor(0.8).requires_grad_(), data(), []
    other = small(kind, curved(gain), 4, checkpoint_every=4 if way == "checkpoints" else None)
    for each in small(kind, curved(gain), 4), other if way == "checkpoints" else other.compile(way):
        result = each(y, u, seeded(0))
        loss = result.log_likelihood.sum() + result.mean.sin().sum() + result.covariance.sum()
        found.append([result.mean, result.covariance, *torch.autograd.grad(loss, gain)])
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-7)


def test_a_network_trains_in_float32(kind):
    torch.manual_seed(0)
    f, h = (nn.Sequential(nn.Linear(3, 200), nn.Tanh(), nn.Linear(200, 3)) for _ in "fh")
    model = walk(initial_mean=torch.zeros(3), transition=f, observation=h, transition_cov=0.1)
    filtered, y, losses = small(kind, model).compile(), 2 + torch.zeros(8, 2, 3), []
    optimiser = torch.optim.Adam(filtered.parameters(), 0.003)
    for _ in range(6):
        optimiser.zero_grad()
        losses.append(-filtered(y, generator=seeded(0)).log_likelihood.mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 5


def test_a_lost_track_is_warned_of_logged_and_plotted(kind):
    writer, truth = mock.Mock(), torch.zeros(12, 1)
    filtered = small(kind, walk(transition=lambda x: 0 * x))
    with pytest.warns(torchflow.AccuracyWarning, match="the track is lost"):
        result = filtered(30 + truth, None, seeded(0), torchflow.TensorBoardMonitor(writer, truth))
    assert {"filter/rmse", "filter/lost"} <= {c.args[0] for c in writer.add_scalar.call_args_list}
    assert result.lost[-1] == 1 and torchflow.plot(result, truth).axes


def test_nothing_is_made_on_a_default_device_and_no_step_waits_for_one(kind, monkeypatch):
    monkeypatch.setattr(tensors, "_READ_THE_HOST", False)
    monkeypatch.setattr(alarms, "warn_of", mock.Mock())  # to word a warning, it reads the device
    filtered, (y, u), generator, reads = small(kind, curved(0.8)), data(), seeded(0), []
    for steps in 7, 9, 7, 9:
        with Operations() as mode, torch.device("meta"):
            assert filtered(y[:steps], u[:steps], generator).mean.is_cpu
        reads.append(mode.reads)
    looks = getattr(filtered, "method", "") == "posterior" and filtered.components == 1
    assert reads[3] - reads[2] == 2 * looks  # at each step, whether to start again
    assert filtered.to("meta")(y, u).covariance.is_meta
