"""A wheeled robot that measures its distance to fixed anchors."""

from typing import Any

import torch
from torch import Tensor, nn

from ..statespace.conversion import to_tensor
from ..statespace.model import StateSpaceModel


class _Drive(nn.Module):
    def __init__(self, wheel_base: float) -> None:
        super().__init__()
        self.wheel_base = wheel_base

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        if len(u) != 3:
            raise ValueError("it needs the inputs left speed, right speed and interval")
        left, right, interval = u.unbind()
        distance, turn = interval * (left + right) / 2, interval * (right - left) / self.wheel_base
        heading = x[2] + turn / 2
        return x + torch.stack([distance * heading.cos(), distance * heading.sin(), turn])


class _Ranges(nn.Module):
    anchors: Tensor

    def __init__(self, anchors: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.register_buffer("anchors", anchors)
        self.bias = nn.Parameter(bias.expand(len(anchors)).clone(), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        return (x[:2] - self.anchors).square().sum(-1).sqrt() + self.bias


def ranging(
    *,
    anchors: Any,
    wheel_base: float,
    initial_mean: Any,
    initial_cov: Any,
    transition_cov: Any,
    observation_cov: Any,
    bias: Any = 0.0,
) -> StateSpaceModel:
    """Return a model with state (x, y, heading) and inputs (left speed, right speed, interval).

    The covariances and the mean are as in ``StateSpaceModel``.

    Args:
        anchors: Their positions, shape ``(m, 2)``.
        wheel_base: The distance between the wheels.
        bias: What each range adds to the distance. It is the frozen parameter
            ``model.observation.bias``; call ``requires_grad_()`` on it to learn it.
    """
    like = torch.empty((), dtype=torch.float64, device="cpu")
    anchors = to_tensor("anchors", anchors, like)
    if anchors.ndim != 2 or anchors.shape[1] != 2:
        raise ValueError(f"anchors has shape {tuple(anchors.shape)}, but needs shape (m, 2).")
    return StateSpaceModel(
        initial_mean=to_tensor("initial_mean", initial_mean, like),
        initial_cov=initial_cov,
        transition=_Drive(wheel_base),
        transition_cov=transition_cov,
        observation=_Ranges(anchors, to_tensor("bias", bias, like)),
        observation_cov=observation_cov,
        angular_states=(2,),
    ).double()
