"""The exact filter and smoother of a model with one state, on a grid. They have gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution


class Exact(NamedTuple):
    """A filter's results; ``chances`` has a row of the grid's probabilities for each step."""

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    chances: Tensor
    smoothed_mean: Tensor


def grid_filter(
    grid: Tensor,
    initial: Distribution,
    transition: Callable[[Tensor], Distribution],
    observation: Callable[[Tensor], Distribution],
    y: Tensor,
) -> Exact:
    """Filter ``y (T,)`` on an even grid. The functions take many states, and NaN is missing."""
    cell = grid[1] - grid[0]
    moves = transition(grid[:, None]).log_prob(grid).exp() * cell
    sensor, prior = observation(grid), initial.log_prob(grid).exp() * cell
    priors, rows, total = [], [], grid.new_zeros(())
    for value in y:
        joint = prior if value.isnan() else prior * sensor.log_prob(value).exp()
        total = total + joint.sum().log()
        priors.append(prior)
        rows.append(joint / joint.sum())
        prior = rows[-1] @ moves
    smoothed = [rows[-1].detach()]
    with torch.no_grad():
        for row, prior in zip(rows[-2::-1], priors[:0:-1], strict=True):
            smoothed.append(row * (moves @ (smoothed[-1] / prior.clamp_min(1e-300))))
    chances = torch.stack(rows)
    mean = chances @ grid
    variance = chances @ grid**2 - mean**2
    return Exact(mean, variance, total, chances, torch.stack(smoothed[::-1]) @ grid)
