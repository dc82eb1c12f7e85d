"""A filter that a user writes gets all that the driver offers, with no code for any of it."""

import io
import logging
import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import distributions as D
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchflow
from experiments.common import seeded, textbook

from ..manual import CubatureFilter
from ..support import NAN, assert_mean, assert_near, copies, random_linear, tensor, walk


class Bootstrap(torchflow.Filter):
    """It resamples with torch's own random functions, and carries a dict."""

    def __init__(self, model, count=8, **options):
        super().__init__(model, **options)
        self.count = count

    def start(self, row):
        return self.weigh(row.draw(self.count), row)

    def advance(self, carried, row):
        chosen = torch.multinomial(carried["weights"]["log"].softmax(1), self.count, True)
        return self.weigh(row.draw(carried["x"].take_along_dim(chosen[..., None], 1)), row)

    def weigh(self, x, row):
        logs = row.log_likelihood(x)
        report = {"particles": x, "log_weights": logs}
        report["log_likelihood"] = logs.logsumexp(1) - math.log(self.count)
        return {"x": x, "weights": {"log": logs}}, report


class Unresampled(Bootstrap):
    """It draws only through its row, so it can be compiled whole."""

    def advance(self, carried, row):
        x = row.draw(carried["x"]) + 0.1 * row.normal(self.count, 1)
        return self.weigh(x if row.inputs is None else x + row.inputs[:, None], row)


def gappy(system, steps=10, batch=3):
    y = system.model().simulate(steps, batch, generator=seeded(0))[1]
    y[2, 1, 0], y[4, 0], y[6] = NAN, NAN, NAN
    return y


@pytest.fixture
def all_compiled(caplog):
    caplog.set_level(logging.INFO, "torchflow")
    yield
    assert not [r.message for r in caplog.get_records("call") if "time loop" in r.message]


@pytest.mark.parametrize("compiled", [False, True])
def test_the_manuals_filter_is_kalmans_on_batches_with_gaps(compiled, all_compiled):
    system = random_linear(0, 3, 2)
    gf, y = CubatureFilter(system.model()), gappy(system)
    result, alone = (gf.compile() if compiled else gf)(y), gf(y[:, 1])
    for k in range(3):
        exact = system.filter(y[:, k])
        assert_near(result.mean[:, k], exact.mean, 1e-10)
        assert_near(result.covariance[:, k], exact.covariance, 1e-10)
        assert_near(result.log_likelihood[k], exact.log_likelihood, 1e-10)
    torch.testing.assert_close(alone.distance, result.distance[:, 1])
    assert (result.ess == 1).all() and not result.lost.any()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("every", [None, 4])
def test_gradients_of_the_model_and_of_the_filter(compiled, every, all_compiled):
    system = random_linear(1)
    y, leaves = gappy(system), [system.A.requires_grad_(), system.H.requires_grad_()]
    gf = CubatureFilter(system.model(), checkpoint_every=every).double()
    total = (gf.compile() if compiled else gf)(y).log_likelihood.sum()
    *found, own = torch.autograd.grad(total, [*leaves, gf.inflation])
    exact = sum(system.filter(y[:, k]).log_likelihood for k in range(3))
    torch.testing.assert_close(found, list(torch.autograd.grad(exact, leaves)))
    with torch.no_grad():
        gf.inflation += 1e-7
        assert_near(own, (gf(y).log_likelihood.sum() - total) / 1e-7, 1e-4)


@pytest.mark.parametrize("options", [{}, {"alarms": False}], ids=str)
@torch.no_grad()
def test_steps_and_stored_states_agree_with_one_call(options):
    system = random_linear(2)
    gf, y, state = CubatureFilter(system.model(), **options).compile(), gappy(system)[:, 1], None
    for row in y:
        torch.save(gf.step(row, state), file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    exact = system.filter(y)
    assert_near(state.log_likelihood, exact.log_likelihood, 1e-10)
    torch.testing.assert_close(state.carried, (exact.mean[-1], exact.covariance[-1]))
    before = gf.step(y[0], state).covariance
    gf.inflation.data.mul_(2)
    assert (gf.step(y[0], state).covariance.diagonal() > before.diagonal()).all()


def test_forecasts_quantiles_innovations_and_no_rows():
    model = walk(observation=lambda x: x)
    gf = CubatureFilter(model, innovations=True, keep_history=True)
    result = gf([1.0, 2.0])
    assert_near(result.innovation, [1, 1.5], 1e-12)
    assert_near(result.innovation_cov, [2, 2.5], 1e-12)
    assert_near(result.quantile(0.8413447461)[0], 0.5 + 0.5**0.5, 1e-6)
    ahead = gf.forecast(result.state, 2, generator=seeded(0))
    assert_near(ahead.covariance, [1.6, 2.6], 1e-12)
    assert_mean(ahead.observations[1], 1.4)
    empty = gf(torch.zeros(0, 3, 1))
    assert empty.mean.shape == (0, 3, 1) and empty.distance.shape == (0, 3)


def test_alarms_are_raised_unless_they_are_off():
    y = [0.0] * 5 + [50.0 * k for k in range(15)]
    with pytest.warns(torchflow.AccuracyWarning, match="the track is lost"):
        assert CubatureFilter(walk())(y).lost[-1]
    for quiet in (
        CubatureFilter(walk(), alarms=False),
        textbook(walk(), alarms=False),
    ):
        assert not {"lost", "collapsed"} & {*quiet(y).diagnostics}


def test_tensorboard_gets_its_diagnostics(tmp_path):
    x, y = walk().simulate(4, generator=seeded(0))
    with SummaryWriter(tmp_path) as writer:
        result = CubatureFilter(walk())(y, monitor=torchflow.TensorBoardMonitor(writer, x))
    events = EventAccumulator(str(tmp_path)).Reload()
    for tag, expected in ("distance", result.distance), ("rmse", (result.mean - x).abs()):
        assert_near(expected, [event.value for event in events.Scalars(f"filter/{tag}")], 1e-5)


def test_an_angle_is_read_across_the_half_turn():
    model = walk(initial_mean=tensor([3.0]), angular_states=(0,), angular_observations=(0,))
    assert_near(CubatureFilter(model)([-2.8]).mean, (3 + math.tau - 2.8) / 2 - math.tau, 1e-12)


def test_a_particle_filter_of_ones_own_is_unbiased():
    system = random_linear(3)
    y = gappy(system, 7)[:, 1]
    result = Bootstrap(system.model(), 100)(copies(y, 1000), generator=seeded(0))
    assert_mean((result.log_likelihood - system.filter(y).log_likelihood).exp(), 1)


@pytest.mark.parametrize(
    ("changes", "law"),
    [
        ({"observation_dof": 3.0, "observation_cov": 4.0}, lambda x: D.StudentT(3.0, x, 2.0)),
        ({"observation_cov": lambda x, u: 1 + x**2}, lambda x: D.Normal(x, (1 + x**2).sqrt())),
        (
            {"observation": lambda x: D.Poisson(x.exp()), "observation_cov": None},
            lambda x: D.Poisson(x.exp()),
        ),
    ],
)
def test_the_log_likelihood_of_any_law(changes, law):
    state = Bootstrap(walk(**changes)).step(2.0, generator=seeded(0))
    expected = law(state.particles[:, 0]).log_prob(tensor(2.0))
    assert_near(state.carried["weights"]["log"], expected, 1e-6)


def network():
    torch.manual_seed(0)
    h = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 2))
    return walk(initial_mean=torch.zeros(1), observation=h)


def outcome(gf, inputs=None):
    y = torch.arange(54.0).view(9, 3, 2).sin()
    result = gf(y, inputs, seeded(0))
    leaves = [*gf.parameters(), *([] if inputs is None else [inputs])]
    return result.mean, torch.autograd.grad(result.log_likelihood.sum(), leaves)


def test_draws_and_inputs_are_compiled_with_a_network_in_float32(all_compiled):
    gf, inputs = Unresampled(network()), torch.ones(9, 1, requires_grad=True)
    expected = outcome(gf, inputs)
    torch.testing.assert_close(outcome(gf.compile(), inputs), expected, rtol=1e-3, atol=1e-4)


def test_torchs_own_draws_follow_the_generator_through_checkpoints():
    expected, before = outcome(Bootstrap(network())), torch.get_rng_state()
    found = outcome(Bootstrap(network(), checkpoint_every=2).compile())
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)
    assert torch.equal(before, torch.get_rng_state())


class Inflated(CubatureFilter):
    def advance(self, carried, row):
        return super().advance((carried[0], self.model.widening * carried[1]), row)


def test_what_a_filter_reads_of_its_model_directly_is_part_of_its_code(all_compiled):
    for widening in 2.0, 3.0, tensor(4.0), tensor(5.0):
        (model := walk()).widening = widening
        expected = Inflated(model)(torch.ones(9)).mean
        torch.testing.assert_close(Inflated(model).compile()(torch.ones(9)).mean, expected)


class Counting(CubatureFilter):
    calls = 0

    def advance(self, carried, row):
        self.calls += 1
        return super().advance(carried, row)


class Branching(CubatureFilter):
    def advance(self, carried, row):
        return super().advance(carried, row) if row.y.sum().tolist() > 0 else self.start(row)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (Bootstrap, "it uses aten.multinomial"),
        (Counting, "own attributes"),
        (Branching, "in Python"),
    ],
)
def test_what_cannot_be_compiled_whole_says_why_and_is_right(kind, reason):
    y = tensor(range(10)).sin()
    expected, gf = kind(walk())(y, generator=seeded(0)), kind(walk()).compile()
    torch.testing.assert_close(gf(y, generator=seeded(0)).mean, expected.mean)
    assert reason in repr(gf)


def test_a_step_that_mixes_sequences_is_not_compiled_wrongly():
    class Mixing(CubatureFilter):
        def advance(self, carried, row):
            return super().advance((carried[0] - carried[0].mean(0), carried[1]), row)

    y = gappy(random_linear(0))[..., :1]
    with pytest.warns(torchflow.CompileWarning, match="disagree on a whole step"):
        found = Mixing(walk()).compile()(y)
    torch.testing.assert_close(found.mean, Mixing(walk())(y).mean)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda c, r: r, "must return two things"),
        (lambda c, r: ((c[0], 1.0), r), "A carried state must be a tensor"),
        (lambda c, r: (c[:1], r), "must keep the form"),
        (lambda c, r: (c, r | {"distance": r["distance"].sum()}), "first axis is for the seq"),
        (lambda c, r: (c, r | {"covariance": r["mean"]}), r'"covariance" of shape \(1, 1\)'),
        (lambda c, r: (c, {"mean": r["mean"]}), 'does not report "covariance"'),
        (lambda c, r: (c, r | {"ess": r["distance"]}), r"reports \['ess'\]"),
        (lambda c, r: (c, r | {"late": r["distance"]}), "only some report {'late'}"),
        (lambda c, r: (c, r | {"mean": r["mean"] * NAN}), "At step 1, sequence 0: .* reported NaN"),
    ],
)
def test_a_wrong_return_gets_an_error_that_says_what_is_expected(spoil, cause):
    class Spoiled(CubatureFilter):
        def advance(self, carried, row):
            return spoil(*super().advance(carried, row))

    with pytest.raises((TypeError, ValueError), match=cause):
        Spoiled(walk())([0.0, 1.0])


def test_what_a_filter_cannot_serve_is_refused():
    simulator = walk(transition=lambda x, noise: x + noise, transition_noise=1, transition_cov=None)
    for model, cause in (
        (simulator, "Use row.draw"),
        (walk(observation_dof=3.0), "Use row.log_likelihood"),
        (walk(transition=torch.log), "At step 1, sequence 0: the model returned NaN"),
        (torchflow.SwitchingModel([walk()], [[1.0]]), "Use ParticleFilter"),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            CubatureFilter(model)([0.0, 1.0])
    with pytest.raises(NotImplementedError, match="must define start"):
        torchflow.Filter(walk())([0.0])
    with pytest.raises(ValueError, match="not made by a CubatureFilter"):
        CubatureFilter(walk()).step(0.0, textbook(walk()).step(0.0))
    with pytest.raises(TypeError, match="pmmh needs a ParticleFilter"):
        torchflow.pmmh(CubatureFilter(walk()), [0.0], {})
