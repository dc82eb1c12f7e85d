"""Update Gaussians by an observation: once at the prior, or again at each posterior."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inspection.degrees import LINEAR, degrees_of
from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.linalg import (
    nonsingular,
    side_by_side,
    solve,
    solve_columns,
    squared_norm,
    times,
    whitened,
)
from ..numerics.tensors import expected, finite
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import residual, shifted
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.laws.base import Prior
from ..statespace.observations import Frame
from ..update.root_update import kalman_update
from ..update.whitened import read, seen_factor
from .heavy_tails import student_update
from .linearisation import Target, for_each_gaussian
from .quadrature import matched
from .restarts import Restarts

_NOISY, _CURVED = 3.0, 0.01  # a line's squared error that is harmless: in noises, and of its rise
_SHARP, _FOLDED = 100.0, 0.15  # the same across a prior, beyond which there may be several peaks
_LEFT, _ACROSS = 4.0, 0.02  # squared deviations of a sweep's step: the posterior's, and the prior's
_FEW = 2  # states, along which quadrature is cheap
_FAR, _MOVING = 4.0, 25.0  # squared deviations: for each entry of y, and of the last sweep's step


class Sweep(NamedTuple):
    """An update by one line. The fields up to ``strain`` are as in ``Updated``, but whitened.

    Attributes:
        folding: Over 1 where the sensor bends so far that the posterior may have several peaks.
        step: How far the mean moved from the sweep before, in squared deviations.
    """

    shift: Tensor
    root: Tensor
    gain: Tensor
    distance: Tensor
    misfit: Tensor
    strain: Tensor
    folding: Tensor
    step: Tensor


def noise_root(variances: Tensor, y: Tensor) -> Tensor:
    """Return the deviations or the factor, for the entries seen, of variances or a flat matrix."""
    if variances.shape[-1] == (width := y.shape[-1]):
        return torch.where(y.isnan(), 1, variances).sqrt()
    return seen_factor(variances.unflatten(-1, (width, width)), y)


def _sweep(
    target: Target,
    mean: Tensor,
    root: Tensor,
    y: Tensor,
    noise: Tensor,
    dof: Tensor,
    *last: Tensor,
    by_points: bool,
    exact: bool,
    angles: tuple[int, ...],
) -> tuple[Tensor, ...]:
    """Update u ~ N(0, I), where x = mean + root @ u, by h as it is over u's ``last`` posterior.

    Return u's mean and root, and then the rest of a ``Sweep``. ``dof`` has one column for Student-t
    noise, and else none.
    """
    centre, spread = (mean + times(root, last[0]), root @ last[1]) if last else (mean, root)
    fit = (
        target.fitted(centre, spread, angles)
        if by_points
        else target.linearised(centre, spread, False)
    )
    if fit.rest.shape[1]:
        noise, y = noise_root(fit.rest, y), y.expand(len(fit.rest), -1)
    reading, slope = read(y, noise, masked=fit.rest.shape[1] > 0), fit.slope
    miss = torch.where(reading.observed, target.space.difference(reading.y, fit.value), 0)
    if last:  # from the slope in the last posterior's own noise, to that in u
        safe = nonsingular(last[1])
        slope = torch.linalg.solve_triangular(safe, slope, upper=False, left=False)
        miss = miss + times(slope, last[0])

    def whiten(columns: Tensor) -> Tensor:
        whitener = reading.whitener
        return whitener[..., None] * columns if whitener.ndim == 2 else whitener.tril() @ columns

    both, constant = whiten(torch.cat([miss[..., None], slope], 2)), reading.log_constant
    errors = None if fit.errors is None else whiten(fit.errors)
    misfit = torch.zeros_like(constant) if errors is None else errors.detach().square().sum((1, 2))
    if dof.shape[1]:
        slopes = both[..., 1:] if errors is None else side_by_side(both[..., 1:], errors)
        count = reading.observed.sum(1, dtype=dof.dtype)
        found = student_update(slopes, both[..., 0], mean.shape[1], count, dof[:, 0])
    else:
        if errors is not None:
            both, log_volume = whitened(both, errors)
            constant = constant - log_volume
        found = kalman_update(both[..., 1:], both[..., 0], exact, target.needed)
    shift, narrowed, log_volume, distance = found
    evidence = constant - log_volume - distance / 2
    works = fit.works & finite(evidence + squared_norm(shift))
    signs = [torch.zeros_like(evidence)] * 3
    if errors is not None:
        step = solve(nonsingular(narrowed), shift - last[0]) if last else torch.zeros_like(shift)
        bends, signals = squared_norm(errors), squared_norm(whiten(fit.slope))
        limits = _NOISY + _CURVED * signals, _SHARP + _FOLDED * signals
        signs = [*((bends / limit).amax(1) for limit in limits), squared_norm(step)]
    signs = [torch.where(works, sign.detach(), 0) for sign in signs]
    return shift, narrowed, torch.where(works, evidence, -torch.inf), distance, misfit, *signs


def _belied(first: Sweep, second: Sweep) -> Tensor:
    """Return where the second sweep has moved far from the first, also by the prior's measure.

    That is the only sign of a bend that is odd about the mean, whose sigma points lie on a line.
    """
    return (second.step > _LEFT) & (squared_norm(second.shift - first.shift) > _ACROSS)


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


def _bent_axes(bound: BoundStateSpaceModel) -> int:
    """Return along how many directions to integrate the sensor's log density; 0 if it has none.

    A density that has an edge, or lacks two derivatives, is left to its mean and variance. So is
    added noise whose covariance varies with many states, if the mean tells of them all.
    """
    law, density, states = bound.observation, bound.sensor.function, range(bound.size)
    if not bound.sensor.scores or not density.curved or (density.edged and bound.knows_shape):
        return 0
    if law.noise and law.noise.function and law.dof is None:
        noisy = [k for k in states if max(degrees_of(law.noise.function, (k,))) >= LINEAR]
        if len(noisy) > _FEW and all(max(degrees_of(law.f, (k,))) >= LINEAR for k in noisy):
            return 0
    if bound.knows_shape:
        parts = filter(None, [law.f, law.noise and law.noise.function])
        count = sum(degree >= LINEAR for f in parts for degree in degrees_of(f, states))
    else:
        count = sum(max(degrees_of(density, (k,))) >= LINEAR for k in states)
    return min(max(count, 1), bound.dimension)


class Correction:
    """A bound model's sensor, as it updates a mean and a root of a covariance.

    Args:
        bound: The model.
        sweeps: How often h is fitted by sigma points; 0 takes its Jacobian at the prior's mean.
        alone: Whether a sequence has one Gaussian to update, and not a mixture's.

    Attributes:
        restarts: Whether an update is ever started again from other places.
        always: Whether to do that work without asking if it is needed, as an export must.
    """

    always = False

    def __init__(self, bound: BoundStateSpaceModel, sweeps: int, alone: bool) -> None:
        bound.sensor = bound.sensor.as_density()
        self.bound, self.axes = bound, _bent_axes(bound)
        self.function = None if self.axes else _observed_moments(bound)
        straight = (
            bound.in_chart(bound.sensor.function).linear if bound.chart else bound.sensor.straight
        )
        if push := bound.chart and bound.chart.push:
            parts = push.call, push.parts, push.noise, push.given
            self.reached = bound.cache.derived("state_space", "reached", *parts)
        self.sweeps = 0 if self.function is None and straight else sweeps
        self.restarts = alone and self.sweeps > 1 and not self.axes

    def __call__(self, means: Tensor, roots: Tensor, frame: Frame, starting: bool) -> list[Tensor]:
        """Return the new means ``(B, N, d)`` and roots, and the next four fields of ``Updated``."""
        bound, (shift, narrowed, *rest) = self.bound, self.whitened(means, roots, frame, starting)
        steps, roots = (roots @ shift[..., None])[..., 0], roots @ narrowed
        if not bound.chart:
            return [means + steps, roots, *rest]
        needed = means.new_ones(1, 1, 1, dtype=torch.bool)
        target, moved = (
            (self.reached, Given({Key.ANCHOR: means}), needed, EUCLIDEAN),
            (means, steps, roots),
        )
        return [*for_each_gaussian(bound.runner, _shift, target, *moved, space=bound.space), *rest]

    def whitened(self, means: Tensor, roots: Tensor, frame: Frame, starting: bool) -> list[Tensor]:
        """Return the same, but the mean and the lower root are of u, where x = mean + root @ u."""
        if self.axes:
            return self._by_density(means, roots, frame)
        return self._by_lines(means, roots, frame, starting)

    def _by_density(self, means: Tensor, roots: Tensor, frame: Frame) -> list[Tensor]:
        bound, shape = self.bound, (len(means), means.shape[1])
        problem = bound.updates(Prior.about(bound.space, means, roots), None, frame, shape)[0]
        shift, narrowed, gain, skew = (x.unflatten(0, shape) for x in matched(problem, self.axes))
        with torch.no_grad():
            x = bound.space.reached(means, (roots @ shift[..., None])[..., 0])
            distance = squared_norm(shift) + self._misfit(x, frame)
        return [shift, narrowed, gain, distance.detach(), skew, torch.zeros_like(skew)]

    def _misfit(self, x: Tensor, frame: Frame) -> Tensor:
        """Return y's squared distance from its mean at states; NaN if it has no mean."""
        bound = self.bound
        with bound.checks.set_aside():
            found = bound.knows_shape and bound.observation.moments(x, frame.inputs, frame.step)
        if not found:
            return torch.full_like(x[..., 0], torch.nan)
        variances = found.root.square() if found.root.ndim == 3 else squared_norm(found.root)
        miss = residual(bound.observation_space, frame.y[:, None], found.mean)
        return torch.where(miss == miss, miss.square() / variances, 0).sum(2)

    def _by_lines(self, means: Tensor, roots: Tensor, frame: Frame, starting: bool) -> list[Tensor]:
        bound, sensor = self.bound, self.bound.sensor.additive
        y, given = sensor.target(frame)
        y = y[:, None]
        space = bound.observation_space if bound.observation_space.flat else EUCLIDEAN
        if self.function is None:
            function, _, given = bound.observation_function(frame)
            function = bound.in_chart(function) if bound.chart else function
            noise = sensor.law.noise.root(None, frame.inputs, frame.step)
        else:
            function, noise = self.function, y.new_ones(1, 1, 1)  # the function gives its own
        dof = y.new_zeros(1, 1, 0) if sensor.law.dof is None else sensor.law.dof.view(1, 1, 1)
        seen = ~y.isnan() if frame.gaps else torch.ones_like(y[:1], dtype=torch.bool)
        centres = roots.new_zeros(roots.shape[:3]) if bound.chart else means
        given = given | {Key.ANCHOR: means} if bound.chart else given
        target = function, given, seen, space
        options: dict[str, Any] = {
            "by_points": self.sweeps > 0,
            "exact": sensor.exact,
            "angles": bound.space.angles,
        }

        def sweep(*last: Tensor) -> list[Tensor]:
            data = centres, roots, y, noise, dof, *last
            return for_each_gaussian(bound.runner, _sweep, target, *data, **options)

        def each(work: Any, *data: Tensor, **constants: Any) -> list[Tensor]:
            eager = bound.runner.switched(False)  # restarts are too rare to be worth compiling
            return for_each_gaussian(eager, work, target, *data, **constants)

        def log_likelihood(u: Tensor) -> Tensor:
            return bound.log_likelihood(bound.space.reached(means, u @ roots[:, 0].mT), frame)

        def beside(u: Tensor, other: Tensor) -> Tensor:
            if bound.chart or not bound.space.angles:
                return u
            x, best = (v @ roots[:, 0].mT for v in (u, other))
            turns = (best + bound.space.difference(x, best) - x).detach()
            return u + solve_columns(nonsingular(roots[:, 0]), turns.mT).mT

        swept = [Sweep(*sweep())]
        for _ in range(1, self.sweeps):
            swept.append(Sweep(*sweep(*swept[-1][:2])))
        first, last = swept[0], swept[-1]
        if self.sweeps < 2:
            return [*last[:6]]
        # It may be sure of the wrong peak if its prior was vague: at the start, or after a gap.
        far, sure = _FAR * (y.shape[2] + 4), last.strain < 1
        vague = sure & ((first.strain > 1) | (first.misfit > _SHARP))
        doubt = vague & ((last.distance > far) | (last.step > _MOVING))
        if starting:
            doubt = doubt | (sure & ((first.strain > 1) | _belied(first, swept[1])))
        found = [*last[:5], torch.maximum(last.strain, first.folding)]
        if self.restarts and (self.always or not expected(~doubt)):
            found = Restarts(sweep, log_likelihood, beside, each, sensor.exact)(doubt, found)
        return [*found[:5], torch.where(vague, found[3].detach() / far, 0).maximum(found[5])]
