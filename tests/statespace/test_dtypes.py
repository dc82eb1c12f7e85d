"""A model that names no dtype takes that of its data."""

import numpy as np
import pytest
import torch

import torchflow
from torchflow import GaussianFilter

from ..support import assert_near

Y = np.array([5.4e6 + 0.33, 5.4e6 + 0.31])


def typed(**changes):
    parts = {"initial_mean": [5.4e6 + 0.3], "initial_cov": 0.02**2, "transition_cov": 0.0}
    parts |= {"transition": lambda x: x, "observation": lambda x: x, "observation_cov": 0.02**2}
    return torchflow.StateSpaceModel(**parts | changes)


@pytest.mark.parametrize(
    "kind", [GaussianFilter, torchflow.ParticleFilter, torchflow.EnsembleFilter]
)
def test_float64_data_and_the_models_own_numbers_keep_their_digits(kind):
    each = kind(typed())
    assert_near(each(Y).mean[-1] - 5.4e6, 0.94 / 3, 1e-6)
    assert each.step(torch.tensor(Y[0])).mean.dtype == torch.float64
    assert_near(typed().double().initial_mean - 5.4e6, 0.3, 1e-8)


def test_a_dtype_that_is_named_in_any_way_is_kept():
    small, matrix = {"initial_mean": [0.0]}, torch.eye(1)
    named = typed(**small).float(), typed(initial_mean=torch.zeros(1))
    for model in *named, typed(**small, transition=lambda x: matrix @ x):
        assert GaussianFilter(model)(np.zeros(2)).mean.dtype == torch.float32
    gf = GaussianFilter(typed(**small))
    assert [gf(torch.zeros(2, dtype=d)).mean.dtype for d in (torch.double, torch.float)] == [
        torch.double,
        torch.float,
    ]
