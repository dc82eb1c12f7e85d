"""A step with networks is replayed, and gives eager's values and gradients from the same seed."""

import io
import logging
from unittest import mock

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from experiments.launches import Operations
from torchflow.core import deferred_observers
from torchflow.core.step import FilterStep
from torchflow.numerics import tensors
from torchflow.observers.alarms import Alarms

from ..manual import ClimbingProposal, CubatureFilter
from ..support import NAN, assert_mean, copies, tensor, walk

BOOTSTRAP = torchflow.BootstrapProposal()


def network(inputs, outputs, activation=nn.Tanh):
    return nn.Sequential(nn.Linear(inputs, 300), activation(), nn.Linear(300, outputs))


class Function(nn.Module):
    def __init__(self, call, *parts):
        super().__init__()
        self.call, self.parts = call, nn.ModuleList(parts)

    def forward(self, x, u):
        return self.call(x, u, *self.parts)


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.scale = nn.GRUCell(3, 2), network(2, 2, nn.SiLU)

    def forward(self, x, u, noise):
        return self.cell(torch.cat([u, noise]), x) + 0.1 * self.scale(x) * noise


def in_place(x, u, f):
    out = f(x).clone()
    out[0] += u[0]
    return out.mul_(0.5).clamp(-0.3, 0.3)


def image(x, u, f, convolution):
    return convolution(f(x).view(1, 4, 4)).flatten()[:3]


NO_COV = {"observation_cov": None}
CASES = {
    "additive": lambda: {"transition_cov": torchflow.LearnableCovariance([[1.0, 0.3], [0.3, 1]])},
    "in place": lambda: {"transition": Function(in_place, network(2, 2, lambda: nn.ReLU(True)))},
    "recurrent": lambda: {"transition": Cell(), "transition_noise": 2, "transition_cov": None},
    "convolution": lambda: {"observation": Function(image, network(2, 16), nn.Conv2d(1, 2, 3))},
    "counts": lambda: (
        NO_COV | {"observation": Function(lambda x, u, h: D.Poisson(h(x).exp()), network(2, 3))}
    ),
    "heavy tails": lambda: {
        "observation_dof": 4.0,
        "observation_cov": [[1.0, 0.2, 0], [0.2, 1, 0], [0, 0, 1]],
    },
    "varying noise": lambda: {
        "observation_cov": Function(lambda x, u, r: r(x).exp(), network(2, 3)),
        "transition_cov": lambda x, u: 1 + x**2,
    },
    "angles": lambda: {"angular_states": (0,), "angular_observations": (1,)},
    "given start": lambda: {
        "initial": D.Normal(nn.Parameter(torch.zeros(3, 2)), 1.0),
        "initial_mean": None,
        "initial_cov": None,
    },
}


def neural(**changes):
    parts = {
        "initial_mean": torch.zeros(2),
        "transition": Function(lambda x, u, f: f(x) + u, network(2, 2)),
        "observation": network(2, 3),
    }
    return walk(**parts | changes).double()


def outcome(pf, y, inputs):
    result = pf(y, inputs, seeded(1), keep_history=True)
    loss = result.log_likelihood.sum() + result.mean.sin().sum() + result.particles[3].sum()
    gradients = torch.autograd.grad(loss, [inputs, *pf.parameters()])
    return {k: v for k, v in vars(result).items() if k not in ("state", "_unread")}, gradients


def assert_replayed(pf, caplog, gaps=True, backend=None):
    caplog.set_level(logging.INFO, "torchflow")
    inputs = torch.randn(9, 3, 1, dtype=torch.float64, generator=seeded(0)).requires_grad_()
    y = pf.model.simulate(9, 3, inputs, seeded(0))[1]
    if gaps:
        y[2, 1, 0], y[4, 2], y[6] = NAN, NAN, NAN
    expected = outcome(pf, y, inputs)
    pf.compile(backend)
    torch.testing.assert_close(
        outcome(pf, y, inputs), expected, rtol=1e-6, atol=1e-7, equal_nan=True
    )
    with mock.patch.object(
        FilterStep, "__call__", side_effect=AssertionError("Python took a step")
    ):
        outcome(pf, y, inputs)
    assert "time loop" not in caplog.text and "compiled as a" in pf.extra_repr()


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients(name, backend, caplog):
    pf = textbook(neural(**CASES[name]()), BOOTSTRAP, 7, alarms=False)
    assert_replayed(pf, caplog, backend=backend)


@pytest.mark.parametrize(
    "options",
    [
        {"resampling_gradient": "detach"},
        {"resampling_gradient": "soft", "ess_threshold": 0.7},
        {"lookahead": True, "resampling": "multinomial"},
        {"truncate": 4, "checkpoint_every": 3},
        {"num_particles": 1},
    ],
    ids=str,
)
def test_options(options, backend, caplog):
    torch.manual_seed(0)
    pf = textbook(neural(), BOOTSTRAP, **{"num_particles": 7} | options, alarms=False)
    assert_replayed(pf, caplog, gaps=False, backend=backend)


@pytest.mark.parametrize("kind", ["filter", "proposal"])
def test_a_users_parts_are_replayed_too(kind, backend, caplog):
    torch.manual_seed(0)
    model = neural()
    pf = (
        CubatureFilter(model, alarms=False)
        if kind == "filter"
        else textbook(model, ClimbingProposal(2), 5, alarms=False)
    )
    assert_replayed(pf.double(), caplog, backend=backend)


def test_the_short_way_is_unbiased():
    wide = nn.Linear(1, 2000, bias=False).double().requires_grad_(False)
    nn.init.constant_(wide.weight, 1 / 2000)
    y = tensor([[0.5], [NAN], [1.5]])
    pf = textbook(walk(observation=lambda x: wide(x).sum()), BOOTSTRAP, 10, alarms=False)
    found = pf(copies(y, 500), generator=seeded(0)).log_likelihood
    assert_mean((found - Linear.scalar().filter(y).log_likelihood).exp(), 1)


def test_training_and_changes_to_the_model_take_effect():
    torch.manual_seed(0)
    table = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
    model = neural(transition=lambda x: model.observation(x)[:2] + table[model.row])
    model.row, y = 0, torch.ones(9, 3)
    eager, compiled = (textbook(model, BOOTSTRAP, 7, alarms=False) for _ in range(2))
    compiled.compile()
    for change in (
        lambda: None,
        lambda: model.observation[0].weight.data.mul_(2),
        lambda: setattr(model, "row", 1),
        lambda: model.observation.__setitem__(1, nn.Sigmoid()),
    ):
        change()
        torch.testing.assert_close(*(pf(y, generator=seeded(0)).mean for pf in (compiled, eager)))


def test_a_hook_that_keeps_notes_is_run_at_every_step():
    model, notes = neural(transition=lambda x: x), []
    model.observation.register_forward_hook(lambda *_: notes.append(len(notes)))
    pf = textbook(model, BOOTSTRAP, 7, alarms=False).compile()
    pf(torch.ones(9, 3))
    before = len(notes)
    pf(torch.ones(9, 3))
    assert len(notes) >= before + 9 and "Python runs the time loop" in repr(pf)


def test_an_error_names_its_step():
    pf = textbook(neural(transition=lambda x: x), BOOTSTRAP, 7).compile()
    y = torch.ones(9, 3).double()
    y[7] = 1e200
    with pytest.raises(ValueError, match="At step 7, sequence 0: every particle has weight zero"):
        pf(y)


@pytest.mark.parametrize("compiled", [False, True])
def test_steps_never_wait_for_the_device_or_use_the_default_one(compiled, monkeypatch):
    monkeypatch.setattr(tensors, "_READ_THE_HOST", False)
    q = torchflow.LearnedProposal(lambda prior, y: D.Normal(prior.mean + y[:2], 1.0))
    for proposal in BOOTSTRAP, q, torchflow.SharedFlowProposal():
        pf = textbook(neural(transition=lambda x: x), proposal, 4, alarms=False)
        pf, counts, y = pf.compile() if compiled else pf, [], torch.ones(12, 2, 3)
        for steps in 9, 12, 9, 12:
            with Operations() as mode, torch.device("meta"):
                total = pf(y[:steps]).log_likelihood.sum()
            total.backward()
            counts.append(mode.reads)
        assert counts[2] == counts[3] and total.isfinite()
        assert pf.to("meta")(y).mean.is_meta


class TestAlarmsInTraining:
    @pytest.fixture
    def judged(self, monkeypatch):
        calls, call = [], Alarms.__call__
        monkeypatch.setattr(Alarms, "__call__", lambda *a: calls.append(len(a[3])) or call(*a))
        return calls

    def trained(self):
        torch.manual_seed(0)
        pf = textbook(neural(transition=lambda x: x), BOOTSTRAP, 20)
        pf(torch.zeros(3, 3)).log_likelihood.backward()
        return pf

    LOST = torch.tensor([0.0] * 3 + [50.0] * 12)[:, None].expand(-1, 3)

    @pytest.mark.parametrize("read", ["attribute", "dict", "state", "stored"])
    def test_they_wait_until_they_are_read_and_are_then_right(self, read, judged):
        pf = self.trained()
        judged.clear()
        result = pf(self.LOST, generator=seeded(0))
        state = result.state.detach()
        assert not judged and not result.failed.any() and result.particles is None
        with pytest.warns(torchflow.AccuracyWarning, match="the track is lost"):
            if read == "stored":
                torch.save([result, state], file := io.BytesIO())
                result, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
            assert (
                state.lost
                if read == "state"
                else result.diagnostics
                if read == "dict"
                else result.lost[-1]
            )
        with torch.no_grad():
            torch.testing.assert_close(
                result.diagnostics, pf(self.LOST, generator=seeded(0)).diagnostics
            )

    def test_a_call_after_one_that_was_not_differentiated_is_judged(self):
        pf = self.trained()
        pf(torch.zeros(3, 3))
        with pytest.warns(torchflow.AccuracyWarning, match="the track is lost"):
            pf(self.LOST)

    def test_a_long_training_is_judged_from_time_to_time(self, judged, monkeypatch):
        monkeypatch.setattr(deferred_observers, "JUDGED_EVERY", 3)
        pf, state, counts = self.trained(), None, []
        for _ in range(6):
            judged.clear()
            result = pf(torch.zeros(3, 3), state=state)
            result.log_likelihood.backward()
            state = result.state.detach()
            counts.append(sum(judged))
        assert counts == [0, 0, 3, 0, 0, 3]


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("compiled", [False, True])
def test_moments_in_training_wait_to_be_read_and_then_have_their_gradients(compiled, batch):
    torch.manual_seed(0)
    pf = textbook(neural(transition=lambda x: x / 2), BOOTSTRAP, 9, alarms=False)
    pf, y, found = pf.compile() if compiled else pf, torch.randn(9, *batch, 3), []
    for waits in False, True, True:
        result = pf(y, generator=seeded(0))
        assert ("covariance" not in vars(result)) == waits and result.particles is None
        with torch.no_grad():
            assert torch.allclose(result.mean[-1], result.state.mean)
        pf.zero_grad()
        (result.mean.sin().sum() + result.covariance.sum()).backward()
        found.append([result.mean, result.covariance, *(p.grad for p in pf.parameters())])
    torch.testing.assert_close(found[1:], [found[0]] * 2, rtol=1e-4, atol=1e-4)
