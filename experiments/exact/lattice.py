"""The exact filter of a model with a few states, on a lattice that follows the posterior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from .kalman import Exact

_REACH = 6.0  # deviations of the start and of the noise that the lattice covers
_NEGLIGIBLE = 1e-12  # of the posterior, in a slice of the lattice that is dropped
_AT_ONCE = 64  # slices that are moved


@dataclass
class Lattice:
    """A model whose states start and move independently, and are observed together.

    Attributes:
        mean: Of the Gaussian start, shape ``(d,)``; ``spread`` has its deviations.
        move: The mean of the next state. It treats each entry on its own.
        noise: The deviations of what is added to that. Zero is for a constant.
        law: That of the observation, given states ``(..., d)`` and the step's inputs.
        spacing: Of the lattice. It must be below the posterior's deviations, and the noise's.
    """

    mean: Tensor
    spread: Tensor
    move: Callable[[Tensor], Tensor]
    noise: Tensor
    law: Callable[[Tensor, Tensor], Distribution]
    spacing: float

    def filter(self, y: Tensor, inputs: Tensor) -> Exact:
        """Filter ``y (T, m)``, whose rows are whole or all NaN."""
        axes = [self._cover(m[None], s) for m, s in zip(self.mean, self.spread, strict=True)]
        start = Normal(self.mean, self.spread).log_prob(_points(axes)).sum(-1)
        chances, total, moments = start.exp() * self.spacing ** len(axes), y.new_zeros(()), []
        for t, (row, u) in enumerate(zip(y, inputs, strict=True)):
            axes, chances = self._moved(axes, chances) if t else (axes, chances)
            if not row.isnan().all():
                chances = chances * self.law(_points(axes), u).log_prob(row).sum(-1).exp()
            total, chances = total + chances.sum().log(), chances / chances.sum()
            axes, chances = _cropped(axes, chances)
            points, weights = _points(axes).flatten(0, -2), chances.flatten()
            moments.append((weights @ points, points.mT.cov(correction=0, aweights=weights)))
        means, covariances = map(torch.stack, zip(*moments, strict=True))
        return Exact(means, covariances.view(len(y), len(axes), -1), total)

    def _cover(self, centres: Tensor, deviation: Tensor) -> Tensor:
        low, high = centres.min() - _REACH * deviation, centres.max() + _REACH * deviation
        ends = math.floor(low / self.spacing), math.ceil(high / self.spacing) + 1
        return self.spacing * torch.arange(*ends, dtype=centres.dtype)

    def _moved(self, axes: list[Tensor], chances: Tensor) -> tuple[list[Tensor], Tensor]:
        for k, noise in enumerate(self.noise):
            if noise:
                centres = self.move(axes[k][:, None].expand(-1, len(axes)))[:, k]
                axes[k], rows = self._cover(centres, noise), chances.movedim(k, -1)
                moved = rows.new_zeros(*rows.shape[:-1], len(axes[k]))
                for some in _notable(chances, k).split(_AT_ONCE):
                    moves = Normal(centres[some, None], noise).log_prob(axes[k]).exp()
                    moved += rows[..., some] @ moves * self.spacing
                chances = moved.movedim(-1, k)
        return axes, chances


def _points(axes: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def _notable(chances: Tensor, axis: int) -> Tensor:
    """Return the places along an axis that hold some of the probability."""
    sums = chances.movedim(axis, 0).reshape(chances.shape[axis], -1).sum(1)
    return (sums > _NEGLIGIBLE).nonzero()[:, 0]


def _cropped(axes: list[Tensor], chances: Tensor) -> tuple[list[Tensor], Tensor]:
    for k, axis in enumerate(axes):
        kept = _notable(chances, k)
        first, count = int(kept[0]), int(kept[-1] - kept[0]) + 1
        axes[k], chances = axis[first : first + count], chances.narrow(k, first, count)
    return axes, chances
