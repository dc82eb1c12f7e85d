"""Seeds, long online runs, and whatever users store."""

import copy
import gc
import io
import pickle

import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded
from experiments.training import load_checkpoint

from ..support import STORED, assert_near, walk


def modular():
    noise = torchflow.LearnableCovariance([[0.5]])
    return walk(transition=nn.Identity(), observation=nn.Tanh(), observation_cov=noise).double()


def reloaded(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_seeds(build):
    pf, before = build(walk(), 20), torch.get_rng_state()
    first, again, other = (pf([0, 1], generator=seeded(seed)).mean for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


def test_save_and_resume(build):
    pf = build(modular(), 20)
    pf([0.5], generator=seeded(0)).log_likelihood.backward()
    torch.optim.SGD(pf.parameters(), 0.1).step()
    state = pf.step(0.5, generator=seeded(0))
    expected = pf.step(0.1, state, generator=seeded(1))
    fresh = build(modular(), 20)
    fresh.load_state_dict(reloaded(pf.state_dict()))
    for twin in fresh, copy.deepcopy(pf), pickle.loads(pickle.dumps(pf)):
        for stored in reloaded(state), copy.deepcopy(state):
            resumed = twin.step(0.1, stored, generator=seeded(1))
            assert torch.equal(resumed.particles, expected.particles)
            assert resumed.log_likelihood == expected.log_likelihood


def test_long_online_runs_hold_no_more_tensors(proposal):
    def live_tensors():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    pf, state, counts = torchflow.ParticleFilter(modular(), proposal, 4).compile(), None, []
    with torch.no_grad():
        for step in range(2000 if isinstance(proposal, torchflow.FlowProposal) else 100):
            state = pf.step(0.1, state)
            if step == 20:
                counts.append(live_tensors())
    assert live_tensors() <= counts[0]
    state = pf.step(0.1, state)
    assert state.log_likelihood.requires_grad
    assert not any(
        value.requires_grad for value in vars(state.detach()).values() if torch.is_tensor(value)
    )


def test_stored_filter_state_of_format_1():
    state = torch.load(STORED / "state-1.pt", weights_only=True)
    assert (state.step, state.particles.shape) == (1, (8, 1))
    assert_near(state.log_weights.exp() @ state.particles, state.mean, 1e-12)
    assert torchflow.ParticleFilter(modular(), num_particles=8).step(0.0, state).step == 2


def test_stored_smoother_state_of_format_1():
    smoother = torchflow.FixedLagSmoother(torchflow.ParticleFilter(modular(), num_particles=8), 1)
    assert smoother.step(0.0, torch.load(STORED / "fixed-lag-1.pt", weights_only=True)).step == 1


def test_stored_checkpoint_of_format_1():
    pf = torchflow.ParticleFilter(modular())
    optimiser = torch.optim.Adam(pf.parameters())
    assert load_checkpoint(STORED / "checkpoint-1.pt", filter=pf, optimiser=optimiser) == 3
    assert_near(pf.model.observation_cov(), 0.125, 1e-6)


def test_newer_formats_are_refused():
    pf = torchflow.ParticleFilter(modular(), num_particles=4)
    with pytest.raises(ValueError, match="format 99"):
        torchflow.FilterState.from_state_dict(pf.step(0.0).state_dict() | {"format": 99})
    stored = pf.state_dict()
    stored._metadata["model"]["version"] = 99
    with pytest.raises(ValueError, match="format 99"):
        pf.load_state_dict(stored)
