"""The attitude model's noise as a learnable function of what the sensors have lately read.

Each variance is a sum of causes, and each cause a feature of the readings times a learned size. So
noise can only grow with a disturbance, even with one that training never showed.
"""

import numpy as np
import torch
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

import torchflow

from .inertial import AT_REST, ROTATION, Recording

FIRST_SIZES = {
    "gyroscope": 0.003,  # rad/s
    "gyroscope by rate": 0.001,  # a share of the rate, from errors of scale and alignment
    "bias": 1e-5,  # rad/s in a row
    "accelerometer": 0.1,  # m/s²
    "accelerometer by shaking": 1.0,  # a share of the body's own acceleration
    "magnetometer": 1.0,  # µT
    "magnetometer by dwelling": 10.0,  # its errors repeat until the body has turned
    "magnetometer by distortion": 1.0,  # of the field's strength and dip
    "dip": 30.0,  # µT more, in the directions that tell nothing of the heading
    "magnetometer's delay": 0.02,  # s
    "truth": 0.002,  # rad, of the cameras
    "truth's delay": 0.001,  # s
}


def _running_mean(values: np.ndarray, rows: float) -> np.ndarray:
    """Return the exponentially weighted mean of each row and those before it."""
    share, start = 1 / max(rows, 1), values[:AT_REST].mean(0)
    return start + lfilter([share], [1, share - 1], values - start, axis=0)


def inputs_of(recording: Recording) -> Tensor:
    """Return each row's rates and features. Past the rows at rest, none looks ahead.

    The readings are averaged in a frame that the gyroscope holds still. There, gravity and the
    field are steady, and the body's acceleration averages out.
    """
    rates, per_second = recording.rates.numpy(), 1 / recording.interval
    turns = Rotation.from_rotvec((rates - rates[:AT_REST].mean(0)) / per_second).as_matrix()
    for t in range(1, len(turns)):
        turns[t] = turns[t - 1] @ turns[t]
    force, field = np.einsum("tij,tkj->kti", turns, recording.readings.view(-1, 2, 3).numpy())
    up = _running_mean(_running_mean(force, 1.5 * per_second), 1.5 * per_second)
    shaking = ((force - up) ** 2).sum(1) / 3
    upward = (_running_mean(field, per_second / 4) * up).sum(1) / np.linalg.norm(up, axis=1)
    both = np.stack([np.linalg.norm(field, axis=1), upward], 1)
    distortion = ((both - both[:AT_REST].mean(0)) ** 2).sum(1)
    shaking, distortion = (
        np.maximum(x / 4, _running_mean(x, per_second)) for x in (shaking, distortion)
    )
    speed = _running_mean((rates**2).sum(1), per_second) ** 0.5
    dwelling = speed**2 / (speed**2 + 0.01) / (speed + 0.1)
    features = np.stack([shaking, dwelling, distortion**2], 1)
    drift = torch.linalg.cross(recording.rates, recording.readings[:, 3:])
    return torch.cat([recording.rates, drift, torch.tensor(features)], 1)


class Noise(nn.Module):
    """The covariances Q and R of the attitude model, given the inputs of ``inputs_of``."""

    def __init__(self, interval: float) -> None:
        super().__init__()
        self.interval = interval
        self.first = torch.tensor(list(FIRST_SIZES.values()), dtype=torch.float64)
        self.log_factors = nn.Parameter(torch.zeros_like(self.first))

    @property
    def sizes(self) -> Tensor:
        """The learned size of each cause, in the order of ``FIRST_SIZES``."""
        return self.first * self.log_factors.exp()

    def transition_cov(self, x: Tensor, u: Tensor) -> Tensor:
        gyroscope, by_rate, bias = self.sizes[:3].square()
        turn = (gyroscope + by_rate * u[:3].square().sum()) * self.interval**2
        return torch.cat([turn.expand(3), bias.expand(3)])

    def observation_cov(self, x: Tensor, u: Tensor) -> Tensor:
        steady, by_shaking, calm, by_dwelling, by_distortion, dip, delay = self.sizes[3:10].square()
        drift, (shaking, dwelling, distortion) = u[3:6], u[6:]
        unit = torch.eye(3, dtype=x.dtype, device=x.device)
        east = ROTATION.act(ROTATION.invert(x[:4]), unit[0])
        force = (steady + by_shaking * shaking) * unit
        field = (calm + by_dwelling * dwelling + by_distortion * distortion) * unit
        field = field + dip * (unit - east.outer(east)) + delay * drift.outer(drift)
        return torch.cat([torch.cat([force, 0 * unit], 1), torch.cat([0 * unit, field], 1)])

    def truth_cov(self, rates: Tensor) -> Tensor:
        """Return the covariances ``(T, 3, 3)`` of the cameras' own errors."""
        steady, delay = self.sizes[10:].square()
        return steady * torch.eye(3).to(rates) + delay * rates[:, :, None] * rates[:, None]

    def filter_for(self, recording: Recording) -> torchflow.GaussianFilter:
        """Return the extended filter of a recording's model, with this noise."""
        model = recording.model()
        model.transition_cov, model.observation_cov = self.transition_cov, self.observation_cov
        return torchflow.GaussianFilter(model, "extended", alarms=False)
