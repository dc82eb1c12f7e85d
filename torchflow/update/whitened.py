"""One whitened Bayesian update per particle.

The state is x = mean + factor @ u with u ~ N(0, I), and the whitened residual is standard normal.
Missing entries, and points where the model fails, are dealt with here, once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..inspection.user_function import UserFunction
from ..kernels.kernel import Rows, outside
from ..numerics.linalg import cholesky, log_diagonal, squared_norm, times
from ..numerics.tensors import choose, finite, identity
from ..spaces.base import Space
from . import derivatives


class Reading(NamedTuple):
    """An observation with its mask and the whitening of its noise, under any leading axes."""

    y: Tensor  # (m,), zero where missing
    observed: Tensor  # (m,), boolean
    whitener: Tensor  # (m,) or (m, m): the inverse root of the noise covariance
    log_constant: Tensor  # (): the normaliser of the Gaussian likelihood

    def whitened(self, columns: Tensor) -> Tensor:
        """Return ``columns (P, m, k)`` in units of the noise, with zeros for missing entries."""
        columns, whitener = torch.where(self.observed[..., None], columns, 0), self.whitener
        return whitener[..., None] * columns if whitener.ndim == 2 else whitener @ columns


def seen_factor(covariance: Tensor, y: Tensor) -> Tensor:
    """Return the lower factor of y's noise, in which that of a missing entry is standard normal."""
    seen = ~y.isnan()
    both = seen[..., :, None] & seen[..., None, :]
    return cholesky(torch.where(both, covariance, identity(y.shape[-1], y)))


def read(y: Tensor, root: Tensor, masked: bool = False) -> Reading:
    """Whiten ``y (..., m)``, given noise roots with as many leading axes.

    One that is ``masked`` is a ``seen_factor`` already.
    """
    observed = ~y.isnan()
    if root.ndim == y.ndim:
        whitener = torch.where(observed, 1 / root, 1)
        log_det = whitener.log().sum(-1)
    else:
        root = root if masked else seen_factor(root @ root.mT, y)
        whitener = torch.linalg.solve_triangular(root, identity(y.shape[-1], y), upper=False)
        log_det = -log_diagonal(root)
    count = observed.sum(-1, dtype=y.dtype)
    return Reading(
        torch.where(observed, y, 0), observed, whitener, log_det - count * math.log(math.tau) / 2
    )


def unit_reading(width: int, like: Tensor, log_constant: float = 0.0) -> Reading:
    """Return the reading ``(1, 1, ...)`` for a function that is itself a residual or a density."""
    zeros = like.new_zeros(1, 1, width)
    return Reading(zeros, zeros == 0, zeros + 1, zeros[..., 0] + log_constant)


class Fields(NamedTuple):
    """The numbers that define an update: a prior, a ``Reading`` and the inputs."""

    mean: Tensor  # (d,)
    factor: Tensor  # (d, d), lower triangular
    y: Tensor
    observed: Tensor
    whitener: Tensor
    log_constant: Tensor
    inputs: Tensor  # (k,)
    refuge: Tensor  # (d,): a state at which the observation function is expected to work


def direction(size: int, like: Tensor) -> Tensor:
    """Return a unit vector that lies on no axis or diagonal."""
    vector = torch.arange(1, size + 1, dtype=like.dtype, device=like.device).mul(2.4).sin()
    return vector / squared_norm(vector).sqrt()


def _mirrored(symmetric: Tensor) -> Tensor:
    """Return the matrices from their lower halves, so that compiled code skips the upper."""
    return symmetric.tril() + symmetric.tril(-1).mT


class Update:
    """Each row's update, as a function of the whitened state u.

    The fields have P rows, or one that is shared. So has u, of shape ``(P, d)``; several points
    at once have shape ``(K, P, d)``, and their results that axis too.
    """

    slope_order = 1  # the highest derivative that ``slope`` takes
    least_curvature = 0.0  # that ``linearise`` adds to JᵀJ, to keep it definite

    def __init__(self, fields: Fields, observation: UserFunction, space: Space) -> None:
        self.fields, self.observation, self.space = fields, observation, space
        self.factor = fields.factor.tril()
        self.dimension = fields.mean.shape[-1]

    @property
    def origin(self) -> Tensor:
        """The prior mean, u = 0."""
        return self.fields.mean.new_zeros(1, self.dimension)

    def state(self, u: Tensor) -> Tensor:
        """Return the state in the model's own coordinates."""
        return self.fields.mean + times(self.factor, u)

    def residual(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return r(u), and whether the model works at u. Where it does not, r is zero."""
        trouble, prediction = self._evaluate(derivatives.values, u)
        residual = self._residual(prediction)
        valid = finite(trouble + residual.sum(-1))
        return choose(valid, residual, 0), valid

    def log_likelihood(self, u: Tensor) -> Tensor:
        """Return log p(y | x), or -inf where the model fails."""
        residual, valid = self.residual(u)
        return torch.where(valid, self.fields.log_constant - squared_norm(residual) / 2, -math.inf)

    def linearise(self, u: Tensor, whitened: bool = True) -> tuple[Tensor, Tensor]:
        """Return c and J such that r(v) ≈ c - J v near u. Both are zero where the model fails."""
        trouble, prediction, slope = self._evaluate(derivatives.slopes, u)
        residual, slope = self._residual(prediction), self._whiten(slope)
        valid = finite(trouble + residual.sum(-1) + slope.sum((-2, -1)))
        slope = choose(valid, slope, 0)
        jacobian = self._along_u(slope) if whitened else slope
        return choose(valid, residual, 0) + times(jacobian, u), jacobian

    def slope(self, u: Tensor) -> Tensor:
        """Return the gradient of the log-likelihood in u, or zero where the model fails."""
        target, jacobian = self.linearise(u)
        return times(jacobian.mT, target - times(jacobian, u))

    def steepness(self, u: Tensor, target: Tensor, jacobian: Tensor) -> Tensor:
        """Return how far the observation outweighs the prior, given the linearisation at u."""
        return jacobian.square().sum((-2, -1))

    def pushed(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the function itself at ``z (P, d)``, which is not whitened, and where it works."""
        rest = self.fields.inputs, z.new_ones(1, 1, dtype=torch.bool), self.fields.refuge
        trouble, value = outside(derivatives.values, self.observation, z, *rest)
        return value, finite(trouble + value.sum(1))

    def hessians(self, u: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return ∂J/∂u, ``(P, m, d, d)``, or its K sums by ``weights (P, K, m)``."""
        if weights is None:
            trouble, second = self._evaluate(derivatives.curvatures, u)
            second = self._whiten(second.flatten(2)).unflatten(2, second.shape[2:])
        else:
            whitener, observed = self.fields.whitener, self.fields.observed[:, None]
            raw = weights * whitener[:, None] if whitener.ndim == 2 else weights @ whitener.tril()
            raw = torch.where(observed, raw, 0)
            trouble, second = self._evaluate(derivatives.curvatures, u, raw)
        second = _mirrored(second) if self.observation.traced else second
        second = choose(finite(trouble + second.sum((1, 2, 3))), second, 0)
        for _ in range(2):
            second = self._along_u(second.flatten(1, 2)).unflatten(1, second.shape[1:3]).mT
        return _mirrored(second) if self.observation.traced else second

    def _evaluate(self, call: Callable[..., Rows], u: Tensor, *more: Tensor) -> Rows:
        fields, x = self.fields, self.state(u)
        rest = fields.inputs, fields.observed, fields.refuge, *more
        if u.ndim == 2:
            return outside(call, self.observation, x, *rest)
        found = outside(call, self.observation, x.transpose(0, 1), *rest)
        return tuple(output.transpose(0, 1) for output in found)

    def _residual(self, prediction: Tensor) -> Tensor:
        return self._whiten(self.space.difference(self.fields.y, prediction)[..., None])[..., 0]

    def _whiten(self, matrix: Tensor) -> Tensor:
        whitener = self.fields.whitener
        matrix = torch.where(self.fields.observed[..., None], matrix, 0)
        return whitener[..., None] * matrix if whitener.ndim == 2 else whitener.tril() @ matrix

    def _along_u(self, slopes: Tensor) -> Tensor:
        return slopes @ (self.factor[0] if len(self.factor) == 1 else self.factor)
