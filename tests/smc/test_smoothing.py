import pytest
import torch

from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from experiments.learning.training import read_columns

from ..support import NAN, assert_mean, assert_near, copies, random_linear, walk

METHODS = pytest.mark.parametrize("method", ["exact", "mcmc"])


@METHODS
def test_nile(nile, method):
    system, y = Linear.scalar(P=1e7, Q=1469.1, R=15099), read_columns(nile, "volume")
    exact = system.smooth(y)
    assert_near(exact.mean[[0, 27, 99]], [1111.2203, 999.5851, 798.3703], 1e-3)
    pf = textbook(system.model(), num_particles=2000, ess_threshold=0.5)
    paths = pf.smooth(copies(y, 12), 100, generator=seeded(0), method=method)[..., 0]
    assert_mean(paths.mean(2), exact.mean[:, 0], slack=1, dim=1)
    assert_mean(paths.std(2), exact.covariance.flatten().sqrt(), slack=2, dim=1)


@METHODS
def test_two_dimensions_with_gaps(method):
    system = random_linear(5)
    _, y = system.model().simulate(5, generator=seeded(0))
    y[1], y[3, 0] = NAN, NAN
    pf = textbook(system.model(), num_particles=400, lookahead=True)
    paths = pf.smooth(copies(y, 20), 100, generator=seeded(0), method=method)
    assert_mean(paths.mean(2), system.smooth(y).mean, slack=0.01, dim=1)
    assert pf.smooth(y, 3, method=method).shape == (5, 3, 2)


def test_paths_without_noise_stand_still():
    pf = textbook(walk(transition_cov=0.0), num_particles=2000)
    paths = pf.smooth([1, 1, 1], generator=seeded(0))
    assert torch.equal(paths[0], paths[2])
    assert_near(paths[0].mean(), 0.75, 0.07)
