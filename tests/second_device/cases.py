"""Filters on a device that is not the host: their values, and what they ask of it."""

import importlib
from unittest import mock

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.speed import gpu_checks
from torchflow.core.step import FilterStep
from torchflow.kernels import runner
from torchflow.kernels.cuda.machines import Host
from torchflow.kernels.native.toolchain import BuildError
from torchflow.numerics import randomness
from torchflow.numerics.randomness import Random

from ..support import ON_THE_SECOND_DEVICE, walk
from .pretend import counted, install

DEVICE = install()
BOOTSTRAP = torchflow.BootstrapProposal()
pytestmark = pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")


@pytest.fixture(autouse=True)
def small_blocks_of_noise(monkeypatch):
    monkeypatch.setattr(randomness, "_BLOCK", 1024)


def ones(steps, *shape):
    return torch.ones(steps, *shape or (1,), dtype=torch.float64, device=DEVICE)


def by_length(work):
    """Return what 10 steps ask for, and what 30 do."""
    return [[counted(lambda y=y: work(y)) for _ in range(3)][-1] for y in (ones(10), ones(30))]


def network():
    return nn.Sequential(nn.Linear(1, 3000), nn.Tanh(), nn.Linear(3000, 1))


@pytest.mark.parametrize("name", ON_THE_SECOND_DEVICE)
def test_as_on_a_gpu(name, monkeypatch):
    monkeypatch.setattr(importlib.import_module("torchflow.cli.check"), "_PARTICLES", 250)
    assert "skipped" not in gpu_checks.CHECKS[name](gpu_checks.Setting(DEVICE, quick=True))


def test_the_device_is_as_strict_as_a_gpu():
    with pytest.raises(RuntimeError, match="same device"):
        ones(2) + torch.ones(2, 1)
    long = torch.randn(32, device=DEVICE, generator=seeded(0, DEVICE))
    generator = seeded(0, DEVICE)
    short = torch.cat([torch.randn(16, device=DEVICE, generator=generator) for _ in range(2)])
    assert not torch.equal(long, short)
    assert counted(lambda: torch.ones(1).to(DEVICE).exp().item()) == (1, 1, 1)


def test_noise_is_normal_and_the_same_however_it_is_split():
    whole, split = (Random(torch.float32, DEVICE, seeded(3, DEVICE)) for _ in range(2))
    draws = whole.ahead(1, 9600)[0].cpu()
    parts = [split.ahead(1, size)[0].cpu() for size in (16, 1008, 32, 4096, 4448)]
    assert torch.equal(draws, torch.cat(parts)) and len(draws.unique()) > 9590
    assert abs(draws.mean()) < 0.04 and abs(draws.std() - 1) < 0.03


@pytest.mark.parametrize("monitored", [False, True])
def test_further_steps_of_the_default_filter_add_no_launch_and_no_wait(monitored, monkeypatch):
    monkeypatch.setattr(randomness, "_BLOCK", 2**14)
    pf = textbook(walk(), None, 32).to(DEVICE).compile()
    monitor = torchflow.TensorBoardMonitor(mock.Mock()) if monitored else None
    short, long = by_length(lambda y: pf(y, monitor=monitor))
    assert short[1:] == long[1:] and long.launches - short.launches <= 4  # for blocks of noise


def test_further_steps_of_a_gaussian_filter_and_its_gradient_add_nothing():
    model = walk(transition=nn.Linear(1, 1)).double()
    gf = torchflow.GaussianFilter(model, "extended").to(DEVICE).compile()
    short, long = by_length(lambda y: gf(y).log_likelihood.backward())
    assert short == long


def test_a_step_online_waits_at_most_four_times():
    pf, state = textbook(walk(), None, 32).to(DEVICE).compile(), None
    for row in ones(3):
        state = pf.step(row, state)
    assert counted(lambda: pf.step(row, state)).waits <= 4


def test_an_eigendecomposition_is_one_launch_at_any_size():
    for size in 4, 9, 40:
        matrices = torch.eye(size).expand(3, -1, -1).to(DEVICE)
        assert counted(lambda x=matrices: torch.ops.torchflow.eigh(x)) == (2, 0, 0)  # and a copy


def test_a_tapered_ensemble_never_waits_for_a_step():
    model = walk(initial_mean=torch.zeros(3).double(), observation=lambda x: x[:1])
    pf = torchflow.EnsembleFilter(model, 40, taper=[[1.0], [0.5], [0.1]], alarms=False)
    short, long = by_length(pf.to(DEVICE))
    assert short.waits == long.waits


@pytest.mark.parametrize(
    "transition",
    [
        lambda x: D.Normal(x, 0.5),
        lambda x: D.Normal(x.new_tensor([[0.9]]).mul_(0.5) @ x, torch.tensor(1.0, device=x.device)),
    ],
)
def test_a_models_literals_are_sent_once(transition):
    model = walk(transition=transition, transition_cov=None)
    pf = textbook(model, torchflow.ExtendedProposal(), 8).to(DEVICE)
    short, long = by_length(pf)
    assert short.uploads == long.uploads
    eager = pf(ones(10), generator=seeded(0, DEVICE)).mean.cpu()
    torch.testing.assert_close(
        pf.compile()(ones(10), generator=seeded(0, DEVICE)).mean.cpu(), eager
    )


def test_what_a_graph_captures_neither_waits_nor_reads_the_host(monkeypatch):
    asked = []
    monkeypatch.setattr(Host, "graph", lambda _, work: lambda: asked.append(counted(work)))
    model = walk(transition=lambda x: D.Normal(x, 0.5), transition_cov=None, observation=network())
    pf = textbook(model.double(), BOOTSTRAP, 5).to(DEVICE).compile()
    for _ in range(3):
        pf(ones(9)).log_likelihood.backward()
    assert len(asked) >= 4 and all(each.launches and each[1:] == (0, 0) for each in asked)


def test_a_failed_build_gets_one_warning_and_leaves_replay_on(monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})
    monkeypatch.setattr(Host, "build", mock.Mock(side_effect=BuildError("NVRTC is missing.")))
    pf = textbook(walk(observation=network()).double(), BOOTSTRAP, 5).to(DEVICE)
    expected = pf(ones(9), generator=seeded(0, DEVICE)).mean.cpu()
    with pytest.warns(torchflow.CompileWarning, match="NVRTC is missing") as caught:
        pf.compile()(ones(9))
    assert [warning.category for warning in caught].count(torchflow.CompileWarning) == 1
    with mock.patch.object(FilterStep, "__call__", side_effect=AssertionError("Python's step")):
        torch.testing.assert_close(pf(ones(9), generator=seeded(0, DEVICE)).mean.cpu(), expected)


def test_a_call_and_then_steps_online_draw_what_one_eager_call_does():
    pf, generator = textbook(walk(), BOOTSTRAP, 33).to(DEVICE), seeded(0, DEVICE)
    whole = pf(ones(20), generator=seeded(0, DEVICE))
    state = pf.compile()(ones(9), generator=generator).state
    for row in ones(11):
        state = pf.step(row, state, generator=generator)
    torch.testing.assert_close(state.particles.cpu(), whole.state.particles.cpu())
