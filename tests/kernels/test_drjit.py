"""The CUDA back end, run through LLVM; and what only a GPU does, on stand-ins."""

import importlib.util
import pickle
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded
from experiments.speed.launches import Operations, launches_of
from torchflow.kernels import runner
from torchflow.kernels.backends import Backend
from torchflow.kernels.drjit import probe
from torchflow.kernels.native.toolchain import BuildError
from torchflow.numerics import tensors

from ..support import NAN, modular, tensor, walk

TABLE = torch.randn(12, dtype=torch.float64, generator=seeded(0))


def network(width):
    torch.manual_seed(0)
    f, h = (nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 2)) for _ in range(2))
    model = walk(initial_mean=torch.zeros(2), transition=f, observation=h, observation_cov=0.01)
    return torchflow.ParticleFilter(model, torchflow.UnbiasedFlowProposal(2), 16)


def trained(pf, y):
    result = pf(y, generator=seeded(0))
    return result.mean, *torch.autograd.grad(result.log_likelihood.sum(), list(pf.parameters()))


@pytest.mark.parametrize("width", [2, 300], ids=["fused", "split"])
def test_a_network_trains_as_eagerly_and_compiles_only_in_its_first_step(width, drjit):
    eager, compiled = network(width), network(width).compile(drjit)
    for step, (batch, count) in enumerate([(3, 16), (3, 16), (5, 33), (2, 128)]):
        y = 0.1 * torch.randn(3, batch, 2, generator=seeded(step))
        eager.num_particles = compiled.num_particles = count
        with launches_of() as launches:
            found = trained(compiled, y)
        torch.testing.assert_close(found, trained(eager, y), rtol=2e-2, atol=2e-3)
        assert launches and (step == 0 or all(launch["cache_hit"] for launch in launches))
        with torch.no_grad():
            for parameter in [*eager.parameters(), *compiled.parameters()]:
                parameter.mul_(0.9)


def test_a_network_that_would_compile_for_minutes_stays_in_torch(drjit, caplog):
    with caplog.at_level("INFO", "torchflow"):
        trained(network(100).compile(drjit), torch.zeros(2, 2))
    assert "transcendental functions and parameters" in caplog.text


def test_tensors_that_share_memory_in_one_call_need_not_in_the_next(drjit):
    first, second = (torch.randn(70_000, dtype=torch.float64, generator=seeded(k)) for k in (0, 1))

    def run(a, b, backend=None):
        model = walk(observation=lambda x, u: x.sin() + a[u.long()] - 2 * b[u.long()] + a[0] * b[1])
        pf = torchflow.ParticleFilter(model, torchflow.BootstrapProposal(), 9)
        return (pf.compile(backend) if backend else pf)([0, 1], [5, 69_999], seeded(0)).mean

    for pair in (first, first.view(-1)), (first, second), (second, first):
        torch.testing.assert_close(run(*pair, drjit), run(*pair))


def test_a_fault_is_eagers_error_and_leaves_the_filter_usable(drjit):
    model = walk(observation=lambda x, u: x.sin() + TABLE[u.long()])
    eager, compiled = (torchflow.ParticleFilter(model, torchflow.BootstrapProposal()) for _ in "ab")
    found = []
    for pf in eager, compiled.compile(drjit):
        pf([0], [5])
        with pytest.raises(IndexError) as caught:
            pf([0, 0, 0], [5, 50, 5])
        found.append((repr(caught.value), pf([0, NAN, 1], [5, 6, 7], seeded(0)).mean))
    assert found[0][0] == found[1][0]
    torch.testing.assert_close(found[0][1], found[1][1])


@pytest.mark.parametrize(
    "proposal", [torchflow.FlowProposal(2), torchflow.UnbiasedFlowProposal(2)], ids=repr
)
def test_a_fixed_grid_reads_nothing_between_its_checks(proposal, drjit, monkeypatch):
    monkeypatch.setattr(tensors, "_READ_THE_HOST", False)
    model = walk(observation=lambda x, u: x.sin() + TABLE[u.long()])  # which has a fault's flag
    pf, counts = torchflow.ParticleFilter(model, proposal, 8).compile(drjit), []
    for steps in 2, 2, 6:
        with Operations() as counted:
            pf(torch.zeros(steps), torch.ones(steps))
        counts.append(counted)
    assert counts[1].reads == counts[2].reads and counts[1].launches < counts[2].launches


def test_a_stored_filter_keeps_its_back_end(drjit):
    pf = pickle.loads(pickle.dumps(torchflow.ParticleFilter(modular(), None, 8).compile(drjit)))
    with launches_of() as launches, torch.no_grad():
        pf([0.1])
    assert launches


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ValueError, match="backend must be .*drjit"):
        torchflow.ParticleFilter(walk()).compile("triton")


def test_each_device_has_its_back_end():
    cpu, gpu = torch.device("cpu"), torch.device("cuda", 1)
    assert [Backend.of(None, device).name for device in (cpu, gpu)] == ["native", "drjit"]
    with pytest.raises(BuildError, match="CPU alone"):
        Backend.of("native", gpu).require()


@pytest.fixture
def untried(monkeypatch):
    """Forget what was found out, for one test."""
    monkeypatch.setattr(runner, "_cache", {})
    monkeypatch.setattr("torchflow.kernels.backends.obstacle", probe.obstacle.__wrapped__)


@pytest.mark.parametrize("lack", ["extra", "library", "abort"])
def test_what_is_missing_gives_one_warning_and_the_eager_result(
    lack, untried, monkeypatch, tmp_path
):
    if lack == "extra":
        monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    elif lack == "library":
        (library := tmp_path / "libLLVM.so").write_text("not a library")
        monkeypatch.setenv("DRJIT_LIBLLVM_PATH", str(library))
    else:
        (tmp_path / "drjit.py").write_text("import os\nos.abort()")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    pf = torchflow.ParticleFilter(walk(), None, 10)
    expected = pf([0, 1], generator=seeded(0)).mean
    remedy = "`cuda` extra" if lack == "extra" else "Install LLVM 19"
    with pytest.warns(torchflow.CompileWarning, match=remedy) as caught:
        assert torch.equal(pf.compile("drjit")([0, 1], generator=seeded(0)).mean, expected)
    assert len(caught) == 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_driver_is_named(untried):
    with pytest.raises(BuildError, match="NVIDIA driver"):
        Backend.of(None, torch.device("cuda", 0)).require()


def test_another_stream_waits_and_is_waited_for_even_after_an_error(drjit, monkeypatch):
    from torchflow.kernels.drjit import device

    cuda = mock.MagicMock()
    cuda.current_stream.return_value, cuda.default_stream.return_value = cuda.own, cuda.default
    monkeypatch.setattr(torch, "cuda", cuda)
    monkeypatch.setattr(device, "arrays_on", cuda.arrays_on)
    with pytest.raises(KeyError), device.running_on(torch.device("cuda", 1)):
        cuda.launch()
        raise KeyError
    names = [name for name, *_ in cuda.mock_calls if "wait" in name or name == "launch"]
    assert names == ["default.wait_stream", "launch", "own.wait_stream"]
    cuda.default.wait_stream.assert_called_once_with(cuda.own)
    cuda.own.wait_stream.assert_called_once_with(cuda.default)
    cuda.stream.assert_called_once_with(cuda.default)
    cuda.arrays_on.assert_called_once_with("cuda", 1)


def test_a_gpu_that_cannot_be_chosen_is_refused(drjit, monkeypatch):
    """The real library is asked for device 1, but this stand-in for its arrays stays on 0."""
    import drjit as dr

    arrays = SimpleNamespace(Float32=lambda: SimpleNamespace(__dlpack_device__=lambda: (2, 0)))
    monkeypatch.setitem(sys.modules, "drjit.cuda", arrays)
    monkeypatch.setattr(dr, "has_backend", lambda _: True)
    opened, choose = probe.ctypes.CDLL, mock.Mock()

    class Library:
        def __init__(self, path):
            self.real = opened(path)

        def __getitem__(self, name):
            return self.real[name] and choose

    monkeypatch.setattr(probe.ctypes, "CDLL", Library)
    assert probe.arrays_on("cuda", 0) is arrays and not choose.called
    with pytest.raises(RuntimeError, match="CUDA_VISIBLE_DEVICES"):
        probe.arrays_on("cuda", 1)
    choose.assert_called_once_with(1)


def test_its_functions_are_torchs_to_a_few_roundings(drjit):
    from drjit.llvm import Float64

    from torchflow.kernels.drjit.device import running_on
    from torchflow.kernels.drjit.maths import FUNCTIONS

    a, b, c = torch.randn(3, 2000, dtype=torch.float64, generator=seeded(0))
    x, y = a * 10 ** (1.5 * b), c * 3
    for name, function in FUNCTIONS.items():
        arguments = (x, y) if name in ("atan2", "hypot", "pow", "fmod", "copysign") else (x,)
        with running_on(torch.device("cpu")):
            found = tensor(function(*(Float64(v.numpy()) for v in arguments)).numpy())
        slack = 1e-14 if name in ("lgamma", "sin", "cos") else 1e-300  # for their zeros
        expected = getattr(torch, name)(*arguments)
        torch.testing.assert_close(
            found, expected, rtol=1e-13, atol=slack, equal_nan=True, msg=f"{name} {{}}".format
        )


def test_the_settings_of_its_other_users_are_left_alone(drjit):
    import drjit as dr

    torchflow.ParticleFilter(walk(), torchflow.BootstrapProposal()).compile(drjit)([0.0])
    assert dr.flag(dr.JitFlag.FastMath)
