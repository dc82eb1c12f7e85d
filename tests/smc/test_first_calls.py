"""Each filter that the plain call settles on is right, and serves all that a filter does."""

import io
from dataclasses import replace

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments import first_calls
from experiments.common import seeded
from experiments.exact.kalman import Linear
from experiments.exact.lattice import Lattice
from experiments.exact.ordinary import KINDS, Miss, miss
from torchflow import ParticleFilter

from ..support import NAN, assert_near, tensor, walk
from .first_calls import MODELS, with_data

each_kind = pytest.mark.parametrize("name", MODELS)
ONE = tensor([1.0])


def test_the_lattice_is_the_kalman_filter_on_a_linear_model():
    system = Linear.scalar(A=0.8, Q=0.25, R=0.01)
    y = tensor([[0.3], [NAN], [-1], [0.5]])
    lattice = Lattice(0 * ONE, ONE, lambda x: 0.8 * x, ONE / 2, lambda x, u: D.Normal(x, 0.1), 0.05)
    assert miss(lattice.filter(y, y), system.filter(y)) == pytest.approx((0, 1, 0), abs=1e-6)


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=lambda seed: KINDS[seed].__name__)
def test_a_generated_model_of_each_kind(seed):
    _, found, alarm = first_calls.judged(seed, 12, "eager")
    assert Miss(*found).right and not alarm


@each_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_particles_are_a_sample_of_the_whole_state(name, dtype):
    pf, y = with_data(name, 3, 2, count=4000, keep_history=True, innovations=True)
    y[1, 0] = NAN
    result = pf.to(dtype)(y, generator=seeded(0))
    assert result.roots is None and result.state.marginalised == ()
    assert torch.equal(result.particles[-1], result.state.particles)
    weights, scale = result.log_weights.exp()[..., None], result.covariance.diagonal(0, 2, 3).sqrt()
    scores = (result.particles - result.mean[:, :, None]) / scale[:, :, None]
    assert_near((weights * scores).sum(2), [0] * 12, 0.15)
    assert_near((weights * scores.square()).sum(2), [1] * 12, 0.2)
    assert torch.equal(result.paths()[-1], result.particles[-1])
    assert result.log_prob(result.mean).isfinite().all() and result.quantile(0.5).shape == (3, 2, 2)


def test_paths_and_smoothing_keep_the_dynamics_and_the_kalman_smoothers_spread():
    A, kick = tensor([[1, 1], [0, 1]]), tensor([[0.5], [1]])
    system = Linear(
        tensor([0, 0]), torch.eye(2).double(), A, kick @ kick.mT, A[:1] - A[1:], ONE[None]
    )
    y = system.model().simulate(25, generator=seeded(0))[1]
    exact = system.smooth(y)
    plain = ParticleFilter(system.model(), None, 600, keep_history=True)
    drawn = ParticleFilter(system.model(), torchflow.BootstrapProposal(), 600)
    for paths in plain(y).paths(), plain.smooth(y), drawn.smooth(y, generator=seeded(0)):
        spread = exact.covariance.diagonal(0, 1, 2).sqrt()
        assert ((paths.mean(1) - exact.mean) / spread).square().mean() < 0.3**2
        assert (paths.std(1) / spread).log().square().mean() < 0.15**2
        assert_near((paths[1:] - paths[:-1] @ A.mT) @ tensor([2, -1]), [0] * 24 * 600, 1e-6)


@each_kind
def test_states_are_stored_and_go_on_and_serve_forecasts_and_smoothers(name):
    (pf, y), file, shown = with_data(name, 4), io.BytesIO(), []
    state = pf(y, generator=seeded(0), monitor=shown.append).state
    torch.save(state, file)
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    steps = [pf.step(y[0], each, generator=seeded(1)) for each in (state, stored, state.detach())]
    assert all(torch.equal(each.mean, steps[0].mean) for each in steps)
    assert torch.equal(shown[-1].particles, state.particles)
    assert pf.forecast(state, 2).states.shape == (2, 30, 2)
    assert pf.smooth(y, 5).isfinite().all()
    smoother, behind = torchflow.FixedLagSmoother(pf, 1), None
    for row in y:
        behind = smoother.step(row, behind)
    assert behind.paths.shape == (2, 30, 2)


def test_a_state_whose_particles_were_changed_goes_on_from_those():
    pf = ParticleFilter(walk())
    moved, assigned, added = (pf.step(0.0) for _ in range(3))
    moved, assigned.particles = replace(moved, particles=moved.particles + 9), moved.particles + 9
    added.particles.add_(9)
    for state in moved, assigned, added:
        assert_near(pf.step(NAN, state).mean, state.particles.mean(), 1e-12)


@pytest.mark.parametrize(
    ("name", "backend"),
    [("kalman", "native"), ("shrunk", "native"), ("linearised", "native"), ("linearised", "cuda")],
)
def test_compiled_values_and_gradients_are_the_eager_ones(name, backend):
    pf, y = with_data(name, 9, 2)

    def outcome():
        result = pf(y, generator=seeded(0))
        total = result.log_likelihood.sum() + result.mean.sum() + result.state.particles.sum()
        return total, torch.autograd.grad(total, [*pf.parameters()])

    expected = outcome()
    pf.compile(backend)
    torch.testing.assert_close(outcome(), expected, rtol=1e-6, atol=1e-7)
    assert pf.extra_repr().endswith("as a schedule")


@each_kind
def test_a_first_call_under_torch_func_and_one_without_values(name):
    pf, y = with_data(name, 3)

    def total(values):
        return torch.func.functional_call(pf, values, (y, None, seeded(0))).log_likelihood

    found = torch.func.grad(total)(values := dict(pf.named_parameters()))
    torch.testing.assert_close(
        [*found.values()], [*torch.autograd.grad(total(values), [*values.values()])]
    )
    assert with_data(name)[0].to("meta")(y.to("meta")).state.particles.shape == (30, 2)


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_a_simulator_that_is_linear_in_its_noise_is_gaussian(backend):
    A, kick = tensor([[1, 1], [0, 1]]), tensor([[0.05], [0.1]]).requires_grad_()
    system = Linear(tensor([0, 0]), 1e4 * A @ A.mT, A, kick @ kick.mT, A[:1], ONE[None])
    step = {"transition": lambda x, noise: A @ x + kick @ noise, "transition_noise": 1}
    model = system.model(transition_cov=None, **step)
    y = model.simulate(12, generator=seeded(0))[1]
    found, exact = ParticleFilter(model).compile(backend)(y), system.filter(y)
    assert miss(found, exact) == pytest.approx((0, 1, 0), abs=1e-6)
    assert_near(*(torch.autograd.grad(r.log_likelihood, kick)[0] for r in (found, exact)), 1e-6)


def test_the_gradient_in_a_variance_of_zero():
    q, y = tensor([[0.0]]).requires_grad_(), torch.arange(8.0)[:, None]
    system = Linear.scalar(Q=q)
    totals = ParticleFilter(system.model())(y).log_likelihood, system.filter(y).log_likelihood
    assert_near(*(torch.autograd.grad(total, q)[0] for total in totals), 1e-8)


def test_step_keeps_no_graph_in_eval_mode_unless_the_data_need_one():
    pf, y = with_data("drawn", 2)
    assert pf.step(y[1], pf.step(y[0])).log_likelihood.requires_grad
    assert not pf.eval().step(y[1], pf.step(y[0])).log_likelihood.requires_grad
    assert pf.step(y[0].requires_grad_()).log_likelihood.requires_grad


def test_a_constant_with_two_peaks_and_one_with_a_uniform_start():
    square = Lattice(0.3 * ONE, ONE, lambda x: x, 0 * ONE, lambda x, u: D.Normal(x * x, 0.3), 0.005)
    model = walk(
        initial_mean=0.3 * ONE, transition_cov=0.0, observation=torch.square, observation_cov=0.09
    )
    y = 1.5 + 0.3 * torch.randn(40, 1, dtype=torch.float64)
    assert miss(ParticleFilter(model)(y), square.filter(y, y)).right
    start = {"initial": D.Uniform(-50 * ONE, 50), "initial_mean": None, "initial_cov": None}
    found = ParticleFilter(walk(transition_cov=0.0, observation_cov=0.09, **start))(y)
    assert_near(found.mean[-1], y.mean(), 0.01)
    assert_near(found.covariance[-1].sqrt(), 0.3 / 40**0.5, 0.005)


def test_an_attitude_with_a_slow_bias_is_the_gaussian_filters():
    model, rates = (
        torchflow.models.attitude([0, 0, 9.8, 0, 20, -40], interval=0.01),
        torch.ones(12, 3),
    )
    y = model.simulate(12, inputs=rates, generator=seeded(0))[1]
    pf = ParticleFilter(model, None, 200)
    found, expected = pf(y, rates), torchflow.GaussianFilter(model)(y, rates)
    spread = expected.covariance.diagonal(0, 1, 2).sqrt()
    assert (model.state_space.difference(found.mean, expected.mean) / spread).abs().max() < 0.3
    assert_near(found.covariance.diagonal(0, 1, 2).sqrt() / spread, [1] * 72, 0.15)
    assert_near(pf.smooth(y[:3], 4, rates[:3])[..., :4].norm(dim=2), [1] * 12, 1e-9)


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
@pytest.mark.parametrize("scored", [False, True])
def test_the_error_after_a_collapse_is_the_deviation_of_repeated_runs(scored):
    sensor = {"observation_log_prob": lambda y, x: -50 * (y - x).square().sum()}
    sensor |= {"observation": None, "observation_cov": None}
    model = walk(**sensor) if scored else walk(observation_cov=0.01)
    pf, y = ParticleFilter(model, torchflow.BootstrapProposal(), 20), torch.zeros(12, 1)
    spread, result = pf(y[:, None].expand(-1, 500, -1)).log_likelihood.std(), pf(y)
    assert spread > 2 and 1 / 1.5 < result.log_likelihood_error / spread < 1.5
