"""Every filter, and all that is done with one, on each kind of manifold."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch import distributions as dist
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from torchflow import spaces

from ..manual import ClimbingProposal
from ..support import assert_mean, assert_near, tensor
from .systems import (
    NEAR_HALF_TURN,
    POSE2,
    ROTATION,
    SPHERE,
    SYSTEMS,
    bearings,
    flying,
    on_a_sphere,
    sighted,
    turning,
    two_directions,
)

FILTERS = {
    "extended": lambda model, **more: torchflow.GaussianFilter(model, "extended", **more),
    "posterior": torchflow.GaussianFilter,
    "mixture": lambda model, **more: torchflow.GaussianFilter(model, components=4, **more),
    "ensemble": lambda model, **more: torchflow.EnsembleFilter(model, 100, inflation=1.0, **more),
    "particle": textbook,
    "shared": lambda model, **more: textbook(model, torchflow.SharedFlowProposal(2), **more),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)


def assert_honest(space, states, mean, covariance, slack=0.15):
    """The squared errors in units of the covariance have a mean of 1 for each axis."""
    errors = space.difference(states, mean)
    squares = (errors * torch.linalg.solve(covariance, errors)).mean(-1)
    assert_mean(squares.mean(0), 1.0, slack)


def assert_on(space, points):
    assert_near(space.canonical(points), points, 1e-12)


@each_filter
@pytest.mark.parametrize("system", SYSTEMS)
def test_filters_track_with_an_honest_covariance(system, make):
    model = SYSTEMS[system]()
    runs = 8 if make is textbook else 30  # an eager flow is slow
    states, y = model.simulate(4, runs, generator=seeded(0))
    y[2, :3] = math.nan
    pf = make(model, innovations=True)
    result = pf(y, generator=seeded(1))
    space = result.state.space
    assert result.covariance.shape == (4, runs, space.dimension, space.dimension)
    for points in states, result.mean, result.state.particles:
        assert_on(space, points)
    assert_honest(space, states, result.mean, result.covariance)
    assert_mean(result.state.innovation_distance / result.innovation.shape[2], 1.0, 0.15)
    assert result.covariance[3, :, 0, 0].mean() < 0.06**2  # a step alone adds 0.1²


@pytest.mark.parametrize("name", ["posterior", "mixture", "particle"])
@pytest.mark.parametrize("make", [flying, on_a_sphere])
def test_smoothing_fills_a_gap(make, name):
    model = make(observation_cov=0.05**2)
    states, y = model.simulate(4, 30, generator=seeded(2))
    y[1:3] = math.nan
    options = {"proposal": torchflow.ExtendedProposal(), "marginalise": "auto"}
    pf = FILTERS[name](model, **options if name == "particle" else {})
    result, smoothed = pf(y, generator=seeded(3)), pf.smooth_moments(y, generator=seeded(3))
    space = result.state.space
    assert_honest(space, states, *smoothed, slack=0.4)
    before, after = (space.difference(states, m)[2, :, :2] for m in (result.mean, smoothed[0]))
    assert after.square().mean() < 0.6 * before.square().mean()


@each_filter
def test_the_sign_of_a_quaternion_changes_nothing(make):
    def run(sign):
        model = sighted(ROTATION, (sign * NEAR_HALF_TURN).tolist(), [0.1, 0, 0])
        return make(model)(y * sign ** torch.arange(3)[:, None], generator=seeded(4))

    y = sighted(ROTATION, NEAR_HALF_TURN.tolist(), [0.1, 0, 0]).simulate(3, generator=seeded(5))[1]
    plus, minus = run(1), run(-1)
    for name in "mean", "covariance", "log_likelihood":
        assert_near(getattr(minus, name), getattr(plus, name), 1e-12)


@pytest.mark.parametrize("name", ["extended", "ensemble", "particle"])
def test_forecasts_spread_along_the_manifold(name):
    model = sighted(POSE2, [1, 2, 3], [0.5, 0, 0.2])
    states, y = model.simulate(5, 40, generator=seeded(6))
    pf = FILTERS[name](model)
    ahead = pf.forecast(pf(y[:2], generator=seeded(7)).state, 3, generator=seeded(8))
    assert_honest(POSE2, states[2:], ahead.mean, ahead.covariance)
    assert_on(POSE2, ahead.observations)


@each_filter
def test_a_flat_state_that_is_seen_on_a_manifold(make):
    model = bearings(initial_cov=0.1**2)
    states, y = model.simulate(3, 12, generator=seeded(32))
    assert_on(SPHERE, y)
    result = make(model)(y, generator=seeded(33))
    assert_honest(result.state.space, states, result.mean, result.covariance, 0.3)
    seen = result.mean / result.mean.norm(dim=2, keepdim=True)
    assert SPHERE.difference(seen, y).norm(dim=2).mean() < 0.02


VARIANTS = {
    "simulator": {
        "transition": lambda q, noise: ROTATION.retract(q, 0.1 * noise),
        "transition_cov": None,
        "transition_noise": 3,
    },
    "noise by state": {"transition_cov": lambda q: 0.01 * (1 + q[:3] ** 2)},
    "student": {"transition_dof": 8.0, "observation_dof": 8.0},
    "own particles": {
        "initial": ROTATION.retract(
            NEAR_HALF_TURN, 0.05 * torch.randn(100, 3, generator=seeded(9))
        ),
        "initial_mean": None,
        "initial_cov": None,
    },
    "directions": {"observation_space": spaces.Product(SPHERE, SPHERE)},
    "directions with noise by state": {
        "observation_space": spaces.Product(SPHERE, SPHERE),
        "observation_cov": lambda x, u=None: 0.03**2 * (1 + x[0] ** 2),
    },
    "distribution": {
        "observation": lambda q: dist.Laplace(two_directions(q), 0.1),
        "observation_cov": None,
    },
}


@pytest.mark.parametrize("name", ["posterior", "ensemble", "particle", "shared"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_other_laws(variant, name):
    light = {"observation_dof": None} if name == "ensemble" else {}
    model = turning(**VARIANTS[variant] | light)
    states, y = model.simulate(3, 8 if name == "particle" else 20, generator=seeded(10))
    y[1, :, 0] = math.nan
    result = FILTERS[name](model)(y, generator=seeded(11))
    assert_honest(ROTATION, states, result.mean, result.covariance, 0.3)


@pytest.mark.parametrize("name", ["posterior", "particle"])
def test_a_start_that_is_a_law_of_a_poses_own_numbers(name):
    start = dist.Normal(tensor([1, 2, 3]), 0.2)
    model = sighted(POSE2, [0] * 3, [0.5, 0, 0], initial=start, initial_mean=None, initial_cov=None)
    states, y = model.simulate(3, 30, generator=seeded(12))
    y[1:, :, 2] = math.nan  # a pose's position may be seen without its heading
    result = FILTERS[name](model)(y, generator=seeded(13))
    assert_honest(POSE2, states, result.mean, result.covariance)


def test_modes_options_and_a_fixed_lag():
    modes = [flying(), flying(transition_cov=0.3**2)]
    model = torchflow.SwitchingModel(modes, [[0.8, 0.2], [0.2, 0.8]])
    states, y = model.simulate(3, 8, generator=seeded(14))
    flow = torchflow.UnbiasedFlowProposal(3)
    for pf in [
        textbook(model, flow, marginalise="auto", lookahead=True),
        textbook(modes[1], flow, moves=1, annealing=1, marginalise=(4, 5)),
    ]:
        result = pf(y, generator=seeded(15))
        assert_honest(
            ROTATION, states[..., :4], result.mean[..., :4], result.covariance[..., :3, :3]
        )
    smoother, state = torchflow.FixedLagSmoother(pf, 1), None
    for row in y:
        state = smoother.step(row, state, generator=seeded(16))
    assert ROTATION.difference(states[1, :, :4], state.mean[:, :4]).norm(dim=1).mean() < 0.1


@pytest.mark.parametrize("gradient", ["soft", "transport"])
def test_resampling_keeps_a_cloud_together_across_the_half_turn(gradient):
    states, y = turning().simulate(4, 20, generator=seeded(34))
    pf = textbook(turning(), torchflow.ExtendedProposal(), resampling_gradient=gradient)
    result = pf(y, generator=seeded(35))
    assert_honest(ROTATION, states, result.mean, result.covariance)


def test_named_angles_and_spaces_are_one_model():
    parts = {"initial_mean": tensor([0, 3]), "state_space": None, "observation_space": None}
    space = spaces.Product(spaces.Euclidean(1), spaces.Circle())
    short = sighted(space, [0, 3], [1, 0.2], angular_states=[1], angular_observations=[1], **parts)
    y = short.simulate(5, generator=seeded(17))[1]
    found = [
        textbook(model)(y, generator=seeded(18))
        for model in (short, sighted(space, [0, 3], [1, 0.2]))
    ]
    assert torch.equal(found[0].mean, found[1].mean) and found[1].state.angular == (1,)


@pytest.mark.parametrize("name", ["posterior", "particle"])
def test_quantiles_and_densities_straddle_the_half_turn(name):
    model = turning(initial_mean=tensor([0, 0, 1, 0]), initial_cov=0.1**2)
    options = {"num_particles": 5000} if name == "particle" else {}
    result = FILTERS[name](model, keep_history=True, **options)(
        torch.full((1, 2, 3), math.nan), generator=seeded(19)
    )
    low, high = result.quantile([0.16, 0.84])[:, 0]
    assert_near(high - low, [0.1, 0.1, 0, 0.1], 0.01)
    truth = ROTATION.retract(tensor([0, 0, 1, 0]), tensor([[0.1, 0, 0]]))
    assert_near(result.log_prob(truth), [-0.5 - 1.5 * math.log(math.tau * 0.01)], 0.15)
    assert_near(result.log_prob(-truth), result.log_prob(truth), 1e-12)


def scaled(model, log_scale):
    model.transition_cov = lambda x: (0.1 * log_scale.exp()) ** 2
    model.initial_mean = ROTATION.retract(NEAR_HALF_TURN, log_scale.expand(3))
    return model


@pytest.mark.parametrize("name", ["extended", "posterior", "ensemble", "particle"])
def test_gradients_are_those_of_the_values(name):
    y = turning().simulate(3, generator=seeded(20))[1]
    options = {"proposal": torchflow.UnbiasedFlowProposal(2), "ess_threshold": 0.0}

    def outputs(log_scale):
        pf = FILTERS[name](scaled(turning(), log_scale), **options if name == "particle" else {})
        result = pf(y, generator=seeded(21))
        return result.log_likelihood + result.mean[-1, 0] + 100 * result.covariance[-1, 0, 1]

    point = tensor(0.1).requires_grad_()
    (slope,) = torch.autograd.grad(outputs(point), point)
    with torch.no_grad():
        assert_near(slope, (outputs(point + 1e-6) - outputs(point - 1e-6)) / 2e-6, 1e-5)


class Steered(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(6, width), nn.Tanh(), nn.Linear(width, 3))

    def forward(self, q):
        return ROTATION.retract(q, 0.1 * self.net(two_directions(q).flatten()))


def assert_compiled_as_eager(make, model, backend, tolerance, steps=9):
    y = model.simulate(steps, 2, generator=seeded(22))[1]

    def run(pf):
        result = pf(y, generator=seeded(23))
        wanted = list(model.parameters())
        slopes = torch.autograd.grad(result.log_likelihood.sum(), wanted) if wanted else []
        return result.mean, result.covariance, result.log_likelihood, *slopes

    compiled = make(model).compile(backend)
    for found, expected in zip(run(compiled), run(make(model)), strict=True):
        assert_near(found, expected, tolerance * max(1, float(expected.detach().abs().max())))
    assert "compiled as a" in compiled.extra_repr()


@pytest.mark.parametrize(
    "name, system",
    [("extended", "pose2"), ("mixture", "sphere"), ("particle", "rotation")],
)
def test_compiled_whole(name, system):
    assert_compiled_as_eager(FILTERS[name], SYSTEMS[system](), "native", 1e-8)


def test_compiled_for_cuda_with_gradients(caplog):
    caplog.set_level("INFO", "torchflow")
    model = on_a_sphere(transition_cov=torchflow.LearnableCovariance(0.01)).double()
    assert_compiled_as_eager(FILTERS["extended"], model, "cuda", 1e-8)
    assert not caplog.messages  # which would name a kernel that was not fused


@pytest.mark.parametrize("name", ["extended", "shared"])
def test_a_compiled_network_in_float32(name):
    torch.manual_seed(0)
    options = {"ess_threshold": 0.0} if name == "shared" else {}
    model = turning(transition=Steered(200), observation_cov=0.2**2).float()
    assert_compiled_as_eager(lambda m: FILTERS[name](m, **options), model, "native", 5e-3)


def test_fit_and_compare(monkeypatch):
    monkeypatch.setattr("torchflow.fitting.checking._PARTICLES", 100)  # tests run them eagerly
    truth = sighted(POSE2, [1, 2, 3], [0.5, 0, 0.2])
    states, y = truth.simulate(200, generator=seeded(24))
    model = sighted(POSE2, [1, 2, 3], [0.5, 0, 0.2], transition_cov=1.0)
    positive = {"transition_cov": dist.constraints.positive}
    gf = torchflow.GaussianFilter(model, "extended")
    fitted = torchflow.fit(gf, y, constraints=positive, progress=False)
    low, high = fitted.interval("transition_cov", 0.999)
    assert fitted.converged and 0.007 < low < 0.01 < high < 0.014
    table = torchflow.compare(truth, y[:7], truth=states[:7], seconds=1, generator=seeded(25))
    errors = POSE2.difference(table.best()(y[:7]).mean, states[:7])
    assert errors.norm(dim=1).mean() < 0.08


@pytest.mark.parametrize("system", ["product", "own"])
def test_a_stored_state_goes_on(system):
    model = SYSTEMS[system]()
    y, gf, file = (
        model.simulate(3, generator=seeded(26))[1],
        FILTERS["extended"](model),
        io.BytesIO(),
    )
    first = gf(y[:2]).state
    torch.save(first, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert_near(gf.step(y[2], loaded).mean, gf(y).mean[2], 1e-12)
    assert torch.equal(copy.deepcopy(first).quantile(0.3), first.quantile(0.3))
    if system == "own":
        with pytest.raises(ValueError, match="does not keep a space that you wrote"):
            loaded.quantile(0.3)
    else:
        assert loaded.space == model.state_space == pickle.loads(pickle.dumps(model.state_space))


POINTS = {"transition_cov": None, "transition": lambda q: dist.Normal(q, 0.1)}
NO_START = {"initial_mean": None, "initial_cov": None}
SEEN_WHOLE = {"observation": lambda q: q, "observation_space": ROTATION}


@pytest.mark.parametrize(
    "changes, y, message",
    [
        ({"initial_mean": tensor([0, 0, 0, 0])}, None, "initial_mean is not on the manifold"),
        ({"initial_mean": tensor([1, 1, 0, 0])}, None, r"\(1, 1, 0, 0\).*length 1"),
        ({"initial_mean": tensor([0, 0, 1])}, None, "has 4 number.*state has 3"),
        (NO_START | {"initial": torch.ones(100, 4)}, None, "initial is not on the manifold"),
        (NO_START | {"initial": dist.Normal(NEAR_HALF_TURN, 0.1)}, None, "initial_cov"),
        ({"initial_cov": torch.eye(4)}, None, "initial_cov.*size of a point.*tangent, which has 3"),
        ({"transition_cov": torch.ones(4)}, None, "transition_cov.*size of a point"),
        ({"transition_cov": lambda q: q * q}, None, "transition_cov.*size of a point"),
        (POINTS, None, "not on the manifold.*transition_cov"),
        ({"angular_states": [0]}, None, "pass only one"),
        ({"state_space": "so3"}, None, "state_space must be a space"),
        ({"observation_space": SPHERE}, None, "has 3 number.*observation has 6"),
        (SEEN_WHOLE | {"observation_cov": torch.ones(4)}, [0, 0, 0, 1], "size of a point"),
        (SEEN_WHOLE, [0, 0, 0, 2], "2.0 at step 0, sequence 0, entry 3.*not on the manifold"),
        (SEEN_WHOLE, [0, math.nan, 0, 1], "entry 1.*mark the rest"),
    ],
)
def test_what_does_not_fit_the_manifold_is_refused(changes, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        textbook(turning(**changes))(tensor([y or [0] * 6]))


def test_a_start_that_is_set_later_is_checked_unless_it_is_learned():
    model, y = turning(), torch.full((1, 6), math.nan)
    model.initial_mean = 2 * NEAR_HALF_TURN
    with pytest.raises(ValueError, match="not on the manifold"):
        torchflow.GaussianFilter(model)(y)
    model.initial_mean = nn.Parameter(2 * NEAR_HALF_TURN)
    assert_near(torchflow.GaussianFilter(model)(y).mean, NEAR_HALF_TURN, 1e-15)


def test_only_plain_numbers_are_marginalised():
    with pytest.raises(ValueError, match=r"on a manifold. List \(4, 5\)"):
        textbook(flying(), marginalise=(3, 4, 5))(torch.zeros(1, 7))
    gliding = sighted(
        spaces.Product(POSE2, spaces.Euclidean(1)),
        [0] * 4,
        [0] * 4,
        transition=lambda x: torch.cat([x[:1] + x[3:], x[1:]]),
    )
    with pytest.raises(ValueError, match="moves a point of a manifold by them"):
        textbook(gliding, marginalise=(3,))(torch.zeros(1, 4))


@pytest.mark.parametrize("proposal", [None, torchflow.SharedFlowProposal()], ids=repr)
def test_particles_at_which_the_dynamics_fail_get_no_weight(proposal):
    model = turning(transition=lambda q: q / (q[0].abs() > 0.58))
    with pytest.warns(torchflow.AccuracyWarning, match="NaN or infinity"):
        result = textbook(model, proposal)(torch.full((3, 6), math.nan), generator=seeded(27))
    assert result.failed[1] > 10 and result.covariance.isfinite().all()


def test_a_space_that_is_a_module_follows_the_model_and_is_compiled():
    class Positive(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("scale", torch.tensor([2.0, 3.0]))

        def retract(self, point, tangent):
            return point * (self.scale * tangent).exp()

        def difference(self, a, b):
            return (a / b).log() / self.scale

    model = sighted(Positive(), [1, 2], [0, 0.1]).double()
    assert model.state_space.scale.dtype == torch.float64
    assert_compiled_as_eager(FILTERS["extended"], model, "native", 1e-9)


def test_a_gaussians_covariance_is_no_estimate_from_few_particles(recwarn):
    model = turning(transition_cov=torchflow.LearnableCovariance(0.01)).double()
    torchflow.GaussianFilter(model, "extended")(torch.zeros(2, 6)).covariance.sum().backward()
    assert not recwarn.list


def test_a_state_on_another_manifold_is_refused():
    state = torchflow.GaussianFilter(sighted(spaces.Euclidean(3), [0] * 3, [0] * 3)).step([0] * 3)
    with pytest.raises(ValueError, match=r"manifold is None, and this one's is Pose2"):
        torchflow.GaussianFilter(sighted(POSE2, [0] * 3, [0] * 3)).step([0] * 3, state)


def test_a_users_own_proposal_and_filter():
    class Sampled(torchflow.Filter):
        def start(self, row):
            return self.weighed(row.draw(500), 0, row)

        def advance(self, carried, row):
            return self.weighed(row.draw(carried[0]), carried[1], row)

        def weighed(self, x, before, row):
            logs = before + row.log_likelihood(x)
            report = {"particles": x, "log_weights": logs, "log_likelihood": logs.logsumexp(1)}
            return (x, logs.log_softmax(1)), report

    model = turning(observation_cov=0.3**2)
    states, y = model.simulate(2, 20, generator=seeded(28))
    for pf in Sampled(model), textbook(model, ClimbingProposal(3).double()):
        result = pf(y.flatten(2), generator=seeded(29))
        assert_honest(ROTATION, states, result.mean, result.covariance)


def test_twisting_gives_way_to_the_plain_estimate():
    y = turning().simulate(2, generator=seeded(30))[1]
    pf = textbook(turning(), torchflow.ExtendedProposal())
    with pytest.warns(torchflow.AccuracyWarning, match="no manifold"):
        found = torchflow.twisted_log_likelihood(pf, y, generator=seeded(31))
    assert found == pf(y, generator=seeded(31)).log_likelihood
