"""Altitude-assisted tracking: an aircraft seen by bearing, range, altimeter and range rate."""

import math

import torch
from torch import Tensor, nn

from ..numerics.errors import require_choice
from ..statespace.model import StateSpaceModel
from .terrain import ElevationMap, GaussianHills

_SETTINGS = {"open": (1.0, 30.0), "rugged": (math.exp(-0.3), 10.0)}


class _Flight(nn.Module):
    def __init__(self, damping: float) -> None:
        super().__init__()
        self.damping = damping

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.damping * x[:3] + x[3:], self.damping * x[3:]])


class _Radar(nn.Module):
    def __init__(self, terrain: nn.Module) -> None:
        super().__init__()
        self.terrain = terrain

    def forward(self, x: Tensor) -> Tensor:
        position, velocity = x[:3], x[3:]
        distance = position.square().sum().sqrt()
        height = x[2] - self.terrain(x[:2])
        rate = (position * velocity).sum() / distance
        return torch.stack([torch.atan2(x[0], x[1]), distance, height, rate])


def _model(
    terrain: nn.Module, start: list[float], damping: float, volatility: list[float]
) -> StateSpaceModel:
    def tensor(values: list) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    return StateSpaceModel(
        initial_mean=tensor(start),
        initial_cov=[100] * 3 + [10] * 3,
        transition=_Flight(damping),
        transition_cov=torch.kron(
            tensor([[1 / 3, 1 / 2], [1 / 2, 1]]), tensor(volatility).diag() ** 2
        ),
        observation=_Radar(terrain),
        observation_cov=[(math.pi / 9) ** 2, 0.01, 0.01, 0.01],
        angular_observations=(0,),
    )


def tracking(setting: str = "open", seed: int = 0) -> StateSpaceModel:
    """Return the paper's tracking model. The state is position, then velocity, in 3-D.

    Args:
        setting: "open" flies away from the hills, and "rugged" is drawn back among them.
        seed: Fixes the terrain, which is ``model.observation.terrain``.
    """
    require_choice("setting", setting, _SETTINGS)
    damping, volatility = _SETTINGS[setting]
    return _model(GaussianHills(seed), [50, 50, 50, 100, 0, 0], damping, [volatility] * 3)


def map_tracking() -> StateSpaceModel:
    """Return the tracking model over the Jacksboro fault, from matplotlib's sample data."""
    from matplotlib.cbook import get_sample_data

    with get_sample_data("jacksboro_fault_dem.npz") as archive:  # type: ignore[union-attr]
        heights = torch.from_numpy(archive["elevation"][::-1].astype(float))  # type: ignore[index]
    return _model(
        ElevationMap(heights, (74.5, 92.6)), [-2000, 1500, 1800, 50, 0, 0], 1.0, [5, 5, 1]
    )
