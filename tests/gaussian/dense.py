"""Degenerate linear models, and their exact moments by dense conditioning in 300 digits."""

import random
from dataclasses import dataclass
from typing import NamedTuple

import mpmath
import numpy as np
import torch

import torchflow

STEPS = 5
_VAGUE = mpmath.mpf(10) ** 40  # stands for a diffuse start's deviation
DIGITS = 300


@dataclass
class System:
    """x[0] = m + P e, x[t] = (A + θ D) x[t-1] + Q e, y[t] = H x[t] + R e, for roots P, Q and R.

    Entries are small multiples of powers of two, so that both dtypes hold them exactly.
    """

    m: np.ndarray
    P: np.ndarray
    A: np.ndarray
    D: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    scales: np.ndarray
    diffuse: list[int]
    y: np.ndarray

    def model(self, dtype, theta):
        m, P, A, D, Q, H, R = (torch.tensor(vars(self)[k], dtype=dtype) for k in "mPADQHR")
        start = P @ P.mT
        start[self.diffuse, self.diffuse] = torch.inf
        return torchflow.StateSpaceModel(
            initial_mean=m,
            initial_cov=start,
            transition=lambda x: (A + theta * D) @ x,
            transition_cov=Q @ Q.mT,
            observation=lambda x: H @ x,
            observation_cov=R.square(),
        )


def drawn(seed, decades, diffuse=False):
    """Return a system with shared noise, exact and twin sensors, zeros, gaps and odd scales."""
    dice = random.Random(seed)
    size, width = dice.randint(1, 4), dice.randint(1, 3)

    def sparse(*shape, zeros=0.35):
        entries = [dice.randint(-6, 6) / 8 * (dice.random() > zeros) for _ in range(np.prod(shape))]
        return np.array(entries).reshape(shape)

    def scales(count):
        return 2.0 ** np.array([round(dice.uniform(-1.66, 1.66) * decades) for _ in range(count)])

    s, r, vague = (
        scales(size),
        scales(width),
        [k for k in range(size) if dice.random() < 0.5 * diffuse],
    )
    m, P, A, Q = (
        sparse(size),
        sparse(size, size),
        sparse(size, size),
        sparse(size, dice.randint(1, size)),
    )
    P[vague] = 0
    H, R = sparse(width, size, zeros=0.2), np.abs(sparse(width))
    H[-1] = H[0] if dice.random() < 0.3 else H[-1]
    D = sparse(size, size)
    x, y = m + P @ sparse(size) + np.isin(range(size), vague), []
    for _ in range(STEPS):
        y.append([np.nan if dice.random() < 0.2 else v for v in H @ x + R * sparse(width)])
        x = A @ x + Q @ sparse(Q.shape[1])
    states = s * m, s[:, None] * P, s[:, None] * A / s, s[:, None] * D / s, s[:, None] * Q
    return System(*states, r[:, None] * H / s, r * R, s, vague, r * np.array(y))


def _precise(array):
    return np.vectorize(lambda v: mpmath.mpf(float(v)), otypes=[object])(array)


class Truth(NamedTuple):
    filtered: np.ndarray  # means and variances, (T, 2, d)
    smoothed: np.ndarray
    log_likelihood: mpmath.mpf
    surplus: mpmath.mpf  # what a diffuse start's deviation has taken off that
    repeats: int  # readings of what was already known exactly


def conditioned(system, theta=0):
    """Write every state and reading as a row over all the noises, and take out the readings."""
    with mpmath.workdps(DIGITS):
        m, P, A, D, Q, H, R = (_precise(vars(system)[k]) for k in "mPADQHR")
        size, width, A = len(m), len(R), A + mpmath.mpf(theta) * D
        flat = np.diag([_VAGUE * (k in system.diffuse) for k in range(size)])
        blocks = [P, flat] + [Q] * (STEPS - 1)
        ends = np.cumsum([1] + [block.shape[1] for block in blocks])
        x, rows = _precise(np.zeros((size, ends[-1] + STEPS * width))), []
        x[:, : ends[2]] = np.hstack([m[:, None], P, flat])  # the first column is the mean
        for t in range(STEPS):
            if t:
                x = A @ x
                x[:, ends[t + 1] : ends[t + 2]] = Q
            readings, first = H @ x, ends[-1] + t * width
            readings[:, first : first + width] = np.diag(R)
            rows += [readings, x]
        rows, total, repeats, filtered = np.vstack(rows), mpmath.mpf(0), 0, []
        surplus = mpmath.mpf(0)
        before = (rows[:, 1:] ** 2).sum(1)

        def moments(t):
            own = rows[t * (size + width) + width :][:size]
            return own[:, 0], (own[:, 1:] ** 2).sum(1)

        for t in range(STEPS):
            for j in np.flatnonzero(~np.isnan(system.y[t])):
                row = rows[k := t * (size + width) + j].copy()
                row[0] -= system.y[t, j]
                if (variance := (row[1:] ** 2).sum()) <= before[k] * mpmath.mpf(10) ** -250:
                    repeats += 1
                    continue
                total -= (row[0] ** 2 / variance + mpmath.log(2 * mpmath.pi * variance)) / 2
                surplus += mpmath.log(_VAGUE) * (variance > _VAGUE)
                rows = rows - np.outer(rows[:, 1:] @ row[1:] / variance, row)
            filtered.append(moments(t))
        smoothed = np.array([*map(moments, range(STEPS))])
        return Truth(np.array(filtered), smoothed, total, surplus, repeats)
