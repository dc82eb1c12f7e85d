"""The mode of a posterior with any log density, by Newton's method, and the Gaussian there."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.kernel import kept
from ..numerics.collectives import unless
from ..numerics.eigen import absolute
from ..numerics.linalg import cholesky, log_diagonal, solve, squared_norm
from ..numerics.tensors import choose, finite, identity, surely
from .batch import UpdateBatch
from .density import DensityUpdate
from .whitened import Update, direction

# torch's formulas have false second derivatives at some round numbers, such as a logit of zero.
# So the search starts beside the prior mean, and never takes exactly a whole step.
_START, _FRACTIONS = 1e-3, (1 / 16, 1 / 4, 1 / 2, 1 - 2**-10, 2, 4)
_FIRST_REACH = 4.0  # prior standard deviations
_CLOSE = 0.1  # squared posterior standard deviations from the mode


@torch.no_grad()
def best_fraction(
    update: Update, u: Tensor, step: Tensor, fractions: Sequence[float], power: Any = 1
) -> Tensor:
    """Return the fraction ``(P,)`` of a step from u that climbs highest; 0 if none climbs.

    The hill is the log of prior × likelihood ** power.
    """
    points = torch.stack(torch.broadcast_tensors(u, *(u + share * step for share in fractions)))
    height, *trials = (power * update.log_likelihood(points) - squared_norm(points) / 2).unbind()
    best = torch.zeros_like(height)
    for fraction, trial in zip(fractions, trials, strict=True):
        better = trial > height
        best, height = torch.where(better, fraction, best), torch.where(better, trial, height)
    return best


def _ascend(update: DensityUpdate, u: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Take the best of several multiples of a step, at most ``reach`` long; zero once close."""
    slope, curvature = update.expand(u)
    root = cholesky(identity(update.dimension, u) + absolute(curvature))
    rise = solve(root, slope - u).nan_to_num(0, 0, 0)
    step = solve(root, rise, transposed=True).nan_to_num(0, 0, 0)
    whole = squared_norm(step).sqrt().clamp_min(1e-30)
    length = torch.minimum(whole, reach)
    step, length, close = kept(
        step * (length / whole)[:, None], length, squared_norm(rise) < _CLOSE
    )
    best = best_fraction(update, u, step, _FRACTIONS)
    reach = torch.where(best > 0, torch.maximum(reach, 2 * best * length), length / 32)
    return u + best[:, None] * step, torch.where(close, 0, reach)


@torch.no_grad()
def find_mode(problem: UpdateBatch, iterations: int, start: Tensor | None = None) -> Tensor:
    """Return a point ``(P, d)`` near each posterior's mode. It has no gradient."""
    like = problem.fields.mean
    u = _START * direction(problem.dimension, like)[None] if start is None else start
    reach = like.new_full((1,), _FIRST_REACH)
    for _ in range(iterations):
        u, reach = unless(reach == 0, partial(problem.map, _ascend, order=2), u, reach)
        if surely(reach == 0):
            break
    return u.detach()


def gaussian_at(update: DensityUpdate, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a mean, the factor of a precision, and whether no maximum is near u.

    The mean is one more Newton step, through which it has the gradient of the mode.
    """
    (slope, curvature), unit = update.expand(u), identity(update.dimension, u)
    rise = solve(cholesky(unit + curvature.detach()), (slope - u).detach())
    near = squared_norm(rise) < 1
    spare = unit + absolute(curvature.detach())
    spare = choose(finite(cholesky(spare).sum((1, 2))), spare, unit)
    root = cholesky(choose(near, unit + curvature, spare))
    step = solve(root, solve(root, choose(near, slope - u, 0)), transposed=True)
    return u + step, root, ~near


def laplace_evidence(update: DensityUpdate, u: Tensor) -> tuple[Tensor]:
    """Return Laplace's approximation to log p(y), about u."""
    root = cholesky(identity(update.dimension, u) + absolute(update.expand(u)[1]))
    return (update.log_likelihood(u) - squared_norm(u) / 2 - log_diagonal(root),)
