"""Spaces, against the arithmetic of complex numbers."""

import math

import pytest
import torch

from experiments.common import seeded
from torchflow.spaces.flat import WithAngles

from ..support import assert_near, tensor


@pytest.mark.parametrize("angles", [(), (1,), (0, 2)])
def test_retract_undoes_difference(angles):
    space = WithAngles(angles)
    a, b = space.canonical(9 * torch.randn(2, 50, 3, dtype=torch.float64, generator=seeded(0)))
    step = space.difference(a, b)
    assert_near(space.retract(b, step), a, 1e-12)
    for k in range(3):
        turn = (1j * (a - b)[:, k]).exp().angle()
        assert_near(step[:, k], turn if k in angles else (a - b)[:, k], 1e-12)


def test_moments_across_the_half_turn():
    points, weights = tensor([[[1, math.pi - 0.1], [5, 0.3 - math.pi]]]), tensor([[0.5, 0.5]])
    mean, covariance = WithAngles((1,)).moments(points, weights)
    assert_near(mean, [3, 0.1 - math.pi], 1e-12)
    assert_near(covariance, [[4, 0.4], [0.4, 0.04]], 1e-12)
    assert torch.equal(WithAngles((1,)).mean(points, weights), mean)
