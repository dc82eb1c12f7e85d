"""Gaussians through the dynamics."""

import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..numerics.linalg import nonsingular, side_by_side, triangle
from ..numerics.tensors import identity
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import shifted
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.laws.base import next_points
from ..update.exact import product
from ..update.marginal import with_slack_gradient
from .linearisation import Target, covariance_root, for_each_gaussian


def _predict(
    target: Target,
    mean: Tensor,
    root: Tensor,
    noise: Tensor,
    *origin: Tensor,
    space: Space,
    by_points: bool,
    joint: bool,
    singular: bool,
) -> tuple[Tensor, ...]:
    """Return what ``Prediction`` does, for rows of Gaussians and of the noise that is added.

    On a manifold the mean is zero, and the function's values are in the tangent at ``origin``.
    """
    size, inner = mean.shape[1], len(target.function.state)
    centre, spread = mean, root
    if inner > size:  # a simulator's noise joins the state
        centre = torch.cat([mean, mean.new_zeros(len(mean), inner - size)], 1)
        unit = identity(inner, root)
        spread = unit[:, :size] @ root @ unit[:size] + unit[:, size:] @ unit[size:]
    if by_points:
        fit = target.fitted(centre, spread, space.angles)
    elif singular:  # a row that cancels must be zero, since no noise may hide its rounding
        fit = target.linearised(centre, identity(inner, root)[None], False)
        fit = fit._replace(slope=product(fit.slope, spread))
    else:
        fit = target.linearised(centre, spread, False)
    parts = [fit.slope, noise] + ([] if fit.errors is None else [fit.errors])
    parts += [fit.rest.sqrt().diag_embed()] if fit.rest.shape[1] else []
    value, rows = fit.value, side_by_side(*parts)
    if origin:
        value, rows = shifted(space, origin[0], value, rows) if by_points else (origin[0], rows)
    moved = rows[..., :size].detach()
    if joint:
        before = identity(rows.shape[2], rows)[:size]
        rows = torch.cat([rows, before.expand(len(rows), -1, -1)], 1)
    factor = triangle(rows, singular=singular)
    head = nonsingular(factor[:, :size, :size].detach())
    kept = torch.linalg.solve_triangular(head, moved, upper=False)
    return value, factor, fit.works, (1 - kept.square().sum(1).amax(1)).clamp_min(0)


class Prediction:
    """A bound model's dynamics, as they move a mean and a root of a covariance.

    Args:
        bound: The model.
        by_points: Whether to linearise by sigma points, unless the dynamics are linear.
    """

    def __init__(self, bound: BoundStateSpaceModel, by_points: bool) -> None:
        self.bound, law = bound, bound.dynamics
        if law.noise or law.gaussian_functions():
            self.function = law.f if law.noise else bound.transition_mean
        elif law.push:
            self.function = law.joint_function()
        elif bound.chart and law.family:
            raise ValueError(
                f"transition returns a {type(law.family.skeleton).__name__}, whose spread on "
                "a manifold this filter cannot tell. Use EnsembleFilter or ParticleFilter."
            )
        else:
            self.function = law.moments_function("EnsembleFilter or ParticleFilter")
        self.of_points = self.function
        if bound.chart:
            self.function = bound.chart.around(self.function)
        self.by_points = by_points and not self.function.linear

    def __call__(
        self, means: Tensor, roots: Tensor, inputs: Given, step: int, joint: bool = False
    ) -> list[Tensor]:
        """Return the next means ``(B, N, d)``, lower roots, where the model works, and renewal.

        Renewal is the share of fresh noise in the new variance, along the axis that has least.
        With ``joint`` the roots are of the next state and the whitened last, ``(B, N, 2d, 2d)``.
        """
        bound, needed = self.bound, means.new_ones(1, 1, roots.shape[2], dtype=torch.bool)
        arguments = [means, roots, self._noise(means, inputs, step)]
        target, alive = (self.function, inputs, needed, bound.space), None
        if bound.chart:
            no_noise = means.new_zeros(*means.shape[:2], len(self.of_points.state) - bound.size)
            quiet = torch.cat([means, no_noise], 2)
            origins, alive = next_points(bound.cache, self.of_points, bound.space, quiet, inputs)
            given = inputs | {Key.ANCHOR: means, Key.ORIGIN: origins}
            target = self.function, given, needed, EUCLIDEAN
            arguments = [roots.new_zeros(roots.shape[:3]), *arguments[1:], origins]
        options = {"space": bound.space, "by_points": self.by_points, "joint": joint}
        means, roots, works, renewal = for_each_gaussian(
            bound.runner, _predict, target, *arguments, singular=bound.dynamics.singular, **options
        )
        if (slack := bound.variance_slack) is not None:
            slack = torch.block_diag(slack, 0 * slack) if joint else slack
            roots = with_slack_gradient(roots, slack, bound.checks, bound.dimension)
        return [means, roots, works if alive is None else works & alive, renewal]

    def _noise(self, means: Tensor, inputs: Given, step: int) -> Tensor:
        """Return a root of the noise that is added, as it is at the means."""
        dynamics = self.bound.dynamics
        if dynamics.noise:
            root = dynamics.noise.factor(means, inputs, step)
            return covariance_root(root, dynamics.dof, self.bound.checks, step)
        if dynamics.gaussian_functions():
            return dynamics.prior(means, inputs, step, means.shape[:2], None).factor  # type: ignore[arg-type]
        return means.new_zeros(1, 1, self.bound.dimension, 1)
