"""Linear models are filtered and smoothed exactly, whatever is degenerate."""

import mpmath
import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace import dynamic_factor, sarimax, structural

import torchflow
from experiments.common import seeded
from experiments.exact.kalman import Linear
from torchflow import GaussianFilter, ParticleFilter
from torchflow.numerics.linalg import semidefinite_cholesky, triangle

from ..support import NAN, assert_near, random_linear, tensor, walk
from .dense import DIGITS, conditioned, drawn

# In the later seeds a zero coefficient would raise a rank, a state stays diffuse, or a row cancels.
SEEDS = *range(32), 145, 152, 153, 267, 307, 665
CASES = [(seed, "eager") for seed in SEEDS] + [(3, "native"), (17, "native"), (20, "native")]


def floats(array):
    return torch.tensor(np.array(array, dtype=float))


def slope(value, theta):
    found = value.requires_grad and torch.autograd.grad(value, theta, None, True, allow_unused=True)
    return found[0] if found and found[0] is not None else 0


def assert_moments(mean, covariance, exact, slopes, theta, scales, tolerance):
    """Compare in each state's own scale. A diffuse state has no mean to compare."""
    found = torch.stack([mean / scales, covariance.diagonal(0, 1, 2) / scales**2], 1)
    exact = floats(exact) / (units := torch.stack([scales, scales**2]))
    vague = exact[:, 1] > 1e40
    assert torch.equal(found[:, 1].isinf(), vague)
    kept = ~vague[:, None].expand_as(found)
    torch.testing.assert_close(found[kept], exact[kept], rtol=tolerance, atol=tolerance)
    if slopes is not None:
        expected = float((floats(slopes) / units)[kept].sum())
        assert slope(found[kept].sum(), theta) == pytest.approx(
            expected, 10 * tolerance, 10 * tolerance
        )


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
@pytest.mark.parametrize(("seed", "backend"), CASES)
def test_beside_dense_conditioning(seed, backend):
    dtype, tolerance = (torch.float32, 1e-3) if seed % 3 == 0 else (torch.float64, 1e-8)
    system, theta = drawn(seed, 12, seed % 4 == 1), torch.zeros((), dtype=dtype, requires_grad=True)
    with mpmath.workdps(DIGITS):
        step = mpmath.mpf(10) ** -25
        exact, above, below = (conditioned(system, k * step) for k in (0, 1, -1))
        slopes = [(a - b) / (2 * step) for a, b in zip(above[:3], below[:3], strict=True)]
        jump = abs(above.filtered - exact.filtered) / system.scales ** np.array([[1], [2]])
    smooth = above.repeats == exact.repeats and (jump < 1e-15 * (1 + exact.filtered**2)).all()
    model, y, scales = system.model(dtype, theta), floats(system.y), floats(system.scales)
    filters = [GaussianFilter(model, ("extended", "unscented", "posterior")[seed % 5 % 3])]
    for each in filters + [ParticleFilter(model)] * (not system.diffuse):
        found, wanted = each.compile(backend)(y), slopes[0] if smooth else None
        assert_moments(
            found.mean, found.covariance, exact.filtered, wanted, theta, scales, tolerance
        )
        total = float(exact.log_likelihood + exact.surplus)
        assert found.log_likelihood.item() == pytest.approx(total, tolerance, tolerance)
        if smooth:
            expected = pytest.approx(float(slopes[2]), 10 * tolerance, 10 * tolerance)
            assert slope(found.log_likelihood, theta) == expected
    wanted = slopes[1] if smooth else None
    assert_moments(*filters[0].smooth_moments(y), exact.smoothed, wanted, theta, scales, tolerance)


NOISE = np.random.default_rng(0).normal(size=(40, 2))
NOISE[[5, 6, 20], 0] = NAN
PEERS = {  # each with its parameters, and how many leading states are diffuse
    "ARIMA": (
        lambda y: sarimax.SARIMAX(y[:, 0], order=(2, 1, 1), use_exact_diffuse=True),
        [0.5, -0.2, 0.4, 1.3],
        1,
    ),
    "structural": (
        lambda y: structural.UnobservedComponents(
            y[:, 0], "lltrend", seasonal=4, autoregressive=1, use_exact_diffuse=True
        ),
        [0.5, 0.2, 0.01, 0.05, 0.3, 0.6],
        5,
    ),
    "factor": (
        lambda y: dynamic_factor.DynamicFactor(y, k_factors=1, factor_order=2),
        [1.0, -0.7, 0.4, 0.2, 0.5, 0.2],
        0,
    ),
}


@pytest.mark.parametrize("name", PEERS)
def test_beside_statsmodels(name):
    build, parameters, diffuse = PEERS[name]
    theirs = (peer := build(NOISE)).smooth(parameters)
    names = "transition", "selection", "state_cov", "design", "obs_cov"
    A, kick, Q, H, R = (floats(peer.ssm[key]) for key in names)
    Q = kick @ Q @ kick.mT
    rest = torchflow.stationary_cov(A[diffuse:, diffuse:], Q[diffuse:, diffuse:])
    start = torch.block_diag(torch.full((diffuse,), torch.inf).diag().double(), rest)
    gf, y = GaussianFilter(Linear(0 * A[0], start, A, Q, H, R).model()), floats(peer.endog)
    found, (mean, covariance) = gf(y), gf.smooth_moments(y)
    assert_near(found.log_likelihood, theirs.llf_obs.sum(), 1e-7)
    assert_near(found.mean[8:], floats(theirs.filtered_state.T[8:]), 1e-7)
    assert_near(mean, floats(theirs.smoothed_state.T), 1e-7)
    assert_near(covariance, floats(theirs.smoothed_state_cov.T), 1e-7)
    ahead = gf.forecast(found.state, 3).mean @ H.mT
    assert_near(ahead, floats(theirs.forecast(3)), 1e-7)


def test_a_diffuse_start_online_and_what_cannot_serve_it():
    system = random_linear(0, 2, 1)
    model, y = system.model(initial_cov=torch.inf), tensor([[1], [2], [NAN], [0]])
    gf, states = GaussianFilter(model, innovations=True), [None]
    for row in y:
        states.append(gf.step(row, states[-1]))
    whole = gf(y)
    assert_near(states[-1].log_likelihood, whole.log_likelihood, 1e-12)
    assert whole.innovation_cov.isnan().flatten().tolist() == [True, True, True, False]
    for call in (
        lambda: ParticleFilter(model)(y),
        lambda: model.simulate(2),
        lambda: GaussianFilter(system.model(initial_cov=torch.inf, transition=torch.sin))(y),
        lambda: gf.forecast(states[1], 2),
        lambda: gf.smooth(y[:1]),
    ):
        with pytest.raises(ValueError, match=r"variance (of inf|.*infinite)"):
            call()


def test_a_stationary_start_follows_its_parameter():
    phi, y = tensor(0.6).requires_grad_(), tensor([[1], [0.5], [-1]])
    start = {"initial_cov": lambda: torchflow.stationary_cov(phi, 1.0)}
    found = GaussianFilter(walk(transition=lambda x: phi * x, **start))(y)
    exact = Linear.scalar(P=1 / (1 - phi**2), A=phi).filter(y)
    assert_near(*(torch.autograd.grad(r.log_likelihood, phi)[0] for r in (found, exact)), 1e-10)
    assert torchflow.stationary_cov(1.0, 1.0).isnan().all()


@pytest.mark.parametrize("kind", [GaussianFilter, ParticleFilter])
def test_an_exact_reading_of_what_is_known_adds_nothing_or_is_an_error(kind):
    each = kind(walk(transition_cov=0.0, observation_cov=0.0))
    assert_near(each([0.5, 0.5]).log_likelihoods, [-1.0439385, 0], 1e-7)
    with pytest.raises(ValueError, match="At step 2"):
        each([0.5, 0.5, 0.7])


@pytest.mark.parametrize("start", [1.0, torch.inf])
def test_drawn_paths_have_the_smoothers_moments_and_keep_to_the_dynamics(start):
    A, kick = tensor([[1, 1], [0, 1]]), tensor([[0.5], [1]])
    system = Linear(tensor([0, 0]), tensor(start), A, kick @ kick.mT, A[:1] - A[1:], tensor([[1]]))
    gf, y = GaussianFilter(system.model()), tensor([[1], [NAN], [2], [4], [3]])
    (mean, covariance), paths = gf.smooth_moments(y), gf.smooth(y, 20_000, generator=seeded(0))
    spread = covariance.diagonal(0, 1, 2).sqrt()
    assert ((paths.mean(1) - mean) / spread).abs().max() < 0.03
    assert (paths.std(1) / spread - 1).abs().max() < 0.03
    assert ((paths[1:] - paths[:-1] @ A.mT) @ tensor([2, -1])).abs().max() < 1e-9


def test_drawn_paths_have_the_smoothers_gradient_where_a_rank_would_rise():
    system, theta = drawn(307, 0), tensor(0.0).requires_grad_()
    gf = GaussianFilter(system.model(torch.float64, theta))
    (mean, covariance), paths = (
        gf.smooth_moments(system.y),
        gf.smooth(system.y, 40_000, None, seeded(0)),
    )
    for t in range(len(mean)):
        for found, exact in (paths[t].mean(0), mean[t]), (paths[t].mT.cov(), covariance[t]):
            assert_near(slope(found.sum(), theta), slope(exact.sum(), theta), 6e-3)


def test_float32_keeps_a_small_variance_beside_a_vague_one():
    A = tensor([[1, 1], [0, 1]])
    system = Linear(0 * A[0], tensor(1e10), A, tensor([1e-4, 1e-6]), A[:1] - A[1:], tensor(1e-3))
    found = GaussianFilter(system.model().float())([1.0, 2.0])
    assert_near(found.covariance[1, 1, 1], 2e-3 + 1e-4 + 1e-6, 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_large_singular_root_and_its_derivative(dtype):
    rows = torch.randn(60, 90, dtype=dtype, generator=seeded(0))
    rows[7], rows[40] = 0, rows[3]
    weights, tolerance = rows[:, :60].flip(0), 1e4 * torch.finfo(dtype).eps
    root = triangle(rows.requires_grad_(), singular=True)
    pairs = [
        (x @ x.mT, torch.autograd.grad((x @ x.mT * weights).sum(), rows)) for x in (root, rows)
    ]
    torch.testing.assert_close(*pairs, rtol=tolerance, atol=tolerance)
    assert torch.equal(root, root.tril())
    again = semidefinite_cholesky((rows @ rows.mT).detach())
    torch.testing.assert_close(again @ again.mT, pairs[1][0], rtol=tolerance, atol=tolerance)


def test_many_states():
    system = random_linear(0, 60, 5)
    y = system.model().simulate(3, generator=seeded(0))[1]
    gf, exact = GaussianFilter(system.model()), system.smooth(y)
    assert_near(gf(y).log_likelihood, exact.log_likelihood, 1e-9)
    assert_near(gf.smooth_moments(y)[1], exact.covariance, 1e-9)
