"""The attitude of a body with a gyroscope, an accelerometer and a magnetometer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..numerics.tensors import as_list, has_values
from ..spaces import Euclidean, Product, Rotation
from ..statespace.conversion import to_tensor
from ..statespace.model import StateSpaceModel

_ROTATION = Rotation()
_GRAVITY, _NORTHWARD = 9.81, 22.0  # m/s² and µT, if no readings at rest tell better
_FIELD, _FASTEST = 45.0, 70  # µT, of the whole field; and rad/s, which no gyroscope exceeds
_SENSORS, _OTHER_UNITS = ("accelerometer (m/s²)", "magnetometer (µT)"), 5.0
_NOISES = 2.0, 3.0  # of the two, in those units
_UNKNOWN = 1.0, 0.5, 50.0  # deviations of the attitude, the northward field's log, and the upward


class _Gyroscope(nn.Module):
    """Turns the body by the rate that is read, less the bias."""

    def __init__(self, interval: float | None) -> None:
        super().__init__()
        self.interval = interval

    def seconds(self, u: Tensor) -> Tensor | float:
        """Return the time since the last row."""
        if u.ndim != 1 or len(u) < 3 + (self.interval is None):
            raise ValueError(
                "its inputs are the gyroscope's three rates and, last, the seconds since the row "
                "before. For evenly spaced rows, pass attitude(interval=...) in place of those"
            )
        return u[-1] if self.interval is None else self.interval

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([_ROTATION.retract(x[:4], self.seconds(u) * (u[:3] - x[4:7])), x[4:]])


class _Drift(_Gyroscope):
    """The variances that one row adds."""

    variances: Tensor

    def __init__(self, interval: float | None, variances: Tensor) -> None:
        super().__init__(interval)
        self.register_buffer("variances", variances)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([self.variances[:3] * self.seconds(u) ** 2, self.variances[3:]])


class _Sensors(nn.Module):
    """Gravity's reaction and the magnetic field, as the body sees them."""

    references: Tensor

    def __init__(self, references: Tensor) -> None:
        super().__init__()
        self.register_buffer("references", references)

    def forward(self, x: Tensor) -> Tensor:
        up, field = self.references
        if len(x) > 7:
            field = torch.stack([field[0], field[1] * x[7].exp(), x[8]])
        return _ROTATION.act(_ROTATION.invert(x[:4]), torch.stack([up, field])).flatten()


class _Inertial(StateSpaceModel):
    """The attitude model, which refuses readings in units that it was not made for."""

    def bind(self, inputs: Any, runner: Any, series: Any = None, initial: Any = None) -> Any:
        first = series and not series.first_step  # later, a few rows may be of a free fall
        if first and series.y.shape[2] == 6 and len(series.y) and has_values(series.y):
            sizes = series.y.detach().unflatten(2, (2, 3)).norm(dim=3).nanmean((0, 1))
            usual = self.observation.references.norm(dim=1)
            for words, ratio in zip(_SENSORS, as_list(sizes / usual), strict=True):
                if 0 < ratio < 1 / _OTHER_UNITS or ratio > 4 * _OTHER_UNITS:
                    raise ValueError(
                        f"The {words} reads {ratio:.2g} times what the model expects. Convert "
                        "it, or pass at_rest, which sets the units."
                    )
            if any(u[..., :3].abs().max() > _FASTEST for u in inputs.values()):
                raise ValueError(f"The gyroscope reads over {_FASTEST}. Convert it to rad/s.")
        return super().bind(inputs, runner, series, initial)


def _levelled(at_rest: Tensor) -> tuple[Tensor, Tensor]:
    """Return the attitude that readings at rest show, and their means in the world's frame."""
    from scipy.spatial import transform  # here, since it takes half a second to import

    if at_rest.ndim not in (1, 2) or at_rest.shape[-1] != 6:
        raise ValueError(
            f"at_rest has shape {tuple(at_rest.shape)}, but needs (rows, 6): the accelerometer's "
            "three readings, and then the magnetometer's."
        )
    means = at_rest.detach().reshape(-1, 2, 3).nanmean(0)
    up, east = means[0], torch.linalg.cross(means[1], means[0])
    if not east.norm() > 1e-3 * means.norm(dim=1).prod():
        raise ValueError("at_rest shows no heading: a reading is missing or zero, or they align.")
    axes = nn.functional.normalize(torch.stack([east, torch.linalg.cross(up, east), up]), dim=1)
    return means.new_tensor(transform.Rotation.from_matrix(axes).as_quat()), means @ axes.mT


def attitude(
    at_rest: Any = None,
    *,
    interval: float | None = None,
    gyroscope_noise: float = 0.003,
    bias_drift: float = 1e-5,
    accelerometer_noise: float = _NOISES[0],
    magnetometer_noise: float = _NOISES[1],
) -> StateSpaceModel:
    """Return the model of an inertial sensor's attitude. Filter it with ``GaussianFilter``.

    The state is the rotation from the sensor's frame to east, magnetic north and up, and then the
    gyroscope's bias. Observations are the accelerometer's three readings (m/s², pointing up at
    rest) and the magnetometer's (µT). Inputs are the gyroscope's three (rad/s), then anything, and
    last the seconds since the row before.

    Args:
        at_rest: Some first observations ``(rows, 6)`` of a sensor that lies still. They give the
            start, gravity and the magnetic field, in any units; default noises follow those.
            Without them the sensor must start within a
            quarter turn of level, and two more states are the field: the log of its northward part
            over 22 µT, and its upward part. The extended method also needs a rough heading.
        interval: The seconds between rows, if the inputs do not give them.
        gyroscope_noise: The standard deviation of one reading, in rad/s.
        bias_drift: That of the bias's change in one row.
        accelerometer_noise: That of one reading. It must cover the body's own acceleration.
        magnetometer_noise: That of one reading. It must cover disturbances of the field.
    """
    noises = gyroscope_noise, bias_drift, accelerometer_noise, magnetometer_noise
    if not all(0 <= x < math.inf for x in noises) or not (interval is None or interval > 0):
        raise ValueError(
            f"Noises must not be negative, and interval positive: {noises}, {interval}."
        )
    like = torch.empty((), dtype=torch.float64, device="cpu")
    deviations = like.new_tensor(noises)
    if at_rest is None:
        start, references = like.new_tensor([[0, 0, 0, 1]])[0], like.new_zeros(2, 3)
        references[0, 2], references[1, 1] = _GRAVITY, _NORTHWARD
        turn, *field = _UNKNOWN
    else:
        (start, references), turn, field = _levelled(to_tensor("at_rest", at_rest, like)), 0.1, []
        units = references.norm(dim=1) / like.new_tensor([_GRAVITY, _FIELD])
        unnamed = deviations[2:] == like.new_tensor(_NOISES)
        deviations[2:] *= torch.where(unnamed & (units.log().abs() > math.log(2.5)), units, 1)
    variances = deviations.square().repeat_interleave(3)
    return _Inertial(
        initial_mean=torch.cat([start, like.new_zeros(3 + len(field))]),
        initial_cov=like.new_tensor([turn] * 3 + [0.01] * 3 + field).square(),
        transition=_Gyroscope(interval),
        transition_cov=_Drift(interval, torch.cat([variances[:6], like.new_zeros(len(field))])),
        observation=_Sensors(references),
        observation_cov=variances[6:],
        state_space=Product(_ROTATION, Euclidean(3 + len(field))),
    )
