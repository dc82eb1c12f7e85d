"""A function of a Gaussian as an affine map plus an error: by its Jacobian, or by sigma points."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ..inspection.packing import Given
from ..inspection.user_function import UserFunction
from ..kernels import Kernel, Runner
from ..kernels.kernel import outside
from ..numerics.guards import Checks
from ..numerics.sigma_points import regression, unscented_points, unscented_weights
from ..numerics.tensors import finite
from ..spaces.base import Space
from ..update import derivatives
from ..update.batch import as_rows
from ..update.marginal import picked

_WIDEST = 1.5  # radians from their centre, so that no two sigma points are half a turn apart


def covariance_root(root: Tensor, dof: Tensor | None, checks: Checks, step: int) -> Tensor:
    """Return the root of a noise's covariance, given its scale matrix's if it is Student-t."""
    if dof is None:
        return root
    message = "Student-t noise has no variance unless its dof is above 2. Use ParticleFilter."
    checks.require((dof > 2).view(1), step, message)
    return root * (dof / (dof - 2)).sqrt()


class Affine(NamedTuple):
    """g(centre + root @ z) ≈ value + slope @ z + errors @ e, for standard normal z and e.

    Attributes:
        value: Shape ``(P, m)``.
        slope: Shape ``(P, m, d)``.
        errors: Shape ``(P, m, k)``; None for a Jacobian, which knows of no error.
        rest: The mean of the function's entries beyond the first m, such as variances.
        works: Whether the function was finite wherever it was needed, shape ``(P,)``.
    """

    value: Tensor
    slope: Tensor
    errors: Tensor | None
    rest: Tensor
    works: Tensor


class Target(NamedTuple):
    """A function to linearise, inside a kernel.

    Attributes:
        function: Its first m entries are a mean, and any others describe the noise.
        inputs: What it is given, as packed rows.
        needed: Which of those m entries count, shape ``(P or 1, m)``.
        space: The space that the mean is in.
    """

    function: UserFunction
    inputs: Tensor
    needed: Tensor
    space: Space

    def linearised(self, centre: Tensor, root: Tensor, by_points: bool) -> Affine:
        """Return the function's affine fit over the Gaussians N(centre, root rootᵀ)."""
        width, size = self.needed.shape[1], centre.shape[1]
        counted = self.needed.new_zeros(len(self.needed), self.function.width - width)
        rest = self.inputs, torch.cat([self.needed, counted], 1), centre
        if not by_points:
            trouble, value, slope = outside(derivatives.slopes, self.function, centre, *rest)
            mean = torch.where(self.needed, value[:, :width], 0)
            slope = torch.where(self.needed[..., None], slope[:, :width], 0) @ root
            return Affine(mean, slope, None, value[:, width:], finite(trouble + mean.sum(1)))
        points = centre[:, None] + unscented_points(size, centre) @ root.mT
        trouble, values = outside(derivatives.values, self.function, points, *rest)
        means = torch.where(self.needed[:, None], values[..., :width], 0)
        mean, slope, errors = regression(self.space.difference(means, means[:, :1]).mT, size)
        others = unscented_weights(size, centre) @ values[..., width:]
        works = finite(trouble.sum(1) + mean.sum(1))
        return Affine(means[:, 0] + mean, slope, errors, others, works)

    def fitted(self, centre: Tensor, root: Tensor, angles: tuple[int, ...]) -> Affine:
        """Fit by sigma points. Those that would wrap are drawn in, so no spread is folded away."""
        if not angles:
            return self.linearised(centre, root, True)
        reach = max(root.shape[2], 3) * picked(root, angles, 1).square().sum(1, keepdim=True)
        wider = reach.clamp_min(_WIDEST**2).sqrt() / _WIDEST
        fit = self.linearised(centre, root / wider, True)
        assert fit.errors is not None
        each = torch.cat([wider, torch.ones_like(wider)], 2)[..., : fit.errors.shape[2]]
        return fit._replace(slope=fit.slope * wider, errors=fit.errors * each)


def for_each_gaussian(
    runner: Runner,
    work: Callable[..., tuple[Tensor, ...]],
    target: tuple[UserFunction, Given, Tensor, Space],
    *arguments: Tensor,
    **options: Hashable,
) -> list[Tensor]:
    """Return ``work(Target, *arguments, **options)``, eagerly or compiled, as ``(B, N, ...)``.

    Args:
        runner: What runs it.
        work: A module-level function that treats each row alike.
        target: A function, what it is given, which entries are needed, and their space.
        arguments: Each is led by ``(B or 1, N or 1)``. The first is the Gaussians' means.
        options: Constants.
    """
    (function, given, needed, space), means = target, arguments[0]
    function, inputs = function.taking(given, means)
    rows = inputs, needed, *arguments
    shape = max(len(row) for row in rows), max(row.shape[1] for row in rows)

    def run(inputs: Tensor, needed: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        return work(Target(function, inputs, needed, space), *rest, **options)

    side, size = needed.shape[2] + means.shape[2], means.shape[2]
    footprint = 8 * side * (side + size) + 2 * size * function.footprint
    kernel = Kernel(run, (work, space, *options.items()), function, side**2 * size, footprint)
    found = runner(kernel, *(as_rows(row, shape) for row in rows))
    return [x.expand(shape[0] * shape[1], *x.shape[1:]).unflatten(0, shape) for x in found]
