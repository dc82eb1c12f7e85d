"""Rigid motions in the plane and in space. ``docs/method.md`` has their exponentials."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.collectives import products
from .base import Piece, Space
from .flat import WithAngles, turned, wrapped
from .rotation import Rotation, cross
from .small_angles import remainders, squared_length

_COORDINATES, _ROTATION = WithAngles((2,)), Rotation()


def _chord(turn: Tensor) -> Tensor:
    """Return the chord of an arc that turns by this angle, over the arc's length."""
    return remainders(turn * turn / 4, 1)[0]


@dataclass(frozen=True)
class Pose2(Space):
    """Poses in the plane. A point is (x, y, heading), with the heading in radians.

    A tangent is (forward, leftward, turn) in the body's own frame, and leads along an arc.
    """

    size = dimension = 3
    angles = (2,)

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        position, heading = self._point(point).split(2, -1)
        step, turn = self._tangent(tangent).split(2, -1)
        moved = position + turned(_chord(turn) * step, heading + turn / 2)
        return torch.cat([moved, wrapped(heading + turn)], -1)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        offset, turn = _COORDINATES.difference(self._point(a), self._point(b)).split(2, -1)
        return torch.cat([turned(offset, -b[..., 2:] - turn / 2) / _chord(turn), turn], -1)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the pose that lies at ``b`` in the frame of ``a``."""
        position, heading = self._point(b).split(2, -1)
        return torch.cat([self.act(a, position), wrapped(a[..., 2:] + heading)], -1)

    def invert(self, a: Tensor) -> Tensor:
        """Return the pose of the world in the frame of ``a``."""
        position, heading = self._point(a).split(2, -1)
        return torch.cat([turned(-position, -heading), wrapped(-heading)], -1)

    def act(self, a: Tensor, vector: Tensor) -> Tensor:
        """Return where in the world the position ``vector (..., 2)`` in the frame of ``a`` is."""
        position, heading = self._point(a).split(2, -1)
        return position + turned(self._checked(vector, "vector", 2), heading)

    def canonical(self, points: Tensor) -> Tensor:
        return _COORDINATES.canonical(points)

    def aligned(self, points: Tensor, reference: Tensor) -> Tensor:
        return _COORDINATES.aligned(points, reference)

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        return _chord(tangent[..., 2]).square().log()

    @property
    def pieces(self) -> list[Piece]:
        return [Piece(range(2), range(2)), Piece(range(2, 3), range(2, 3))]

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        return _COORDINATES._centre(points, weights)


@dataclass(frozen=True)
class Pose3(Space):
    """Poses in space. A point is a position and then a unit quaternion (x, y, z, w).

    A tangent is a translation and then a rotation vector, both in the body's own frame. It leads
    along a screw.
    """

    size, dimension = 7, 6
    angles = (3, 4, 5)

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        moved = self._moved(point, tangent)
        return torch.cat([moved, _ROTATION.retract(point[..., 3:], tangent[..., 3:])], -1)

    def reached(self, point: Tensor, tangent: Tensor) -> Tensor:
        moved = self._moved(point, tangent)
        return torch.cat([moved, _ROTATION.reached(point[..., 3:], tangent[..., 3:])], -1)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        (end, ending), (start, starting) = self._parts(a), self._parts(b)
        turn = _ROTATION.difference(ending, starting)
        offset = _ROTATION.act(_ROTATION.invert(_ROTATION.canonical(starting)), end - start)
        first, second, third = remainders(squared_length(turn) / 4, 1, 2, 3)
        aside = cross(turn, offset)
        step = offset - aside / 2 + (second - third) / (4 * first) * cross(turn, aside)
        return torch.cat([step, turn], -1)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the pose that lies at ``b`` in the frame of ``a``."""
        position, rotation = self._parts(b)
        return torch.cat([self.act(a, position), _ROTATION.compose(a[..., 3:], rotation)], -1)

    def invert(self, a: Tensor) -> Tensor:
        """Return the pose of the world in the frame of ``a``."""
        position, rotation = self._parts(a)
        back = _ROTATION.invert(rotation)
        return torch.cat([_ROTATION.act(back, -position), back], -1)

    def act(self, a: Tensor, vector: Tensor) -> Tensor:
        """Return where in the world the position ``vector (..., 3)`` in the frame of ``a`` is."""
        position, rotation = self._parts(a)
        return position + _ROTATION.act(rotation, self._checked(vector, "vector", 3))

    def canonical(self, points: Tensor) -> Tensor:
        return torch.cat([points[..., :3], _ROTATION.canonical(points[..., 3:])], -1)

    def aligned(self, points: Tensor, reference: Tensor) -> Tensor:
        position, rotation = self._parts(torch.broadcast_tensors(points, reference)[0])
        return torch.cat([position, _ROTATION.aligned(rotation, reference[..., 3:])], -1)

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        return 2 * _ROTATION.log_volume(point[..., 3:], tangent[..., 3:])

    @property
    def pieces(self) -> list[Piece]:
        return [Piece(range(3), range(3)), Piece(range(3, 7), range(3, 6))]

    def _moved(self, point: Tensor, tangent: Tensor) -> Tensor:
        """Return the position at the end of a screw."""
        step, turn = self._tangent(tangent).split(3, -1)
        second, third = remainders(squared_length(turn), 2, 3)
        aside = cross(turn, step)
        return self.act(point, step + second * aside + third * cross(turn, aside))

    def _parts(self, pose: Tensor) -> tuple[Tensor, ...]:
        return self._point(pose).split([3, 4], -1)

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        position, rotation = self._parts(points)
        return torch.cat([products(weights, position), _ROTATION._centre(rotation, weights)], -1)
