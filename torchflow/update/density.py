"""The update for any log density ℓ(u), with its curvature in place of JᵀJ."""

import math

import torch
from torch import Tensor

from ..numerics.eigen import absolute
from ..numerics.internals import differentiating
from ..numerics.linalg import cholesky, log_diagonal, solve, squared_norm, times
from ..numerics.sigma_points import sigma_points
from ..numerics.tensors import choose, finite, identity
from . import derivatives
from .whitened import Update

IMPOSSIBLE = -1e30  # the log of a density of zero; -inf is kept for where the model fails
_REACH = 9  # squared deviations from a mode, at which a posterior is tried
_FLATTEST, _STEEPEST = 0.3, 3  # its fall there, over a Gaussian's, if it has no edge


class DensityUpdate(Update):
    """An update whose function returns log p(y | x)."""

    slope_order, least_curvature = 2, 1e-4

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

    def weighed(
        self, u: Tensor, log_ratio: Tensor, at_edge: Tensor | bool
    ) -> tuple[Tensor, Tensor]:
        """Return the states and log weights of draws, given the log of proposal over prior density.

        Gradients follow a draw as it moves with the parameters. Across an edge of the likelihood
        that is noisy, or wrong. So a draw ``at_edge`` is held still, and its prior's density is
        differentiated instead. Either way the weight's gradient is unbiased.
        """
        if at_edge is not False and differentiating():
            noiseless = self.factor.diagonal(0, 1, 2) == 0
            factor = self.factor + noiseless.to(u).diag_embed()
            still = solve(factor, self.state(u).detach() - self.fields.mean)
            still = u.detach() + torch.where(noiseless, 0, still - still.detach())
            cost = squared_norm(still) / 2 + log_diagonal(factor)
            held = log_ratio.detach() + (cost - cost.detach())
            u = still if at_edge is True else choose(at_edge, still, u)
            log_ratio = held if at_edge is True else torch.where(at_edge, held, log_ratio)
        return self.state(u), self.log_likelihood(u) - log_ratio

    def has_edge(self, mean: Tensor, root: Tensor) -> Tensor | bool:
        """Return where the posterior falls quite unlike a Gaussian of precision root rootᵀ."""
        if self.observation.edged or not differentiating():
            return self.observation.edged
        with torch.no_grad():
            axes = sigma_points(self.dimension, mean, _REACH)[0]
            offsets = solve(root, torch.cat([self.origin, axes])[:, None], transposed=True)
            points = (mean + offsets).detach()
            heights = self.log_likelihood(points) - squared_norm(points) / 2
        falls = (heights[0] - heights[1:]) / (_REACH / 2)
        return (falls.amax(0) > _STEEPEST) | (falls.amin(0) < _FLATTEST)

    def slope(self, u: Tensor) -> Tensor:
        return self.expand(u)[0]

    def linearise(self, u: Tensor, whitened: bool = True) -> tuple[Tensor, Tensor]:
        """Return c and J such that JᵀJ = |∇²ℓ|, and -|c - J u|² / 2 has the slope of ℓ."""
        slope, curvature = self.expand(u)
        positive = absolute(curvature)
        rounding = 8 * torch.finfo(u.dtype).eps * positive.diagonal(0, -2, -1).sum(-1)
        floor = self.least_curvature + rounding
        root = cholesky(positive + floor[..., None, None] * identity(self.dimension, u))
        pull = torch.linalg.solve_triangular(root, slope[..., None], upper=False)
        target = (root.mT @ u[..., None] + pull)[..., 0]
        valid = finite(target.sum(-1))
        return choose(valid, target, 0), choose(valid, root.mT, 0)

    def steepness(self, u: Tensor, target: Tensor, jacobian: Tensor) -> Tensor:
        """Add the slope to the curvature: far from a count, ℓ is steep but hardly curved."""
        slope = jacobian.mT @ (target[..., None] - jacobian @ u[..., None])
        return super().steepness(u, target, jacobian) + (squared_norm(slope[..., 0]) + 1e-6).sqrt()
