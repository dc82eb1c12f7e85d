"""Terrain: the height of the ground at one horizontal position."""

import math

import numpy as np
import torch
from torch import Tensor, nn


class GaussianHills(nn.Module):
    """The paper's random terrain: a weighted sum of Gaussian densities.

    Args:
        seed: Fixes the hills.
        count: How many there are.
    """

    centres: Tensor
    shapes: Tensor
    heights: Tensor

    def __init__(self, seed: int = 0, count: int = 20) -> None:
        super().__init__()
        rng = np.random.default_rng(seed)
        weights, centres = 1e5 * rng.chisquare(3, count), rng.normal(0, 100, (2, count))
        roots = rng.normal(0, math.sqrt(200), (count, 2, 5))
        covariances = roots @ roots.transpose(0, 2, 1)  # Wishart with 5 degrees of freedom
        precisions = np.linalg.inv(covariances)
        shapes = np.stack([precisions[:, 0, 0] / 2, precisions[:, 0, 1], precisions[:, 1, 1] / 2])
        heights = weights / (math.tau * np.sqrt(np.linalg.det(covariances)))
        for name, values in ("centres", centres), ("shapes", -shapes), ("heights", heights):
            self.register_buffer(name, torch.from_numpy(values))

    def forward(self, position: Tensor) -> Tensor:
        east, north = (position[:, None] - self.centres).unbind()
        a, b, c = self.shapes.unbind()
        return (self.heights * (east * (a * east + b * north) + c * north * north).exp()).sum()


class ElevationMap(nn.Module):
    """A grid of heights, smoothed by a cubic B-spline. Beyond its edges it stays level.

    Args:
        heights: Shape ``(rows, columns)``; rows run north and columns east, about the origin.
        spacing: The size of a cell, east and north.
    """

    smooth = True  # its floor and clamp only choose knots, so a flow need not allow for kinks
    heights: Tensor

    def __init__(self, heights: Tensor, spacing: tuple[float, float]) -> None:
        super().__init__()
        if heights.ndim != 2 or min(heights.shape) < 4:
            raise ValueError(f"heights has shape {tuple(heights.shape)}; it needs at least 4 × 4.")
        self.register_buffer("heights", heights.to(torch.float64, copy=True).contiguous())
        self.spacing = spacing

    def forward(self, position: Tensor) -> Tensor:
        columns, across = _spline(position[0] / self.spacing[0], self.heights.shape[1])
        rows, along = _spline(position[1] / self.spacing[1], self.heights.shape[0])
        return along @ self.heights[rows[:, None], columns] @ across


def _spline(cells: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the four knots around a position, in cells from the centre, and their weights."""
    place = cells + (size - 1) / 2
    first = place.detach().floor()
    t, s = place - first, 1 - (place - first)
    weights = torch.stack([s**3, 4 + t * t * (3 * t - 6), 4 + s * s * (3 * s - 6), t**3]) / 6
    knots = first.nan_to_num(0) + torch.arange(-1, 3, dtype=place.dtype, device=place.device)
    return knots.clamp(0, size - 1).long(), weights
