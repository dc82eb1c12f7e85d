"""On the boundary of a parameter's range a gradient is right, or there is a warning."""

import dataclasses
import math
import types
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from torchflow import AccuracyWarning, BootstrapProposal

from ..support import assert_mean, assert_near, copies, tensor, walk

T = tensor(range(40))
Y = (2 * (T / 4).sin() + 0.5 * (-1) ** T)[:, None]


def slope(total, parameter):
    """Return the gradient, and whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        (found,) = torch.autograd.grad(total(), parameter)
    return found, any("gradient" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_variance_at_zero_has_its_slope_when_marginalised(compiled):
    q = nn.Parameter(tensor(0.0))
    model = walk(initial_cov=10.0, transition_cov=q, observation=lambda x: x)
    pf = textbook(model, None, 1, marginalise="auto")
    found, warned = slope(lambda: (pf.compile() if compiled else pf)(Y).log_likelihood, q)
    assert_near(found, 711.25, 0.01)
    assert not warned and slope(lambda: textbook(model)(Y).log_likelihood, q)[1]


def system(p):
    g, eye = p[2:4], torch.eye(2).double()
    Q = g[:, None] * g + p[4] * eye[0].diag()
    A = tensor([[0.5, 0.3], [0, 0.8]])
    return Linear(eye[0], p[:2].diag(), A, Q, tensor([[1, 0.5]]), p[5].view(1, 1))


@settings(max_examples=40)
@given(st.lists(st.sampled_from([0.0, 0.4, 1.0, 1.5]), min_size=6, max_size=6), st.booleans())
def test_any_boundary_against_finite_differences(values, as_function):
    p, y = tensor(values).requires_grad_(), Y[:6]
    if not (values[5] or (values[0] and values[4])):  # there would be no density
        return
    with torch.no_grad():
        heights = [
            [system(p + k * 1e-6 * e).filter(y).log_likelihood for k in range(3)]
            for e in torch.eye(6)
        ]
    exact = tensor(heights) @ tensor([-1.5, 2, -0.5]) / 1e-6

    def total():
        noise = {"transition_cov": lambda x: system(p).Q} if as_function else {}
        return textbook(system(p).model(**noise), None, 1, marginalise="auto")(y).log_likelihood

    found, warned = slope(total, p)
    assert warned or torch.allclose(found, exact, rtol=1e-3, atol=1e-3), (found, exact)
    assert not warned or 0 in (values[0], values[1], values[5], values[2] or values[4], values[3])


def test_a_variance_that_no_parameter_can_raise_needs_no_warning():
    q = tensor(0.5).requires_grad_()
    for Q in q * tensor([1, 0]), q * tensor([[1, 2], [2, 4]]), tensor([1, 0]) + (q - 0.5) ** 2:
        model = walk(initial_mean=tensor([0, 0]), transition_cov=Q, observation=lambda x: x[0])
        assert not slope(lambda m=model: textbook(m)(Y[:3]).log_likelihood, q)[1]


def slopes(model, y, proposal, gain, inputs=None, compiled=False, count=100):
    """Return independent estimates of the log-likelihood, and of its slope in ``u["gain"]``."""
    gains = torch.full((1, 200), gain, dtype=torch.float64, requires_grad=True)
    pf = textbook(model, proposal, count)
    inputs = {"gain": gains} | (inputs or {})
    found = (pf.compile() if compiled else pf)(copies(y[:, None], 200), inputs, seeded(0))
    return found.log_likelihood, torch.autograd.grad(found.log_likelihood.sum(), gains)[0][0]


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("proposal", [None, BootstrapProposal(), torchflow.SharedFlowProposal()])
def test_a_rate_of_zero(proposal, compiled):
    counts = {
        "observation": lambda x, u: D.Poisson(3 * u["time"] * x.exp()),
        "observation_cov": None,
    }
    model = walk(transition=lambda x, u: u["gain"] * x, transition_cov=0.09, **counts)
    y, time = tensor([3, 5, 0, 4, 0, 6, 2, 3]), tensor([1, 1, 0, 1, 0, 2, 1, 1])[:, None]
    total, found = slopes(model, y, proposal, 0.9, {"time": time}, compiled)
    assert_mean((total + 12.315).exp(), 1)
    assert_mean(found, -2.356, slack=0.05)


CENSORED = {
    "log_ndtr": lambda x: torch.special.log_ndtr(-x / 0.02),
    "cdf": lambda x: (D.Normal(x, 0.02).cdf(0 * x) + 1e-300).log(),
    "logistic": lambda x: nn.functional.logsigmoid(-x / 0.0117),
}


@pytest.mark.filterwarnings("ignore:.*too few lines")
@pytest.mark.parametrize(
    ("name", "proposal", "compiled"),
    [(name, None, False) for name in CENSORED]
    + [("log_ndtr", None, True), ("log_ndtr", BootstrapProposal(), False)],
)
def test_censored_readings(name, proposal, compiled):
    def density(y, x):
        return torch.where(y == 0, CENSORED[name](x), D.Normal(x, 0.02).log_prob(y))

    scored = {"observation": None, "observation_cov": None, "observation_log_prob": density}
    model = walk(transition=lambda x, u: u["gain"] * x, transition_cov=0.3, **scored)
    y, count = (0.8 * T[:16]).sin().clamp_min(0), 1000 if proposal else 100
    total, found = slopes(model, y, proposal, 0.9, compiled=compiled, count=count)
    assert_mean((total + 12.95).exp(), 1, slack=0.02)
    assert_mean(found, -5.24, slack=0.25)  # the log of an estimate is biased, by 1 / N
    assert found.std() < 2.5


def test_a_density_with_hard_edges_has_a_gradient():
    box = {"observation": lambda x: D.Uniform(x - 0.5, x + 0.5), "observation_cov": None}
    start = {"initial_mean": tensor([1.0]), "initial_cov": 0.0}
    model = walk(transition=lambda x, u: u["gain"] * x, **box, **start)
    normal, edges = D.Normal(0.9, 1), tensor([1.5, 2.5])
    exact = -normal.log_prob(edges).exp().diff() / normal.cdf(edges).diff()
    assert_mean(slopes(model, tensor([1, 2]), None, 0.9)[1], exact[0])


def test_the_normal_tail_has_its_values_and_slopes():
    from torchflow.inspection.edges import log_ndtr

    x = tensor([-1e4, -40, -5.01, -4.99, -1, 0, 3, 9]).requires_grad_()
    torch.testing.assert_close(log_ndtr(x), torch.special.log_ndtr(x), rtol=1e-12, atol=0)
    assert torch.autograd.gradgradcheck(log_ndtr, x[1:])


@pytest.mark.parametrize("compiled", [False, True])
def test_a_nan_gradient_of_a_finite_likelihood_is_warned_of(compiled):
    a = tensor(1.0).requires_grad_()
    model = walk(observation=lambda x: torch.where(x > 0, (a * x).sqrt(), x))
    pf = textbook(model, BootstrapProposal())
    result = (pf.compile() if compiled else pf)(Y[:9], generator=seeded(0))
    with pytest.warns(AccuracyWarning, match="gradient.*NaN.*torch.where") as caught:
        result.log_likelihood.backward()
    assert result.log_likelihood.isfinite() and a.grad.isnan() and len(caught) == 1
    with warnings.catch_warnings(action="error"):  # the filter leaves no hook behind
        (a * math.nan).backward()


def test_a_loss_on_a_collapsed_covariance_is_warned_of():
    beacons, A = tensor([[10, 0], [0, 10], [-8, -8]]), torch.eye(4).double() + torch.ones(2).diag(2)
    q = tensor(0.01).requires_grad_()
    sensor = {"observation": lambda x: (x[:2] - beacons).norm(dim=1), "observation_cov": 0.01}
    start = {"initial_mean": torch.zeros(4).double(), "transition": lambda x: A @ x}
    model = walk(transition_cov=lambda x: q, **sensor, **start)
    y = model.simulate(6, 8, generator=seeded(0))[1]
    for options, expected in ({}, True), ({"marginalise": "auto"}, False):
        result = textbook(model, **options)(y, generator=seeded(0))
        assert slope(lambda r=result: r.covariance.logdet().sum(), q)[1] == expected


def test_a_tensor_that_is_rebound_before_backward_is_refused_with_checkpoints():
    held = {"gain": tensor(0.9).requires_grad_()}
    pf = textbook(walk(transition=lambda x: held["gain"] * x), None, 10, checkpoint_every=2)
    first = pf(Y[:5]).log_likelihood
    held["gain"] = tensor(0.9).requires_grad_()
    with pytest.raises(RuntimeError, match="transition now reads other tensors"):
        (first + pf(Y[:5]).log_likelihood).backward()


@dataclasses.dataclass
class Settings:
    q: object
    shift: float


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("kind", [Settings, types.SimpleNamespace])
@pytest.mark.parametrize("number", [float, tensor])
def test_a_setting_that_a_monitor_changes_takes_effect(kind, number, compiled):
    cfg = kind(q=number(1.0), shift=1.0)
    model = walk(
        transition=lambda x: x + cfg.shift, transition_cov=lambda x: cfg.q, observation=lambda x: x
    )

    def retune(state):
        cfg.q = number(4.0) if state.step == 3 else cfg.q
        cfg.shift = 2.0 if state.step == 6 else cfg.shift

    pf = textbook(model, None, 1, marginalise="auto")
    found = (pf.compile() if compiled else pf)([math.nan] * 10, monitor=retune)
    assert_near(found.covariance[-1], 1 + 3 + 6 * 4, 1e-9)
    assert_near(found.mean[-1], 6 + 3 * 2, 1e-9)


def test_a_tensor_laid_out_anew_between_compiled_steps():
    f = nn.Linear(2, 2, bias=False).double().requires_grad_(False)
    f.weight.copy_(tensor([[1, 1], [0, 1]]))
    start = {"initial_mean": tensor([1, 1]), "initial_cov": 0.0, "transition_cov": 0.0}
    pf, state = textbook(walk(transition=f, **start), BootstrapProposal(), 4).compile(), None
    for _ in range(5):
        state = pf.step([math.nan] * 2, state)
    f.weight.data = f.weight.data.t()
    assert_near(pf.step([math.nan] * 2, state).mean, [5, 6], 1e-9)
