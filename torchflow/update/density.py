"""The update for any log density ℓ(u), with its curvature in place of JᵀJ."""

import math

import torch
from torch import Tensor

from ..numerics.eigen import absolute
from ..numerics.linalg import cholesky, squared_norm, times
from ..numerics.tensors import choose, finite, identity
from . import derivatives
from .whitened import Update

IMPOSSIBLE = -1e30  # the log of a density of zero; -inf is kept for where the model fails


class DensityUpdate(Update):
    """An update whose function returns log p(y | x)."""

    slope_order = 2

    def log_likelihood(self, u: Tensor) -> Tensor:
        trouble, value = self._evaluate(derivatives.values, u)
        value = torch.where(finite(trouble), value[..., 0], trouble)
        return torch.where(value < math.inf, value.clamp_min(IMPOSSIBLE), -math.inf)

    def expand(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return ∇ℓ and -∇²ℓ. Both are zero where the model fails."""
        trouble, slope, second = self._evaluate(derivatives.expansions, u)
        valid = finite(trouble)
        half = self._along_u(self._along_u(choose(valid, second, 0)).mT) / -2
        return times(self.factor.mT, choose(valid, slope, 0)), half + half.mT

    def slope(self, u: Tensor) -> Tensor:
        return self.expand(u)[0]

    def linearise(self, u: Tensor, whitened: bool = True) -> tuple[Tensor, Tensor]:
        """Return c and J such that JᵀJ = |∇²ℓ|, and -|c - J u|² / 2 has the slope of ℓ."""
        slope, curvature = self.expand(u)
        positive = absolute(curvature)
        floor = 1e-4 + 8 * torch.finfo(u.dtype).eps * positive.diagonal(0, -2, -1).sum(-1)
        root = cholesky(positive + floor[..., None, None] * identity(self.dimension, u))
        pull = torch.linalg.solve_triangular(root, slope[..., None], upper=False)
        target = (root.mT @ u[..., None] + pull)[..., 0]
        valid = finite(target.sum(-1))
        return choose(valid, target, 0), choose(valid, root.mT, 0)

    def steepness(self, u: Tensor, target: Tensor, jacobian: Tensor) -> Tensor:
        """Add the slope to the curvature: far from a count, ℓ is steep but hardly curved."""
        slope = jacobian.mT @ (target[..., None] - jacobian @ u[..., None])
        return super().steepness(u, target, jacobian) + (squared_norm(slope[..., 0]) + 1e-6).sqrt()
