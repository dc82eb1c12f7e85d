"""Gaussian kernels that split wherever the model bends across them.

A Gaussian is a mixture of narrower ones: those given an imaginary reading z = G u + noise of the
whitened state u. A particle draws z, and keeps the Gaussian given z. G is chosen so that the model
is nearly linear across that, and is zero if it is linear already. ``docs/method.md`` has more.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.linalg import (
    nonsingular,
    side_by_side,
    solve,
    solve_columns,
    squared_norm,
    times,
    triangle,
)
from ..numerics.randomness import Random
from ..numerics.tensors import choose, finite
from .batch import UpdateBatch, as_rows
from .marginal import posterior_root
from .whitened import Update

_PROBES = 3  # draws from a Gaussian, at which the model's slope is compared with that at its mean
_FARTHEST = 16  # squared deviations of a kernel from the draw, beyond twice what is usual
_STRICTNESS = 2.0  # a kernel's bend is cut to about the noise over this


def splitting_noise(problem: UpdateBatch, random: Random) -> Tensor:
    """Return each row's probes, and then the noise of its imaginary reading."""
    return random.normal(problem.count, _PROBES + 1, problem.dimension)


def _slopes(update: Update, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope at the mean, and side by side its changes ``(P, m, K d)`` to the probes."""
    points = torch.cat([0 * noise[:, :1], noise[:, :_PROBES]], 1).transpose(0, 1)
    slopes = update.linearise(points)[1].detach()
    return slopes[0], slopes[1:] - slopes[0]


def _imaginary_sensor(changes: Tensor) -> Tensor:
    """Return G, given how a whitened function's slope changes at the probes, ``(K, P, m, d)``."""
    columns = _STRICTNESS / _PROBES**0.5 * torch.cat(changes.unbind(), 1).mT
    columns = triangle(columns) if columns.shape[2] > columns.shape[1] else columns
    return columns.mT * (1 + columns.square().sum((1, 2), keepdim=True)) ** -0.25


def _split(update: Update, noise: Tensor, added: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    slope, changes = _slopes(update, noise)
    spread = nonsingular(triangle(side_by_side(added.detach().tril(), slope)))
    sensor = _imaginary_sensor(torch.stack([solve_columns(spread, each) for each in changes]))
    reading, root = times(sensor, u) + noise[:, -1, : sensor.shape[1]], posterior_root(sensor)
    shift = times(root, times(root.mT, times(sensor.mT, reading)))
    return times(update.factor, shift), update.factor @ root


def split(dynamics: UpdateBatch, added: Tensor, random: Random) -> list[Tensor]:
    """Return a narrower Gaussian for each of some, across which the dynamics are nearly linear.

    Args:
        dynamics: Updates whose priors are the Gaussians, and whose function is the dynamics' mean.
        added: The lower factor of the dynamics' noise, shape ``(B or 1, N or 1, d, d)``.
        random: The source of noise.

    Returns:
        The steps ``(B, N, d)`` to the new means, and the new roots.
    """
    noise, u = splitting_noise(dynamics, random), random.normal(dynamics.count, dynamics.dimension)
    found = dynamics.map(_split, noise, as_rows(added, dynamics.shape), u)
    return [part.unflatten(0, dynamics.shape) for part in found]


def _kernel(update: Update, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Gaussian given y and z, where z is a reading of the posterior draw x.

    Its mean is a Newton step from x. By Stein's identity the kernels then keep the posterior's mean
    and covariance even where it is skewed, provided that the curvature is not taken at x itself.
    """
    u = solve(nonsingular(update.factor), x - update.fields.mean)
    sensor = _imaginary_sensor(_slopes(update, noise)[1])
    target, jacobian = update.linearise(u)
    slope = times(jacobian.mT, target - times(jacobian, u)) - u
    slope = slope + times(sensor.mT, noise[:, -1, : sensor.shape[1]])

    def newton(jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        root = posterior_root(sensor, jacobian, prior=1 - update.least_curvature)
        score = times(root.mT, slope)
        return u + times(root, score), root, squared_norm(score)

    near, spare, _ = newton(jacobian)
    mean, root, length = newton(update.linearise(near)[1])
    sound = length < 2 * update.dimension + _FARTHEST  # or the two curvatures are too unlike
    mean, root = choose(sound, mean, near), choose(sound, root, spare)
    works = finite(mean.sum(1) + root.sum((1, 2)))
    return update.state(choose(works, mean, 0)), update.factor @ choose(works, root, 0)


@dataclass(frozen=True)
class Kernels:
    """Puts a Gaussian in place of each draw from a posterior, as ``Marginals`` does exactly."""

    problem: UpdateBatch
    noise: Tensor

    def __call__(self, states: Tensor, sources: Tensor | None = None) -> list[Tensor]:
        """Return means ``(B, N, d)``, roots, and zeros: the draws have been weighted already."""
        problem = self.problem if sources is None else self.problem.resampled(sources)
        found = problem.map(_kernel, states.flatten(0, 1), self.noise, order=2)
        return [*(part.unflatten(0, problem.shape) for part in found), 0 * states[..., 0].detach()]
