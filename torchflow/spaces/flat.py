"""Numbers and angles, to which a step is simply added. Only this module knows how angles wrap."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.collectives import products, scatter
from ..numerics.errors import require_count
from .base import Piece, Space


def wrapped(angles: Tensor) -> Tensor:
    """Return the same angles, between -π and π."""
    return torch.sub(angles, (angles.detach() / math.tau).round(), alpha=math.tau)


def turned(vectors: Tensor, angles: Tensor) -> Tensor:
    """Return ``vectors (..., 2)`` turned anticlockwise by ``angles (..., 1)``."""
    x, y, cosine, sine = vectors[..., :1], vectors[..., 1:], angles.cos(), angles.sin()
    return torch.cat([cosine * x - sine * y, sine * x + cosine * y], -1)


class Flat(Space):
    """Real numbers, of which those listed in ``curved`` are angles that wrap at ±π."""

    flat = True

    @property
    def curved(self) -> tuple[int, ...]:
        return ()

    @property
    def angles(self) -> tuple[int, ...]:
        return self.curved

    @property
    def pieces(self) -> list[Piece]:
        return [Piece(range(k, k + 1), range(k, k + 1)) for k in range(self.size)]

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        return self.canonical(self._point(point) + self._tangent(tangent))

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return self.canonical(self._point(a) - self._point(b))

    def canonical(self, points: Tensor) -> Tensor:
        if not self.curved:
            return points
        turns = torch.zeros_like(points)
        for index in self.curved:
            turns[..., index] = (points.detach()[..., index] / math.tau).round()
        return torch.sub(points, turns, alpha=math.tau)

    def aligned(self, points: Tensor, reference: Tensor) -> Tensor:
        return reference + self.difference(points, reference) if self.curved else points

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        return tangent.new_zeros(())

    def moments(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        weights = weights.unsqueeze(2)
        mean, offsets, shift = self._about_mean(points, weights)
        covariance = scatter(weights, offsets) - shift.mT * shift
        below_zero = covariance.detach().diagonal(0, 1, 2).clamp_max(0)  # by rounding
        return mean.squeeze(1), covariance - below_zero.diag_embed()

    def _mean(self, points: Tensor, weights: Tensor) -> Tensor:
        return self._about_mean(points, weights)[0]

    def _about_mean(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean, the points' offsets from a centre near it, and their mean offset.

        Without a centre, large values would swamp their spread in rounding.
        """
        centre = self._centre(points.detach(), weights.detach())
        offsets = self.difference(points, centre)
        shift = products(weights, offsets)
        return self.retract(centre, shift), offsets, shift

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        if not self.curved:
            return products(weights, points)
        plain = products(weights, points).unbind(-1)
        sine, cosine = products(weights, points.sin()), products(weights, points.cos())
        circular = torch.atan2(sine, cosine).unbind(-1)
        parts = [circular[k] if k in self.curved else part for k, part in enumerate(plain)]
        return torch.stack(parts, -1)


@dataclass(frozen=True)
class WithAngles(Flat):
    """Any number of components, of which the listed ones are angles. Filters see flat spaces so."""

    curved: tuple[int, ...] = ()


EUCLIDEAN = WithAngles()


@dataclass(frozen=True)
class Euclidean(Flat):
    """Vectors of ``n`` real numbers."""

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", require_count("n", self.n))

    size = dimension = property(lambda self: self.n)


@dataclass(frozen=True)
class Circle(Flat):
    """One angle in radians, which wraps at ±π. As a rotation, it turns vectors in the plane."""

    size = dimension = 1
    curved = (0,)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the turn by both angles."""
        return self.retract(a, b)

    def invert(self, a: Tensor) -> Tensor:
        """Return the turn that undoes ``a``."""
        return wrapped(-self._point(a))

    def act(self, a: Tensor, vector: Tensor) -> Tensor:
        """Return ``vector (..., 2)`` turned anticlockwise by ``a``."""
        return turned(self._checked(vector, "vector", 2), self._point(a))
