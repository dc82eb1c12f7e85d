"""A filter compiles itself once that pays, and whatever worked eagerly goes on working."""

import copy
import pickle
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchflow
from experiments.common import seeded, textbook
from torchflow.core import automatic
from torchflow.kernels import runner

from ..support import NAN, modular, tensor, walk

pytestmark = pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
BOOTSTRAP = torchflow.BootstrapProposal()
Y = torch.arange(9.0, dtype=torch.float64).sin()


@pytest.fixture(autouse=True)
def staying_eager():
    """Here a filter is left to itself."""


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(automatic, "WORTH_COMPILING", 0)


def is_compiled(pf):
    return "compiled" in pf.extra_repr()


def routes(pf, calls, y=torch.zeros(100)):  # noqa: B008
    return [pf(y) and is_compiled(pf) for _ in range(calls)]


def test_it_switches_at_the_same_call_whatever_the_cache_holds():
    for _ in range(2):
        pf = textbook(walk(), BOOTSTRAP, 10)
        assert routes(pf, 4) == [False, False, True, True]
    assert pf.extra_repr().endswith("\ncompiled as a schedule")


def test_the_plain_call_compiles_for_a_long_series_and_gives_eagers_result():
    model = walk(observation=torch.tanh)
    y = model.simulate(300, generator=seeded(0))[1]
    pf, eager = textbook(model), textbook(model).compile("eager")
    found, expected = pf(y, generator=seeded(1)), eager(y[:20], generator=seeded(1))
    assert is_compiled(pf)
    torch.testing.assert_close(found.mean[:20], expected.mean)


def test_many_particles_count_as_much_work():
    assert routes(textbook(walk(), BOOTSTRAP, 600_000), 1, Y) == [True]


def test_eager_stays_eager_in_a_copy_too():
    pf = textbook(modular(), BOOTSTRAP, 10).compile("eager")
    for each in pf, pickle.loads(pickle.dumps(pf)):
        assert routes(each, 1, torch.zeros(310)) == [False] and each.extra_repr().endswith("eager")


def test_a_copy_counts_afresh():
    pf = textbook(modular(), BOOTSTRAP, 10)
    assert routes(pf, 3)[-1] and routes(copy.deepcopy(pf), 3) == [False, False, True]


def test_a_number_that_keeps_changing_is_never_compiled_for():
    model = walk(transition=lambda x: model.gain * x)
    pf = textbook(model, BOOTSTRAP, 10)
    for model.gain in 0.5, 0.6, 0.7, 0.8:
        assert routes(pf, 1) == [False]
    assert routes(pf, 2) == [False, True]


def test_a_part_that_reaches_an_unknown_object_stays_eager(at_once):
    settings = SimpleNamespace(count=10)

    def choose(log_weights, generator):
        return torch.multinomial(log_weights.exp(), settings.count, True, generator=generator)

    assert routes(textbook(walk(), BOOTSTRAP, 10, resampling=choose), 1, Y) == [False]


def test_steps_online_add_up(monkeypatch):
    monkeypatch.setattr(automatic, "WORTH_COMPILING", 5)
    pf, state, generator = textbook(walk(), BOOTSTRAP, 10), None, seeded(0)
    for row in Y:
        state = pf.step(row, state, generator=generator)
    assert is_compiled(pf)
    torch.testing.assert_close(state.mean, pf.compile("eager")(Y, generator=seeded(0)).mean[-1])


def test_without_a_compiler_there_is_one_warning(at_once, monkeypatch):
    monkeypatch.setenv("CXX", "/no/compiler")
    monkeypatch.setattr(runner, "_cache", {})
    pf = textbook(walk(), BOOTSTRAP, 10)
    with pytest.warns(torchflow.CompileWarning, match="C\\+\\+ compiler") as caught:
        found = [pf(Y, generator=seeded(0)).mean for _ in range(3)]
    assert [warning.category for warning in caught].count(torchflow.CompileWarning) == 1
    assert torch.equal(found[2], pf.compile("eager")(Y, generator=seeded(0)).mean)


def learned(wide=False, **changes):
    torch.manual_seed(0)
    width = 3000 if wide else 2
    h = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
    noise = torchflow.LearnableCovariance([[0.5]])
    return walk(observation=h, transition_cov=noise, **changes).double()


FILTERS = {
    "whole": lambda: textbook(learned(), BOOTSTRAP, 10),
    "kernels": lambda: textbook(learned(), BOOTSTRAP, 10, resampling="residual"),
    "replayed": lambda: textbook(learned(True), BOOTSTRAP, 5),
    "gaussian": lambda: torchflow.GaussianFilter(learned(), "extended"),
}


def loss_of(result):
    return result.log_likelihood + result.mean.sin().sum()


def penalised(pf, y):
    gradients = torch.autograd.grad(loss_of(pf(y)), [y, *pf.parameters()], create_graph=True)
    return torch.autograd.grad(sum(g.square().sum() for g in gradients), [y, *pf.parameters()])


def online(pf, y):
    state = None
    for row in y[:4]:
        state = pf.step(row, state)
    (slope,) = torch.autograd.grad(loss_of(state), y, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), [*pf.parameters()])


def adapted(pf, y):
    """One inner step of meta-learning."""
    values = {name: 1.1 * value for name, value in pf.named_parameters()}
    loss = loss_of(torch.func.functional_call(pf, values, y))
    slopes = torch.autograd.grad(loss, [*values.values()], create_graph=True)
    return torch.autograd.grad(sum(s.sin().sum() for s in slopes), [*pf.parameters()])


def by_vmap(pf, y):
    mean = pf(y).mean[:, 0]
    return torch.vmap(lambda seed: torch.autograd.grad(mean, y, seed))(torch.eye(9).double())


def in_place(pf, y):
    result = pf(y)
    result.log_likelihood += result.log_likelihoods.mul_(2).sum()
    return torch.autograd.grad(result.log_likelihood, y)


def twice(pf, y):
    loss = loss_of(pf(y))
    return torch.autograd.grad(loss, y, retain_graph=True), torch.autograd.grad(loss, y)


def through_a_buffer(pf, y):
    state, buffer = None, y.new_zeros(1)
    for row in y.detach()[:4]:
        state = pf.step(buffer.fill_(row), state)
    return torch.autograd.grad(loss_of(state), [*pf.parameters()])


def with_gaps(pf, y):
    return penalised(pf, torch.where(torch.arange(9) == 4, NAN, y))


def vectorised(pf, y):
    return torch.autograd.functional.jacobian(lambda y: pf(y).mean, y, vectorize=True)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    "use",
    [twice, in_place, through_a_buffer, penalised, with_gaps, online, adapted, vectorised, by_vmap],
)
def test_each_use_of_autograd_gives_eagers_answer(at_once, name, use):
    found = []
    for pf in FILTERS[name]().compile("eager"), FILTERS[name]():
        torch.manual_seed(1)
        found.append(use(pf, Y.clone().requires_grad_()))
    assert is_compiled(pf)
    torch.testing.assert_close(*found)


def test_transforms_and_torchs_checkpoints_stay_eager(at_once):
    found = []
    for pf in FILTERS["whole"]().compile("eager"), FILTERS["whole"]():

        def total(y, pf=pf):
            return pf(y, generator=seeded(0)).log_likelihood

        total(y := Y.clone().requires_grad_())
        kept = checkpoint(total, y, use_reentrant=False)
        found.append([torch.autograd.grad(kept, y), torch.func.grad(total)(Y)])
    torch.testing.assert_close(*found)
    assert not is_compiled(pf)


def test_a_filter_whose_gradients_were_differentiated_keeps_them_eager():
    pf = FILTERS["whole"]()
    penalised(pf, Y.clone().requires_grad_())
    assert routes(pf, 1, torch.zeros(310)) == [False]
    with torch.no_grad():
        assert routes(pf, 1, torch.zeros(310)) == [True]


def test_a_change_before_a_second_derivative_is_refused_once(at_once):
    gains = [tensor(0.5).requires_grad_()]
    pf = textbook(walk(observation=lambda x: gains[0] * x.sin()), BOOTSTRAP, 10)

    def slope():
        total, gain, gains[0] = pf(Y).log_likelihood, gains[0], tensor(0.7).requires_grad_()
        return torch.autograd.grad(total, gain, create_graph=True)[0]

    with pytest.raises(RuntimeError, match="observation now reads other tensors"):
        slope()
    assert slope().requires_grad
