"""The paper's skeletal arm, seen by one camera."""

import math

import torch
from torch import Tensor, nn

from ..statespace.model import StateSpaceModel


def _limb(bearing: Tensor, elevation: Tensor) -> Tensor:
    level = elevation.cos()
    return torch.stack([bearing.cos() * level, elevation.sin(), bearing.sin() * level])


class _Camera(nn.Module):
    def joints(self, x: Tensor) -> Tensor:
        """Return the shoulder, elbow and hand, shape ``(3, 3)``."""
        elbow = x[:3] + x[6] * _limb(x[3], x[4])
        return torch.stack([x[:3], elbow, elbow + x[7] * _limb(x[3], x[4] + x[5])])

    def forward(self, x: Tensor) -> Tensor:
        seen = self.joints(x)[::2]
        return (seen[:, :2] / seen[:, 2:] + 1).flatten()


def arm() -> StateSpaceModel:
    """Return the arm model, which observes the images of shoulder and hand.

    The state is the shoulder's position, the arm's bearing, the shoulder and elbow angles, and the
    lengths of upper and lower arm.
    """
    variances = [0.5**2, 0.5**2, 0.1**2] + [(math.pi / 18) ** 2] * 3 + [0.001**2] * 2
    return StateSpaceModel(
        initial_mean=torch.tensor(
            [0, 0, 10, 0.3, 0.3, 0.8, 1, 1], dtype=torch.float64, device="cpu"
        ),
        initial_cov=variances,
        transition=nn.Identity(),
        transition_cov=variances,
        observation=_Camera(),
        observation_cov=0.001**2,
    )
