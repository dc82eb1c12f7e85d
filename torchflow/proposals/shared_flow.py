"""The paper's flow with one linearisation for each sequence, which a network can afford.

That is one quadratic for the log-likelihood, from differences of the model's functions: the network
is only evaluated, never differentiated. ``docs/method.md`` has the mathematics.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..numerics.collectives import total
from ..numerics.eigen import absolute
from ..numerics.errors import require_count
from ..numerics.gradients import pullback
from ..numerics.linalg import cholesky, log_diagonal, solve_columns, squared_norm
from ..numerics.randomness import Random
from ..numerics.tensors import choose, identity
from ..spaces.flat import EUCLIDEAN
from ..statespace.covariances import as_matrix
from ..statespace.laws.distributions import from_noise, gaussian_parts, is_gaussian, noise_shape
from ..statespace.particle_laws import ParticleLaws, shared
from ..update.marginal import Components, picked, placed
from .base import Proposal
from .defensive_mixture import log_mixture

_FRACTIONS = 5  # of a Gauss-Newton step that are tried: 0, 1/8, 1/4, 1/2 and 1
_PRIOR_SHARE = 0.03  # of draws ignore the fit, which is local; so no weight can be far too large


class Quadratic(NamedTuple):
    """log p(y | x) ≈ constant + slopeᵀ δ - δᵀ curvature δ / 2, for the offset δ from ``centre``."""

    centre: Tensor  # (B, d)
    slope: Tensor  # (B, d)
    curvature: Tensor  # (B, d, d), positive semidefinite


def _flat(parameters: list[Tensor]) -> Tensor:
    parts = [part.reshape(*part.shape[:2], -1) for part in parameters]
    return torch.cat(parts, 2) if parts[1:] else parts[0]


def _linearised(laws: ParticleLaws, centre: Tensor, shifts: Tensor) -> Quadratic:
    """Return the Gauss-Newton quadratic at ``centre``, from it and a point along each axis."""
    points = centre[:, None] + shifts
    parameters_at, score = laws.observation()
    if laws.bound.sensor.has_parameters:
        parameters = parameters_at(points)[0]
        values = _flat([part.to(points) for part in parameters])

        def log_likelihood(values: Tensor) -> Tensor:
            pieces = (
                values.split([math.prod(part.shape[2:]) for part in parameters], 2)
                if parameters[1:]
                else [values]
            )
            return score([x.reshape(p.shape) for x, p in zip(pieces, parameters, strict=True)])
    else:  # a bare score, whose only parameters are the state itself
        values = points

        def log_likelihood(values: Tensor) -> Tensor:
            return score(parameters_at(values)[0])

    found, pull = pullback(log_likelihood, values)
    slopes = pull(torch.ones_like(found)).nan_to_num(0, 0, 0)
    moved = (values[:, 1:] - values[:, :1]).nan_to_num(0, 0, 0)
    turned = slopes[:, :1] - slopes[:, 1:]
    steps = (points[:, 1:] - points[:, :1]).diagonal(0, 1, 2)  # as rounding has left them
    per_step = steps.reciprocal().nan_to_num(0, 0, 0)[..., None]
    jacobian = moved * per_step
    if laws.is_heavy_tailed:  # reweighted least squares: its own curvature fades far from the peak
        weight = -(slopes * values).sum((1, 2)) / values.square().sum((1, 2))
        curvature = weight.nan_to_num(0, 0, 0)[:, None, None] * jacobian @ jacobian.mT
    elif laws.is_entrywise:
        bends = ((moved * turned).sum(1) / moved.square().sum(1)).nan_to_num(0, 0, 0).abs()
        curvature = (jacobian * bends[:, None]) @ jacobian.mT
    else:
        curvature = jacobian @ (turned * per_step).mT
        curvature = absolute((curvature + curvature.mT) / 2)
    return Quadratic(centre, (jacobian * slopes[:, :1]).sum(2), curvature)


@torch.no_grad()
def fitted_quadratic(laws: ParticleLaws, mean: Tensor, covariance: Tensor, steps: int) -> Quadratic:
    """Return the log-likelihood's quadratic near the posterior's mode, for a Gaussian prior.

    Args:
        laws: The step, for points that are merely tried.
        mean: The predicted cloud's mean, shape ``(B, d)``.
        covariance: Its covariance, which may be singular.
        steps: How often to linearise. A damped Gauss-Newton step lies between two of those.
    """
    unit, reach = identity(mean.shape[1], mean), torch.finfo(mean.dtype).eps ** 0.25
    axes = torch.cat([unit[:1] * 0, unit])
    shifts = axes * (reach * covariance.diagonal(0, 1, 2).clamp_min(0).sqrt())[:, None]
    powers = torch.arange(_FRACTIONS, dtype=mean.dtype, device=mean.device)
    fractions = (2 ** (powers + 1 - _FRACTIONS) * (powers > 0))[:, None]
    fit = _linearised(laws, mean, shifts)
    pull = offset = torch.zeros_like(mean)[:, None]  # the offset from the mean is pull @ covariance
    parameters_at, score = laws.observation()
    for _ in range(steps - 1):
        target = fit.slope[:, None] + offset @ fit.curvature
        whole = torch.linalg.solve_ex(unit + fit.curvature @ covariance, target.mT).result.mT
        pulls = pull + fractions * (whole.nan_to_num(0, 0, 0) - pull)
        offsets = pulls @ covariance
        heights = score(parameters_at(mean[:, None] + offsets)[0]) - (pulls * offsets).sum(2) / 2
        best = heights.nan_to_num(-math.inf, -math.inf).argmax(1)[:, None, None].expand_as(pull)
        pull, offset = pulls.gather(1, best), offsets.gather(1, best)
        fit = _linearised(laws, mean + offset[:, 0], shifts)
    return Quadratic(*(part.detach().nan_to_num(0, 0, 0) for part in fit))


class SharedFlowProposal(Proposal):
    """Linearise the observation once for each sequence, and flow every particle by that.

    It needs no training, and no derivative of the observation function. Each particle moves from
    its own prior, and is weighted by the true model, so the likelihood is unbiased. It serves
    Gaussian noise and any smooth law, where the predicted cloud has one peak.

    Args:
        steps: Gauss-Newton steps towards the posterior's mode, each with its own linearisation.
    """

    any_density = direct = True

    def __init__(self, steps: int = 3) -> None:
        super().__init__()
        self.steps = require_count("steps", steps)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def draw(
        self, laws: ParticleLaws, log_weights: Tensor, random: Random
    ) -> tuple[Tensor, Tensor | None]:
        """Return states ``(B, N, d)``, and the log of the prior's density over the proposal's."""
        prior = laws.prior()
        if (shape := noise_shape(prior)) is None:  # it has no noise to steer
            return laws.predicted(prior, random)
        weights = log_weights.detach().exp()
        weights = weights / total(weights)[:, None]
        mean, root = _linear_prior(laws, prior, shape, weights)
        space, trial = laws.bound.space, laws.trial(None, 1)
        if not space.flat:  # all particles then work in the tangent at their mean
            trial.origin = origin = space.mean(mean.detach(), weights)[:, None].detach()
            if laws.anchors is not None:
                turns = space.transport(mean.detach(), root.new_zeros(space.dimension), origin)
                root = turns @ as_matrix(root, 2)
            mean, space = space.difference(mean, origin), EUCLIDEAN
        with torch.no_grad():
            centre, spread = space.moments(mean.detach(), weights)
            own = root.square().diag_embed() if root.ndim == 3 else root @ root.mT
            spread = spread + (
                own[:, 0] if own.shape[1] == 1 else total(weights[..., None, None] * own)
            )
        fit = fitted_quadratic(trial, centre.detach(), spread.detach(), self.steps)
        offsets = space.difference(mean, fit.centre[:, None])
        noisy = laws.noisy if root.ndim == 3 else ()
        z, log_ratio = _flowed(offsets, root, fit, noisy, random)
        return laws.states(from_noise(prior, z.reshape(shape))), log_ratio


def _linear_prior(
    laws: ParticleLaws, prior: Distribution, shape: torch.Size, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return m and L such that a particle's noise z leads to about the state m + L z.

    L has the shape ``(B, N or 1, d)`` if it is diagonal, and else ``(B, N or 1, d, k)``. For
    dynamics that are not Gaussian, it is that of the mean parent.
    """
    flat = laws.anchors is not None or not laws.bound.chart  # the prior's own numbers are a vector
    if flat and is_gaussian(prior) and not laws.simulated:
        mean, root = gaussian_parts(prior)
        axes = mean.shape[-1:] * (root.ndim - mean.ndim)
        mean = mean.reshape(*laws.shape, -1) if laws.anchors is None else laws.anchors
        return mean, shared(root.reshape(*laws.shape, -1, *axes))
    mean, size = laws.states(from_noise(prior, weights.new_zeros(shape))), shape[2:].numel()
    with torch.no_grad():
        parents = laws.parents
        if parents is not None:
            parents = laws.bound.space.mean(parents, weights)[:, None].expand(-1, 2 * size, -1)
        trial, unit = laws.trial(parents, 2 * size), identity(size, weights)
        noise = (torch.cat([unit, -unit]) / 2).expand(len(mean), -1, -1)
        ends = trial.states(from_noise(trial.prior(), noise.reshape(*trial.shape, *shape[2:])))
        root = laws.bound.space.difference(ends[:, :size], ends[:, size:]).nan_to_num(0, 0, 0)
    return mean, root.mT[:, None].detach()


def _solve(factor: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    """Return R⁻¹ v or R⁻ᵀ v for vectors ``(B, N, k)``, as one solve if they share their R."""
    matrix = factor.mT if transposed else factor
    if matrix.shape[1] == 1:
        return solve_columns(matrix[:, 0], vectors.mT, transposed).mT
    return solve_columns(matrix, vectors[..., None], transposed)[..., 0]


def _flowed(
    offsets: Tensor, root: Tensor, fit: Quadratic, noisy: Components, random: Random
) -> tuple[Tensor, Tensor]:
    """Return each particle's noise, drawn given a quadratic log-likelihood, and its log ratio.

    Args:
        offsets: The prior means less the quadratic's centre, shape ``(B, N, d)``.
        root: The priors' L, as ``_linear_prior`` gives it.
        fit: The quadratic.
        noisy: The entries of a diagonal L that may not be zero, if others are.
        random: The source of noise.
    """
    slope, curvature = fit.slope[:, None] - offsets @ fit.curvature, fit.curvature[:, None]
    if noisy:
        slope, root = picked(slope, noisy), picked(root, noisy)
        curvature = picked(picked(curvature, noisy), noisy, -2)
    if root.ndim == 3:
        slope, curvature = root * slope, root[..., None] * curvature * root[..., None, :]
    else:
        slope, curvature = (slope[..., None] * root).sum(2), root.mT @ curvature @ root
    rounding = 4 * slope.shape[2] * torch.finfo(slope.dtype).eps  # it must not cost definiteness
    factor = cholesky(
        curvature + (1 + rounding * curvature.detach().diagonal(0, -2, -1)).diag_embed()
    )
    pull, noise = _solve(factor, slope), random.normal(*slope.shape)
    uniform = random.uniform(*slope.shape[:2])
    z = choose(uniform < _PRIOR_SHARE, noise, _solve(factor, pull + noise, transposed=True))
    standard = (z[..., None] * factor).sum(2) - pull
    over_prior = log_diagonal(factor) + (squared_norm(z) - squared_norm(standard)) / 2
    share = torch.full_like(uniform, _PRIOR_SHARE)
    z = placed(z, noisy, torch.zeros_like(offsets)) if noisy else z
    return z, -log_mixture(over_prior, 1 - share, share)
