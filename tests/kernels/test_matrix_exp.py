"""``matrix_exp`` and ``cross`` are compiled, and what is linear through them is seen to be."""

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook

from ..support import assert_near, tensor, walk


def skew(v):
    return torch.linalg.cross(torch.eye(3, dtype=v.dtype, device=v.device), v.expand(3, 3))


def twist(x):
    """The exponential of a motion in the plane, which is linear in its two speeds."""
    zero = torch.zeros_like(x[0])
    rows = [zero, -x[0], x[1], x[0], zero, x[2], zero, zero, zero]
    return torch.stack(rows).view(3, 3).matrix_exp()[:2, 2]


def spinning(velocity):
    return walk(
        initial_mean=torch.zeros(6, dtype=torch.float64),
        transition=lambda x: torch.cat([0.9 * x[:3].sin(), velocity(x[:3], x[3:])]),
        observation=lambda x: x[3:],
    )


@pytest.mark.parametrize(
    "velocity, linear",
    [
        (lambda w, v: v + torch.linalg.cross(w, v), (3, 4, 5)),
        (lambda w, v: torch.linalg.matrix_exp(skew(w)) @ v, (3, 4, 5)),
        (lambda w, v: torch.cat([twist(torch.cat([w[:1], v[:2]])), v[2:]]), (3, 4, 5)),
        (lambda w, v: torch.cat([twist(v), v[2:]]), (4, 5)),
        (lambda w, v: torch.linalg.cross(v, v.flip(0)), (4,)),
        (lambda w, v: torch.linalg.matrix_exp(skew(v)) @ w, ()),
    ],
)
def test_linear_states_are_found(velocity, linear):
    pf = textbook(spinning(velocity), None, 3, marginalise="auto")
    assert pf(torch.zeros(1, 3)).state.marginalised == linear


@pytest.mark.parametrize(
    "dtype, size, tolerance",
    [(torch.float64, 3, 1e-12), (torch.float32, 3, 2e-5), (torch.float64, 500, 1e-9)],
)
def test_values_and_gradients_are_torchs(backend, dtype, size, tolerance, caplog):
    """A matrix of size 500 is beyond the series, so torch must take over."""
    gain = torch.nn.Parameter(tensor([[-0.1, 1], [-1, -0.2]]).to(dtype))
    model = walk(
        initial_mean=tensor([1, 0]),
        transition=lambda x, u: torch.linalg.matrix_exp(u[0] * (gain - gain.mT)) @ x,
        observation=lambda x: (gain * x[0].tanh()).matrix_exp()[0],
    ).to(dtype)
    y, u = torch.randn(9, 2, generator=seeded(0)), size * torch.linspace(0, 1, 9)[:, None]
    filters = [torchflow.GaussianFilter(model, "extended") for _ in range(2)]
    with caplog.at_level("INFO", "torchflow"):
        results = filters[0](y, u), filters[1].compile(backend)(y, u)
    assert not caplog.messages and (backend != "native" or "as a schedule" in repr(filters[1]))
    assert_near(results[1].mean, results[0].mean.detach(), tolerance)
    eager, compiled = (torch.autograd.grad(r.log_likelihood, gain)[0] for r in results)
    assert_near(compiled, eager, 10 * tolerance * float(eager.abs().max()))
