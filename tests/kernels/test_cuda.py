"""Whole steps as CUDA: run on the host in each form that a launch can take, and built by NVRTC."""

import pickle
import re
import sys
from unittest import mock

import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.launches import sources_of
from torchflow.core import compiled_route
from torchflow.kernels import Runner, runner
from torchflow.kernels.cuda import nvrtc, operators, sequencer, source
from torchflow.kernels.cuda.machines import Host
from torchflow.kernels.native.toolchain import BuildError
from torchflow.kernels.scanning.scan import Scan

from ..core.test_whole_step import BOOTSTRAP, CASES, GAIN, outcome, plain
from ..support import NAN, walk
from .differential import faults, mixed_rows
from .test_fusion import OPERATIONS, assert_as_torch

pytestmark = pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")


def assert_as_eager(name, count, batch):
    model, proposal, options = CASES[name]()
    inputs = torch.randn(9, batch, 1, dtype=torch.float64, generator=seeded(0)).requires_grad_()
    y = model.simulate(9, batch, inputs, seeded(0))[1]
    y[2, 0, 0] = NAN
    pf = textbook(model, proposal, count, **options)
    expected, found = outcome(pf, y, inputs), outcome(pf.compile("cuda"), y, inputs)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7, equal_nan=True)
    assert pf.extra_repr().endswith("as a schedule")


@pytest.fixture
def launches():
    with mock.patch.object(Host, "launch", autospec=True, side_effect=Host.launch) as launch:
        yield lambda: [call.args[2:4] for call in launch.call_args_list]


@pytest.mark.parametrize("name", CASES)
def test_whole_steps_with_1_and_33_and_1100_particles(name, monkeypatch):
    monkeypatch.setattr(sequencer, "_LAUNCH", 10**9)  # so that a block takes several turns
    for count, batch in (33, 3), (1, 2), (1100, 1):
        assert_as_eager(name, count, batch)


@pytest.mark.parametrize("name", ["bootstrap", "unbiased", "counts", "modes"])
def test_one_sequence_over_many_blocks(name, monkeypatch, launches):
    monkeypatch.setattr(sequencer, "_LAUNCH", 0)
    monkeypatch.setattr(sequencer, "_FEWEST_GRAPHED", 2)
    assert_as_eager(name, 1100, 1)
    assert launches().count((5, 256)) > 30


def test_launches_that_cannot_be_captured_are_made_one_by_one(monkeypatch):
    monkeypatch.setattr(sequencer, "_LAUNCH", 0)
    monkeypatch.setattr(sequencer, "_FEWEST_GRAPHED", 2)
    monkeypatch.setattr(runner, "_cache", {})
    monkeypatch.setattr(Host, "graph", mock.Mock(side_effect=RuntimeError("no capture")))
    with pytest.warns(torchflow.CompileWarning, match="no capture"):
        assert_as_eager("bootstrap", 600, 1)


@pytest.mark.parametrize("count", [1, 33, 1100])
def test_a_kernel_of_any_number_of_rows(count):
    program = [("exp", 0, 0, 0), ("atan2", 3, 1, 2), ("relu", 4, 4, 4)]
    rows = mixed_rows(torch.float32, 0, 3300)[: 3 * count]  # a third of them make a sum
    assert faults(program, rows, torch.ones(4), backend="cuda") == []


def test_a_batch_takes_a_launch_for_its_first_step_and_one_for_the_rest_each_way(launches):
    pf, y = textbook(plain(), BOOTSTRAP, 70).compile("cuda"), torch.ones(30, 5, 1)
    for _ in range(2):
        before = len(launches())
        torch.autograd.grad(pf(y, y).log_likelihood.sum(), GAIN)
    assert launches()[before:] == [(5, 96)] * 4


def test_gaussian_filters_take_a_thread_each(launches):
    gf, y = torchflow.GaussianFilter(plain(), "extended"), torch.randn(12, 70, 1).double()
    expected = gf(y, y).mean
    torch.testing.assert_close(gf.compile("cuda")(y, y).mean, expected)
    assert (3, 32) in launches()


def test_each_removed_barrier_is_caught(monkeypatch):
    y, printed = torch.randn(9, 2, 1, dtype=torch.float64, generator=seeded(0)), source.program
    monkeypatch.setattr(compiled_route, "compare", mock.Mock())  # or eager code would take over

    def without(barrier):
        def program(*parts):
            pieces = printed(*parts).split("__syncthreads();")
            counts.append(len(pieces) - 1)
            if len(pieces) > max(3, barrier + 1):  # a whole step
                pieces[barrier : barrier + 2] = ["".join(pieces[barrier : barrier + 2])]
            return "__syncthreads();".join(pieces)

        monkeypatch.setattr(runner, "_cache", {})
        monkeypatch.setattr(source, "program", program)
        pf = textbook(walk(), BOOTSTRAP, 200).compile("cuda")
        return pf(y, generator=seeded(0))

    def agree(a, b):
        """Whatever the threads' order, only sums by atomic additions may round differently."""
        pairs = (
            (a.log_likelihood_error, b.log_likelihood_error),
            (a.state.suspicion, b.state.suspicion),
        )
        return torch.equal(a.covariance, b.covariance) and all(torch.allclose(*p) for p in pairs)

    counts = []
    intact, barriers = without(1000), max(counts)
    # The last keeps the next step from memory that is in use, which this one does not touch.
    assert [k for k in range(barriers) if agree(without(k), intact)] == [barriers - 1]


def test_a_step_is_recorded_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "/no/compiler")

    def step(before, given):
        return {"x": before["x"].sin() + given[0]}

    scan = Scan(step, {"x": torch.ones(1, 2)}, [torch.ones(1, 2)], [], {}, ())
    assert [len(schedule.works) > 0 for schedule in scan.schedules] == [True, True]


def test_a_stored_filter_that_names_drjit_opens():
    pf = textbook(walk(transition=nn.Identity(), observation=nn.Tanh()), BOOTSTRAP)
    pf.compile()._runner.backend = "drjit"
    opened = pickle.loads(pickle.dumps(pf))
    assert opened(torch.ones(9)).mean.isfinite().all() and opened.extra_repr().endswith(
        "as a schedule"
    )
    with pytest.raises(ValueError, match="cuda"):
        Runner(True, "drjit")


@pytest.fixture(scope="module")
def sources():
    gaussian, ones = torchflow.GaussianFilter(plain(), "unscented"), torch.ones(9, 1)
    sampler = walk(transition=lambda x: torch.distributions.Poisson(x.abs()), transition_cov=None)

    def work():
        for name in "adaptive flow", "modes":
            assert_as_eager(name, 3, 1)
        gaussian.compile("cuda")(ones, ones)
        with torch.no_grad():
            textbook(sampler.float(), BOOTSTRAP, 3).compile("cuda")(ones)
        assert_as_torch([(name, 0, 1, 2) for name in OPERATIONS], (2, 3, 5), "cuda")

    with mock.patch.object(Host, "build", autospec=True, side_effect=Host.build) as build:
        sources_of(work)
    own = [("EIGH", torch.float32), ("EIGH", torch.float64), ("BINOMIAL", torch.float64)]
    return {call.args[1] for call in build.call_args_list} | {operators.source_of(*a) for a in own}


@pytest.mark.skipif(sys.platform != "linux", reason="NVRTC's wheel is for Linux")
class TestNvrtc:
    @pytest.mark.parametrize(("architecture", "long"), [("sm_80", 0), ("sm_90", nvrtc._LONG)])
    def test_every_kind_of_kernel_builds(self, sources, architecture, long, monkeypatch):
        monkeypatch.setattr(nvrtc, "_LONG", long)  # a long source gets other options
        assert all(
            any(word in text for text in sources) for word in ("spread(team, ", "group0", "tape[")
        )
        for text in sources:
            cubin = nvrtc.compiled(text, architecture)
            assert cubin.code.startswith(b"\x7fELF") and 0 < cubin.registers <= 255
            assert not re.search("^#include", text, re.M)

    def test_the_source_is_kept_beside_its_cubin(self, monkeypatch, tmp_path):
        monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
        code = nvrtc.cached(text := operators.source_of("EIGH", torch.float32), "sm_90")
        (cubin,) = tmp_path.rglob("*.cubin")
        assert cubin.read_bytes() == code and cubin.with_suffix(".cu").read_text() == text
        with mock.patch.object(nvrtc, "compiled", side_effect=AssertionError("built again")):
            assert nvrtc.cached(text, "sm_90") == code

    def test_a_failure_names_its_cause(self):
        with pytest.raises(BuildError, match='NVRTC failed for sm_90.*"nonsense" is undefined'):
            nvrtc.compiled("__global__ void kernel() { nonsense(); }", "sm_90")
