import math

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.grid import grid_filter
from experiments.exact.kalman import Linear
from torchflow import twisted_log_likelihood
from torchflow.core.binding import prepare_run
from torchflow.inference import twisting
from torchflow.smc.smoothing import smoothed_paths

from ..support import NAN, assert_mean, assert_near, copies, disguised, random_linear, tensor, walk

GRID = torch.linspace(-12, 12, 1201, dtype=torch.float64)
START = D.Normal(tensor(0.0), 1)
FLOW = torchflow.UnbiasedFlowProposal(2)


def estimates(model, y, proposal=None, count=30, runs=200, inputs=None, **options):
    pf = textbook(model, proposal, count, **options)
    with torch.no_grad():
        found = twisted_log_likelihood(pf, copies(y, runs), inputs, seeded(0))
        return found, pf(copies(y, runs), inputs, seeded(1)).log_likelihood


def linear_data(steps=9):
    system = random_linear(1, 3, 2)
    _, y = system.model().simulate(steps, generator=seeded(0))
    y[1, 0], y[3] = NAN, NAN
    return system, y


def tilt(monkeypatch, slope):
    """Move each twist off its mark, but for the last, which must be 1."""
    fit = twisting.fit_twists

    def wrong(*arguments):
        found = fit(*arguments)
        found.later.slope[:-1] += slope
        return found

    monkeypatch.setattr(twisting, "fit_twists", wrong)


@pytest.fixture
def spoiled(monkeypatch):
    """Twists that are wrong, and are kept at full power."""
    tilt(monkeypatch, 0.4)
    monkeypatch.setattr(twisting, "_MARGIN", math.inf)
    monkeypatch.setattr(twisting, "_FIRST_SWEEPS", 1)
    monkeypatch.setattr(twisting, "_SWEEPS", 1)


@pytest.mark.parametrize("options", [{}, {"lookahead": True}, {"ess_threshold": 0.5}], ids=str)
@pytest.mark.parametrize("steps", [1, 2, 8, 9])
def test_a_linear_model_has_no_variance(steps, options):
    system, y = linear_data()
    y = torch.stack([y, y.flip(0)], 1)[:steps]
    pf = textbook(system.model(), num_particles=5, **options)
    exact = [system.filter(y[:, k]).log_likelihood for k in range(2)]
    assert_near(twisted_log_likelihood(pf, y, generator=seeded(0)), exact, 1e-6)
    assert twisted_log_likelihood(pf, y[:, 0]).shape == ()


def test_a_constant_with_a_vague_start_in_float32():
    A, Q, H = tensor([[0.5, 1], [0, 1]]), tensor([[1.0, 0], [0, 0]]), tensor([[1.0, 0]])
    system = Linear(tensor([0, 0]), 1e4 * torch.eye(2).double(), A, Q, H, tensor([[0.01]]))
    _, y = system.model().simulate(12, generator=seeded(0))
    with pytest.warns(torchflow.AccuracyWarning):  # the plain filter collapses
        found, plain = estimates(system.model().float(), y.float(), runs=8)
    exact = system.filter(y).log_likelihood
    assert (found - exact).abs().max() < 0.01 and (plain - exact).abs().max() > 1


@pytest.mark.parametrize("marginalise", [(), (1, 2), (0,)])
@pytest.mark.parametrize("kind", [FLOW, torchflow.BootstrapProposal()], ids=repr)
def test_any_twist_is_unbiased(kind, marginalise, spoiled):
    system, y = linear_data(5)
    found, _ = estimates(system.model(), y, kind, 20, 200, marginalise=marginalise)
    assert found.std() > 0.01
    assert_mean((found - system.filter(y).log_likelihood).exp(), 1)


def test_marginals_keep_the_variance_at_zero():
    system, y = linear_data()
    found, _ = estimates(system.model(), y, count=5, runs=3, marginalise=(1, 2))
    assert_near(found, system.filter(y).log_likelihood.expand(3), 1e-6)


def sway(x):
    return 0.9 * x + 0.3 * x.sin()


SENSORS = {
    "bent": lambda x: D.Normal(x + 0.3 * x.cos(), 0.7),
    "counts": lambda x: D.Poisson((x / 2).exp()),
    "heavy": lambda x: D.StudentT(4.0, x, 0.7),
}


@pytest.mark.parametrize("sensor", SENSORS)
def test_nonlinear_models_against_a_grid(sensor):
    parts = {"observation": SENSORS[sensor], "observation_cov": None}
    if sensor == "heavy":
        parts = {"observation_cov": 0.49, "observation_dof": 4.0}
    model = walk(transition=sway, transition_cov=0.1, **parts)
    y = tensor([[0], [1], [NAN], [3], [2], [4], [3], [5]])
    exact = grid_filter(
        GRID, START, lambda x: D.Normal(sway(x), 0.1**0.5), SENSORS[sensor], y[:, 0]
    )
    found, plain = estimates(model, y, None if sensor == "counts" else FLOW)
    assert_mean((found - exact.log_likelihood).exp(), 1)
    assert found.var() < plain.var() / 2


def test_a_start_that_is_not_gaussian():
    y, start = tensor([[0.5], [2], [3]]), D.Gumbel(tensor(0.0), 1.0)
    exact = grid_filter(GRID, start, lambda x: D.Normal(x, 1), lambda x: D.Normal(x, 1), y[:, 0])
    model = walk(initial=start, initial_mean=None, initial_cov=None, observation=lambda x: x)
    for marginalise in (), "auto":
        found, _ = estimates(model, y, FLOW, marginalise=marginalise)
        assert_mean((found - exact.log_likelihood).exp(), 1)


def test_an_angle_whose_particles_go_all_the_way_round(spoiled):
    y, circle = tensor([[-1], [NAN], [-0.5], [-1]]), (torch.arange(400.0).double() + 0.5) / 400
    circle = math.tau * circle - math.pi

    def wrapped(mean, sd):
        turns = math.tau * torch.arange(-3, 4)[:, None, None]
        return D.Normal(mean, sd).log_prob(circle + turns).exp().sum(0) * math.tau / 400

    chances, exact = wrapped(tensor(3.0), 1)[0], 0
    for value in y[:, 0]:
        seen = 1 if value.isnan() else D.Normal(circle.cos(), 1).log_prob(value).exp()
        exact += (chances * seen).sum().log()
        chances = chances * seen / (chances * seen).sum() @ wrapped(0.8 * circle[:, None], 1.5)
    parts = {"transition": lambda x: 0.8 * x, "transition_cov": 2.25, "observation": torch.cos}
    model = walk(initial_mean=tensor([3.0]), angular_states=(0,), **parts)
    found, _ = estimates(model, y, torchflow.BootstrapProposal(), 100, 600)
    assert_mean((found - exact).exp(), 1)


def test_inputs_of_each_step_and_large_ones_of_each_sequence():
    y, drift, maps = (
        tensor([0, 1, 3, 2]),
        tensor([0, 1, -1, 2]),
        torch.arange(400.0).view(1, 2, 200),
    )
    model = walk(transition=lambda x, u: x + u["drift"], observation=lambda x, u: x + u["map"][1])
    pf, inputs = textbook(model, None, 5), {"drift": drift[:, None], "map": maps}
    found = twisted_log_likelihood(pf, y[:, None, None] + maps[:, :, 1:2], inputs)
    assert_near(
        found, Linear.scalar().filter((y - drift.cumsum(0))[:, None]).log_likelihood.expand(2), 1e-6
    )


def test_gradients_are_kalmans():
    system, y = linear_data(6)
    each = system.A.expand(200, 3, 3).clone().requires_grad_()
    system.A.requires_grad_()
    (exact,) = torch.autograd.grad(system.filter(y).log_likelihood, system.A)
    pf = textbook(system.model(transition=lambda x, u: u["A"] @ x), None, 50)
    found = twisted_log_likelihood(pf, copies(y, 200), {"A": each[None]}, seeded(0))
    assert_mean(torch.autograd.grad(found.sum(), each)[0], exact, slack=0.02)


@pytest.mark.parametrize("counts", [False, True])
def test_a_network_compiled_in_float32_has_eagers_values_and_gradients(counts, backend):
    torch.manual_seed(0)
    f, h = (nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, m)) for m in (2, 1))
    sensor = {"observation": lambda x: D.Poisson(h(x).exp()), "observation_cov": None}
    model = walk(
        initial_mean=torch.zeros(2), transition=f, **sensor if counts else {"observation": h}
    )
    pf = textbook(model, None if counts else torchflow.ExtendedProposal(), 16)
    y, found = torch.randint(3, (9, 2, 1), generator=seeded(0)).float(), []
    y[4, 0] = NAN
    for compiled in False, True:
        total = twisted_log_likelihood(pf.compile(backend) if compiled else pf, y, None, seeded(0))
        found.append([total, *torch.autograd.grad(total.sum(), [*f.parameters(), *h.parameters()])])
    torch.testing.assert_close(*found, rtol=1e-2, atol=1e-3)


def test_a_twist_that_misses_the_evidence_is_given_up(monkeypatch):
    tilt(monkeypatch, 100)
    system, y = linear_data(5)
    found, _ = estimates(system.model(), y, runs=50)
    # The first run's fifth of the evidence lies in draws too rare to be seen.
    assert_mean((found - system.filter(y).log_likelihood).exp(), 0.8)


def test_paths_weighted_by_their_likelihoods_are_the_smoothers(spoiled):
    system, y = Linear.scalar(), tensor([[0.3], [2.5], [NAN], [0.2]])
    pf, many = textbook(system.model(), None, 2), copies(y, 20_000)
    result = twisting.twisted_run(pf, many, None, seeded(0), keep_history=True)
    paths = smoothed_paths(prepare_run(pf, many, None), result, 1, "ancestral", seeded(1))[:, :, 0]
    weights = (result.log_likelihood - system.filter(y).log_likelihood).exp()
    assert_mean(weights[:, None] * paths, system.smooth(y).mean, dim=1)


@pytest.mark.parametrize("kind", ["modes", "simulator"])
def test_what_cannot_be_twisted_gets_the_plain_estimate_and_one_warning(kind):
    model = walk(transition=lambda x, noise: x + noise, transition_cov=None, transition_noise=1)
    if kind == "modes":
        model = torchflow.SwitchingModel([walk(), walk(transition_cov=4.0)], [[0.5, 0.5]] * 2)
    pf = textbook(model, torchflow.UnbiasedFlowProposal(2), 10)
    with pytest.warns(torchflow.AccuracyWarning, match="cannot be twisted") as caught:
        found = [twisted_log_likelihood(pf, [0, 1], generator=seeded(0)) for _ in range(2)]
    assert len(caught) == 1 and found[0] == pf([0, 1], generator=seeded(0)).log_likelihood


def test_no_refinements_is_the_plain_filter_and_bad_arguments_are_named():
    pf = textbook(disguised(Linear.scalar()), FLOW, 10)
    plain = pf([0, 1], generator=seeded(0)).log_likelihood
    assert twisted_log_likelihood(pf, [0, 1], None, seeded(0), refinements=0) == plain
    with pytest.raises(ValueError, match="refinements"):
        twisted_log_likelihood(pf, [0, 1], refinements=-1)
    with pytest.raises(TypeError, match="ParticleFilter"):
        twisted_log_likelihood(pf.model, [0, 1])


def test_it_makes_nothing_on_the_default_device():
    model = walk(observation=lambda x: D.Poisson(x.exp()), observation_cov=None)
    pf, y, generator = textbook(model, None, 8), tensor([0, 1, 2]), seeded(0)
    with torch.device("meta"):
        assert twisted_log_likelihood(pf, y, None, generator).isfinite()
    assert twisted_log_likelihood(pf.to("meta"), y.to("meta")).is_meta


def test_pmmh_gets_each_values_exact_likelihood():
    y = tensor([[0.3], [1.5], [NAN], [0.2]])
    pf = textbook(Linear.scalar().model(transition_cov=1.0), None, 3)
    priors, options = {"transition_cov": D.LogNormal(tensor(0.0), 1)}, {"warmup": 0, "chains": 2}
    chains = torchflow.pmmh(
        pf,
        y,
        priors,
        draws=8,
        twist=True,
        paths=True,
        generator=seeded(0),
        progress=False,
        **options,
    )
    values = chains.posterior["transition_cov"].flatten()
    exact = [Linear.scalar(Q=value).filter(y).log_likelihood for value in values]
    assert_near(chains.sample_stats["log_likelihood_estimate"], exact, 1e-6)
    assert len(values.unique()) > 3 and chains.paths.shape == (2, 8, 4, 1)
