"""One whitened Bayesian update per particle.

The state is x = mean + factor @ u with u ~ N(0, I), and the whitened residual is standard normal.
Missing entries, angles, derivatives and points where the model fails are dealt with here, once.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import jacrev

from ..inspection.user_function import UserFunction
from ..numerics.linalg import cholesky, log_diagonal
from ..numerics.tensors import identity, wrap


class Reading(NamedTuple):
    """An observation made ready for arithmetic. Leading axes are up to the holder."""

    y: Tensor  # (m,), zero where missing
    observed: Tensor  # (m,), boolean
    whitener: Tensor  # (m,) or (m, m): the inverse root of the noise covariance
    log_constant: Tensor  # (): the normaliser of the Gaussian likelihood


def read(y: Tensor, root: Tensor) -> Reading:
    """Whiten ``y (..., m)``, given noise roots with as many leading axes."""
    observed = ~y.isnan()
    if root.ndim == y.ndim:
        whitener = torch.where(observed, 1 / root, 1)
        log_det = whitener.log().sum(-1)
    else:
        unit = identity(y.shape[-1], y)
        both = observed[..., :, None] & observed[..., None, :]
        root = cholesky(torch.where(both, root @ root.mT, unit))
        whitener = torch.linalg.solve_triangular(root, unit, upper=False)
        log_det = -log_diagonal(root)
    count = observed.sum(-1, dtype=y.dtype)
    return Reading(
        torch.where(observed, y, 0), observed, whitener, log_det - count * math.log(math.tau) / 2
    )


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


class Update:
    """One particle's update, as a function of the whitened state u."""

    def __init__(self, fields: Fields, observation: UserFunction, angular: tuple[int, ...]) -> None:
        self.fields, self.observation, self.angular = fields, observation, angular
        self.factor = fields.factor.tril()
        self.origin = torch.zeros_like(fields.mean)
        self.differentiated = torch.is_grad_enabled()

    def state(self, u: Tensor) -> Tensor:
        """Return the state in the model's own coordinates."""
        return self.fields.mean + self.factor @ u

    def residual(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return r(u), and whether the model works at u. Where it does not, r is zero."""
        x, valid = self._guard(self.state(u))
        residual = self._residual(self._predict(x))
        valid = valid & residual.isfinite().all()
        return torch.where(valid, residual, 0), valid

    def log_likelihood(self, u: Tensor) -> Tensor:
        """Return log p(y | x), or -inf where the model fails."""
        residual, valid = self.residual(u)
        return torch.where(valid, self.fields.log_constant - residual.square().sum() / 2, -math.inf)

    def linearise(self, u: Tensor, whitened: bool = True) -> tuple[Tensor, Tensor]:
        """Return c and J such that r(v) ≈ c - J v near u. Both are zero where the model fails."""
        x, valid = self._guard(self.state(u))
        slope, prediction = jacrev(lambda x: (self._predict(x),) * 2, has_aux=True)(x)
        residual, slope = self._residual(prediction), self._whiten(slope)
        valid = valid & (residual.sum() + slope.sum()).isfinite()
        slope = torch.where(valid, slope, 0)
        jacobian = slope @ self.factor if whitened else slope
        return torch.where(valid, residual, 0) + jacobian @ u, jacobian

    def hessian(self, u: Tensor) -> Tensor:
        """Return ∂J/∂u, shape ``(m, d, d)``. ``torch.func.hessian`` mistreats float32."""
        x, valid = self._guard(self.state(u))
        second = jacrev(jacrev(self._predict))(x)
        second = self._whiten(second.flatten(1)).view_as(second)
        second = torch.where(valid & second.sum().isfinite(), second, 0)
        return self.factor.mT @ second @ self.factor

    def _predict(self, x: Tensor) -> Tensor:
        return self.observation(x, self.fields.inputs).reshape(-1)

    def _residual(self, prediction: Tensor) -> Tensor:
        return self._whiten(wrap(self.fields.y - prediction, self.angular)[:, None])[:, 0]

    def _whiten(self, rows: Tensor) -> Tensor:
        rows, whitener = torch.where(self.fields.observed[:, None], rows, 0), self.fields.whitener
        return whitener[:, None] * rows if whitener.ndim == 1 else whitener.tril() @ rows

    def _guard(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Swap a failing point for the refuge, as masking NaN afterwards leaves it in gradients."""
        if not self.differentiated:
            return x, x.new_ones((), dtype=torch.bool)
        valid = (self._predict(x.detach()).isfinite() | ~self.fields.observed).all()
        return torch.where(valid, x, self.fields.refuge.detach()), valid
