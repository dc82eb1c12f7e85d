"""What every space can do, given its ``retract`` and ``difference``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.collectives import numbering, peak, products, scatter, total
from ..numerics.gradients import jacobians


class Piece(NamedTuple):
    """Components of a point that have a meaning only together, and their axes in the tangent."""

    components: range
    axes: range


def alike(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return two tensors in the wider of their dtypes."""
    if a.dtype == b.dtype:
        return a, b
    return (a, b.to(a.dtype)) if a.element_size() > b.element_size() else (a.to(b.dtype), b)


class Space:
    """A set of points, in which small steps are vectors: the *tangent* at a point.

    To write your own, define ``retract`` and ``difference``. Points and tangents lie along the last
    axis, and leading axes broadcast. Apart from ``mean``, ``size`` and ``dimension``, all else
    here is internal.

    Attributes:
        size: How many numbers a point has; None if the points themselves are to show it.
        dimension: How many a tangent has.
        flat: Whether a step is simply added to a point, as it is to numbers and angles.
    """

    size: Any = None
    dimension: Any = None
    flat = False
    _iterations = 5  # of ``mean``. For turns half a radian wide, each takes 96% off its error.

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        """Return the point that the step ``tangent`` leads to from ``point``."""
        raise NotImplementedError(f"{type(self).__name__} must define retract(point, tangent).")

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the shortest step from ``b`` to ``a``, so that ``retract(b, step)`` is ``a``."""
        raise NotImplementedError(f"{type(self).__name__} must define difference(a, b).")

    def mean(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return the point from which the weighted steps to ``points`` cancel.

        Args:
            points: Shape ``(..., N, size)``.
            weights: Shape ``(..., N)``. They sum to 1.
        """
        if points.ndim < 2 or weights.shape[-1:] != points.shape[-2:-1]:
            raise ValueError(
                "mean takes points of shape (..., N, size) and weights of shape (..., N), not "
                f"{tuple(points.shape)} and {tuple(weights.shape)}."
            )
        points, weights = torch.broadcast_tensors(points, weights.to(points.dtype)[..., None])
        count, size = points.shape[-2:]
        found = self._mean(points.reshape(-1, count, size), weights[..., :1].reshape(-1, count, 1))
        return found.reshape(*points.shape[:-2], size)

    def moments(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean of ``points (B, N, size)``, and their covariance in its tangent."""
        mean = self._mean(points, weights[..., None])
        return mean[:, 0], scatter(weights[..., None], self.difference(points, mean))

    def canonical(self, points: Tensor) -> Tensor:
        """Return the usual coordinates of points that can be written in several ways."""
        return points

    def reached(self, point: Tensor, tangent: Tensor) -> Tensor:
        """Return what ``retract`` does, in the usual coordinates."""
        return self.retract(point, tangent)

    def aligned(self, points: Tensor, reference: Tensor) -> Tensor:
        """Return the points, written in the way that is nearest to a reference point."""
        return self.retract(reference, self.difference(points, reference))

    def transport(self, point: Tensor, tangent: Tensor, origin: Tensor) -> Tensor:
        """Return the matrices that take small changes of a step to the tangent at ``origin``."""

        def seen_from_origin(step: Tensor) -> Tensor:
            return self.difference(self.retract(point, step), origin)

        return jacobians(seen_from_origin, tangent, self.dimension, point, origin)

    def recentred(self, point: Tensor, tangent: Tensor, changes: Tensor) -> Tensor:
        """Return columns of small changes of a step, in the tangent at the point it reaches."""
        if self.flat:
            return changes
        return self.transport(point, tangent, self.reached(point, tangent)) @ changes

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        """Return the log of the factor by which ``retract`` changes volumes about ``tangent``."""
        raise NotImplementedError

    @property
    def pieces(self) -> list[Piece]:
        """The groups of components that can be known, or missing, without the others."""
        return [Piece(range(self.size), range(self.dimension))]

    @property
    def curved(self) -> tuple[int, ...]:
        """The components of a point that are not plain real numbers."""
        return tuple(range(self.size))

    @property
    def angles(self) -> tuple[int, ...]:
        """The axes of the tangent along which a step of 2π comes back to its start."""
        return ()

    def _mean(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return the mean ``(B, 1, size)`` of ``points (B, N, size)`` by ``weights (B, N, 1)``."""
        mean = self._centre(points.detach(), weights.detach())
        for _ in range(self._iterations):
            mean = self.retract(mean, products(weights, self.difference(points, mean)))
        return self.canonical(mean)

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return a point near the mean, from which to look for it. Here it is the heaviest."""
        weights = weights[..., 0]
        places = torch.where(weights == peak(weights), numbering(weights).to(weights), -1)
        return total(torch.where((places == peak(places))[..., None], points, 0))[:, None]

    def _checked(self, values: Any, what: str, length: int | None) -> Tensor:
        """Return points, tangents or vectors as a tensor, or refuse those of another length."""
        if not isinstance(values, Tensor):
            raise TypeError(f"{self} takes tensors, not a {type(values).__name__}.")
        if length is not None and values.shape[-1:] != (length,):
            raise ValueError(
                f"A {what} of {self} has {length} number(s), along the last axis, but this one "
                f"has shape {tuple(values.shape)}."
            )
        return values if values.is_floating_point() else values.to(torch.get_default_dtype())

    def _point(self, values: Tensor) -> Tensor:
        return self._checked(values, "point", self.size)

    def _tangent(self, values: Tensor) -> Tensor:
        return self._checked(values, "tangent", self.dimension)
