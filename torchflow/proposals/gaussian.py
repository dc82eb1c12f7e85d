"""The paper's baselines: fit a Gaussian to each particle's posterior and draw from it."""

import math

import torch
from torch import Tensor

from ..numerics.errors import require_count
from ..numerics.linalg import Posterior, cholesky, log_diagonal, solve
from ..numerics.randomness import Random
from ..numerics.tensors import identity
from ..update.batch import UpdateBatch
from ..update.linear import exact_update
from ..update.sample import Sample
from ..update.whitened import Update
from .base import Proposal
from .defence import log_mixture
from .flow.grid import geometric_grid, information

_PRIOR_SHARE = 0.05  # at any sharpness: prior draws keep the track when every fit goes astray

Fit = tuple[Tensor, Tensor, Tensor]  # mean, lower factor of the precision, whether it fell back


def _checked(mean: Tensor, precision: Tensor) -> Fit:
    """Factorise a fit; replace one that failed by the prior."""
    failed = ~(mean.sum() + cholesky(precision.detach()).sum()).isfinite()
    precision = torch.where(failed, identity(len(mean), mean), precision)
    return torch.where(failed, 0, mean), cholesky(precision), failed


def _linear_fit(target: Tensor, jacobian: Tensor) -> Fit:
    precision = identity(jacobian.shape[1], jacobian) + jacobian.mT @ jacobian
    mean, root, failed = _checked(Posterior(jacobian, target).mean, precision)
    return mean, root, failed | (jacobian == 0).all()


def _draw(
    update: Update, start: Tensor, uniform: Tensor, mean: Tensor, root: Tensor
) -> tuple[Tensor, Tensor]:
    share = torch.full_like(uniform, _PRIOR_SHARE)
    u = torch.where(uniform < share, start, mean + solve(root, start, transposed=True))
    over_prior = log_diagonal(root) + (u.square() - (root.mT @ (u - mean)).square()).sum() / 2
    return update.state(u), update.log_likelihood(u) - log_mixture(over_prior, share)


class GaussianProposal(Proposal):
    """Draws from a fitted Gaussian, mixed with the prior."""

    reports = ("fallbacks",)

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        """Return a ``Fit`` for each row."""
        raise NotImplementedError

    def forward(self, problem: UpdateBatch, start: Tensor, random: Random) -> Sample:
        if problem.linear:
            return exact_update(problem, start)
        mean, root, failed = self.fit(problem)
        states, log_weights = problem.map(_draw, start, random.uniform(len(start)), mean, root)
        return Sample(states, log_weights, {"fallbacks": failed})


def _extended(update: Update) -> Fit:
    return _linear_fit(*update.linearise(update.origin))


class ExtendedProposal(GaussianProposal):
    """The extended Kalman update: linearise at the prior mean."""

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        return problem.map(_extended)


def _unscented(update: Update) -> Fit:
    size = len(update.origin)
    radius = math.sqrt(max(size, 3))  # matches the fourth moment where no weight turns negative
    axes = radius * identity(size, update.origin)
    points = torch.cat([update.origin[None], axes, -axes])
    residuals, valid = torch.vmap(update.residual)(points)
    side = 1 / (2 * radius**2)
    weights = torch.cat(
        [axes.new_full((1,), 1 - 2 * size * side), axes.new_full((2 * size,), side)]
    )
    target = weights @ residuals
    jacobian = -side * residuals.mT @ points
    errors = residuals - target + points @ jacobian.mT
    noise = cholesky(identity(len(target), target) + errors.mT @ (weights[:, None] * errors))
    usable = valid.all().to(target.dtype)
    return _linear_fit(usable * solve(noise, target), usable * solve(noise, jacobian))


class UnscentedProposal(GaussianProposal):
    """The unscented Kalman update: regress on 2d + 1 sigma points."""

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        return problem.map(_unscented)


def _climb(update: Update, u: Tensor, time: Tensor) -> tuple[Tensor]:
    """Take the best of several fractions of a Gauss-Newton step, on the tempered posterior."""
    target, jacobian = update.linearise(u)
    direction = Posterior(jacobian, target, time).mean - u
    best, height = u, time * update.log_likelihood(u) - u.square().sum() / 2
    for fraction in (1 / 16, 1 / 4, 1 / 2, 1):
        trial = u + fraction * direction
        trial_height = time * update.log_likelihood(trial) - trial.square().sum() / 2
        better = trial_height > height
        best, height = torch.where(better, trial, best), torch.where(better, trial_height, height)
    return (best,)


def _laplace(update: Update, u: Tensor) -> Fit:
    target, jacobian = update.linearise(u)
    residual = target - jacobian @ u
    curvature = (residual[:, None, None] * update.hessian(u)).sum(0)
    precision = identity(len(u), u) + jacobian.mT @ jacobian - curvature
    _, root, indefinite = _checked(u, precision)
    unconverged = solve(root, jacobian.mT @ residual - u).square().sum() > 1
    spare_mean, spare_root, unusable = _linear_fit(target, jacobian)
    failed = indefinite | unconverged | unusable
    return torch.where(failed, spare_mean, u), torch.where(failed, spare_root, root), failed


class LaplaceProposal(GaussianProposal):
    """A Gaussian at the posterior's mode, with its curvature there.

    Where no maximum is found, the particle uses the Gauss-Newton fit at its best point.

    Args:
        iterations: Damped Gauss-Newton steps. The first half bring the likelihood in gradually.
    """

    def __init__(self, iterations: int = 12) -> None:
        super().__init__()
        self.iterations = require_count("iterations", iterations)

    def fit(self, problem: UpdateBatch) -> tuple[Tensor, ...]:
        tempered = (self.iterations + 1) // 2
        grid = geometric_grid(information(problem), tempered)
        u = grid.new_zeros(problem.count, problem.dimension)
        for k in range(1, self.iterations + 1):
            (u,) = problem.map(_climb, u, grid[min(k, tempered)])
        return problem.map(_laplace, u, order=2)
