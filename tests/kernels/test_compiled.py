"""Compiled filters against eager ones, where a compiler is tempted to differ."""

import logging

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchflow
from experiments.common import seeded, textbook
from torchflow.kernels import kernel, routes, runner
from torchflow.kernels.tracing import tracer
from torchflow.update import derivatives

from ..support import NAN, tensor, walk

TABLE = torch.randn(12, 4, dtype=torch.float64, generator=seeded(0))


def both(model, inputs=None, proposal=None, y=(0.5, 1.0), count=10):
    """Return the eager and the compiled means, log-likelihoods, failures and gradients."""
    found, learned = [], [p for p in model.parameters() if p.requires_grad]
    for compiled in False, True:
        pf = textbook(model, proposal or torchflow.BootstrapProposal(), count)
        result = (pf.compile() if compiled else pf)(y, inputs, seeded(0))
        gradients = torch.autograd.grad(result.log_likelihood, learned) if learned else ()
        found.append([result.mean, result.log_likelihood, result.failed, *gradients])
    return found


@pytest.fixture
def unrolled(caplog):
    """Fail if the function was left to torch."""
    caplog.set_level(logging.INFO, "torchflow")
    yield
    assert not caplog.get_records("call")


@pytest.fixture
def empty_cache(monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_branches_and_cells_are_eagers(dtype, unrolled):
    table = TABLE[:, 0].to(dtype)

    def observation(x, u):
        cells = [u[0] >= 0.7, table[(u[0] / 0.1).long()], (u[1] / u[2]).floor(), u[3] // 0.1]
        cells += [u[3] % 0.1, torch.atan2(u[4], -u[3]), u[1:2].any()]
        return x.sin() + torch.stack([cell.to(dtype) for cell in cells])

    model, inputs = walk(observation=observation).to(dtype), [[0.7, 49, 49, 1, -0.0]]
    torch.testing.assert_close(*both(model, inputs, y=torch.zeros(1, 7)))


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
@pytest.mark.parametrize(
    "model",
    [
        walk(transition=lambda x: x + (100 * x).exp() * 1e-30).float(),
        walk(observation=lambda x: x + 0 * x.log()),
    ],
    ids=["overflow", "NaN times zero"],
)
def test_particles_fail_where_eagers_do(model, unrolled):
    eager, compiled = both(model, count=50)
    torch.testing.assert_close(compiled, eager)
    assert compiled[2].sum() > 0 and compiled[0].isfinite().all()


@pytest.mark.parametrize(
    "read",
    [
        lambda u: TABLE[u.long(), 0],
        lambda u: TABLE[:, 0].gather(0, u.long()),
        lambda u: TABLE[(u.sub(5).abs().neg().add(1).sqrt()).long(), 0],
        lambda u: 7 // (50 - u.long()),
    ],
    ids=["index", "gather", "NaN index", "division"],
)
def test_eagers_error_is_raised_whenever_it_comes(read, unrolled):
    model, errors = walk(observation=lambda x, u: x.sin() + read(u)), []
    torch.testing.assert_close(*both(model, [5, 5]))
    for compiled in False, True:
        pf = textbook(model, torchflow.BootstrapProposal())
        with pytest.raises((IndexError, RuntimeError)) as caught:
            (pf.compile() if compiled else pf)([0, 0], [5, 50])
        errors.append(repr(caught.value))
    assert errors[0] == errors[1]


class Part(nn.Module):
    """A function of a state of 4, with modules and parameters."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ParameterList(parts)

    def forward(self, x):
        return self.function(x, *self.parts).flatten()


def _looked_up(x, heights):
    knots = torch.linspace(-9, 9, 10)
    cell = torch.searchsorted(knots, x.detach().contiguous()).clamp(1, 9)
    return x + torch.lerp(heights[cell - 1], heights[cell], (x - knots[cell - 1]) / 2)


NETWORKS = {
    "wide": lambda: nn.Sequential(nn.Linear(4, 64), nn.GELU(), nn.LayerNorm(64), nn.Linear(64, 4)),
    "convolution": lambda: Part(lambda x, c: c(x.view(1, 2, 2)).tanh(), nn.Conv2d(1, 4, 2)),
    "grid_sample": lambda: Part(
        lambda x, image: F.grid_sample(image, x.tanh().view(1, 1, 2, 2), align_corners=True),
        torch.randn(1, 2, 3, 3),
    ),
    "searchsorted": lambda: Part(_looked_up, torch.randn(10) / 4),
    "solve": lambda: Part(
        lambda x, A: torch.linalg.solve(A + x.tanh().diag(), x), 3 * torch.eye(4)
    ),
    "LSTMCell": lambda: Part(lambda x, c: torch.cat(c(x, x.chunk(2))), nn.LSTMCell(4, 2)),
    "GRUCell": lambda: nn.GRUCell(4, 4),
    "RNNCell": lambda: Part(lambda x, c: c(x.flip(0), x), nn.RNNCell(4, 4, bias=False)),
    "item": lambda: Part(lambda x, gain: x.sin() * gain.item() + gain, torch.tensor(2.0)),
}


@pytest.mark.filterwarnings("error", "ignore::torchflow.AccuracyWarning")
@pytest.mark.parametrize("name", NETWORKS)
def test_what_torch_evaluates_works_without_a_warning(name, proposal, monkeypatch):
    if name == "grid_sample" and torch.__version__ < "2.13":
        pytest.skip("torch 2.9 has no second derivative of it")
    monkeypatch.setattr(routes, "_SMALL_FUNCTION", 0)  # the cells are small enough to unroll
    torch.manual_seed(0)
    model = torchflow.StateSpaceModel(
        initial_mean=torch.full((4,), 0.1),
        initial_cov=0.1,
        transition=NETWORKS[name](),
        transition_cov=0.1,
        observation=NETWORKS[name](),
        observation_cov=0.5,
    )
    y = [[0.1, 0.2, 0.3, 0.4], [0.0, NAN, 0.2, 0.1]]
    torch.testing.assert_close(*both(model, None, proposal, y), rtol=2e-2, atol=2e-3)


@pytest.mark.parametrize("name", ["LSTMCell", "GRUCell", "RNNCell"])
def test_recurrent_cells_are_torchs_own_and_unroll(name, unrolled):
    cell, start = NETWORKS[name](), torch.tensor([0.3, -0.2, 0.5, 0.1])
    model = walk(initial_mean=start, initial_cov=0.0, transition=cell, transition_cov=0.0)
    eager, compiled = both(model, y=torch.zeros(2, 4))
    torch.testing.assert_close(eager[0][1], cell(start))
    torch.testing.assert_close(compiled, eager)


def test_one_compilation_serves_every_large_network():
    def run(width):
        network = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        torch.testing.assert_close(*both(walk(observation=network).double()))
        return set(runner._cache)

    assert run(500) == run(700)


def test_torch_builds_no_graph_where_the_kernel_wants_none():
    network, modes = nn.Sequential(nn.Linear(1, 600), nn.Tanh(), nn.Linear(600, 1)), []
    network.register_forward_hook(lambda *_: modes.append(torch.is_grad_enabled()))
    pf = textbook(walk(observation=network).double(), torchflow.LaplaceProposal(2))
    counts = []
    for _ in range(3):  # eager, compiling, compiled
        modes.clear()
        pf([0.5], generator=seeded(0))
        counts.append(modes[-6:])
        pf = pf if pf._runner.compiled else pf.compile()
    assert counts[0] == counts[2] and False in counts[2]


def test_other_lengths_counts_and_slices_compile_nothing():
    table = TABLE.clone().requires_grad_()

    def run(i, steps, count, y):
        row = table[i]
        model = walk(
            observation=lambda x: x * table[i][1] + table[i + 1, :2].sum() + row[0] * x.sin()
        )
        pf, found = (
            textbook(model, torchflow.UnbiasedFlowProposal(steps), count),
            [],
        )
        for _ in range(2):
            total = pf(y, generator=seeded(0)).log_likelihood.sum()
            found.append([total, *torch.autograd.grad(total, table)])
            pf.compile()
        torch.testing.assert_close(*found)
        return set(runner._cache)

    assert run(0, 2, 10, [0, 1]) == run(3, 5, 33, torch.zeros(6, 3, 1))


def test_algebra_too_large_to_unroll_is_left_to_lapack(caplog):
    caplog.set_level(logging.INFO, "torchflow")
    model = walk(initial_mean=torch.zeros(40).double(), observation=lambda x: x.sin().mean())
    torch.testing.assert_close(*both(model, None, torchflow.FlowProposal(1, weights="paper")))
    assert "eagerly" in caplog.text


@pytest.mark.parametrize(
    ("rule", "wrong", "cause"),
    [
        ("tanh", lambda x: x.apply("tanh") * 1.001, "weigh with observation: the value"),
        ("tanh_backward", lambda g, y: g * (1 - y), "weigh with observation: the gradient"),
    ],
)
def test_a_mismatch_gives_one_warning_and_the_eager_result(
    rule, wrong, cause, monkeypatch, empty_cache
):
    monkeypatch.setitem(tracer.RULES, rule, wrong)
    model = walk(observation=nn.Sequential(nn.Linear(1, 1), nn.Tanh())).double()
    with pytest.warns(torchflow.CompileWarning, match=cause) as caught:
        torch.testing.assert_close(*both(model), rtol=0, atol=0)
    assert len(caught) == 1


def test_rounding_in_an_ill_conditioned_model_is_no_mismatch(empty_cache):
    model = walk(observation=lambda x: ((x.exp() + 1e3).log().sinh() * 2 - 1e3).cumsum(0)).float()
    torch.testing.assert_close(*both(model, None, torchflow.ExtendedProposal()), rtol=0.1, atol=0.1)


@pytest.mark.parametrize("compiled", [False, True])
def test_chunks_give_the_same_result(monkeypatch, compiled):
    model = walk(observation=lambda x: (x * x + 1).lgamma())
    whole = both(model, None, torchflow.FlowProposal(2), count=150)[compiled]
    monkeypatch.setattr(kernel, "CHUNK_ENTRIES", 2000)
    monkeypatch.setattr(derivatives, "_CPU_CHUNK", 20)
    monkeypatch.setattr(derivatives, "_OVERHEAD", {"cpu": 0})
    torch.testing.assert_close(
        both(model, None, torchflow.FlowProposal(2), count=150)[compiled], whole
    )


def test_a_function_may_change_its_argument_in_place():
    expected = both(walk(transition=lambda x: x / 2, observation=lambda x: (x + tensor(1)).sin()))[
        0
    ]
    for found in both(walk(transition=lambda x: x.div_(2), observation=lambda x: x.add_(1).sin())):
        torch.testing.assert_close(found, expected)
