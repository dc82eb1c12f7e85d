"""Rotations in three dimensions, as unit quaternions (x, y, z, w)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.collectives import products
from ..numerics.tensors import identity
from .base import Space, alike
from .small_angles import arc, remainders, squared_length

_SQUARINGS = 4  # of the quaternions' second moment, to bring out its leading eigenvector


def cross(a: Tensor, b: Tensor) -> Tensor:
    """Return a × b, with broadcasting and the wider of the two dtypes."""
    return torch.linalg.cross(*torch.broadcast_tensors(*alike(a, b)))


def _product(a: Tensor, b: Tensor) -> Tensor:
    (u, s), (v, t) = a.split(3, -1), b.split(3, -1)
    return torch.cat([s * v + t * u + cross(u, v), s * t - (u * v).sum(-1, keepdim=True)], -1)


def _unit(q: Tensor) -> Tensor:
    return q * squared_length(q).rsqrt()


def _upper(q: Tensor) -> Tensor:
    """Return whichever of q and -q has a positive w. At a half turn the axis decides."""
    x, y, z, w = q.detach().split(1, -1)
    return q * torch.where(w == 0, x + math.pi * (y + math.pi * z), w).sign()


@dataclass(frozen=True)
class Rotation(Space):
    """Rotations in three dimensions. A point is a unit quaternion (x, y, z, w), and so is minus it.

    A tangent δ is a rotation vector in the rotated body's own frame: q moves to q·exp(δ).
    """

    size, dimension = 4, 3
    angles = (0, 1, 2)

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        half = self._tangent(tangent) * 0.5
        cosine, sinc = remainders(squared_length(half), 0, 1)
        return _unit(_product(self._point(point), torch.cat([half * sinc, cosine], -1)))

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return 2 * arc(*_upper(self.compose(self.invert(b), a)).split(3, -1))

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the product a·b, which acts on a vector as ``b`` and then ``a`` do."""
        return _product(self._point(a), self._point(b))

    def invert(self, a: Tensor) -> Tensor:
        """Return the rotation that undoes ``a``."""
        axis, w = self._point(a).split(3, -1)
        return torch.cat([-axis, w], -1)

    def act(self, a: Tensor, vector: Tensor) -> Tensor:
        """Return ``vector (..., 3)`` rotated by ``a``: from the body's frame to the world's."""
        axis, w = self._point(a).split(3, -1)
        twice = 2 * cross(axis, vector := self._checked(vector, "vector", 3))
        return vector + w * twice + cross(axis, twice)

    def canonical(self, points: Tensor) -> Tensor:
        return _upper(_unit(points))

    def reached(self, point: Tensor, tangent: Tensor) -> Tensor:
        return _upper(self.retract(point, tangent))

    def aligned(self, points: Tensor, reference: Tensor) -> Tensor:
        return _unit(torch.where((points * reference).sum(-1, keepdim=True) < 0, -points, points))

    def recentred(self, point: Tensor, tangent: Tensor, changes: Tensor) -> Tensor:
        first, second = (x[..., None] for x in remainders(squared_length(tangent), 2, 3))
        unit = identity(3, tangent)
        turn = cross(unit, tangent[..., None, :])  # the matrix of the cross product with the step
        return (unit - first * turn + second * (turn @ turn)) @ changes  # the right Jacobian

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        return remainders(squared_length(tangent) / 4, 1)[0][..., 0].square().log()

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return about the leading eigenvector of Σ w q qᵀ, to which q and -q are alike."""
        moment = products(weights * points, points)
        for _ in range(_SQUARINGS):
            moment = moment @ moment
        fullest = moment.diagonal(0, 1, 2).argmax(1)
        return _unit(moment.gather(1, fullest[:, None, None].expand(-1, 1, 4)))
