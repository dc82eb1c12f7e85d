"""Seeds, long online runs, saving and resuming."""

import copy
import gc
import io
import pickle

import torch

import torchflow
from experiments.common import seeded, textbook

from ..support import modular, walk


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

    pf, state, counts = textbook(modular(), proposal, 4).compile(), None, []
    with torch.no_grad():
        for step in range(400 if isinstance(proposal, torchflow.FlowProposal) else 100):
            state = pf.step(0.1, state)
            if step == 20:
                counts.append(live_tensors())
    assert live_tensors() <= counts[0]
    state = pf.step(0.1, state)
    assert state.log_likelihood.requires_grad
    assert not any(
        value.requires_grad for value in vars(state.detach()).values() if torch.is_tensor(value)
    )


def test_results_print_large_tensors_as_their_shapes():
    result = textbook(walk(), None, 50)(torch.zeros(30))
    assert "mean=<shape (30, 1)>" in repr(result) and "log_likelihood=tensor(" in repr(result)
    assert "particles=<shape (50, 1)>" in repr(result.state) and len(repr(result)) < 500
