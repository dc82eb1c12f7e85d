"""Climbing by Adam, where gradients are too noisy for a line search but still point uphill."""

import torch
from torch import Tensor

from .objective import Objective
from .probing import widths_at

_STEPS, _STAGES = 50, 40  # in each stage, after which the likelihood itself is looked at
_FASTEST, _SLOWEST, _SLOWING = 0.6, 0.05, 0.6  # the rate, in steps that cost half a nat


def ascend(objective: Objective, points: Tensor, furthest: Tensor) -> Tensor:
    """Return the best that Adam finds from ``points (S, k)``. It slows when a stage gains nothing.

    Args:
        objective: The log-likelihood.
        points: The starts.
        furthest: For each coordinate, a distance of which one step may go only a small part.
    """
    widths, best, highest = widths_at(objective, points), points, objective.averaged(points, 4)
    rate, moves = torch.full_like(points[:, :1], _FASTEST), torch.zeros_like(points)
    optimiser = torch.optim.Adam([moves], 1.0, (0.9, 0.98), 1e-3, maximize=True)
    for _ in range(_STAGES):
        steps, path = objective.per_half_nat(widths).minimum(furthest / 2), [points]
        for _ in range(_STEPS):
            values, slopes = objective.evaluate(path[-1], True)
            moves.zero_().grad = (slopes * steps).nan_to_num(0, 0, 0).clamp(-30, 30)
            optimiser.step()
            path.append(
                torch.where(values.isfinite()[:, None], path[-1] + rate * steps * moves, best)
            )
        middle = torch.stack(path[_STEPS // 2 :]).mean(0)
        found, points = objective.averaged(middle, 8), path[-1]
        gained, kept = found > highest + 0.1 + objective.noise / 3, found > highest
        rate = torch.where(gained[:, None], rate, rate * _SLOWING)
        best, highest = torch.where(kept[:, None], middle, best), highest.maximum(found)
        objective.note(best[highest.argmax()], float(highest.max()))
        if rate.max() < _SLOWEST:
            break
        if gained.any():
            widths = widths_at(objective, best, widths, 1)
    return best
