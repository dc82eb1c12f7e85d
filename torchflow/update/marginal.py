"""States that each particle carries as a Gaussian. ``docs/method.md`` has the mathematics.

A particle holds their mean among its other components, and a factor S of their covariance S Sᵀ.
Factors are never multiplied out, so a vague start costs half as many digits as in a covariance.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..numerics.collectives import total
from ..numerics.guards import Checks
from ..numerics.linalg import (
    nonsingular,
    side_by_side,
    solve,
    solve_columns,
    times,
    triangle,
)
from ..numerics.tensors import identity
from ..spaces.base import Space
from ..spaces.tangents import axes_of
from .batch import UpdateBatch, as_rows
from .exact import exactly, product
from .root_update import kalman_update
from .whitened import Update

Components = tuple[int, ...]
AT_ZERO = (
    "{} is singular, and its square root has no derivative there, so the gradient leaves out what "
    "more variance would do. Keep the variance above zero, as LearnableCovariance does."
)


def picked(values: Tensor, components: Components, axis: int = -1) -> Tensor:
    """Return some components, without making an index on a device."""
    first, count = components[0], len(components)
    if components == tuple(range(first, first + count)):
        return values.narrow(axis, first, count)
    return torch.stack([values.select(axis, index) for index in components], axis)


def placed(values: Tensor, components: Components, into: Tensor, axis: int = -1) -> Tensor:
    """Return ``into`` with some components replaced."""
    first, count = components[0], len(components)
    if components == tuple(range(first, first + count)) and axis == -1:
        leading = torch.broadcast_shapes(values.shape[:-1], into.shape[:-1])
        pieces = into[..., :first], values, into[..., first + count :]
        return torch.cat([piece.expand(*leading, -1) for piece in pieces], -1)
    parts = dict(enumerate(into.unbind(axis))) | dict(
        zip(components, values.unbind(axis), strict=True)
    )
    return torch.stack(torch.broadcast_tensors(*parts.values()), axis)


def conditioned(factor: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shift and root of a Gaussian's last components, given its first ones' offset."""
    known = offset.shape[-1]
    head = nonsingular(factor[..., :known, :known])
    return times(factor[..., known:, :known], solve(head, offset)), factor[..., known:, known:]


def posterior_root(*slopes: Tensor, prior: float = 1.0) -> Tensor:
    """Return the lower root of a covariance, given whitened readings and the prior's precision."""
    unit = identity(slopes[0].shape[2], slopes[0])
    rows = side_by_side(prior**0.5 * unit, *(slope.mT for slope in slopes))
    return solve_columns(triangle(rows.flip(1)).flip(1, 2).mT, unit)


def _widen(
    update: Update, noise: Tensor, factors: Tensor, linear: Components, space: Space, singular: bool
) -> tuple[Tensor, Tensor]:
    slope = picked(update.linearise(update.origin, whitened=False)[1], linear)
    spread = product(slope, factors) if singular else slope @ factors
    if not space.flat:  # they reach only plain numbers, which are their own tangents
        plain = tuple(k for k in range(space.size) if k not in space.curved)
        blank = spread.new_zeros(len(spread), space.dimension, len(linear))
        spread = placed(picked(spread, plain, 1), axes_of(space, plain), blank, 1)
    return triangle(side_by_side(noise.tril(), spread), singular=singular), spread


def widened(
    dynamics: UpdateBatch,
    noise: Tensor,
    factors: Tensor,
    linear: Components,
    space: Space,
    singular: bool,
) -> list[Tensor]:
    """Return the factor of Q + F S Sᵀ Fᵀ, and F S, given Q's factor and updates that have f."""
    rows = [as_rows(part, dynamics.shape) for part in (noise, factors)]
    found = dynamics.map(_widen, *rows, linear=linear, space=space, singular=singular)
    return [part.unflatten(0, dynamics.shape) for part in found]


def with_slack_gradient(
    factor: Tensor, slack: Tensor, checks: Checks, size: int | None = None
) -> Tensor:
    """Return a lower factor L with its value unchanged, but with the derivative of chol(L Lᵀ + E).

    E is the ``slack``: zeros that carry the gradient of a singular covariance, whose root has none.
    It reaches only the first ``size`` rows.
    """
    full = total(factor.diagonal(0, 2, 3)[..., :size].eq(0).any(2), dtype=factor.dtype) == 0
    checks.expect(full, AT_ZERO.format("The predicted covariance"))
    unit = identity(len(slack), slack)
    safe = nonsingular(factor)
    inverse = torch.linalg.solve_triangular(safe, unit, upper=False)
    return factor + safe @ ((inverse @ slack @ inverse.mT).tril() * (1 - unit / 2))


def _collapse(
    update: Update, x: Tensor, linear: Components, seen: bool, exact: bool, singular: bool
) -> tuple[Tensor, ...]:
    """Condition the prior on the drawn components, and then on the observation."""
    fields = update.fields
    drawn = tuple(k for k in range(update.dimension) if k not in linear)
    mean, root = picked(fields.mean, linear), fields.factor if singular else update.factor
    if drawn:
        ordered = root if drawn[-1] < linear[0] else triangle(picked(root, drawn + linear, 1))
        shift, root = conditioned(ordered, picked(x - fields.mean, drawn))
        mean = mean + shift
    x = placed(mean, linear, x)
    there = type(update)(fields._replace(mean=x), update.observation, update.space)
    if exact and not drawn:
        found = exactly(there, root, root.new_zeros(1, len(linear) + 1, 1))
        shift, root = found.shift[:, : len(linear)], found.root[:, : len(linear)]
        return x + shift, triangle(root, singular=True), found.evidence
    if not seen:
        return x, root, there.log_likelihood(there.origin)
    residual, slope = there.linearise(there.origin, whitened=False)
    spread = picked(slope, linear) @ root
    shift, narrowed, log_volume, distance = kalman_update(spread, residual, exact)
    works = there.residual(there.origin)[1]
    evidence = torch.where(works, fields.log_constant - log_volume - distance / 2, -math.inf)
    return placed(mean + times(root, shift), linear, x), root @ narrowed, evidence


@dataclass(frozen=True)
class Marginals:
    """Replaces the drawn values of marginalised components by their exact Gaussians.

    Attributes:
        seen: Whether the observation depends on the marginalised components.
        exact: Whether some entry of it has no noise.
        singular: Whether the priors' factors carry derivatives above their diagonals.
    """

    problem: UpdateBatch
    linear: Components
    seen: bool
    exact: bool
    singular: bool = field(default=False, kw_only=True)

    def __call__(self, states: Tensor, sources: Tensor | None = None) -> list[Tensor]:
        """Return states ``(B, N, d)``, factors, and log p(y | the other components)."""
        problem = self.problem if sources is None else self.problem.resampled(sources)
        options = {"seen": self.seen, "exact": self.exact, "singular": self.singular}
        found = problem.map(_collapse, states.flatten(0, 1), linear=self.linear, **options)
        return [part.unflatten(0, problem.shape) for part in found]


def within(covariance: Tensor, linear: Components, size: int) -> Tensor:
    """Return the marginalised components' covariance, padded with zeros to the whole state."""
    for axis in -1, -2:
        shape = list(covariance.shape)
        shape[axis] = size
        covariance = placed(covariance, linear, covariance.new_zeros(shape), axis)
    return covariance
