"""The attitude model's two Gaussian filters as plain NumPy loops, on rotation matrices."""

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .inertial import Recording

_EYE = np.eye(3)
_GENERATORS = np.cross(_EYE[None], _EYE[:, None]).reshape(3, 9)  # v @ them is v's cross matrix


def _exp(vector: Any) -> Any:
    x, y, z = vector.tolist()
    angle = math.sqrt(x * x + y * y + z * z) or 1e-30
    x, y, z, c, s = x / angle, y / angle, z / angle, math.cos(angle), math.sin(angle)
    k = 1 - c
    return np.array(
        [
            [c + x * x * k, x * y * k - z * s, x * z * k + y * s],
            [x * y * k + z * s, c + y * y * k, y * z * k - x * s],
            [x * z * k - y * s, y * z * k + x * s, c + z * z * k],
        ]
    )


def _exps(vectors: Any) -> Any:
    angles = np.sqrt((vectors * vectors).sum(1))[:, None] + 1e-30
    axes, angles = (vectors / angles @ _GENERATORS).reshape(-1, 3, 3), angles[:, :, None]
    return _EYE + np.sin(angles) * axes + (1 - np.cos(angles)) * (axes @ axes)


def _logs(matrices: Any) -> Any:
    """Return the rotation vectors of turns by less than a right angle."""
    sines = matrices.reshape(-1, 9) @ _GENERATORS.T / 2
    lengths = np.sqrt((sines * sines).sum(1))[:, None] + 1e-30
    return sines * (np.arcsin(lengths) / lengths)


def _problem(recording: Recording) -> tuple[Any, ...]:
    """Return the start, the world's two vectors, and the covariances P, Q and R."""
    model = recording.model()
    noises = (
        model.initial_cov,
        model.transition_cov(None, recording.rates[0]),
        model.observation_cov,
    )
    start = Rotation.from_quat(model.initial_mean[:4]).as_matrix()
    return start, model.observation.references.numpy(), *(np.diag(x) for x in noises)


def error_state(recording: Recording) -> Any:
    """Return the quaternions ``(T, 4)`` of the textbook error-state Kalman filter."""
    turn, world, P, Q, R = _problem(recording)
    bias, dt, found = np.zeros(3), recording.interval, list[Any]()
    F, H = np.eye(6), np.zeros((6, 6))
    F[:3, 3:] = -dt * _EYE
    for rate, y in zip(recording.rates.numpy(), recording.readings.numpy(), strict=True):
        if found:
            step = _exp((rate - bias) * dt)
            turn, F[:3, :3] = turn @ step, step.T
            P = F @ P @ F.T + Q
        seen = world @ turn
        H[:, :3] = (seen @ _GENERATORS).reshape(6, 3)
        HP = H @ P
        gain = np.linalg.solve(HP @ H.T + R, HP).T
        shift, P = gain @ (y - seen.ravel()), P - gain @ HP
        turn, bias, P = turn @ _exp(shift[:3]), bias + shift[3:], (P + P.T) / 2
        found.append(turn)
    return Rotation.from_matrix(found).as_quat()


def _fit(values: Any, offsets: Any, P: Any) -> tuple[Any, Any, Any]:
    """Return the mean, the slope and the errors' covariance of values at sigma points."""
    mean = values.sum(0) / len(values)
    spread = (values - mean) / math.sqrt(len(values))
    cross = offsets.T @ spread / math.sqrt(len(values))
    slope = np.linalg.solve(P, cross).T
    return mean, slope, spread.T @ spread - slope @ cross


def posterior(recording: Recording) -> Any:
    """Return the quaternions of the posterior linearisation filter, with three fits of h."""
    turn, world, P, Q, R = _problem(recording)
    bias, dt, found = np.zeros(3), recording.interval, list[Any]()
    points = math.sqrt(6) * np.concatenate([np.eye(6), -np.eye(6)])
    for rate, y in zip(recording.rates.numpy(), recording.readings.numpy(), strict=True):
        if found:
            offsets, step = points @ np.linalg.cholesky(P).T, _exp((rate - bias) * dt)
            moved = _exps(offsets[:, :3]) @ _exps((rate - bias - offsets[:, 3:]) * dt)
            offsets[:, :3] = _logs(step.T @ moved)
            mean = offsets.sum(0) / 12
            turn, P = turn @ step @ _exp(mean[:3]), (offsets - mean).T @ (offsets - mean) / 12 + Q
        shift, narrowed, seen = np.zeros(6), P, world @ turn
        for _ in range(3):
            offsets = points @ np.linalg.cholesky(narrowed).T
            values = (seen @ _exps(shift[:3] + offsets[:, :3])).reshape(12, 6)
            mean, H, errors = _fit(values, offsets, narrowed)
            HP = H @ P
            gain = np.linalg.solve(HP @ H.T + R + errors, HP).T
            shift, narrowed = gain @ (y - mean + H @ shift), P - gain @ HP
        turn, bias, P = turn @ _exp(shift[:3]), bias + shift[3:], (narrowed + narrowed.T) / 2
        found.append(turn)
    return Rotation.from_matrix(found).as_quat()
