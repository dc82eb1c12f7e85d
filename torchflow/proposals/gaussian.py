"""The paper's baselines: fit a Gaussian to each particle's posterior and draw from it."""

import math

import torch
from torch import Tensor

from ..kernels.kernel import kept
from ..numerics.errors import require_count
from ..numerics.linalg import (
    Posterior,
    cholesky,
    log_diagonal,
    solve,
    squared_norm,
    times,
    whitened,
)
from ..numerics.randomness import Random
from ..numerics.sigma_points import regression, unscented_points
from ..numerics.tensors import choose, finite, identity
from ..update.batch import Sample, UpdateBatch, as_rows
from ..update.density import DensityUpdate
from ..update.linear import exact_update
from ..update.mode import best_fraction, find_mode, gaussian_at
from ..update.twist import Twist
from ..update.whitened import Update
from .base import Proposal
from .defensive_mixture import log_mixture
from .flow.grid import geometric_grid, information

_PRIOR_SHARE = 0.05  # at any sharpness: prior draws keep the track when every fit goes astray

Fit = tuple[Tensor, Tensor, Tensor]  # mean, lower factor of the precision, whether it fell back


def _checked(mean: Tensor, precision: Tensor) -> Fit:
    """Factorise a fit; replace one that failed by the prior."""
    works = finite(mean.sum(1) + cholesky(precision.detach()).sum((1, 2)))
    precision = choose(works, precision, identity(mean.shape[1], mean))
    return choose(works, mean, 0), cholesky(precision), ~works


def _precision(jacobian: Tensor) -> Tensor:
    return identity(jacobian.shape[2], jacobian) + jacobian.mT @ jacobian


def _linear_fit(target: Tensor, jacobian: Tensor) -> Fit:
    mean, root, failed = _checked(Posterior(jacobian, target).mean, _precision(jacobian))
    return mean, root, failed | (jacobian == 0).flatten(1).all(1)


def _draw(
    update: Update, start: Tensor, uniform: Tensor, mean: Tensor, root: Tensor
) -> tuple[Tensor, Tensor]:
    share = torch.full_like(uniform, _PRIOR_SHARE)
    u = choose(uniform < share, start, mean + solve(root, start, transposed=True))
    over_prior = log_diagonal(root) + (u.square() - times(root.mT, u - mean).square()).sum(1) / 2
    return update.state(u), update.log_likelihood(u) - log_mixture(over_prior, 1 - share, share)


class GaussianProposal(Proposal):
    """Draws from a fitted Gaussian, mixed with the prior."""

    reports = ("fallbacks",)
    needs_derivatives = True

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        """Return a ``Fit`` for each row."""
        raise NotImplementedError

    def forward(self, problem: UpdateBatch, start: Tensor, random: Random) -> Sample:
        if problem.linear:
            return exact_update(problem, start)
        mean, root, failed = self.fit(problem)
        states, log_weights = problem.map(
            _draw, start, random.uniform(len(start)), mean, root, order=0
        )
        return Sample(states, log_weights, {"fallbacks": failed})


def _fitted(update: Update, packed: Tensor) -> Fit:
    twist, factor = Twist.unpacked(packed), update.factor
    precision = _precision(twist.root.to(factor) @ factor)
    root = cholesky(precision)
    slope = times(factor.mT, twist.gradient(update.fields.mean).to(factor))
    return _checked(solve(root, solve(root, slope), transposed=True), precision)


class FittedProposal(GaussianProposal):
    """The prior times a quadratic that was fitted to each sequence's log-likelihood beforehand."""

    def __init__(self, packed: Tensor) -> None:
        super().__init__()
        self.packed = packed

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        return problem.map(_fitted, as_rows(self.packed, problem.shape), order=0)


def _extended(update: Update) -> Fit:
    return _linear_fit(*update.linearise(update.origin))


class ExtendedProposal(GaussianProposal):
    """The extended Kalman update: linearise at the prior mean."""

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        return problem.map(_extended)


def _unscented(update: Update) -> Fit:
    residuals, valid = update.residual(unscented_points(update.dimension, update.origin)[:, None])
    target, slope, errors = regression(residuals.movedim(0, -1), update.dimension)
    both, _ = whitened(torch.cat([target[..., None], -slope], 2), errors)
    both = valid.all(0).to(both.dtype)[:, None, None] * both
    return _linear_fit(both[..., 0], both[..., 1:])


class UnscentedProposal(GaussianProposal):
    """The unscented Kalman update: regress on 2d + 1 sigma points."""

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        return problem.map(_unscented)


def _climb(update: Update, u: Tensor, time: Tensor) -> tuple[Tensor]:
    """Take the best of several fractions of a Gauss-Newton step, on the tempered posterior."""
    target, jacobian = update.linearise(u)
    (direction,) = kept(Posterior(jacobian, target, time).mean - u)
    best = best_fraction(update, u, direction, (1 / 16, 1 / 4, 1 / 2, 1), time)
    return (choose(best > 0, u + best[:, None] * direction, u),)


def _laplace(update: Update, u: Tensor) -> Fit:
    target, jacobian = update.linearise(u)
    residual = target - times(jacobian, u)
    curvature = update.hessians(u, residual[:, None])[:, 0]
    _, root, indefinite = _checked(u, _precision(jacobian) - curvature)
    unconverged = squared_norm(solve(root, times(jacobian.mT, residual) - u)) > 1
    spare_mean, spare_root, unusable = _linear_fit(target, jacobian)
    failed = indefinite | unconverged | unusable
    return choose(failed, spare_mean, u), choose(failed, spare_root, root), failed


def _draw_student(
    update: DensityUpdate,
    start: Tensor,
    uniform: Tensor,
    precision: Tensor,
    mean: Tensor,
    root: Tensor,
) -> tuple[Tensor, Tensor]:
    size, share = update.dimension, torch.full_like(uniform, _PRIOR_SHARE)
    dof, offset = _degrees(size), start * precision.detach().rsqrt()[:, None]
    u = choose(uniform < share, start, mean + solve(root, offset, transposed=True))
    constant = math.lgamma((dof + size) / 2) - math.lgamma(dof / 2) - size / 2 * math.log(dof / 2)
    tails = (dof + size) / 2 * (squared_norm(times(root.mT, u - mean)) / dof).log1p()
    over_prior = log_diagonal(root) + constant - tails + squared_norm(u) / 2
    return update.weighed(u, log_mixture(over_prior, 1 - share, share), update.has_edge(mean, root))


def _degrees(size: int) -> int:
    """Return the Student-t's degrees of freedom. They grow with d, to keep the ESS level."""
    return 7 + 3 * size


class LaplaceProposal(GaussianProposal):
    """A Gaussian at the posterior's mode, with its curvature there.

    Where no maximum is found, the particle uses the Gauss-Newton fit at its best point. For a
    log density the steps are Newton's, and the draws Student-t, since its posterior may be skewed.

    Args:
        iterations: Damped Gauss-Newton steps. The first half bring the likelihood in gradually.
    """

    any_density = True

    def __init__(self, iterations: int = 12) -> None:
        super().__init__()
        self.iterations = require_count("iterations", iterations)

    def forward(self, problem: UpdateBatch, start: Tensor, random: Random) -> Sample:
        if problem.kind is Update:
            return super().forward(problem, start, random)
        mean, root, failed = problem.map(gaussian_at, find_mode(problem, self.iterations), order=2)
        precision = random.normal(len(start), _degrees(problem.dimension)).square().mean(1)
        noise = random.uniform(len(start)), precision
        states, log_weights = problem.map(_draw_student, start, *noise, mean, root, order=0)
        return Sample(states, log_weights, {"fallbacks": failed})

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        tempered = (self.iterations + 1) // 2
        grid = geometric_grid(information(problem), tempered)
        u = grid.new_zeros(problem.count, problem.dimension)
        for k in range(1, self.iterations + 1):
            (u,) = problem.map(_climb, u, grid[min(k, tempered)])
        return problem.map(_laplace, u, order=2)
