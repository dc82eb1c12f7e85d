"""Models and comparisons that the tests share."""

import math
from pathlib import Path

import torch
from torch import nn

import torchflow
from experiments.common import seeded
from experiments.exact.kalman import Linear

ROOT = Path(__file__).resolve().parents[1]
STORED = ROOT / "tests" / "stored"
RELEASES = sorted(path.parent for path in STORED.glob("*/interface.json"))
NAN = math.nan
ON_THE_SECOND_DEVICE = "command", "readme", "counts", "replay", "ensemble", "shared_flow"  # checks


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def disguise(x):
    """The identity, in a form that makes each proposal do its work instead of the exact update."""
    return x + 0 * x.sin()


def drift(x, noise):
    """A simulator that stored examples refer to by this name."""
    return x + noise.tanh()


def halfway(prior, y):
    """A proposal that stored examples refer to by this name."""
    return torch.distributions.Normal((prior.mean + y) / 2, 0.5)


def walk(**changes):
    """The scalar random walk with unit variances, in float64."""
    parts = {
        "initial_mean": tensor([0.0]),
        "initial_cov": 1.0,
        "transition": lambda x: x,
        "transition_cov": 1.0,
        "observation": disguise,
        "observation_cov": 1.0,
    }
    return torchflow.StateSpaceModel(**parts | changes)


def modular():
    """A walk with a parameter, which can be pickled."""
    noise = torchflow.LearnableCovariance([[0.5]])
    return walk(transition=nn.Identity(), observation=nn.Tanh(), observation_cov=noise).double()


def random_linear(seed, d=2, m=2):
    generator = seeded(seed)

    def normal(*shape):
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    def covariance(n):
        root = normal(n, n)
        return root @ root.mT / n + 0.3 * torch.eye(n)

    A = 0.8 * torch.linalg.qr(normal(d, d)).Q
    return Linear(normal(d), covariance(d), A, covariance(d), normal(m, d) / d**0.5, covariance(m))


def disguised(system, **changes):
    return system.model(observation=lambda x: disguise(system.H.to(x) @ x), **changes)


def copies(y, count):
    """Repeat ``y (T, m)`` as a batch, for independent runs."""
    return y[:, None].expand(-1, count, -1)


def assert_mean(samples, expected, slack=1e-9, dim=0):
    """The mean of independent samples is within 4.5 standard errors of what is expected."""
    samples = samples.detach()
    error = samples.std(dim) / math.sqrt(samples.shape[dim])
    miss = (samples.mean(dim) - torch.as_tensor(expected)).abs()
    assert (miss <= 4.5 * error + slack).all(), f"off by {miss}, with standard error {error}"


def assert_near(actual, expected, tolerance):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(
        actual.detach().flatten(), expected.flatten(), atol=tolerance, rtol=0
    )
