"""Brownian paths that are revealed at whichever times the step control asks for."""

import torch
from torch import Tensor

from ...numerics.randomness import Random


class BrownianPath:
    """One path per row. A time between two known ones is filled in by a Brownian bridge.

    Args:
        begin: The time at which each path is zero, shape ``(P,)``.
        dimension: The size of a path's values.
        random: The source of noise.
    """

    def __init__(self, begin: Tensor, dimension: int, random: Random) -> None:
        self.times = begin.detach()[:, None]
        self.values = begin.new_zeros(len(begin), 1, dimension)
        self.random = random

    def increment(self, begin: Tensor, end: Tensor) -> Tensor:
        """Return W(end) - W(begin), where ``begin`` has been asked for before."""
        origin = self._nearest(begin[:, None] - self.times)[1]
        behind, left = self._nearest(end[:, None] - self.times)
        ahead, right = self._nearest(self.times - end[:, None])
        share = (behind / (behind + ahead)).nan_to_num(0)  # 0 where nothing is known ahead
        noise = (behind * (1 - share)).sqrt() * self.random.normal(*left.shape)
        value = left + share * (right - left) + noise
        self.times = torch.cat([self.times, end[:, None]], 1)
        self.values = torch.cat([self.values, value[:, None]], 1)
        return value - origin

    def keep(self, rows: Tensor) -> None:
        """Forget the paths of all rows but the listed ones."""
        self.times, self.values = self.times[rows], self.values[rows]

    def _nearest(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Return the smallest gap that is not negative, and the path's value there."""
        gap, index = torch.where(gaps >= 0, gaps, torch.inf).min(1, keepdim=True)
        index = index[..., None].expand(-1, 1, self.values.shape[-1])
        return gap, self.values.gather(1, index)[:, 0]
