"""The spaces that states and observations live in. Only this module knows how angles wrap."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .collectives import products, scatter


@dataclass(frozen=True)
class Space:
    """Euclidean space, and the base of other spaces. Points lie along the last axis.

    Attributes:
        curved: The components that are not plain real numbers. There are none here.
    """

    curved: tuple[int, ...] = ()

    def canonical(self, points: Tensor) -> Tensor:
        """Return the usual coordinates of points that can be written in several ways."""
        return points

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        """Return the point that a step ``tangent`` leads to from ``point``."""
        return self.canonical(point + tangent)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the shortest step from ``b`` to ``a``, so that ``retract(b, step)`` is ``a``."""
        return self.canonical(a - b)

    def mean(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return the mean ``(B, d)`` of ``points (B, N, d)`` by normalised ``weights (B, N)``."""
        return self._about_mean(points, weights[..., None])[0]

    def moments(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted mean ``(B, d)`` and covariance ``(B, d, d)`` of ``points``."""
        weights = weights.unsqueeze(2)
        mean, offsets, shift = self._about_mean(points, weights)
        covariance = scatter(weights, offsets) - shift.mT * shift
        below_zero = covariance.detach().diagonal(0, 1, 2).clamp_max(0)  # by rounding
        return mean, covariance - below_zero.diag_embed()

    def _about_mean(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean, the points' offsets from a centre near it, and their mean offset.

        Without a centre, large values would swamp their spread in rounding.
        """
        centre = self._centre(points.detach(), weights.detach())
        offsets = self.difference(points, centre)
        shift = products(weights, offsets)
        return self.retract(centre, shift).squeeze(1), offsets, shift

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        return products(weights, points)


class AngularSpace(Space):
    """A space whose ``curved`` components are angles, which wrap at ±π."""

    def canonical(self, points: Tensor) -> Tensor:
        turns = torch.zeros_like(points)
        for index in self.curved:
            turns[..., index] = (points.detach()[..., index] / math.tau).round()
        return torch.sub(points, turns, alpha=math.tau)

    def _centre(self, points: Tensor, weights: Tensor) -> Tensor:
        plain = products(weights, points).unbind(-1)
        sine, cosine = products(weights, points.sin()), products(weights, points.cos())
        circular = torch.atan2(sine, cosine).unbind(-1)
        parts = [circular[k] if k in self.curved else part for k, part in enumerate(plain)]
        return torch.stack(parts, -1)


EUCLIDEAN = Space()


def space_with(angles: tuple[int, ...]) -> Space:
    """Return the space in which the listed components are angles, and the rest are real."""
    return AngularSpace(angles) if angles else EUCLIDEAN
