"""Directions, as unit vectors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.collectives import first, products
from ..numerics.errors import require_count
from .base import Space
from .small_angles import arc, remainders, squared_length

_CAP = -0.9  # the last component below which the tangent's axes are those of the other pole


def _reflected(vectors: Tensor, point: Tensor) -> Tensor:
    """Apply the reflection that swaps the last axis with the line of a unit vector.

    What it makes of the other axes are the axes of the tangent at that point. No choice of them is
    continuous on a whole sphere. This one jumps only on a small circle about the lower pole.
    """
    rest, last = point[..., :-1], point[..., -1:]
    last = torch.where(last < _CAP, last - 1, last + 1)
    normal = torch.cat([rest, last], -1)
    return vectors - normal * ((normal * vectors).sum(-1, keepdim=True) / last.abs())


@dataclass(frozen=True)
class Sphere(Space):
    """Unit vectors of ``n`` numbers. A tangent has one fewer, and leads along a great circle.

    At (0, ..., 0, 1) the tangent's axes are the first n - 1 of the vectors' own. They turn with the
    point, so give noise on a sphere one variance for all of them.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", require_count("n", self.n, 2))

    size = property(lambda self: self.n)
    dimension = property(lambda self: self.n - 1)

    @property
    def angles(self) -> tuple[int, ...]:
        return tuple(range(self.dimension))

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        point = self.canonical(self._point(point))
        cosine, sinc = remainders(squared_length(tangent := self._tangent(tangent)), 0, 1)
        step = torch.cat([sinc * tangent, torch.zeros_like(sinc)], -1)
        return cosine * point + _reflected(step, point)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the shortest step from ``b`` to ``a``. To the antipode, it is along axis 0."""
        a, b = self._point(a), self.canonical(self._point(b))
        across, along = _reflected(a, b)[..., :-1], (a * b).sum(-1, keepdim=True)
        opposite = (squared_length(across) < torch.finfo(across.dtype).eps ** 2) & (along < 0)
        step = arc(torch.where(opposite, 0, across), torch.where(opposite, 1, along))
        return torch.cat([torch.where(opposite, math.pi, step[..., :1]), step[..., 1:]], -1)

    def canonical(self, points: Tensor) -> Tensor:
        return points * squared_length(points).rsqrt()

    def aligned(self, points: Tensor, reference: Tensor) -> Tensor:
        return self.canonical(points)

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        return (self.n - 2) * remainders(squared_length(tangent), 1)[0][..., 0].abs().log()

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        summed = products(weights, points)
        return self.canonical(torch.where(squared_length(summed) > 1e-12, summed, first(points)))
