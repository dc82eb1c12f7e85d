"""A linear model of many states is filtered in matrix products, with eager mode's results."""

import pytest
import torch

from experiments.common import seeded
from experiments.speed import kalman
from torchflow import GaussianFilter, ParticleFilter, StateSpaceModel
from torchflow.core import matrix_route

from ..support import NAN, assert_near, random_linear

STEPS, BATCH, SIZE = 9, 3, 11


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=seeded(seed))


def compare(model, y, inputs, leaves, build=GaussianFilter, tolerance=1e-9, **options):
    """Two calls, the second going on from the first. Return the compiled one's result."""
    found = []
    for backend in "eager", None:
        each = build(model).compile(backend)
        first = each(y, inputs, **options)
        later = each(y, inputs, state=first.state)
        parts = [
            first.mean,
            first.covariance,
            first.log_likelihoods,
            later.log_likelihood,
            later.mean,
        ]
        loss = sum(part.sin().sum() for part in parts)
        slopes = torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
        found.append([*parts, first.state.suspicion, first.ess, first.diagnostics, *slopes])
    assert each.extra_repr().endswith("in matrix products")
    torch.testing.assert_close(*found, atol=tolerance, rtol=tolerance)
    return first


@pytest.fixture
def no_python(monkeypatch):
    """Fail if the route leaves any step to the square-root form."""
    safely = matrix_route._safely

    def insisting(*arguments):
        assert (found := safely(*arguments))
        return found

    monkeypatch.setattr(matrix_route, "_safely", insisting)


@pytest.mark.usefixtures("no_python")
@pytest.mark.parametrize("leading", [(1, 1), (1, BATCH), (STEPS, 1), (STEPS, BATCH)], ids=str)
@pytest.mark.parametrize("marked", [False, True])
def test_matrices_that_are_shared_or_vary(leading, marked):
    shapes = {"A": (SIZE, SIZE), "H": (2, SIZE), "q": (SIZE,), "r": (2,)}
    inputs = {
        k: normal(*leading, *shape, seed=len(k + str(shape))) / 3 for k, shape in shapes.items()
    }
    inputs["push"], y = normal(STEPS, BATCH, SIZE), normal(STEPS, BATCH, 2, seed=1)
    start = normal(BATCH, SIZE).requires_grad_()
    model = StateSpaceModel(
        initial_mean=start,
        initial_cov=1.0,
        transition=lambda x, u: u["A"] @ x + u["push"],
        transition_cov=lambda x, u: u["q"].exp(),
        observation=lambda x, u: u["H"] @ x + u["push"][:2],
        observation_cov=lambda u: u["r"].exp().diag() + 0.3,
    )
    marks = {"reset": normal(STEPS, BATCH) > 0.8, "lengths": [9, 2, 5]} if marked else {}
    y[2, 1, 0] = y[4] = NAN if marked else 1
    compare(model, y, inputs, [x.requires_grad_() for x in (y, start, *inputs.values())], **marks)


@pytest.mark.usefixtures("no_python")
@pytest.mark.parametrize("build", [GaussianFilter, ParticleFilter])
def test_a_sparse_transition_keeps_the_gradient_of_a_zero_coefficient(build, monkeypatch):
    size, made, sparse = 48, [], matrix_route.Sparse.__init__
    monkeypatch.setattr(matrix_route.Sparse, "__init__", lambda *a: sparse(*a) or made.append(a[1]))
    theta, H = torch.tensor([0.0, 0.9], dtype=torch.float64).requires_grad_(), normal(1, size)
    model = StateSpaceModel(
        initial_mean=normal(size),
        initial_cov=[1.0] * 5 + [0.0] * (size - 5),
        transition=lambda x: theta[1] * x.roll(1) + theta[0] * x.roll(3),
        transition_cov=[0.1] + [0.0] * (size - 1),
        observation=lambda x: H @ x,
        observation_cov=0.5,
    )
    compare(model, normal(8, 2, 1), None, [theta], build, 1e-7)
    assert made[0].sum() == 2 * size


@pytest.mark.parametrize(("vague", "noise"), [(1e5, 1.0), (1.0, 1e-5), (1e10, 1e-4)])
def test_float32_keeps_its_digits_under_a_vague_start_or_a_precise_sensor(vague, noise):
    system = random_linear(0, SIZE, 3)
    wide = system.model(initial_cov=vague, observation_cov=noise)
    y = system.model(observation_cov=noise).simulate(12, generator=seeded(0))[1]
    exact = GaussianFilter(wide).compile("eager")(y)
    found = GaussianFilter(wide.float()).compile()(y.float())
    spread = exact.covariance[-1].diagonal()
    assert_near(found.covariance[-1].diagonal() / spread, 1 + 0 * spread, 0.02)
    assert_near(found.log_likelihood, exact.log_likelihood, 0.05)


def test_histories_innovations_and_monitors_get_every_step():
    system, seen = random_linear(0, SIZE, 2), []
    y = system.model().simulate(STEPS, 2, generator=seeded(0))[1]
    found = []
    for backend in "eager", None:
        gf = GaussianFilter(system.model(), innovations=True, keep_history=True).compile(backend)
        result = gf(y, lengths=[4, 9])
        found.append([result.roots, result.particles, result.innovation_cov])
    torch.testing.assert_close(*found, equal_nan=True)
    gf(y, monitor=seen.append)
    assert_near(seen[3].mean, result.mean[3], 1e-9)


def test_an_invalid_variance_is_the_eager_error_and_the_hand_loop_agrees():
    given, y = kalman.matrices("for each series", 12, 2), normal(STEPS, 2, 2).float()
    gf, inputs = (
        GaussianFilter(kalman.model_of(12)).compile(),
        {k: v[None] for k, v in given.items()},
    )
    assert_near(gf(y, inputs).log_likelihood, kalman.by_hand(y, given), 1e-4)
    with pytest.raises(ValueError, match="At step 1, sequence 0: transition_cov"):
        gf(y, inputs | {"q": -0.01 * inputs["q"]})
