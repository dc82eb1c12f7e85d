"""Compiled code against eager code."""

import logging
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchflow
from experiments.common import seeded
from torchflow.kernels import Kernel, Runner, kernel, runner

from ..support import tensor, walk

GAIN = 1
TABLE = torch.randn(5, 4, dtype=torch.float64, generator=seeded(0))


def _square(x):
    return torch.outer(x, x.flip(0).sin()) + torch.outer(x.flip(0).sin(), x) + 30 * torch.eye(4)


FUNCTIONS = {
    "arithmetic": lambda x: torch.stack(
        [x**3 - 2 / x, x.abs() ** 0.7, -x % 0.4, x.clamp(-0.3, 0.5), (x > 0) * x]
    ),
    "transcendental": lambda x: torch.stack(
        [
            x.tanh(),
            x.erf(),
            x.expm1(),
            torch.atan2(x, x.roll(1)),
            x.sigmoid(),
            torch.hypot(x, x + 1),
        ]
    ),
    "activations": lambda x: torch.stack(
        [
            F.relu(x),
            F.gelu(x),
            F.silu(x),
            F.softplus(x),
            F.elu(x),
            x.softmax(0),
            F.layer_norm(x, (4,)),
        ]
    ),
    "reductions": lambda x: torch.stack(
        [x.sum(), x.mean(), x.max(), x.norm(), x.logsumexp(0), x[[0, 2]].sum()]
    ),
    "products": lambda x: (TABLE @ x).sin() @ TABLE + torch.linalg.cross(x[:3], x[1:]).sum(),
    "look-up": lambda x: TABLE[(x[0].abs() * 2).long().clamp_max(4)[None]][0] * x,
    "factorisations": lambda x: torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(_square(x)).L, _square(x), upper=False
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_native_values_and_gradients(name, caplog):
    caplog.set_level(logging.INFO, "torchflow")
    rows = torch.randn(7, 4, dtype=torch.float64, generator=seeded(1)).requires_grad_()
    work, found = Kernel(lambda x: (FUNCTIONS[name](x),), name, [TABLE]), []
    for compiled in False, True:
        (output,) = Runner(compiled)(work, rows)
        found.append([output, *torch.autograd.grad(output.sin().sum(), rows)])
    torch.testing.assert_close(*found)
    assert not caplog.records  # it did not hand over to torch.compile


def run(model, compiled=True):
    pf = torchflow.ParticleFilter(model, torchflow.BootstrapProposal(), 10)
    return (pf.compile() if compiled else pf)([0.5, 1.0], generator=seeded(0)).mean


def test_a_kernel_too_large_to_unroll_is_left_to_blas(caplog):
    caplog.set_level(logging.INFO, "torchflow")
    model = walk(observation=lambda x: (x * torch.linspace(0, 1, 50_000)).sin().mean())
    torch.testing.assert_close(run(model), run(model, False))
    assert "eagerly" in caplog.text


def test_compiled_code_follows_changes_to_the_model():
    class Scaled(nn.Module):
        factor, offset = 1.0, tensor(0.0)

        def forward(self, x):
            return self.factor * x.sin() + self.offset

    model = walk(observation=Scaled())
    for factor, offset in (-1.0, 0.0), (-2.0, 0.0), (-2.0, 0.5):
        model.observation.factor, model.observation.offset = factor, tensor(offset)
        torch.testing.assert_close(run(model), run(model, False))


def test_one_filter_follows_whatever_its_functions_can_reach(monkeypatch):
    class Layer(nn.Module):
        shared = 1.0

        def forward(self, x):
            return x.sin() * self.shared

    layer, gains, notes, offset = Layer(), [1.0], SimpleNamespace(gain=1.0), tensor(0.0)
    known = lambda x: layer(x) * gains[0] * GAIN + offset  # noqa: E731
    for observation in known, lambda x: x.sin() * notes.gain:
        model = walk(observation=observation)
        pf = torchflow.ParticleFilter(model, torchflow.BootstrapProposal(), 10).compile()
        for change in range(6):
            Layer.shared, gains[0], notes.gain = 1 + (change > 0), 1 + (change > 1), 1 + change % 2
            monkeypatch.setitem(globals(), "GAIN", 1 + (change > 2))
            offset = tensor(0.5) if change == 4 else offset
            torch.testing.assert_close(pf([0.5, 1.0], generator=seeded(0)).mean, run(model, False))


def test_other_lengths_and_counts_compile_nothing():
    pf = torchflow.ParticleFilter(walk(), torchflow.UnbiasedFlowProposal(2), 10).compile()
    pf([0, 1])
    before = set(runner._cache)
    torchflow.ParticleFilter(walk(), torchflow.UnbiasedFlowProposal(5), 33).compile()(
        torch.zeros(6, 3, 1)
    )
    assert set(runner._cache) == before


def test_without_a_compiler_there_is_one_warning_and_the_eager_result(
    proposal, monkeypatch, tmp_path
):
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    monkeypatch.setattr(runner, "_cache", type(runner._cache)())
    pf = torchflow.ParticleFilter(walk(), proposal, 10)
    expected = pf([0, 1], generator=seeded(0)).mean
    with pytest.warns(torchflow.CompileWarning, match="C\\+\\+ compiler") as caught:
        assert torch.equal(pf.compile()([0, 1], generator=seeded(0)).mean, expected)
    assert len(caught) == 1


def test_an_index_out_of_range_is_an_error():
    with pytest.raises(IndexError):
        run(walk(observation=lambda x: TABLE[(x * 1e3).long(), 0]))


def test_chunks_give_the_same_result(monkeypatch):
    pf = torchflow.ParticleFilter(walk(observation=torch.sin), torchflow.FlowProposal(2), 11)
    whole = pf([0.5], generator=seeded(0)).mean
    monkeypatch.setattr(kernel, "CHUNK_ENTRIES", 20)
    torch.testing.assert_close(pf([0.5], generator=seeded(0)).mean, whole)
