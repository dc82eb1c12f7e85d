"""A compiled ``step`` skips binding only while nothing has changed, and gives eager's results."""

import copy

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook

from ..support import NAN, tensor, walk

OFFSET = 0.0


class Sensor(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.power = nn.Parameter(tensor([1.0, 0.5])), 1

    def forward(self, x):
        return self.gain * x**self.power + OFFSET


def build(**changes):
    model = walk(**{"observation": Sensor(), "transition": lambda x, u: x + u} | changes)
    return textbook(model, torchflow.BootstrapProposal(), 20).compile()


@pytest.fixture
def bindings(monkeypatch):
    bound, bind = [], torchflow.StateSpaceModel.bind
    monkeypatch.setattr(
        torchflow.StateSpaceModel, "bind", lambda *a: bound.append(a[2].compiled) or bind(*a)
    )
    return bound


def both(pf, y, state, seed=0):
    """Take a step, and check it against an eager filter on the same model."""
    eager = textbook(pf.model, pf.proposal, 20, ess_threshold=pf.ess_threshold)
    found, expected = (f.step(y, state, [0.1], seeded(seed)) for f in (pf, eager))
    torch.testing.assert_close(vars(found), vars(expected))
    return found


def warmed(pf, y=(0.0, 0.0)):
    return both(pf, y, both(pf, y, both(pf, y, None)))


@pytest.mark.parametrize("batch", [(), (1,), (3,)])
@torch.no_grad()
def test_steps_with_and_without_gaps_are_bound_once(batch, bindings):
    pf, state, seen = build(), None, []
    for t, y in enumerate(tensor([[0, 0]] + [[0.1, 0.2], [NAN, 0.3], [NAN, NAN]] * 3)):
        state = both(pf, y.expand(*batch, 2), state, t)
    assert sum(bindings) == 1
    after = pf.step(torch.zeros(*batch, 2), state, [0.0], monitor=seen.append)
    assert seen[0] is after and sum(bindings) == 1


CHANGES = {
    "a number": lambda pf: setattr(pf.model, "transition_cov", 3.0),
    "in place": lambda pf: pf.model.observation_cov.mul_(3),
    "through data": lambda pf: pf.model.transition_cov.data.mul_(3),
    "new data": lambda pf: setattr(pf.model.observation.gain, "data", tensor([2.0, 3])),
    "an attribute": lambda pf: setattr(pf.model.observation, "power", 2),
    "a hook": lambda pf: pf.model.observation.register_forward_hook(lambda m, x, y: 2 * y),
    "a setting": lambda pf: setattr(pf, "ess_threshold", 0),
    "a proposal": lambda pf: setattr(pf, "proposal", torchflow.ExtendedProposal()),
    "a model": lambda pf: setattr(pf, "model", build(transition_cov=0.1).model),
}


@pytest.mark.parametrize("name", [*CHANGES, "a global"])
@torch.no_grad()
def test_a_change_takes_effect_at_the_next_step(name, monkeypatch):
    pf = build()
    state = warmed(pf)
    before = both(pf, [0.5, 0.5], state)
    CHANGES.get(name, lambda _: monkeypatch.setitem(globals(), "OFFSET", 1.0))(pf)
    assert both(pf, [0.5, 0.5], state).mean != before.mean


def test_gradients_flow_once_they_are_asked_for():
    pf, y = build(), tensor([0.5, 0.5])
    with torch.no_grad():
        state = warmed(pf)
    assert torch.autograd.grad(both(pf, y, state).mean, pf.model.observation.gain)[0].all()
    state = warmed(pf.requires_grad_(False))
    assert torch.autograd.grad(both(pf, y.requires_grad_(), state).mean, y)[0].all()


@torch.no_grad()
def test_bad_input_gets_the_usual_errors():
    pf = build(observation=lambda x: D.Poisson(x.exp().expand(2)), observation_cov=None)
    state = warmed(pf)
    for y, cause in ([0, torch.inf], "inf at step 3"), ([0, -1], "step 3"), ([0], "1 column"):
        with pytest.raises(ValueError, match=cause):
            pf.step(y, state, [0.0])
        both(pf, [0, 0], state)
    with pytest.raises(ValueError, match="At step 3, sequence 0"):
        pf.step([0, 0], state, [1e300])
    both(pf, [0, 0], state)
    (short := copy.copy(state)).particles = state.particles[:5]
    with pytest.raises(ValueError, match=r"particles of shape \(5, 1\)"):
        pf.step([0, 0], short, [0.0])


@torch.no_grad()
def test_a_lost_track_is_warned_of_once():
    pf = build()
    state = warmed(pf)
    with pytest.warns(torchflow.AccuracyWarning, match="the track is lost") as caught:
        for _ in range(14):
            state = pf.step([900.0, 0], state, [0.0])
    assert sum("is lost" in str(warning.message) for warning in caught) == 1 and state.lost
