"""The Gaussian filters against Kalman's, against their textbook formulas, and against grids."""

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import error, seeded, textbook
from experiments.exact.kalman import Linear
from torchflow import GaussianFilter
from torchflow.core.binding import prepare_run
from torchflow.gaussian import correction
from torchflow.kernels.scanning import scan

from ..statespace.test_simulators import Thinned
from ..support import NAN, assert_near, disguise, disguised, random_linear, tensor, walk

METHODS = pytest.mark.parametrize("method", ["extended", "unscented", "posterior"])


@METHODS
def test_the_smoother_and_the_gradient_are_kalmans(method):
    system, gain = random_linear(2, 3, 2), tensor(1.0).requires_grad_()
    y = system.model().simulate(8, generator=seeded(0))[1]
    y[2, 0], y[4], system.A = NAN, NAN, gain * system.A
    gf = GaussianFilter(disguised(system, transition=lambda x: disguise(system.A @ x)), method)
    exact, found = system.smooth(y), [*gf.smooth_moments(y), gf(y).log_likelihood]
    for ours, theirs in zip(found, vars(exact).values(), strict=True):
        assert_near(ours, theirs.detach(), 1e-10)
        slopes = [torch.autograd.grad(v.sum(), gain, retain_graph=True)[0] for v in (ours, theirs)]
        assert_near(*slopes, 1e-8)


def test_a_particle_filter_has_smoothed_moments_too():
    system, y = Linear.scalar(), tensor([[1], [NAN], [2]])
    pf = textbook(system.model(), num_particles=3000)
    (mean, covariance), exact = pf.smooth_moments(y, generator=seeded(0)), system.smooth(y)
    assert mean.shape == (3, 1) and covariance.shape == (3, 1, 1)
    assert_near(torch.cat([mean, covariance[:, 0]]), [*exact.mean, *exact.covariance[:, 0]], 0.1)


def h(x):
    return torch.stack([x.norm(), x[0] * x[1].sin()])


def fitted(mean, covariance, method):
    """Return h's value, slope and error covariance over a Gaussian, by the dense formulas."""
    if method == "extended":
        return h(mean), torch.func.jacrev(h)(mean), 0
    axes = 3**0.5 * torch.linalg.cholesky(covariance).mT
    offsets = torch.cat([axes, -axes])
    values = torch.vmap(h)(mean + offsets)
    slope = torch.linalg.solve(covariance, offsets.mT @ values / 6).mT
    return values.mean(0), slope, values.mT.cov(correction=0) - slope @ covariance @ slope.mT


@METHODS
def test_one_update_is_the_textbooks(method, monkeypatch):
    monkeypatch.setattr(correction, "expected", lambda _: True)  # so it is not restarted
    m, P, R, y = tensor([2, 1, -1]), tensor([0.3, 0.2, 0.5]).diag(), 0.01 * torch.eye(2), [2.2, 1.5]
    mean, covariance = m, P
    for _ in range(3 if method == "posterior" else 1):
        value, H, misfit = fitted(mean, covariance, method)
        S, predicted = H @ P @ H.mT + R + misfit, value + H @ (m - mean)
        gain = P @ H.mT @ S.inverse()
        mean, covariance = m + gain @ (tensor(y) - predicted), P - gain @ S @ gain.mT
        root = torch.linalg.cholesky(covariance)  # the filter's points lie along this root too
    model = walk(initial_mean=m, initial_cov=P, observation=h, observation_cov=R.double())
    found = GaussianFilter(model, method)([y])
    assert_near(found.mean, mean, 1e-9)
    assert_near(found.state.roots, root, 1e-9)
    assert_near(found.log_likelihood, D.MultivariateNormal(predicted, S).log_prob(tensor(y)), 1e-9)
    assert found.ess == 1 and found.log_likelihood_error == 0
    assert found.quantile(0.5).shape == (1, 3) and found.log_prob(found.mean).isfinite()


@METHODS
@pytest.mark.parametrize("compiled", [False, True])
def test_float32_survives_a_vague_start_beside_a_sharp_sensor(method, compiled):
    eye = torch.eye(2).double()
    A, R = eye + eye.flip(0).triu(), tensor([[1e-6]])
    system = Linear(0 * eye[0], 1e6 * eye, A, 1e-6 * eye, eye[:1], R)
    y, gf = tensor(range(10))[:, None] / 10, GaussianFilter(system.model(), method).float()
    found, exact = (gf.compile() if compiled else gf)(y), system.filter(y)
    assert_near(found.mean, exact.mean, 1e-4)
    assert_near(found.covariance[2:] / exact.covariance[2:], torch.ones(8, 2, 2), 0.02)
    assert_near(found.log_likelihood, exact.log_likelihood, 0.05)


SAME = {  # other ways to write a random walk with Q = 0.25 and R = 2, up to two moments
    "distributions": {
        "transition": lambda x: D.Normal(x, 0.5),
        "observation": lambda x: D.Uniform(x - 6**0.5, x + 6**0.5),
        "observation_cov": None,
    },
    "simulator": {
        "transition": lambda x, noise: x + noise @ tensor([0.3, 0.4]),
        "transition_noise": 2,
    },
    "drawn": {"transition": lambda x: D.StudentT(4.0, x, 0.125**0.5)},
    "heavy tails": {
        "transition_cov": 0.125,
        "transition_dof": 4.0,
    },
    "varying": {"transition_cov": 0.25, "observation_cov": lambda x, u: 2 + 0 * x.sin()},
    "uniform start": {
        "transition_cov": 0.25,
        "initial": D.Uniform(tensor([-(3**0.5)]), tensor([3**0.5])),
        "initial_mean": None,
        "initial_cov": None,
    },
}


@METHODS
@pytest.mark.parametrize("name", SAME)
def test_other_laws_count_by_their_moments(name, method):
    model = walk(**{"transition_cov": None, "observation_cov": 2.0} | SAME[name])
    y, system = tensor([[1], [NAN], [0.3], [2]]), Linear.scalar(Q=0.25, R=2)
    gf = GaussianFilter(model, method)
    assert_near(gf(y).log_likelihood, system.filter(y).log_likelihood, 1e-7)
    assert_near(gf.smooth_moments(y)[1], system.smooth(y).covariance, 1e-7)


@METHODS
def test_an_exact_sensor_and_a_variance_at_zero(method):
    q, y = tensor(0.0).requires_grad_(), tensor([[1, 0.5], [NAN, 2], [NAN, 1]])
    eye = torch.eye(2).double()
    system = Linear(eye[0], eye, eye.flip(0) + eye / 2, q * eye, eye, tensor([0, 1]).diag())
    found, exact = GaussianFilter(system.model(), method)(y), system.filter(y)
    assert_near(found.log_likelihood, exact.log_likelihood.detach(), 1e-9)
    with pytest.warns(torchflow.AccuracyWarning, match="predicted covariance is singular"):
        GaussianFilter(system.model(), method)(y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (walk(transition_dof=2.0), "no variance.*ParticleFilter"),
        (walk(transition=Thinned, transition_cov=None), "Thinned.*EnsembleFilter or Particle"),
        (walk(observation=torch.sqrt), "At step 0.*method='extended'"),
    ],
)
def test_a_model_that_it_cannot_serve_is_told_what_can(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GaussianFilter(model)([1.0, 1.0])


def test_the_extended_filter_blames_a_derivative_that_is_not_finite():
    model = walk(transition=lambda x: torch.where(x.abs() < 1e-6, 1.0, x.sin() / x))
    with pytest.raises(ValueError, match="At step 1.*derivative.*denominator"):
        GaussianFilter(model, "extended")([0.0, 1.0])


def test_too_many_components_are_refused_before_they_are_allocated():
    with pytest.raises(MemoryError, match="Lower components"):
        GaussianFilter(walk(), components=10**11)([0.0])


def test_bad_settings():
    with pytest.raises(ValueError, match="extended, unscented, posterior"):
        GaussianFilter(walk(), "ekf")
    with pytest.raises(ValueError, match="sigma points"):
        GaussianFilter(walk(), "extended", components=3)


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
def test_ten_components_follow_the_arm_far_better_than_one():
    model = torchflow.models.arm()
    x, y = model.simulate(60, 30, generator=seeded(5))
    one, ten = (GaussianFilter(model, components=n).compile() for n in (1, 10))
    errors = [error(gf(y, generator=seeded(0)).mean, x).mean() for gf in (one, ten)]
    assert errors[1] < errors[0] / 2 and ten.extra_repr().endswith("as a schedule")


@pytest.mark.parametrize("limit", [40_000, 10], ids=["unrolled", "in kernels"])
def test_compiled_sequences_run_side_by_side(limit, monkeypatch):
    monkeypatch.setattr(scan, "_MOST_UNROLLED", limit)
    gain = tensor(0.8).requires_grad_()
    y = torch.randn(300, 11, 1, dtype=torch.float64, generator=seeded(0)).requires_grad_()
    u = y[:, 0].detach().cos().requires_grad_()  # shared by the sequences
    model = walk(transition=lambda x, u: gain * x.sin() + u / limit)
    eager, compiled, found = GaussianFilter(model), GaussianFilter(model).compile(), []
    for gf in eager, compiled:
        result = gf(y, u[:, None])
        loss = result.log_likelihood.square().sum() + result.state.roots.sum()
        found.append([result.mean, *torch.autograd.grad(loss, [gain, y, u])])
    torch.testing.assert_close(*found)
    with torch.no_grad():
        run, state = prepare_run(compiled, y, u[:, None]), None
        run(None)
        for t in range(5):
            state = compiled.step(y[t], state, u[t, None])
    *_, code = run.routes().choose().codes.values()
    assert code.over_batch and (len(code.forward.works) == 1) == (limit > 10)
    assert_near(state.mean, found[0][0][4].detach(), 1e-12)


@pytest.mark.parametrize(
    "changes",
    [
        {"angular_states": (0,), "angular_observations": (1,)},
        {"transition_cov": lambda x, u: 1 + x**2, "observation_cov": lambda u: 1 + u[0] ** 2},
        {"observation_dof": 5.0, "observation_cov": [[1.0, 0.3], [0.3, 1]]},
    ],
    ids=["angles", "varying noise", "heavy tails"],
)
def test_innovations_are_compiled_into_the_step(changes):
    gain, u = tensor(0.8).requires_grad_(), torch.ones(9, 1)
    model = walk(
        transition=lambda x, u: gain * x.sin() + u,
        observation=lambda x: torch.cat([x, x.square()]),
        **changes,
    )
    y, found = model.simulate(9, 3, u, seeded(0))[1], []
    y[2, 1, 0], y[4, 2], y[6] = torch.nan, torch.nan, torch.nan
    gf = GaussianFilter(model, "extended", innovations=True)
    for backend in "eager", None:
        run = prepare_run(gf.compile(backend), y, u)
        result = run(None)
        loss = result.innovation.nansum() + result.innovation_cov.nansum()
        found.append([result.innovation, result.innovation_cov, torch.autograd.grad(loss, gain)])
    torch.testing.assert_close(*found, equal_nan=True)
    assert run.routes().choose().name == "schedule" and not run.routes().choose().waiting
