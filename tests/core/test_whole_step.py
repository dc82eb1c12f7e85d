"""Steps that are compiled whole give eager's values and gradients, from the same seed."""

import logging

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from torchflow.core import schedule_route
from torchflow.core.step import FilterStep
from torchflow.kernels import runner
from torchflow.kernels.scanning import recorder
from torchflow.observers.alarms import Alarms

from ..support import NAN, tensor, walk

GAIN = tensor(0.8).requires_grad_()
BOOTSTRAP = torchflow.BootstrapProposal()


def plain(**changes):
    return walk(**{"transition": lambda x, u: GAIN * x + u, "observation": torch.sin} | changes)


def pair(**changes):
    parts = {
        "initial_mean": tensor([0.0, 1]),
        "transition": lambda x, u: torch.stack([x[0] + GAIN * x[1], GAIN * x[1] + u[0]]),
        "observation": lambda x: torch.stack([x[0].sin(), x[1]]),
    }
    return walk(**parts | changes)


def counts():
    parts = {"transition": lambda x, u: D.Normal(GAIN * x + u, 0.5), "transition_cov": None}
    return walk(observation=lambda x: D.Poisson(x.exp()), observation_cov=None, **parts)


CASES = {
    "bootstrap": lambda: (plain(angular_states=(0,)), BOOTSTRAP, {"ess_threshold": 0.8}),
    "unbiased": lambda: (plain(), torchflow.UnbiasedFlowProposal(2), {"lookahead": True}),
    "fixed flow": lambda: (
        plain(),
        torchflow.FlowProposal(2, weights="paper"),
        {"resampling": "stratified"},
    ),
    "adaptive flow": lambda: (plain(observation=lambda x: (GAIN * x).sin()), None, {}),
    "linear": lambda: (plain(observation=lambda x: x), None, {"resampling_gradient": "soft"}),
    "marginalised": lambda: (pair(), BOOTSTRAP, {"marginalise": "auto", "truncate": 5}),
    "linear, marginalised": lambda: (pair(observation=lambda x: x), None, {"marginalise": (1,)}),
    "counts": lambda: (counts(), None, {"resampling": "multinomial", "checkpoint_every": 4}),
    "modes": lambda: (
        torchflow.SwitchingModel([plain(), plain(transition_cov=9.0)], [[0.9, 0.1], [0.3, 0.7]]),
        BOOTSTRAP,
        {"resampling_gradient": "detach"},
    ),
}


@pytest.fixture
def python_steps(monkeypatch):
    """The steps that Python has run on real particles."""
    steps, call = [], FilterStep.__call__

    def counted(self, state, frame, random):
        steps.extend([frame.step] * (self.count == 35))
        return call(self, state, frame, random)

    monkeypatch.setattr(FilterStep, "__call__", counted)
    return steps


def outcome(pf, y, inputs):
    result = pf(y, inputs, seeded(1), keep_history=True)
    loss = result.log_likelihood.sum() + result.mean.sin().sum() + result.covariance.sum()
    leaves = [inputs, *(p for p in (GAIN, y, *pf.parameters()) if p.requires_grad)]
    gradients = torch.autograd.grad(loss + result.particles[3].sum(), leaves, allow_unused=True)
    kept = {k: v for k, v in vars(result).items() if k not in ("state", "_unread")}
    return kept, result.state.particles, gradients


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients(name, python_steps, caplog):
    caplog.set_level(logging.INFO, "torchflow")
    model, proposal, options = CASES[name]()
    inputs = torch.randn(9, 3, 1, dtype=torch.float64, generator=seeded(0)).requires_grad_()
    y = model.simulate(9, 3, inputs, seeded(0))[1]
    y[2, 1, 0] = NAN
    if name == "bootstrap":
        y[5:7] = NAN
    pf = textbook(model, proposal, 35, **options)
    expected = outcome(pf, y.requires_grad_(name != "counts"), inputs)
    python_steps.clear()
    torch.testing.assert_close(
        outcome(pf.compile(), y, inputs), expected, rtol=1e-6, atol=1e-7, equal_nan=True
    )
    assert not python_steps, caplog.text


@pytest.mark.parametrize("scheme", ["systematic", "stratified"])
def test_without_history_gradients_cross_calls_and_reach_the_last_particles(scheme, monkeypatch):
    monkeypatch.setattr(schedule_route, "_WORK_PER_CALL", 2e5)
    model, found = plain(observation_cov=1e-3), []  # so that many weights are nearly zero
    inputs = torch.randn(20, 3, 1, dtype=torch.float64, generator=seeded(0))
    y = model.simulate(20, 3, inputs, seeded(0))[1]
    pf = textbook(model, BOOTSTRAP, 35, resampling=scheme)
    for _ in range(2):
        state = pf(y, inputs, seeded(1)).state
        loss = (state.particles.sin().sum(2) * state.log_weights.exp()).sum()
        found.append(
            [state.particles, torch.autograd.grad(loss + state.log_likelihood.sum(), GAIN)]
        )
        pf.compile()
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-7)


def test_a_small_network_in_float32_on_two_threads(python_steps, monkeypatch):
    torch.manual_seed(0)
    h = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 2))
    model = walk(initial_mean=torch.zeros(2), transition=lambda x, u: x / 2 + u, observation=h)
    pf = textbook(model, torchflow.ExtendedProposal(), 35, ess_threshold=0)
    inputs, y = torch.ones(8, 1).requires_grad_(), torch.randn(8, 60, 2)
    expected = outcome(pf, y, inputs)
    python_steps.clear()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    torch.testing.assert_close(
        outcome(pf.compile(), y, inputs), expected, rtol=2e-3, atol=2e-3, equal_nan=True
    )
    assert not python_steps


def unforced(**changes):
    return textbook(walk(**changes), BOOTSTRAP, 35).compile()


def test_calls_of_any_length_and_steps_online_agree(python_steps, monkeypatch):
    pf, y = unforced(), tensor(range(10)).sin()
    whole, state, generator = pf(y, generator=seeded(0)), None, seeded(0)
    for row in y:
        state = pf.step(row, state, generator=generator)
    monkeypatch.setattr(schedule_route, "_WORK_PER_CALL", 1)
    assert torch.equal(state.particles, whole.state.particles) and not python_steps
    assert torch.equal(pf(y, generator=seeded(0)).mean, whole.mean)


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
def test_alarms_are_raised_inside_the_step(monkeypatch):
    model = pair(transition=lambda x: x, transition_cov=[0.1, 0.0], observation=lambda x: x)
    pf, y = textbook(model, BOOTSTRAP, 35), tensor([[0, 1]] * 5 + [[40, 2]] * 15)
    eager, lengths, call = pf(y, generator=seeded(0)), [], Alarms.__call__
    assert all(alarm[0] == 0 and alarm[-1] == 1 for alarm in (eager.lost, eager.collapsed))
    monkeypatch.setattr(Alarms, "__call__", lambda *a: lengths.append(len(a[3])) or call(*a))
    found = pf.compile()(y, generator=seeded(0))
    torch.testing.assert_close(found.diagnostics, eager.diagnostics)
    torch.testing.assert_close(found.state.suspicion, eager.state.suspicion)
    assert set(lengths) == {1}


def test_new_numbers_take_effect_and_an_error_names_its_step():
    pf, y = unforced(), tensor([NAN] * 9)
    pf.model.transition_cov = 1e-20
    assert pf(y).covariance.std() < 1e-6
    y = tensor([0.0] * 7 + [1e200, 0])
    with pytest.raises(ValueError, match="At step 7, sequence 0: every particle has weight zero"):
        pf(y)


@pytest.mark.parametrize("name", ["transition_cov", "observation_cov"])
@pytest.mark.parametrize("kind", [textbook, torchflow.GaussianFilter])
def test_a_variance_from_the_inputs_is_checked_at_every_step(kind, name, backend):
    u = torch.ones(9, 2, 1)
    u[6, 1] = -1
    model = walk(**{name: (lambda x, u: u) if name == "transition_cov" else (lambda u: u)})
    pf = kind(model, BOOTSTRAP if kind is textbook else "extended")
    with pytest.raises(ValueError, match=f"At step 6, sequence 1: {name} is not"):
        pf.compile(backend)(torch.zeros(9, 2, 1), u)


def test_an_error_in_the_model_is_its_own(monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})
    pf = unforced(transition=lambda x, u: x + tensor([0.0, 1]).gather(0, u.long()))
    with pytest.raises(RuntimeError, match="out of bounds"):
        pf(torch.zeros(9), [0] + [5] * 8)
    assert pf._runner.compiled


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
def test_steps_that_need_python_give_the_same_result():
    model = walk(transition=lambda x: D.Normal(x, 2 - x), transition_cov=None)
    pf, y = textbook(model, BOOTSTRAP, 35), torch.zeros(9)
    eager = pf(y, generator=seeded(0))
    assert eager.failed.any()
    torch.testing.assert_close(pf.compile()(y, generator=seeded(0)).mean, eager.mean)


def test_what_cannot_be_compiled_whole_is_logged(caplog):
    caplog.set_level(logging.INFO, "torchflow")
    textbook(walk(), BOOTSTRAP, resampling="residual").compile()(torch.zeros(9))
    assert "Python runs the time loop: residual resampling" in caplog.text


def test_a_wrong_step_is_noticed_on_first_use(monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})
    take = recorder.Recorder.take
    monkeypatch.setattr(recorder.Recorder, "take", lambda self, x, at: take(self, x, at // 2))
    with pytest.warns(torchflow.CompileWarning, match="disagree on a whole step"):
        found = unforced()(torch.ones(9), generator=seeded(0))
    eager = textbook(walk(), BOOTSTRAP, 35)(torch.ones(9), generator=seeded(0))
    torch.testing.assert_close(found.mean, eager.mean)
