"""Inputs as a dict: for each step, each sequence or both."""

import warnings

import pytest
import torch
from torch import distributions as D

from experiments.common import seeded, textbook

from ..support import assert_near, disguise, tensor, walk


def run(model, y, inputs, proposal=None, count=4000):
    return textbook(model, proposal, count)(y, inputs, seeded(0))


def test_each_sequence_has_its_own_parameters():
    model = walk(observation=lambda x, u: u["gain"] * x + u["offset"])
    gain = tensor([[1.0, 2, -1]]).requires_grad_()
    found = run(model, torch.full((1, 3, 1), 3.0), {"gain": gain, "offset": 2.0})
    assert_near(found.mean, [0.5, 0.4, -0.5], 0.04)
    expected = D.Normal(0, (gain**2 + 1).sqrt()).log_prob(tensor(1.0))
    torch.testing.assert_close(
        *(torch.autograd.grad(total.sum(), gain) for total in (found.log_likelihood, expected))
    )


def test_a_matrix_for_each_step():
    H = tensor([[[1.0, 0]], [[0, 1]], [[1, 1]]])
    model = walk(
        initial_mean=tensor([0.0, 0]), transition_cov=0.0, observation=lambda x, u: u["H"] @ x
    )
    y, stacked = tensor([1.0, 2, 2]), H[:, 0]
    expected = torch.linalg.solve(torch.eye(2) + stacked.T @ stacked, stacked.T @ y)
    assert_near(run(model, y, {"H": H}).mean[-1], expected, 0.06)


@pytest.mark.parametrize("size", [3, 200], ids=["packed", "kept apart"])
def test_each_sequence_has_its_own_map(build, size):
    def h(x, u):
        return disguise(x) * u["map"].gather(0, u["cell"][None])

    maps = torch.zeros(1, 3, size, dtype=torch.float64)
    maps[0, :, 2] = tensor([1, 2, -1])
    inputs = {"map": maps.requires_grad_(), "cell": torch.tensor([[2]])}
    found = build(walk(observation=h), 2000)(torch.ones(1, 3, 1), inputs, seeded(0))
    assert_near(found.mean, [0.5, 0.4, -0.5], 0.07)
    (slope,) = torch.autograd.grad(found.log_likelihood.sum(), maps)
    assert_near(slope[0, :, 2], [-0.25, -0.32, 0.25], 0.15)
    assert slope.count_nonzero() == 3


def test_steps_and_simulation_take_a_dict():
    model = walk(transition=lambda x, u: x + u["push"].sum(), transition_cov=lambda x, u: u["q"])
    inputs = {"push": tensor([[[1.0, 2]], [[10, 20]], [[100, 200]]]), "q": tensor([[1e-8, 4e-8]])}
    x, y = model.simulate(3, 2, inputs, seeded(0))
    assert_near(x.diff(dim=0), [30, 30, 300, 300], 1e-3)
    pf, state, generator = textbook(model, num_particles=9), None, seeded(0)
    for t in range(3):
        state = pf.step(y[t], state, {"push": inputs["push"][t], "q": inputs["q"][0]}, generator)
    torch.testing.assert_close(state.mean, pf(y, inputs, seeded(0)).mean[-1])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"a": torch.ones(4, 2)}, r"inputs\['a'\].*3 steps.*\(3 or 1, 2 or 1, \.\.\.\)"),
        ({"a": torch.ones(3, 5)}, r"inputs\['a'\].*2 sequences"),
        ({"a": torch.ones(3)}, r"inputs\['a'\].*2 sequences"),
        ({"a": tensor([[1], [torch.nan], [1]])}, r"inputs\['a'\] has nan at step 1"),
        ({"b": 1.0}, "no entry 'a'"),
        ({1: 1.0}, "with a string"),
        (torch.ones(3, 2, 2, 2), "pass a dict"),
    ],
)
def test_a_bad_entry_is_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        run(walk(observation=lambda x, u: u["a"] * x), torch.ones(3, 2, 1), inputs)


def test_inputs_that_could_be_one_for_each_sequence_are_refused():
    model, y = walk(observation=lambda x, u: u[0] * x), torch.ones(1, 3, 1)
    with pytest.raises(ValueError, match=r"\(1, 1, 3\).*\(1, 3, 1\)"):
        run(model, y, [[1, 2, -1]])
    with warnings.catch_warnings(action="error"):
        assert_near(run(model, y, [[[1, 2, -1]]]).mean, [0.5] * 3, 0.04)
        assert_near(run(model, y, [[[1], [2], [-1]]]).mean, [0.5, 0.4, -0.5], 0.04)
