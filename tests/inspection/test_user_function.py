"""What is learned of a user's function, and what is refused."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from torchflow.inspection import user_function
from torchflow.inspection.degrees import GIVEN, LINEAR, degrees_of

from ..support import assert_near, walk


def _filled(x):
    out = torch.zeros(1)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    "observation",
    [
        lambda x: x * x.item(),
        lambda x: x if x > 0 else -x,
        lambda x: np.sin(x),
        lambda x: torch.tensor([x[0]]),
        lambda x: math.sin(x),
        _filled,
    ],
)
def test_code_that_vmap_rejects_gets_the_rewrite(build, observation):
    with pytest.raises(ValueError, match="observation cannot be batched.*torch.where.*torch.stack"):
        build(walk(observation=observation))([0.0])


def test_a_map_may_be_indexed_by_scalars(build):
    table = torch.arange(-20.0, 20).double()

    def observation(x):
        cell = x[0].detach().floor()
        return table[cell.long() + 20] + (x[0] - cell)

    with warnings.catch_warnings(action="ignore", category=torchflow.AccuracyWarning):
        assert_near(
            build(walk(observation=observation))([1.0], generator=seeded(0)).mean, 0.5, 0.06
        )


def test_a_hidden_jacobian_is_refused():
    with pytest.raises(ValueError, match="observation hides from autograd"):
        textbook(walk(observation=lambda x: x.detach()))([0.0])


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(1)], ids=["Dropout", "BatchNorm1d"])
def test_training_layers_are_named(build, layer):
    network = nn.Sequential(nn.Unflatten(0, (1, 1)), layer, nn.Flatten(0)).requires_grad_(False)
    pf = build(walk(observation=network).double(), 10)
    with pytest.raises(ValueError, match=f"{type(layer).__name__}.*training mode"):
        pf.train()([0.0])
    assert pf.eval()([0.0]).mean.isfinite().all()


@pytest.mark.parametrize(
    "kinked",
    [
        torch.abs,
        torch.nn.LeakyReLU(),
        lambda x: x.clamp(0, 1),
        lambda x: x.max(),
        lambda x: torch.where(x > 0, x, 0),
    ],
)
def test_kinks_are_noticed(kinked):
    with pytest.warns(torchflow.AccuracyWarning, match="kinks"):
        textbook(walk(observation=kinked), torchflow.FlowProposal(1, weights="paper"), 5)([0.5])


@pytest.mark.parametrize(
    "make", [torchflow.models.map_tracking, torchflow.models.tracking, torchflow.models.arm]
)
def test_smooth_models_have_no_kinks(make):
    model = make()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        textbook(model, torchflow.FlowProposal(1, weights="paper"), 2)(
            model.simulate(1, generator=seeded(0))[1]
        )
    assert not [warning for warning in caught if "kinks" in str(warning.message)]


def test_an_unchanged_model_is_examined_once(monkeypatch):
    pf = textbook(torchflow.models.tracking(), torchflow.BootstrapProposal())
    state = pf.step([0, 90, 0, 0])
    monkeypatch.setattr(user_function, "DependenceTracker", None)
    assert pf.step([0, 90, 0, 0], state).step == 1


def test_the_same_operations_on_states_of_two_sizes_are_told_apart():
    for size in 1, 3:
        same = user_function.UserFunction("f", lambda x, given: x, torch.zeros(size), {})
        assert degrees_of(same, [0]) == [LINEAR] + [GIVEN] * (size - 1)
