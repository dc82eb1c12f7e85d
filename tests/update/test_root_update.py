"""The update of a root keeps its digits, however sharp the sensor is."""

from fractions import Fraction

import pytest
import torch

from experiments.common import seeded
from torchflow.update.root_update import information_update, kalman_update

from ..support import assert_near, tensor


def exactly(slope, residual):
    """Return the posterior's mean and covariance, worked out in fractions."""
    size = slope.shape[1]
    mean = [Fraction(0)] * size
    cov = [[Fraction(i == j) for j in range(size)] for i in range(size)]
    for row, entry in zip(slope.tolist(), residual.tolist(), strict=True):
        h = [*map(Fraction, row)]
        reach = [sum(map(Fraction.__mul__, line, h)) for line in cov]
        spread = 1 + sum(map(Fraction.__mul__, h, reach))
        miss = Fraction(entry) - sum(map(Fraction.__mul__, h, mean))
        mean = [m + r * miss / spread for m, r in zip(mean, reach, strict=True)]
        cov = [[cov[i][j] - reach[i] * reach[j] / spread for j in range(size)] for i in range(size)]
    return tensor([*map(float, mean)]), tensor([[*map(float, line)] for line in cov])


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("sharpness", [1, 1e4, 1e8])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_float32_keeps_each_variance_under_sharp_and_repeated_readings(width, sharpness, repeats):
    slope = (sharpness * torch.randn(width, 3, generator=seeded(width))).repeat(repeats, 1)
    residual = slope @ torch.randn(3, generator=seeded(9))
    found, (mean, cov) = kalman_update(slope[None], residual[None], False), exactly(slope, residual)
    variances = found.root[0].double().square().sum(1)
    assert_near(variances / cov.diagonal(), torch.ones_like(mean), 1e-4)
    assert_near(found.shift[0].double(), mean, 1e-5)


def test_both_forms_give_the_same_lower_root_and_evidence():
    slope, residual = torch.randn(5, 4, 4, dtype=torch.float64, generator=seeded(0)).split(3, 2)
    found = kalman_update(slope, residual[..., 0], False)
    for ours, other in zip(found, information_update(slope, residual[..., 0]), strict=True):
        assert_near(ours, other, 1e-12)
    predicted = torch.eye(4) + slope @ slope.mT
    assert_near(found.log_volume, predicted.logdet() / 2, 1e-12)
    assert torch.equal(found.root, found.root.tril())
