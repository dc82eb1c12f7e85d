"""Update Gaussians by an observation: once at the prior, or again at each posterior."""

import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.linalg import cholesky, squared_norm, times, triangle, whitened
from ..numerics.tensors import finite, identity
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import shifted
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.observations import Frame
from ..update.marginal import kalman_update, nonsingular
from ..update.whitened import read
from .linearisation import Target, covariance_root, for_each_gaussian


def noise_root(variances: Tensor, y: Tensor) -> Tensor:
    """Return the deviations or the factor, for the entries seen, of variances or a flat matrix."""
    seen, width = ~y.isnan(), y.shape[-1]
    if variances.shape[-1] == width:
        return torch.where(seen, variances, 1).sqrt()
    both = seen[..., None] & seen[..., None, :]
    return cholesky(torch.where(both, variances.unflatten(-1, (width, width)), identity(width, y)))


def _sweep(
    target: Target,
    mean: Tensor,
    root: Tensor,
    y: Tensor,
    noise: Tensor,
    *last: Tensor,
    by_points: bool,
    exact: bool,
) -> tuple[Tensor, ...]:
    """Update u ~ N(0, I), where x = mean + root @ u, by h as it is over u's ``last`` posterior.

    Return u's mean and root, and then the rest of what ``Correction`` does.
    """
    unit = identity(mean.shape[1], mean)[None]
    centre, spread = (mean + times(root, last[0]), root @ last[1]) if last else (mean, root)
    fit = target.linearised(centre, spread, by_points)
    if fit.rest.shape[1]:
        noise, y = noise_root(fit.rest, y) * noise, y.expand(len(fit.rest), -1)
    reading, slope = read(y, noise), fit.slope
    residual = torch.where(reading.observed, target.space.difference(reading.y, fit.value), 0)
    if last:  # from the slope in the last posterior's own noise, to that in u
        safe = nonsingular(last[1])
        slope = torch.linalg.solve_triangular(safe, slope, upper=False, left=False)
        residual = residual + times(slope, last[0])

    def whiten(columns: Tensor) -> Tensor:
        whitener = reading.whitener
        return whitener[..., None] * columns if whitener.ndim == 2 else whitener.tril() @ columns

    both, constant = whiten(torch.cat([residual[..., None], slope], 2)), reading.log_constant
    misfit = torch.zeros_like(constant)
    if fit.errors is not None:
        both, log_volume = whitened(both, errors := whiten(fit.errors))
        constant, misfit = constant - log_volume, errors.detach().square().sum((1, 2))
    shift, narrowed, log_volume, distance = kalman_update(both[..., 1:], both[..., 0], unit, exact)
    evidence = constant - log_volume - distance / 2
    works = fit.works & finite(evidence + squared_norm(shift))
    narrowed = narrowed if exact or y.shape[1] <= mean.shape[1] else triangle(narrowed)
    return shift, narrowed, torch.where(works, evidence, -torch.inf), distance, misfit


def _shift(_: Target, *gaussians: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    """Return Gaussians in the tangents at their old means as Gaussians about their new ones."""
    return shifted(space, *gaussians)


def _observed_moments(bound: BoundStateSpaceModel) -> UserFunction | None:
    """Return the function of the state that gives y's mean, and then its noise's covariance.

    Return None if the noise does not depend on the state, so that the sensor's own function serves.
    On a manifold, the function is of the tangent at an anchor.
    """
    law, sensor, more = bound.observation, bound.sensor.additive, Given()
    if not bound.sensor.scores:
        return None
    if law.noise:
        h, covariance, more = sensor.function, law.noise.function, sensor.given

        def call(x: Tensor, given: Given) -> Tensor:
            noise = covariance(x, given).reshape(-1)
            return torch.cat([h(x, given).reshape(-1), noise.expand(max(h.width, len(noise)))])

        function = bound.cache.derived(h.name, "moments", call, (h, covariance), h.state, more)
    else:
        function = law.moments_function("ParticleFilter")
    return bound.chart.before(function, "moments", more) if bound.chart else function


class Correction:
    """A bound model's sensor, as it updates a mean and a root of a covariance.

    Args:
        bound: The model.
        sweeps: How often h is fitted by sigma points; 0 takes its Jacobian at the prior's mean.
    """

    def __init__(self, bound: BoundStateSpaceModel, sweeps: int) -> None:
        self.bound, self.function = bound, _observed_moments(bound)
        straight = (
            bound.in_chart(bound.sensor.function).linear if bound.chart else bound.sensor.straight
        )
        self.sweeps = 0 if self.function is None and straight else sweeps

    def __call__(self, means: Tensor, roots: Tensor, frame: Frame) -> list[Tensor]:
        """Return the new means ``(B, N, d)`` and roots, log p(y), y's distance, and h's misfit.

        The last two are squared, and in units of y's prediction and of its noise. Where the model
        fails, log p(y) is -inf.
        """
        bound, sensor = self.bound, self.bound.sensor.additive
        y, given = sensor.target(frame)
        y = y[:, None]
        space = bound.observation_space if bound.observation_space.flat else EUCLIDEAN
        if self.function is None:
            function, _, given = bound.observation_function(frame)
            function = bound.in_chart(function) if bound.chart else function
            noise = sensor.law.noise.root(None, frame.inputs, frame.step)
        else:
            function, noise = self.function, y.new_ones(1, 1)
            noise = noise.view(1, 1, *[1] * (1 + (function.width > 2 * y.shape[2])))
        noise = covariance_root(noise, sensor.law.dof, bound.checks, frame.step)
        seen = ~y.isnan() if frame.gaps else torch.ones_like(y[:1], dtype=torch.bool)
        centres = roots.new_zeros(roots.shape[:3]) if bound.chart else means
        given = given | {Key.ANCHOR: means} if bound.chart else given
        target, last = (function, given, seen, space), list[Tensor]()
        options = {"by_points": self.sweeps > 0, "exact": sensor.exact}
        for _ in range(max(self.sweeps, 1)):
            shift, narrowed, *rest = for_each_gaussian(
                bound.runner, _sweep, target, centres, roots, y, noise, *last, **options
            )
            last = [shift, narrowed]
        steps, roots = (roots @ shift[..., None])[..., 0], roots @ narrowed
        if not bound.chart:
            return [means + steps, roots, *rest]
        moved = means, steps, roots
        return [*for_each_gaussian(bound.runner, _shift, target, *moved, space=bound.space), *rest]
