"""The first state: any distribution, one for each sequence, or the caller's particles."""

import io
from copy import deepcopy

import pytest
import torch
from torch import distributions as D
from torch import nn

from experiments.common import seeded, textbook
from experiments.exact.grid import grid_filter

from ..support import assert_near, tensor, walk


def starting(law, **changes):
    return walk(initial=law, initial_mean=None, initial_cov=None, **changes)


def run(model, y, count=8000, **more):
    return textbook(model, num_particles=count)(y, generator=seeded(0), **more)


ONE = tensor([1.0])
LAWS = {
    "uniform": D.Uniform(0 * ONE, 2 * ONE, validate_args=False),
    "log-normal": D.LogNormal(0 * ONE, 0.5),
    "gamma": D.Gamma(3 * ONE, 2),
    "a number": D.Exponential(ONE[0]),
    "normal": D.Normal(ONE, 2),
}


@pytest.mark.parametrize("place", ["model", "function", "call"])
@pytest.mark.parametrize("name", LAWS)
def test_any_distribution(name, place):
    law, grid = LAWS[name], torch.arange(-7 if name == "normal" else 0, 9, 0.01).double() + 0.005
    truth = grid_filter(grid, law, lambda x: D.Normal(x, 1), lambda x: D.Normal(x, 1), ONE * 1.5)
    model = walk() if place == "call" else starting(law if place == "model" else lambda: law)
    found = run(model, [1.5], initial=law if place == "call" else None)
    assert_near(found.mean, truth.mean, 0.03)
    assert_near(found.log_likelihood, truth.log_likelihood, 0.02)


def test_a_precise_sensor_is_served_from_a_uniform_start():
    found = run(starting(D.Uniform(-50 * ONE, 50 * ONE), observation_cov=1e-4), [20.0], 200)
    assert found.ess > 100
    assert_near(found.mean, 20, 0.005)
    assert_near(found.log_likelihood, tensor(0.01).log(), 0.15)


MEANS = tensor([[0.0], [4.0], [-2.0]])


@pytest.mark.parametrize(
    "model",
    [
        walk(initial_mean=MEANS),
        starting(D.Normal(MEANS, 1)),
        starting(D.MultivariateNormal(MEANS, torch.eye(1).double())),
        starting(D.TransformedDistribution(D.Normal(MEANS * 0, 1), [D.AffineTransform(MEANS, 1)])),
        starting(D.StudentT(1e6, MEANS, 1)),
    ],
)
def test_one_start_for_each_sequence(model):
    assert_near(run(model, (MEANS + 1)[None]).mean, MEANS + 0.5, 0.04)
    assert (model.simulate(1, 3, generator=seeded(0))[0][0] - MEANS).abs().max() < 3
    with pytest.raises(ValueError, match="is for 3 sequences, but there are 2"):
        run(model, torch.zeros(1, 2, 1))


def test_the_callers_own_particles():
    cloud = tensor([[-1.0], [1.0], [3.0], [9.0]]).requires_grad_()
    density = D.Normal(cloud[:, 0], 1).log_prob(tensor(2.0)).exp()
    pf = textbook(walk(), num_particles=4)
    state = pf.step([2.0], initial=cloud)
    torch.testing.assert_close(state.particles, cloud)
    torch.testing.assert_close(state.log_likelihood, density.mean().log())
    torch.testing.assert_close(
        *(torch.autograd.grad(x, cloud) for x in (state.log_likelihood, density.mean().log()))
    )
    both = pf(torch.full((1, 2, 1), 2.0), initial=torch.stack([cloud, 4 - cloud]))
    torch.testing.assert_close(both.mean.sum(), tensor(4.0))
    assert torch.isin(pf.smooth([2.0, 2.5], initial=cloud)[0], cloud).all()


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (torch.zeros(5, 1), "5 particles, but num_particles is 4"),
        (torch.zeros(4), r"shape \(N, d\)"),
        (torch.full((4, 1), torch.nan), "not finite"),
        (D.Normal(torch.zeros(2, 2, 2), 1), r"Give it shape \(d,\)"),
    ],
)
def test_a_bad_start_is_named(initial, message):
    with pytest.raises(ValueError, match=f"initial .*{message}"):
        run(walk(), [1.0], 4, initial=initial)


def test_a_distribution_with_an_inverse_transform_can_be_copied():
    model = starting(D.Gumbel(ONE, 2))
    assert torch.equal(run(deepcopy(model), [1.0], 9).mean, run(model, [1.0], 9).mean)


def test_a_distribution_moves_trains_and_is_saved_with_its_model():
    def build(low):
        start = D.Uniform(nn.Parameter(torch.tensor([low])), torch.tensor([3.0]))
        parts = {"transition": nn.Identity(), "observation": nn.Identity()}
        return starting(start, **parts).double()

    model, other, file = build(0.0), build(-5.0), io.BytesIO()
    found = run(model, [1.0], 4000)
    found.log_likelihood.backward()
    normal = D.Normal(tensor(1.0), 1)
    mass = normal.cdf(tensor(3.0)) - normal.cdf(tensor(0.0))
    assert_near(model.initial.low.grad, 1 / 3 - normal.log_prob(tensor(0.0)).exp() / mass, 0.02)
    other.load_state_dict(model.state_dict())
    torch.save(model, file)
    file.seek(0)
    for copy in other, torch.load(file, weights_only=False):
        assert torch.equal(run(copy, [1.0], 4000).mean, found.mean)
