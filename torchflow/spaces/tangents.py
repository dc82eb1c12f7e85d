"""Between a point's components and its tangent's axes, and from one tangent to another."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..numerics.gradients import jacobians
from .base import Space

_TOLERANCE = 0.01  # of a point's coordinates, which a user may have typed with a few digits


def axes_of(space: Space, components: Iterable[int]) -> tuple[int, ...]:
    """Return the axes of the tangent that these components settle."""
    if space.flat:
        return tuple(components)
    chosen = set(components)
    return tuple([k for piece in space.pieces if chosen >= {*piece.components} for k in piece.axes])


def components_of(space: Space, axes: Iterable[int]) -> tuple[int, ...]:
    """Return the components of a point that steps along these axes may change."""
    if space.flat:
        return tuple(axes)
    chosen = set(axes)
    return tuple([k for piece in space.pieces if chosen & {*piece.axes} for k in piece.components])


def known_axes(space: Space, known: Tensor) -> Tensor:
    """Return a mask of the tangent's axes, given one of the components that are ``known``."""
    if space.flat:
        return known
    parts = [
        known[..., own.start : own.stop].all(-1, keepdim=True).expand(*known.shape[:-1], len(axes))
        for own, axes in space.pieces
    ]
    return torch.cat(parts, -1)


def whole_points(space: Space, mask: Tensor) -> Tensor:
    """Return where a mask of the components holds for all that have a meaning only together."""
    parts = [mask[..., own.start : own.stop] for own, _ in space.pieces]
    return torch.cat([part.all(-1, keepdim=True).expand_as(part) for part in parts], -1)


def residual(space: Space, partly: Tensor, point: Tensor) -> Tensor:
    """Return the step from ``point`` to one that is ``partly`` known, with NaN where it is not.

    That one may have NaN, and may have only the leading components.
    """
    if missing := point.shape[-1] - partly.shape[-1]:
        require_whole(space, partly.shape[-1])
        partly = torch.cat([partly, partly.new_full((*partly.shape[:-1], missing), math.nan)], -1)
    known = partly == partly
    step = space.difference(torch.where(known, partly, point if space.curved else 0), point)
    return torch.where(known_axes(space, known), step, math.nan)


def require_whole(space: Space, count: int) -> None:
    """Refuse a number of leading components that ends inside a quaternion, or the like."""
    for components, _ in () if space.flat else space.pieces:
        if components.start < count < components.stop:
            raise ValueError(
                f"The true states have {count} component(s), but components {components.start} to "
                f"{components.stop - 1} of {space} have a meaning only together. Give them all."
            )


@torch.no_grad()
def is_outside(space: Space, points: Tensor) -> Tensor:
    """Return which components of some points show that those are not in the space."""
    return ~(
        (space.aligned(points, points) - points).abs() <= _TOLERANCE * points.abs().clamp_min(1)
    )


def carried_to(space: Space, origin: Tensor, points: Tensor, roots: Tensor) -> Tensor:
    """Return roots of covariances in the tangents at ``points``, in the one at ``origin``."""
    if space.flat:
        return roots
    return space.transport(points, points.new_zeros(space.dimension), origin) @ roots


def shifted(space: Space, means: Tensor, steps: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """Return Gaussians about ``steps`` in the tangents at ``means`` as new means, and roots."""
    return space.reached(means, steps), space.recentred(means, steps, roots)


def deviations(space: Space, points: Tensor, roots: Tensor) -> Tensor:
    """Return each component's standard deviation, for Gaussians in the tangents at ``points``."""
    if not space.flat:
        zero = points.new_zeros(space.dimension)
        roots = jacobians(lambda v: space.retract(points, v), zero, space.size, points) @ roots
    return roots.norm(dim=-1)
