import math

import torch
from scipy.ndimage import map_coordinates

import torchflow
from experiments.common import seeded

from ..support import assert_near, tensor


def test_tracking_observes_bearing_range_height_and_range_rate():
    model, x = torchflow.models.tracking("rugged"), tensor([3000, 4000, 12_000, 1, 2, 3])
    assert_near(model.observation(x), [math.atan2(3, 4), 13_000, 12_000, 47 / 13], 1e-9)


def test_the_arm_observes_shoulder_and_hand():
    x = tensor([1, 2, 10, 0, 0, math.pi / 2, 1, 3])
    assert_near(torchflow.models.arm().observation(x), [1.1, 1.2, 1.2, 1.5], 1e-12)


def test_elevation_map_is_scipys_spline():
    heights = torch.randn(7, 9, dtype=torch.float64, generator=seeded(0))
    points = 12 * torch.randn(50, 2, dtype=torch.float64, generator=seeded(1))
    cells = (points / tensor([2, 3]) + tensor([4, 3])).flip(1).mT
    expected = map_coordinates(heights, cells, order=3, prefilter=False, mode="nearest")
    assert_near(torch.vmap(torchflow.models.ElevationMap(heights, (2, 3)))(points), expected, 1e-12)
